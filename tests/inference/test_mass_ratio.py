"""Tests of hypotheses about means, CDFs and quantiles."""

import json
import math
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mass_oracle import best_on_masses
from oracles import quadratic
from scipy import optimize, stats

import drmcvx as drm


def linear(x):
    return x[:, None]


def small(seed, tied=False, sizes=(9, 7, 8)):
    rng = np.random.default_rng(seed)
    samples = [rng.gamma(4 + k / 2, 0.3, size) for k, size in enumerate(sizes)]
    return [np.round(3 * sample) / 3 for sample in samples] if tied else samples


def least(result):
    return result.statistic_bounds[0] if result.local else result.statistic


def test_reference_results(reference_dir):
    for case in json.loads((reference_dir / "reference-studies.json").read_text())["population_hypotheses"]:
        frame = pd.read_csv(reference_dir / "data" / case["file"])
        model = drm.DRM.from_frame(frame, case["value"], case["group"], case["basis"])
        for engine in ("conic", "newton"):
            result = model.test(case["null"], engine=engine)
            assert result.statistic == pytest.approx(case["statistic"], abs=1e-6)
            assert (result.df, result.local) == (case["df"], False)
            assert result.null_fit.gap < 1e-8


NULLS = {
    "mean[1] == 1.2": {"equal": lambda x, p, beta: [p[1] @ x - 1.2]},
    "mean[2] == 1.1 * mean[0]; cdf[2, 1.4] == 0.5": {
        "equal": lambda x, p, beta: [(p[2] - 1.1 * p[0]) @ x, p[2] @ (x <= 1.4) - 0.5]
    },
    "cdf[0, 1] + cdf[1, 1.5] == 1; beta[2, 0] == 0.5": {
        "equal": lambda x, p, beta: [p[0] @ (x <= 1) + p[1] @ (x <= 1.5) - 1, beta[2, 0] - 0.5]
    },
    "mean[0] + beta[1, 0] == 1.5": {"equal": lambda x, p, beta: [p[0] @ x + beta[1, 0] - 1.5]},
    "quantile[0, 0.7] == 1": {"above": lambda x, p, beta: [p[0] @ (x <= 1) - 0.7, 0.7 - p[0] @ (x < 1)]},
    "mean[0] >= mean[2] + 0.1": {"above": lambda x, p, beta: [(p[0] - p[2]) @ x - 0.1]},
}


@pytest.mark.parametrize("null", NULLS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10_000), tied=st.booleans())
def test_random_problems_agree_with_a_general_optimiser(null, seed, tied):
    samples = small(seed, tied)
    model = drm.DRM(samples, "x")
    expected = 2 * (best_on_masses(samples, linear) - best_on_masses(samples, linear, **NULLS[null]))
    conic, newton = (model.test(null, engine=engine) for engine in ("conic", "newton"))
    assert conic.statistic == pytest.approx(expected, abs=1e-6)
    assert newton.statistic == pytest.approx(expected, abs=1e-6)
    assert least(conic) == pytest.approx(least(newton), abs=1e-5)
    assert least(conic) <= expected + 1e-6


@pytest.mark.parametrize("tied", [False, True])
def test_equal_quantiles_take_the_best_common_value(tied):
    samples = small(3, tied, (7, 6))
    samples[1] += 1 / 3

    def at(c):
        return lambda x, p, beta: np.r_[p @ (x <= c) - 0.4, 0.4 - p @ (x < c)]

    best = max(best_on_masses(samples, quadratic, above=at(c)) for c in np.unique(np.concatenate(samples)))
    result = drm.DRM(samples, "x, x**2").test("quantile[0, 0.4] == quantile[1, 0.4]")
    assert result.statistic == pytest.approx(2 * (best_on_masses(samples, quadratic) - best), abs=1e-6)
    assert result.statistic > 0
    assert result.df == 1


