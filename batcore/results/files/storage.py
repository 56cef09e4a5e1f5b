"""Saving a result, reading one back, and handing one to ArviZ."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from batcore.errors import FileError, InputError, import_extra, suggest
from batcore.io import cpp_bat, netcdf
from batcore.io.atomic import taking_turns
from batcore.io.opening import kind_of, read_bytes, reading
from batcore.io.root_objects import open_root
from batcore.results.files import arviz_layout, root_layout
from batcore.results.files.arviz_pointwise import with_pointwise
from batcore.results.findings import note
from batcore.results.foreign_draws import judged_draws
from batcore.results.record import Record


def save_result(result: Record, path: str | os.PathLike[str], *, append: bool = False) -> None:
    """Write ROOT if the name ends in ".root", and else netCDF."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a file, but got a {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.suffix.lower() != ".root":
        if append:
            raise InputError(f"Only a ROOT file can be appended to, and {path} does not end in '.root'.")
        netcdf.write_groups(path, arviz_layout.as_groups(result))
    elif append:
        with taking_turns(path):
            root_layout.write_root(result, path, append=True)
    else:
        root_layout.write_root(result, path, append=False)


def to_arviz(result: Record, pointwise: bool = False) -> Any:
    """Return an `InferenceData` for ArviZ 0.x, and a `DataTree` for 1.x."""
    import xarray as xr

    arviz = import_extra("arviz", "arviz")
    result, further = with_pointwise(result) if pointwise else (result, {})
    # Copies, because ArviZ's users change their data in place.
    datasets = {
        name: netcdf.as_dataset(group).copy(deep=True)
        for name, group in arviz_layout.as_groups(result).items()
    } | further
    if not arviz.__version__.startswith("0."):
        return xr.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)


def read_record(path: Path, part: str | None) -> Record:
    """Read a result, ArviZ's posterior or C++ BAT's chains. `part` picks one of several in a ROOT file."""
    kind = kind_of(read_bytes(path, 8))
    if kind == "root":
        with open_root(path) as file:
            if root_layout.DESCRIPTION in file:
                return root_layout.read_root(file, part, path)
            return _from_cpp_bat(file, part, path)
    if kind != "hdf5":
        raise FileError(
            f"{path} is no saved result: it is neither a netCDF-4 nor a ROOT file. Nor is it a chain of CmdStan "
            "or cobaya, or one of GetDist with its file .paramnames beside it. "
            "A table of data is read by `read_table`, and fitted by `batcore fit`."
        )
    if part is not None:
        raise FileError(f"{path} holds one result, so it has no part {part!r}.")
    with reading(path, "a saved result"):
        return arviz_layout.from_groups(netcdf.read_groups(path, arviz_layout.GROUPS), path)


def _from_cpp_bat(file: Any, model: str | None, path: Path) -> Record:
    models = cpp_bat.model_names(file)
    if not models:
        raise FileError(
            f"{path} holds neither a result of batcore nor Markov chains of C++ BAT. Histograms are not "
            "enough: have C++ BAT call WriteMarkovChain."
        )
    model = models[0] if model is None and len(models) == 1 else model
    if model not in models:
        raise FileError(f"Name one of the models in {path}, as in {path}:NAME. {suggest(model, models)}")
    chains = cpp_bat.read_chains(file, model, str(path))
    log_posterior = chains.statistics.pop("log_posterior", None)
    result = judged_draws(chains.draws, chains.bounds, log_posterior, model)
    return dataclasses.replace(
        result,
        mode={**result.mode, **chains.fixed},
        fixed=chains.fixed,
        findings=(*result.findings, *(note("imported", text) for text in chains.notes)),
        statistics=chains.statistics,
        info={"backend": "C++ BAT"},
    )
