"""Rows of numbers in a text file that a sampler wrote, and may still be writing."""

import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from batcore.errors import DataError, FileError
from batcore.io import limits
from batcore.io.decoding import decode_lines
from batcore.io.numerals import parse_number
from batcore.io.opening import read_bytes

# The comments above a chain's names take a few kilobytes.
_HEAD_BYTES = 32_768
# A spreadsheet's "#N/A" or "#DIV/0!" must not hide its row.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")


class TextChain:
    """A file's comments and its other lines, each by its number from 1. A last line without an end is left out."""

    def __init__(self, path: Path, notes: list[str]):
        self.source = str(path)
        if os.path.isfile(path):
            limits.check_table_bytes(self.source, path.stat().st_size)
        content = read_bytes(path, limits.TABLE_BYTES + 1)
        limits.check_table_bytes(self.source, len(content))
        *whole, last = decode_lines(content, self.source, None)[0]
        # Even with all its columns it may end in half a number.
        if last.strip() and not last.startswith("#"):
            notes.append(
                f"{path.name} is cut off in line {len(whole) + 1:,}, as while a run goes on. That line is left out."
            )
        limits.check_table_shape(self.source, len(whole), 1)
        self.comments: dict[int, str] = {}
        self.lines: dict[int, str] = {}
        # R and spreadsheets save a file again with quotes, and pad its short lines with commas.
        for number, line in enumerate((line.replace('"', "").strip().rstrip(",") for line in whole), 1):
            if _COMMENT.match(line):
                self.comments[number] = line[1:].strip()
            elif line:
                self.lines[number] = line

    def table(self, names: Sequence[str], delimiter: str | None, named_in: str) -> NDArray[Any]:
        """The numbers, with a row for each line and a column for each name."""
        limits.check_table_shape(self.source, len(self.lines), len(names))
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise DataError(f"{self.source}: {named_in} names two columns {repeated[0]!r}.")
        for number, line in self.lines.items():
            cells = len(line.split(delimiter, len(names)))
            if cells != len(names):
                found = f"more than {len(names)}" if cells > len(names) else cells
                raise DataError(
                    f"{self.source}, line {number:,} has {found} column{'s' * (cells != 1)}, but {named_in} calls "
                    f"for {len(names)}, divided by {'commas' if delimiter else 'spaces'}: {line[:60]!r}."
                )
        if not self.lines:
            return np.empty((0, len(names)))
        try:
            return np.loadtxt(list(self.lines.values()), delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return np.array([self._row(number, names, delimiter) for number in self.lines])

    def require(self, is_good: NDArray[Any], values: NDArray[Any], name: str, rule: str) -> None:
        if not is_good.all():
            row = int(np.argmin(is_good))
            raise DataError(
                f"{self.source}, line {list(self.lines)[row]:,}: {name} is {values[row]:g}, but {rule}."
            )

    def _row(self, number: int, names: Sequence[str], delimiter: str | None) -> NDArray[Any]:
        row = np.empty(len(names))
        for column, cell in enumerate(self.lines[number].split(delimiter)):
            try:
                row[column] = float(cell)
            except ValueError:
                # Fortran has its own ways to write an exponent. No sampler groups digits, so a comma is a fault.
                row[column] = math.nan if "," in cell else parse_number(cell.strip(), ".")
                if math.isnan(row[column]):
                    raise DataError(
                        f"{self.source}, line {number:,}: {names[column]} is {cell[:40]!r}, which is no number "
                        "as a sampler writes it."
                    ) from None
        return row


def head(path: Path) -> list[str]:
    """The first lines that are not blank, to tell who wrote a file."""
    content = read_bytes(path, _HEAD_BYTES)
    try:
        lines = decode_lines(content, str(path), None)[0]
    except (DataError, FileError):
        # The cut may fall inside a character.
        lines = content.decode("utf-8-sig", errors="replace").splitlines()
    return [line.strip() for line in lines if line.strip()]


def settings_lines(path: Path) -> list[str]:
    """The lines of a small file that describes the chains."""
    content = read_bytes(path, limits.SETTINGS_BYTES + 1)
    if len(content) > limits.SETTINGS_BYTES:
        raise FileError(
            f"{path} holds more than {limits.SETTINGS_BYTES // 10**6} MB, the limit for a chain's settings."
        )
    return decode_lines(content, str(path), None)[0]


def numbered_files(folder: Path, start: str, suffix: str) -> list[Path]:
    """The files such as ROOT_1.txt and ROOT_2.txt, in the order of their numbers. `start` is a pattern."""
    pattern = re.compile(rf"{start}([0-9]+){re.escape(suffix)}")
    try:
        found = [match for name in os.listdir(folder) if (match := pattern.fullmatch(name))]
    except (OSError, ValueError):
        return []
    return [folder / match[0] for match in sorted(found, key=lambda match: (int(match[1]), match[0]))]
