"""The global bound, against exhaustive search along curves, when started at a suboptimal local maximum."""

import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dual, slsqp
from scipy import optimize

import drmcvx as drm
from drmcvx.solving.nonlinear import multistart, taylor

HYPERBOLA = "beta[1,0]*beta[2,0] == 1"


@pytest.fixture(scope="module")
def small_samples():
    rng = np.random.default_rng(3)
    return [rng.normal(mean, 1, 40) for mean in (0, 0.7, -0.4)]


def compute_profile(samples, first, second):
    """The paper's DEL with the basis x and these betas, maximised over alpha."""

    def compute_loss(alpha):
        value, gradient = dual(np.r_[alpha, first, second], samples, lambda x: x[:, None])
        return -value, -gradient[:2]

    return -optimize.minimize(compute_loss, np.zeros(2), jac=True, options={"gtol": 1e-7}).fun


def maximize_on_curves(samples, branches):
    """The best DEL over curves, each given as (t -> betas, first t, last t): a grid, and then a search."""
    best = -np.inf
    for curve, start, stop in branches:
        grid = np.linspace(start, stop, 25)
        values = [compute_profile(samples, *curve(t)) for t in grid]
        peak = int(np.argmax(values))
        bracket = grid[max(peak - 1, 0)], grid[min(peak + 1, len(grid) - 1)]
        result = optimize.minimize_scalar(
            lambda t, curve=curve: -compute_profile(samples, *curve(t)),
            bounds=bracket,
            options={"xatol": 1e-7},
        )
        best = max(best, -result.fun, *values)
    return best


def patch_starting_point(monkeypatch, beta):
    """Make the local search begin from the null's point nearest to `beta`, and from nowhere else."""

    def choose_one_start(surface, centre):
        rows = surface.to_beta[surface.g.columns]
        step = np.linalg.lstsq(rows @ surface.metric, np.array(beta) - rows @ centre)[0]
        return [surface.restore(centre + surface.metric @ step)]

    monkeypatch.setattr(multistart, "choose_starting_points", choose_one_start)


def get_note_kinds(result):
    return [note.kind for note in result.notes]


def make_circle(x, y, radius):
    return lambda t: (x + radius * np.cos(t), y + radius * np.sin(t)), 0, 2 * np.pi


# Each null has a point on a worse branch, and its curves.
CURVES = {
    HYPERBOLA: ((-1, -1), [(lambda t: (t, 1 / t), 0.2, 5), (lambda t: (t, 1 / t), -5, -0.2)]),
    "1/beta[1,0] + 1/beta[2,0] == 4": (
        (0.5, 0.5),
        [(lambda t: (t, t / (4 * t - 1)), 0.27, 4), (lambda t: (t, t / (4 * t - 1)), -3, 0.245)],
    ),
    # A tiny circle far from a long line. The circle is the better branch.
    "((beta[1,0] - 0.3)**2 + (beta[2,0] + 0.1)**2 - 1e-6) * (beta[1,0] - beta[2,0] + 1) == 0": (
        (0, 1),
        [make_circle(0.3, -0.1, 1e-3), (lambda t: (t, t + 1), -3, 3)],
    ),
    # A line with a narrow spike that reaches towards the data.
    "beta[2,0] == 1 - 1.2*exp(-10000*(beta[1,0] - 0.5)**2)": (
        (1.2, 1),
        [
            (lambda t: (t, 1 - 1.2 * np.exp(-1e4 * (t - 0.5) ** 2)), *limits)
            for limits in [(-2, 3), (0.47, 0.53)]
        ],
    ),
    "sin(5*beta[1,0]) + 2 == beta[2,0]": ((2.2, 1), [(lambda t: (t, np.sin(5 * t) + 2), -1, 3)]),
    "beta[2,0] == 1 - abs(beta[1,0] - 0.3)": ((-1, -0.3), [(lambda t: (t, 1 - abs(t - 0.3)), -3, 3)]),
    "log(beta[1,0]**2) == 1 + sqrt(beta[2,0] + 2)": (
        (-3, 0),
        [(lambda t, sign=sign: (sign * np.exp((1 + t) / 2), t**2 - 2), 0, 2) for sign in (1, -1)],
    ),
}


@pytest.mark.parametrize("null", CURVES)
def test_fit_from_worse_branch_matches_grid_search(small_samples, null, monkeypatch):
    worse, branches = CURVES[null]
    expected = maximize_on_curves(small_samples, branches)
    patch_starting_point(monkeypatch, worse)
    fit = drm.DRM(small_samples, "x").fit(null)
    assert not fit.local
    assert 0 < fit.gap <= 1e-4
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("null", list(CURVES)[:5])
@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_suboptimal_fit_is_never_certified(small_samples, null, monkeypatch):
    """Without further local searches the fit is suboptimal. The gap must still cover the maximum."""
    worse, branches = CURVES[null]
    expected = maximize_on_curves(small_samples, branches)
    patch_starting_point(monkeypatch, worse)
    monkeypatch.setattr(
        multistart._MultistartSearch, "improve_from", lambda self, theta: self.best.iterate.state
    )
    for max_boxes in (0, 2, 100, 3000):
        fit = drm.DRM(small_samples, "x").fit(null, max_boxes=max_boxes)
        assert fit.loglik < expected - 0.01
        assert fit.local
        assert expected <= fit.loglik + fit.gap < np.inf


