"""What the compiler returns: one traced function, for JAX code and for NumPy batches."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batcore.plugin import CompileError
from batcore_jax.batches import Batched
from batcore_jax.lowering import Lowered
from batcore_jax.solvers.tightening import tightened


class Compiled:
    """A scalar function of a flat point. It is NaN where the user's function would raise.

    Attributes
    ----------
    function
        A pure JAX function of shape (dim,), for use under `jax.enable_x64(True)`.
    cost
        About how many arithmetic operations a point takes.
    tightened
        If the function holds a solver, a context in which SciPy's solvers run at tight tolerances; else None.
    """

    def __init__(self, lowered: Lowered, dim: int) -> None:
        self.function = lowered.function
        self._dim = dim
        self.cost = lowered.cost
        self.tightened = tightened if lowered.has_solver else None

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values, of shape (n,), at points of shape (n, dim)."""
        return self._values(self._checked(points))[:, 0]

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, of shape (n,), and the gradients, of shape (n, dim)."""
        found = self._gradients(self._checked(points))
        return found[:, 0].copy(), found[:, 1:].copy()

    def differentiate(
        self, function: Callable[[Any, Any], Any], dim: int
    ) -> Callable[[np.ndarray, int], np.ndarray]:
        """Compile the gradient of `function(point, index)` for engines that ask for one point at a time."""

        # Each array that goes in or out costs as much as a small likelihood does, so there is one of each.
        def packed(argument: Any) -> Any:
            value, gradient = jax.value_and_grad(function)(argument[:-1], argument[-1].astype(int))
            is_finite = jnp.isfinite(gradient).all()
            return jnp.concatenate([jnp.stack([value, is_finite]), jnp.where(is_finite, gradient, 0.0)])

        def call(point: np.ndarray, index: int) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(executable(np.concatenate((point, (index,)))))

        try:
            with jax.enable_x64(True):
                executable = jax.jit(packed).lower(np.zeros(dim + 1)).compile()
        except (TypeError, ValueError, NotImplementedError) as error:
            # JAX's ways to say that an operation, such as a while loop, has no derivative.
            raise CompileError(f"JAX has no derivative of the function: {error}") from error
        return call

    def _checked(self, points: np.ndarray) -> np.ndarray:
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self._dim:
            raise ValueError(f"Points must have shape (n, {self._dim}), not {points.shape}.")
        return points

    @cached_property
    def _values(self) -> Batched:
        try:
            return Batched(self.function, self._dim, 1, self.cost)
        except Exception as error:
            raise CompileError(f"JAX could not compile the function: {error}") from error

    @cached_property
    def _gradients(self) -> Batched:
        def value_and_gradient(point: Any) -> Any:
            value, gradient = jax.value_and_grad(self.function)(point)
            return jnp.concatenate([value[None], gradient])

        try:
            return Batched(value_and_gradient, self._dim, 1 + self._dim, 3 * self.cost)
        except Exception as error:
            raise CompileError(f"JAX has no derivative of the function: {error}") from error
