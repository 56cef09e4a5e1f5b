"""Which delimiter a text file has, and how a line is split at it."""

import csv
import re
from collections.abc import Sequence

from batcore.errors import DataError
from batcore.io.grid import Dialect, shorten
from batcore.io.numerals import is_number

# In order of preference where several read a file equally well.
_DELIMITERS = (";", "\t", "|", ",", " ")
# The delimiter is judged from this many lines at each end of the file, which outvote any title.
_SAMPLE = 200
_STRAY_DELIMITER = re.compile(r"\d[,;|\t]|[,;|\t]\s*[-+]?\d")
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+(?: [\[(][^\s\d][^\])]{0,30}[\])](?!\S))?)')


def split(line: str, delimiter: str) -> Sequence[str]:
    # Tuples of strings cost the garbage collector nothing, which matters at a million rows.
    if delimiter == " ":
        if '"' in line or "[" in line or "(" in line:
            return tuple((quoted or bare).strip() for quoted, bare in _WORD.findall(line))
        return tuple(line.split())
    if '"' in line:
        try:
            return tuple(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
        except csv.Error:
            pass  # The quotes stay in the cell, which is then reported as no number.
    return tuple(map(str.strip, line.split(delimiter)))


def find_delimiter(lines: list[str], numbers: list[int], source: str, dialect: Dialect) -> str:
    sample = lines if len(lines) <= 2 * _SAMPLE else lines[:_SAMPLE] + lines[-_SAMPLE:]
    sample = [line[:2000] for line in sample]
    present = [each for each in _DELIMITERS if each == " " or any(each in line for line in sample)]
    best = max(present, key=lambda each: _fitness(sample, each))
    if best == "\t" and _tabs_only_align(sample):
        return " "
    if best == "," and not dialect.several_columns and _may_be_decimal_commas(lines):
        if dialect.decimal is not None:
            return "," if dialect.decimal == "." else "\t"
        first = next(index for index, line in enumerate(lines) if is_number(line.strip()))
        if first:
            return "," if "," in lines[first - 1] else "\t"
        raise DataError(
            f"{source}, line {numbers[first]}, column 1: {shorten(lines[first].strip())} is ambiguous. Give "
            "`delimiter=','` if these are two columns, or `decimal=','` if they are one, with decimal commas."
        )
    if best == "," and all(map(_has_commas_of_two_kinds, sample)):
        raise DataError(
            f"{source}, line {numbers[0]}, column 1: {shorten(lines[0].strip())} is ambiguous. Give "
            "`delimiter=','` if every comma divides cells. Decimal commas need another delimiter."
        )
    return "\t" if best == " " and _spaces_are_within_cells(sample) else best


def _spaces_are_within_cells(sample: list[str]) -> bool:
    """Tell whether a file is one column, or has tabs in each line just where its header has them."""
    rows = [split(line, " ") for line in sample]
    if all(len(cells) == 1 for cells in rows if any(map(is_number, cells))):
        return True
    tabs = {line.count("\t") for line in sample}
    return len(tabs) == 1 and tabs != {0} and not any(map(is_number, rows[0]))


def _fitness(sample: list[str], delimiter: str) -> tuple[int, int]:
    """Count the lines that a delimiter splits cleanly, and the digits that it turns into numbers."""
    clean_lines = digits = 0
    for line in sample:
        if delimiter != " " and delimiter not in line:
            continue
        cells = split(line, delimiter)
        numeric = [cell for cell in cells if is_number(cell) and not (" " in cell and delimiter in ",\t")]
        other = set(cells) - set(numeric)
        stray = any(_STRAY_DELIMITER.search(cell) and f'"{cell}"' not in line for cell in other)
        clean_lines += bool(numeric) and not stray
        digits += sum(character.isdigit() for cell in numeric for character in cell)
    return clean_lines, digits


def _tabs_only_align(sample: list[str]) -> bool:
    """Tell whether runs of tabs line the columns up, and do not stand for empty cells."""
    rows = [split(line, "\t") for line in sample if "\t" in line]
    ragged = len({len(row) for row in rows}) > 1
    equally_filled = len({sum(map(bool, row)) for row in rows}) == 1
    return ragged and equally_filled and not any(" " in cell for row in rows for cell in row)


def _has_commas_of_two_kinds(line: str) -> bool:
    """Tell whether a line reads as "0,1, 2,5" does."""
    cells = [cell.strip() for cell in line.split(", ")]
    return len(cells) > 1 and "." not in line and all(map(is_number, cells)) and "," in "".join(cells)


def _may_be_decimal_commas(lines: list[str]) -> bool:
    """Tell whether each line below the names could be one number, as "1,5" could."""
    start = next((index for index, line in enumerate(lines[:_SAMPLE]) if is_number(line.strip())), None)
    if start is None or any(is_number(line.split(",")[0].strip()) for line in lines[:start]):
        return False
    return all(
        is_number(line.strip()) and "." not in line and " " not in line.strip() for line in lines[start:]
    )
