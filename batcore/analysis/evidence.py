"""The verb `evidence`."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.audit.checks import likelihood_findings
from batcore.audit.judged_run import Job
from batcore.audit.missed_mass import missed_mass
from batcore.audit.nan import nan_findings
from batcore.auto import is_auto
from batcore.errors import ConvergenceWarning, InputError, warn
from batcore.model.model import Model, parameters_of, require_model
from batcore.plugin.budget import Plan
from batcore.plugin.contract import Integral
from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import Backend
from batcore.plugin.screening import prepare
from batcore.plugin.target import Target
from batcore.results.evidence import Evidence
from batcore.results.result import Result
from batcore.run.calling import (
    blaming,
    checked_integral,
    find_backend,
    import_libraries,
    search_budget,
    until_agreed,
)
from batcore.run.given_starts import posterior_points
from batcore.run.normalising import analytic_evidence, as_evidence
from batcore.run.planning import FEWEST_CALLS, limit_of
from batcore.run.pool import open_pool
from batcore.run.record import run_info
from batcore.run.seeds import RESAMPLING_AND_CHECKS, resolve_seed, stream
from batcore.stats.types import Array

# Log-posteriors that differ by a constant, to within this, are of one posterior.
SAME_DENSITY = 0.01


def evidence(
    model: Model,
    backend: str = "importance",
    *,
    result: Result | None = None,
    search_evaluations: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> Evidence:
    """Integrate likelihood times prior. A model's analytic `log_evidence` is returned as it is.

    Parameters
    ----------
    model
        The model, whose priors must be proper.
    backend
        "auto", which picks a method; or one integrator: "importance", "mixture", "bridge", "mean", "cubature",
        "vegas", "dynesty", "laplace" or a plugin's.
    result
        Posterior draws of this model, which help an integrator that can use them. "bridge" needs them.
    search_evaluations, seed, workers, executor, options, **backend_options
        As for `sample`.

    Examples
    --------
    >>> model = bat.Model(lambda x: -0.5 * x**2 - 0.5 * np.log(2 * np.pi), {"x": (-100, 100)})
    >>> print(f"{bat.evidence(model, seed=1).log_evidence:.2f}")
    -5.30
    """
    model, seed = require_model(model), resolve_seed(seed)
    integrator, options = find_backend("integrator", backend, options, backend_options, evidence)
    budget = search_budget(integrator, options, search_evaluations)
    asked = options.get("evaluations")
    plan = Plan(limit_of(integrator, options), expected=asked if isinstance(asked, int) else FEWEST_CALLS)
    if known := analytic_evidence(model):
        return known
    parameters_of(model).priors.require_proper("The evidence")
    if result is None and integrator.needs_draws:
        raise InputError(
            f"The backend {backend!r} needs posterior draws. Give them as result=bat.sample(model, ...)."
        )
    import_libraries(model.compile is not False)
    began = time.perf_counter()
    points = None if result is None else posterior_points(model, result)
    if points is not None and not parameters_of(model).priors.contains(points).all():
        raise InputError("The result has draws outside this model's priors: it is of another model.")
    with open_pool(workers, executor) as pool:
        # A draw shows the screening where the posterior is, should that be too small a region to find.
        posterior = prepare(model, pool, None if points is None else points[-1:], plan=plan)
        posterior.search_budget = budget or posterior.search_budget
        if is_auto(integrator):
            faults = _faults_of_draws(posterior, result) if result and result.converged else []
            answer = integrator.function(
                Job(model, posterior, seed, None, None, True, began), result, **options
            )
            info = run_info(integrator, posterior, seed, options, time.perf_counter() - began)
            info["engine"] = answer.info.get("backend")
            answer = dataclasses.replace(answer, problems=(*answer.problems, *faults), info=info)
        else:
            answer = _integrated(integrator, options, posterior, result, seed, began)
    if not answer.converged:
        other = "dynesty" if is_auto(integrator) else "auto"
        warn(
            f"The evidence has not converged. {' '.join(answer.problems)} Try backend={other!r}.",
            ConvergenceWarning,
        )
    return answer


def _integrated(
    integrator: Backend,
    options: Mapping[str, Any],
    posterior: Posterior,
    result: Result | None,
    seed: int,
    began: float,
) -> Evidence:
    draws = {}
    if result is not None and "points" in integrator.keywords:
        draws["points"] = posterior.coordinates.from_user(posterior_points(posterior.model, result))

    def integrate() -> Integral:
        with blaming(integrator):
            return checked_integral(
                integrator, integrator.function(Target(posterior), stream(seed), **draws, **options)
            )

    integral = until_agreed(
        posterior, integrate, lambda _: np.reshape(posterior.recent_best, (-1, posterior.dim))
    )
    more = [
        *(found.sentence for found in nan_findings(posterior, posterior.evaluations) if found.is_problem),
        *(found.sentence for found in likelihood_findings(posterior, _best_point(posterior))),
    ]
    if result is not None and integrator.gives_way:
        more += _faults_of_draws(posterior, result)
    if not integral.problems and not more:
        more = missed_mass(posterior, stream(seed, RESAMPLING_AND_CHECKS), integral)
    info = run_info(integrator, posterior, seed, options, time.perf_counter() - began)
    return as_evidence(posterior, integral, seed, info, more)


def _faults_of_draws(posterior: Posterior, result: Result) -> list[str]:
    """Bridge sampling is only as right as the draws that it is given."""
    faults = [] if result.converged else ["The draws that it rests on have not converged."]
    # Another program's log-posterior may hold a Jacobian of its own.
    if result.log_posterior is None or "seed" not in result.info:
        return faults
    step, layout = max(result.log_posterior.shape[1] // 8, 1), posterior.parameters.layout
    stored = result.log_posterior[:, ::step]
    points = layout.join({name: result.draws[name][:, ::step] for name in layout.shapes}, stored.shape)
    points = posterior.coordinates.from_user(points.reshape(-1, layout.dim))
    gaps = posterior.log_posterior(points) - posterior.coordinates.log_jacobian(points) - stored.ravel()
    if not np.ptp(gaps) < SAME_DENSITY:
        faults.append("The result is of another posterior: its log-posterior does not follow this model's.")
    return faults


def _best_point(posterior: Posterior) -> Array:
    """The highest of the points that are remembered, as an integrator returns none."""
    points = np.array([posterior.screened.best, *posterior.recent_best])
    with posterior.exploring():
        return points[np.argmax(posterior.log_posterior(points))]