@settings(max_examples=8)
@given(st.floats(0.05, 3), st.floats(-1, 1), st.floats(-1, 1))
def test_fit_on_random_circle(small_samples, radius, x, y):
    fit = drm.DRM(small_samples, "x").fit(f"(beta[1,0] - {x!r})**2 + (beta[2,0] - {y!r})**2 == {radius**2!r}")
    expected = maximize_on_curves(small_samples, [make_circle(x, y, radius)])
    assert not fit.local
    assert fit.loglik - 1e-6 <= expected <= fit.loglik + fit.gap


def test_optimum_at_kink_raises(small_samples):
    with pytest.raises(drm.DRMError, match=r"abs\(beta\[1,0\]"):
        drm.DRM(small_samples, "x").fit("beta[2,0] == 1 + abs(beta[1,0] - 0.3)")


def test_multiple_equations_with_inequality(normals, normal_model, monkeypatch):
    null = "beta[1,0]*beta[2,0] == 1; beta[1,1]**2 + beta[2,1]**2 == 0.25; beta[1,1] >= beta[2,1] + 0.1"
    expected = slsqp(
        normals,
        lambda b: [b[1, 0] * b[2, 0] - 1, b[1, 1] ** 2 + b[2, 1] ** 2 - 0.25],
        lambda b: b[1, 1] - b[2, 1] - 0.1,
        starts=15,
    )
    patch_starting_point(monkeypatch, (1, 0.4, 1, -0.3))
    fit = normal_model.fit(null)
    assert not fit.local
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


def test_inequality_excludes_better_branch(small_samples):
    for side, (_, *limits) in zip((">=", "<="), CURVES[HYPERBOLA][1], strict=True):
        fit = drm.DRM(small_samples, "x").fit(f"{HYPERBOLA}; beta[1,0] {side} 0")
        assert not fit.local
        assert fit.loglik == pytest.approx(
            maximize_on_curves(small_samples, [(lambda t: (t, 1 / t), *limits)]), abs=1e-6
        )


@pytest.mark.parametrize(
    "feature", ["counts", "sampling_weights", "zeros", "no zeros in one", "censor_below"]
)
@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_fit_with_weights_zeros_and_censoring(small_samples, feature, monkeypatch):
    """beta**2 == c is a pair of linear nulls, and Newton's method fits each."""
    rng = np.random.default_rng(0)
    samples = [sample.copy() for sample in small_samples]
    options = {feature: [rng.integers(1, 9, 40) for _ in samples]}
    if "zeros" in feature:
        options = {"zeros": True}
        for sample in samples[: 3 if feature == "zeros" else 2]:
            sample[:8] = 0
    if feature == "censor_below":
        options = {feature: -0.5}
    model = drm.DRM(samples, "x", **options)
    worse, better = sorted((model.fit(f"beta[1,0] == {c}", engine="newton").loglik, c) for c in (1.5, -1.5))
    patch_starting_point(monkeypatch, [worse[1]])
    fit = model.fit("beta[1,0]**2 == 2.25")
    assert not fit.local
    assert fit.loglik == pytest.approx(better[0], abs=1e-6)
    assert [other.loglik for other in fit.other_optima] == pytest.approx([worse[0]], abs=1e-6)


def test_reference_local_optimum_is_improved(reference_dir, monkeypatch):
    model = drm.DRM(
        drm.read_samples(reference_dir / "data" / "three_normals.csv", value="x", group="sample"), "x, x**2"
    )
    (worse,) = model.fit(HYPERBOLA).other_optima
    patch_starting_point(monkeypatch, worse.beta[[0, 2]])
    assert model.test(HYPERBOLA, max_boxes=0).statistic == pytest.approx(76.4399562082, abs=1e-6)
    result = model.test(HYPERBOLA)
    assert result.statistic == pytest.approx(48.5640534998, abs=1e-6)
    assert not result.local


