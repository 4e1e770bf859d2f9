"""Workbooks: sheets, typed cells, and files that are damaged or would unpack to something huge."""

import datetime
import io
import re
import zipfile

import openpyxl
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from drmcvx import DRMError, DRMWarning, read_samples
from drmcvx.utils import limits

TABLE = [["g", "v"], ["a", 1.234], ["b", 2], ["a", 3]]
EXPECTED = {"a": [1.234, 3], "b": [2]}
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def edited(data, edit, part=SHEET):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == part else old.read(name))
    return file.getvalue()


def read(data, **options):
    return {label: sample.tolist() for label, sample in read_samples(io.BytesIO(data), **options).items()}


def test_titles_empty_rows_and_columns():
    assert read(workbook(Data=[["Tests"], [], *([None, *row] for row in TABLE)]), group="G") == EXPECTED


def test_choice_of_sheet():
    wide = [[2007, 2010], [1.5, 2.5], [None, 3.5]]
    assert read(workbook(Notes=[["Read me"]], Data=wide, Empty=[])) == {"2007": [1.5], "2010": [2.5, 3.5]}
    assert read(workbook(Other=wide, Data=TABLE), group="g") == EXPECTED
    two = workbook(May=TABLE[:3], June=TABLE)
    assert read(two, group="g", sheet="june") == EXPECTED
    with pytest.raises(DRMError, match="May, June.*--sheet"):
        read(two, group="g")
    with pytest.raises(DRMError, match="no sheet 'July'.*May, June"):
        read(two, group="g", sheet="July")


def test_labels_read_as_shown():
    rows = [["g", "v"], ["007", 1], [2007.0, 2], ["2007", 3], [datetime.date(2024, 5, 1), 4], [True, 5]]
    samples = read(workbook(Data=rows), group="g")
    assert samples == {"007": [1], "2007": [2, 3], "2024-05-01": [4], "TRUE": [5]}


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize(("text", "value"), [("2,5", 2.5), ("1.002,5", 1002.5)])
def test_the_decimal_mark_concerns_only_numbers_stored_as_text(decimal, text, value):
    assert read(workbook(Data=[*TABLE, ["b", text]]), group="g", decimal=decimal) == EXPECTED | {
        "b": [2, value]
    }


@pytest.mark.parametrize("cell", [datetime.date(2024, 5, 1), datetime.time(1, 30), True, "#DIV/0!", "=B2*2"])
def test_a_cell_that_is_no_number_is_an_error(cell):
    with pytest.raises(DRMError, match="Row 5 of column 'v'"):
        read(workbook(Data=[*TABLE, ["b", cell]]), group="g")


def test_formulas_give_their_stored_results():
    data = workbook(Data=[*TABLE[:3], ["a", "=1+2"], ["a", '=""']])

    def calculate(xml):
        xml = xml.replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
        return xml.replace(b"<v></v>", b"<v>3</v>", 1).replace(b'r="B5"', b'r="B5" t="str"')

    assert read(edited(data, calculate), group="g") == EXPECTED


def test_a_wrong_recorded_size_loses_no_rows():
    assert (
        read(edited(workbook(Data=TABLE), lambda xml: xml.replace(b"A1:B4", b"A1:B3")), group="g") == EXPECTED
    )


def test_a_small_file_that_unpacks_to_many_megabytes_is_refused():
    with pytest.raises(DRMError, match="unpacks to"):
        read(edited(workbook(Data=TABLE), lambda xml: xml + b" " * 6_000_000), group="g")


def test_what_would_unpack_to_something_huge_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1_000_000)
    monkeypatch.setattr(limits, "CELLS", 10_000)
    data = workbook(Data=TABLE)
    for edit, message in [
        (lambda xml: xml + b" " * 2_000_000, "unpacks to"),
        (lambda xml: xml.replace(b'r="B4"', b'r="XFD1000000"'), "limit"),
        (lambda xml: xml.replace(b'r="B4"', b'r="XFD4"'), "limit"),
    ]:
        with pytest.raises(DRMError, match=message):
            read(edited(data, edit), group="g")


@settings(max_examples=100)
@given(
    st.sampled_from([SHEET, "xl/workbook.xml", "xl/styles.xml", "[Content_Types].xml", None]),
    st.integers(0, 5000),
    st.integers(0, 3),
    st.sampled_from([b"", b"9", b"e999", b"<", b'"', b"\xff", b"-", b"Z"]),
)
def test_a_damaged_workbook_gives_samples_or_a_drm_error(part, start, length, patch):
    def damage(data):
        at = start % len(data)
        return data[:at] + patch + data[at + length :]

    data = workbook(Data=TABLE)
    try:
        samples = read(edited(data, damage, part) if part else damage(data), group="g")
    except DRMError:
        return
    assert len(samples) >= 2


def test_merged_cells_share_a_label_but_no_value():
    data = workbook(Data=[["g", "v"], ["a", 1], [None, 2], ["b", 3], ["b"], ["a", 4], [None, 5], [None, 6]])
    merged = b"".join(b'<mergeCell ref="%s"/>' % cells for cells in (b"A2:A3", b"B4:B5", b"A6:A7"))
    data = edited(
        data, lambda xml: xml.replace(b"</sheetData>", b"</sheetData><mergeCells>%s</mergeCells>" % merged)
    )
    assert read(data, group="g") == {"a": [1, 2, 4, 5], "b": [3]}


