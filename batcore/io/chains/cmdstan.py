"""The CSV files of CmdStan's sampler: its settings as comments, a line of names, and a row for each draw."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from batcore.errors import FileError
from batcore.io.chains.run import Chain, Run
from batcore.io.chains.text import TextChain, head, numbered_files

_SIGNATURE = re.compile(r'#\s*stan_version_major|"?lp__"?,')
_SETTING = re.compile(r"(\w+)\s*=\s*(\S+)")
_ELEMENT = re.compile(r"(.+?)((?:\.[1-9][0-9]{0,8}){0,30})")
# The sampler's columns, by ArviZ's names for them.
_STATISTICS = {
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
}


def is_chain(path: Path) -> bool:
    return any(map(_SIGNATURE.match, head(path)))


def files_of(root: Path) -> list[Path]:
    files = numbered_files(root.parent, f"{re.escape(root.name)}[_-]", ".csv")
    return files if any(map(is_chain, files)) else []


def roots_in(folder: Path) -> list[Path]:
    return [_root_of(file) for file in folder.glob("*.csv") if file.is_file() and is_chain(file)]


def _root_of(file: Path) -> Path:
    return file.parent / re.sub(r"[_-][0-9]+\.csv$", "", file.name)


def read_one(file: Path) -> Run:
    run, root = read([file]), _root_of(file)
    if len(files := files_of(root)) > 1:
        run.notes.append(
            f"This is one of {len(files)} files that are numbered alike. If they are chains of one run, load "
            f"{root.name} to have them all."
        )
    return run


def read(files: Sequence[Path]) -> Run:
    run = Run("CmdStan")
    for file in files:
        text = TextChain(file, run.notes)
        found = (_SETTING.match(comment) for comment in reversed(text.comments.values()))
        settings = {match[1]: match[2] for match in found if match}
        if settings.get("method", "sample") != "sample":
            raise FileError(
                f"{file} is from Stan's method {settings['method']!r}. Only the method 'sample' gives Markov chains."
            )
        if run.name and settings.get("model", run.name) != run.name:
            raise FileError(
                f"{file} is a chain of {settings['model']}, but the files before it are of {run.name}."
            )
        run.name = settings.get("model", run.name)
        run.add(_chain(text, settings, run.notes))
    for name in run.chains[0].values if run.chains else ():
        # Stan samples neither whole numbers nor NaN, so these are generated quantities.
        arrays = [chain.values[name] for chain in run.chains]
        if not all(np.isfinite(array).all() for array in arrays) or not any(
            np.any(array % 1) for array in arrays
        ):
            run.derived.add(name)
    return run


def _chain(text: TextChain, settings: dict[str, str], notes: list[str]) -> Chain:
    if not text.lines:
        return Chain(text.source, {}, np.empty(0), {})
    first = next(iter(text.lines))
    names = [name.strip() for name in text.lines.pop(first).split(",")]
    if "lp__" not in names:
        raise FileError(
            f"{text.source}, line {first}: expected CmdStan's names, which begin with 'lp__,', but found "
            f"{','.join(names)[:40]!r}. Give the file as CmdStan wrote it."
        )
    table, label = text.table(names, ",", "its line of names"), Path(text.source).name
    if warmup := min(_warmup_rows(text, settings), len(table)):
        notes.append(f"The {warmup:,} saved draws of the warm-up are left out.")
    table = table[warmup:]
    if 0 < len(table) < (wanted := _rows_of(settings, "num_samples")):
        notes.append(f"{label} has {len(table):,} of the {wanted:,} draws that its run was asked for.")
    columns = dict(zip(names, table.T, strict=True))
    statistics = {
        _STATISTICS.get(name, name[:-2]): columns.pop(name) for name in names if name.endswith("__")
    }
    if "diverging" in statistics:
        statistics["diverging"] = statistics["diverging"] != 0
    return Chain(text.source, _as_arrays(columns), np.ones(len(table)), statistics)


def _warmup_rows(text: TextChain, settings: dict[str, str]) -> int:
    for number, comment in text.comments.items():
        if comment.startswith("Adaptation terminated") and (
            rows := sum(line < number for line in text.lines)
        ):
            return rows
    # That comment is missing while the warm-up goes on, and where nothing is adapted.
    is_saved = settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    return _rows_of(settings, "num_warmup") if is_saved else 0


def _rows_of(settings: dict[str, str], name: str) -> int:
    steps, thin = (settings.get(key, "") for key in (name, "thin"))
    is_known = all(re.fullmatch("[1-9][0-9]{0,11}", text) for text in (steps, thin))
    return math.ceil(int(steps) / int(thin)) if is_known else 0


def _as_arrays(columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Join columns such as beta.1.2 into an array, where they fill one. Stan counts from 1."""
    groups: dict[str, dict[tuple[int, ...], str]] = {}
    for column in columns:
        match = _ELEMENT.fullmatch(column)
        name, indices = match.groups() if match else (column, "")
        groups.setdefault(name, {})[tuple(int(index) - 1 for index in indices.split(".")[1:])] = column
    arrays = {}
    for name, elements in groups.items():
        shape = tuple(max(indices) + 1 for indices in zip(*elements, strict=False))
        if len({len(index) for index in elements}) == 1 and math.prod(shape) == len(elements):
            stacked = np.stack([columns[elements[index]] for index in np.ndindex(shape)], axis=1)
            arrays[name] = stacked.reshape(len(stacked), *shape)
        else:
            arrays |= {column: columns[column] for column in elements.values()}
    return arrays
