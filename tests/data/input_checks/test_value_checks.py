"""Missing codes, copied rows and transposed arrays, in files, data frames and arrays."""

import pickle

import numpy as np
import pytest

from drmcvx import DRM, DRMError

LONG = {"value": "v", "group": "g"}
MEASURED = np.random.default_rng(0).lognormal(3, 0.4, 60).round(2).tolist()


def make_columns(values, **others):
    return {"g": np.repeat(["a", "b"], [len(values) // 2, (len(values) + 1) // 2]), "v": values, **others}


def assert_arrays_rejected(kind, samples, **options):
    with pytest.raises(DRMError) as caught:
        DRM(samples, "x", **options)
    assert pickle.loads(pickle.dumps(caught.value)).kind == kind
    assert len(DRM(samples, "x", **options, skip_checks=kind).sizes) == len(samples)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (MEASURED, [-999, -999]),
        (MEASURED, [9999]),
        (MEASURED, [999.9, 999.9]),
        (MEASURED, [998, 999, 999]),
        (MEASURED, [-9, -8, -8]),
        ([1, 2, 3, 4, 5] * 5, [9, 9]),
        ([1000 * value for value in MEASURED], [-99, -99]),
    ],
)
def test_missing_code_is_rejected(samples_of, assert_rejected, values, codes):
    columns = make_columns(values + codes)
    error = assert_rejected("missing-code", columns, **LONG)
    assert all(str(code) in error.remedy for code in codes)
    assert samples_of(columns, **LONG, missing=codes).pooled.tolist() == values
    assert_arrays_rejected("missing-code", [values[:10], values[10:] + codes])


@pytest.mark.parametrize(
    "values",
    [[*MEASURED, 431.7], [90, 93, 95, 96, 97, 99, 99, 91], [-1, 0, 1, 2, -1, 2, 1, 1], [7, 8, 9, 9, 8, 9]],
)
def test_ordinary_extremes_are_accepted(samples_of, values):
    assert samples_of(make_columns(values), **LONG).notes == ()


def test_code_that_equals_the_limit_is_accepted(samples_of):
    assert samples_of(make_columns([*MEASURED, 999, 999]), **LONG, censor_above=999).notes == ()


def test_code_beyond_the_limit_is_rejected(assert_rejected):
    assert_rejected("missing-code", make_columns([*MEASURED, -999]), **LONG, censor_below=10)
    assert_arrays_rejected("missing-code", [MEASURED[:30], [*MEASURED[30:], -999]], censor_below=10)


@pytest.mark.parametrize("copy_count", [2, 4, 7])
@pytest.mark.parametrize("decimals", [0, 2])
def test_copied_rows_are_rejected(samples_of, assert_rejected, copy_count, decimals):
    values = np.repeat(np.round(MEASURED, decimals), copy_count)
    assert_rejected("copied-rows", make_columns(values), **LONG)
    assert_arrays_rejected("copied-rows", np.split(values, 2))
    columns = make_columns(values, id=np.repeat(range(60), copy_count))
    assert samples_of(columns, **LONG, cluster="id").n_clusters == 60


def test_copied_vectors_are_rejected():
    vectors = np.random.default_rng(0).normal(size=(40, 2)).repeat(2, axis=0)
    with pytest.raises(DRMError) as caught:
        DRM(np.split(vectors, 2), "x1, x2")
    assert caught.value.kind == "copied-rows"


def test_copies_across_the_groups_of_a_large_table_are_rejected(assert_rejected):
    assert_rejected(
        "copied-rows", make_columns(np.tile(np.random.default_rng(0).normal(size=25_000), 2)), **LONG
    )


def test_ties_and_resamples_are_accepted(samples_of):
    rng = np.random.default_rng(0)
    for size in (20, 200, 2000):
        draws = rng.normal(size=size)
        for values in (draws.round(1), (50 + 9 * draws).round() * 0.45359237, rng.choice(draws, size)):
            assert samples_of(make_columns(values), **LONG).notes == ()
    assert DRM([MEASURED, MEASURED], "x").sizes == (60, 60)


def test_array_with_more_rows_than_columns_is_rejected():
    array = np.random.default_rng(0).normal(size=(30, 3))
    assert_arrays_rejected("array-orientation", array)
    assert (DRM(array.T, "x").sizes, len(DRM(list(array), "x").sizes)) == ((30, 30, 30), 30)


@pytest.mark.parametrize("skip_checks", ["all", ["missing_code"], True])
def test_unknown_check_kind_raises(samples_of, skip_checks):
    with pytest.raises(DRMError, match="skip_checks"):
        samples_of(make_columns(MEASURED), **LONG, skip_checks=skip_checks)
    with pytest.raises(DRMError, match="skip_checks"):
        DRM([MEASURED, MEASURED], "x", skip_checks=skip_checks)
