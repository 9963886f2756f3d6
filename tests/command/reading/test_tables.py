import re
import zipfile

import numpy as np
import openpyxl
import pytest

from nestedoco import InputError
from nestedoco_cli.reading import sheets
from nestedoco_cli.reading.tables import read_table

VALUES = [[1.5, 1200], [-2.25, 7]]


@pytest.fixture
def read(tmp_path):
    def read(text, *needed):
        (tmp_path / "a.csv").write_bytes(text.encode())
        return read_table(tmp_path / "a.csv", needed)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**contents):
        book = openpyxl.Workbook()
        for title, rows in contents.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return workbook


@pytest.mark.parametrize("needed", [(), ("a", "b")])
@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,1200\n-2.25,7",
        "a;b\r\n1,5;1.200\r\n-2,25;7\r\n",
        "a\tb\n1,5\t1\u00a0200\n\u22122,25\t7\n",
        "a | b\n1.5 | 1'200\n(2.25) | 7\n",
        "sep=:\na:b\n1.5:1200\n2.25-:7\n",
        '"A", "B"\n"1.5", "1,200"\n"-2.25", "7"\n',
        "Report, May\n# by me\nRate,100\n\na,b\n1.5,1200\n\n,\n# pause\n-2.25,7\n",
        "a,b,\n1.5,1200,\n-2.25,7\n",
        'b,note,a\n1200,"x;\ny",1.5\n7,,-2.25\n',
        "# a b\n1.5e+00  1.2e+03\n-2.25e+00 7.0e+00\n",
        "# a,b\n1.5,1200\n-2.25,7\n",
    ],
)
def test_a_file_as_people_save_it(read, text, needed):
    matrix = read(text, *needed).matrix(["a", "b"])
    assert matrix.dtype == np.float64
    assert matrix.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("a,b\n°C,[W]\n1.5,1200\n-2.25,7\n", "row 2 holds units"),
        ("a,b\n1.5,1200\na,b\n-2.25,7\n", "repeated, first in row 3"),
        ("t,a,b\nx,1.5,1200\ny,-2.25,7\nTotal,-0.75,1207\n", "row 4 ('Total')"),
        (",a,b\n0,1.5,1200\n1,-2.25,7\n", "column 1 has no name"),
    ],
)
def test_what_is_left_out_is_reported(read, caplog, text, note):
    assert read(text).matrix(["a", "b"]).tolist() == VALUES
    assert note in caplog.text


def test_a_possible_total_without_a_label_is_kept_and_reported(read, caplog):
    assert read("a\n1\n2\n4\n7\n").numbers("a").tolist() == [1, 2, 4, 7]
    assert "row 5 is the sum" in caplog.text


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a\n1,5\n-2,25\n3\n\n", [1.5, -2.25, 3]),
        ("Title\n\na\n1,234\n0,5\n", [1.234, 0.5]),
        ("a\n1.234\n", [1.234]),
        ("a\n1,234,567\n", [1234567]),
        ("a;b\n1,234;1\n", [1.234]),
        ("a,\n1.5,\n", [1.5]),
    ],
)
def test_decimal_marks(read, text, values):
    assert read(text).numbers("a").tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\n5\n1,234\n", "row 3, column 'a' holds '1,234', which is ambiguous"),
        ("a;b\n1.234;1\n", "row 2, column 'a' holds '1.234', which is ambiguous"),
        ('a,b\n1.234,"1,5"\n', "ambiguous"),
        ("a;b\n1,5;1\n2.5;1\n", "row 3, column 'a' holds '2.5', but '1,5'"),
        ("a\n1\n\n2\n", "row 3, column 'a' is empty"),
        ("Title\n\na,b\n1,2\n,3\n", "row 5, column 'a' is empty"),
        ('a,b\n1,"x\ny"\nnan,z\n', "row 4, column 'a' holds 'nan'"),
        ("a\n1\n1e999\n", "row 3, column 'a' holds '1e999'"),
        ("a\n1\n#N/A\n", "row 3, column 'a' holds '#N/A'"),
        ("a\n1\n10²\n", "row 3, column 'a' holds '10²'"),
        ("a,b\n1,2\n3\n", "row 3 .* ends before column 'b'"),
        ("a,b\n1,5,2\n", "row 2 .* after column 'b'"),
        ('a,b\n1,"x\n2,y\n', "row 2 has a quote left open"),
        ("t,a\nx,1\nx,2\nx total,3\ny,4\n", "row 4 .* is a total"),
        ("t,a\n1,1\n#2,5\n3,1\n", "row 3 may be commented out"),
        ("a,a\n1,2\n", "2 columns match 'a'"),
        ("1,2\n3,4\n", "has no header"),
        ("a,b\n", "has no data"),
    ],
)
def test_refusals_point_at_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(text, "a").numbers("a")


