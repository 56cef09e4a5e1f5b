"""Simulated data sets, scored in blocks whose random streams do not depend on who runs them."""

import math
from dataclasses import dataclass

import numpy as np

from batcore.errors import LikelihoodError
from batcore.model.black_box import numerical_scope
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import Model
from batcore.model.simulation import is_own_simulation, simulated_likelihood
from batcore.run.pool import Pool, run_all
from batcore.run.seeds import SIMULATION, stream
from batcore.stats.types import Array

# Data sets in one block, by whether the user's own `simulate` makes them one at a time.
_BLOCK = {False: 20_000, True: 50}
_MOST_KEPT_SCORES = 1_000_000
_DRAWS_IN_A_TASK = 25
# Scores this close are ties. The last digits of the mode must not decide which count is likelier.
_TIE = 1e-4


@dataclass(frozen=True)
class Tally:
    """How many of so many ensembles scored no higher than the data, with some or all of their scores."""

    ensembles: int
    worse: int
    scores: Array

    @classmethod
    def of(cls, scores: Array, observed: float, kept: float = 1.0) -> "Tally":
        if not np.all(scores < np.inf):
            raise LikelihoodError(
                "The likelihood of an ensemble is NaN or +∞ at the parameters that are tested."
            )
        worse = int(np.count_nonzero(scores <= observed + _TIE))
        return cls(scores.size, worse, scores[: math.ceil(kept * scores.size)].copy())

    @classmethod
    def joined(cls, parts: list["Tally"]) -> "Tally":
        scores = np.concatenate([part.scores for part in parts])
        return cls(sum(part.ensembles for part in parts), sum(part.worse for part in parts), scores)


def default_ensembles(model: Model) -> int:
    """Return a round number of ensembles that takes about a second, where the cost is known."""
    if is_own_simulation(model):
        return 5_000
    cost = sum(data.cost for data in Statistic(model.likelihood).data_sets)
    return next((count for count in (100_000, 10_000) if count * cost <= 10**8), 2_000)


def observed_score(statistic: Statistic, parameters: Parameters) -> float:
    with numerical_scope():
        score = statistic.observed(parameters)
    if not math.isfinite(score):
        where = ", ".join(f"{name}={value}" for name, value in parameters.items())
        raise LikelihoodError(
            f"The data cannot be tested at {where}, where their {statistic.name} is {score}."
        )
    return score


def tally_at(model: Model, parameters: Parameters, count: int, seed: int, pool: Pool | None) -> Tally:
    """Compare the data with `count` ensembles at fixed parameters."""
    observed = observed_score(Statistic(model.likelihood), parameters)
    block = _BLOCK[is_own_simulation(model)]
    blocks = [(index, min(block, count - start)) for index, start in enumerate(range(0, count, block))]
    shared = model, parameters, observed, seed, _MOST_KEPT_SCORES / count
    return Tally.joined(run_all(pool, _tally_block, shared, blocks))


def tally_along(
    model: Model, draws: list[Parameters], each: int, seed: int, pool: Pool | None
) -> list[Tally]:
    """Compare the data with `each` ensembles at every draw. The scores are measured from the data's."""
    tasks = [
        (start, draws[start : start + _DRAWS_IN_A_TASK]) for start in range(0, len(draws), _DRAWS_IN_A_TASK)
    ]
    shared = model, each, seed, _MOST_KEPT_SCORES / (each * len(draws))
    return [tally for part in run_all(pool, _tally_draws, shared, tasks) for tally in part]


def _tally_block(shared: tuple[Model, Parameters, float, int, float], block: tuple[int, int]) -> Tally:
    (model, parameters, observed, seed, kept), (index, size) = shared, block
    return Tally.of(_scores(model, parameters, stream(seed, SIMULATION, index), size), observed, kept)


def _tally_draws(shared: tuple[Model, int, int, float], task: tuple[int, list[Parameters]]) -> list[Tally]:
    (model, each, seed, kept), (index, draws) = shared, task
    rng, statistic = stream(seed, SIMULATION, index), Statistic(model.likelihood)
    return [
        Tally.of(_scores(model, parameters, rng, each) - observed_score(statistic, parameters), 0.0, kept)
        for parameters in draws
    ]


def _scores(model: Model, parameters: Parameters, rng: np.random.Generator, size: int) -> Array:
    statistic = Statistic(model.likelihood)
    with numerical_scope():
        if not is_own_simulation(model):
            return statistic.sampler(parameters)(rng, size)
        return np.array(
            [statistic.of(simulated_likelihood(model, rng, parameters), parameters) for _ in range(size)]
        )