def test_loose_relaxation_is_not_reported_as_statistic():
    samples = small(0)
    samples[2] += 1.0
    model, null = drm.DRM(samples, "x"), "mean[0] == 1.9"
    best = best_on_masses(samples, linear, lambda x, p, beta: [p[0] @ x - 1.9], starts=3)
    result = model.test(null)
    low, high = result.statistic_bounds
    assert result.local
    assert result.null_fit.local
    assert result.statistic == high == pytest.approx(2 * (result.fit.loglik - best), abs=1e-6)
    assert low < high - 0.01
    assert low == pytest.approx(2 * (result.fit.loglik - model.problem(null).solve(cp.CLARABEL)), abs=1e-4)
    estimate = result.fit.estimate("mean[0]")
    wald = ((estimate.estimate - 1.9) / estimate.se) ** 2
    asymptotic = model.test(null, calibration="asymptotic")
    assert asymptotic.pvalue == pytest.approx(stats.chi2.sf(np.clip(wald, low, high), 1))
    assert result.null_fit.mean(0) == pytest.approx(1.9, abs=1e-7)
    assert "could not be found exactly" in str(result)
    assert result.to_dict()["statistic_bounds"] == [low, high]


def test_missing_feasible_fit_gives_bound_only():
    model = drm.DRM(small(1), "x")
    null = (
        "mean[1] == mean[0] + 0.2; cdf[1, 1.3] == cdf[0, 1.3] + 0.1"  # Under this basis both shift one way.
    )
    result = model.test(null, engine="newton")
    assert math.isnan(result.statistic)
    assert result.null_fit is None
    assert result.statistic_bounds[1] == math.inf
    assert 0 < result.pvalue < stats.chi2.sf(result.statistic_bounds[0], 2)


def test_a_saturated_model_gives_the_binomial_likelihood_ratio():
    model = drm.DRM({"a": [0, 1], "b": [0, 1]}, "x", counts={"a": [30, 10], "b": [20, 20]})
    expected = 2 * (stats.binom.logpmf(10, 40, 0.25) - stats.binom.logpmf(10, 40, 0.4))
    for null in (
        "mean[a] == 0.4",
        "cdf[a, 0] == 0.6",
        "mean[a] == 0.4; cdf[a, 0.5] == 0.6",
        "quantile[a, 0.6] == 1",
    ):
        result = model.test(null)
        assert (result.statistic, result.df) == (pytest.approx(expected, abs=1e-8), 1)
    assert model.test("quantile[a, 0.6] == 0").pvalue == 1


def test_separated_samples_give_one_sample_empirical_likelihood():
    x = np.array([1.0, 2, 4, 7, 8])
    slope = optimize.brentq(lambda t: np.sum((x - 4) / (1 + t * (x - 4))), -0.24, 0.33)
    with pytest.warns(drm.SeparationWarning):
        result = drm.DRM([x, x + 20], "x").test("mean[0] == 4")
    assert result.statistic == pytest.approx(2 * np.log1p(slope * (x - 4)).sum(), abs=1e-8)


MEDIANS, QUARTILES = (f"quantile[0, {p}] == quantile[1, {p}]" for p in (0.5, 0.25))


@pytest.mark.parametrize(
    ("basis", "null", "df"),
    [
        ("x", f"mean[0] == mean[1]; {MEDIANS}", 1),
        ("x", "mean[0] == mean[1] == mean[2]; cdf[0, 1] == cdf[2, 1]", 2),
        ("x", f"{MEDIANS}; {QUARTILES}", 1),
        ("x", "mean[0] == mean[1] == 1.3; cdf[0, 1] == cdf[1, 1]", 2),
        ("gamma", "F[0] == F[1]; mean[0] == mean[1]", 2),
        ("gamma", f"mean[0] == mean[1]; {MEDIANS}", 2),
        ("gamma", "mean[0] == mean[1]; cdf[0, 1] == cdf[1, 1]; cdf[0, 1.5] == cdf[1, 1.5]", 2),
        ("gamma", "mean[0] == 1.3; cdf[0, 1000] == 1", 1),
        ("gamma", "quantile[0, 0.5] == 1.2; cdf[0, 1.2] == 0.5", 1),
    ],
)
def test_degrees_of_freedom_are_the_true_rank(basis, null, df):
    assert drm.DRM(small(2, sizes=(20, 20, 20)), basis).test(null, engine="newton").df == df


def test_under_one_monotone_term_equal_means_are_equal_populations():
    model = drm.DRM(small(2), "log(x)")
    result = model.test(f"mean[0] == mean[1]; {MEDIANS}")
    assert result.statistic == pytest.approx(model.test("F[0] == F[1]").statistic, abs=1e-9)
    assert "have rank 1" in str(result)
    problem = model.problem("mean[0] == mean[1]")
    assert problem.solve(cp.CLARABEL) == pytest.approx(result.null_fit.loglik, abs=1e-5)
    assert model.mean[1].value == pytest.approx(result.null_fit.mean(1), abs=1e-3)