def test_exhausted_max_boxes_gives_pvalue_of_lower_bound(small_samples):
    model = drm.DRM(small_samples, "x")
    proved = model.test(HYPERBOLA)
    assert (proved.local, proved.statistic_bounds) == (False, None)

    unproved = model.test(HYPERBOLA, max_boxes=0)
    assert unproved.local
    assert unproved.statistic_bounds == pytest.approx((0, proved.statistic))
    assert unproved.pvalue == 1
    with pytest.raises(drm.DRMError, match="max_boxes"):
        model.test(HYPERBOLA, method="score", max_boxes=0)

    partial = model.test(HYPERBOLA, max_boxes=400)
    low, high = partial.statistic_bounds
    assert 3.85 < low < high - 2e-4
    assert partial.pvalue == pytest.approx(math.erfc(math.sqrt(low / 2)))
    assert model.test(HYPERBOLA, max_boxes=400).statistic_bounds == (low, high)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_unsupported_function_gives_local_fit(small_samples):
    model = drm.DRM(small_samples, "x")
    b = model.symbols
    fit = model.fit(sympy.Eq(sympy.erf(b[1][0]), b[2][0]))
    assert fit.local
    assert "unproved-optimum" in get_note_kinds(fit)
    assert fit._record.proof.failure_reason == "function"
    assert fit.loglik + fit.gap == pytest.approx(model.fit().loglik)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_separated_samples_give_local_fit():
    fit = drm.DRM([[1, 2, 3], [4, 5, 6]], "x").fit("beta[1,0]**2 == 1")
    assert fit.local
    assert fit.loglik + fit.gap == pytest.approx(6 * np.log(2))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_bound_is_invariant_to_units_and_origin(small_samples, unit):
    fit = drm.DRM([unit * (sample + 1000) for sample in small_samples], "x").fit(
        f"beta[1]*beta[2] == {unit**-2}"
    )
    assert not fit.local
    assert fit.loglik == pytest.approx(maximize_on_curves(small_samples, CURVES[HYPERBOLA][1]), abs=1e-6)


def test_cancelled_factor_adds_no_branch(small_samples):
    fit = drm.DRM(small_samples, "x").fit(
        "(beta[1]*beta[2] + beta[2]**2) / (beta[1]*beta[2] - 2*beta[2]) == 3"
    )
    assert not fit.local
    assert fit.loglik == pytest.approx(
        drm.DRM(small_samples, "x").fit("beta[2] == 2*beta[1] - 6").loglik, abs=1e-6
    )


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_variable_exponent_keeps_all_branches(small_samples, monkeypatch):
    """The exponent is 1, so the first factor is zero at 0.5. That is far better than the root at 3."""
    patch_starting_point(monkeypatch, (3, -1))
    monkeypatch.setattr(
        multistart._MultistartSearch, "improve_from", lambda self, theta: self.best.iterate.state
    )
    null = "(beta[1] - 0.5)**(-beta[2]) * (beta[1] - 3) == 0; beta[2] == -1"
    fit = drm.DRM(small_samples, "x").fit(null, max_boxes=1000)
    assert fit.local
    assert fit.loglik + fit.gap >= compute_profile(small_samples, 0.5, -1)


def test_unevaluated_constant_exponent_keeps_all_branches(small_samples, monkeypatch):
    """The exponent is +1.74, though it is written with a minus. So the null holds where beta is 0.5."""
    patch_starting_point(monkeypatch, [3])
    monkeypatch.setattr(
        multistart._MultistartSearch, "improve_from", lambda self, theta: self.best.iterate.state
    )
    model = drm.DRM(small_samples, "x")
    beta = model.symbols[1][0]
    exponent = -sympy.sqrt(2) * (0.5 - sympy.sqrt(3))
    fit = model.fit(sympy.Eq(abs(beta - 0.5) ** exponent * (beta - 3), 0), max_boxes=1000)
    assert fit.local
    assert fit.loglik + fit.gap >= compute_profile(small_samples, 0.5, -0.5)


def test_bound_below_incumbent_is_rejected(small_samples, monkeypatch):
    """A fault is planted: the boxes are searched for another curve than the user's."""
    monkeypatch.setattr(taylor, "_clear_denominators", lambda expression: expression - 5)
    model = drm.DRM(small_samples, "x")
    fit = model.fit(HYPERBOLA)
    assert fit.local
    assert fit.loglik + fit.gap >= model.fit().loglik
    assert "unproved-optimum" in get_note_kinds(fit)
    assert fit._record.proof.failure_reason == "contradiction"


def test_high_precision_float_is_not_truncated(small_samples, monkeypatch):
    model = drm.DRM(small_samples, "x")
    beta = model.symbols[1][0]
    almost_one = sympy.Float("0.99999999999999999999", 30)
    patch_starting_point(monkeypatch, [1.6])
    fit = model.fit(sympy.Eq((beta - almost_one) * (beta - 1.6), 0))
    assert not fit.local
    assert fit.loglik == pytest.approx(model.fit("beta[1] == 1").loglik, abs=1e-6)


def test_invalid_or_unused_max_boxes_raises(small_samples):
    model = drm.DRM(small_samples, "x")
    with pytest.raises(drm.DRMError, match="max_boxes"):
        model.fit(HYPERBOLA, max_boxes=-1)
    for call in (model.fit, model.test):
        with pytest.raises(drm.DRMError, match="max_boxes"):
            call("beta[1] == 0", max_boxes=10)


def test_certified_fit_is_picklable(small_samples):
    fit = drm.DRM(small_samples, "x").fit(HYPERBOLA)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
