"""A result as ROOT trees and histograms, and back.

The top of the file holds the last run, and the summary tree with a row for each run. Appending moves the
draws of the run before into a folder.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from batcore.errors import FileError
from batcore.io import limits
from batcore.io.names import safe_names
from batcore.io.opening import kind_of, read_bytes
from batcore.io.root_objects import open_root
from batcore.io.root_writing import make_axis, write_histogram, write_tree, writing_root
from batcore.model.layout import Layout
from batcore.results.files.description import checksum, describe, parse_description, rebuild
from batcore.results.files.root_summary import featured, with_row
from batcore.results.record import Record
from batcore.results.weighted import Weighted
from batcore.stats.frozen import seal
from batcore.stats.types import Array

DESCRIPTION = "batcore_description"
_TITLES = {"chains": "Equally weighted draws", "weighted": "Weighted originals", "summary": "One row a run"}
_OWN_BRANCHES = ("chain", "iteration", "log_posterior", "weight")
_BINS, _BINS_FOR_A_PAIR = 100, 50


@dataclass(frozen=True)
class _LastRun:
    """What appending changes in a file: the description and the trees at its top, and the summary."""

    text: str
    description: Mapping[str, Any]
    trees: Mapping[str, Mapping[str, Array]]
    summary: Mapping[str, Array]


def write_root(result: Record, path: Path, append: bool) -> None:
    last = _last_run(path) if append and path.exists() else None
    # A quantity keeps its branch name from run to run, so that a branch of the summary means one thing.
    branches = dict(last.description["branches"]) if last else {}
    new_labels = [label for label in result.names if label not in branches]
    branches |= safe_names(new_labels, [*_OWN_BRANCHES, *branches.values()])
    statistics = safe_names(result.statistics, [*_OWN_BRANCHES, *branches.values()])

    figures: dict[str, Any] = {statistics[name]: values for name, values in result.statistics.items()}
    trees = {"chains": _rows(result.draws, branches, {"log_posterior": result.log_posterior, **figures})}
    if weighted := result.weighted:
        figures = {"log_posterior": weighted.log_posterior, "weight": weighted.weights}
        trees["weighted"] = _rows(weighted.draws, branches, figures)
    trees["summary"] = with_row(last.summary if last else {}, result, branches)

    with writing_root(path, keep_content=last is not None) as file:
        if last:
            _move_to_folder(file, last)
        for name, content in trees.items():
            write_tree(file, name, _TITLES[name], content)
        columns = {label: trees["chains"][branches[label]] for label in result.names}
        file[DESCRIPTION] = describe(
            result,
            run=last.description["run"] + 1 if last else 0,
            checksum=checksum(result.draws.values()),
            branches=branches,
            statistics=statistics,
            histograms=_write_histograms(file, columns, featured(result), branches),
            weighted_shapes=weighted and {name: values.shape for name, values in weighted.draws.items()},
        )


def read_root(file: Any, run: str | None, source: object) -> Record:
    """Read the run of that number, counted from 0, or else the last."""
    description = parse_description(str(file[DESCRIPTION]), source)
    if run not in (None, str(description["run"])):
        if run not in map(str, range(description["run"])):
            raise FileError(f"{source} has no run {run!r}. Its runs are numbered 0 to {description['run']}.")
        file = file[f"run{run}"]
        description = parse_description(str(file[DESCRIPTION]), source)
    branches = description["branches"]

    changed = FileError(f"{source} is damaged or was edited: its draws are not those that were saved.")
    if file["chains"].num_entries != math.prod(next(iter(description["shapes"].values()))[:2]):
        raise changed
    draws, figures = _arrays(file["chains"], description["shapes"], branches, source)
    if checksum(draws.values()) != description["checksum"]:
        raise changed
    weighted = None
    if shapes := description["weighted_shapes"]:
        originals, own = _arrays(file["weighted"], shapes, branches, source)
        weighted = Weighted(originals, own["weight"], own.get("log_posterior"))
    return rebuild(
        description,
        source,
        draws=draws,
        log_posterior=figures.get("log_posterior"),
        statistics={name: figures[branch] for name, branch in description["statistics"].items()},
        weighted=weighted,
    )


def _last_run(path: Path) -> _LastRun:
    if kind_of(read_bytes(path, 8)) == "root":
        with open_root(path) as file:
            if DESCRIPTION in file:
                text = str(file[DESCRIPTION])
                description = parse_description(text, path)
                trees = {name: _branches(file[name]) for name in ("chains", "weighted") if name in file}
                return _LastRun(text, description, trees, _branches(file["summary"]))
    raise FileError(f"Cannot append to {path}: it is no ROOT file of batcore's results. Give another name.")


def _move_to_folder(file: Any, last: _LastRun) -> None:
    # ROOT's own cycles would not do: of those that uproot writes, ROOT takes the oldest for the newest.
    for name in (DESCRIPTION, "summary", *last.trees, *last.description["histograms"]):
        if name in file:
            del file[name]
    folder = file.mkdir(f"run{last.description['run']}")
    folder[DESCRIPTION] = last.text
    for name, content in last.trees.items():
        write_tree(folder, name, _TITLES[name], content)


def _branches(tree: Any) -> dict[str, Array]:
    return {branch.name: branch.array(library="np") for branch in tree.branches}


def _rows(
    draws: Mapping[str, Any], branches: Mapping[str, str], figures: Mapping[str, Any]
) -> dict[str, Array]:
    """Return a tree's branches, with one chain after the other."""
    layout = Layout({name: values.shape[2:] for name, values in draws.items()})
    chain, iteration = np.indices(next(iter(draws.values())).shape[:2], dtype=np.int32)
    arrays = {"chain": chain, "iteration": iteration, **figures} | {
        branches[label]: draws[name][:, :, *index] for label, (name, index) in layout.elements.items()
    }
    return {
        name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items() if values is not None
    }


def _arrays(
    tree: Any, shapes: Mapping[str, list[int]], branches: Mapping[str, str], source: object
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Undo `_rows`: return the draws by name, and the other branches."""
    limits.check_fits_in_memory(str(source), 8 * sum(map(math.prod, shapes.values())))
    lead = next(iter(shapes.values()))[:2]
    columns = _branches(tree)
    layout = Layout({name: tuple(shape[2:]) for name, shape in shapes.items()})
    draws = {
        name: seal(
            np.stack([columns.pop(branches[label]) for label in layout.labels[at]], -1).reshape(shapes[name])
        )
        for name, at in layout.slices.items()
    }
    return draws, {name: values.reshape(*lead, *values.shape[1:]) for name, values in columns.items()}


def _write_histograms(
    file: Any, columns: Mapping[str, Array], paired: list[str], branches: Mapping[str, str]
) -> list[str]:
    axes = {f"h1_{branches[label]}": [make_axis(label, values, _BINS)] for label, values in columns.items()}
    coarse = [make_axis(label, columns[label], _BINS_FOR_A_PAIR) for label in paired]
    axes |= {
        f"h2_{branches[y.title]}_vs_{branches[x.title]}": [x, y] for x, y in itertools.combinations(coarse, 2)
    }
    for name, its_axes in axes.items():
        write_histogram(file, name, its_axes)
    return list(axes)
