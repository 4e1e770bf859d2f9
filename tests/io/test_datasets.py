"""Typed files are read by their stored codes, and give what their data frame gives."""

import io
import struct
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drmcvx import DRM, DRMError, read_samples
from drmcvx.data.dataframe import read_frame
from drmcvx.utils import limits

LONG = {"value": "v", "group": "g"}


@pytest.fixture(params=["stata", "spss"])
def labelled(request, tmp_path):
    def write(columns, labels):
        frame, path = pd.DataFrame(columns), tmp_path / "data"
        if request.param == "stata":
            frame.to_stata(path, write_index=False, value_labels=labels)
        else:
            pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
        return path

    return write


def parquet(table):
    file = io.BytesIO()
    pq.write_table(pa.table(table), file)
    return io.BytesIO(file.getvalue())


def test_a_measurement_a_count_and_a_weight_are_their_codes(labelled):
    columns = {"g": [1, 1, 1, 2, 2], "v": [0, 1, 3, 0, 2], "n": [1, 2, 1, 1, 3], "w": [1, 1, 2, 2, 1]}
    path = labelled(columns, {"v": {0: "None", 3: "often"}, "n": {1: "once"}, "w": {2: "double"}})
    samples = read_samples(path, **LONG, counts="n", sampling_weights="w")
    assert (samples.pooled.tolist(), samples.sizes, samples.dropped) == (columns["v"], (4, 4), 0)
    assert samples.sampling_weights.tolist() == columns["w"]


def test_groups_and_clusters_are_their_codes(labelled):
    columns = {"g": [3, 3, 2, 2, 1, 1], "v": [1.5, 2, 3, 4, 5, 6], "c": [1, 2] * 3, "unused": [1, 2] * 3}
    same = {1: "same", 2: "same"}
    path = labelled(columns, {"g": {1: "Top", 2: "Mill", 3: "Mill"}, "c": same, "unused": same})
    samples = read_samples(path, **LONG, cluster="c")
    assert (samples.labels, samples.n_clusters) == (("Top", "Mill (2)", "Mill (3)"), 2)
    assert samples["Mill (3)"].tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("code", "label"), [(-8, "Refused"), (9, "Verweigert"), (6, "Don't know"), (-1, "x")]
)
def test_a_labelled_code_apart_from_the_rest(labelled, code, label):
    path = labelled({"g": [1, 2] * 4, "v": [1, 2, 3, 4, 5, 2, 1, code]}, {"v": {1: "poor", code: label}})
    with pytest.raises(DRMError) as caught:
        read_samples(path, **LONG)
    assert caught.value.kind == "missing-code"
    assert read_samples(path, **LONG, skip_checks="missing-code").dropped == 0
    for missing in (code, label):
        assert read_samples(path, **LONG, missing=missing).dropped == 1


def test_codes_that_are_declared_missing(labelled, tmp_path):
    columns = {"g": [1, 2] * 3, "v": [1, 2, 3, 4, 2, -9]}
    assert read_samples(labelled(columns, {"v": {-9: "Missing"}}), **LONG).dropped == 1
    pyreadstat.write_sav(pd.DataFrame(columns), str(tmp_path / "a"), missing_ranges={"v": [-9]})
    tagged = pd.DataFrame(columns | {"v": [1, 2, 3, 4, 2, "a"]})
    pyreadstat.write_dta(tagged, str(tmp_path / "b"), missing_user_values={"v": ["a"]})
    assert [read_samples(tmp_path / name, **LONG).pooled.tolist() for name in "ab"] == [[1, 3, 2, 2, 4]] * 2


