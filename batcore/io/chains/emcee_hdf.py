"""The file of emcee's HDFBackend: a group with the position of every walker after every step."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from batcore.errors import FileError, suggest
from batcore.io import limits
from batcore.io.chains.run import UNNAMED, Chain, Run
from batcore.io.opening import reading


def is_chain(path: Path) -> bool:
    with _groups(path) as groups:
        return bool(groups)


def read(files: Sequence[tuple[Path, str | None]]) -> Run:
    """Read each file, or the named group of it, as one ensemble."""
    run = Run("emcee", files[0][0].stem, has_names=False)
    for path, part in files:
        with _groups(path) as groups:
            name = next(iter(groups)) if part is None and len(groups) == 1 else part
            if name not in groups:
                raise FileError(f"Name one of the runs in {path}, as in {path}:NAME. {suggest(name, groups)}")
            run.add(_ensemble(groups[name], f"{path}:{part}" if part else str(path), run))
    return run


@contextmanager
def _groups(path: Path) -> Iterator[dict[str, Any]]:
    import h5py

    # Through a file object HDF5 takes no lock, which would crash a run that is writing.
    with reading(path, "an HDF5 file"), open(path, "rb") as stream, h5py.File(stream) as file:
        names: list[str] = []
        file.visit(names.append)
        groups = {name: file[name] for name in names if isinstance(file[name], h5py.Group)}
        yield {
            name: group
            for name, group in groups.items()
            if "iteration" in group.attrs and "chain" in group and "log_prob" in group
        }


def _ensemble(group: Any, source: str, run: Run) -> Chain:
    room, walkers, _ = group["chain"].shape
    steps = int(group.attrs["iteration"])
    if not 0 <= steps <= room or group["log_prob"].shape != (room, walkers):
        raise FileError(f"{source} is damaged: its arrays do not hold the {steps:,} steps that it states.")
    # emcee makes room for the whole run at its start, and the steps that are still to come are zeros.
    if 0 < steps < room:
        run.notes.append(
            f"{Path(source).name} has {steps:,} of the {room:,} steps that its run was asked for."
        )
    stored = [group[name] for name in ("chain", "log_prob", "blobs") if name in group]
    size = sum(steps * math.prod(array.shape[1:]) * max(array.dtype.itemsize, 8) for array in stored)
    limits.check_fits_in_memory(source, size)

    def rows(array: Any) -> Any:
        return array.reshape(steps * walkers, *array.shape[2:]).astype(float)

    values = {UNNAMED: rows(group["chain"][:steps])}
    if "blobs" in group:
        blobs = group["blobs"][:steps]
        fields = {name: blobs[name] for name in blobs.dtype.names} if blobs.dtype.names else {"blobs": blobs}
        for name, array in fields.items():
            if array.dtype.kind in "biuf" and name != UNNAMED:
                values[name] = rows(array)
                run.derived.add(name)
            else:
                run.notes.append(
                    f"The blob {name!r} is left out: it is no number, or has the parameters' name."
                )
    statistics = {"log_posterior": rows(group["log_prob"][:steps])}
    return Chain(source, values, np.ones(steps * walkers), statistics, walkers)
