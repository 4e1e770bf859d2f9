"""Tables in Python: every form gives the same samples."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import drmcvx as drm

COLUMNS = {"g": ["b", "a", None, "a", "b", "a"], "v": [1.5, 2, 3, 4, 5, None]}
FRAME = pd.DataFrame(COLUMNS).assign(other=list("xyxxyy"))
WIDE = {"b": [1.5, None, 5.0, None], "a": [None, 2.0, 4.0, None]}


def plain(model):
    return [(label, sample.tolist()) for label, sample in model.samples.items()], model.dropped


@pytest.mark.parametrize(
    ("table", "names"),
    [
        (FRAME, ("v", "g")),
        (FRAME.set_index("g"), ("v", "g")),
        (FRAME.set_index(["other", "g"])["v"], (None, "g")),
        (pl.DataFrame(COLUMNS), ("v", "g")),
        (pa.table(COLUMNS), (None, "g")),
        (FRAME.groupby("g"), ("v",)),
        (FRAME.groupby("g", sort=False)["v"], ()),
        (FRAME.groupby("g", dropna=False)[["v"]], ()),
        (FRAME.groupby("g", as_index=False), ("v",)),
        (FRAME[["g", "v"]].groupby("g"), ()),
        (FRAME["v"].groupby(FRAME["g"].to_numpy()), ()),
        (FRAME.groupby(pd.Categorical(FRAME["g"], ["a", "z", "b"]), observed=False)["v"], ()),
        (pl.DataFrame(COLUMNS).group_by("g"), ()),
        (pl.DataFrame(COLUMNS).group_by(key=pl.col("g").str.to_lowercase()), ("v",)),
        (pd.DataFrame(WIDE), ()),
        (pl.DataFrame(WIDE), ()),
        (pa.table(WIDE), ()),
    ],
)
def test_every_form_of_table(table, names):
    expected = [("a", [2, 4]), ("b", [1.5, 5])], 2
    assert plain(drm.DRM.from_frame(table, *names, basis="x")) == expected
    if not names:
        assert plain(drm.DRM(table, "x")) == expected


def test_polars_without_pyarrow(monkeypatch):
    def refuse(self, **options):
        raise ImportError

    monkeypatch.setattr(pl.DataFrame, "to_pandas", refuse)
    assert drm.DRM.from_frame(pl.DataFrame(COLUMNS), "v", "g", "x").sizes == (2, 2)


def test_several_groups_are_crossed():
    expected = [("a:x", [4]), ("a:y", [2]), ("b:x", [1.5]), ("b:y", [5])], 2
    assert plain(drm.DRM.from_frame(FRAME, "v", ["g", "other"], "x")) == expected
    assert plain(drm.DRM(FRAME.groupby(["g", "other"])["v"], "x")) == expected


def test_labels_follow_the_rule_for_files():
    frame = pd.DataFrame({"g": ["a", "a ", "\u200bb", "b", " ", "A"], "v": [1, 4, 2, 5, 9, 3]})
    assert plain(drm.DRM.from_frame(frame[:5], "v", "g", "x")) == ([("a", [1, 4]), ("b", [2, 5])], 1)
    with pytest.raises(drm.DRMError, match="'a' and 'A' may be one group or two"):
        drm.DRM.from_frame(frame, "v", "g", "x")
    assert drm.DRM.from_frame(frame, "v", "g", "x", similar_labels="merge").sizes == (3, 2)
    assert drm.DRM.from_frame(frame, "v", "g", "x", similar_labels="keep").labels == ("A", "a", "b")


@pytest.mark.parametrize("groups", [list("abab"), [1, 2, 1, 2]])
def test_a_long_frame_is_not_taken_for_a_wide_one(groups):
    with pytest.raises(drm.DRMError, match="'k' seems to hold labels(?s:.*)from_frame"):
        drm.DRM(pd.DataFrame({"k": groups, "v": [1.5, 2.5, 3.5, 0.5]}), "x")


def test_a_groupby_with_several_columns_needs_one_named():
    with pytest.raises(drm.DRMError, match="Name the column"):
        drm.DRM(FRAME.groupby("g"), "x")


def test_nan_in_an_arrow_backed_column_is_missing():
    columns = {"g": [1.0, 2.0, np.nan, 1.0, 2.0], "v": [1.5, np.nan, 3.0, None, 4.0]}
    frame = pd.DataFrame(
        {name: pd.arrays.ArrowExtensionArray(pa.array(each)) for name, each in columns.items()}
    )
    assert plain(drm.DRM.from_frame(frame, "v", "g", "x")) == ([(1, [1.5]), (2, [4])], 3)


def test_source_frame_is_not_modified():
    frame = FRAME.set_index("other")
    drm.DRM.from_frame(frame, "v", "other", "x", missing=5)
    drm.DRM(frame["v"].groupby(frame["g"]), "x")
    pd.testing.assert_frame_equal(frame, FRAME.set_index("other"))


@pytest.mark.parametrize("role", ["counts", "cluster", "sampling_weights"])
@pytest.mark.parametrize("column", [FRAME["v"], FRAME["v"].to_numpy()])
def test_a_column_in_place_of_its_name(role, column):
    with pytest.raises(drm.DRMError, match="name of a column|no column"):
        drm.DRM.from_frame(FRAME, "v", "g", "x", **{role: column})


def test_a_groupby_may_select_the_column_of_counts_too():
    grouped = FRAME.assign(n=2).groupby("g")[["v", "n"]]
    assert drm.DRM.from_frame(grouped, basis="x", counts="n").samples.sizes == (4, 4)


def test_the_values_are_not_their_own_groups():
    with pytest.raises(drm.DRMError, match="twice"):
        drm.DRM.from_frame(FRAME, "v", "v", "x")


def test_a_value_at_a_limit_is_censored_in_single_precision_too():
    frame = pd.DataFrame({"a": [0.1, 0.2, 0.4, 0.7], "b": [0.1, 0.3, 0.5, 0.7]}, dtype="f4")
    samples = drm.DRM.from_frame(frame, basis="x", censor_below=0.1, censor_above=0.7).samples
    assert samples.censoring.is_observed(samples.pooled).tolist() == [False, True, True, False] * 2


def test_each_group_is_told_what_it_lost(samples_of):
    columns = {"g": [*"aaabb", None], "v": [None, None, 1.5, None, 2, 3]}
    (note,) = samples_of(columns, value="v", group="g").notes
    assert note == "4 rows with a missing value or group dropped: 2 from a, 1 from b, 1 with no group."


def test_derived_key_does_not_replace_its_column():
    frame = pd.DataFrame({"v": [1.0, 2, 3, 5]})
    model = drm.DRM.from_frame(frame.groupby(frame["v"] > 2), "v", basis="x")
    assert plain(model) == ([(False, [1, 2]), (True, [3, 5])], 0)
