"""Opening a saved result, or another program's chains."""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from batcore.analysis.find_mode import find_mode
from batcore.audit.chains import chain_findings
from batcore.audit.engine import engine_findings
from batcore.errors import CheckpointError, ModelError
from batcore.io.chains import find_run, listed_run
from batcore.io.checkpoint import ENSEMBLE_TEST, CheckpointFile, is_checkpoint
from batcore.io.opening import file_and_part
from batcore.model.model import Model, parameters_of, require_model
from batcore.model.parameters import ParameterSpace
from batcore.model.priors import prior_from_dict
from batcore.model.separate_priors import Ranges
from batcore.results.files.storage import read_record
from batcore.results.findings import problem
from batcore.results.foreign_chains import checked_burn, from_run, without_start
from batcore.results.record import Record, fields_of, shape_of
from batcore.results.result import Result
from batcore.run.assembly import as_result, equally_weighted
from batcore.run.checkpoint import replay
from batcore.run.collection import Collection
from batcore.run.identity import model_change
from batcore.run.repeats import quietly
from batcore.run.seeds import RESAMPLING_AND_CHECKS, stream

_CHECKED_DRAWS = 8
# How far a stored log-posterior may be from the model's. Other programs round what they write, to six digits or more.
# Each is a relative and an absolute one.
_OWN_TOLERANCES, _FOREIGN_TOLERANCES = (1e-9, 1e-4), (1e-6, 0.01)

FileName = str | os.PathLike[str]


def load(path: FileName | Sequence[FileName], model: Model | None = None, *, burn: float = 0) -> Result:
    """Open a saved result, which prints the summary that it printed before; or judge another program's chains.

    Parameters
    ----------
    path
        A netCDF or ROOT file that `Result.save` wrote, a posterior that PyMC or ArviZ saved, Markov chains
        of C++ BAT, or a checkpoint. ``"runs.root:0"`` is the first of several appended runs, the last being
        the default, and ``"chains.root:name"`` one of several models of C++ BAT.
        Or the chains of GetDist or cobaya, by their root name or any of their files; a CSV file of CmdStan,
        or the root name of numbered ones; or emcee's HDF5 file. A list of such chains reads just those.
    model
        The model that was sampled. A file holds no code, so bands and plots of the fit need it. For draws
        from another program it also gives the priors and bounds, and for emcee's the names.
    burn
        The share of each chain to drop from its start. The rest is judged afresh.

    Raises
    ------
    FileError
        If the file is absent, damaged, of another kind, or in a newer version of the format.
    ModelError
        If `model` has other parameters, priors or data than those of the saved run.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 1000))})
    >>> result.save("fit.nc")
    >>> bat.load("fit.nc").summary() == result.summary()
    True
    """
    model, burn = None if model is None else require_model(model), checked_burn(burn)
    if isinstance(path, list | tuple):
        run, source = listed_run(path), ", ".join(map(str, path))
    else:
        file, part = file_and_part(path)  # type: ignore[arg-type]
        if os.path.isfile(file) and is_checkpoint(file):
            result = _from_checkpoint(file, model)
            return Result(**fields_of(without_start(result, burn))) if burn else result
        found, source = find_run(file, part), str(file)
        if found is None:
            record = read_record(file, part)
            return _with_model(without_start(record, burn) if burn else record, model, source)
        run = found
    return _with_model(from_run(run, burn, parameters_of(model).layout if model else None), model, source)