def test_names(read):
    table = read(" Temp C ,x,X,sun_wm2\n1,2,3,4\n", "temp_c")
    assert table.names == ("Temp C", "x", "X", "sun_wm2")
    assert (table.find("TEMP_C"), table.find("X"), len(table)) == ("Temp C", "X", 1)
    assert table.has("Sun wm2")
    assert not table.has("sun")
    assert table.where(0, "tempc").endswith("a.csv: row 2, column 'Temp C'")
    assert table.matrix([]).shape == (1, 0)
    with pytest.raises(InputError, match=r"Did you mean 'sun_wm2'\? The columns are 'Temp C', 'x'"):
        table.find("sun_wm")


def test_text_and_numeric_columns(read):
    table = read("task,kind,size,share\n#1,a,1,5%\nTotal, 2b ,n/a,6%\n007,,,7%\nTotal,c,4,8%\n")
    assert table.texts("task") == ["#1", "Total", "007", "Total"]
    assert table.texts("kind", allow_empty=True) == ["a", "2b", "", "c"]
    assert [table.is_numeric(name) for name in table.names] == [False, False, True, True]
    with pytest.raises(InputError, match="row 4, column 'kind' is empty"):
        table.texts("kind")


def test_the_sheet_with_the_needed_columns_is_read(workbook):
    path = workbook(other=[["c"], [1]], data=[["Title"], [], ["a", "b"], [1.234, "2,5"], [5, "3,5"]])
    table = read_table(path, ["a"])
    assert table.matrix(["a", "b"]).tolist() == [[1.234, 2.5], [5, 3.5]]
    assert table.where(1, "a").endswith("(sheet 'data'): row 5, column 'a'")


def store_results(path, cell):
    """Give every formula a stored result, as a program other than openpyxl would."""
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, part in parts.items():
            book.writestr(name, re.sub(rb"><f>[^<]*</f><v ?(/>|></v>)", cell, part))


@pytest.mark.parametrize("placeholder", [b"", b"0"])
def test_formulas_without_stored_results_are_refused_where_they_are_needed(workbook, placeholder):
    store_results(path := workbook(data=[["a", "b"], [1, 2], ["=A2+1", "=B2"]]), b"><f>1</f><v>%s</v>" % placeholder)
    with pytest.raises(InputError, match="row 3, column 'a' is a formula whose result was not saved"):
        read_table(path).numbers("a")
    assert read_table(workbook(data=[["a", "b"], [1, "=A2"], [2, "=A3"]])).numbers("a").tolist() == [1, 2]


def test_formulas_give_their_stored_results(workbook):
    store_results(path := workbook(data=[["a", "b"], [1, 2], [], ["=A2+1", 3]]), b"><f>A2+1</f><v>2</v>")
    assert read_table(path).numbers("a").tolist() == [1, 2]


def test_two_fitting_sheets_are_refused(workbook):
    with pytest.raises(InputError, match="sheet 'one' or 'two'"):
        read_table(workbook(one=[["a"], [1]], two=[["a"], [2]]), ["a"])


def test_other_spreadsheet_formats_get_advice(tmp_path):
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(20))
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    for name in ("a.xls", "a.ods"):
        with pytest.raises(InputError, match=r"save it as .*xlsx or CSV"):
            read_table(tmp_path / name)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_UNPACKED_BYTES"])
def test_size_limits(read, workbook, monkeypatch, limit):
    monkeypatch.setattr(sheets, limit, 2)
    with pytest.raises(InputError, match="the limit of"):
        read_table(workbook(data=[["a", "b"], *VALUES]))
    if limit != "MAX_UNPACKED_BYTES":
        with pytest.raises(InputError, match="the limit of"):
            read("a,b\n1,2\n3,4\n")
