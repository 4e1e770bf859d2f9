"""Non-detects, marked in the cell or in a column of flags."""

import io

import numpy as np
import pytest

from drmcvx import DRM, DRMError, read_samples

GROUPS = list("aaaabbbb")
VALUES = [0.2, 0.3, 2.5, 4.0, 1.0, 0.7, 3.5, 6.0]
CENSORED = [1.0, 1.0, 2.5, 4.0, 1.0, 1.0, 3.5, 6.0]
LONG = {"value": "v", "group": "g"}


def make_flagged_table(yes, no):
    return {"g": GROUPS, "v": VALUES, "flag": [yes, no, no, no, yes, no, no, no]}


@pytest.mark.parametrize(
    ("yes", "no"),
    [("<", None), ("<", "="), ("U", "J"), ("ND", ""), (True, False), ("TRUE", "FALSE"), (1, 0), (1.0, None)],
)
def test_the_limit_is_the_highest_flagged_value(samples_of, yes, no):
    samples = samples_of(make_flagged_table(yes, no), **LONG, censored="flag")
    assert (samples.pooled.tolist(), samples.censoring.below) == (CENSORED, 1)
    (note,) = samples.notes
    assert note.kind == "common-limit"
    assert "costs 2 of the measured values" in note


def test_flags_match_manually_censored_samples(samples_of):
    samples = samples_of(make_flagged_table("<", ""), **LONG, censored="flag")
    by_hand = DRM({"a": CENSORED[:4], "b": CENSORED[4:]}, "x", censor_below=1)
    assert DRM(samples, "x").test().statistic == pytest.approx(by_hand.test().statistic)


def test_flags_on_both_sides(samples_of):
    columns = {"g": GROUPS, "v": VALUES, "flag": ["<", "", "", ">", "", "", "", ">"]}
    samples = samples_of(columns, **LONG, censored="flag")
    assert (samples.censoring.limits, samples.pooled.max()) == ((0.2, 4), 4)


def test_a_given_limit_must_cover_the_flags(samples_of):
    assert samples_of(make_flagged_table("<", ""), **LONG, censored="flag", censor_below=3).pooled.min() == 3
    with pytest.raises(DRMError, match="beyond censor_below=0.5.*--censor-below 1.0"):
        samples_of(make_flagged_table("<", ""), **LONG, censored="flag", censor_below=0.5)


def test_a_flagged_row_with_no_value_is_censored_not_dropped(samples_of):
    samples = samples_of(make_flagged_table("<", "") | {"v": [None, *VALUES[1:]]}, **LONG, censored="flag")
    assert (samples.pooled.tolist(), samples.dropped) == (CENSORED, 0)
    without_limits = make_flagged_table("<", "") | {"v": [None, 0.3, 2.5, 4.0, None, 0.7, 3.5, 6.0]}
    with pytest.raises(DRMError, match="--censor-below LIMIT"):
        samples_of(without_limits, **LONG, censored="flag")


def test_a_dropped_row_does_not_set_the_limit(samples_of):
    columns = make_flagged_table("<", "") | {"g": ["a", "a", "a", "a", None, "b", "b", "b"]}
    assert samples_of(columns, **LONG, censored="flag").censoring.below == 0.2


def test_a_wide_table_has_flags_for_each_column(samples_of):
    columns = {"a": VALUES[:4], "fa": ["<", "", "", ""], "b": VALUES[4:], "fb": ["<", "", "", ""]}
    assert samples_of(columns, value=["a", "b"], censored=["fa", "fb"]).pooled.tolist() == CENSORED
    with pytest.raises(DRMError, match="one column of flags for each"):
        samples_of(columns, value=["a", "b"], censored="fa")
    with pytest.raises(DRMError, match="Name the column"):
        samples_of(columns, censored=["fa", "fb"])


def test_invalid_flags_are_rejected(samples_of):
    with pytest.raises(DRMError, match="'flag' has 'R'"):
        samples_of(make_flagged_table("<", "R"), **LONG, censored="flag")
    columns = {"g": GROUPS, "v": VALUES, "detect_flag": list("NYYYNYYY")}
    with pytest.raises(DRMError, match="seems to mark a measured value"):
        samples_of(columns, **LONG, censored="detect_flag")
    with pytest.raises(DRMError, match="opposite side"):
        samples_of(make_flagged_table("<", "") | {"v": [">9", *VALUES[1:]]}, **LONG, censored="flag")


@pytest.mark.parametrize("cell", ["ND", "nd", "BDL", "n.d.", "0.5 U", "0.5U", "ND<0.5", "Not detected"])
def test_non_detect_markers(samples_of, cell):
    first, second = [cell, cell, cell, 2.5], [1.5, cell, 3.5, 0.25]
    expected = [0.5, 0.5, 0.5, 2.5, 1.5, 0.5, 3.5, 0.5]
    for columns, names in [({"g": GROUPS, "v": first + second}, LONG), ({"a": first, "b": second}, {})]:
        np.testing.assert_array_equal(samples_of(columns, **names, censor_below=0.5).pooled, expected)
        with pytest.raises(DRMError, match="censored, not missing.*--censor-below") as caught:
            samples_of(columns, **names)
        assert "--missing" not in str(caught.value)


def test_missing_marker_does_not_remove_flag():
    text = "g,v,f\na,1,ND\na,2,\nb,3,NA\nb,4,\n"
    assert read_samples(io.StringIO(text), **LONG, censored="f", missing="ND").censoring.below == 1


def make_high_limit_table():
    """Return 60 measured values from 2 to 32, 4 non-detects at 1, one at 40, and two higher values."""
    values = [*np.linspace(2, 32, 60) ** 1.001, 1, 1, 1, 1, 40, 55, 61]
    return {"g": np.resize(["a", "b"], 67), "v": values, "flag": [""] * 60 + ["<"] * 5 + [""] * 2}


def test_costly_limit_is_rejected(assert_rejected):
    error = assert_rejected("costly-limit", make_high_limit_table(), **LONG, censored="flag")
    assert "(40)" in error.cause
    assert "censor_below=1.0" in error.remedy


def test_costly_limit_in_a_cell_is_rejected(samples_of):
    columns = make_high_limit_table()
    cells = [f"{flag}{value}" for flag, value in zip(columns.pop("flag"), columns["v"], strict=True)]
    with pytest.raises(DRMError) as caught:
        samples_of(columns | {"v": cells}, **LONG)
    assert caught.value.kind == "costly-limit"


def test_only_non_detect_has_a_costly_limit(assert_rejected):
    columns = make_high_limit_table() | {"flag": [""] * 64 + ["<", "", ""]}
    assert_rejected("costly-limit", columns, **LONG, censored="flag")


def test_drop_beyond_limit_keeps_the_other_rows(samples_of):
    columns = make_high_limit_table()
    samples = samples_of(columns, **LONG, censored="flag", censor_below=1, drop_beyond_limit=True)
    assert sorted(samples.pooled) == sorted(value for value in columns["v"] if value != 40)
    assert (samples.dropped, samples.censoring.below) == (1, 1)
    assert "dropped-limits" in [note.kind for note in samples.notes]
    with pytest.raises(DRMError, match="censor_below"):
        samples_of(columns, **LONG, censored="flag", drop_beyond_limit=True)


def test_explicit_limit_is_not_checked_for_cost(samples_of):
    assert samples_of(make_high_limit_table(), **LONG, censored="flag", censor_below=40).pooled.min() == 40
