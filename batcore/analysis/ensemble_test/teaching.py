"""Learning the shared proposal from the first ensembles, and testing it against their full runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batcore.analysis.ensemble_test.runs import (
    PILOT_DRAWS,
    Ensemble,
    Plan,
    by_sharing,
    model_of,
    unconstrained,
)
from batcore.analysis.ensemble_test.sharing import MOST_DIM, SharedProposal
from batcore.analysis.ensemble_test.truths import Truths
from batcore.plugin.posterior import Posterior
from batcore.stats.types import Array

# Two samples of one distribution pass this Kolmogorov-Smirnov statistic less than once in a million times.
_CONTRADICTION = 2.7


def taught(plan: Plan, trial: Posterior, truths: Truths, lessons: Sequence[Array | None]) -> Plan:
    """The plan with a proposal from the lessons of the first ensembles, as far as there are any."""
    z = unconstrained(trial, truths.block(0))
    numbers = [number for number, lesson in enumerate(lessons) if lesson is not None]
    points = [_spread(trial, lesson, plan.seed) for lesson in lessons if lesson is not None]
    # What the user has chosen is the same in every ensemble, and so explains nothing.
    spread = np.where(np.isin(np.arange(trial.dim), truths.columns), 0.0, z.var(axis=0))
    return replace(plan, proposal=SharedProposal.fit(points, z[numbers], spread, plan.seed))


def can_share(plan: Plan, trial: Posterior, truths: Truths, pilots: Sequence[Array | None]) -> bool:
    """Whether a proposal from the other pilots solves any pilot, and contradicts the full run of none."""
    if trial.dim > MOST_DIM or any(lesson is None for lesson in pilots):
        return False
    solved = 0
    for number, lesson in enumerate(pilots):
        ensemble = Ensemble(number, truths[number])
        others = taught(plan, trial, truths, [None if other is lesson else other for other in pilots])
        if lesson is not None and (found := by_sharing(others, model_of(plan, ensemble), ensemble)):
            points, weighted = found
            allowed = _CONTRADICTION * np.sqrt(2 / PILOT_DRAWS + 1 / weighted.ess)
            if _largest_gap(lesson, points, weighted.weights) > allowed:
                return False
            solved += 1
    return solved > 0


def _spread(trial: Posterior, lesson: Array, seed: int) -> Array:
    """A lesson in the proposal's coordinates. There a whole number is a range, which its draws must fill."""
    jitter = np.random.default_rng(seed).uniform(-0.5, 0.5, lesson.shape) * trial.parameters.layout.is_integer
    return unconstrained(trial, lesson + jitter)


def _largest_gap(draws: Array, points: Array, weights: Array) -> float:
    """Between the two distribution functions, at the percentiles of any parameter."""
    marks = np.quantile(draws, np.linspace(0.01, 0.99, 50), axis=0, method="lower")
    return max(np.abs(weights @ (points <= mark) - np.mean(draws <= mark, axis=0)).max() for mark in marks)
