import datetime

import numpy as np
import openpyxl
import pytest

import nestedoco as no
from nestedoco_cli.reading.task_table import read_rows, read_task_table


@pytest.fixture
def read(tmp_path):
    def call(features, targets=None, **options):
        rows = zip(features, targets or range(5, 5 + len(features)), strict=True)
        (tmp_path / "t.csv").write_text("t\tx\ty\n" + "".join(f"a\t{x}\t{y}\n" for x, y in rows), "utf-8")
        return read_task_table(tmp_path / "t.csv", "t", "y", **options)

    return call


@pytest.mark.parametrize(
    "cells",
    [
        ["45352", "45364"],
        ["2024-03-01", "2024-03-13"],
        ["2024-03-01T02:00:00+02:00", "2024/3/13"],
        ["01/03/2024", "13/03/2024"],
        ["3/1/24", "3/13/24"],
        ["1.3.2024", "13.3.2024"],
        ["1-Mar-24", "March 13, 2024"],
        ["2024年3月1日", "45364"],
    ],
)
def test_dates_are_serials_however_they_are_written(read, cells):
    assert read(cells).features.tolist() == [[45352], [45364]]


def test_a_workbooks_dates_are_serials(tmp_path):
    book = openpyxl.Workbook()
    for row in ["t", "x", "y"], ["a", datetime.date(2024, 3, 1), 5], ["a", datetime.datetime(2024, 3, 13, 12), 6]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert read_task_table(tmp_path / "t.xlsx", "t", "y").features.tolist() == [[45352], [45364.5]]


def test_the_order_of_day_and_month_is_never_guessed(read, tmp_path, caplog):
    schema, doubtful = read(["3/1/2024", "3/13/2024"]).schema, ["01/02/2024", "01/03/2024"] * 2
    assert read(doubtful).schema.feature_names == ["x=01/02/2024", "x=01/03/2024"] and "--dates dmy" in caplog.text
    assert [np.ptp(read(doubtful, order=order).features) for order in ("dmy", "mdy")] == [29, 1]
    assert np.ptp(read_rows(tmp_path / "t.csv", schema, [], False).features) == 1  # as the model's own table had it


def test_months_and_codes_are_not_dates(read):
    for cells in ["March", "May"], ["1-2", "3-4"], ["12:30", "14:00"], ["market 1", "market 2"]:
        assert read(cells * 2).schema.feature_names == [f"x={cell}" for cell in cells]


def test_missing_cells_are_filled_and_flagged(read):
    table = read(["1,5", "", "2,5", "#N/A", "9", "1000"], [1, 2, 3, 4, 5, ""])
    assert table.schema.feature_names == ["x", "x is missing"]
    assert table.features.T.tolist() == [[1.5, 2.5, 2.5, 2.5, 9, 1000], [0, 1, 0, 1, 0, 0]]
    assert read(["none", "NA", "none", "", "b", "b"]).schema.feature_names == ["x=none", "x=", "x=b"]


@pytest.mark.parametrize(
    ("cells", "options", "classes", "codes"),
    [
        (["Yes", "no", "Y", "NA"], {}, ("no", "Yes"), [1, 0, 1, np.nan]),
        (["ja", "nein", "ja"], {}, ("nein", "ja"), [1, 0, 1]),
        (["1", "0", "1.0"], {}, ("0", "1"), [1, 0, 1]),
        (["none", "mild", "Mild", "severe"], {}, ("mild", "none", "severe"), [1, 0, 0, 2]),
        (["10", "2", "3"], {}, (), [10, 2, 3]),
        (["10", "2", "3", "-"], {"as_classes": True}, ("2", "3", "10"), [2, 0, 1, np.nan]),
    ],
)
def test_a_target_is_a_number_or_a_class(read, cells, options, classes, codes):
    table = read(range(len(cells)), cells, **options)
    assert table.schema.target.classes == classes
    np.testing.assert_array_equal(table.targets, codes)


def test_values_that_look_alike_are_noted(tmp_path, caplog):
    (tmp_path / "t.csv").write_text("t,soil,y\nNorth,clay,1\nnorth,clay,5\nNorth,Clay.,2\n")
    assert read_task_table(tmp_path / "t.csv", "t", "y").tasks.tolist() == ["North", "north", "North"]
    assert "'North' and 'north'" in caplog.text and "'clay' and 'Clay.'" in caplog.text


@pytest.mark.parametrize(
    ("features", "targets", "cause"),
    [
        (["1", "tall", "2"], None, r"row 3, column 'x' holds 'tall'.*--ignore"),
        (["2024-01-01", "2024-02-31", "2024-03-01"], None, "row 3, column 'x' holds '2024-02-31', which is no date"),
        ([1, 2], [1, "1e308"], "row 3, column 'y' holds 1e"),
        ([1, 2], ["yes", "Yes"], "one class"),
        ([1, 2], [3, ""], "one row with a target"),
    ],
)
def test_a_bad_cell_is_placed(read, features, targets, cause):
    with pytest.raises(no.InputError, match=cause):
        read(features, targets)
