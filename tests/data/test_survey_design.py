import numpy as np
import pandas as pd
import pytest

import drmcvx as drm

SAMPLES = {"a": [1.0, 2, 4], "b": [2.0, 3, 5]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": [[1, 2, 3], [1, 2.5, 3]]}, "position 1 of sample 'b'.*not a whole number"),
        ({"counts": [[1, 2, 3], [0, 0, 0]]}, "'b' is empty"),
        ({"counts": [[1, 2, 3], [1, 2]]}, "3 rows of sample 'b'"),
        ({"counts": "n"}, "shaped like the samples"),
        ({"counts": [1, 2, 3, 1, 2, 3]}, "shaped like the samples"),
        ({"counts": {"a": [1, 2, 3], "c": [1, 2, 3]}}, "No population"),
        ({"sampling_weights": [[1, -2, 3], [1, 2, 3]]}, "negative"),
        ({"sampling_weights": [[1, np.nan, 3], [1, 2, 3]]}, "missing"),
        ({"sampling_weights": [[1, None, 3], [1, 2, 3]]}, "missing"),
        ({"cluster": [["p", "q", np.nan], ["p", "q", "r"]]}, "missing at position 2 of sample 'a'"),
        ({"cluster": [["p", "q", "r"], ["p", " ", "r"]]}, "missing"),
        ({"cluster": [[7] * 3, [7] * 3]}, "data are a single cluster"),
        ({"cluster": [[1, 2, 3], [4, 4, 4]]}, "'b' lies in a single cluster"),
    ],
)
def test_invalid_input_is_rejected(options, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM(SAMPLES, "x", **options)


def test_options_are_aligned_by_label():
    model = drm.DRM(SAMPLES, "x", counts={"b": [1, 0, 1], "a": [3, 2, 1]}, baseline="b")
    assert (model.labels, model.sizes, model.fit().mean("a")) == (("b", "a"), (2, 6), pytest.approx(11 / 6))
    series = [pd.Series(sample) for sample in SAMPLES.values()]
    with pytest.raises(drm.DRMError, match="different indexes"):
        drm.DRM(series, "x", counts=[pd.Series([3, 2, 1], index=[2, 1, 0])] * 2)


def test_zero_weight_is_reported_and_weights_are_scale_invariant():
    weights = np.array([[1, 0, 2], [3, 1, 1]])
    first, second = (drm.DRM(SAMPLES, "x", sampling_weights=unit * weights).fit() for unit in (1, 1e200))
    assert first.loglik == pytest.approx(second.loglik)
    assert first.mean("a") == pytest.approx(3)
    assert "1 row with a sampling weight of zero left out." in first.notes