def test_a_stored_zero_is_a_placeholder_only_if_nothing_was_calculated():
    data = workbook(Data=[*TABLE, ["b", "=B2-B2"], ["b", "=B3"]])

    def storing(last):
        return edited(
            data,
            lambda xml: re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", xml).replace(
                b"B3</f><v>0", b"B3</f><v>" + last
            ),
        )

    assert read(storing(b"2"), group="g")["b"] == [2, 0, 2]
    with pytest.raises(DRMError, match="Row 5 .* formula"):
        read(storing(b"0"), group="g")


def test_an_escaped_return_does_not_split_a_label():
    assert read(workbook(Data=[*TABLE[:3], ["a_x000D_", 3]]), group="g") == EXPECTED


def test_strict_open_xml():
    data = workbook(Data=TABLE)
    for part in (SHEET, "xl/workbook.xml", "xl/styles.xml", "xl/_rels/workbook.xml.rels"):
        data = edited(
            data,
            lambda xml: re.sub(
                rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
                rb"purl.oclc.org/ooxml/\1",
                xml,
            ),
            part,
        )
    assert read(data, group="g") == EXPECTED


@pytest.mark.parametrize("option", [{"encoding": "cp1250"}, {"delimiter": ";"}])
def test_options_for_text_have_no_effect(option):
    with pytest.warns(DRMWarning, match="no effect"):
        assert read(workbook(Data=TABLE), group="g", **option) == EXPECTED


def test_xls():
    def saved(finish):
        book, file = xlwt.Workbook(), io.BytesIO()
        page = book.add_sheet("Data")
        page.write_merge(1, 2, 0, 0, 7)
        for i, j, value in [(0, 0, "g"), (0, 1, "v"), (1, 1, 0.1), (2, 1, 2), (3, 0, "b")]:
            page.write(i, j, value)
        finish(page.row(3))
        book.save(file)
        return file.getvalue()

    assert read(saved(lambda row: row.write(1, "3,5")), group="g") == {"7": [0.1, 2], "b": [3.5]}
    for finish in (
        lambda row: row.set_cell_error(1, "#DIV/0!"),
        lambda row: row.write(1, True),
        lambda row: row.write(1, datetime.date(2024, 5, 1), xlwt.easyxf(num_format_str="yyyy-mm-dd")),
    ):
        with pytest.raises(DRMError, match="Row 4 of column 'v'"):
            read(saved(finish), group="g")


def test_invalid_date_in_an_unused_xls_column_is_ignored():
    book, file = xlwt.Workbook(), io.BytesIO()
    page = book.add_sheet("Data")
    for i, row in enumerate([("g", "v", "day"), ("a", 1.5), ("b", 2.5)]):
        for j, value in enumerate(row):
            page.write(i, j, value)
    page.write(1, 2, 20240501, xlwt.easyxf(num_format_str="yyyy-mm-dd"))
    book.save(file)
    assert read(file.getvalue(), value="v", group="g") == {"a": [1.5], "b": [2.5]}


def ods(last, repeats=1):
    """As LibreOffice writes a sheet, with its empty cells repeated to the edges."""

    def word(text, more=""):
        return (
            f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'
        )

    def number(value):
        return word(1, f'office:value="{value}"').replace("string", "float")

    rest = '<table:table-cell table:number-columns-repeated="16382"/>'
    rows = [
        (1, word("g") + word("v")),
        (2, ""),
        (1, word("a<text:s/>1", 'table:number-rows-spanned="2"') + number(1.234)),
        (1, "<table:covered-table-cell/>" + number(3)),
        (repeats, word("b") + (number(last) if isinstance(last, int) else last)),
        (1_000_000, ""),
    ]
    names = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    table = "".join(
        f'<table:table-row table:number-rows-repeated="{n}">{row}{rest}</table:table-row>' for n, row in rows
    )
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f'<a {names}><table:table table:name="Data">{table}</table:table></a>'
        )
    return file.getvalue()


def test_ods(monkeypatch):
    assert read(ods(2, repeats=2), group="g", sheet="data") == {"a 1": [1.234, 3], "b": [2, 2]}
    error = '<table:table-cell office:value-type="string"><text:p>#DIV/0!</text:p></table:table-cell>'
    for cell in (error, '<table:table-cell table:formula="of:=1+1"/>'):
        with pytest.raises(DRMError, match="Row 6 of column 'v'"):
            read(ods(cell), group="g")
    monkeypatch.setattr(limits, "CELLS", 1_000)
    with pytest.raises(DRMError, match="limit"):
        read(ods(2, repeats=1_000), group="g")


def test_durations_are_read_as_seconds():
    rows = [["g", "v"], ["a", datetime.timedelta(hours=30, seconds=1.5)], ["b", datetime.time(1, 30)]]
    samples = read_samples(io.BytesIO(workbook(Data=rows)), group="g")
    assert (samples.pooled.tolist(), samples.unit) == ([108_001.5, 5_400], "s")


def test_uncalculated_formula_in_an_unused_column_is_ignored():
    rows = [[*row, "note" if index == 0 else "=1+1"] for index, row in enumerate(TABLE)]
    assert read(workbook(Data=rows), value="v", group="g") == EXPECTED
