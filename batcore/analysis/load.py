"""Opening a saved result."""

import dataclasses
import os

import numpy as np

from batcore.analysis.find_mode import find_mode
from batcore.errors import ModelError
from batcore.io.checkpoint import is_checkpoint
from batcore.io.opening import file_and_part
from batcore.model.black_box import BlackBox
from batcore.model.model import Model, require_model
from batcore.results.result import Result
from batcore.results.storage import read_result
from batcore.run.checkpoint import load_checkpoint
from batcore.run.identity import model_change
from batcore.stats.types import Array

_CHECKED_DRAWS = 8


def load(path: str | os.PathLike[str], model: Model | None = None) -> Result:
    """Open a saved result. It prints the summary that it printed before it was saved.

    Parameters
    ----------
    path
        A netCDF or ROOT file that `Result.save` wrote, a posterior that PyMC or ArviZ saved, Markov chains
        of C++ BAT, or a checkpoint. ``"runs.root:0"`` is the first of several appended runs, the last being
        the default, and ``"chains.root:name"`` one of several models of C++ BAT.
    model
        The model that was sampled. A file holds no code, so bands and plots of the fit need it. For draws
        from another program it also gives the priors and bounds.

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
    file, part = file_and_part(path)
    model = None if model is None else require_model(model)
    if is_checkpoint(file):
        return load_checkpoint(file, model)
    result = read_result(file, part)
    return result if model is None else _with_model(result, model, str(file))


def _with_model(result: Result, model: Model, source: str) -> Result:
    reason = (
        _other_parameters(result, model) or _other_ranges(result, model) or _other_likelihood(result, model)
    )
    if reason:
        raise ModelError(f"This is not the model of {source}: {reason}. Give that model, or none.")
    if result.priors:
        return dataclasses.replace(result, model=model, priors=model.priors)

    bounds = {**result.bounds, **_ranges(model)}
    result = dataclasses.replace(result, model=model, priors=model.priors, fixed=model.fixed, bounds=bounds)
    if result.mode:
        return result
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


def _ranges(model: Model) -> dict[str, tuple[float, float]]:
    ends = zip(model._separate.lower.tolist(), model._separate.upper.tolist(), strict=True)
    return dict(zip(model._layout.labels, ends, strict=True))


def _other_ranges(result: Result, model: Model) -> str | None:
    for label, (lower, upper) in _ranges(model).items():
        draws = result[label].draws
        stored = result.bounds.get(label, (lower, upper))
        if stored != (lower, upper) or not lower <= draws.min() <= draws.max() <= upper:
            return f"{label!r} had another range than {lower:g} to {upper:g}"
    return None


def _other_likelihood(result: Result, model: Model) -> str | None:
    if result.log_posterior is None:
        return None
    at = np.unravel_index(
        np.linspace(0, result.log_posterior.size - 1, _CHECKED_DRAWS, dtype=int), result._shape
    )
    points = model._layout.join({name: result.draws[name][at] for name in model.priors}, (_CHECKED_DRAWS,))
    stored, now = result.log_posterior[at], _log_posterior(model, points)
    # Another program may leave out constants.
    offset = 0.0 if result.priors or not np.isfinite(now[0]) else now[0] - stored[0]
    if np.allclose(now - offset, stored, rtol=1e-9, atol=1e-4):
        return None
    worst = np.argmax(np.abs(now - offset - stored))
    return (
        f"the log-posterior at {model._layout.describe(points[worst])} was {stored[worst]:.8g} and is now "
        f"{now[worst] - offset:.8g}, so the data or the function differ"
    )


def _log_posterior(model: Model, points: Array) -> Array:
    total = model._separate.log_density(points)
    for role, function in (("log_prior", model.log_prior), ("likelihood", model.likelihood)):
        if function is not None:
            possible = total > -np.inf
            total[possible] += BlackBox(function, model._layout, model.fixed, role).values(points[possible])
    return total
