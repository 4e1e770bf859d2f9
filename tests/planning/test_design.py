import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from drmcvx import Design, DRMError
from drmcvx.planning.design import get_plan


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        ({"baseline": stats.gamma}, "baseline"),
        ({"baseline": stats.gamma(-1)}, r"gamma\(-1\)"),
        ({"baseline": stats.norm([0, 1])}, r"norm\(\[0, 1\]\)"),
        ({"baseline": stats.multivariate_normal([0, 0])}, "multivariate_normal"),
        ({"baseline": "gamma"}, r"baseline .* str\b"),
        ({"baseline": [1, np.nan]}, "nan"),
        ({"baseline": [1, 2], "weights": [1, -1]}, "weights"),
        ({"weights": [1, 1]}, "weights"),
        ({"beta": [[1], [2]]}, r"\(1, 1\)"),
        ({"beta": {}}, "beta .* population 1"),
        ({"proportions": [0.5, 0.4]}, r"0\.9"),
        ({"proportions": [1, 0]}, "proportion"),
        ({"proportions": [1]}, None),
        ({"labels": ["a", "a"]}, None),
        ({"labels": ["a", "b", "c"], "beta": [0, 0]}, "proportions .* 3 populations"),
    ],
)
def test_invalid_design_raises(change, pattern):
    with pytest.raises(DRMError, match=pattern):
        Design(**{"baseline": stats.norm(), "basis": "x", "beta": [0], "proportions": [1, 1]} | change)


def test_subscripts_are_labels_and_inputs_are_copied():
    beta = np.array([0.5, 1.0])
    design = Design(stats.norm(), "x", beta, pd.Series({3: 1, 2: 1, 1: 2}), labels=[1, 2, 3])
    beta[0] = 9
    assert [design.beta[label][0] for label in (1, 2, 3)] == [0, 0.5, 1]
    assert design.proportions.tolist() == [0.5, 0.25, 0.25]


def test_strong_tilt_of_small_sample_adds_note():
    points = stats.norm.ppf(np.linspace(0.005, 0.995, 100))
    result = Design(points, "x", [3], [1, 1]).local_power("beta[1] == 3", c=[1])
    assert [note.kind for note in result.notes] == ["few-baseline-points"]
    assert Design(points, "x", [0], [1, 1]).local_power(c=[1]).notes == ()


def test_seeded_samples_are_equal_after_pickling(gammas):
    samples = gammas.sample(101, rng=3)
    assert [len(sample) for sample in samples.values()] == [41, 30, 30]
    unpickled_samples = pickle.loads(pickle.dumps(gammas)).sample(
        {2: 30, 1: 30, 0: 41}, rng=np.random.default_rng(3)
    )
    np.testing.assert_equal(unpickled_samples, samples)
    assert not np.array_equal(gammas.sample(101, rng=4)[0], samples[0])


@pytest.mark.parametrize(
    ("baseline", "basis", "shift", "tilted"),
    [
        (stats.norm(0, 0.5), "normal", [0.125, 1.96875], stats.norm(2, 4)),
        (stats.gamma(2), "gamma", [-2, -1.7], stats.gamma(0.3, scale=1 / 3)),
        (stats.uniform(), "beta", [1, 2], stats.beta(2, 3)),
        (stats.pareto(3), "pareto", [2], stats.pareto(1)),
    ],
)
def test_continuous_samples_match_exact_quantiles(baseline, basis, shift, tilted):
    design = Design(baseline, basis, np.zeros(len(shift)), [1, 1])
    sample = design.sample([1, 100_000], shift=shift, rng=0)[1]
    np.testing.assert_allclose(tilted.cdf(sample), np.random.default_rng(0).random(100_001)[1:], atol=1e-6)
    quantile, tails = (
        get_plan(design).baseline.make_samplers(np.array([design.beta[0], shift]), [0, 1])[1],
        np.array([1e-6, 1e-10]),
    )
    np.testing.assert_allclose(tilted.cdf(quantile(tails)), tails, rtol=1e-3)
    np.testing.assert_allclose(tilted.sf(quantile(1 - tails)), tails, rtol=1e-3)


def test_discrete_samples_match_exact_quantiles():
    sample = Design(stats.poisson(3), "x", [np.log(4)], [1, 1]).sample([1, 2000], rng=0)[1]
    np.testing.assert_array_equal(sample, stats.poisson(12).ppf(np.random.default_rng(0).random(2001)[1:]))


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"sizes": [5, 5]}, "sizes .* 3 populations"),
        ({"sizes": [5, 0, 5]}, "sizes .* 1"),
        ({"sizes": 30, "rng": "seed"}, "rng"),
        ({"sizes": 30, "shift": {2: [5, 0]}}, "population 2"),
    ],
)
def test_invalid_sample_request_raises(gammas, options, pattern):
    with pytest.raises(DRMError, match=pattern):
        gammas.sample(**options)


def test_sample_size_above_limit_raises(gammas):
    with pytest.raises(DRMError, match=r"1e\+11"):
        gammas.sample(10**11)