@pytest.mark.parametrize(
    "null",
    [
        "mean[0] == 99",
        "mean[0] == 0",
        "mean[0] - mean[1] == 50",
        "quantile[1, 0.5] == -1",
        "cdf[0, 99] == 0.5",
        "cdf[0, 1] == 1.2",
        "cdf[0, 1] == 0",
        "cdf[0, 1] == 0.6; cdf[0, 1.5] == 0.5",
    ],
)
def test_a_value_outside_the_data_has_an_infinite_statistic(null):
    model = drm.DRM(small(2), "x")
    result = model.test(null)
    assert (result.statistic, result.null_fit, result.local) == (math.inf, None, False)
    assert result.pvalue <= 0.5**7 * (1 + 1e-12)  # The probability that 7 values all exceed their median.
    assert "outside what the data allow" in str(result)
    assert result.to_dict()["pvalue"] == result.pvalue
    with pytest.raises(drm.DRMError, match="outside what the data allow"):
        model.fit(null)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("mean[1]", "0.45"),
        ("mean[0]", "mean[2] + 0.3"),
        ("quantile[1, 0.3]", "-0.2"),
        ("quantile[0, 0.9]", "quantile[2, 0.99]"),
    ],
)
def test_a_one_sided_test_halves_the_pvalue_on_its_side(normal_model, left, right):
    null = f"{left} == {right}"
    both = normal_model.test(null, engine="newton")
    sides = [
        normal_model.test(null, alternative=f"{left} {sign} {right}", engine="newton")
        for sign in ("<=", ">=")
    ]
    nulls = [normal_model.test(f"{left} {sign} {right}", engine="newton") for sign in (">=", "<=")]
    assert sorted(side.pvalue for side in sides) == pytest.approx([both.pvalue / 2, 1])
    assert [side.pvalue for side in sides] == pytest.approx([each.pvalue for each in nulls])


def test_an_ordering_of_means_has_the_weights_of_an_ordering_of_betas(normals):
    model = drm.DRM(normals, "x")
    means = model.test(alternative="mean[2] <= mean[0] <= mean[1]", calibration="asymptotic")
    betas = model.test(alternative="beta[2] <= beta[0] <= beta[1]", calibration="asymptotic")
    assert means.weights == pytest.approx(betas.weights)
    assert (means.statistic, means.log_pvalue) == pytest.approx((betas.statistic, betas.log_pvalue))


@pytest.mark.parametrize("engine", ["conic", "conic-full", "newton"])
def test_null_fit_satisfies_constraints(normal_model, engine):
    fit = normal_model.fit("mean[1] - mean[0] == 0.4; cdf[2, 0] == 0.7; beta[2, 1] == -0.3", engine=engine)
    fit = pickle.loads(pickle.dumps(fit))
    assert (fit.engine, fit.local) == (engine, False)
    assert (fit.mean(1) - fit.mean(0), fit.cdf(2, 0), fit.beta[2][1]) == pytest.approx(
        (0.4, 0.7, -0.3), abs=1e-8
    )
    tilt = np.exp(fit.alpha[1] + quadratic(fit.pooled) @ fit.beta[1])
    assert fit.weights(1) == pytest.approx(fit.weights(0) * tilt, rel=1e-7)
    own = np.concatenate([fit.weights(k)[rows] for k, rows in enumerate(np.split(np.arange(240), [90, 170]))])
    assert fit.loglik == pytest.approx(np.log(240 * own).sum(), abs=1e-6)
    assert np.isnan([*fit.beta_se[1], fit.cdf_se(0, 0.0), fit.estimate("mean[0]").se]).all()
    assert "no standard errors" in str(fit)


def test_cvxpy_constraints_match_text(normals):
    model = drm.DRM(normals, "x, x**2")
    stated = [model.mean[1] == model.mean[0] + 0.5, model.cdf(2, 0) + model.beta[2][0] / 10 == 0.6]
    result = model.test(stated)
    assert result.statistic == pytest.approx(
        model.test("mean[1] == mean[0] + 0.5; cdf[2, 0] + beta[2, 0] / 10 == 0.6").statistic
    )
    assert result.null.startswith("mean[1] == mean[0] + 0.5; cdf[2, 0]")
    problem = model.problem(stated)
    assert cp.log_sum_exp in problem.atoms()
    assert problem.solve(cp.CLARABEL) == pytest.approx(result.null_fit.loglik, abs=1e-4)
    assert model.mean[0].value == pytest.approx(result.null_fit.mean(0), abs=1e-4)
    assert model.beta[1].value == pytest.approx(result.null_fit.beta[1], abs=1e-3)


