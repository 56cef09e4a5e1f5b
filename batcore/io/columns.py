"""The columns of a table, found by name or by position."""

import html
import operator
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from batcore.errors import DataError, InputError, UnknownNameError, suggest
from batcore.terminal import encodable

_UNIT_SUFFIX = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\)|\s/\s.*)$")
_SHOWN_AT_EACH_END = 5
# Edges that were written with six or more digits meet to within this share of a bin's width.
_EDGE_ROUNDING = 1e-6


@dataclass(frozen=True)
class Column:
    """A column's numbers; or its cells, with the reason why they are not numbers."""

    name: str
    values: NDArray[np.float64] | Sequence[str]
    fault: DataError | None = None
    is_text: bool = False


class Columns:
    """The columns of a table, as `read_table` returns them.

    ``table["y"]`` finds a column by its name, in any letter case and with or without a unit in brackets,
    and ``table[1]`` by its position, counted from 0. Either gives a new float64 array. A table is a sequence
    of its columns: ``x, y, sigma = table`` unpacks them, and ``len(table)`` counts them. A column that holds
    only text, such as labels, raises `DataError` when it is asked for.

    Attributes
    ----------
    names : tuple of str
        The columns' names. Those that the file does not name are "column1", "column2" and so on.
    notes : tuple of str
        What the reader passed over or assumed, such as a title, or a histogram's overflow.

    Examples
    --------
    >>> _ = open("data.csv", "w").write("E [GeV],Rate\\n1,0.5\\n2,0.25\\n")
    >>> table = bat.read_table("data.csv")
    >>> table["e"], table[1]
    (array([1., 2.]), array([0.5 , 0.25]))
    >>> table
    data.csv: 2 rows
    E [GeV]  Rate
    -------  ----
          1   0.5
          2  0.25
    """

    def __init__(
        self, source: str, columns: Sequence[Column], notes: Sequence[str] = (), lines: Sequence[int] = ()
    ) -> None:
        self._source, self._lines = source, lines
        self._columns = [
            column if column.name else replace(column, name=f"column{position + 1}")
            for position, column in enumerate(columns)
        ]
        self.names = tuple(column.name for column in self._columns)
        self.notes = tuple(notes)

    def __getitem__(self, key: str | int) -> NDArray[np.float64]:
        column = self._columns[self._position(key)]
        if column.fault:
            raise column.fault
        return np.array(column.values, dtype=float)

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return (self[position] for position in range(len(self)))

    def __len__(self) -> int:
        return len(self._columns)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matches(name))

    @property
    def edges(self) -> NDArray[np.float64]:
        """The edges of a histogram's bins, from the columns "lower" and "upper"."""
        return join_edges(self["lower"], self["upper"], self._source)

    def to_dict(self) -> dict[str, list[float] | list[str]]:
        """Return each column as a list under its name, with text columns as text."""
        lists: dict[str, list[float] | list[str]] = {}
        for position, column in enumerate(self._columns):
            name = f"{column.name} ({position + 1})" if column.name in lists else column.name
            lists[name] = np.asarray(column.values).tolist()
        return lists

    def __repr__(self) -> str:
        rows = [[encodable(cell) for cell in cells] for cells in self._shown()]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.rjust, cells, widths)) for cells in rows]
        return encodable("\n".join([self._title(), *lines, *self.notes]))

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            for index, cells in enumerate(self._shown())
            for tag in ["td" if index else "th"]
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        table = f"<table><caption>{html.escape(self._title())}</caption>{rows}</table>"
        return f'<div class="batcore tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _title(self) -> str:
        count = len(self._columns[0].values)
        return f"{self._source}: {count:,} row{'s' * (count != 1)}"

    def _shown(self) -> list[list[str]]:
        """Return the names and the cells as text, with the middle of a long or wide table left out."""

        def ends(count: int) -> list[int | None]:
            if count <= 2 * _SHOWN_AT_EACH_END + 1:
                return list(range(count))
            return [*range(_SHOWN_AT_EACH_END), None, *range(count - _SHOWN_AT_EACH_END, count)]

        def text(value: float | str) -> str:
            # repr spells out control characters, which could drive the terminal.
            return repr(value)[1:-1] if isinstance(value, str) else f"{value:.12g}"

        columns = [None if position is None else self._columns[position] for position in ends(len(self))]
        return [[text(column.name) if column else "…" for column in columns]] + [
            [text(column.values[row]) if column and row is not None else "…" for column in columns]
            for row in ends(len(self._columns[0].values))
        ]

    def _matches(self, name: str) -> list[int]:
        for form in (str, _folded, lambda known: _UNIT_SUFFIX.sub("", _folded(known))):
            wanted = name if form is str else _folded(name)
            if found := [position for position, known in enumerate(self.names) if form(known) == wanted]:
                return found
        return []

    def _position(self, key: str | int) -> int:
        if isinstance(key, str):
            found = self._matches(key)
            if len(found) > 1:
                raise DataError(
                    f"{self._source} has {len(found)} columns that {key!r} could mean: "
                    f"{', '.join(repr(self.names[at]) for at in found)}. Choose one by its position."
                )
            if found:
                return found[0]
            raise UnknownNameError(f"{self._source} has no column {key!r}. {suggest(key, self.names)}")
        if hasattr(key, "__index__") and -len(self) <= operator.index(key) < len(self):
            return operator.index(key) % len(self)
        raise UnknownNameError(
            f"{self._source} has no column {key!r}. Give a name, or a position from 0 to {len(self) - 1}."
        )


class Table(Columns):
    """A table as the readers make it, which also tells where each value came from.

    A column that is at fault raises only when it is asked for, so the command can choose among the others.
    Users are handed the plain `Columns` of `select`.
    """

    @property
    def source(self) -> str:
        return self._source

    @property
    def columns(self) -> Sequence[Column]:
        return self._columns

    @property
    def title(self) -> str:
        return self._title()

    def position(self, key: str | int) -> int:
        return self._position(key)

    def place(self, row: int, position: int) -> str:
        """Say where a cell is in the file, counting from 1 as editors do."""
        line = f"line {self._lines[row]}" if self._lines else f"row {row + 1}"
        return f"{self._source}, {line}, column {position + 1}"

    def select(self, keys: Sequence[str | int] | None) -> Columns:
        """Return these columns, or all for None, and raise the first fault among them."""
        if keys is None:
            kept = self._columns
        else:
            keys = [keys] if isinstance(keys, str | int) else list(keys)
            if not keys:
                raise InputError("`columns` is empty. Name at least one column, or leave the option out.")
            kept = [self._columns[self._position(key)] for key in keys]
        for column in kept:
            # A column of labels is a fault only for someone who asks for its numbers.
            if column.fault and (keys is not None or not column.is_text):
                raise column.fault
        return Columns(self._source, kept, self.notes, self._lines)


def join_edges(lower: NDArray[np.float64], upper: NDArray[np.float64], source: str) -> NDArray[np.float64]:
    """Return the edges of bins that follow each other without a gap."""
    gaps = np.flatnonzero(np.abs(lower[1:] - upper[:-1]) > _EDGE_ROUNDING * np.abs(upper - lower)[:-1])
    if gaps.size:
        first = gaps[0]
        raise DataError(
            f"{source}: bin {first + 1} ends at {upper[first]:.12g}, but bin {first + 2} begins at "
            f"{lower[first + 1]:.12g}. Bins must follow each other without gaps."
        )
    return np.append(lower, upper[-1])


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
