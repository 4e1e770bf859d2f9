"""The empirical likelihood's maximum and its certificate, against direct solutions of the primal problem."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special, stats

import drmcvx as drm
from drmcvx.likelihood.empirical_program import EmpiricalProgram

ENGINES = ["conic", "conic-full", "newton"]


def draw_samples(seed, sizes=(9, 12, 15)):
    rng = np.random.default_rng(seed)
    return [rng.gamma(3, size=size).round(1) for size in sizes]


def solve_primal(samples, equalities=None, inequalities=None):
    """Return R by SLSQP. The constraints are linear functions of each sample's probabilities."""
    sizes = np.concatenate([np.full(len(x), len(x)) for x in samples])
    starts = np.cumsum([len(x) for x in samples])[:-1]

    def make_constraint(kind, rule):
        return {"type": kind, "fun": lambda ratios: np.array(rule(*np.split(ratios / sizes, starts)))}

    rules = [("eq", lambda *parts: [p.sum() - 1 for p in parts]), ("eq", equalities), ("ineq", inequalities)]
    answer = optimize.minimize(
        lambda ratios: -2 * np.log(ratios).sum(),
        np.ones(len(sizes)),
        jac=lambda ratios: -2 / ratios,
        method="SLSQP",
        bounds=optimize.Bounds(1e-4, np.inf),
        constraints=[make_constraint(kind, rule) for kind, rule in rules if rule],
        tol=1e-10,
    )
    assert answer.success
    return answer.fun


@pytest.mark.parametrize("seed", range(3))
def test_statistic_matches_primal_solution(seed):
    a, b, c = samples = draw_samples(seed)
    cases = {
        "mean[0] == 3.2": {"equalities": lambda p, q, r: [p @ a - 3.2]},
        "mean[0] == mean[1] == mean[2]": {"equalities": lambda p, q, r: [p @ a - q @ b, q @ b - r @ c]},
        "mean[1] == 1.2 * mean[2]; cdf[1, 3] == 0.5": {
            "equalities": lambda p, q, r: [q @ b - 1.2 * r @ c, q @ (b <= 3) - 0.5]
        },
        "mean[0] >= mean[1] + 0.5; mean[1] >= mean[2]": {
            "inequalities": lambda p, q, r: [p @ a - q @ b - 0.5, q @ b - r @ c],
        },
    }
    model = drm.DRM(samples)
    for null, constraints in cases.items():
        expected = solve_primal(samples, **constraints)
        for engine in ENGINES:
            result = model.test(null, engine=engine)
            assert result.statistic == pytest.approx(expected, abs=1e-6), (null, engine)
            assert result.null_fit.gap < 1e-8
            assert not result.local


@pytest.mark.parametrize("engine", ["conic", "newton"])
def test_large_sample_matches_one_dimensional_dual(engine):
    x = np.random.default_rng(0).lognormal(size=20_000)
    deviations = x - 1.7
    bounds = -0.999 / deviations.max(), -0.999 / deviations.min()
    multiplier = optimize.brentq(lambda t: np.sum(deviations / (1 + t * deviations)), *bounds, xtol=1e-15)
    result = drm.DRM([x, x[:50] + 1]).test("mean[0] == 1.7", engine=engine)
    assert result.statistic == pytest.approx(2 * np.log1p(multiplier * deviations).sum(), abs=1e-7)
    assert result.null_fit.engine == engine


def test_plant_growth_reference(reference_dir):
    model = drm.DRM(
        drm.read_samples(reference_dir / "data" / "plant_growth.csv", value="weight", group="group")
    )
    assert model.test("mean[ctrl] == mean[trt2]").statistic == pytest.approx(4.835682, abs=1e-6)


def test_problem_has_same_value_and_can_be_extended():
    a, b, _ = samples = draw_samples(0)
    model = drm.DRM(samples)
    problem = model.problem("mean[0] == mean[1]")
    assert -2 * problem.solve(cp.CLARABEL) == pytest.approx(
        solve_primal(samples, lambda p, q, r: [p @ a - q @ b]), abs=1e-5
    )
    extended = cp.Problem(problem.objective, [*problem.constraints, model.mean[0] == 3])
    expected = solve_primal(samples, lambda p, q, r: [p @ a - 3, q @ b - 3])
    assert -2 * extended.solve(cp.CLARABEL) == pytest.approx(expected, abs=1e-5)


