"""The main run, with the mixture frozen."""

from typing import Any

import numpy as np

from batcore.plugin import Array, Draws, StudentMixture, Target, WeightSums
from batcore_mixture.moves import Particles, independence_chain, independent_move, local_move
from batcore_mixture.tempering import State

BLOCK_ELEMENTS = 100_000
# Of four chains, about as many evaluations as a round of learning. Fewer would keep a cluster waiting.
SHORTEST_BLOCK = 512
# By whether the likelihood is compiled.
WALKERS = {True: 32, False: 8}
STEPS_IN_A_BLOCK = {True: 50, False: 10}
WORST_R_HAT = 1.1


class IndependenceChains:
    """Proposals do not depend on the state, so a whole block of them is evaluated in one batch."""

    walkers = 1

    def __init__(self, target: Target, mixture: StudentMixture, chains: int):
        self._target, self._mixture, self._chains = target, mixture, chains
        self._length = target.affordable(
            max(BLOCK_ELEMENTS // max(target.dim, 5), SHORTEST_BLOCK), SHORTEST_BLOCK
        )

    def begin(self, particles: Particles) -> State:
        points = self._target.standard_normal.to_points(particles.z)
        log_weights = particles.log_density() - self._mixture.log_density(particles.z)
        return {"points": points, "values": particles.log_likelihood, "log_weights": log_weights}

    def advance(
        self, rng: np.random.Generator, state: State, sums: WeightSums, tunes: bool
    ) -> tuple[Draws, float]:
        """Return a block, and the share of its proposals from the mixture that were accepted."""
        target, length = self._target, self._length
        z = self._mixture.draw(rng, self._chains * length)
        points = target.standard_normal.to_points(z)
        values = target.log_likelihood(points)
        log_weights = Particles(z, values).log_density() - self._mixture.log_density(z)
        sums.add(log_weights)

        def after_start(name: str, proposed: Array) -> Array:
            joined = np.concatenate(
                [state[name][:, None], proposed.reshape(self._chains, length, *proposed.shape[1:])], axis=1
            )
            return joined.reshape(-1, *proposed.shape[1:])

        log_weights = after_start("log_weights", log_weights)
        thresholds = log_weights + rng.standard_exponential(len(log_weights))
        # The chains are laid end to end, and each is forced to take up its own start.
        thresholds[:: length + 1] = np.inf
        rows = independence_chain(log_weights, thresholds).reshape(self._chains, -1)
        points, values = (
            after_start("points", points).take(rows[:, 1:], axis=0),
            after_start("values", values)[rows[:, 1:]],
        )
        state |= {"points": points[:, -1], "values": values[:, -1], "log_weights": log_weights[rows[:, -1]]}
        return _block(target, points, values), float(np.mean(rows[:, 1:] != rows[:, :-1]))

    def doubts(self, state: State, sums: WeightSums) -> list[str]:
        return list(sums.integral().problems)


class LocalWalkers:
    """For a mixture that fits badly: each chain is many independent walkers, which also make local moves."""

    def __init__(self, target: Target, mixture: StudentMixture, chains: int, step: float):
        self._target, self._mixture, self._chains, self._first_step = target, mixture, chains, step
        self.walkers = WALKERS[target.is_compiled]

    def begin(self, particles: Particles) -> State:
        return {
            "particles": vars(particles),
            "step": self._first_step,
            "steps": 0,
            "sums": 0.0,
            "squares": 0.0,
        }

    def advance(
        self, rng: np.random.Generator, state: State, sums: WeightSums, tunes: bool
    ) -> tuple[Draws, float]:
        target, particles = self._target, Particles(**state["particles"])
        visited, log_weights, accepted = [], [], []
        for _ in range(STEPS_IN_A_BLOCK[target.is_compiled]):
            particles, moved, weights = independent_move(target, rng, particles, self._mixture)
            particles, step = local_move(target, rng, particles, self._mixture, state["step"])
            state["step"] = step**0.3 * state["step"] ** 0.7 if tunes else state["step"]
            visited.append(particles)
            log_weights.append(weights)
            accepted.append(moved)
        sums.add(np.concatenate(log_weights))
        z, values = np.array([p.z for p in visited]), np.array([p.log_likelihood for p in visited])
        state["particles"] = vars(particles)
        if not tunes:
            watched = np.concatenate([z, values[..., None]], axis=2)
            watched -= state.setdefault("origin", watched.mean(axis=(0, 1)))
            state["steps"] += len(z)
            state["sums"], state["squares"] = (
                state["sums"] + watched.sum(axis=0),
                state["squares"] + np.square(watched).sum(axis=0),
            )
        return _block(
            target, target.standard_normal.to_points(self._by_chain(z)), self._by_chain(values), self.walkers
        ), float(np.mean(accepted))

    def doubts(self, state: State, sums: WeightSums) -> list[str]:
        """Walkers that never left their starts would only repeat what tempering found, and the chains would agree."""
        means = state["sums"] / state["steps"]
        within = (state["squares"] / state["steps"] - means**2).mean(axis=0)
        r_hat = float(
            np.sqrt(
                1
                + np.max(
                    means.var(axis=0) / np.maximum(within, 1e-20 * state["squares"].max(axis=0) + 1e-300)
                )
            )
        )
        return (
            [f"The walkers within the chains have not mixed: their R-hat is {r_hat:.3g}."]
            if r_hat > WORST_R_HAT
            else []
        )

    def _by_chain(self, values: Array) -> Array:
        rest = values.shape[2:]
        return (
            values.reshape(len(values), self._chains, self.walkers, *rest)
            .swapaxes(0, 1)
            .reshape(self._chains, -1, *rest)
        )


def _block(target: Target, points: Array, log_likelihood: Any, walkers: int = 1) -> Draws:
    log_prior = target.log_prior(points.reshape(-1, target.dim)).reshape(points.shape[:2])
    return Draws(points, log_posterior=log_likelihood + log_prior, walkers=walkers)
