"""Where a table's numbers begin, and which of the lines above them names the columns.

A line that could be a damaged row of data is never taken for a title or a header: it stays in the body,
where it is reported.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from batcore.errors import DataError
from batcore.io.grid import Grid, filled_width, shorten
from batcore.io.numerals import is_number, resembles_number

# The usual kind of row is judged from this many cells at the end of the file, where no title is.
_SAMPLE_CELLS = 5000
_UNIT = re.compile(
    r"[\[(].*[\])]|-+|%|°.?|1|a\.?u\.?|arb.*|units?|counts?|events?|entries|deg|min|\S*[/^²³]\S*"
    r"|[fpnuµμmckMGTP]?(eV|m|s|g|V|A|K|Hz|W|J|T|Pa|b|rad|Ω|[Oo]hm|Jy|pc|mol|Bq|bar|N|F|C)"
)


@dataclass(frozen=True)
class Heading:
    """The first row of the body, the columns' names ("" for none), and the columns that hold numbers."""

    start: int
    names: list[str]
    numeric: list[int]
    notes: list[str]


def find_heading(grid: Grid, header: bool | None) -> Heading:
    numeric, width = _usual_row(grid)
    if header is False:
        return Heading(0, [""] * width, numeric, [])
    named: int | None
    if header:
        if len(grid.rows) < 2:
            raise grid.fault(0, None, "there are no rows below the header.")
        units = len(grid.rows) > 2 and _is_units(grid.rows[1]) and not _is_data(grid.rows[1], numeric, width)
        named, start = 0, 1 + units
    else:
        start = _first_data_row(grid, numeric, width)
        named = _header_row(grid, start, numeric, width)
    names = _names(grid, named, start, numeric, width)
    notes = [
        f"Line {grid.lines[row]} was passed over as a title or units: "
        f"{shorten(' '.join(filter(None, grid.rows[row])))}."
        for row in range(start)
        if row != named
    ]
    if len(notes) > 4:
        notes[3:] = [f"So were {len(notes) - 3} more lines above line {grid.lines[start]}."]
    return Heading(start, names, numeric, notes)


def _usual_row(grid: Grid) -> tuple[list[int], int]:
    """Return the positions of the numbers in the commonest kind of row, and that row's width."""
    kinds: Counter[tuple[tuple[int, ...], int]] = Counter()
    cells_seen = 0
    for count, cells in enumerate(reversed(grid.rows)):
        numeric = tuple(index for index, cell in enumerate(cells) if is_number(cell))
        kinds[numeric, filled_width(cells)] += bool(numeric)
        cells_seen += len(cells)
        if cells_seen > _SAMPLE_CELLS and count >= 4 and kinds.total():
            break
    if not kinds.total():
        if not grid.rows:
            raise DataError(f"{grid.source} is empty, or holds only comments.")
        raise grid.fault(
            len(grid.rows) - 1,
            0,
            f"{shorten(grid.rows[-1][0])} is not a number, and no line of the file is a row of numbers. "
            "If its cells are divided in an unusual way, give the `delimiter`.",
        )
    numeric, width = max(kinds, key=lambda kind: (kinds[kind] * len(kind[0]), len(kind[0])))
    return list(numeric), width


def _first_data_row(grid: Grid, numeric: list[int], width: int) -> int:
    start = next(
        row
        for row, cells in enumerate(grid.rows)
        if all(map(is_number, filter(None, cells)))
        or (len(cells) > numeric[-1] and all(is_number(cells[index]) for index in numeric))
    )
    # Between the names and the first sound row there may be damaged ones.
    named = {row for row in range(start) if _could_name(grid.rows[row], numeric, width)}
    last_named = max(named, default=start)
    for row in reversed(range(start)):
        cells = grid.rows[row]
        if _is_data(cells, numeric, width) or (row > last_named and any(map(is_number, cells))):
            start = row
        elif row in named:
            # With one column of numbers, a word in its first row looks just like a second header.
            if len(numeric) == 1 and row - 1 in named and not _is_units(cells[numeric[0] : numeric[0] + 1]):
                start = row
            else:
                break
    if start == 0 and _counts_columns(grid):
        raise grid.fault(
            0,
            0,
            "this row counts the columns, as pandas does when they have no names. Give `header=True` if "
            "it does name them, or `header=False` if it is data.",
        )
    return start


def _is_data(cells: Sequence[str], numeric: list[int], width: int) -> bool:
    values = [cells[index] for index in numeric if index < len(cells) and cells[index]]
    if filled_width(cells) != width and numeric[0] == 0 and not resembles_number(next(filter(None, cells))):
        # A title may well hold a number, as "Run 12" does, but is not mostly numbers.
        return 2 * sum(map(is_number, cells)) > sum(map(bool, cells))
    return any(map(is_number, values)) or (bool(values) and all(map(resembles_number, values)))


def _counts_columns(grid: Grid) -> bool:
    first = [cell for cell in grid.rows[0] if cell]
    counts = len(first) > 1 and first == [str(index) for index in range(len(first))]
    below = [cell for cells in grid.rows[1:4] for cell in cells[-len(first) :]]
    return counts and grid.delimiter == "," and bool(below) and all("." in cell for cell in below)


def _could_name(cells: Sequence[str], numeric: list[int], width: int) -> bool:
    # The first column may go without a name, as an index does.
    named = all(index == 0 or (index < len(cells) and cells[index]) for index in numeric)
    return named and filled_width(cells) >= width and not any(map(is_number, cells))


def _is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


def _header_row(grid: Grid, start: int, numeric: list[int], width: int) -> int | None:
    rows = grid.rows
    if grid.delimiter == " ":
        fitting = [row for row in range(start) if len(rows[row]) == width]
    else:
        fitting = [row for row in range(start) if sum(map(bool, rows[row])) >= min(2, width)]
    candidates = [row for row in fitting if _could_name(rows[row], numeric, width)]
    if not candidates:
        if grid.delimiter == " " and start and numeric[0] and len(rows[start - 1]) == width - 1:
            return start - 1
        return fitting[-1] if fitting and not any(map(is_number, rows[fitting[-1]])) else None

    def merit(row: int) -> tuple[int, ...]:
        cells = [cell for cell in rows[row] if cell]
        # Between spaces, a title easily has a word for each column. Between commas it seldom has.
        lateness = row if grid.delimiter == " " else -row
        words = sum(len(cell.split()) for cell in cells)
        is_near = row >= candidates[-1] - 1
        return not _is_units(cells), len(set(cells)) == len(cells), is_near, -words, lateness

    return max(candidates, key=merit)


def _names(grid: Grid, row: int | None, start: int, numeric: list[int], width: int) -> list[str]:
    if row is None:
        fitting = [cells for cells in grid.comments if filled_width(cells) == width]
        fitting = [cells for cells in fitting if _could_name(cells, numeric, width)]
        best = max(reversed(fitting), key=lambda cells: not _is_units(cells), default=[""] * width)
        return [name.strip(",;") for name in best[:width]]
    names = list(grid.rows[row])
    if len(names) == width - 1 and numeric[0] > 0:
        names.insert(0, "")  # R gives its column of row labels no name.
    if len(names) <= numeric[-1] or (grid.delimiter == " " and len(names) != width):
        commas = " Decimal commas need quotes, or another delimiter." if grid.delimiter == "," else ""
        raise grid.fault(
            row,
            min(len(names), width),
            f"this line names {len(names)} columns, but line {grid.lines[start]} has {width}.{commas} "
            f"If the line is a title, give `skip={grid.lines[row]}`.",
        )
    names = names[: max(width, filled_width(names))]
    return names + [""] * (width - len(names))