def test_empty_cell_gives_g_test():
    result = drm.DRM([np.arange(10.0), np.arange(5.0, 25)]).test("cdf[0, 3] == cdf[1, 3]")
    expected = stats.chi2_contingency([[4, 6], [0, 20]], correction=False, lambda_="log-likelihood")
    assert result.statistic == pytest.approx(expected.statistic, abs=1e-7)


def compute_quantile_deviance(x, levels, values):
    """Return the multinomial likelihood ratio, minimised on a grid over the shares of tied observations."""

    def compute_deviance(shares):
        return 2 * len(x) * special.rel_entr(np.diff([0, *shares, 1]).clip(0), np.diff([0, *levels, 1])).sum()

    bounds = [(np.mean(x < value), np.mean(x <= value)) for value in values]
    grids = [np.linspace(low, high, 41) if low < high else [low] for low, high in bounds]
    return min(
        compute_deviance(shares) for shares in itertools.product(*grids) if sorted(shares) == list(shares)
    )


@pytest.mark.parametrize("seed", range(4))
def test_equal_quantiles_match_exhaustive_search(seed):
    samples = [x + shift for x, shift in zip(draw_samples(seed, (10, 10, 20)), [0, 1, seed**2], strict=True)]
    expected = min(
        sum(compute_quantile_deviance(x, [0.25], [value]) for x in samples)
        for value in np.concatenate(samples)
    )
    result = drm.DRM(samples).test("quantile[0, 0.25] == quantile[1, 0.25] == quantile[2, 0.25]")
    assert result.statistic == pytest.approx(expected, abs=2e-3)  # The grid's error.
    assert result.statistic <= expected + 1e-7


@pytest.mark.parametrize("values", [(2, 3), (1, 5), (3, 3), (0, 9), (4, 4.5)])
def test_two_quantiles_of_tied_sample_match_exhaustive_search(values):
    x = np.repeat([1.0, 2, 3, 4, 5], [2, 6, 6, 4, 2])
    null = f"quantile[0, 0.25] == {values[0]}; quantile[0, 0.75] == {values[1]}"
    expected = compute_quantile_deviance(x, [0.25, 0.75], values)
    assert drm.DRM([x, x]).test(null).statistic == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("engine", ["conic", "newton"])
@pytest.mark.parametrize("value", [0.5, 1, 7, 100])
def test_mean_on_or_beyond_edge_is_infeasible(engine, value):
    model = drm.DRM([[1, 2, 4, 7], [3, 5, 6, 9]])
    result = model.test(f"mean[0] == {value}", engine=engine)
    assert (result.statistic, result.null_fit) == (math.inf, None)
    with pytest.raises(drm.DRMError):
        model.fit(f"mean[0] == {value}", engine=engine)


@pytest.mark.parametrize("seed", range(20))
def test_gap_bounds_shortfall_of_perturbed_multipliers(seed):
    x = np.array([-1.0, -0.5, 0.2, 0.4, 1.0])
    multiplier = optimize.brentq(lambda t: np.sum((x - 0.3) / (1 + t * (x - 0.3))), -1.4, 0.7)
    maximum = -np.log1p(multiplier * (x - 0.3)).sum()
    features = [np.vstack([np.ones(5), x])]
    program = EmpiricalProgram(
        features, np.ones(5), np.full(5, 0.2), np.eye(2), np.array([1, 0.3]), np.empty((0, 2)), np.empty(0)
    )
    optimal = 5 * np.array([1 - 0.3 * multiplier, multiplier])
    point = program.certify_point(program.start, optimal + np.random.default_rng(seed).normal(0, 0.2, 2))
    assert (point.probabilities.sum(), point.probabilities @ x) == pytest.approx((1, 0.3), abs=1e-11)
    assert point.loglik <= maximum <= point.loglik + point.gap
    assert point.gap > 1e-8


def test_fault_in_translation_is_caught(monkeypatch):
    from drmcvx.solving.empirical import translation

    monkeypatch.setattr(
        translation, "_normalize_rows", lambda rows: (rows.matrix, np.where(rows.rhs == 1, 1, 0.9 * rows.rhs))
    )
    with pytest.raises(drm.SolverError):
        drm.DRM(draw_samples(0)).fit("mean[0] == 3.5")
