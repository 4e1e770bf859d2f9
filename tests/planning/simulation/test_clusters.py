import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import drmcvx as drm
from drmcvx.planning.simulation.clusters import Clusters

NORMALS = [stats.norm(), stats.norm()]


def simulate(populations=NORMALS, sizes=(60, 60), basis="x", **options):
    usual = {"cluster_size": 4, "correlation": 0.4, "n_replicates": 3, "rng": 0}
    return drm.simulate(populations, sizes, basis, **usual | options)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=4),
    st.lists(st.integers(1, 9), min_size=1),
    st.booleans(),
)
def test_cluster_sizes_cycle(sizes, lengths, spanning):
    codes = Clusters.from_arguments(sizes, lengths, 0.1, spanning).codes
    parts = [codes] if spanning else np.split(codes, np.cumsum(sizes)[:-1])
    assert sum(len(set(part)) for part in parts) == codes.max() + 1
    for part in parts:
        actual = np.unique(part, return_counts=True)[1]
        expected = np.resize(lengths, len(actual))
        assert (actual[:-1] == expected[:-1]).all()
        assert actual[-1] <= expected[-1]


GAMMAS = [stats.gamma(2), stats.gamma(2, scale=0.5)]
POINTS = np.random.default_rng(0).permutation(stats.gamma(2).ppf((np.arange(4000) + 0.5) / 4000))


@pytest.mark.parametrize("spanning", [False, True])
@pytest.mark.parametrize("baseline", [None, GAMMAS[0], POINTS], ids=["distributions", "density", "sample"])
def test_marginals_and_normal_score_correlation(baseline, spanning):
    populations = GAMMAS if baseline is None else drm.Design(baseline, "x", [-1], [1, 1])
    study = simulate(populations, [8000, 8000], cluster_size=2, spanning=spanning, methods="naive")
    uniforms = np.concatenate(
        [distribution.cdf(x) for distribution, x in zip(GAMMAS, study.samples(1).values(), strict=True)]
    )
    pairs = uniforms[np.concatenate(list(study.cluster.values())).argsort(kind="stable")].reshape(-1, 2).T
    assert min(stats.kstest(member, "uniform").pvalue for member in pairs) > 0.001
    assert np.corrcoef(stats.norm.ppf(pairs))[0, 1] == pytest.approx(0.4, abs=0.035)
    assert bool(set(study.cluster[0]) & set(study.cluster[1])) == spanning


@pytest.mark.parametrize(
    ("options", "methods"),
    [
        ({}, ["delr", "wald", "score"]),
        ({"alternative": "beta[1] >= 0"}, ["delr"]),
        ({"calibration": "asymptotic"}, ["delr", "wald"]),
    ],
)
@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_replicates_match_drm_test(options, methods):
    study = simulate([stats.poisson(3), stats.poisson(4)], methods=[*methods, "Naive"], **options)
    model = drm.DRM(study.samples(2), "x", cluster=study.cluster)
    for method in methods:
        assert study[method].pvalues[2] == pytest.approx(
            model.test(method=method, **options).pvalue, rel=1e-5
        )
    assert study["naive"].pvalues[2] == pytest.approx(
        drm.DRM(study.samples(2), "x").test(**options).pvalue, 1e-5
    )


@pytest.mark.parametrize("calibration", ["bootstrap", "permutation"])
def test_resampling_preserves_clusters(calibration):
    """With a correlation of 1, the naive test counts each value eight times."""
    options = {
        "calibration": calibration,
        "n_resamples": 19,
        "methods": ["delr", "naive"],
        "n_replicates": 30,
    }
    study = simulate(sizes=[96, 96], cluster_size=8, correlation=1, **options)
    assert study.pvalues.mean() == pytest.approx(0.525, abs=0.16)
    assert study["naive"].pvalues.mean() < 0.35


def test_bartlett_calibration_matches_drm_test():
    study = simulate(sizes=[10, 12], cluster_size=None, correlation=None, calibration="bartlett")
    expected = drm.DRM(study.samples(1), "x").test(calibration="bartlett")
    assert (study.pvalues[1], study.n_resamples) == (pytest.approx(expected.pvalue, rel=1e-5), None)


def test_naive_level_matches_design_effect():
    study, effect = simulate(sizes=[120, 120], methods=["delr", "naive"], n_replicates=400), 1 + 3 * 0.4
    assert study.rejection_rate() == pytest.approx(0.05, abs=0.033)
    assert study["naive"].rejection_rate() == pytest.approx(stats.chi2.sf(3.84 / effect, 1), abs=0.06)
    assert study.table()["test"].tolist() == ["DELR", "Naive"]


@pytest.mark.parametrize("spanning", [False, True])
def test_study_inherits_pilot_clusters(spanning):
    first = simulate(GAMMAS, [2000, 2000], cluster_size=[2, 8], spanning=spanning, methods="naive")
    design = drm.DRM(first.samples(0), "x", cluster=first.cluster).fit().design()
    actual = drm.simulate(design, [100, 100], n_replicates=1, rng=0).to_dict()
    assert (actual["n_clusters"], actual["spanning"], actual["calibration"]) == (40, spanning, "rao-scott")
    assert actual["correlation"] == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": None}, "need both"),
        ({"cluster_size": None}, "need both"),
        ({"cluster_size": None, "correlation": None, "spanning": True}, "need both"),
        ({"cluster_size": None, "correlation": None, "methods": "naive"}, "there are none"),
        ({"correlation": -0.1}, "from 0 to 1"),
        ({"cluster_size": [2, 2.5]}, "whole numbers"),
        ({"cluster_size": 60}, "cluster"),
        ({"spanning": "yes"}, "True or False"),
        ({"methods": "anova"}, "no form for clustered"),
        ({"calibration": "bartlett"}, "Bartlett"),
        ({"populations": [stats.multivariate_normal([0, 0])] * 2, "basis": "x1"}, "scalar"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(drm.DRMError, match=message):
        simulate(**options)
