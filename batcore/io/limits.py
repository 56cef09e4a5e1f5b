"""How large an input may be. Each limit is far above real use, and is stated in docs/files.md."""

import os

from batcore.errors import DataError, FileError

TABLE_BYTES = 500_000_000
TABLE_CELLS = 30_000_000
TABLE_COLUMNS = 100_000
SETTINGS_BYTES = 1_000_000
FORMULA_CHARACTERS = 10_000
FORMULA_NESTING = 50


def check_table_bytes(source: str, size: int) -> None:
    if size > TABLE_BYTES:
        raise DataError(
            f"{source} holds more than {TABLE_BYTES // 10**6} MB, the limit for a table. "
            "Bin the data, or read them by other means and pass the arrays."
        )


def check_table_shape(source: str, rows: int, columns: int) -> None:
    if columns > TABLE_COLUMNS or rows * columns > TABLE_CELLS:
        raise DataError(
            f"{source} has {rows:,} rows of {columns:,} columns or more, but the limits for a table are "
            f"{TABLE_CELLS:,} cells and {TABLE_COLUMNS:,} columns. "
            "Bin the data, or read them by other means and pass the arrays."
        )


def check_fits_in_memory(source: str, size: int) -> None:
    """Refuse stored draws of `size` bytes that this machine cannot hold twice, as loading them does."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return
    if 2 * size > memory:
        raise FileError(
            f"{source} holds {size / 1e9:,.1f} GB of draws, more than half of this machine's "
            f"{memory / 1e9:,.1f} GB of memory. Thin the draws, or load them on a larger machine."
        )
