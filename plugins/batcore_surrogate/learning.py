"""Choosing the calls that the emulator learns from.

The likelihood is raised to a power that grows from near 0 to 1. In each round the emulator is fitted to all calls so
far, a mixture is fitted to thousands of its cheap weighted draws (Cappé et al. 2008, arXiv:0710.4242), and the next
calls are drawn from that. Where the emulator wrongly promises mass, calls go there and put it right. Where it wrongly
denies mass, the true calls still speak: they are weighted against all proposals together (Cornuet et al. 2012,
arXiv:0907.1254), and have a part of each proposal. Points here are in `target.standard_normal`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from batcore.plugin import Array, StudentMixture, Target, weights_ess, with_prior
from batcore_surrogate import emulator
from batcore_surrogate.emulator import Emulator
from batcore_surrogate.process import squared_distances

# The cheap draws of one step, and the most steps of a round.
CHEAP_DRAWS, MOST_STEPS = 2000, 3
COMPONENTS = 12
# The power grows by at most this factor in a round, unless time presses.
MOST_GROWTH = 10.0
# Of each round's calls: those that follow the emulator, the true weights, a flatter posterior, and the prior.
EMULATED, WEIGHTED, FLATTER, PRIOR = 0.6, 0.15, 0.2, 0.05
# The flatter posterior has this share of the power.
FLATTENING = 0.3
# The candidates for calls that are chosen and not drawn, the steps that each takes, and its neighbours.
WALKERS, WALKING_STEPS, NEIGHBOURS = 300, 20, 15


@dataclass
class Calls:
    """Every call so far. Some were drawn, and `origin` is the mixture of all that they were drawn from."""

    z: Array
    values: Array
    is_drawn: Array
    origin: StudentMixture

    def add(self, z: Array, values: Array, origin: StudentMixture | None) -> None:
        if origin and len(self.z):
            self.origin = StudentMixture.join([self.origin, origin], [self.is_drawn.sum(), len(z)])
        self.is_drawn = np.concatenate([self.is_drawn, np.full(len(z), origin is not None)])
        self.z, self.values = np.concatenate([self.z, z]), np.concatenate([self.values, values])

    def log_volumes(self, target: Target) -> Array:
        """The prior mass that each call stands for."""
        volumes = target.standard_normal.log_prior(self.z) - self.origin.log_density(self.z)
        return np.where(self.is_drawn, volumes - math.log(self.is_drawn.sum()), -np.inf)


def prior(dim: int) -> StudentMixture:
    """A little narrower than the prior at its centre, so that the mixture's tails waste few calls at the bounds."""
    return StudentMixture(np.ones(1), np.zeros((1, dim)), 0.9 * np.eye(dim)[None])


def around(starts: Array) -> StudentMixture:
    """The prior, and the neighbourhoods of the user's starts, whose size is not known."""
    starts, sizes = np.unique(starts, axis=0), np.geomspace(0.3, 0.003, 3)
    dim, count = starts.shape[1], len(starts) * len(sizes)
    roots = np.tile(sizes, len(starts))[:, None, None] * np.eye(dim)
    return with_prior(
        StudentMixture(np.full(count, 1 / count), np.repeat(starts, len(sizes), axis=0), roots), 0.5
    )


def next_power(calls: Calls, power: float, rounds_left: float) -> float:
    """As high as leaves enough calls in the bulk, and no lower than it takes to reach 1 in time.

    It falls again when a call is far better than all others, as on leaving a plateau.
    """
    dim, ranked = calls.z.shape[1], -np.sort(-calls.values[calls.values > -np.inf])
    depth = ranked[0] - ranked[min(3 * dim + 10, len(ranked) - 1)]
    supported, due = (
        1 / max(depth / (2 + dim / 2), 1.0),
        power ** (1 - 1 / max(rounds_left, 1)) if power else 0.0,
    )
    if MOST_GROWTH * supported < power and rounds_left > 1:
        return float(supported)
    return float(max(min(supported, MOST_GROWTH * power or 1.0), min(due, 1.0)))


def follow(
    target: Target, rng: np.random.Generator, model: Emulator, mixture: StudentMixture
) -> StudentMixture:
    """Move a mixture to the emulator's posterior, in steps that each leave enough effective draws to fit."""
    least = 10 * target.dim + 150
    for _ in range(MOST_STEPS):
        z = mixture.draw(rng, CHEAP_DRAWS)
        log_weights = model(target, z) + target.standard_normal.log_prior(z) - mixture.log_density(z)
        fitted = fitted_to(rng, z, log_weights, least, COMPONENTS)
        if weights_ess(log_weights) >= least:
            break
        mixture = StudentMixture.join([fitted, mixture], [0.8, 0.2])
    return fitted


