"""The verb `find_mode`."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.analysis.find_mode.errors import checked_covariance
from batcore.audit.checks import likelihood_findings
from batcore.errors import BackendError, ConvergenceWarning, warn
from batcore.model.layout import Layout
from batcore.model.model import Model, parameters_of, require_model
from batcore.plugin.budget import Plan
from batcore.plugin.contract import Optimum
from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import Backend
from batcore.plugin.screening import prepare
from batcore.plugin.target import Target
from batcore.plugin.toolkit.climbing import Climber
from batcore.plugin.toolkit.search import search
from batcore.results.findings import Finding, problem
from batcore.results.mode import Mode
from batcore.results.result import Result
from batcore.run.calling import (
    blaming,
    find_backend,
    import_libraries,
    search_budget,
    sentences,
    until_agreed,
)
from batcore.run.given_starts import posterior_points, start_points
from batcore.run.planning import FEWEST_TO_CLIMB
from batcore.run.pool import open_pool
from batcore.run.record import run_info
from batcore.run.seeds import STARTS, resolve_seed, stream
from batcore.stats.ascent import snap_to_bounds
from batcore.stats.types import Array

# The first starts of the search, for a cheap likelihood and for a black box. No sampler follows, so they are many.
CLIMBS = 512, 48
# The peaks that the optimiser is run from, by whether the likelihood is compiled.
OPTIMISED_PEAKS = {True: 5, False: 3}
# An optimiser that leaves this much log-posterior to be gained is a seventh of a standard deviation off,
# and its errors are those of another point.
SHORTFALL = 0.01


def find_mode(
    model: Model,
    backend: str = "minuit",
    *,
    start: Any = None,
    search_evaluations: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> Mode:
    """Find the global maximum of the posterior, in the user's own parameters.

    A global search finds the peaks, and the optimiser is run from the highest ones. The errors are checked against
    the posterior one error away.

    Parameters
    ----------
    model
        The model.
    backend
        The optimiser: "minuit", "scipy" or a plugin's.
    start
        A dict by name or a `Mode`, as one more start. A `Result`'s draws take the place of the prior draws.
    search_evaluations
        About the most evaluations that each search for peaks may make. It stops sooner once it is sure.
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
    budget = search_budget(optimizer, options, search_evaluations)
    import_libraries(model.compile is not False)
    began = time.perf_counter()
    given = None if start is None else _given_starts(model, start, stream(seed, STARTS))
    with open_pool(workers, executor) as pool:
        plan = Plan(expected=budget or FEWEST_TO_CLIMB * parameters_of(model).layout.dim)
        posterior = prepare(
            model, pool, None if isinstance(start, Result) else given, for_mode=True, plan=plan
        )
        coordinates, parameters = posterior.coordinates, posterior.parameters
        given = None if given is None else coordinates.from_user(given)
        posterior.search_budget = budget
        best, value, findings = until_agreed(
            posterior,
            lambda: _optimise(optimizer, options, posterior, stream(seed), given, isinstance(start, Result)),
            lambda found: found[0].point[None],
        )
        point, priors = coordinates.to_user(best.point), parameters.priors
        sides = np.select(
            [parameters.periods > 0, point == priors.lower, point == priors.upper], ["", "lower", "upper"], ""
        )
        at_bound = {
            label: str(side) for label, side in zip(parameters.layout.labels, sides, strict=True) if side
        }
        # An optimiser's own transformation squeezes its errors to nothing on a bound.
        covariance, of_errors = checked_covariance(
            posterior, best.point, None if at_bound or coordinates.is_discrete.any() else best.covariance
        )
        if coordinates.is_mapped:
            slopes = coordinates.derivatives(best.point)
            covariance = slopes @ covariance @ slopes.T
        of_likelihood = likelihood_findings(posterior, best.point)
    findings += [problem("engine", text) for text in best.problems] + of_errors + of_likelihood
    problems = tuple(found.sentence for found in findings)
    if problems:
        warn(f"The mode cannot be trusted. {' '.join(problems)}", ConvergenceWarning)
    return Mode(
        values=parameters.values_at(point),
        errors=Layout(parameters.layout.shapes).named(np.sqrt(np.diag(covariance))),
        covariance=covariance,
        log_posterior=value,
        log_likelihood=float(parameters.box(model.likelihood).values(point[None])[0]),
        at_bound=at_bound,
        problems=problems,
        findings=tuple(findings),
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
    given: Array | None,
    is_local: bool,
) -> tuple[Optimum, float, list[Finding]]:
    starts = 2 if is_local else max(posterior.affordable(*CLIMBS) * 4 // max(posterior.dim, 4), 8)
    survey, climber = search(posterior, rng, starts, given, is_local=is_local), Climber(posterior)
    findings = [problem("short_search", survey.doubt)] if survey.doubt and not is_local else []
    if survey.neck:
        text = "The density is highest in a neck at a bound, which holds no probability, and may have no maximum."
        findings.append(problem("no_maximum", f"{text} Sample the posterior instead."))
    with posterior.exploring():
        centers = np.array([peak.center for peak in ([survey.neck] if survey.neck else survey.peaks)])
        order = np.argsort(-posterior.log_posterior(posterior.unconstrained.to_points(centers)))
        candidates = climber.without_jacobian(centers[order[: OPTIMISED_PEAKS[posterior.is_compiled]]])
        candidates = candidates if given is None else np.concatenate([candidates, given[:1]])
        values = posterior.log_posterior(candidates)
    order = np.argsort(-values)
    with blaming(optimizer):
        found = [
            _checked(
                optimizer,
                posterior,
                optimizer.function(Target(posterior), rng, start=candidates[row].copy(), **options),
            )
            for row in order[values[order] >= values.max() - 5 - posterior.dim]
        ]
    values, priors = posterior.log_posterior(np.array([optimum.point for optimum in found])), posterior.priors
    best = found[int(np.argmax(values))]
    point, value = snap_to_bounds(
        posterior.log_posterior, best.point, float(values.max()), priors.lower, priors.upper, priors.scale
    )
    # Optimisers can report success without having moved, and stall against a constraint, so the core climbs on.
    higher, higher_value = climber.highest_point(np.stack([point, candidates[order[0]]]))
    covariance = None if higher_value - value > SHORTFALL else best.covariance
    if higher_value - value > 1e-7 or posterior.coordinates.is_discrete.any():
        point, value = higher, higher_value
    return Optimum(point, covariance, best.problems), value, findings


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
