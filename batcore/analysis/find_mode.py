"""The verb `find_mode`."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.audit.checks import likelihood_problems
from batcore.errors import BackendError, ConvergenceWarning, warn
from batcore.model.model import Model, parameters_of, require_model
from batcore.plugin.contract import Optimum
from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import Backend
from batcore.plugin.screening import prepare
from batcore.plugin.target import Target
from batcore.plugin.toolkit.peaks import find_peaks, highest_point
from batcore.results.mode import Mode
from batcore.results.result import Result
from batcore.run.calling import blaming, find_backend, import_libraries, sentences, until_agreed
from batcore.run.given_starts import posterior_points, start_points
from batcore.run.pool import open_pool
from batcore.run.record import run_info
from batcore.run.seeds import STARTS, resolve_seed, stream
from batcore.stats.ascent import snap_to_bounds
from batcore.stats.derivatives import curvature
from batcore.stats.types import Array

# For a cheap likelihood, and for a black box.
CLIMBS = 768, 64
# By whether the likelihood is compiled.
OPTIMISED_PEAKS = {True: 5, False: 3}
# An optimiser that leaves this much log-posterior to be gained is a seventh of a standard deviation off,
# and its errors are those of another point.
SHORTFALL = 0.01


def find_mode(
    model: Model,
    backend: str = "minuit",
    *,
    start: Any = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> Mode:
    """Find the global maximum of the posterior, in the user's own parameters.

    Many climbs from prior draws find the peaks, and the optimiser is run from the highest ones.

    Parameters
    ----------
    model
        The model.
    backend
        The optimiser: "minuit", "scipy" or a plugin's.
    start
        A dict by name or a `Mode`, as one more start. A `Result`'s draws take the place of the prior draws.
    seed, workers, executor, options, **backend_options
        As for `sample`.

    Examples
    --------
    >>> model = bat.Model(lambda x: -0.5 * (x - 10) ** 2, {"x": (9, 12)})
    >>> mode = bat.find_mode(model, seed=1)
    >>> print(f"{mode.values['x']:.2f} ± {mode.errors['x']:.2f}")
    10.00 ± 1.00
    """
    model, seed = require_model(model), resolve_seed(seed)
    optimizer, options = find_backend("optimizer", backend, options, backend_options, find_mode)
    import_libraries(model.compile is not False)
    began = time.perf_counter()
    given = None if start is None else _given_starts(model, start, stream(seed, STARTS))
    with open_pool(workers, executor) as pool:
        posterior = prepare(model, pool, None if isinstance(start, Result) else given)
        starts = (
            0
            if isinstance(start, Result)
            else max(posterior.affordable(*CLIMBS) * 4 // max(posterior.dim, 4), 8)
        )
        best, value = until_agreed(
            posterior,
            lambda: _optimise(optimizer, options, posterior, stream(seed), starts, given),
            lambda found: found[0].point[None],
        )
        sides = np.select(
            [best.point == posterior.priors.lower, best.point == posterior.priors.upper],
            ["lower", "upper"],
            "",
        )
        at_bound = {
            label: str(side) for label, side in zip(posterior.layout.labels, sides, strict=True) if side
        }
        # An optimiser's own transformation squeezes its errors to nothing on a bound.
        covariance = (
            _covariance(posterior, best.point) if best.covariance is None or at_bound else best.covariance
        )
        problems = (*best.problems, *likelihood_problems(posterior, best.point))
    if problems:
        warn(f"The mode cannot be trusted. {' '.join(problems)}", ConvergenceWarning)
    return Mode(
        values=parameters_of(model).values_at(best.point),
        errors=parameters_of(model).layout.named(np.sqrt(np.diag(covariance))),
        covariance=covariance,
        log_posterior=value,
        log_likelihood=float(parameters_of(model).box(model.likelihood).values(best.point[None])[0]),
        at_bound=at_bound,
        problems=problems,
        name=model.name,
        info=run_info(optimizer, posterior, seed, options, time.perf_counter() - began),
    )


def _given_starts(model: Model, start: Any, rng: np.random.Generator) -> Array:
    if not isinstance(start, Result):
        return start_points(model, start, None, rng)
    points = posterior_points(model, start)
    points = points[rng.integers(len(points), size=15)]
    if all(name in start.mode for name in model.priors):
        points = np.concatenate([parameters_of(model).layout.join(start.mode)[None], points])
    return np.clip(points, parameters_of(model).priors.lower, parameters_of(model).priors.upper)


def _optimise(
    optimizer: Backend,
    options: Mapping[str, Any],
    posterior: Posterior,
    rng: np.random.Generator,
    starts: int,
    given: Array | None,
) -> tuple[Optimum, float]:
    with posterior.exploring():
        peaks = find_peaks(posterior, rng, max(starts, 2), given)
        candidates = posterior.unconstrained.to_points(np.array([peak.center for peak in peaks]))
        candidates = candidates if given is None else np.concatenate([candidates, given[:1]])
        values = posterior.log_posterior(candidates)
    order = np.argsort(-values)[: OPTIMISED_PEAKS[posterior.is_compiled]]
    with blaming(optimizer):
        found = [
            _checked(
                optimizer,
                posterior,
                optimizer.function(Target(posterior), rng, start=candidates[row].copy(), **options),
            )
            for row in order[values[order] >= values.max() - 5 - posterior.dim]
        ]
    values = posterior.log_posterior(np.array([optimum.point for optimum in found]))
    best = found[int(np.argmax(values))]
    point, value = snap_to_bounds(
        posterior.log_posterior,
        best.point,
        float(values.max()),
        posterior.priors.lower,
        posterior.priors.upper,
        posterior.priors.scale,
    )
    # Optimisers can report success without having moved, and stall against a constraint, so the core climbs on.
    higher, higher_value = highest_point(posterior, np.stack([point, candidates[order[0]]]))
    if higher_value - value > SHORTFALL:
        return Optimum(higher, None, best.problems), higher_value
    if higher_value - value > 1e-7:
        point, value = higher, higher_value
    return Optimum(point, best.covariance, best.problems), value


def _checked(optimizer: Backend, posterior: Posterior, optimum: Any) -> Optimum:
    if not isinstance(optimum, Optimum):
        raise BackendError(f"{optimizer} must return an Optimum, but returned {type(optimum).__name__}.")
    point = np.asarray(optimum.point, dtype=float)
    if point.shape != (posterior.dim,) or not posterior.priors.contains(point):
        raise BackendError(
            f"{optimizer} must return a point of shape ({posterior.dim},) within the ranges: {point}."
        )
    covariance = None if optimum.covariance is None else np.asarray(optimum.covariance, dtype=float)
    if covariance is not None and covariance.shape != (posterior.dim, posterior.dim):
        raise BackendError(
            f"{optimizer} returned a covariance of shape {covariance.shape} for {posterior.dim} parameters."
        )
    usable = covariance is not None and np.isfinite(covariance).all() and np.all(np.diag(covariance) > 0)
    return Optimum(point, covariance if usable else None, sentences(optimum.problems))


def _covariance(posterior: Posterior, point: Array) -> Array:
    """The inverse curvature, measured just inside any bound. Where there is none, each parameter's local width."""
    scales = posterior.local_scales(point)
    steps = np.minimum(0.02 * scales, (posterior.priors.upper - posterior.priors.lower) / 4)
    inside = np.clip(point, posterior.priors.lower + 1.01 * steps, posterior.priors.upper - 1.01 * steps)
    with posterior.exploring():
        bends = curvature(posterior.log_posterior, inside, np.diag(steps))
    curved = np.diag(bends) > 1e-7
    covariance = np.diag(scales**2)
    block = np.ix_(curved, curved)
    if curved.any() and np.isfinite(bends[block]).all() and np.linalg.eigvalsh(bends[block]).min() > 0:
        covariance[block] = np.linalg.inv(bends[block]) * np.outer(steps, steps)[block]
    return covariance