@pytest.mark.parametrize("null", ["mean[1] == 0.003 + mean[0]", "quantile[0, 0.05] == -1.66"])
def test_both_engines_agree_on_many_values_and_in_any_units(null):
    samples = list(np.random.default_rng(0).normal(size=(2, 12_000)))
    conic, newton = (drm.DRM(samples, "x, x**2").test(null, engine=engine) for engine in ("conic", "newton"))
    moved = drm.DRM([1e6 + 100 * sample for sample in samples], "x - 1e6, (x - 1e6)**2")
    scaled = moved.test(null.replace("0.003", "0.3").replace("-1.66", "999834"), engine="newton")
    assert (newton.statistic, scaled.statistic) == pytest.approx((conic.statistic,) * 2, abs=1e-7)
    assert conic.null_fit.gap < 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.test("mean[0] == 0", method="wald"), "fit.estimate"),
        (lambda m: m.test("mean[0] == 0", method="score"), "method='delr'"),
        (lambda m: m.test("mean[0] == mean[1]", calibration="permutation"), "bootstrap"),
        (lambda m: m.test("mean[0] == 0", calibration="bartlett"), "bootstrap"),
        (lambda m: m.test("mean[0] >= 0", calibration="bootstrap"), "null with an inequality"),
        (lambda m: m.test("mean[0] == 0", solver="nothing"), "not installed"),
        (lambda m: m.test("var[0] == 1"), "fit.estimate"),
        (lambda m: m.test("mean[0] / mean[1] == 1"), "Multiply it out"),
        (lambda m: m.test([cp.abs(m.mean[0]) <= 1]), "not linear"),
        (lambda m: m.test([m.mean[0] == cp.Variable()]), "not this model's"),
        (lambda m: m.test([drm.DRM(m.samples, "x").mean[0] == 0]), "not this model's"),
        (lambda m: m.test("quantile[0, 0.5] == mean[0]"), "with a number or"),
        (lambda m: m.test("mean[0] == 0; beta[1, 0]**2 == 1"), "linear constraints only"),
        (lambda m: m.test("mean[0] == 0; mean[0] == 1"), "contradict"),
        (lambda m: m.test("F[0] == F[1]; mean[0] == mean[1] + 1"), "contradict"),
        (lambda m: m.test("0 <= mean[0] <= 1"), "cannot all hold with equality"),
        (lambda m: m.test("mean[0] == 0", alternative="mean[1] >= 0"), "does not make 'mean"),
        (lambda m: m.test("mean[0] == 0", alternative="mean[0] == 0"), "same set"),
        (lambda m: m.problem(MEDIANS), "common value"),
        (lambda m: m.cdf(0, [1, 2]), "one finite number"),
        (lambda m: m.verify(statistic=1.0, hypothesis="mean[0] == 0"), "state it in F or beta"),
        (lambda m: m.fit().design().local_power("mean[0] == 0", c=[[0, 0]] * 2), "state it in F or beta"),
        (lambda m: drm.simulate([stats.norm()] * 2, [9, 9], basis="x", null="mean[0] == 0"), "in F or beta"),
        (lambda m: drm.DRM([np.eye(3)[:, :2]] * 2, "x1").test("mean[0] == 0"), "scalar data"),
    ],
)
def test_unsupported_requests_raise(normal_model, call, message):
    with pytest.raises(drm.DRMError, match=message):
        call(normal_model)


def test_search_survives_diverging_intermediate_mass():
    rng = np.random.default_rng(36)
    model = drm.DRM([rng.lognormal(k / 2, 1.5, 15) for k in range(3)], "x, x**2")
    null = f"mean[1] == {0.86 * model.fit().pooled.max()}"
    conic, newton = (model.test(null, engine=engine) for engine in ("conic", "newton"))
    assert (least(newton), newton.statistic) == pytest.approx((least(conic), conic.statistic))


def test_other_solver_gives_same_result():
    model = drm.DRM(small(2), "x")
    result = model.test("mean[1] == 1.2", solver="SCS")
    assert "SCS" in str(result.null_fit)
    assert result.statistic == pytest.approx(
        model.test("mean[1] == 1.2", engine="newton").statistic, abs=1e-8
    )
