"""Reading columns of numbers from text, xlsx and ROOT files."""

import gzip
import io
import os
from collections.abc import Sequence

from batcore.errors import FileError
from batcore.io import limits
from batcore.io.body import grid_columns
from batcore.io.columns import Columns, Table
from batcore.io.delimited import text_grid
from batcore.io.grid import Dialect
from batcore.io.opening import file_and_part, kind_of, read_bytes, reading
from batcore.io.root_objects import root_columns
from batcore.io.spreadsheet import sheet_grid

__all__ = ["Columns", "read_table"]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip: int = 0,
) -> Columns:
    """Read columns of numbers from a text, CSV, TSV, xlsx or ROOT file.

    The encoding, the delimiter, the decimal mark and the header are found from the file. Comments, blank
    rows, titles and a row of units are passed over. The options settle what a file leaves ambiguous.

    Parameters
    ----------
    path : str or path
        The file. ``"file.root:name"`` names a graph, a TH1 or a tree, and ``"file.xlsx:name"`` a sheet.
        A TGraphErrors gives x, y and sigma, and sigma_x if it has errors in x. A TH1 gives x (the bins'
        centres), counts, sigma, lower and upper.
    columns : sequence of str or int, optional
        The columns to keep, in this order. Gaps and text in the others then do no harm.
    delimiter : str, optional
        The character between cells. " " stands for any white space.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then group digits.
    encoding : str, optional
        Such as "cp1251". It matters only for names in a legacy code page.
    header : bool, optional
        Whether the first line that is read names the columns.
    skip : int, default 0
        The number of lines to pass over at the top.

    Returns
    -------
    Columns

    Raises
    ------
    DataError
        If a value is missing, ambiguous or not a finite number. The message gives its line and column.
    FileError
        If the file is absent, damaged or no table.

    Examples
    --------
    >>> _ = open("data.csv", "w").write("x;y;error\\n1;2,5;0,1\\n2;4,5;0,2\\n")
    >>> x, y, sigma = bat.read_table("data.csv")
    >>> y
    array([2.5, 4.5])
    """
    return open_table(path, Dialect(delimiter, decimal, encoding, header, skip)).select(columns)


def open_table(path: str | os.PathLike[str], dialect: Dialect) -> Table:
    """Read a table, leaving each column's fault to be raised when that column is asked for."""
    file, part = file_and_part(path)
    source = str(file)
    # A pipe can be read only once, so it is not looked into beforehand.
    if os.path.isfile(file):
        if kind_of(read_bytes(file, 8)) == "root":
            return root_columns(file, part)
        limits.check_table_bytes(source, file.stat().st_size)
    content = read_bytes(file, limits.TABLE_BYTES + 1)
    if kind_of(content) == "gzip":
        with reading(source, "a gzip file"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.TABLE_BYTES + 1)
    limits.check_table_bytes(source, len(content))

    kind = kind_of(content)
    if kind == "zip":
        return grid_columns(sheet_grid(content, source, part, dialect), dialect)
    if kind == "xls":
        raise FileError(f"{source} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if kind in ("hdf5", "netcdf3"):
        raise FileError(
            f"{source} is a netCDF or HDF5 file, not a table. A saved result is opened by `load`."
        )
    if part is not None:
        raise FileError(f"{source} is neither a ROOT file nor a workbook, so it has no part {part!r}.")
    return grid_columns(text_grid(content, source, dialect), dialect)
