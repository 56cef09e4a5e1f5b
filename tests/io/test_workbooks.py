import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

import batcore as bat

ROWS = [["x", "y"], [0.1, -1.234], [2, 1e-25]]


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return write


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Run 12"], [], ["X", "Y"], ["keV", "1/s"], ROWS[1], [], ["# a remark"], ROWS[2]],
        [[None, *row] for row in [[], *ROWS]],
        [["x", "y"], ["0,1", -1.234], [" 2 ", "1D−25"]],
    ],
    ids=["clean", "title and units", "offset", "numbers as text"],
)
def test_same_numbers(workbook, rows):
    table = bat.read_table(workbook(notes=[["Taken in", 2024]], data=rows))
    np.testing.assert_array_equal([table["x"], table["y"]], [[0.1, 2], [-1.234, 1e-25]])


def test_several_sheets_need_a_name(workbook):
    path = workbook(first=ROWS, second=[[7, 8]])
    with pytest.raises(bat.DataError, match="first, second"):
        bat.read_table(path)
    assert bat.read_table(f"{path}:Second")[1] == 8
    with pytest.raises(bat.UnknownNameError, match="Did you mean 'first'"):
        bat.read_table(f"{path}:frist")


@pytest.mark.parametrize(
    "row", [[None, 1], ["#N/A", 1], [True, 1], [datetime.date(2024, 3, 1), 1], ["=A2+1", "=B2+1"]]
)
@pytest.mark.parametrize("line", [2, 4])
def test_cells_without_a_number_are_located(workbook, row, line):
    with pytest.raises(bat.DataError, match=f"line {line}, column 1"):
        bat.read_table(workbook(data=[*ROWS[: line - 1], row, *ROWS[line - 1 :]]))


def test_truncated_workbook(workbook):
    path = workbook(data=ROWS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(bat.FileError, match="cut short"):
        bat.read_table(path)


@pytest.fixture
def written(tmp_path):
    """A workbook from XlsxWriter with x in column A, to which `fill` adds formulas."""
    xlsxwriter = pytest.importorskip("xlsxwriter")

    def write(fill, mode="auto"):
        with xlsxwriter.Workbook(tmp_path / "data.xlsx") as book:
            book.set_calc_mode(mode)
            sheet = book.add_worksheet()
            sheet.write_row("A1", ["x", "y", "z"])
            sheet.write_column("A2", [0, 1])
            sheet.write_column("C2", [5, 6])
            fill(sheet)
        return tmp_path / "data.xlsx"

    return write


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize(
    ("fill", "column", "cell"),
    [
        (lambda sheet: sheet.write_column("B2", ["=A2+1", "=A3+1"]), "y", "B2"),
        (lambda sheet: sheet.write_column("B2", [7, "=A3+1"]), "y", "B3"),
        (lambda sheet: sheet.write_array_formula("B2:C3", "{=A2:A3+1}"), "z", "C2"),
    ],
)
def test_formulas_that_nothing_has_calculated_are_refused(written, fill, column, cell, mode):
    path = written(fill, mode)
    with pytest.raises(bat.DataError, match="nothing has calculated"):
        bat.read_table(path)
    with pytest.raises(bat.DataError, match=f"cell {cell} "):
        bat.read_table(path, columns=["x", column])
    assert list(bat.read_table(path, columns=["x"])["x"]) == [0, 1]


def test_a_formula_may_truly_be_zero(written, tmp_path):
    told = written(lambda sheet: [sheet.write_formula(row, 1, "=2*A2", None, 2 * row - 2) for row in (1, 2)])
    assert list(bat.read_table(told)["y"]) == [0, 2]
    # A spreadsheet drops the request for a calculation when it saves.
    path, saved = written(lambda sheet: sheet.write_column("B2", ["=0*A2", "=0*A3"])), tmp_path / "saved.xlsx"
    with zipfile.ZipFile(path) as before, zipfile.ZipFile(saved, "w") as after:
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert list(bat.read_table(saved)["y"]) == [0, 0]
