"""Whatever is written is read back exactly, and whatever is given is a result or a DRMError."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drmcvx import DRMError, read_samples

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")

SAMPLES = st.dictionaries(
    st.sampled_from(["Oak", "No. 2", "a;b", "c, d", 'e"f', "007", "2010", "Chêne", "松"]),
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    min_size=2,
)
CELLS = st.sampled_from(
    [
        *(
            "g",
            "v",
            "a",
            "A",
            "b",
            "1",
            "2",
            "2007",
            "-1.5",
            "2,5",
            "1,234",
            "1.234",
            "1e308",
            "-1e308",
            "1e999",
        ),
        *(
            "",
            " ",
            "NA",
            "-",
            "Total",
            '"',
            '"x\ny"',
            "\0",
            "\u200b",
            "²",
            "٣",
            "１",
            "9" * 5000,
            "sep=;",
            "\r",
        ),
    ]
)
TABLES = st.builds(
    lambda head, rows, delimiter: "\n".join(map(delimiter.join, [head, *rows])).encode(),
    st.just(["g", "v"]) | st.lists(CELLS, max_size=3),
    st.lists(st.lists(CELLS, min_size=2, max_size=2) | st.lists(CELLS, max_size=4), max_size=6),
    st.sampled_from(",;\t "),
)
STARTS = st.sampled_from([b"", b"g,v\na,1\nb,2\n", b"\xff\xfe", b"\xef\xbb\xbf", b"PK\x03\x04"])
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "value": st.sampled_from(["v", "g,v", "", ["1", "2"]]),
        "group": st.just("g"),
        "encoding": st.sampled_from([None, "utf-8", "utf-16", "cp1252", "idna", ""]),
        "delimiter": st.sampled_from([None, ",", "tab", "space", "."]),
        "decimal": st.sampled_from(".,"),
        "header_row": st.integers(1, 2),
        "missing": CELLS,
        "similar_labels": st.sampled_from(["merge", "keep"]),
    },
)


@settings(max_examples=100)
@given(
    SAMPLES,
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_round_trip(samples, delimiter, mark, end, encoding):
    text = io.StringIO()
    rows = [[label, f"{x:.16e}".replace(".", mark)] for label, sample in samples.items() for x in sample]
    csv.writer(text, delimiter=delimiter, lineterminator=end).writerows([["g", "v"], *rows])
    read = read_samples(io.BytesIO(text.getvalue().encode(encoding)), value="v", group="g")
    assert {label: sample.tolist() for label, sample in read.items()} == samples


@settings(max_examples=500)
@given(TABLES | st.builds(bytes.__add__, STARTS, st.binary()), OPTIONS)
def test_every_outcome_is_samples_or_a_drm_error(data, options):
    try:
        samples = read_samples(io.BytesIO(data), **options)
    except DRMError:
        return
    assert len(samples) >= 2
    assert np.isfinite(samples.pooled).all()
