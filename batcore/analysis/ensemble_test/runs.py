"""One ensemble: its data set, its fit, and the figures that are kept of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from batcore.analysis.ensemble_test.sharing import SharedProposal, WeightedPoints, weighted_points
from batcore.analysis.sample import sample
from batcore.auto.trying import ESS
from batcore.errors import BatError, LikelihoodError
from batcore.model.coordinates import Learnt
from batcore.model.model import Model, parameters_of
from batcore.model.parameters import ParameterSpace
from batcore.model.simulation import simulated_likelihood
from batcore.plugin.posterior import Posterior
from batcore.plugin.screening import prepare
from batcore.results.ensembles import LEVELS
from batcore.run.given_starts import posterior_points
from batcore.run.repeats import quietly
from batcore.run.seeds import ENSEMBLES, stream
from batcore.stats.circle import shortest
from batcore.stats.types import Array
from batcore.stats.weights import resample

# With "auto", the first PILOTS get a full run. They and the others of the first TEACHERS teach the proposal,
# with so many draws each.
PILOTS, TEACHERS = 4, 36
PILOT_DRAWS, TEACHER_DRAWS = 1000, 250
# What an ensemble's own random streams are for.
_DATA, _SHARED, _RUNS = range(3)


@dataclass(frozen=True)
class Plan:
    """What all ensembles share. `fixed` holds the true values of parameters that the model does not fit."""

    model: Model
    fixed: Mapping[str, Any]
    backend: str
    keywords: Mapping[str, Any]
    seed: int
    learnt: Learnt | None = None
    proposal: SharedProposal | None = None


class Ensemble(NamedTuple):
    number: int
    truth: Array


class Outcome(NamedTuple):
    """`figures` has a row for each parameter. A `lesson` is a few draws in the user's parameters."""

    figures: Array
    converged: bool
    repeated: bool
    shared: bool
    lesson: Array | None


def solve_all(plan: Plan, ensembles: Sequence[Ensemble]) -> list[Outcome]:
    outcomes = []
    for ensemble in ensembles:
        try:
            with quietly():
                outcomes.append(_solve(plan, ensemble))
        except BatError as error:
            at = parameters_of(plan.model).layout.describe(ensemble.truth)
            error.add_note(f"This was ensemble {ensemble.number}, simulated at {at}.")
            raise
    return outcomes


def model_of(plan: Plan, ensemble: Ensemble) -> Model:
    """The model with this ensemble's data."""
    values = parameters_of(plan.model).values_at(ensemble.truth) | dict(plan.fixed)
    rng = stream(plan.seed, ENSEMBLES, ensemble.number, _DATA)
    return plan.model.replace(likelihood=simulated_likelihood(plan.model, rng, values))


def unconstrained(posterior: Posterior, points: Array) -> Array:
    """A truth on a bound, or outside the prior, has no finite coordinates. Any will do for it."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(posterior.unconstrained.from_points(posterior.coordinates.from_user(points)))


def by_sharing(plan: Plan, model: Model, ensemble: Ensemble) -> tuple[Array, WeightedPoints] | None:
    """The ensemble's points in the user's parameters, and their weights, if the shared proposal serves."""
    assert plan.proposal is not None
    rng = stream(plan.seed, ENSEMBLES, ensemble.number, _SHARED)
    posterior = prepare(model, learnt=plan.learnt)
    truth = unconstrained(posterior, ensemble.truth[None])[0]
    try:
        found = weighted_points(posterior, plan.proposal, truth, rng)
    except LikelihoodError:
        # The proposal's tails reach further than a sampler goes. If the fault matters, the full run will meet it.
        return None
    if found is None:
        return None
    return posterior.coordinates.to_user(posterior.unconstrained.to_points(found.z)), found


def _solve(plan: Plan, ensemble: Ensemble) -> Outcome:
    model, has_proposal = model_of(plan, ensemble), plan.proposal is not None
    found = by_sharing(plan, model, ensemble) if has_proposal else None
    if found:
        points, weights, converged, repeated = found[0], found[1].weights, True, False
    else:
        first, second = stream(plan.seed, ENSEMBLES, ensemble.number, _RUNS).integers(2**63, size=2).tolist()
        result = sample(model, plan.backend, seed=first, progress=False, **plan.keywords)
        repeated = has_proposal or not result.converged
        if not result.converged:
            result = sample(model, "auto", seed=second, progress=False, ess=4 * ESS)
        points, converged = posterior_points(model, result), result.converged
        weights = np.full(len(points), 1 / len(points))
    size = PILOT_DRAWS if ensemble.number < PILOTS else TEACHER_DRAWS
    lesson = points[resample(weights, size, 0.5)] if ensemble.number < TEACHERS and converged else None
    figures = _figures(parameters_of(model), points, weights, ensemble.truth)
    return Outcome(figures, converged, repeated, shared=found is not None, lesson=lesson)


@np.errstate(over="ignore")  # The draws of an improper posterior run away.
def _figures(parameters: ParameterSpace, points: Array, weights: Array, truth: Array) -> Array:
    """For each parameter its quantiles, and then the columns that `results.ensembles` names."""
    rows = []
    for values, true, period in zip(points.T.copy(), truth, parameters.periods, strict=True):
        if period:
            # The circle is cut opposite the posterior, and laid so that the truth keeps its value.
            middle = np.angle(weights @ np.exp(2j * np.pi * values / period)) * period / (2 * np.pi)
            values = true + shortest(middle - true, period) + shortest(values - middle, period)
        order = np.argsort(values)
        ordered, below = values[order], np.concatenate([[0.0], np.cumsum(weights[order])])
        mean = ordered[0] + weights @ (values - ordered[0])
        shares = [below[np.searchsorted(ordered, true, side)] for side in ("left", "right")]
        quantiles = ordered[np.searchsorted(below[1:], LEVELS)]
        rows.append([*quantiles, mean, np.sqrt(weights @ (values - mean) ** 2), true, *shares])
    return np.array(rows)
