"""Text files: the same samples however they are saved, and a refusal where they are ambiguous."""

import argparse
import io
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from drmcvx import DRMError, DRMWarning, read_samples
from drmcvx.cli import input_options
from drmcvx.utils import limits

LONG = "Grade,Load,Note\nPine,1234.5,a\nOak,2.25,\nPine,-3,b\nOak,4,c\n"
WIDE = "Pine,Oak\n1234.5,2.25\n-3,4\n"
EXPECTED = {"Oak": [2.25, 4], "Pine": [1234.5, -3]}
NAMES = {"value": "Load", "group": "Grade"}


def read(content, **options):
    return read_samples(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def plain(samples):
    return {label: sample.tolist() for label, sample in samples.items()}


def column(cells, delimiter="\t", **options):
    """The values of group a, which has `cells`."""
    lines = [["g", "v"], *(["a", cell] for cell in cells), ["b", "1"]]
    return read("\n".join(map(delimiter.join, lines)), value="v", group="g", **options)["a"].tolist()


def groups(labels, **options):
    return read("g;v\n" + "".join(f"{label};{i}\n" for i, label in enumerate(labels)), group="g", **options)


def european(text):
    return text.replace(",", ";").replace(".", ",")


SAVED = {
    "clean": lambda text: text,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: ("Prüfung\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "crcrlf": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "spaces": lambda text: text.replace(",\n", ",NA\n").replace(",", "   "),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "decimal commas": european,
    "thousands points": lambda text: european(text).replace("1234", "1.234"),
    "thousands spaces": lambda text: european(text).replace("1234", "1\u00a0234"),
    "thousands commas": lambda text: text.replace("1234.5", '"1,234.5"'),
    "thousands apostrophes": lambda text: text.replace("1234", "1'234"),
    "exponent": lambda text: text.replace("1234.5", "1.2345E+03"),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "declared delimiter": lambda text: "sep=:\n" + text.replace(",", ":"),
    "title": lambda text: "Bending tests\n\n" + text,
    "details": lambda text: "Exported,2024-05-01\nOperator,JB\n\n" + text,
    "commas in titles": lambda text: "Tests, May\nLab 2, bench 4\n" + european(text),
    "empty rows": lambda text: text.replace("\n", "\n\n , \n"),
    "empty columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "code fence": lambda text: f"```csv\n{text}```\n",
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize(("text", "options"), [(LONG, NAMES), (WIDE, {})], ids=["long", "wide"])
def test_same_result_however_saved(way, text, options):
    samples = read(SAVED[way](text), **options)
    assert plain(samples) == EXPECTED
    assert (samples.labels, samples.dropped) == (("Oak", "Pine"), 0)


def test_paths_open_files_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "data (1).xlsx"  # The name does not decide the format.
    path.write_text(WIDE)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(WIDE.encode("utf-16"))))
    with path.open() as file:
        for place in (path, str(path), "-", file):
            assert plain(read_samples(place)) == EXPECTED
    for place in (tmp_path, tmp_path / "absent.csv", "a\0b", file, pd.DataFrame(), None):
        with pytest.raises(DRMError, match="Cannot read|must be a path"):
            read_samples(place)


def test_column_names():
    assert read(LONG, value=" LOAD", group="grade ").columns == ("Load",)
    text = 'g,x,X,"x,X"\na,1,2,3\nb,4,5,6\n'
    assert plain(read(text, value="X", group="g")) == {"a": [2], "b": [5]}
    assert plain(read(text, value="x,X", group="g")) == {"a": [3], "b": [6]}
    assert plain(read(text, value="X, x", group="g")) == {"a": [[2, 1]], "b": [[5, 4]]}


def test_incomplete_rows_are_counted():
    samples = read("g,x,y\na,1,2\na,NA,3\n,4,5\nb,6,7\nb,8\nNA,1,1\n", value=["x", "y"], group="g")
    assert (plain(samples), samples.dropped) == ({"a": [[1, 2]], "b": [[6, 7]]}, 4)


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "NaN", "#N/A", "NULL", "None", ".", "-", "?", "\\N"])
def test_missing_values(cell):
    assert column(["1.5", cell]) == [1.5]


def test_missing_replaces_the_default_spellings():
    assert column(["-999", "-999.0", "", "2"], missing=-999) == [2]
    assert groups(["NA", "EU", "x"], missing="x", omit="x").labels == ("EU", "NA")


@pytest.mark.parametrize("labels", [["007", "08"], ["1.50", "2.0"], ["TRUE", "false"], ["1e3", "inf"]])
def test_numeric_labels_keep_their_spelling(labels):
    assert set(groups(labels)) == set(labels)


