import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracles import dual, mnlogit, quadratic
from scipy import stats
from sklearn.linear_model import LogisticRegression
from statsmodels.discrete.discrete_model import Logit, MNLogit

import drmcvx as drm


@pytest.fixture(scope="module")
def reference_theta(normals):
    """MNLogit's estimate, in drmdel's order and in the paper's."""
    rows = mnlogit(normals)[0].params.T.copy()
    rows[:, 0] -= np.log([80 / 90, 70 / 90])
    return rows.ravel(), np.append(rows[:, 0], rows[:, 1:])


def test_correct_estimate_passes_in_both_orders(normal_model, reference_theta):
    assert normal_model.verify(reference_theta[0], order="drmdel").ok
    verification = normal_model.verify(reference_theta[1])
    assert verification
    assert verification.summary().startswith("Agrees")
    assert (verification.shortfall, verification.distance, verification.score_norm) == pytest.approx(
        (0, 0, 0), abs=1e-6
    )


def test_matrix_with_row_per_population_passes(normal_model, reference_theta):
    assert normal_model.verify(reference_theta[0].reshape(2, 3), order="drmdel").ok


def test_unexplained_estimate_suggests_derivatives(normal_model, reference_theta):
    note = normal_model.verify(reference_theta[1] + [0, 0, 0.1, 0, 0, 0]).notes[0]
    assert note.kind == "unexplained"
    assert "model.score" in note.remedy


def test_other_order_is_detected(normal_model, reference_theta):
    verification = normal_model.verify(reference_theta[0])
    assert (verification.ok, verification.passes_as) == (False, "drmdel")
    assert "other-order" in verification.causes
    assert normal_model.verify(reference_theta[1], order="drmdel").passes_as == "paper"


def test_incorrect_estimate_metrics(normals, normal_model, reference_theta):
    step = np.array([0, 0, 0.1, 0, 0, 0])
    verification, (logit, maximum) = normal_model.verify(reference_theta[1] + step), mnlogit(normals)
    value, gradient = dual(reference_theta[1] + step, normals)
    cov, gradient = logit.cov_params(), gradient[[0, 2, 3, 1, 4, 5]]
    assert not verification
    assert (verification.loglik, verification.shortfall) == pytest.approx((value, maximum - value))
    assert verification.distance == pytest.approx(0.1 * np.sqrt(np.linalg.inv(cov)[1, 1]), rel=1e-5)
    assert verification.score_norm == pytest.approx(np.sqrt(gradient @ cov @ gradient), rel=1e-5)
    assert (verification.statistic, verification.pvalue) == pytest.approx(
        (2 * value, stats.chi2.sf(2 * value, 4)), rel=1e-6, abs=0
    )
    assert json.loads(json.dumps(verification.to_dict(), allow_nan=False))["ok"] is False


def test_estimate_under_hypothesis(normals, normal_model, reference_theta):
    logit, maximum = mnlogit([normals[0], np.concatenate(normals[1:])])
    row = logit.params[:, 0] - [np.log(150 / 90), 0, 0]
    verification = normal_model.verify([row, row], "F[1] == F[2]", order="drmdel")
    assert verification.ok
    assert verification.statistic == pytest.approx(2 * (mnlogit(normals)[1] - maximum))
    free = normal_model.verify(reference_theta[1], "F[1] == F[2]")
    assert not free.ok
    assert "breaks the hypothesis" in free.verdict
    assert free.violation == pytest.approx(np.abs(reference_theta[1][2:4] - reference_theta[1][4:]).max())
    assert not normal_model.verify(reference_theta[1], "beta[1, 0] <= 0").ok


def test_local_optimum_is_diagnosed(normal_model):
    null = "beta[1, 0]*beta[2, 0] == 1"
    verification = normal_model.verify(normal_model.fit([null, "beta[1, 0] >= 0"]).theta, null)
    assert not verification.ok
    assert "local-optimum" in verification.causes


def test_reported_statistic(normals, normal_model, reference_theta):
    expected = 2 * mnlogit(normals)[1]
    assert normal_model.verify(statistic=round(expected, 4)).ok
    assert f"should be {expected:.6f}" in normal_model.verify(statistic=expected - 0.01).verdict
    assert not normal_model.verify(reference_theta[1], statistic=expected - 0.01).ok


