"""What a text file and a spreadsheet have in common: rows of cells, each row knowing its line."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from batcore.errors import DataError, InputError


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. None leaves the matter to the file's content."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int = 0
    several_columns: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (
            not isinstance(self.delimiter, str)
            or len(self.delimiter) != 1
            or self.delimiter in '0123456789+-."\r\n'
        ):
            raise InputError(
                f"`delimiter` is one character, such as ',', ';' or ' ', not {self.delimiter!r}."
            )
        if not isinstance(self.header, bool | None):
            raise InputError(
                f"`header` is True or False, not {self.header!r}. To pass over lines, give `skip`."
            )
        if not isinstance(self.skip, int) or self.skip < 0:
            raise InputError(f"`skip` is a number of lines, not {self.skip!r}.")


@dataclass(frozen=True)
class Grid:
    """The rows that are neither blank nor comments, with their cells stripped.

    `comments` holds the cells of the comment lines at the top, one of which may name the columns.
    Where `delimiter` is " ", any run of white space divides cells, so that none can be empty.
    """

    source: str
    rows: list[Sequence[str]]
    lines: Sequence[int]
    delimiter: str | None = None
    comments: list[Sequence[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # By line and position, the cells whose text looks like a number but is not to be believed, and why.
    doubts: dict[tuple[int, int], str] = field(default_factory=dict)

    def fault(self, row: int, column: int | None, text: str, name: str = "") -> DataError:
        """Return an error that points at a cell, counting lines and columns from 1 as editors do."""
        place = f"{self.source}, line {self.lines[row]}"
        if column is not None:
            place += f", column {column + 1}" + (f" ({shorten(name)})" if name else "")
        return DataError(f"{place}: {text}")


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last one that is not empty."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def shorten(text: str) -> str:
    """Quote a piece of a file for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
