"""What the compiler returns: one traced function, for JAX code and for NumPy batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batcore.plugin import CompileError
from batcore_jax.lowering import Lowered
from batcore_jax.solvers.tightening import tightened


class Compiled:
    """A scalar function of a flat point. It is NaN where the user's function would raise.

    Attributes
    ----------
    function
        A pure JAX function of shape (dim,), for use under `jax.enable_x64(True)`.
    partial
        The class of `function`: a pytree whose leaves are the data, if other data sets can share its compilation.
    cost
        About how many arithmetic operations a point takes.
    tightened
        If the function holds a solver, a context in which SciPy's solvers run at tight tolerances; else None.
    """

    def __init__(self, lowered: Lowered) -> None:
        self._program, self._data, is_shared = lowered
        self.partial: Any = jax.tree_util.Partial if is_shared else functools.partial
        self.function = self.partial(self._program, self._data)
        self._dim, self.cost = self._program.dim, self._program.cost
        self.tightened = tightened if self._program.solvers else None

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values, of shape (n,), at points of shape (n, dim)."""
        return self._run("values", points, "JAX could not compile the function")[:, 0]

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, of shape (n,), and the gradients, of shape (n, dim)."""
        found = self._run("gradients", points, "JAX has no derivative of the function")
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

    @functools.cached_property
    def _held(self) -> list[Any]:
        with jax.enable_x64(True):
            return jax.device_put(self._data)

    def _run(self, form: str, points: np.ndarray, refusal: str) -> np.ndarray:
        points = self._checked(points)
        try:
            batched = getattr(self._program, form)
        except Exception as error:
            raise CompileError(f"{refusal}: {error}") from error
        return batched(self._held, points)
