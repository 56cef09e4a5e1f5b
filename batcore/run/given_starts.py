"""The forms of `start=`, as flat points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batcore.errors import InputError, suggest
from batcore.model.model import Model, parameters_of
from batcore.results.mode import Mode
from batcore.results.record import shape_of
from batcore.results.result import Result
from batcore.stats.frozen import FrozenDict
from batcore.stats.types import Array


def start_points(model: Model, start: Any, chains: int | None, rng: np.random.Generator) -> Array:
    """Return the starts, of shape (chains, dim). Parameters that are left out come from their priors."""
    if isinstance(start, Result):
        points = posterior_points(model, start)
        points = points[
            np.linspace(len(points) - 1, 0, chains or shape_of(start)[0], endpoint=False).astype(int)
        ]
    elif isinstance(start, Mode | Mapping):
        points = _from_dict(model, start.values if isinstance(start, Mode) else start, chains, rng)
    elif isinstance(start, Sequence) and start and all(isinstance(one, Mapping) for one in start):
        if chains not in (None, len(start)):
            raise InputError(f"start has {len(start)} entries, but there are {chains} chains.")
        points = np.concatenate([_from_dict(model, one, 1, rng) for one in start])
    else:
        raise InputError(
            f"start must be a dict by name, a list of those, a Mode or a Result, but is {start!r}."
        )
    priors = parameters_of(model).priors
    outside = ~((points >= priors.lower) & (points <= priors.upper) & np.isfinite(points))
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise InputError(
            f"The start of {priors.layout.labels[column]!r} is {points[row, column]:g}, outside its prior's range "
            f"[{priors.lower[column]:g}, {priors.upper[column]:g}]."
        )
    if not (is_allowed := priors.contains(points)).all():
        where = ", ".join(
            f"{label}={x:g}"
            for label, x in zip(priors.layout.labels, points[np.argmin(is_allowed)], strict=True)
        )
        raise InputError(f"The priors rule out the start {where}.")
    return points


def chains_in(model: Model, start: Any) -> int | None:
    """The number of chains that a start gives one point each, if it does."""
    if isinstance(start, Mapping):
        shapes = parameters_of(model).layout.shapes
        return next(
            (len(v) for name, v in start.items() if name in shapes and np.ndim(v) > len(shapes[name])), None
        )
    return len(start) if isinstance(start, Sequence) and not isinstance(start, str) and start else None


def posterior_points(model: Model, result: Result, most: int = 20_000) -> Array:
    """Evenly spaced draws of a result, as flat points of this model, chain after chain."""
    if not isinstance(result, Result):
        raise InputError(f"Expected a Result, but got {type(result).__name__}.")
    for name, shape in parameters_of(model).layout.shapes.items():
        if name not in result.draws or result.draws[name].shape[2:] != shape:
            raise InputError(
                f"The result has no draws of {name!r} with the shape {shape}: it is of another model."
            )
    step = max(shape_of(result)[0] * shape_of(result)[1] // most, 1)
    thinned = {name: result.draws[name][:, ::step] for name in parameters_of(model).layout.shapes}
    return (
        parameters_of(model)
        .layout.join(thinned, next(iter(thinned.values())).shape[:2])
        .reshape(-1, parameters_of(model).layout.dim)
    )


def _from_dict(model: Model, given: Mapping[str, Any], chains: int | None, rng: np.random.Generator) -> Array:
    layout = parameters_of(model).layout
    count = chains or chains_in(model, given) or 1
    values = {}
    # `result.mode` is a natural start, and holds derived quantities too.
    is_whole = all(name in given for name in layout.shapes)
    for name, value in given.items():
        if name in layout.shapes:
            try:
                values[name] = np.broadcast_to(np.asarray(value, dtype=float), (count, *layout.shapes[name]))
            except (TypeError, ValueError):
                raise InputError(
                    f"The start of {name!r} must have the shape {layout.shapes[name]}, or one such value for each "
                    f"of the {count} chains, but is {value!r}."
                ) from None
        elif name not in model.fixed and not (is_whole and isinstance(given, FrozenDict)):
            raise InputError(f"start names {name!r}, which is no parameter. {suggest(name, layout.shapes)}")
    return parameters_of(model).priors.draw(rng, count, values)