@pytest.mark.parametrize("cell", ["12 kN", "5%", "#DIV/0!", "inf", "1_000", "0x10", "10²", "1 2", "1.2.3"])
@pytest.mark.parametrize("end", ["\n", "\r\r\n"])
def test_a_bad_cell_is_an_error_with_its_row(cell, end):
    with pytest.raises(DRMError, match=f"Row 5 of column 'v' has '{cell}'"):
        read(end.join(["Title", "g;v", "a;1", "", f"a;{cell}", "b;2"]), group="g")


@pytest.mark.parametrize("text", ["9007199254740993", "2.2250738585072011e-308", "0.30000000000000001665"])
def test_rounding_is_correct(text):
    nearest = Fraction(text).numerator / Fraction(text).denominator
    assert column([text]) == column([text.replace(".", ",")]) == column([text, "1 000"])[:1] == [nearest]


@pytest.mark.parametrize("cells", [["1,234", "5"], ["1,234", "2.5"], ["1.234", "2,5"], ["1.234", "980"]])
def test_an_ambiguous_mark_names_the_option(cells):
    with pytest.raises(DRMError, match=r"Row 2 .* 1\.234 or the number 1234.*decimal=.*--decimal"):
        column(cells)


def test_what_settles_the_decimal_mark():
    assert column(["1,234"], decimal=",") == column(["1.234"]) == [1.234]
    assert column(["1,234"], decimal=".") == column(["1.234"], decimal=",") == [1234]
    assert column(["1,234", "0,567"]) == [1.234, 0.567]
    assert column(["1,234", "2,345.5"]) == [1234, 2345.5]
    assert column(["1.234", "980"], ",") == [1.234, 980]
    assert read("a\tb\n$1,234\t$987\n").pooled.tolist() == [1234, 987]
    with pytest.raises(DRMError, match="--decimal"):
        column(["1.234"], ";")
    with pytest.raises(DRMError, match="--decimal"):
        read("g;v;w\na;1.234;0,5\nb;2.345;1,5\n", value="v", group="g")
    with pytest.raises(DRMError, match="Row 3 .* one decimal mark"):
        column(["1.5", "2,5"])


def test_labels_stay_as_typed_and_numbers_sort_as_numbers():
    labels = groups(["2007", "None", "10", "007", "", "9", "+", "-", "1.50"]).labels
    assert labels == ("1.50", "007", "9", "10", "2007", "+", "-", "None")
    assert groups(["Chêne", "Che\u0302ne ", "\u200bChêne", "Oak"]).sizes == (3, 1)


@pytest.mark.parametrize(("usual", "rare"), [("Oak", "oak "), ("No. 2", "No.2"), ("2007", "2007.0")])
def test_similar_labels(usual, rare):
    labels = [rare, usual, usual, "z"]
    with pytest.raises(DRMError, match="similar_labels='merge'.*--similar-labels keep"):
        groups(labels)
    assert plain(groups(labels, similar_labels="merge")) == {usual: [0, 1, 2], "z": [3]}
    assert plain(groups(labels, similar_labels="keep")) == {usual: [1, 2], rare.strip(): [0], "z": [3]}


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Chêne sessile séché", "cp1252"), ("Сосна обыкновенная", "cp1251"), ("ヒノキの集成材", "cp932")],
)
def test_a_guessed_code_page_is_announced(label, encoding):
    data = f"g,v\n{label},1\n{label},2\nOak,3\n".encode(encoding)
    with pytest.warns(DRMWarning, match="--encoding"):
        assert read(data, group="g").labels == read(data, group="g", encoding=encoding).labels
    assert label in read(data, group="g", encoding=encoding)


def test_two_encodings_do_not_split_a_group():
    with pytest.raises(DRMError, match="encodings"):
        read("g,v\nChêne,1\nOak,2\n".encode() + "Chêne,3\nChêne,4\nChêne,5\n".encode("cp1252"), group="g")


def test_encoding_is_detected_from_the_whole_file():
    content = "g,v\n" + "".join(f"a,{index}.5\n" for index in range(30_000)) + "Chêne,1\n"
    assert read(content, group="g").labels == ("Chêne", "a")


def test_wide_columns_are_ragged_and_only_gaps_count_as_dropped():
    text = "2011,2007,2010\n1.5,2,3\n,4.5,5\n6,NA,7\n,,8\n"
    samples = read(text)
    assert plain(samples) == {"2007": [2, 4.5], "2010": [3, 5, 7, 8], "2011": [1.5, 6]}
    assert (samples.labels, samples.dropped) == (("2007", "2010", "2011"), 1)
    assert read(text, value=[2011, 2007]).labels == ("2011", "2007")


