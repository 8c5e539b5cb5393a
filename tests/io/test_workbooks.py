import math
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import xlsxwriter

from torch_etpf import read_observations
from torch_etpf.io import sources

ROWS = [
    ["Gauge readings"],
    [],
    [None, "Date", "Level"],
    [None, datetime(2020, 3, 4), 1.234],
    [None, datetime(2020, 3, 5, 12), None],
    [None, datetime(2020, 3, 6), 5],
    [None, datetime(2020, 3, 7), "#N/A"],
]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
            sheet["C5"].number_format = "0.00"  # stored, although it is empty
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize("names", [(), ("date", "level")])
def test_finds_the_sheet_and_keeps_stored_numbers_and_dates(save, names):
    observations = read_observations(save(notes=[["Read me"]], data=ROWS), *names)
    assert observations.times.tolist() == [0, 1.5, 2, 3]
    assert observations.dates[0] == datetime(2020, 3, 4)
    np.testing.assert_array_equal(observations.values[:, 0], [1.234, math.nan, 5, math.nan])


def test_two_sheets_that_fit_ask_for_sheet(save):
    path = save(first=ROWS, second=ROWS[:4])
    with pytest.raises(ValueError, match="'first', 'second' with sheet="):
        read_observations(path)
    assert (
        len(read_observations(path, sheet="Second")) == len(read_observations(path, sheet=1)) == 1
    )
    with pytest.raises(ValueError, match="no sheet 'third'"):
        read_observations(path, sheet="third")


@pytest.mark.parametrize("cell", ["#DIV/0!", "=C4*2", True, datetime(2020, 1, 5)])
def test_a_bad_cell_does_not_become_missing(save, cell):
    with pytest.raises(ValueError, match="Row 8, column 'Level'"):
        read_observations(save(data=[*ROWS, [None, datetime(2020, 3, 8), cell]]))


def test_a_cut_workbook_is_named(save):
    path = save(data=ROWS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"book\.xlsx.*damaged"):
        read_observations(path)


def test_a_workbook_that_unpacks_past_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 2_000_000)
    path = save(data=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 3_000_000)
    assert path.stat().st_size < 20_000
    with pytest.raises(ValueError, match="unpacks to 3 MB"):
        read_observations(path)


@pytest.mark.parametrize("column", [0, 1, 2])
def test_formulas_that_were_never_computed_are_not_zeros(tmp_path, column):
    def written(results):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([["t", "y", "z"], [1, 0, 5], [2, 3, 0]]):
                sheet.write_row(row, 0, cells)
            for row, result in enumerate(results, 1):
                sheet.write_formula(row, column, f"={row}+6", value=result)
        return tmp_path / "book.xlsx"

    with pytest.raises(ValueError, match=r"Row 2.*formula with no stored result"):
        read_observations(written([0, 0]))  # what XlsxWriter stores unless it is told
    observations = read_observations(written([0, 8]))
    assert [observations.times, *observations.values.T][column].tolist() == [0, 8]


def test_a_computed_zero_is_read(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "new.xlsx") as book:
        book.add_worksheet().write_row(0, 0, [1, "=1-1"])
    with zipfile.ZipFile(book.filename) as new, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as saved:
        for name in new.namelist():
            saved.writestr(name, new.read(name).replace(b'fullCalcOnLoad="1"', b""))
    assert read_observations(tmp_path / "b.xlsx").values.tolist() == [[0]]


def test_a_time_may_be_negative(save):
    rows = [["time", "y"], *([timedelta(minutes=m), 1] for m in (-90, -0.5, 0, 1530))]
    assert read_observations(save(data=rows), time_unit="min").times.tolist() == [
        -90,
        -0.5,
        0,
        1530,
    ]


def test_without_times_an_empty_row_is_a_step(save):
    observations = read_observations(save(data=[["y"], [1], [], [2]]), time=False)
    np.testing.assert_array_equal(observations.values[:, 0], [1, math.nan, 2])


@pytest.mark.parametrize("from_1904", [False, True])
def test_a_time_of_day_may_be_negative(tmp_path, from_1904):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"date_1904": from_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, [-1.5 / 24, 1 / 24], book.add_format({"num_format": "h:mm"}))
        sheet.write_column(0, 1, [5, 6])
    assert read_observations(book.filename, time_unit="h").times.tolist() == [-1.5, 1]


def test_an_uncomputed_total_is_left_out(save):
    assert (
        len(read_observations(save(data=[["t", "y"], [1, 5], [2, 6], [None, "=SUM(B2:B3)"]]))) == 2
    )
