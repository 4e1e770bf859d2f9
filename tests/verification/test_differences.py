import numpy as np
import pytest
from oracles import mnlogit

import drmcvx as drm


def test_differences_are_in_standard_errors(normals, normal_model):
    logit, _ = mnlogit(normals)
    step = np.array([0, 0, 0, 0.1, 0, 0])
    table = normal_model.verify(normal_model.fit().theta + step).differences
    assert list(table["population"]) == [1, 2, 1, 1, 2, 2]
    assert list(table["term"]) == ["(alpha)", "(alpha)", "x", "x**2", "x", "x**2"]
    assert list(table["ours"][2:]) == pytest.approx(logit.params[1:].T.ravel())
    assert list(table["difference"]) == pytest.approx(step)
    assert list(table["in_se"]) == pytest.approx(step / logit.bse[2, 0])


def test_parameter_fixed_by_null_is_compared(normals, normal_model):
    logit, _ = mnlogit(normals)
    row = normal_model.verify(logit, "beta[1, 0] == 0", order="statsmodels").differences.iloc[2]
    assert (row["ours"], row["in_se"]) == (0, pytest.approx(logit.tvalues[1, 0]))


def test_their_columns_are_nan_without_estimate(normal_model):
    table = normal_model.verify(statistic=1).differences
    assert table["theirs"].isna().all()
    assert table["ours"].notna().all()


@pytest.mark.parametrize(
    ("step", "block"),
    [
        ([1, 1, 0, 0, 0, 0], "alpha of every population (every beta agrees)"),
        ([0, 0, 0, 1, 0, 1], "beta of every population, for x**2 only (every alpha agrees)"),
        ([0, 1, 0, 0, 1, 1], "alpha of 2, and beta of 2"),
        ([1, 1, 1, 1, 1, 1], "every alpha and every beta"),
    ],
)
def test_summary_names_mismatched_block(normal_model, step, block):
    assert f"  {block}\n" in normal_model.verify(normal_model.fit().theta + 0.1 * np.array(step)).summary()


def test_mismatch_is_found_on_collinear_basis(normals):
    model = drm.DRM([x + 30 for x in normals], "x, x**2")
    verification = model.verify(model.fit().theta + np.array([0.1, 0.1, 0, 0, 0, 0]))
    assert verification.differences["in_se"].abs().max() < 0.01
    assert "alpha of every population (every beta agrees)" in verification.summary()
    verification = model.verify(model.fit().theta + np.array([0, 0, 0, 0.001, 0, 0]))
    assert "beta of 1, for x**2 only (every alpha agrees)" in verification.summary()
