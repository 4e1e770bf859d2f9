"""Checks on labels and on unused columns. An unexpected warning fails the test."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from drmcvx import DRM, DRMError, DRMWarning, read_samples
from drmcvx.data.check_policy import CheckKind

LONG = {"value": "v", "group": "g"}
MEASURED = np.random.default_rng(0).lognormal(3, 0.4, 60).round(2).tolist()
EVENTS = np.random.default_rng(1).binomial(1, 0.6, 60)


def make_columns(values=MEASURED, **others):
    return {"g": np.resize(["a", "b"], len(values)), "v": values, **others}


def test_manual_lists_every_kind():
    manual = (Path(__file__).parents[3] / "docs" / "input.md").read_text(encoding="utf-8")
    assert [kind for kind in CheckKind if f"| `{kind}` |" not in manual] == []


def test_missing_does_not_delete_a_group(samples_of, assert_rejected):
    columns = {"g": [7, 7, 7, 8, 8, 9, 9, 9], "v": [1, 9, 2, 3, 4, 2, 5, 9]}
    assert_rejected("missing-group", columns, **LONG, missing=9)
    assert samples_of(columns, **LONG, missing=9, only="7,8,9").sizes == (2, 2, 2)
    assert samples_of(columns, **LONG, missing=9, omit=9).sizes == (2, 2)


@pytest.mark.parametrize("other", ["AS", "APAC"])
def test_region_na_is_not_dropped(other):
    text = f"g,v\nEU,1\nEU,2\nNA,3\nNA,4\n{other},5\n{other},6\n"
    with pytest.raises(DRMError) as from_file:
        read_samples(io.StringIO(text), **LONG)
    with pytest.raises(DRMError) as from_frame:
        DRM.from_frame(pd.read_csv(io.StringIO(text)), "v", "g", "x")
    assert from_file.value.kind == from_frame.value.kind == "missing-group"
    for options in ({"missing": ""}, {"only": f"EU,NA,{other}"}):
        assert read_samples(io.StringIO(text), **LONG, **options).labels == (other, "EU", "NA")
    for options in ({"missing": "NA"}, {"omit": "NA"}):
        assert read_samples(io.StringIO(text), **LONG, **options).labels == (other, "EU")


@pytest.mark.parametrize("labels", [("male", "female"), ("A", "B"), ("TRUE", "FALSE"), (1, 2)])
def test_na_among_ordinary_labels_is_missing(labels):
    text = "g,v\n{0},1\n{0},2\nNA,3\n{1},4\n".format(*labels)
    assert read_samples(io.StringIO(text), **LONG).dropped == 1


def test_commented_row_is_rejected(samples_of, assert_rejected):
    columns = {"g": ["a", "a", "#a", "b", "b"], "v": MEASURED[:5]}
    assert_rejected("commented-rows", columns, **LONG)
    assert samples_of(columns, **LONG, omit="#a").sizes == (2, 2)


@pytest.mark.parametrize("ids", [list("12345"), [f"P0{index}" for index in range(5)]])
def test_target_row_is_rejected(assert_rejected, ids):
    columns = {"piece": [*ids, "Target"], "a": [*MEASURED[:5], 25], "b": [*MEASURED[5:10], 25]}
    assert_rejected("summary-row", columns, value=["a", "b"])


def test_summary_word_as_an_ordinary_label_is_accepted(samples_of):
    columns = {"rating": np.resize(["Good", "Average", "Poor"], 60)} | make_columns()
    assert samples_of(columns, value="v", group="g").sizes == (30, 30)
    assert samples_of(columns, value="v", group="rating").sizes == (20, 20, 20)


@pytest.mark.parametrize("name", ["Freq", "Anzahl"])
def test_unused_counts_are_rejected(samples_of, assert_rejected, name):
    columns = {"g": list("aaabbb"), "v": [1, 2, 3] * 2, name: [30, 22, 9, 8, 15, 24]}
    assert name in assert_rejected("unused-counts", columns, **LONG).remedy
    assert samples_of(columns, **LONG, counts=name).sizes == (61, 47)
    assert samples_of(columns | {name: range(6)}, **LONG, skip_checks="unused-counts").sizes == (3, 3)


def test_multiway_frequency_table_with_absent_cells_is_rejected(assert_rejected):
    index = pd.MultiIndex.from_product([["a", "b"], [0, 1], list("xyz")], names=["g", "v", "ward"])
    frame = pd.DataFrame({"count": [5, 9, 14, 3, 8, 21, 7, 2, 11, 30, 6, 4]}, index).reset_index()
    assert_rejected("unused-counts", frame.iloc[1:], **LONG)


@pytest.mark.parametrize(
    ("name", "flagged", "measured"), [("remark", "<", ""), ("q", "U", "J"), ("cen", True, False), ("x", 1, 0)]
)
def test_unused_flags_are_rejected(samples_of, assert_rejected, name, flagged, measured):
    columns = make_columns([15.0] * 12 + MEASURED, **{name: [flagged] * 12 + [measured] * 60})
    assert name in assert_rejected("unused-censoring", columns, **LONG).remedy
    assert samples_of(columns, **LONG, censor_below=15).notes == ()


def test_one_late_flag_is_found(assert_rejected):
    values = np.random.default_rng(0).lognormal(size=5_000)
    assert_rejected("unused-censoring", make_columns(values, remark=[""] * 4_999 + ["<"]), **LONG)


@pytest.mark.parametrize("name", ["smoker", "license", "fraud_detected"])
@pytest.mark.parametrize("levels", [(0, 1, 1), ("Y", "N", "U"), ("U", "D", "D"), ("M", "F", "U")])
def test_other_indicators_are_accepted(samples_of, name, levels):
    assert samples_of(make_columns(**{name: np.resize(levels, 60)}), **LONG).notes == ()


def test_flags_of_another_measurement_are_accepted(samples_of):
    columns = make_columns(zinc=MEASURED[::-1], zinc_remark=np.resize(["<", "", ""], 60))
    assert samples_of(columns, **LONG).notes == ()


@pytest.mark.parametrize(
    ("time", "indicator", "entries", "censored"),
    [
        ("months", "event", EVENTS, None),
        ("v", "event", EVENTS, None),
        ("futime", "status", EVENTS + 1, None),
        ("OS_MONTHS", "vital status", np.where(EVENTS, "Dead", "Alive"), None),
        ("survival_weeks", "censored", EVENTS, None),
        ("survival_weeks", "censored", EVENTS, "censored"),
        ("days", "flag", np.where(EVENTS, "", ">"), "flag"),
    ],
)
def test_survival_data_are_rejected(samples_of, time, indicator, entries, censored):
    columns = {"g": np.resize(["a", "b"], 60), time: MEASURED, indicator: entries}
    with pytest.raises(DRMError) as caught:
        samples_of(columns, value=time, group="g", censored=censored)
    assert caught.value.kind == "survival-data"


def test_covariate_of_survival_data_is_accepted(samples_of):
    assert samples_of(make_columns(months=MEASURED[::-1], event=EVENTS), **LONG).notes == ()


def test_times_with_one_common_limit_are_accepted(samples_of):
    days = np.minimum(MEASURED, 30)
    columns = {"g": np.resize(["a", "b"], 60), "days": days}
    assert samples_of(columns | {"event": days < 30}, value="days", group="g", censor_above=30).sizes == (
        30,
        30,
    )
    samples = samples_of(
        columns | {"flag": np.where(days < 30, "", ">")}, value="days", group="g", censored="flag"
    )
    assert samples.censoring.above == 30


@pytest.mark.parametrize("row_count", [60, 59])
@pytest.mark.parametrize("subjects", [np.arange(60) // 2, [f"P{index // 2}" for index in range(60)]])
def test_paired_data_are_noted(samples_of, subjects, row_count):
    frame = pd.DataFrame(make_columns(subject=subjects)).head(row_count)
    with pytest.warns(DRMWarning, match="cluster='subject'"):
        samples = samples_of(frame, **LONG)
    assert "paired-data" in [note.kind for note in DRM(samples, "x").test().notes]
    assert samples_of(frame, **LONG, cluster="subject").notes == ()
    assert samples_of(frame, **LONG, skip_checks="paired-data").notes == ()


def test_wide_table_with_ids_is_noted(samples_of):
    samples = samples_of(
        {"subject": list("uvwxyz"), "a": MEASURED[:6], "b": MEASURED[6:12]}, value=["a", "b"]
    )
    assert [(note.kind, note.severity) for note in samples.notes] == [("paired-data", "info")]


@pytest.mark.parametrize("ids", [np.arange(60), np.arange(60) // 4, np.arange(60)[::-1]])
def test_other_ids_are_not_paired(samples_of, ids):
    assert samples_of(make_columns(id=ids), **LONG).notes == ()
