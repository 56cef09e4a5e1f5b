"""The width and height, in inches, that suit each plot."""

import math
from collections.abc import Sequence

Size = tuple[float, float]

SINGLE: Size = (4.8, 3.6)
LONGEST_RANKED = 48  # Characters of a name.
WIDE: Size = (7.2, 3.2)


def grid_of(count: int, most_columns: int = 4) -> tuple[int, int]:
    """Return the rows and columns for this many panels."""
    columns = min(count if count <= 3 else math.ceil(math.sqrt(count)), most_columns)
    return math.ceil(count / columns), columns


def panels(count: int) -> Size:
    rows, columns = grid_of(count)
    return max(3.0 * columns, SINGLE[0]), max(2.3 * rows + 0.7, SINGLE[1])


def fit(terms: int) -> Size:
    rows, columns = grid_of(terms, 2)
    return 5.6 * columns, 4.5 * rows


def corner(quantities: int) -> Size:
    side = max(1.65 * quantities, 2.8) + 1.5
    return side, side


def trace(rows: int) -> Size:
    return 7.2, 0.7 + 1.2 * rows


def ranking(names: Sequence[str]) -> Size:
    return 5.2 + 0.07 * min(max(map(len, names)), LONGEST_RANKED), 1.3 + 0.26 * len(names)


def matrix(names: Sequence[str]) -> Size:
    side = min(max(0.5 * len(names), 2.6), 6.5) + 0.075 * min(max(map(len, names)), 22)
    return side + 1.3, side + 0.4
