"""Every variance, degree of freedom and resampling scheme honours strata, or refuses them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmcvx as drm
from drmcvx.data.samples import Samples
from drmcvx.inference.nested import fit_nested_models
from drmcvx.inference.resampling.calibration import make_null_resampler
from drmcvx.model import analysis_of
from drmcvx.solving.options import Options


def survey(seed=0):
    """Return eight strata of two to four clusters, whose groups differ in opposite ways."""
    rng = np.random.default_rng(seed)
    stratum_of_cluster = np.repeat(np.arange(8), [2, 3, 4, 2, 3, 4, 3, 3])
    cluster = np.repeat(np.arange(24), 8)
    group = rng.integers(2, size=len(cluster))
    stratum = stratum_of_cluster[cluster]
    x = rng.normal(size=len(cluster)) + (2 * group - 1) * (stratum - 3.5) / 3
    return pd.DataFrame({"x": x, "g": group, "cluster": cluster, "strata": stratum})


def make_model(frame, *columns, basis="x"):
    parts = [part for _, part in frame.groupby("g")]
    design = {name: [part[name].to_numpy() for part in parts] for name in columns}
    return drm.DRM(Samples([0, 1], [part["x"] for part in parts], **design), basis)


@pytest.mark.parametrize("columns", [("cluster", "strata"), ("strata",)])
def test_one_term_has_a_closed_form(columns):
    frame = survey()
    scores = (frame.g - frame.g.mean()) * (frame.x - frame.x.mean())
    units = frame.cluster if "cluster" in columns else frame.index
    totals = scores.groupby([frame.strata, units]).sum().groupby(level=0)
    variance = (totals.size() * totals.var()).sum()
    df = totals.size().sum() - 8
    effect = variance / (len(frame) * frame.g.var(ddof=0) * frame.x.var(ddof=0))

    model = make_model(frame, *columns)
    result = model.test()
    assert result.design_effect == pytest.approx(effect)
    assert result.pvalue == pytest.approx(stats.f.sf(result.statistic / effect, 1, df))
    assert model.test(method="score").pvalue == pytest.approx(stats.f.sf(scores.sum() ** 2 / variance, 1, df))
    assert "8 strata" in result.summary()

    actual = model.fit().estimate("mean[1] - mean[0]", interval="wald")
    assert actual.high - actual.estimate == pytest.approx(stats.t.isf(0.025, df) * actual.se)
    wald = model.test(method="wald")
    assert wald.pvalue == pytest.approx(stats.f.sf(wald.statistic, 1, df))
    for end in model.profile_interval("mean[1] - mean[0]"):
        assert model.test(f"mean[1] - mean[0] == {end}").pvalue == pytest.approx(0.05, abs=1e-6)


def test_single_stratum_equals_unstratified():
    frame = survey().assign(strata=0)
    with_strata, without = make_model(frame, "cluster", "strata"), make_model(frame, "cluster")
    assert with_strata.test("mean[0] == 0.3").pvalue == pytest.approx(without.test("mean[0] == 0.3").pvalue)


def test_counts_are_repeated_rows():
    frame = survey().eval("counts = cluster % 3 + 1")
    repeated = frame.loc[frame.index.repeat(frame.counts)]
    assert_allclose(make_model(frame, "strata", "counts").fit().cov, make_model(repeated, "strata").fit().cov)


@pytest.mark.parametrize("columns", [("cluster", "strata"), ("strata",)])
def test_the_bootstrap_draws_within_strata(columns):
    model = make_model(survey(), *columns, basis="x, x**2")
    fits = fit_nested_models(analysis_of(model), model._constraints("all equal"), None, Options())
    resampler = make_null_resampler(fits, ["delr"], Options(), "bootstrap")
    data = resampler.draw(3, np.random.default_rng(0))
    for i in range(3):
        assert_allclose(data.model(i).samples.stratum_clusters, data.samples.stratum_clusters)

    in_batches = resampler.analyse(data)
    singly = make_null_resampler(fits, ["delr"], Options("conic"), "bootstrap").analyse(data)
    assert not in_batches["fitted_alone"].any()
    assert_allclose(in_batches["statistics"], singly["statistics"], rtol=1e-5)
    assert "within strata" in model.test(calibration="bootstrap", n_resamples=9, rng=0).summary()


@pytest.mark.parametrize("calibration", ["permutation", "bartlett"])
def test_methods_requiring_exchangeability_raise(calibration):
    with pytest.raises(drm.DRMError, match="strata"):
        make_model(survey(), "strata").test(calibration=calibration)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@pytest.mark.parametrize(("strata", "error", "df"), [("stratum", 0.03917746, 15), (None, 0.04363965, 29)])
def test_standard_errors_match_r_survey(reference_dir, strata, error, df):
    frame = pd.read_csv(reference_dir / "cases" / "coded" / "psu_within_stratum.csv")
    model = drm.DRM.from_frame(
        frame, "bmi", "sex", "x", cluster=["stratum", "psu"], strata=strata, sampling_weights="wt"
    )
    wald = model.test(method="wald")
    assert_allclose([wald.fit.beta["m"], wald.fit.beta_se["m"]], [[0.12223048], [error]], rtol=1e-5)
    assert wald.pvalue == pytest.approx(2 * stats.t.sf(0.12223048 / error, df), rel=1e-4)
