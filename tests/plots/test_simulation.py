import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import drmcvx as drm
from drmcvx.plots.simulation import qq, rejection_rates


def simulate(mean=0.0, **options):
    return drm.simulate([stats.norm(), stats.norm(mean)], [20, 30], "x", n_replicates=50, rng=0, **options)


@pytest.fixture(scope="module")
def study():
    return simulate(methods="all")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    ("method", "distribution", "expected"),
    [("delr", None, stats.chi2(1)), ("anova", None, stats.f(1, 48)), ("wald", *[stats.ncx2(1, 2)] * 2)],
)
def test_qq_plots_statistics_against_distribution(study, ax, method, distribution, expected):
    assert qq(study[method], distribution, ax=ax) is ax
    x, y = ax.lines[-1].get_data()
    assert x == pytest.approx(expected.ppf((np.arange(50) + 0.5) / 50))
    assert (y == np.sort(study[method].statistics)).all()


def test_qq_of_ordered_test_uses_pvalues(ax):
    study = simulate(alternative="beta[1] >= 0")
    assert qq(study, ax=ax).get_ylabel() == "DELR p-value"
    assert (ax.lines[-1].get_ydata() == np.sort(study.pvalues)).all()


def test_rejection_rates_omit_inapplicable_methods(study, ax):
    shifted_study = simulate(1.0, methods=["delr"])
    rejection_rates({1.0: shifted_study, 0.0: study}, 0.1, label="n = 50", ax=ax)
    curves = {curve.get_label(): curve.lines[0].get_xydata().tolist() for curve in ax.containers}
    assert curves["DELR, n = 50"] == [[0, study.rejection_rate(0.1)], [1, shifted_study.rejection_rate(0.1)]]
    assert len(curves) == 6  # Cox does not apply.


def test_string_keys_label_x_axis(study, ax):
    rejection_rates({"null": study, "again": study}, ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["null", "again"]


def test_invalid_input_raises(study, ax):
    for call, message in [
        (lambda: qq(study.statistics, ax=ax), "results of drmcvx.simulate"),
        (lambda: qq(study["cox"], ax=ax), "Cox"),
        (lambda: qq(study["anderson-darling"], ax=ax), "Anderson-Darling"),
        (lambda: qq(study, 3, ax=ax), "SciPy distribution"),
        (lambda: rejection_rates([], ax=ax), "results of drmcvx.simulate"),
        (lambda: rejection_rates([study], 5, ax=ax), "level"),
    ]:
        with pytest.raises(drm.DRMError, match=message):
            call()