def fitted_to(
    rng: np.random.Generator, z: Array, log_weights: Array, least: int, components: int
) -> StudentMixture:
    """The largest weights are clipped until `least` count (Koblents and Míguez 2015, arXiv:1208.5600)."""
    if (log_weights > -np.inf).sum() < z.shape[1] + 2:
        return around(z[log_weights > -np.inf])
    ranked, rank = -np.sort(-log_weights[log_weights > -np.inf]), 1
    while rank < len(ranked) and weights_ess(np.minimum(ranked, ranked[rank - 1])) < least:
        rank = min(math.ceil(1.4 * rank), len(ranked))
    weights = np.exp(np.minimum(log_weights - ranked[rank - 1], 0))
    return StudentMixture.fit(rng, z, weights, components=components).flattened(0.7)


def by_true_weights(
    target: Target, rng: np.random.Generator, calls: Calls, power: float
) -> tuple[StudentMixture, StudentMixture]:
    """Mixtures that owe nothing to the emulator: of the posterior, and of a flatter one."""
    volumes, least = calls.log_volumes(target), 4 * target.dim + 10
    near, flatter = (
        fitted_to(rng, calls.z, volumes + share * power * calls.values, least, COMPONENTS // 2)
        for share in (1, FLATTENING)
    )
    return near, flatter


def walk(
    target: Target, rng: np.random.Generator, model: Emulator, calls: Calls, power: float, n: int, steps: int
) -> Iterator[tuple[Array, Array]]:
    """The places of n walkers on a flatter posterior, and their heights, after each step.

    They begin at the best calls, and move by differential evolution (ter Braak 2006, Statistics and Computing 16, 239),
    half of the time along the gaps between their neighbours. So they get to the ends of a curved ridge, which a mixture
    is slow to reach. They need not be a fair sample.
    """
    log_prior, everyone = target.standard_normal.log_prior, np.arange(n)
    depths = -(power * calls.values + log_prior(calls.z))
    best = np.argsort(depths)[: max((depths < depths.min() + 10 * (4 + target.dim)).sum(), target.dim + 2)]
    z = calls.z[rng.choice(best, n)]
    heights = model(target, z, wary=False) + log_prior(z)
    for step in range(steps):
        if step % 5 == 0:
            scaled = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
            neighbours = np.argpartition(squared_distances(scaled, scaled), NEIGHBOURS, axis=1)
        one, other = neighbours[everyone, rng.integers(NEIGHBOURS if step % 2 else n, size=(2, n))]
        tried = z + np.exp(rng.uniform(-3 + step % 2, 0.5, (n, 1))) * (z[one] - z[other])
        found = model(target, tried, wary=False) + log_prior(tried)
        moves = FLATTENING * (found - heights) > -rng.exponential(size=n)
        z, heights = np.where(moves[:, None], tried, z), np.where(moves, found, heights)
        yield z, heights


def telling_points(
    target: Target, rng: np.random.Generator, model: Emulator, calls: Calls, power: float, count: int
) -> Array:
    """Points where the emulator is unsure and the mass may be, by a rule like GPry's."""
    *_, (z, heights) = walk(target, rng, model, calls, power, max(WALKERS, 2 * count), WALKING_STEPS)
    worths = np.exp(np.minimum(heights - np.quantile(heights, 0.9), 0) / (4 + target.dim))
    return model.most_telling(target, z, worths, count)


def next_round(
    target: Target,
    rng: np.random.Generator,
    calls: Calls,
    power: float,
    settings: Array,
    last: StudentMixture,
) -> tuple[Emulator, Array, StudentMixture]:
    """The emulator of all the calls, its new settings, and the mixture that the next are to come from."""
    model, settings = emulator.fit(target, calls.z, power * calls.values, settings)
    near, flatter = by_true_weights(target, rng, calls, power)
    emulated = follow(target, rng, model, StudentMixture.join([last, near], [0.8, 0.2]))
    parts = [emulated, near, flatter, prior(target.dim)]
    return model, settings, StudentMixture.join(parts, [EMULATED, WEIGHTED, FLATTER, PRIOR])
