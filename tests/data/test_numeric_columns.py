"""Columns with units, durations, booleans and ordered scales, from files and from data frames."""

import datetime
import io

import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drmcvx import DRM, DRMError, read_samples

LONG = {"value": "v", "group": "g"}
LEVELS = ["None", "Mild", "Severe"]


def make_columns(cells):
    return {"g": ["a"] * (len(cells) - 1) + ["b"], "v": cells}


@pytest.mark.parametrize(
    ("cells", "expected", "unit"),
    [
        (["44.6%", "5 %", "-0.5%"], [44.6, 5, -0.5], "%"),
        (["$3,314.43", "-$2.50", "$-7", "0"], [3314.43, -2.5, -7, 0], "$"),
        (["1.234,50 €", "7,25 €"], [1234.5, 7.25], "€"),
        (["EUR 12.5", "EUR 3"], [12.5, 3], "EUR"),
        (["41.6 ms", "1e3ms", None], [41.6, 1000], "ms"),
        (["21.5 °C", "-3 °C"], [21.5, -3], "°C"),
        (["2 N/mm²", "3.5 N/mm²"], [2, 3.5], "N/mm²"),
        (["1 day", "12 days"], [1, 12], "days"),
        (["2:17:21", "59:30", "100:00:00.5", "-0:00:03"], [8241, 3570, 360_000.5, -3], "s"),
        (["1:02.5", "0:58.25"], [62.5, 58.25], "s"),
        (pd.to_timedelta(["1 days 00:00:01", "1.5s", "-1h", None]), [86_401, 1.5, -3600], "s"),
        ([datetime.timedelta(minutes=2), datetime.timedelta(hours=1)], [120, 3600], "s"),
        (["True", "FALSE", "true"], [1, 0, 1], None),
        ([True, None, False], [1, 0], None),
    ],
)
def test_column_is_read_with_its_unit(samples_of, cells, expected, unit):
    columns = make_columns(cells) | {"g": ["a"] + ["b"] * (len(cells) - 1)}
    samples = samples_of(columns, **LONG)
    assert (samples.pooled.tolist(), samples.unit) == (expected, unit)
    assert samples.with_baseline("b").unit == unit


@given(st.lists(st.integers(0, 10**7), min_size=2, max_size=4))
def test_duration_round_trip(seconds):
    lines = [f'{index},"{datetime.timedelta(seconds=each)}"' for index, each in enumerate(seconds)]
    assert read_samples(io.StringIO("\n".join(["g,v", *lines])), **LONG).pooled.tolist() == seconds


@pytest.mark.parametrize(
    "cells",
    [
        ["5 ms", "2 s"],
        ["5 m", "2 ms"],
        ["5%", "0.2"],
        ["$5", "€2"],
        ["1:30:00", "45"],
        ["TRUE", "2"],
        ["<1 g", "2 kg"],
    ],
)
def test_mixed_units_raise(samples_of, cells):
    with pytest.raises(DRMError, match="units"):
        samples_of(make_columns(cells), **LONG)


def test_wide_columns_share_one_unit(samples_of):
    assert samples_of({"a": ["1.5 s", "4 s"], "b": ["2 s", "3 s"]}).unit == "s"
    with pytest.raises(DRMError, match="units"):
        samples_of({"a": ["1.5 s", "4 s"], "b": ["2 ms", "3 ms"]})


def test_censored_cell_with_a_unit(samples_of):
    samples = samples_of(
        make_columns(["<0.5 mg/L", "ND", "<0.5", "3 mg/L", "2 mg/L"]), **LONG, censor_below=0.5
    )
    assert (samples.pooled.tolist(), samples.unit) == ([0.5, 0.5, 0.5, 3, 2], "mg/L")


def test_unit_from_the_header():
    assert read_samples(io.StringIO("g,v\n[-],[MPa]\na,1\nb,2\n"), **LONG).unit == "MPa"


@pytest.mark.parametrize(
    "cells", [["2024-05-01", "2024-05-02"], pd.to_datetime(["2024-05-01", "2024-05-02"])]
)
def test_dates_raise(samples_of, cells):
    with pytest.raises(DRMError, match="date"):
        samples_of(make_columns(cells), **LONG)


def test_scale_in_words_requires_levels(samples_of):
    columns = make_columns(["Severe", "None", None, "mild"])
    with pytest.raises(DRMError, match="levels") as caught:
        samples_of(columns, **LONG)
    assert "censor" not in str(caught.value)
    for levels in (LEVELS, ",".join(LEVELS)):
        samples = samples_of(columns, **LONG, levels=levels)
        assert (samples.pooled.tolist(), samples.dropped) == ([3, 1, 2], 1)
    for levels in (LEVELS[:2], [*LEVELS, "mild"]):
        with pytest.raises(DRMError, match="level"):
            samples_of(columns, **LONG, levels=levels)


def test_ordered_categorical_is_scored_by_rank():
    columns = make_columns(["Severe", "None", "Mild"])
    frame = pd.DataFrame(columns).astype({"v": pd.CategoricalDtype(LEVELS, ordered=True)})
    for table in (frame, pl.DataFrame(columns).cast({"v": pl.Enum(LEVELS)})):
        assert DRM.from_frame(table, "v", "g", "x").samples.pooled.tolist() == [3, 1, 2]
    assert read_samples(io.BytesIO(frame.to_parquet()), **LONG).pooled.tolist() == [3, 1, 2]
    with pytest.raises(DRMError, match="levels"):
        DRM.from_frame(pd.DataFrame(columns).astype("category"), "v", "g", "x")


def test_ordered_numeric_categories_keep_their_values():
    frame = pd.DataFrame(make_columns(pd.Categorical([10, 1, 2.5], ordered=True)))
    assert DRM.from_frame(frame, "v", "g", "x").samples.pooled.tolist() == [10, 1, 2.5]
