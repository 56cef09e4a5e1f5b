"""What `fit` and `run` do with a model: sample it, judge the fit, and write the results."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import batcore as bat
from batcore.cli.console import Outcome, tell
from batcore.cli.options import given
from batcore.errors import BatError, FileError, InputError, import_extra
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import Model
from batcore.run.normalising import FEW_DIM

RESULT_FILE = "result.nc"
_CONNECTION_SECONDS = 10


def analyse(
    model: Model,
    origin: Mapping[str, str],
    *,
    with_p_value: bool,
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
    **settings: Any,
) -> Outcome:
    """`origin` says where the model came from, and is kept in the result's `info`."""
    prepare_folder(out)
    with parallel(workers, scheduler) as hardware:
        result = bat.sample(model, **hardware, **given(**settings))
        result = dataclasses.replace(result, info={**result.info, **origin, **_data_mark(model)})
        shared = {"seed": result.info["seed"], **hardware}
        if out:
            # The draws are safe before anything else can fail or be interrupted.
            result.save(out / RESULT_FILE)
        if out and result.evidence is None:
            # Only draws that have converged can guide an integral over many parameters.
            method = "auto" if result.converged and len(result.names) > FEW_DIM else "importance"
            evidence = _if_possible("evidence", lambda: bat.evidence(model, method, result=result, **shared))
            result = dataclasses.replace(result, evidence=evidence)
        if (out or with_p_value) and model.simulate is not None:
            p_value = _if_possible("p-value", lambda: bat.p_value(model, mode=result, **shared))
            result = dataclasses.replace(result, p_value=p_value)
    if out:
        result.save(out / RESULT_FILE)
        tell(f"Saved {out / RESULT_FILE}")
        write_report(result, out)
    trusted = result.converged and (result.evidence is None or result.evidence.converged)
    return Outcome(result, as_json, trusted)


def _data_mark(model: Model) -> dict[str, str]:
    """A saved result holds no data, so this tells `compare` whether two are of the same, in any order."""
    statistic = Statistic(model.likelihood)
    if statistic.plain_terms:
        return {}
    values = np.sort(np.concatenate([data.values.ravel() for data in statistic.data_sets])) + 0.0
    rounded = np.array(np.frexp(values), "<f4")  # Single precision, at any scale.
    return {"sorted_data_checksum": hashlib.sha256(rounded.tobytes()).hexdigest()[:16]}


def prepare_folder(folder: Path | None) -> None:
    """Find out before a long run, not after it, whether its results can be written."""
    if folder is None:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    if not os.access(folder, os.W_OK):
        raise FileError(f"Cannot write into the folder {folder}: permission is denied.")


def write_report(answer: Any, folder: Path) -> None:
    bat.write_report(answer, folder)
    tell(f"Wrote {folder / 'report.html'}")


@contextmanager
def parallel(workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Yield the verbs' keywords for --workers or --scheduler."""
    if scheduler is None:
        yield given(workers=workers)
        return
    if workers is not None:
        raise InputError("Give either --workers or --scheduler. A Dask cluster brings its own workers.")
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        yield {"executor": client}


def _if_possible(what: str, compute: Callable[[], Any]) -> Any:
    """A model may have no evidence or no p-value, and its posterior is still of use."""
    try:
        return compute()
    except BatError as error:
        tell(f"Note: There is no {what}. {error}")
        return None
