"""The verb `evidence`."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.audit.integrals import likelihood_problems
from batcore.audit.nan import nan_findings
from batcore.errors import ConvergenceWarning, InputError, LikelihoodError, warn
from batcore.model.black_box import BlackBox
from batcore.model.model import Model, require_model
from batcore.plugin.contract import Integral
from batcore.plugin.registry import registry
from batcore.plugin.target import Target
from batcore.results.evidence import Evidence
from batcore.results.result import Result
from batcore.run.calling import (
    blaming,
    checked_integral,
    find_backend,
    import_libraries,
    until_agreed,
)
from batcore.run.given_starts import posterior_points
from batcore.run.pool import open_pool
from batcore.run.record import run_info
from batcore.run.seeds import resolve_seed, stream


def evidence(
    model: Model,
    backend: str = "importance",
    *,
    result: Result | None = None,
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
        The integrator: "importance", "mixture", "mean", "cubature", "vegas", "dynesty", "laplace" or a plugin's.
    result
        Posterior draws of this model, which help an integrator that can use them.
    seed, workers, executor, options, **backend_options
        As for `sample`.

    Examples
    --------
    >>> model = bat.Model(lambda x: -0.5 * x**2 - 0.5 * np.log(2 * np.pi), {"x": (-100, 100)})
    >>> print(f"{bat.evidence(model, seed=1).log_evidence:.2f}")
    -5.30
    """
    model, seed = require_model(model), resolve_seed(seed)
    integrator, options = find_backend("integrator", backend, options, backend_options, ("result", "seed"))
    if model.log_evidence is not None:
        return Evidence(model.log_evidence, 0.0, name=model.name, info={"backend": "analytic"})
    model._separate.require_proper("The evidence")
    if not model.priors:
        return _without_parameters(model)
    import_libraries(model.compile is not False)
    began = time.perf_counter()
    points = None if result is None else posterior_points(model, result)
    if points is not None and not model._separate.contains(points).all():
        raise InputError("The result has draws outside this model's priors: it is of another model.")
    draws = {"points": points} if points is not None and "points" in integrator.keywords else {}
    with open_pool(workers, executor) as pool:
        # A draw shows the screening where the posterior is, should that be too small a region to find.
        target = Target(model, _pool=pool, _start=None if points is None else points[-1:])

        def integrate() -> Integral:
            with blaming(integrator):
                return checked_integral(
                    integrator, integrator.function(target, stream(seed), **draws, **options)
                )

        integral = until_agreed(
            target, integrate, lambda _: np.reshape(target._recent_best, (-1, target.dim))
        )
        more = [
            *nan_findings(target)[0],
            *likelihood_problems(target, np.array(target._recent_best)[-1:]),
        ]
        info = run_info(integrator, target, seed, options, time.perf_counter() - began)
        answer = as_evidence(target, integral, seed, info, more)
    if not answer.converged:
        other = "importance" if backend == "mixture" else "mixture"
        warn(
            f"The evidence has not converged. {' '.join(answer.problems)} Try backend={other!r}.",
            ConvergenceWarning,
        )
    return answer


def as_evidence(
    target: Target, integral: Integral, seed: int, info: Mapping[str, Any], problems: list[str]
) -> Evidence:
    """Divide an integral by the prior mass that the joint term leaves."""
    mass = Integral(0.0, 0.0)
    if target._joint is not None and not target._model._log_prior_is_normalised:
        mass = registry().find("integrator", "importance").function(target._prior_only(), stream(seed, 2))
    of_mass = [f"In the integral of log_prior: {problem}" for problem in mass.problems]
    return Evidence(
        integral.log_evidence - mass.log_evidence,
        math.hypot(integral.error, mass.error),
        tuple(dict.fromkeys([*integral.problems, *of_mass, *problems])),
        integral.approximate,
        target._model.name,
        info,
    )


def _without_parameters(model: Model) -> Evidence:
    """With nothing to integrate over, as for a background-only model, Z is the likelihood."""
    value = float(
        BlackBox(model.likelihood, model._layout, model.fixed, "likelihood").values(np.empty((1, 0)), "none")[
            0
        ]
    )
    if not value < np.inf:
        raise LikelihoodError(f"The likelihood is {value} at the fixed parameters.")
    return Evidence(value, 0.0, name=model.name, info={"backend": "analytic"})
