"""The main run: Metropolis-Hastings chains that propose from the frozen mixture.

This is the independence sampler of Tierney, "Markov chains for exploring posterior distributions" (1994). Its
proposals are also an importance sample, which gives ln Z. Each class is the state of all the chains of a run.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.plugin import Array, Draws, StudentMixture, Target, WeightSums
from batcore_mixture.moves import Particles, independence_chain, independent_move, local_move

BLOCK_ELEMENTS = 100_000
# By whether the likelihood is compiled. A black box may be on a cluster, which shorter blocks would keep waiting.
SHORTEST_BLOCK = {True: 128, False: 512}
# By whether the likelihood is compiled.
WALKERS = {True: 32, False: 8}
STEPS_IN_A_BLOCK = {True: 50, False: 10}
# The customary limit of Gelman and Rubin's statistic. Single walkers are too short for a stricter one.
WORST_R_HAT = 1.1


@dataclass
class IndependenceChains:
    """Proposals do not depend on where a chain stands, so a whole block of them is evaluated in one batch."""

    points: Array
    values: Array  # The log-likelihoods.
    log_weights: Array

    @classmethod
    def begin(cls, target: Target, mixture: StudentMixture, firsts: Particles) -> "IndependenceChains":
        log_weights = firsts.log_density() - mixture.log_density(firsts.z)
        return cls(target.standard_normal.to_points(firsts.z), firsts.log_likelihood, log_weights)

    def advance(
        self, target: Target, rng: np.random.Generator, mixture: StudentMixture, sums: WeightSums, tunes: bool
    ) -> tuple[Draws, float]:
        """Return a block, and the share of its proposals from the mixture that were accepted."""
        chains = len(self.points)
        longest = max(BLOCK_ELEMENTS // max(target.dim, 5), SHORTEST_BLOCK[False])
        length = target.affordable(longest, SHORTEST_BLOCK[target.is_compiled])
        z = mixture.draw(rng, chains * length)
        points = target.standard_normal.to_points(z)
        values = target.log_likelihood(points)
        log_weights = Particles(z, values).log_density() - mixture.log_density(z)
        sums.add(log_weights)

        def end_to_end(starts: Array, proposed: Array) -> Array:
            """Lay the chains in one row, each as its start and then its proposals."""
            rest = proposed.shape[1:]
            return np.hstack([starts[:, None], proposed.reshape(chains, length, *rest)]).reshape(-1, *rest)

        log_weights = end_to_end(self.log_weights, log_weights)
        thresholds = log_weights + rng.standard_exponential(len(log_weights))
        thresholds[:: length + 1] = np.inf  # Each chain is forced to take up its own start.
        rows = independence_chain(log_weights, thresholds).reshape(chains, -1)
        points = end_to_end(self.points, points).take(rows[:, 1:], axis=0)
        values = end_to_end(self.values, values)[rows[:, 1:]]
        self.points, self.values, self.log_weights = points[:, -1], values[:, -1], log_weights[rows[:, -1]]
        return _block(target, points, values), float(np.mean(rows[:, 1:] != rows[:, :-1]))

    def doubts(self, sums: WeightSums) -> list[str]:
        return list(sums.integral().problems)


@dataclass
class LocalWalkers:
    """For a mixture that fits badly: each chain is many independent walkers, which also make local moves."""

    particles: Particles
    step: float
    # For R-hat: each walker's sums of its coordinates and log-likelihood, about `origin` to keep their digits.
    steps: int = 0
    origin: Any = 0.0
    sums: Any = 0.0
    squares: Any = 0.0

    def advance(
        self, target: Target, rng: np.random.Generator, mixture: StudentMixture, sums: WeightSums, tunes: bool
    ) -> tuple[Draws, float]:
        visited, log_weights, accepted = [], [], []
        for _ in range(STEPS_IN_A_BLOCK[target.is_compiled]):
            particles, moved, weights = independent_move(target, rng, self.particles, mixture)
            self.particles, step = local_move(target, rng, particles, mixture, self.step)
            self.step = step**0.3 * self.step**0.7 if tunes else self.step
            visited.append(self.particles)
            log_weights.append(weights)
            accepted.append(moved)
        sums.add(np.concatenate(log_weights))
        z, values = np.array([p.z for p in visited]), np.array([p.log_likelihood for p in visited])
        if not tunes:
            watched = np.concatenate([z, values[..., None]], axis=2)
            self.origin = self.origin if self.steps else watched.mean(axis=(0, 1))
            watched -= self.origin
            self.steps += len(z)
            self.sums = self.sums + watched.sum(axis=0)
            self.squares = self.squares + np.square(watched).sum(axis=0)
        walkers = WALKERS[target.is_compiled]
        points = target.standard_normal.to_points(_by_chain(z, walkers))
        return _block(target, points, _by_chain(values, walkers), walkers), float(np.mean(accepted))

    def doubts(self, sums: WeightSums) -> list[str]:
        """Walkers that never left their starts would only repeat what tempering found, and the chains would agree."""
        means = self.sums / self.steps
        within = (self.squares / self.steps - means**2).mean(axis=0)
        rounding = 1e-20 * self.squares.max(axis=0) + 1e-300
        r_hat = float(np.sqrt(1 + np.max(means.var(axis=0) / np.maximum(within, rounding))))
        doubt = f"The walkers within the chains have not mixed: their R-hat is {r_hat:.3g}."
        return [doubt] if r_hat > WORST_R_HAT else []


def _by_chain(values: Array, walkers: int) -> Array:
    """From the axes (steps, chains × walkers, ...) to (chains, steps × walkers, ...)."""
    steps, _, *rest = values.shape
    return values.reshape(steps, -1, walkers, *rest).swapaxes(0, 1).reshape(-1, steps * walkers, *rest)


def _block(target: Target, points: Array, log_likelihood: Array, walkers: int = 1) -> Draws:
    log_prior = target.log_prior(points.reshape(-1, target.dim)).reshape(points.shape[:2])
    return Draws(points, log_posterior=log_likelihood + log_prior, walkers=walkers)
