"""From rows of cells to columns of numbers, with the place of whatever is missing, wrong or ambiguous."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from batcore.errors import DataError
from batcore.io.columns import Column, Table
from batcore.io.grid import Dialect, Grid, filled_width, shorten
from batcore.io.heading import Heading, find_heading
from batcore.io.numerals import is_number, marks_of, parse_column

_MARK_NAMES = {".": "point", ",": "comma"}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def grid_columns(grid: Grid, dialect: Dialect) -> Table:
    """Read a grid. A column with a fault carries it, so that the other columns can still be used."""
    heading = find_heading(grid, dialect.header)
    body = _Body(grid, heading)
    mark = dialect.decimal or body.decimal_mark()
    columns = [
        body.column(position, mark, sure=dialect.decimal is not None)
        for position, cells in enumerate(body.cells)
        if heading.names[position] or any(cells)
    ]
    return Table(grid.source, columns, [*grid.notes, *heading.notes], grid.lines[heading.start :])


class _Body:
    """The cells below the heading, column by column."""

    def __init__(self, grid: Grid, heading: Heading) -> None:
        self.grid, self.heading = grid, heading
        width = len(heading.names)
        rows = [
            cells if len(cells) == width else self._fitted(row, cells)
            for row, cells in enumerate(grid.rows[heading.start :])
        ]
        self.cells = [[cells[position] for cells in rows] for position in range(width)]
        label = next(filter(None, rows[-1]))
        if len(rows) > 1 and _TOTAL.fullmatch(label):
            raise self._fault(
                len(rows) - 1,
                rows[-1].index(label),
                f"{label!r} marks a summary of the rows above, not data. Remove the row, or start it with #.",
            )

    def decimal_mark(self) -> str:
        """Return the mark that the cells show, as "0,5" does and "1,234" does not."""
        doubtful = None
        for position in self.heading.numeric:
            for row, cell in enumerate(self.cells[position]):
                if "." in cell or "," in cell:
                    marks = marks_of(cell)
                    if len(marks) == 1:
                        return self._commoner_mark(marks)
                    if marks and not doubtful and ("," in cell or self._may_group_by_points(position)):
                        doubtful = row, position
        if doubtful:
            raise self._ambiguous(*doubtful)
        return "."

    def column(self, position: int, mark: str, sure: bool) -> Column:
        name, cells = self.heading.names[position], self.cells[position]
        if self.grid.doubts:
            for row, line in enumerate(self.grid.lines[self.heading.start :]):
                if reason := self.grid.doubts.get((line, position)):
                    return Column(name, cells, self._fault(row, position, reason))
        if position not in self.heading.numeric and not any(map(is_number, set(cells))):
            return Column(name, cells, self._not_a_number(0, position, mark), is_text=True)
        values = parse_column(cells, mark)
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            return Column(name, cells, self._not_a_number(int(bad[0]), position, mark, bad.size - 1))
        doubt = None if sure else self._doubtful_grouping(position, values, mark)
        return Column(name, cells, doubt) if doubt else Column(name, values)

    def _fitted(self, row: int, cells: Sequence[str]) -> Sequence[str]:
        """Pad or trim a row that differs from the others only by empty cells at its end."""
        width, filled = len(self.heading.names), filled_width(cells)
        if filled > width or len(cells) <= self.heading.numeric[-1] or self.grid.delimiter == " ":
            raise self._fault(
                row,
                min(filled, width),
                f"the table has {width} columns, but this line has {filled}: "
                f"{shorten((self.grid.delimiter or ' ').join(cells))}. {self._advice(row)}",
            )
        return (*cells[:width], *[""] * (width - len(cells)))

    def _commoner_mark(self, first_seen: str) -> str:
        """Let a sample of cells vote, so that one slip of the finger is blamed and not all the rest."""
        step = max(1, len(self.cells[0]) * len(self.cells) // 2000)
        votes = [marks_of(cell) for position in self.heading.numeric for cell in self.cells[position][::step]]
        return max(".,", key=lambda mark: (votes.count(mark), mark == first_seen))

    def _may_group_by_points(self, position: int) -> bool:
        """Tell whether a column reads 850, 990, 1.020 in a file from where semicolons divide cells."""
        return self.grid.delimiter == ";" and any("." not in cell for cell in self.cells[position])

    def _doubtful_grouping(self, position: int, values: NDArray[np.float64], mark: str) -> DataError | None:
        """Refuse a "2,125" among decimal points, unless the column shows that it groups its digits."""
        other = "," if mark == "." else "."
        grouped = [row for row, cell in enumerate(self.cells[position]) if other in cell]
        if not grouped or any(marks_of(self.cells[position][row]) == mark for row in grouped):
            return None
        whole = not any(mark in cell for cell in self.cells[position])
        counts = whole and len(grouped) == np.sum(np.abs(values) >= 1000) < len(values)
        return None if counts else self._ambiguous(grouped[0], position)

    def _ambiguous(self, row: int, position: int) -> DataError:
        cell = self.cells[position][row]
        mark, other = (",", ".") if "," in cell else (".", ",")
        return self._fault(
            row,
            position,
            f"{shorten(cell)} is ambiguous. Give `decimal='{mark}'` if it is {cell.replace(',', '.')}, "
            f"or `decimal='{other}'` if it is {cell.replace(mark, '')}.",
        )

    def _not_a_number(self, row: int, position: int, mark: str, more: int = 0) -> DataError:
        cell = self.cells[position][row]
        marks = marks_of(cell)
        if not cell:
            cause = "the value is missing."
        elif cell.startswith("="):
            cause = f"{shorten(cell)} is a formula that no spreadsheet has calculated."
        elif mark in marks:
            cause = f"{shorten(cell)} is too large for a floating-point number."
        elif marks:
            cause = (
                f"{shorten(cell)} has a decimal {_MARK_NAMES[marks]}, "
                f"but the table is read with a decimal {_MARK_NAMES[mark]}."
            )
        else:
            cause = f"{shorten(cell)} is not a number."
        others = f" The column has {more:,} more such cell{'s' * (more > 1)}." if more else ""
        return self._fault(row, position, f"{cause}{others} {self._advice(row)}")

    def _advice(self, row: int) -> str:
        advice = "Correct it, or start the line with # to leave it out."
        if row == 0:
            advice += f" If the line is a title, give `skip={self.grid.lines[self.heading.start]}`"
            advice += "; if it names the columns, `header=True`." if self.heading.start == 0 else "."
        return advice

    def _fault(self, row: int, position: int, text: str) -> DataError:
        name = self.heading.names[position] if position < len(self.heading.names) else ""
        return self.grid.fault(self.heading.start + row, position, text, name)