@pytest.mark.parametrize("kind", ["sav", "por"])
def test_the_weight_variable_of_an_spss_file(kind, tmp_path):
    frame = pd.DataFrame({"G": ["a", "b"] * 2, "V": [1.5, 2, 4, 3], "NESTS": [2, 1, 3, 5]})
    path = tmp_path / "data"
    if kind == "sav":
        frame.insert(0, "TEXT", "x" * 20)  # It takes three records, so the weight is the sixth.
        pyreadstat.write_sav(frame, str(path), column_labels={"G": "Ponds"}, missing_ranges={"V": [-9]})
        plain = path.read_bytes()
        weighted = plain[:76] + struct.pack("<i", 6) + plain[80:]
    else:
        pyreadstat.write_por(frame, str(path))
        plain = path.read_bytes()
        text = plain.replace(b"\r\n", b"")
        first_variable = text.index(b"7", text.index(b"43/5") + 5)
        text = text[:first_variable] + b"65/NESTS" + text[first_variable:]
        weighted = b"".join(text[i : i + 80].ljust(80, b"Z") + b"\r\n" for i in range(0, len(text), 80))
    assert read_samples(io.BytesIO(plain), **LONG).sizes == (2, 2)
    with pytest.raises(DRMError, match="--counts NESTS") as caught:
        read_samples(io.BytesIO(weighted), **LONG)
    assert caught.value.kind == "unused-weight"
    assert read_samples(io.BytesIO(weighted), **LONG, counts="nests").sizes == (5, 6)


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file(version, tmp_path):
    frame = pd.DataFrame({"G": ["a", "a", "b", "b"], "V": [0, 1.5, None, -2]})
    pyreadstat.write_xport(frame, str(tmp_path / "data"), file_format_version=version)
    assert read_samples(tmp_path / "data", **LONG).pooled.tolist() == [0, 1.5, -2]


def test_an_impossible_date_in_an_unused_column(tmp_path):
    frame = pd.DataFrame({"g": [1, 2], "v": [1.5, 2], "day": [1.0, 1e200]})
    pyreadstat.write_sav(frame, str(tmp_path / "a"), variable_format={"day": "DATE11"})
    pyreadstat.write_dta(frame, str(tmp_path / "b"), variable_format={"day": "%td"})
    days = pa.array([0, 2**31 - 1], pa.date32())
    for source in (tmp_path / "a", tmp_path / "b", parquet({"g": [1, 2], "v": [1.5, 2], "day": days})):
        assert read_samples(source, **LONG).pooled.tolist() == [1.5, 2]


def test_long_ids_with_a_null_stay_apart():
    ids = [2**60 + i for i in range(4)]
    columns = {"g": list("ababa"), "v": [1.5, 2, 3, 4, None], "id": [*ids, None]}
    assert read_samples(parquet(columns), **LONG, cluster="id").n_clusters == 4
    for table in (pa.table(columns), pl.DataFrame(columns)):
        assert read_frame(table, **LONG, cluster="id").n_clusters == 4


def test_decimals_bytes_and_lists_in_parquet():
    columns = {
        "g": ["é".encode(), b"b"] * 2,
        "v": [Decimal("1.234"), Decimal("2.500"), None, Decimal("987.000")],
        "tags": [[1], [2, 3], [], None],
    }
    samples = read_samples(parquet(columns), **LONG)
    assert (samples.labels, samples.pooled.tolist()) == (("b", "é"), [2.5, 987, 1.234])
    with pytest.raises(DRMError, match="lists or records"):
        read_samples(parquet(columns), value="v", group="tags")


def test_category_order_and_an_index_that_is_a_column_too():
    frame = pd.DataFrame({"g": pd.Categorical(["high", "low"] * 2, ["low", "high"]), "v": [1.5, 2, 3, 4]})
    file = io.BytesIO(frame.set_index("g", drop=False).to_parquet())
    assert read_samples(file, **LONG).labels == ("low", "high")


ROWS = st.tuples(
    st.sampled_from([0, 1, 2, None]),
    st.none() | st.floats(-1e6, 1e6) | st.integers(0, 3),
    st.integers(0, 3),
    st.integers(1, 4),
)
LABELS = [["b", "a", "c"], ["NA", "None", "-"], [10, 9, 2007], [0.5, 2.25, -1.5], ["10", "9", "é"]]
OPTIONS = [{}, {"counts": "n"}, {"cluster": "c", "sampling_weights": "n"}, {"strata": "c"}]


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@settings(max_examples=50)
@given(
    st.lists(ROWS, min_size=6, max_size=16),
    st.sampled_from(LABELS),
    st.sampled_from(["parquet", "categories", "stata", "spss", "sas"]),
    st.sampled_from(OPTIONS),
)
def test_a_file_gives_what_its_frame_gives(tmp_path_factory, rows, labels, kind, options):
    frame = pd.DataFrame(rows, columns=["g", "v", "n", "c"]).astype({"v": float}).round({"v": 6})
    frame["g"] = frame["g"].map(dict(enumerate(labels)))
    path = str(tmp_path_factory.getbasetemp() / "typed")
    if kind == "categories" and isinstance(labels[0], str):
        frame["g"] = pd.Categorical(frame["g"], labels)
    writers = {"stata": pyreadstat.write_dta, "spss": pyreadstat.write_sav, "sas": pyreadstat.write_xport}
    writers.get(kind, pd.DataFrame.to_parquet)(frame, path)

    def outcome(read):
        try:
            samples = read()
        except DRMError:
            return None
        arrays = [samples.pooled, samples.weights, samples.cluster, samples.strata]
        lists = [None if array is None else array.tolist() for array in arrays]
        return [str(label) for label in samples], samples.sizes, samples.dropped, lists

    from_file = outcome(lambda: read_samples(path, **LONG, **options))
    assert from_file == outcome(lambda: read_frame(frame, **LONG, **options))


