"""Several independent ensembles in one `EnsembleSampler`, so that their proposals make one batch.

The moves are emcee's: differential evolution (ter Braak, 2006) and the stretch move (Goodman and Weare, 2010).
"""

from collections.abc import Callable, Iterable
from typing import Any

import emcee
import numpy as np
from emcee.moves import DEMove, DESnookerMove, MHMove, Move, RedBlueMove, StretchMove

from batcore.plugin import Array, InputError, positive_number
from batcore_emcee.own_moves import OwnMove

# The jumps' weight, against 1 for all other moves together: a practical choice.
JUMP_WEIGHT = 0.2

LogDensity = Callable[[Array], Array]


class Ensembles:
    """emcee's sampler, on positions of shape (chains, walkers, dim)."""

    def __init__(
        self,
        log_density: LogDensity,
        shape: tuple[int, int, int],
        moves: list[tuple[Move, float]],
        jump: Callable[..., Any] | None = None,
    ):
        self._shape = chains, walkers, dim = shape
        self._moves = [[OwnMove(move) for _ in range(chains)] for move, _ in moves]
        weighted = [
            (_SideBySide([own.move for own in copies], log_density), weight)
            for copies, (_, weight) in zip(self._moves, moves, strict=True)
        ]
        if jump:
            weighted.append(
                (_SideBySide([MHMove(jump)] * chains, log_density), JUMP_WEIGHT * sum(w for _, w in moves))
            )
        self._sampler = emcee.EnsembleSampler(
            chains * walkers, dim, log_density, moves=weighted, vectorize=True
        )

    def states_of_moves(self) -> list[list[Any]]:
        return [[own.state() for own in copies] for copies in self._moves]

    def restore_moves(self, stored: list[list[Any]]) -> None:
        for copies, states in zip(self._moves, stored, strict=False):
            for own, state in zip(copies, states, strict=True):
                own.restore(state)

    def advance(
        self, rng: np.random.Generator, positions: Array, values: Array, steps: int, thin_by: int
    ) -> tuple[Array, Array]:
        """Return the positions and their log densities, each with the axes (chains, steps, walkers)."""
        # emcee ignores an integer seed without a word.
        random_state = np.random.RandomState(rng.integers(2**32, size=4)).get_state()
        state = emcee.State(
            positions.reshape(-1, self._shape[2]), log_prob=values.ravel(), random_state=random_state
        )
        states = self._sampler.sample(
            state, iterations=steps, thin_by=thin_by, store=False, skip_initial_state_check=True
        )
        history = [
            (now.coords.reshape(self._shape).copy(), now.log_prob.reshape(self._shape[:2]).copy())
            for now in states
        ]
        path, path_values = zip(*history, strict=True)
        return np.stack(path, axis=1), np.stack(path_values, axis=1)


def weighted_moves(moves: Any) -> list[tuple[Move, float]]:
    """Read `moves` in any of emcee's forms."""
    if moves is None:
        # Steps of varied length suit curved posteriors, and a whole difference crosses a valley.
        return [(DEMove(sigma=0.3), 0.7), (DEMove(gamma0=1.0), 0.1), (StretchMove(), 0.2)]
    listed = list(moves) if isinstance(moves, Iterable) else [moves]
    pairs = [tuple(item) if isinstance(item, tuple | list) else (item, 1.0) for item in listed]
    if not pairs or not all(len(pair) == 2 and hasattr(pair[0], "propose") for pair in pairs):
        raise InputError(
            f"moves must be one of emcee.moves, or a list of them or of (move, weight), but is {moves!r}."
        )
    if any(isinstance(move, DESnookerMove) for move, _ in pairs):
        raise InputError("emcee's DESnookerMove gives posteriors that are too narrow. Use DEMove.")
    return [(move, positive_number("A move's weight", weight)) for move, weight in pairs]


class _SideBySide(Move):
    """Makes one kind of move in each ensemble, by that ensemble's own copy of it."""

    def __init__(self, moves: list[Move], log_density: LogDensity):
        self._moves, self._log_density = moves, log_density

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        chains, dim = len(self._moves), state.coords.shape[1]
        positions, values = state.coords.reshape(chains, -1, dim), state.log_prob.reshape(chains, -1)
        kind = type(self._moves[0])
        is_red_blue = kind.propose is RedBlueMove.propose and kind.update is RedBlueMove.update
        accepted = (self._together if is_red_blue else self._in_turn)(model, positions, values)
        return emcee.State(positions.reshape(-1, dim), log_prob=values.ravel()), accepted.ravel()

    def _together(self, model: Any, positions: Array, values: Array) -> Array:
        """`RedBlueMove.propose`, with one evaluation for the same part of all ensembles."""
        random, splits, walkers = model.random, self._moves[0].nsplits, values.shape[1]
        order = random.permutation(walkers) if self._moves[0].randomize_split else np.arange(walkers)
        parts = [order[split::splits] for split in range(splits)]
        accepted = np.zeros(values.shape, dtype=bool)
        for move, ensemble in zip(self._moves, positions, strict=True):
            move.setup(ensemble)
        for part in parts:
            moving, others = positions[:, part], [positions[:, other] for other in parts if other is not part]
            proposals = [
                move.get_proposal(moving[chain], [other[chain] for other in others], random)
                for chain, move in enumerate(self._moves)
            ]
            proposed, log_factors = map(np.array, zip(*proposals, strict=True))
            found, before = self._log_density(proposed), values[:, part]
            taken = found + log_factors > before - random.standard_exponential(found.shape)
            positions[:, part] = np.where(taken[..., None], proposed, moving)
            values[:, part], accepted[:, part] = np.where(taken, found, before), taken
        return accepted

    def _in_turn(self, model: Any, positions: Array, values: Array) -> Array:
        accepted = np.zeros(values.shape, dtype=bool)
        for chain, move in enumerate(self._moves):
            state, accepted[chain] = move.propose(
                model, emcee.State(positions[chain], log_prob=values[chain])
            )
            positions[chain], values[chain] = state.coords, state.log_prob
        return accepted
