"""The verb `likelihood_ratio`."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.analysis.compare import Rival, evidence_of, require_evidence, require_same_constant
from batcore.analysis.evidence import evidence
from batcore.errors import (
    ConvergenceWarning,
    InputError,
    LikelihoodError,
    ModelError,
    UnknownNameError,
    suggest,
    warn,
)
from batcore.model.joint_prior import weighted_prior_draws
from batcore.model.likelihoods.checks import finite_array, require_flat
from batcore.model.model import Model, as_black_box, parameters_of, require_model
from batcore.results.evidence import Evidence
from batcore.results.likelihood_ratio import LikelihoodRatio
from batcore.run.calling import find_backend
from batcore.run.pool import open_pool, run_all
from batcore.run.repeats import quietly
from batcore.run.seeds import PRIOR_DRAWS, resolve_seed, seed_of_run, stream

_MOST_PROBLEMS = 3


def likelihood_ratio(
    model: Model,
    reference: Rival | float,
    name: str,
    values: Any,
    *,
    backend: str = "importance",
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> LikelihoodRatio:
    """Scan d'Agostini's R: the evidence with one parameter fixed at each value, over a reference's evidence.

    R does not depend on that parameter's prior. The other parameters are integrated out under theirs.

    Parameters
    ----------
    model
        The model with the new effect.
    reference
        The standard model of the same data, as a `Model`, a `Result` or an `Evidence`. Or a number: the value
        of the parameter at which `model` becomes the standard one.
    name
        The parameter to scan, a scalar.
    values
        Its values. Each costs one integral over the other parameters.
    backend, options, **backend_options
        The integrator and its options, as for `evidence`.
    seed, workers, executor
        As for `sample`.

    Warns
    -----
    ConvergenceWarning
        If an integral has not converged.

    Examples
    --------
    >>> model = bat.Model(lambda s, b: -(s + b), {"s": (0, 50), "b": 2})
    >>> bat.likelihood_ratio(model, model.replace(priors={"s": 0}), "s", [1, 2]).ratio.round(3)
    array([0.368, 0.135])
    """
    model, seed = require_model(model), resolve_seed(seed)
    _require_scalar(model, name)
    values = finite_array("values", values)
    require_flat("values", values)
    _, options = find_backend("integrator", backend, options, backend_options, likelihood_ratio)
    standard = float(reference) if isinstance(reference, numbers.Real) else None
    rival = reference if standard is None else model.replace(priors={name: standard})
    if not isinstance(rival, Rival):
        raise InputError(
            f"reference must be a Model, a Result, an Evidence or a number, but is {rival!r:.80}."
        )
    require_same_constant({"the model": model, "the reference": rival})
    require_evidence(rival, "The reference's evidence")
    require_evidence(model.replace(priors={name: float(values[0])}), "The likelihood ratio")
    with open_pool(workers, executor) as pool, quietly():
        below = evidence_of(rival, backend, options, seed_of_run(seed, 0), pool)
        if not math.isfinite(below.log_evidence):
            raise ModelError("The data are impossible under the reference, so there is no ratio to it.")
        items = [(index, float(value)) for index, value in enumerate(values, 1) if value != standard]
        found = [_integrate((model, name, backend, options, seed), item) for item in items[:1]]
        if found and found[0].info.get("compiled") is False:
            model = as_black_box(model)
        found += run_all(pool, _integrate, (model, name, backend, options, seed), items[1:])
    log_ratio, log_error = np.zeros(values.size), np.zeros(values.size)
    problems = []
    for (index, value), above in zip(items, found, strict=True):
        log_ratio[index - 1] = above.log_evidence - below.log_evidence
        log_error[index - 1] = math.hypot(above.error, below.error)
        problems += [f"At {name} = {value:g}: {problem}" for problem in above.problems[:1]]
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"{len(problems) - _MOST_PROBLEMS} more values have problems."]
    problems += [f"For the reference: {problem}" for problem in below.problems]
    if problems:
        warn(f"The likelihood ratio cannot be trusted everywhere. {' '.join(problems)}", ConvergenceWarning)
    return LikelihoodRatio(name, values, log_ratio, log_error, tuple(problems))


def _require_scalar(model: Model, name: str) -> None:
    shapes = {
        **parameters_of(model).layout.shapes,
        **{known: np.shape(value) for known, value in model.fixed.items()},
    }
    if shapes.get(name) or (name not in shapes and name in parameters_of(model).layout.labels):
        raise InputError(
            f"{name!r} is a vector or a part of one. Make what is scanned a parameter of its own."
        )
    if name not in shapes:
        raise UnknownNameError(f"The model has no parameter {name!r}. {suggest(name, shapes)}")


def _integrate(shared: tuple[Model, str, str, Mapping[str, Any], int], item: tuple[int, float]) -> Evidence:
    (model, name, backend, options, seed), (index, value) = shared, item
    fixed = model.replace(priors={name: value})
    try:
        with quietly():
            return evidence(fixed, backend, seed=seed_of_run(seed, index), options=options)
    except LikelihoodError as error:
        # A likelihood of zero everywhere is a fault in a whole model, but an answer at one value of a scan.
        if error.__cause__ is None and _is_impossible(fixed, stream(seed, PRIOR_DRAWS, index)):
            return Evidence(-math.inf, 0.0)
        error.add_note(f"This was at {name} = {value:g}.")
        raise


def _is_impossible(model: Model, rng: np.random.Generator) -> bool:
    if not model.priors:
        return False
    points, weights = weighted_prior_draws(model, rng, 1000)
    values = parameters_of(model).box(model.likelihood).values(points[weights > 0])
    return bool(np.all(values == -np.inf))
