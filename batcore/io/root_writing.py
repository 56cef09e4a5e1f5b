"""Writing trees and histograms that ROOT itself reads."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from batcore.errors import import_extra
from batcore.io.atomic import replacing

_ROWS_IN_A_BASKET = 250_000


class Axis(NamedTuple):
    """Values with the bin of each, counted from 1 as ROOT does."""

    title: str
    values: NDArray[Any]
    edges: NDArray[Any]
    bins: NDArray[Any]


@contextmanager
def writing_root(path: str | os.PathLike[str], keep_content: bool) -> Iterator[Any]:
    """Yield a writable ROOT file that takes the place of `path` once it is whole."""
    uproot = import_extra("uproot", "root")
    with replacing(path) as scratch:
        if keep_content:
            shutil.copyfile(path, scratch)
        mode, start = ("r+b", uproot.update) if keep_content else ("w+b", uproot.recreate)
        with open(scratch, mode) as handle, start(handle) as file:
            yield file


def write_tree(file: Any, name: str, title: str, branches: Mapping[str, NDArray[Any]]) -> None:
    types = {
        key: "string" if values.dtype.kind in "OU" else (values.dtype, values.shape[1:])
        for key, values in branches.items()
    }
    # Assigning a dict would write an RNTuple, which users' macros do not expect.
    tree = file.mktree(name, types, title=title)
    for start in range(0, len(next(iter(branches.values()))), _ROWS_IN_A_BASKET):
        part = {key: values[start : start + _ROWS_IN_A_BASKET] for key, values in branches.items()}
        tree.extend(
            {key: values.tolist() if types[key] == "string" else values for key, values in part.items()}
        )


def make_axis(title: str, values: NDArray[Any], count: int) -> Axis:
    lower, upper = float(values.min()), float(values.max())
    if lower == upper:
        lower, upper = lower - (abs(lower) or 1) / 2, upper + (abs(upper) or 1) / 2
    if values.dtype.kind == "i":
        # Each bin holds equally many whole numbers, or some would stand out.
        step = int(np.ptp(values)) // count + 1
        count = int(np.ptp(values)) // step + 1
        lower = float(values.min()) - 0.5
        upper, values = lower + count * step, values.astype(float)
    bins = np.minimum((values - lower) / (upper - lower) * count, count - 1).astype(np.int16) + 1
    return Axis(title, values, np.linspace(lower, upper, count + 1), bins)


def write_histogram(file: Any, name: str, axes: Sequence[Axis]) -> None:
    """Write a TH1D or a TH2D of counts, with the sums from which ROOT takes its means and widths."""
    from uproot.writing import identify

    x, y = axes[0], axes[-1]
    # Each axis has an underflow and an overflow bin, and x runs fastest.
    row = x.edges.size + 1
    cells = x.bins if len(axes) == 1 else x.bins + row * y.bins
    counts = np.bincount(cells, minlength=int(np.prod([axis.edges.size + 1 for axis in axes])))
    entries = float(x.values.size)
    members = {
        "fName": None,
        "fTitle": " vs ".join(axis.title for axis in reversed(axes)),
        "data": counts.astype(float),
        "fSumw2": None,
        **dict.fromkeys(("fEntries", "fTsumw", "fTsumw2"), entries),
    }
    for letter, axis in zip("xy", axes, strict=False):
        members[f"fTsumw{letter}"] = axis.values.sum()
        members[f"fTsumw{letter}2"] = axis.values @ axis.values
        members[f"f{letter.upper()}axis"] = identify.to_TAxis(
            f"{letter}axis", axis.title, axis.edges.size - 1, axis.edges[0], axis.edges[-1]
        )
    file[name] = (
        identify.to_TH1x(**members)
        if len(axes) == 1
        else identify.to_TH2x(**members, fTsumwxy=x.values @ y.values)
    )
