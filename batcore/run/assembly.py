"""From a sampler's draws to a `Result`, as yet without a verdict."""

import dataclasses
from typing import Any

import numpy as np

from batcore.errors import BackendError
from batcore.model.coordinates import Coordinates
from batcore.model.parameters import ParameterSpace
from batcore.plugin.contract import Draws
from batcore.results.result import Result
from batcore.results.weighted import Weighted
from batcore.run.collection import per_draw, with_arrays
from batcore.stats.frozen import seal
from batcore.stats.types import Array
from batcore.stats.weights import resample


def equally_weighted(
    draws: Draws, wanted: int | None, thin: int, rng: np.random.Generator
) -> tuple[Draws, float]:
    """Resample each chain, and return the effective number of weighted draws, which that cannot raise."""
    if draws.weights is None:
        return draws, np.inf
    totals = draws.weights.sum(axis=1, keepdims=True)
    if not np.all(totals > 0):
        raise BackendError("The sampler gave a chain whose weights are all zero.")
    squares = np.square(draws.weights / totals).sum(axis=1)
    length = max((wanted or int(np.median(1 / squares))) // thin, 1)
    picked = np.array([resample(weights, length, rng.random()) for weights in draws.weights])
    chains = np.arange(len(picked))[:, None]
    arrays = {name: values[chains, picked] for name, values in per_draw(draws).items() if name != "weights"}
    return with_arrays(draws, arrays), chains_ess(draws.weights)


def in_user_parameters(draws: Draws, coordinates: Coordinates) -> Draws:
    if not coordinates.is_mapped:
        return draws
    log_posterior = draws.log_posterior - coordinates.log_jacobian(draws.points)
    return dataclasses.replace(draws, points=coordinates.to_user(draws.points), log_posterior=log_posterior)


def chains_ess(weights: Array) -> float:
    """Kish's effective number of weighted draws, where each chain counts alike."""
    return float(len(weights) ** 2 / np.square(weights / weights.sum(axis=1, keepdims=True)).sum())


def as_result(draws: Draws, originals: Draws, ess_limit: float, parameters: ParameterSpace) -> Result:
    """The draws by name, with the best of them as the mode. `originals` are those before `equally_weighted`."""

    def by_name(points: Any) -> dict[str, Any]:
        values = parameters.layout.split(seal(points))
        return values | parameters.derived(values)

    assert draws.log_posterior is not None
    weighted = None
    if originals.weights is not None:
        shares = originals.weights / originals.weights.sum(axis=1, keepdims=True) / len(originals.weights)
        weighted = Weighted(by_name(originals.points), shares, originals.log_posterior)
    best = np.unravel_index(np.argmax(draws.log_posterior), draws.log_posterior.shape)
    named = by_name(draws.points)
    result = Result(
        named,
        log_posterior=seal(draws.log_posterior),
        mode={**by_name(draws.points[best].copy()), **parameters.fixed},
        weighted=weighted,
        statistics={name: seal(values) for name, values in draws.statistics.items()},
        priors=parameters.priors.priors,
        fixed=parameters.fixed,
        bounds=parameters.bounds_with_derived({name: values.shape[2:] for name, values in named.items()}),
    )
    return dataclasses.replace(result, ess_limits=dict.fromkeys(result.names, ess_limit) if weighted else {})
