import json
import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy
from oracles import mnlogit
from scipy import stats

import drmcvx as drm

ENGINES = ["conic", "conic-full", "newton"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_saturated_model_gives_the_g_test(engine):
    table = np.array([[30, 10, 5], [20, 20, 9], [7, 14, 21]])
    model = drm.DRM([np.repeat([0, 1, 2], row) for row in table], "x, x**2")
    expected = stats.chi2_contingency(table, lambda_="log-likelihood")
    result = model.test(engine=engine, calibration="asymptotic")
    assert (result.statistic, result.df, result.pvalue) == pytest.approx(
        (expected.statistic, 4, expected.pvalue)
    )
    assert model.test(method="score", engine=engine).statistic == pytest.approx(
        stats.chi2_contingency(table)[0]
    )


def test_vector_data(penguins):
    columns = ["bill_depth_mm", "body_mass_g"]
    model = drm.DRM.from_frame(penguins, columns, "sex", "x1, x2")
    complete = penguins.dropna(subset=[*columns, "sex"])
    samples = [part[columns].to_numpy() for _, part in complete.groupby("sex")]
    assert model.fit().loglik == pytest.approx(mnlogit(samples, lambda x: x)[1], abs=1e-8)
    assert model.dropped == len(penguins) - len(complete) == 11
    assert "11 rows with a missing value or group dropped" in model.test().summary()


def test_the_plain_problem_has_the_maximum_as_its_value(normals):
    model = drm.DRM(normals, "x, x**2")
    problem = model.problem()
    assert problem.is_dcp()
    assert cp.log_sum_exp in problem.atoms()
    assert problem.solve(cp.CLARABEL) == pytest.approx(mnlogit(normals)[1], abs=1e-5)
    np.testing.assert_allclose(model.beta[2].value, mnlogit(normals)[0].params[1:, 1], atol=1e-3)

    merged = mnlogit([normals[0], np.concatenate(normals[1:])])[1]
    assert model.problem("F[1] == F[2]").solve(cp.CLARABEL) == pytest.approx(merged, abs=1e-5)
    extended = cp.Problem(problem.objective, [model.beta[1] == model.beta[2]])
    assert extended.solve(cp.SCS, eps=1e-8) == pytest.approx(merged, abs=1e-4)


def test_no_plain_problem_for_a_nonlinear_null(normal_model):
    with pytest.raises(drm.DRMError, match="not convex"):
        normal_model.problem("beta[1, 0]**2 == 1")


def test_another_solver(normals, normal_model):
    fit = normal_model.fit(solver="SCS")
    assert fit.loglik == pytest.approx(mnlogit(normals)[1], abs=1e-8)
    assert "SCS" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "fast"}, "engine must be one of"),
        ({"solver": "OSQP"}, "exponential cones"),
        ({"solver": "SCS", "engine": "newton"}, "goes with a conic engine"),
        ({"tol": 0}, "positive number"),
        ({"method": "lr"}, "method must be one of"),
        ({"calibration": "exact"}, "calibration must be one of"),
        ({"rng": "seed"}, "rng"),
        ({"null": "beta[1, 0] >= 0", "engine": "newton"}, "linear equalities only"),
        ({"null": "beta[1, 0] >= 0", "method": "wald"}, "method='delr'"),
        ({"null": "beta[0] == 0"}, "nothing to test"),
    ],
)
def test_bad_options(normal_model, options, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.test(**options)


def test_inputs_are_neither_changed_nor_shared(normals, penguins):
    samples, frame = [sample.copy() for sample in normals], penguins.copy()

    def in_place(x):
        x *= 2
        return x

    model = drm.DRM(samples, in_place)
    drm.DRM.from_frame(frame, "body_mass_g", "species", "gamma").test()
    assert frame.equals(penguins)
    assert all(
        np.array_equal(*pair) and pair[0].flags.writeable for pair in zip(samples, normals, strict=True)
    )
    samples[1][:] = 0
    assert model.fit().loglik == pytest.approx(mnlogit(normals, lambda x: x[:, None])[1], abs=1e-8)


def test_labels_are_not_positions(normals):
    model = drm.DRM({1: normals[0], 2: normals[1], 3: normals[2]}, "x, x**2")
    expected = mnlogit(normals)[1] - mnlogit([np.concatenate(normals[:2]), normals[2]])[1]
    assert model.test("beta[2] == 0").statistic == pytest.approx(2 * expected, abs=1e-7)
    assert not model.fit().beta[1].any()
    with pytest.raises(drm.DRMError, match="The labels are: 1, 2, 3"):
        model.test("beta[0] == 0")


def test_results_survive_pickle_and_json(normal_model):
    b = normal_model.symbols
    result = normal_model.test(sympy.Eq(b[1][0] * b[2][0], -1))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == copy.to_dict()


def test_labels_stay_text_in_html(normals):
    result = drm.DRM({"<b>a</b>": normals[0], "b & c": normals[1]}, "x").test()
    for html in (result._repr_html_(), result.fit._repr_html_()):
        assert "&lt;b&gt;a&lt;/b&gt;" in html
        assert "b &amp; c" in html
        assert "<b>" not in html
