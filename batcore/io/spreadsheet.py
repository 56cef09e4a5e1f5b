"""From a sheet of an xlsx workbook to rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from typing import Any

from batcore.errors import DataError, FileError, UnknownNameError, suggest
from batcore.io import limits
from batcore.io.decoding import tidy
from batcore.io.grid import Dialect, Grid, filled_width
from batcore.io.numerals import is_number
from batcore.io.opening import reading

_Rows = dict[int, Sequence[str]]
# A cell's line, counted from 1, and its position in that line, counted from 0.
_Place = tuple[int, int]
_NOT_CALCULATED = re.compile(
    rb"""<(\w+:)?calcPr\b[^>]*(fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false))"""
)


def sheet_grid(content: bytes, source: str, sheet: str | None, dialect: Dialect) -> Grid:
    """Read the named sheet, or else the only one that holds numbers."""
    import openpyxl

    with reading(source, "an xlsx workbook"), warnings.catch_warnings():
        # These are about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        _check_archive(content, source)
        is_stale = _asks_for_calculation(content)
        with (
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as typed,
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as computed,
        ):
            titles = [each.title for each in typed.worksheets]
            if not titles:
                raise FileError(f"{source} has no sheet of cells.")
            if sheet is not None:
                chosen = [title for title in titles if title.casefold() == sheet.casefold()]
                if not chosen:
                    raise UnknownNameError(f"{source} has no sheet {sheet!r}. {suggest(sheet, titles)}")
                titles = chosen
            read = {title: _rows(typed[title], computed[title], source, dialect.skip) for title in titles}

    sheets = {title: rows for title, (rows, _) in read.items()}
    tables = [title for title, rows in sheets.items() if _holds_table(rows)]
    if len(tables) > 1:
        raise DataError(
            f"{source} has numbers on several sheets: {', '.join(tables)}. "
            f"Name one, as in {source}:{tables[0]}."
        )
    title = tables[0] if tables else max(titles, key=lambda title: len(sheets[title]))
    comments = {line: cells for line, cells in sheets[title].items() if _is_comment(cells)}
    rows = {line: cells for line, cells in sheets[title].items() if line not in comments}
    width = max(map(len, rows.values()), default=0)
    limits.check_table_shape(source, len(rows), width)
    return Grid(
        source if len(sheets) == 1 and sheet is None else f"{source}:{title}",
        [(*cells, *[""] * (width - len(cells))) for cells in rows.values()],
        list(rows),
        comments=[(cells[0].lstrip("# "), *cells[1:]) for cells in comments.values()],
        doubts=_placeholders(*read[title]) if is_stale else {},
    )


def _check_archive(content: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise FileError(f"{source} is an archive but no xlsx workbook. Save the table as xlsx or CSV.")
        limits.check_table_bytes(source, sum(member.file_size for member in archive.infolist()))


def _asks_for_calculation(content: bytes) -> bool:
    """Tell whether the program that wrote the workbook says that it has not calculated the formulas."""
    # openpyxl cannot be asked: it reports fullCalcOnLoad for every workbook that does not mention it.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(_NOT_CALCULATED.search(archive.read(name)) for name in parts)


def _rows(typed: Any, computed: Any, source: str, skip: int) -> tuple[_Rows, list[_Place]]:
    """Return the rows, with each formula's stored value in its place, and the places of those values."""
    from openpyxl.utils import range_boundaries

    rows: _Rows = {}
    formulas: list[_Place] = []
    arrays: list[tuple[Any, ...]] = []
    for line, cells, values in _filled_rows(typed, source, skip):
        rows[line] = cells
        # An array formula is written in its first cell alone.
        arrays = [bounds for bounds in arrays if bounds[3] >= line]
        arrays += [range_boundaries(value.ref) for value in values if hasattr(value, "ref")]
        spanned = {at for left, _, right, _ in arrays for at in range(left - 1, min(right, len(cells)))}
        formulas += [(line, at) for at, cell in enumerate(cells) if cell[:1] == "=" or at in spanned]
    stored = {line: cells for line, cells, _ in _filled_rows(computed, source, skip)} if formulas else {}
    # A formula without a stored value stays as it is, and is reported as no number.
    formulas = [(line, at) for line, at in formulas if any(stored.get(line, ())[at : at + 1])]
    for line, at in formulas:
        rows[line] = (*rows[line][:at], stored[line][at], *rows[line][at + 1 :])
    return rows, formulas


def _placeholders(rows: _Rows, formulas: list[_Place]) -> dict[_Place, str]:
    """XlsxWriter stores 0 for a formula unless it is told the value. A column with another value was told."""
    from openpyxl.utils import get_column_letter

    told = {at for line, at in formulas if rows[line][at] != "0" and is_number(rows[line][at])}
    return {
        (line, at): f"the formula in cell {get_column_letter(at + 1)}{line} holds 0 because nothing has "
        "calculated it. Recalculate the workbook in a spreadsheet and save it, or write the values themselves."
        for line, at in formulas
        if at not in told and rows[line][at] == "0"
    }


def _filled_rows(sheet: Any, source: str, skip: int) -> Iterator[tuple[int, Sequence[str], Sequence[Any]]]:
    """Yield the line, the cells as text and the cells as openpyxl has them."""
    sheet.reset_dimensions()  # Some programs state a wrong size, which would hide rows.
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = tuple(map(_cell_text, values))
        if line > skip and any(cells):
            limits.check_table_shape(source, line, filled_width(cells))
            yield line, cells[: filled_width(cells)], values


def _cell_text(value: Any) -> str:
    if isinstance(value, float) and abs(value) < float("inf"):
        # Written without a decimal mark, as 15e-1, a true number is the same however text cells are read.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    # An array formula is an object that holds its text.
    return "" if value is None else " ".join(tidy(str(getattr(value, "text", value))).split())


def _is_comment(cells: Sequence[str]) -> bool:
    # "#N/A" and "#DIV/0!" are missing values.
    return cells[0].startswith("#") and (cells[0].startswith("# ") or not cells[0].isupper())


def _holds_table(rows: _Rows) -> bool:
    return any(2 * sum(map(is_number, cells)) > sum(map(bool, cells)) for cells in rows.values())