def test_wide_tables_that_resemble_others():
    assert read("a,b\n0,1\n1,0\n0,2\n1,1\n2,1\n0,0\n").sizes == (6, 6)
    assert read("1,2\n1.5,2.5\n3.5,4.5\n").labels == ("1", "2")
    assert read("0.5,2\n1,2\n3,4\n", header_row=1).labels == ("0.5", "2")
    assert plain(read(",a,b\n0,1.5,2\n1,3,4\n")) == {"a": [1.5, 3], "b": [2, 4]}
    assert plain(read('"a" "b"\n"1" 1.5 2\n"2" 3 4\n')) == {"a": [1.5, 3], "b": [2, 4]}
    assert plain(read("a,b\n1,2,\n3,4,\n")) == {"a": [1, 3], "b": [2, 4]}
    with pytest.warns(DRMWarning, match="'b' has no values"):
        assert read("a,b,c\n1,,2\n").labels == ("a", "c")


def test_a_forgotten_group_with_vector_data_is_pointed_out():
    with pytest.warns(DRMWarning, match="column 'g'.*--group"):
        read("g,x,y\na,1,2\na,3,4\nb,5,6\nb,7,9\n", value=["x", "y"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {}, "'Grade' seems to hold labels.*--group"),
        ("k,v\n1,1.5\n2,2.5\n1,3.5\n2,4.5\n", {}, "'k' seems to hold labels"),
        ("k,v\n1,15\n1,25\n2,15\n2,45\n", {}, "'k' seems to hold labels"),
        (LONG, {"value": "Load"}, "one sample.*--group"),
        (LONG, {"group": "Grade"}, "--value.*Grade, Load, Note"),
        ("Title\n" + LONG, {"value": "Lod", "group": "Grade"}, "no column 'Lod'.*Row 2.*Grade, Load, Note"),
        (LONG, {"value": "Load", "group": "load"}, "twice"),
        (LONG, {"value": ["Load", "load"], "group": "Grade"}, "twice"),
        (LONG.replace("Note", "Load"), NAMES, "Several columns"),
        (LONG + "Total,1237.75,\n", NAMES, "'Total'.*row 6"),
        (LONG + "Ash,NA,\n", NAMES, "omit='Ash'"),
        (LONG + "Oak,1,5,x\n", NAMES, "Row 6 "),
        (LONG + "Oak,1,234.5,\n", NAMES, "Row 6 "),
        (LONG + 'Oak,1,"\nOak,2,"\n', NAMES, "Row 6 .* quotation mark"),
        (LONG + 'Oak,1,"open\nOak,2,\n', NAMES, "Row 6 .* quotation mark"),
        ("g,v\na,1\n,2\nb,3\n,4\n", {"group": "g"}, "only once"),
        ("g,v\n", {"group": "g"}, "no rows of data"),
        ("g,v\na,\nb,\n", {"group": "g"}, "No row has a number"),
        ("1.5,2.5\n3.5,4.5\n", {}, "column names or data.*--header-row"),
        ("12,15\n13,17\n", {}, "column names or data"),
        ("By,JB\n2007,2010\n1.5,2.5\n", {}, "row 1 or in row 2"),
        ("By,JB\n\n1,2\n1.5,2.5\n", {}, "row 1 or in row 3"),
        ("a,b\n1,2,5\n1.5,2.5\n", {}, "Row 2 "),
        ("a,,c\n1,2,5\n1.5,2.5,3.5\n", {}, "Column 2 "),
        ("a,b\n<0.5,<0.5\n1,2\n", {}, "Row 2 .*--censor-below 0.5"),
        ("a,b\nkN,MPa\n1,2\n", {}, "Row 2 of column 'a'"),
        ("a,b\n1.5,2\n2,3\n4,5\n7.5,10\n", {}, "Row 5 .*summary-row"),
        ("n,a,b\nx,1,2\nMean,1,2\n", {"value": "a,b"}, "Row 3 .*summary-row"),
        ("a b\n1 2\n  3\n", {}, "Row 3 "),
        ("g v\na 1.5\n2.5\nb 3\n", {"group": "g"}, "Row 3 "),
        ("g,v\n" + "a,1.5\nb,2\n" * 200 + "a,1,5\n", {"group": "g"}, "Row 402 "),
        ("g,v\n" + "a,1.5\nb,2\n" * 200 + 'a,"1,5"\n', {"group": "g"}, "Row 402 .* decimal mark"),
        ("g;v\n" + "a;1,5\nb;2\n" * 200 + "a;1.5\n", {"group": "g"}, "Row 402 .* decimal mark"),
        ("a\n1\n2\n", {}, "one column"),
        (" \n", {}, "empty"),
        (b"\xd0\xcf\x11\xe0\xa1", {}, "xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\x01", {}, "neither text"),
        (WIDE, {"header_row": 9}, "Row 9 is empty"),
        (WIDE, {"header_row": 0}, "counted from 1"),
        (WIDE, {"sheet": "Data"}, "no sheets"),
        (WIDE, {"encoding": "hex"}, "no encoding"),
        ("é,b\n1,2\n", {"encoding": "ascii"}, "not valid ascii"),
        (WIDE, {"delimiter": ";;"}, "one character"),
        (WIDE, {"decimal": ";"}, "decimal must be"),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    with pytest.raises(DRMError, match=message):
        read(text, **options)


def test_data_above_the_header_are_rejected():
    text = "a,1\na,2\nb,3\ng,v\nx,4\ny,5\n"
    with pytest.raises(DRMError) as caught:
        read(text, group="g")
    assert caught.value.kind == "header-rows"
    assert plain(read(text, group="g", header_row=4)) == {"x": [4], "y": [5]}


def test_header_with_a_line_break():
    assert plain(read('g,"load\n(kN)"\na,1\nb,2\n', value="load (kN)", group="g")) == {"a": [1], "b": [2]}


def test_a_line_break_in_a_note_keeps_rows_and_their_numbers():
    text = LONG.replace(",a", ',"two\nlines, of text"')
    assert plain(read(text, **NAMES)) == EXPECTED
    with pytest.raises(DRMError, match="Row 7 "):
        read(text + "Oak,x,\n", **NAMES)


def test_id_column_exceeds_the_population_limit():
    with pytest.raises(DRMError, match="really an ID"):
        groups(range(50_000))
    with pytest.raises(DRMError, match="really an ID"):
        groups(range(limits.POPULATIONS + 1))
    assert len(groups(range(limits.POPULATIONS))) == limits.POPULATIONS


@pytest.mark.parametrize("limit", ["FILE_BYTES", "CELLS", "COLUMNS"])
def test_limits(limit, monkeypatch):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(DRMError, match="limit"):
        read(LONG, delimiter=",", **NAMES)


@pytest.mark.parametrize("options", [{}, {"value": "x", "group": "g"}])
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_column_limit(delimiter, options):
    names = ["g", "x", *(f"c{index}" for index in range(limits.COLUMNS - 1))]
    with pytest.raises(DRMError, match="16,385 columns.* 16,384"):
        read(delimiter.join(names) + "\n" + delimiter.join("1" * len(names)), **options)


def test_lab_export(reference_dir):
    path = reference_dir / "data" / "lamellae_lab_export.csv"
    samples = read_samples(path, value="MOR", group="Quality", skip_checks="copied-rows")
    frame = pd.read_csv(path, sep=";", converters={"mor": float})
    assert samples.sizes == (1559, 1857, 1634)
    for label, sample in samples.items():
        np.testing.assert_array_equal(sample, frame["mor"][frame["quality"] == int(label)])


def test_command_line_arguments(tmp_path):
    path = tmp_path / "data.txt"
    path.write_bytes("g:x:y\nø:1,234:2\nØ:3:4\nø:-9:1\nb:5:6\n".encode("cp850"))
    parser = argparse.ArgumentParser()
    input_options.add_arguments(parser, required=False)
    options = "--value x,y --group g --baseline ø --encoding cp850 --delimiter : --decimal , --header-row 1"
    args = parser.parse_args([str(path), *options.split(), "--missing", "-9", "--similar-labels", "merge"])
    assert list(plain(input_options.read_input(args)).items()) == [
        ("ø", [[1.234, 2], [3, 4]]),
        ("b", [[5, 6]]),
    ]
    assert parser.parse_args([]).file is None


def test_reading_loads_no_solver():
    code = (
        "import sys, drmcvx.cli.input_options; assert 'drmcvx.io.readers' not in sys.modules; "
        "import drmcvx.io.readers; assert not {'cvxpy', 'pyreadstat'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_one_group_is_named():
    with pytest.raises(DRMError, match="column 'g' has only the label 'yes'"):
        read("g,v\nyes,1\nyes,2\n,3\n,4\n", value="v", group="g")


@pytest.mark.parametrize("stray", ["Pine.", "Pine;"])
def test_a_stray_stop_after_a_label_is_queried(stray):
    text = LONG + f"{stray},7,d\n"
    with pytest.raises(DRMError, match="one group or two"):
        read(text, **NAMES)
    assert read(text, **NAMES, similar_labels="merge")["Pine"].tolist() == [1234.5, -3, 7]


def test_unused_columns_do_not_count_towards_cell_limit(monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 100)
    header = "g,v," + ",".join(f"other{j}" for j in range(30)) + "\n"
    rows = [f"{'ab'[i % 2]},{i / 7}" for i in range(40)]
    filled = header + "".join(row + ",text" * 30 + "\n" for row in rows)
    assert read_samples(io.StringIO(filled), value="v", group="g").sizes == (20, 20)
    with pytest.raises(DRMError, match="100 cells"):
        read_samples(io.StringIO(filled + filled.removeprefix(header)), value="v", group="g")
