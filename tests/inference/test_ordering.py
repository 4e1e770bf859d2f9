"""Tests against an alternative with inequalities, whose default null is its boundary."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.cli import main

RNG = np.random.default_rng(3)
SAMPLES = {"a": RNG.normal(0, 1, 120), "<2": RNG.normal(-0.6, 1, 120), "c": RNG.normal(1, 2, 120)}


@pytest.mark.parametrize(
    ("basis", "alternative", "boundary"),
    [
        ("normal", "mean['<2'] <= mean[a]", "mean['<2'] == mean[a]"),
        ("auto", "mean['<2'] <= mean[a] <= mean[c]", "mean['<2'] == mean[a] == mean[c]"),
        ("normal", "beta['<2', 0] < 0; beta['<2', 1] == 0", "beta['<2'] == 0"),
        ("auto", "median[c] >= median[a] + 0.5", "median[c] == median[a] + 0.5"),
        ("normal", "beta['<2', 1] == 0", "all equal"),
    ],
)
def test_default_null_is_the_boundary(basis, alternative, boundary):
    model = drm.DRM(SAMPLES, basis)
    result = model.test(alternative=alternative)
    expected = model.test(boundary, alternative=alternative)
    assert (result.df, result.log_pvalue) == pytest.approx((expected.df, expected.log_pvalue))
    assert set(result.null.replace("[<2", "[")).isdisjoint("<>")
    assert "==2" not in result.null


def test_default_null_of_cvxpy_constraints_halves_the_two_sided_pvalue():
    model = drm.DRM(SAMPLES, "normal")
    result = model.test(alternative=[model.beta["c"][0] >= 0])
    assert result.pvalue == pytest.approx(model.test("beta[c, 0] == 0").pvalue / 2)


@pytest.mark.parametrize("basis", ["normal", "auto"])
def test_data_in_the_opposite_direction_give_a_pvalue_of_one(basis):
    assert drm.DRM(SAMPLES, basis).test(alternative="mean[c] <= mean[a]").pvalue == 1


def test_unequal_spreads_do_not_reject_equal_means():
    rng = np.random.default_rng(0)
    first, second = (x - x.mean() for x in rng.normal(0, [[1], [3]], (2, 100)))
    model = drm.DRM([first, second + 0.01], "normal")
    assert 0.4 < model.test(alternative="mean[1] >= mean[0]").pvalue < 0.5


def test_alternative_without_a_boundary_is_refused():
    with pytest.raises(drm.DRMError):
        drm.DRM(SAMPLES, "x").test(alternative="0 <= beta[c] <= 1")


@pytest.mark.parametrize(
    ("null", "alternative"),
    [("all equal", "mean['<2'] >= mean[a]"), (None, "mean[a] <= mean['<2'] <= mean[c]")],
)
def test_rejection_warns_if_the_data_contradict_the_alternative(null, alternative):
    with pytest.warns(drm.DRMWarning) as caught:
        drm.DRM(SAMPLES, "normal").test(null, alternative=alternative)
    assert [warning.message.args[0].kind for warning in caught] == ["contradicted-alternative"]


def test_simulate_holds_the_level_on_the_boundary():
    populations = [stats.norm(0, 1), stats.norm(0, 2)]  # The coefficient of x is 0, and that of x**2 is not.
    study = drm.simulate(
        populations, [100, 100], "normal", alternative="beta[1, 0] >= 0", n_replicates=400, rng=0
    )
    assert stats.binomtest(round(400 * study.rejection_rate(0.05)), 400, 0.05).pvalue > 0.001


def test_command_uses_the_boundary(tmp_path, capsys):
    path = tmp_path / "data.csv"
    pd.DataFrame(SAMPLES).melt().to_csv(path, index=False)
    flags = ["--value=value", "--group=variable", "--basis=normal", "--json"]
    assert main(["test", str(path), *flags, "--alternative", "mean[c] <= mean[a]"]) == 0
    output = json.loads(capsys.readouterr().out)
    assert (output["null"], output["pvalue"]) == ("mean[c] == mean[a]", 1)