def test_the_model_is_the_same_as_that_of_the_labelled_frame(labelled):
    values = np.random.default_rng(0).gamma(4, size=30)
    path = labelled({"g": [1, 2, 3] * 10, "v": values}, {"g": {1: "low", 2: "medium", 3: "high"}})
    frame = pd.DataFrame(
        {"g": pd.Categorical.from_codes([0, 1, 2] * 10, ["low", "medium", "high"]), "v": values}
    )
    from_file, from_frame = DRM(read_samples(path, **LONG), "x"), DRM.from_frame(frame, "v", "g", "x")
    assert from_file.labels == from_frame.labels
    np.testing.assert_array_equal(from_file.fit().theta, from_frame.fit().theta)


@pytest.mark.parametrize("columns", [{}, {"g": [], "v": []}])
def test_an_empty_file(columns):
    with pytest.raises(DRMError, match="is empty"):
        read_samples(parquet(columns), **LONG)


FRAME = pd.DataFrame({"G": list("abab"), "YEAR": [2007, 2010, 2010, 2007], "V": [0.1, 0.25, None, -2]})
WRITERS = {
    "parquet": lambda path: FRAME.set_index("G").to_parquet(path),
    "stata": lambda path: FRAME.astype({"G": "category"}).to_stata(path, write_index=False),
    "stata 118": lambda path: FRAME.to_stata(path, version=118),
    "spss": lambda path: pyreadstat.write_sav(FRAME, str(path)),
    "spss portable": lambda path: pyreadstat.write_por(FRAME, str(path)),
    "sas transport": lambda path: pyreadstat.write_xport(FRAME, str(path)),
}


@pytest.fixture(params=WRITERS)
def dataset_path(request, tmp_path):
    WRITERS[request.param](tmp_path / "data")
    return tmp_path / "data"


def test_read_every_format(dataset_path):
    samples = read_samples(dataset_path, **LONG)
    assert samples.pooled.tolist() == pytest.approx([0.1, 0.25, -2], rel=1e-14)
    assert (samples.rows.tolist(), samples.dropped) == ([1, 2, 4], 1)
    assert read_samples(dataset_path, value="v", group="year").labels == ("2007", "2010")
    with pytest.raises(DRMError, match="--no-header"):
        read_samples(dataset_path, no_header=True)


def test_truncated_file_raises(dataset_path):
    dataset_path.write_bytes(dataset_path.read_bytes()[:120])
    with pytest.raises(DRMError):
        read_samples(dataset_path, **LONG)


def test_cell_limit_holds_for_every_format(dataset_path, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 11)
    with pytest.raises(DRMError, match="limit of 11 cells"):
        read_samples(dataset_path, **LONG)
    monkeypatch.setattr(limits, "CELLS", 16)
    assert read_samples(dataset_path, **LONG).sizes == (1, 2)


def test_parquet_without_pyarrow_names_the_extra(monkeypatch):
    file = parquet({"g": ["a", "b"], "v": [1, 2]})
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(DRMError, match=r"\[parquet\]"):
        read_samples(file, **LONG)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_stata])
def test_single_precision_gives_the_shortest_decimal(write, tmp_path):
    write(pd.DataFrame({"g": [0.1, 0.1, 0.3, 0.3], "v": [3.94, None, 1, 2.2]}, dtype="f4"), tmp_path / "data")
    samples = read_samples(tmp_path / "data", **LONG)
    assert (samples.labels, samples.pooled.tolist()) == (("0.1", "0.3"), [3.94, 1, 2.2])


def test_parquet_durations_are_read_as_seconds():
    samples = read_samples(
        parquet({"g": ["a", "b"], "v": pa.array([1500, 90_000], pa.duration("ms"))}), **LONG
    )
    assert (samples.pooled.tolist(), samples.unit) == ([1.5, 90], "s")
