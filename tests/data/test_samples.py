import numpy as np
import pandas as pd
import pytest

import drmcvx as drm


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([], "there are none"),
        ([[1, 2, 3]], "there is one"),
        ([1, 2, 3], "single sample"),
        ({"a": [1, 2], "b": []}, "Sample 'b' is empty"),
        ({"a": [1, 2], "b": [1, 2, np.nan]}, "Sample 'b' has NaN at position 2"),
        ({"a": [1, -np.inf], "b": [1, 2]}, "Sample 'a' has an infinity at position 1"),
        ({"a": [1, 2], "b": [1, None]}, "Sample 'b' has NaN at position 1"),
        ([[1, 2], ["a", "b"]], "Sample 1 is not an array of real numbers"),
        ([[1, 2], [1j, 2]], "Sample 1 is not an array of real numbers"),
        ([[1, 2], np.ma.masked_equal([1, 2], 1)], "masked"),
        ([np.ones((3, 2)), np.ones((3, 3))], r"shape \(3, 3\)"),
        ([np.ones((2, 2, 2))] * 2, r"shape \(2, 2, 2\)"),
        ({1: [1, 2], "1": [3, 4]}, "both written '1'"),
        ("data.csv", "read_samples"),
        (pd.DataFrame({"a": [1, 2]}), "from_frame"),
    ],
)
def test_bad_samples(samples, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM(samples, "x")


def test_the_baseline_is_the_first_sample_unless_named():
    samples = {"z": [1, 2, 4], "a": [2, 3], 7: [1, 5]}
    assert drm.DRM(samples, "x").labels == ("z", "a", 7)
    moved = drm.DRM(samples, "x", baseline="7")
    assert (moved.labels, moved.sizes, moved.samples["a"].tolist()) == ((7, "z", "a"), (2, 3, 2), [2, 3])


@pytest.mark.parametrize(
    ("groups", "labels", "dropped"),
    [
        (["10", "9", "10", "9", "9"], ("9", "10"), 0),
        ([2010, 2007, None, 2007, 2010], (2007, 2010), 1),
        (pd.array([2, 1, None, 1, 2], dtype="Int64"), (1, 2), 1),
        (pd.Categorical(list("abbab"), categories=["c", "b", "a"]), ("b", "a"), 0),
        ([True, False, True, False, True], (False, True), 0),
    ],
)
def test_labels_of_a_frame(groups, labels, dropped):
    model = drm.DRM.from_frame(pd.DataFrame({"g": groups, "v": [1.0, 2, 3, 4, 5]}), "v", "g", "x")
    assert (repr(model.labels), model.dropped, sum(model.sizes)) == (repr(labels), dropped, 5 - dropped)


@pytest.mark.parametrize(
    ("values", "value", "message"),
    [
        ([1, 2, 3, 4], "w", "no column 'w'. The columns are: g, v"),
        ([1, "<0.5", 3, 4], "v", "Row 1 .*censor_below=0.5"),
        ([1, 2, np.inf, 4], "v", "Row 2 .*'inf'"),
        ([1, 2, None, None], "v", "Sample 'b' is empty"),
        (pd.date_range("2020", periods=4), "v", "Convert it"),
    ],
)
def test_bad_frames(values, value, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM.from_frame(pd.DataFrame({"g": list("aabb"), "v": values}), value, "g", "x")
