"""The kinds of step, each with its way of tuning itself. What they have learnt is kept in the run's state.

The multivariate step learns the posterior's covariance from the chains, as in Haario, Saksman and Tamminen, "An
adaptive Metropolis algorithm" (2001), but only during the pre-run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.plugin import Array, BackendError, Target
from batcore_metropolis.sweep import Driver, all_at_once, along_axis
from batcore_metropolis.window import Window

State = dict[str, Any]
DEGREES_OF_FREEDOM = 5
# Over sqrt(dim), the best scale for a Gaussian (Roberts, Gelman and Gilks, 1997).
BEST_SCALE = 2.38


class OneAtATime:
    """The paper's: a flat step in each parameter in turn, whose width is halved or doubled."""

    def __init__(self, target: Target, efficiency: tuple[float, float]):
        self.driver, self._efficiency = Driver(target, along_axis), efficiency

    def shifts(self, rng: np.random.Generator, state: State, iterations: int) -> Array:
        return (rng.random((iterations, *state["widths"].shape)) - 0.5) * state["widths"]

    def tune(self, state: State, window: Window) -> bool:
        """Adjust to the window that has just ended, and say whether the proposal was good as it stood."""
        factors = np.select(
            [window.efficiency < self._efficiency[0], window.efficiency > self._efficiency[1]], [0.5, 2], 1
        )
        state["widths"] = np.clip(state["widths"] * factors, 1e-300, 1e150)
        return bool(np.all(factors == 1))


class Multivariate:
    """A Student-t step in all parameters at once, with the covariance that the chains have shown."""

    def __init__(self, target: Target, efficiency: tuple[float, float]):
        self.driver, self._efficiency = Driver(target, all_at_once), efficiency

    @staticmethod
    def begin(state: State, window: Window) -> None:
        dim, chains = state["widths"].shape
        scales = np.full(chains, BEST_SCALE / np.sqrt(dim))
        state |= {"covariance": window.covariance, "scales": scales, "updates": 1}

    def shifts(self, rng: np.random.Generator, state: State, iterations: int) -> Array:
        spreads = np.sqrt(np.diag(state["covariance"])) + 1e-150
        correlation = state["covariance"] / spreads / spreads[:, None]
        root = spreads[:, None] * np.linalg.cholesky(correlation + 1e-12 * np.eye(len(spreads)))
        shape = (iterations, 1, len(state["scales"]))
        lengths = state["scales"] * np.sqrt(
            (DEGREES_OF_FREEDOM - 2) / rng.chisquare(DEGREES_OF_FREEDOM, shape)
        )
        return rng.standard_normal((*shape, len(spreads))) @ root.T * lengths[..., None]

    def tune(self, state: State, window: Window) -> bool:
        efficiency, (low, high) = window.efficiency[0], self._efficiency
        state["updates"] += 1
        newest = state["updates"] ** -0.5
        state["covariance"] = (1 - newest) * state["covariance"] + newest * window.covariance
        is_learnt = state["updates"] > 2 + len(state["covariance"])
        state["scales"] = state["scales"] * np.clip(efficiency / ((low + high) / 2), 0.25, 2) ** 0.5
        return is_learnt and bool(np.all((efficiency >= low) & (efficiency <= high)))


class UsersOwn:
    """`proposal(rng, point)` returns the next point to try. It is not tuned."""

    def __init__(self, target: Target, rng: np.random.Generator, proposal: Callable[..., Any]):
        def propose(points: Array, axis: Any, shift: Any) -> Array:
            proposed = [np.asarray(proposal(rng, point.copy()), dtype=float) for point in points]
            if wrong := [point.shape for point in proposed if point.shape != (target.dim,)]:
                raise BackendError(
                    f"The proposal must return a point of shape ({target.dim},), not {wrong[0]}."
                )
            return np.array(proposed)

        self.driver = Driver(target, propose, traceable=False)

    def shifts(self, rng: np.random.Generator, state: State, iterations: int) -> Array:
        return np.zeros((iterations, 1, len(state["points"])))

    def tune(self, state: State, window: Window) -> bool:
        return True
