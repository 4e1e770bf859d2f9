import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import drmcvx as drm
from drmcvx.inference.resampling import bootstrap, permutation

VALUES = [np.arange(1.0, 7)] * 3
CALIBRATIONS = ["bootstrap", "permutation"]


def repeat_rows(parts, counts):
    return [np.repeat(part, count) for part, count in zip(parts, counts, strict=True)]


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([None, "cluster", "sampling_weights"]))
def test_small_counts_match_repeated_rows(seed, option):
    rng = np.random.default_rng(seed)
    values, counts = [np.tile(np.arange(6.0), 5)] * 3, list(rng.integers(0, 6, (3, 30)))
    extra = {option: list(rng.integers(1, 26, (3, 30)))} if option else {}
    table = drm.DRM(values, "x", counts=counts, **extra)
    rows = drm.DRM(repeat_rows(values, counts), "x", **{k: repeat_rows(v, counts) for k, v in extra.items()})
    options = {"n_resamples": 49, "rng": seed, "engine": "newton"}
    for calibration in CALIBRATIONS[: 1 if option == "sampling_weights" else 2]:
        assert (
            len(
                {
                    model.test("F[0] == F[2]", calibration=calibration, **options).pvalue
                    for model in (table, rows)
                }
            )
            == 1
        )
    assert_allclose(*(model.goodness_of_fit(**options).null_distribution for model in (table, rows)), 1e-6)


def test_draw_hypergeometric_matches_pmf():
    urns = np.tile([3, 0, 2, 4, 5, 1], (20_000, 1))
    taken = permutation.draw_hypergeometric(
        urns, np.array([0, 4]), np.array([4, 6]), np.random.default_rng(0)
    )
    assert (taken[:, 4:] == [5, 1]).all()
    frequencies = Counter(map(tuple, taken[:, :4]))
    expected = len(urns) * stats.multivariate_hypergeom([3, 0, 2, 4], 4).pmf(list(frequencies))
    assert stats.chisquare(list(frequencies.values()), expected).pvalue > 0.001


@pytest.mark.parametrize("calibration", CALIBRATIONS)
def test_large_counts_match_chi_square(calibration):
    rng = np.random.default_rng(0)
    model = drm.DRM(VALUES, "x", counts=list(rng.multinomial(10**10, np.arange(1, 7) / 21, 3)))
    result, limit = model.test(calibration=calibration, n_resamples=1999, rng=0), model.test().pvalue
    assert result.n_failed == 0
    assert result.pvalue == pytest.approx(limit, abs=4 * math.sqrt(limit * (1 - limit) / 1999))


def make_clustered_model(names):
    rng = np.random.default_rng(0)
    return drm.DRM([rng.normal(size=len(part)) for part in names], "x", cluster=names)


def test_bootstrap_stratifies_only_nested_clusters():
    rng = np.random.default_rng(0)
    nested = bootstrap.DesignBootstrap(make_clustered_model([[0, 0, 1, 2], [3, 4, 4, 5, 6]])._analysis)(
        200, rng
    )
    assert (np.add.reduceat(nested.copies, [0, 3], axis=1) == [3, 4]).all()
    assert_array_equal(nested.multiplicities.sum(axis=1), nested.copies[:, [0, 0, 1, 2, 3, 4, 4, 5, 6]])
    mixed = bootstrap.DesignBootstrap(make_clustered_model([[0, 0, 1, 2], [2, 3, 3, 4, 5]])._analysis)(
        200, rng
    )
    assert (mixed.copies.sum(axis=1) == 6).all()
    assert set(mixed.copies[:, :3].sum(axis=1)) >= {2, 3, 4}
    assert min(mixed.copies[:, :3].sum(axis=1).min(), mixed.copies[:, 2:].sum(axis=1).min()) == 2


@pytest.mark.parametrize("small", [10_000, 0])
@pytest.mark.parametrize(
    ("names", "count", "scheme_name"),
    [
        ([[0, 0, 1], [2, 3, 3, 4]], 10, "permutation of clusters"),
        ([[0, 1, 0], [1, 0, 1]], 9, "permutation within clusters"),
        ([[0, 0, 1], [1, 2, 3, 3]], 6, "permutation of and within clusters"),
    ],
)
def test_cluster_permutations_are_uniform(names, count, scheme_name, small, monkeypatch):
    monkeypatch.setattr(bootstrap, "MAX_INDIVIDUAL_DRAWS", small)
    model = drm.DRM(
        list(make_clustered_model(names).samples.values()),
        "x",
        cluster=names,
        counts=[[1] * len(n) for n in names],
    )
    times = permutation.Permutation(model._analysis, np.zeros(2, dtype=int))(
        2000, np.random.default_rng(0)
    ).multiplicities
    assert (times.sum(axis=1) == 1).all()
    frequencies = Counter(map(bytes, times))
    assert len(frequencies) == count
    assert stats.chisquare(list(frequencies.values())).pvalue > 0.001
    with pytest.warns(drm.DRMWarning, match="only") as caught:
        result = model.test(calibration="permutation", n_resamples=3, rng=0, engine="newton")
    assert any(f"only {count} permutations" in str(warning.message) for warning in caught)
    assert f"({scheme_name}, " in result.summary()
    assert ("sharper null" in " ".join(result.notes)) == ("within" in scheme_name)


def test_pvalue_invariant_to_duplication_within_clusters():
    rng = np.random.default_rng(0)
    samples, names = list(rng.gamma(3, size=(2, 40))), [np.arange(40), 40 + np.arange(40)]
    once = drm.DRM(samples, "x", cluster=names)
    fivefold = drm.DRM(repeat_rows(samples, [5, 5]), "x", cluster=repeat_rows(names, [5, 5]))
    options = {"n_resamples": 99, "rng": 0, "engine": "newton"}
    for calibration in CALIBRATIONS:
        first, second = (model.test(calibration=calibration, **options) for model in (once, fivefold))
        assert (second.pvalue, second.design_effect) == pytest.approx((first.pvalue, 5 * first.design_effect))
        assert second.pvalue == pytest.approx(once.test().pvalue, abs=0.2)  # Four standard errors.
    first, second = (model.goodness_of_fit(**options) for model in (once, fivefold))
    assert_allclose(second.null_distribution, 5 * first.null_distribution, rtol=1e-6)
    assert "(bootstrap of clusters, " in second.summary()


def test_cluster_bootstrap_rejects_false_null_and_wrong_basis():
    rng = np.random.default_rng(0)
    names = [np.arange(200) % 25] * 2
    model = drm.DRM([rng.normal(0, 1, 200), rng.normal(2, 3, 200)], "x", cluster=names)
    assert model.test(calibration="bootstrap", n_resamples=99, rng=0).pvalue == 0.01
    assert model.goodness_of_fit(n_resamples=99, rng=0).pvalue == 0.01


@pytest.mark.parametrize(
    ("calibration", "shift", "message"),
    [("permutation", 0, "not exchangeable"), ("bootstrap", 9, "on which to centre")],
)
def test_unsupported_weighted_resampling_raises(calibration, shift, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM([VALUES[0], VALUES[0] + shift], "x", sampling_weights=VALUES[:2]).test(
            calibration=calibration
        )
