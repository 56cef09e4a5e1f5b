"""Opening a ROOT file, and reading its graphs, histograms and flat trees as columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from batcore.errors import DataError, UnknownNameError, import_extra, suggest
from batcore.io import limits
from batcore.io.columns import Column, Table
from batcore.io.opening import reading

_TABLE_CLASSES = ("TGraph", "TH1", "TProfile", "TTree", "TNtuple")


@contextmanager
def open_root(path: Path) -> Iterator[Any]:
    uproot = import_extra("uproot", "root")
    # Given a name, uproot would read a colon in it as the start of an object's name, or of an address.
    with reading(path, "a ROOT file"), open(path, "rb") as handle, uproot.open(handle) as file:
        if file.file.fEND > path.stat().st_size:
            raise EOFError(f"{path.stat().st_size} of {file.file.fEND} bytes are there")
        yield file


def root_columns(path: Path, name: str | None) -> Table:
    """Read the named object, or else the only one that can be a table."""
    with open_root(path) as file:
        classes = file.classnames(cycle=False)
        tables = [key for key, kind in classes.items() if _is_table(kind)]
        if name is None and len(tables) != 1:
            raise DataError(
                f"Name a graph, histogram or tree of {path}, as in {path}:NAME. {suggest('', tables)}"
            )
        name = tables[0] if name is None else name.strip("/")
        kind = classes.get(name.partition(";")[0])
        if kind is None or name not in file:
            raise UnknownNameError(f"{path} has no object {name!r}. {suggest(name, tables)}")
        source = f"{path}:{name}"
        if not _is_table(kind):
            raise DataError(f"{source} is a {kind}, not a graph, a TH1 or a tree. {suggest(name, tables)}")
        read = _graph if kind.startswith("TGraph") else _tree if kind[:2] in ("TT", "TN") else _histogram
        arrays, notes = read(file[name], source)
    if not arrays or not len(next(iter(arrays.values()))):
        raise DataError(f"{source} holds no numbers.")
    return Table(source, [_column(source, *item) for item in arrays.items()], notes)


def _is_table(kind: str) -> bool:
    return kind.startswith(_TABLE_CLASSES) and not any(part in kind for part in ("2D", "3D", "Multi"))


def _graph(graph: Any, source: str) -> tuple[dict[str, Any], list[str]]:
    members = {
        "x": "fX",
        "y": "fY",
        "sigma": "fEY",
        "sigma_below": "fEYlow",
        "sigma_above": "fEYhigh",
        "sigma_x": "fEX",
        "sigma_x_below": "fEXlow",
        "sigma_x_above": "fEXhigh",
    }
    arrays = {name: graph.member(member) for name, member in members.items() if graph.has_member(member)}
    # ROOT stores errors in x whether or not the graph was given any.
    errors_in_x = [name for name in arrays if name.startswith("sigma_x")]
    if not any(np.any(arrays[name]) for name in errors_in_x):
        arrays = {name: values for name, values in arrays.items() if name not in errors_in_x}
    return arrays, []


def _histogram(histogram: Any, source: str) -> tuple[dict[str, Any], list[str]]:
    edges, contents = histogram.axis().edges(), histogram.values(flow=True)
    is_profile = histogram.classname == "TProfile"
    arrays = {
        "x": (edges[:-1] + edges[1:]) / 2,
        "y" if is_profile else "counts": contents[1:-1],
        "sigma": histogram.errors(),
        "lower": edges[:-1],
        "upper": edges[1:],
    }
    outside = f"The underflow ({contents[0]:g}) and the overflow ({contents[-1]:g}) are not among the bins."
    return arrays, [outside] if contents[0] or contents[-1] else []


def _tree(tree: Any, source: str) -> tuple[dict[str, Any], list[str]]:
    flat = [branch for branch in tree.branches if is_flat(branch)]
    limits.check_table_shape(source, tree.num_entries, len(flat))
    others = [branch.name for branch in tree.branches if not is_flat(branch)]
    note = f"These branches do not hold one number an entry, and are left out: {', '.join(others)}."
    return {branch.name: branch.array(library="np") for branch in flat}, [note] if others else []


def is_flat(branch: Any) -> bool:
    """Tell whether a branch holds one number for each entry."""
    dtype = getattr(branch.interpretation, "to_dtype", None)
    return dtype is not None and dtype.kind in "biuf"


def _column(source: str, name: str, stored: Any) -> Column:
    values = np.asarray(stored, dtype=float)
    bad = np.flatnonzero(~np.isfinite(values))
    if not bad.size:
        return Column(name, values)
    return Column(
        name,
        values,
        DataError(f"{source}, row {bad[0] + 1}, column {name!r}: {values[bad[0]]} is not a finite number."),
    )
