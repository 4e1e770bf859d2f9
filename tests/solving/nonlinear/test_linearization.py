import logging
from itertools import product

import numpy as np
import pytest
import sympy
from oracles import slsqp, three_normals

import drmcvx as drm

NULLS = {
    "beta[1,0]*beta[2,0] == 1": lambda b: b[1, 0] * b[2, 0] - 1,
    "beta[1,0]**2 + beta[2,0]**2 == 0.01": lambda b: b[1, 0] ** 2 + b[2, 0] ** 2 - 0.01,
    "beta[1,0]/beta[2,0] == 2": lambda b: b[1, 0] - 2 * b[2, 0],
    "beta[1,0]*beta[2,1] == beta[1,1]*beta[2,0]": lambda b: np.linalg.det(b[1:]),
    "log(beta[2,0]) == 0": lambda b: b[2, 0] - 1,
    "beta[1]^2 = 1": lambda b: b[1] ** 2 - 1,
    "exp(beta[1,0]) - beta[2,0]**2 == 3; beta[1,1] == 0": lambda b: [
        np.exp(b[1, 0]) - b[2, 0] ** 2 - 3,
        b[1, 1],
    ],
}


@pytest.mark.parametrize("null", NULLS)
def test_fit_matches_multistart_slsqp(normals, normal_model, null):
    result = normal_model.test(null)
    fit, g = result.null_fit, NULLS[null]
    beta = np.array(list(fit.beta.values()))
    assert fit.loglik == pytest.approx(slsqp(normals, g, starts=10), abs=1e-6)
    assert result.df == np.size(g(beta))
    assert np.abs(g(beta)).max() < 1e-10
    assert fit.kkt_residual < 1e-5


def test_fit_reports_other_local_optima(normals, normal_model):
    b = normal_model.symbols
    result = normal_model.test(sympy.Eq(b[1][0] * b[2][0], 1))
    fit = result.null_fit
    (other,) = fit.other_optima
    branch = slsqp(normals, NULLS["beta[1,0]*beta[2,0] == 1"], lambda b: b[1, 0], starts=5)
    assert other.loglik == pytest.approx(branch, abs=1e-6)
    assert not fit.local
    assert 0 < fit.gap <= 1e-4
    assert "global-optimum" in [note.kind for note in result.notes]
    assert np.diff([step.loglik for step in fit.history]).min() > -1e-9
    assert normal_model.fit(sympy.Eq(b[1][0] * b[2][0], 1)).loglik == fit.loglik


def test_fit_with_linear_inequality(normals, normal_model):
    fit = normal_model.fit(["beta[1,0]*beta[2,0] == 1", normal_model.beta[1][0] >= 2])
    assert fit.loglik == pytest.approx(slsqp(normals, lambda b: b[1:, 0] - [2, 0.5]), abs=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_fit_is_invariant_to_units(normals, unit):
    fit = drm.DRM([unit * sample for sample in normals], "x, x**2").fit(f"beta[1,0]*beta[2,0] == {unit**-2}")
    assert fit.loglik == pytest.approx(slsqp(normals, NULLS["beta[1,0]*beta[2,0] == 1"], starts=10), abs=1e-6)


def test_fit_with_null_far_from_data(normal_model):
    nonlinear_fit = normal_model.fit("beta[1,0]*beta[2,0] == 1; beta[1,0] == 0.001")
    linear_fit = normal_model.fit("beta[2,0] == 1000; beta[1,0] == 0.001", engine="newton")
    assert nonlinear_fit.loglik == pytest.approx(linear_fit.loglik, abs=1e-6)


def test_fit_with_large_samples():
    samples = three_normals(2, (4000, 4000, 4000))
    fit = drm.DRM(samples, "x, x**2").fit("beta[1,0]**3 == 0.125")
    assert fit.loglik == pytest.approx(slsqp(samples, lambda b: b[1, 0] - 0.5), abs=1e-6)


@pytest.mark.parametrize(
    "null",
    [
        # Infeasible.
        "beta[1,0]**2 == -1",
        "exp(beta[1,0]) == 0",
        "1/beta[1,0] == 0",
        "beta[1,0]*beta[2,0] == 1; beta[1,0] == 0",
        "beta[1,0]**2 == 1; beta[1,0] == 0",
        # The Jacobian is singular or undefined at the solution.
        "beta[1,0]**2 == 0",
        "beta[1,0]**2 + beta[2,0]**2 == 0",
        "abs(beta[1,0]) == 0",
        "beta[1,0]*beta[2,0] == 1; 2*beta[1,0]*beta[2,0] == 2",
        "beta[1,0]*beta[2,0] == 1; beta[1,0] == 2; beta[2,0] == 0.5",
    ],
)
@pytest.mark.parametrize("method", ["delr", "wald"])
def test_infeasible_or_singular_null_raises(normal_model, null, method):
    with pytest.raises(drm.DRMError) as raised:
        normal_model.test(null, method=method)
    assert not isinstance(raised.value, drm.SolverError)
    assert null.split(";")[0] in str(raised.value)


@pytest.mark.parametrize("population_count", [4, 5])
def test_multistart_finds_best_branch(population_count):
    """The null is a union of linear ones, one for each choice of signs, and Newton's method fits each."""
    rng, others = np.random.default_rng(7), range(2, population_count)
    samples = [
        rng.gamma(3 * np.exp(rng.normal() / 10), np.exp(rng.normal() / 10), rng.integers(40, 150))
        for _ in range(population_count)
    ]
    model = drm.DRM(samples, "gamma")
    branches = product(*([f"beta[1] == beta[{k}] * {s}" for s in product([1, -1], repeat=2)] for k in others))
    best = max(model.fit(branch, engine="newton").loglik for branch in branches)
    fit = model.fit([f"beta[1]**2 == beta[{k}]**2" for k in others], max_boxes=0)
    assert fit.loglik == pytest.approx(best, abs=1e-6)


def test_fit_logs_iterations_and_outcome(normals, caplog):
    with caplog.at_level(logging.DEBUG, logger="drmcvx.solving.nonlinear"):
        fit = drm.DRM(normals, "x, x**2").fit("beta[1,0]*beta[2,0] == 1")
    records = [record for record in caplog.records if ".nonlinear." in record.name]
    *progress, outcome = records
    assert {record.levelno for record in progress} == {logging.DEBUG}
    assert outcome.levelno == logging.INFO
    assert outcome.args[:2] == (fit.loglik, fit.gap)

    logged_arguments = [record.args for record in progress]
    for index, row in enumerate(fit.history):
        assert (index, row.loglik, row.violation, row.kkt_residual, row.step) in logged_arguments
    _, open_box_count, _, lower_bound, upper_bound = logged_arguments[-1]
    assert open_box_count == 0
    assert (lower_bound, upper_bound) == pytest.approx((fit.loglik, fit.loglik + fit.gap), abs=1e-9)


def test_fit_logs_nothing_by_default(normals, caplog, capsys):
    drm.DRM(normals, "x").fit("beta[1,0]*beta[2,0] == 1")
    assert not caplog.records
    assert capsys.readouterr() == ("", "")