def test_statsmodels(normals, normal_model):
    logit, _ = mnlogit(normals)
    assert normal_model.verify(logit, order="statsmodels").ok
    assert normal_model.verify(logit.params, order="statsmodels").ok


@pytest.mark.parametrize("encoding", ["array", "series", "categorical", "indicators", "formula"])
def test_statsmodels_classes_are_matched_by_label(normals, encoding):
    labels = [30, 10, 20]
    model = drm.DRM(dict(zip(labels, normals, strict=True)), "x")
    frame = pd.DataFrame({"x": np.concatenate(normals), "group": np.repeat(labels, model.sizes)})
    frame = pd.concat([pd.DataFrame({"x": [np.nan], "group": [20]}), frame], ignore_index=True)
    if encoding == "formula":
        logit = MNLogit.from_formula("group ~ x", frame)
    else:
        responses = {
            "array": frame.group.to_numpy(),
            "series": frame.group,
            "categorical": frame.group.astype(pd.CategoricalDtype([20, 30, 10])),
            "indicators": pd.get_dummies(frame.group, dtype=float),
        }
        logit = MNLogit(responses[encoding], np.vander(frame.x, 2, increasing=True), missing="drop")
    assert model.verify(logit.fit(disp=False), order="statsmodels").ok


@pytest.mark.parametrize("labels", ["ab", "ba", "abc", "cab"])
def test_sklearn_with_any_baseline(normals, labels):
    samples = dict(zip(labels, normals, strict=False))
    model, columns = drm.DRM(samples, "x, x**2"), quadratic(np.concatenate(list(samples.values())))
    classes = np.repeat(list(labels), model.sizes)
    assert model.verify(
        LogisticRegression(alpha=0, solver="newton-cg", tol=1e-10).fit(columns, classes), order="sklearn"
    ).ok
    assert not model.verify(
        LogisticRegression().fit(columns, classes), order="sklearn"
    ).ok  # It is penalised.


