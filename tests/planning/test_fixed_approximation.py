"""The fixed approximation, and design effects."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import drmcvx as drm
from drmcvx import Design

EQUAL_EXPONENTIALS = Design(stats.expon(), "x", [[0]], [1, 1])


def compute_mutual_information(distributions, proportions):
    """Return the mutual information of the label and the value, which is the divergence from equality."""

    def evaluate_integrand(x):
        densities = np.array([distribution.pdf(x) for distribution in distributions])
        return proportions @ special.rel_entr(densities, proportions @ densities)

    low, high = (
        min(distribution.ppf(1e-14) for distribution in distributions),
        max(distribution.isf(1e-14) for distribution in distributions),
    )
    return integrate.quad(
        evaluate_integrand,
        low,
        high,
        points=[distribution.median() for distribution in distributions],
        epsabs=1e-13,
        limit=200,
    )[0]


@pytest.mark.parametrize(
    ("distributions", "basis", "proportions"),
    [
        ([stats.expon(), stats.expon(scale=1 / 1.3)], "x", [0.5, 0.5]),
        ([stats.norm(), stats.norm(7, 0.5), stats.norm(1, 3)], "normal", [0.9, 0.02, 0.08]),
        ([stats.gamma(2), stats.gamma(3, scale=0.6)], "gamma", [0.3, 0.7]),
    ],
)
def test_noncentrality_equals_twice_mutual_information(distributions, basis, proportions):
    result = Design.from_distributions(distributions, basis, proportions).local_power(n=100)
    assert result.noncentrality == pytest.approx(
        200 * compute_mutual_information(distributions, np.array(proportions)), rel=1e-7
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.01, 0.99), min_size=3, max_size=3, unique_by=lambda p: round(p, 1)))
def test_bernoulli_noncentrality_equals_g_statistic(probabilities):
    design = Design.from_distributions([stats.bernoulli(p) for p in probabilities], "x", [3, 1, 2])
    table = np.array([[p, 1 - p] for p in probabilities]) * [[300], [100], [200]]
    for null, rows in ((None, table), ("F[1] == F[2]", table[1:])):
        expected = stats.chi2_contingency(rows, correction=False, lambda_="log-likelihood").statistic
        assert design.local_power(null, n=600).noncentrality == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_nonlinear_null_uses_nearest_branch():
    probabilities = np.array([0.4, 0.35, 0.3])
    design = Design.from_distributions([stats.bernoulli(p) for p in probabilities], "x", [1, 1, 1])

    def compute_deviance(theta):
        fitted = special.expit(theta[0] + np.array([0, theta[1], 1 / theta[1]]))
        return 200 * np.sum(
            special.rel_entr(probabilities, fitted) + special.rel_entr(1 - probabilities, 1 - fitted)
        )

    expected = min(optimize.minimize(compute_deviance, [0, start]).fun for start in (-1, 1))
    result = design.local_power("beta[1, x] * beta[2, x] == 1", n=300)
    assert result.noncentrality == pytest.approx(expected, rel=1e-7)
    assert [note.kind for note in result.notes] == ["unproved-optimum"]


def test_pilot_noncentrality_equals_pilot_statistic():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.gamma(shape, size=40) for shape in (2, 3, 4)], "gamma")
    for null in (None, "2 * beta[1] == beta[2]", "beta[1, 1] * beta[2, 1] == 1"):
        result = model.fit().design().local_power(null, n=120)
        assert result.noncentrality == pytest.approx(model.test(null).statistic, abs=1e-5)


@pytest.mark.parametrize("size", [1e-5, 1e-3])
def test_approximations_agree_for_small_shifts(gammas, size):
    options = {"null": "2*beta[1] == beta[2]", "shift": size * np.array([[0.5, 1.5], [0.5, 0.5]])}
    fixed, local = (gammas.sample_size(**options, approximation=name).n for name in ("fixed", "local"))
    assert fixed == pytest.approx(local, rel=size)


def test_fixed_sample_size_reaches_target_power():
    fixed = EQUAL_EXPONENTIALS.sample_size(shift=[-0.3])
    assert (fixed.local_n, fixed.approximation, fixed.notes) == (349, "fixed", ())
    assert EQUAL_EXPONENTIALS.local_power(shift=[-0.3], n=349).fixed_power == pytest.approx(0.69, abs=0.015)
    assert (
        EQUAL_EXPONENTIALS.local_power(shift=[-0.3], n=fixed.n - 1, approximation="fixed").power
        < 0.8
        <= fixed.power
    )
    study = drm.simulate(EQUAL_EXPONENTIALS, fixed.sizes, shift=[-0.3], n_replicates=2000, rng=0)
    assert study.rejection_rate() == pytest.approx(0.8, abs=0.03)
    curve = EQUAL_EXPONENTIALS.power_curve(shift=[-0.6], n=fixed.n, scale=[0, 0.5], approximation="fixed")
    assert curve["power"].tolist() == pytest.approx([0.05, fixed.power])


def test_fixed_sample_size_is_invariant_to_baseline():
    distributions = [stats.expon(), stats.expon(scale=2)]
    forward, backward = (
        Design.from_distributions(distributions[::step], "x", [3, 1][::step]) for step in (1, -1)
    )
    assert forward.sample_size().sizes == backward.sample_size().sizes[::-1]


def test_design_effect_scales_sample_size():
    design = Design(stats.norm(), "x", [[0]], [1, 1])
    exact = 2.5 * 4 * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 / 0.1**2
    options = {"design_effect": 2.5, "approximation": "local"}
    assert design.sample_size(shift=[0.1], **options).n == pytest.approx(exact, abs=1)
    assert design.detectable_shift(direction=[1], n=7849, **options).scale == pytest.approx(0.1, 1e-4)
    assert design.power_curve(shift=[0.1], n=7849, **options)["power"][0] == pytest.approx(0.8, 1e-4)
    independent, inflated = (
        design.sample_size(shift=[0.1], design_effect=design_effect).n for design_effect in (1, 2.5)
    )
    assert inflated == pytest.approx(2.5 * independent, abs=3)


def test_duplicated_rows_scale_design_effect():
    """Three copies of each row, as one cluster, have a design effect of 3 times that of the rows alone."""
    rng = np.random.default_rng(0)
    samples, ids = rng.gamma(3, size=(2, 200)), np.arange(400).reshape(2, -1)
    copied = drm.DRM(list(samples.repeat(3, axis=1)), "x", cluster=list(ids.repeat(3, axis=1)))
    counted = drm.DRM(list(samples), "x", counts=list(np.full((2, 200), 3)))
    clustered, unclustered = (
        model.fit("all equal").design().sample_size(shift=[0.1]) for model in (copied, counted)
    )
    assert (unclustered.design_effect, clustered.design_effect) == (1, pytest.approx(3, rel=0.01))
    assert clustered.n == pytest.approx(3 * unclustered.n, rel=0.01)
    assert "400 clusters" in clustered.summary()
    independent = copied.fit("all equal").design().sample_size(shift=[0.1], design_effect=1)
    assert (independent.local_n, independent.n_clusters) == (unclustered.local_n, None)


def test_weighted_pilot_has_kish_design_effect():
    rng = np.random.default_rng(0)
    model = drm.DRM(list(rng.normal(size=(2, 4000))), "x", sampling_weights=[np.tile([1, 5], 2000)] * 2)
    assert model.fit().design().sample_size(
        shift=[0.1], approximation="fixed"
    ).design_effect == pytest.approx(13 / 9, rel=0.04)


@pytest.mark.parametrize("option", [{"zeros": True}, {"censor_below": 1.0}, {"counts": [range(1, 61)] * 2}])
def test_pilot_preserves_zeros_censoring_and_counts(option):
    rng = np.random.default_rng(0)
    samples = [
        rng.gamma(2, size=60) * (rng.random(60) < nonzero_probability) for nonzero_probability in (0.8, 0.6)
    ]
    model = drm.DRM(samples, "x" if "counts" in option else "log(x)", **option)
    design, result = model.fit().design(), model.test()
    assert design.local_power(n=sum(result.sizes)).noncentrality == pytest.approx(result.statistic, abs=1e-5)
    study = drm.simulate(design, [50, 50], "x" if "counts" in option else "log(x)", n_replicates=3, rng=0)
    repeated_result = drm.DRM(
        study.samples(2), design.terms[0], **{} if "counts" in option else option
    ).test()
    assert (study.statistics[2], study.df) == (pytest.approx(repeated_result.statistic, abs=1e-6), result.df)


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda: EQUAL_EXPONENTIALS.sample_size(), "'all equal'"),
        (lambda: EQUAL_EXPONENTIALS.sample_size(approximation="local"), "shift"),
        (lambda: EQUAL_EXPONENTIALS.sample_size(shift=[0], approximation="fixed"), r"1e\+12"),
        (lambda: EQUAL_EXPONENTIALS.sample_size(shift=[2], approximation="fixed"), "population 1"),
        (lambda: EQUAL_EXPONENTIALS.sample_size(shift=[0.1], approximation="exact"), "approximation"),
        (lambda: EQUAL_EXPONENTIALS.sample_size(shift=[0.1], design_effect=0), "design_effect"),
        (lambda: EQUAL_EXPONENTIALS.sample_size(shift=[0.1], cluster_size=5), "design_effect"),
        (
            lambda: EQUAL_EXPONENTIALS.sample_size(shift=[0.1], design_effect=2, cluster_size=0.5),
            "cluster_size",
        ),
        (lambda: EQUAL_EXPONENTIALS.local_power(c=[1], approximation="fixed"), r"\bn\b"),
        (lambda: EQUAL_EXPONENTIALS.power_curve("beta[1] == 0.1", scale=[1, 2]), "scale"),
        (lambda: EQUAL_EXPONENTIALS.sample_size("mean[0] == mean[1]", shift=[0.1]), "mean"),
    ],
)
def test_invalid_request_raises(call, pattern):
    with pytest.raises(drm.DRMError, match=pattern):
        call()


def test_infeasible_null_raises_solver_error():
    with pytest.raises(drm.SolverError):
        EQUAL_EXPONENTIALS.sample_size("beta[1]**2 == -1")