def _from_checkpoint(path: str | os.PathLike[str], model: Model | None) -> Result:
    """The draws that a checkpoint holds, marked as incomplete. A run may be writing to it meanwhile."""
    records = CheckpointFile(path).records()
    header = next(records, None)
    if header and header["run"]["backend"] == ENSEMBLE_TEST:
        raise CheckpointError(
            f"The checkpoint {path} is of an ensemble test, and holds no draws. "
            "Call ensemble_test with it as before, which gives the answer at once."
        )
    records = ({**record, **record.get("reported", {})} for record in records)
    collection = Collection(header["run"]["thin"] if header else 1)
    if header is None or replay(records, collection) is None or not collection.has_draws:
        raise CheckpointError(f"The checkpoint {path} holds no draws yet.")
    stored, run = header["model"], header["run"]
    if model is not None and (change := model_change(stored, model)):
        raise CheckpointError(f"The checkpoint {path} is of another model: {change}.")
    originals = collection.finish(None)
    draws, ess_limit = equally_weighted(
        originals, None, collection.thin, stream(run["seed"], RESAMPLING_AND_CHECKS)
    )
    priors = {name: prior_from_dict(description) for name, description in stored["priors"].items()}
    parameters = parameters_of(model) if model else ParameterSpace(Ranges(priors), stored["fixed"])  # type: ignore[arg-type]
    result = as_result(draws, originals, ess_limit, parameters)
    incomplete = "These are a checkpoint's incomplete draws. Call `sample` again to finish and judge them."
    findings = (problem("incomplete", incomplete), *chain_findings(draws, result), *engine_findings(draws))
    options = {
        name.removeprefix("option "): value for name, value in run.items() if name.startswith("option ")
    }
    info = {name: run[name] for name in ("backend", "seed", "thin", "compiled")}
    info |= {"options": options, "versions": header["versions"], "incomplete": True}
    return dataclasses.replace(
        result, name=stored["name"], model=model, findings=findings, info={**draws.info, **info}
    )


def _with_model(record: Record, model: Model | None, source: str) -> Result:
    result = Result(**fields_of(record))
    if model is None:
        return result
    reason = (
        _other_parameters(result, model) or _other_ranges(result, model) or _other_likelihood(result, model)
    )
    if reason:
        raise ModelError(f"This is not the model of {source}: {reason}. Give that model, or none.")
    if result.priors:
        return dataclasses.replace(result, model=model, priors=model.priors)

    bounds = {**result.bounds, **parameters_of(model).bounds}
    result = dataclasses.replace(result, model=model, priors=model.priors, fixed=model.fixed, bounds=bounds)
    if result.mode:
        return result
    with quietly():
        return dataclasses.replace(result, mode=find_mode(model, start=result, seed=0).values)


def _other_parameters(result: Result, model: Model) -> str | None:
    for name, prior in model.priors.items():
        if name not in result.draws or result.draws[name].shape[2:] != prior.shape:
            return f"it has no draws of {name!r}" + f" with the shape {prior.shape}" * (name in result.draws)
    if result.priors:
        priors = {name: prior.to_dict() for name, prior in result.priors.items()}
        return model_change({"priors": priors, "fixed": result.fixed}, model)
    for name, value in result.fixed.items():
        if name not in model.fixed or not np.array_equal(value, model.fixed[name]):
            return f"{name!r} was fixed at {value}"
    return None


def _other_ranges(result: Result, model: Model) -> str | None:
    for label, (lower, upper) in parameters_of(model).bounds.items():
        draws = result[label].draws
        stored = result.bounds.get(label, (lower, upper))
        if stored != (lower, upper) or not lower <= draws.min() <= draws.max() <= upper:
            return f"{label!r} had another range than {lower:g} to {upper:g}"
    return None


def _other_likelihood(result: Result, model: Model) -> str | None:
    if result.log_posterior is None:
        return None
    at = np.unravel_index(
        np.linspace(0, result.log_posterior.size - 1, _CHECKED_DRAWS, dtype=int), shape_of(result)
    )
    points = parameters_of(model).layout.join(
        {name: result.draws[name][at] for name in model.priors}, (_CHECKED_DRAWS,)
    )
    stored, now = (
        result.log_posterior[at],
        parameters_of(model).log_posterior(model.log_prior, model.likelihood, points, "math"),
    )
    # Another program may leave out constants.
    offset = 0.0 if result.priors or not np.isfinite(now[0]) else now[0] - stored[0]
    if np.allclose(now - offset, stored, *(_OWN_TOLERANCES if result.priors else _FOREIGN_TOLERANCES)):
        return None
    worst = np.argmax(np.abs(now - offset - stored))
    where = parameters_of(model).layout.describe(points[worst])
    return (
        f"the log-posterior at {where} was {stored[worst]:.8g} and is now "
        f"{now[worst] - offset:.8g}, so the data or the function differ"
    )