def test_separated_samples_use_supremum():
    model = drm.DRM([[-2, -1], [1, 2]], "x")
    with pytest.warns(drm.SeparationWarning):
        verdicts = [model.verify([0, slope]).ok for slope in (3, 30)]
    assert verdicts == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "theta and statistic"),
        ({"theta": np.zeros(4)}, "vector of 6 numbers"),
        ({"theta": [np.nan] * 6}, "NaN"),
        ({"theta": "text"}, "theta"),
        ({"theta": np.zeros((2, 3))}, "If each row holds .* give order='drmdel'"),
        ({"theta": np.zeros((3, 3))}, "baseline's zeros, leave it out"),
        ({"theta": np.zeros((3, 3)), "order": "drmdel"}, "baseline's zeros, leave it out"),
        ({"theta": np.zeros(6), "order": "R"}, "order"),
        ({"statistic": np.inf}, "statistic"),
        ({"statistic": 1, "atol": -1}, "atol"),
    ],
)
def test_invalid_input_raises(normal_model, options, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.verify(**options)


@pytest.mark.parametrize("baseline", [0, 1])
def test_binary_logit_with_either_baseline(normals, baseline):
    x = np.concatenate(normals[:2])
    fitted = Logit(np.repeat([0, 1], [90, 80]), np.column_stack([np.ones(170), x])).fit(disp=0)
    assert drm.DRM(normals[:2], "x", baseline=baseline).verify(fitted, order="statsmodels").ok


@pytest.fixture(scope="module")
def identical_samples_model():
    """Identical samples: the DEL is maximal at zero, so only infeasibility can fail an estimate."""
    x = np.random.default_rng(0).normal(size=50)
    return drm.DRM([x, x, x], "x")


@pytest.mark.parametrize(
    ("null", "beta"),
    [
        (lambda b: "1/beta[1,0] == -1", [1e-6, 0]),
        (lambda b: "1/beta[1,0] == -1", [0, 0]),
        (lambda b: "log(abs(beta[1,0])) == -1", [1e-9, 0]),
        (lambda b: "abs(beta[1,0])**0.1 == 0.9", [1e-9, 0]),
        (lambda b: ["beta[1,0] == 0", "beta[1,0] + 1e-6*beta[2,0] == 1e-6"], [0, 0]),
        (lambda b: ["beta[1,0] <= 0", "beta[1,0] + 1e-6*beta[2,0] >= 1e-6"], [0, 0]),
        (lambda b: "1e-12*beta[1,0] >= 1e-12", [0, 0]),
        (lambda b: cp.inv_pos(b[1][0]) <= 1, [1e-6, 0]),
        (lambda b: cp.log(b[1][0]) >= 0, [1e-9, 0]),
        (lambda b: cp.log(b[1][0]) >= 0, [-1e-9, 0]),
    ],
)
def test_distant_null_is_infeasible(identical_samples_model, null, beta):
    verification = identical_samples_model.verify([0, 0, *beta], null(identical_samples_model.beta))
    assert not verification.ok
    assert "breaks the hypothesis" in verification.verdict
    distance = float(verification.verdict.split(" standard errors")[0].split()[-1])
    assert distance > 1


@pytest.mark.parametrize(
    "null",
    [
        lambda b: "exp(20*beta[1,0]) == 1",
        lambda b: "1e12*beta[1,0] == 0",
        lambda b: cp.power(b[1][0], 4) <= 0,
        lambda b: cp.norm(b[1]) <= 0,
    ],
)
def test_feasibility_is_independent_of_constraint_scale(identical_samples_model, null):
    error = identical_samples_model.fit().beta_se[1][0]
    verifications = [
        identical_samples_model.verify(
            [0, 0, distance * error, distance * error], null(identical_samples_model.beta)
        )
        for distance in (1e-4, 2e-3)
    ]
    assert [verification.ok for verification in verifications] == [True, False]


def test_slightly_infeasible_point_does_not_exceed_maximum(normal_model):
    fit = normal_model.fit("beta[1, 0]**3 == 8")
    infeasible_fit = normal_model.fit(drm.LinearHypothesis([1, 0, 0, 0], 2 - 1e-4))
    assert infeasible_fit.loglik > fit.loglik + 1e-4
    assert "breaks the hypothesis" in normal_model.verify(infeasible_fit.theta, "beta[1, 0]**3 == 8").verdict


@pytest.mark.parametrize("option", ["counts", "sampling_weights"])
def test_weighted_rows_use_weighted_del(normals, option):
    rng = np.random.default_rng(0)
    weights = [rng.integers(1, 3 + 3 * k, len(x)) for k, x in enumerate(normals)]
    model = drm.DRM(normals, "x, x**2", **{option: weights})
    columns, classes = quadratic(np.concatenate(normals)), np.repeat(range(3), list(map(len, normals)))
    logistic = LogisticRegression(alpha=0, solver="newton-cg", tol=1e-10)
    assert model.verify(logistic.fit(columns, classes, np.concatenate(weights)), order="sklearn").ok
    assert not model.verify(logistic.fit(columns, classes), order="sklearn").ok


@pytest.mark.parametrize("null", [None, "F[1] == F[2]", "beta[1, 0] == beta[2, 0]**3"])
def test_clustered_pvalue_matches_robust_test(normals, null):
    tripled = [np.repeat(x, 3) for x in normals]
    cluster = [np.arange(len(x)) // 3 + 1000 * k for k, x in enumerate(tripled)]
    model = drm.DRM(tripled, "x, x**2", cluster=cluster)
    result, verification = model.test(null), model.verify(model.fit(null).theta, null)
    assert verification.ok
    assert (verification.pvalue, verification.certified_pvalue) == pytest.approx(
        (result.pvalue,) * 2, rel=1e-6, abs=0
    )
    assert verification.certified_pvalue > stats.chi2.sf(verification.certified_statistic, verification.df)
    assert "robust-p-value" in [note.kind for note in verification.notes]


@pytest.mark.parametrize("option", [{"zeros": True}, {"censor_below": 0}])
def test_zeros_and_censoring_add_their_indicator(normals, option):
    samples = [np.maximum(x, 0) for x in normals[:2]]
    x = np.concatenate(samples)
    fitted = Logit(np.repeat([0, 1], [90, 80]), np.column_stack([np.ones(170), x, x > 0])).fit(disp=0)
    verification = drm.DRM(samples, "x", **option).verify(fitted, order="statsmodels")
    assert (verification.ok, verification.df, verification.certified_pvalue) == (
        True,
        2,
        pytest.approx(fitted.llr_pvalue),
    )
