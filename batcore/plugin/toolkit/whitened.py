"""The posterior in coordinates in which each chain sees about a unit Gaussian."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.errors import CompileError
from batcore.plugin.target import Target
from batcore.stats.types import Array

# The compiled gradient is tried at this many points for each chain, before an engine relies on it.
PROBES = 64


class Whitened:
    """Each chain's coordinates w, where `centers[chain] + roots[chain] @ w` is in `target.unconstrained`.

    Get it from `warm_start`. A sampler that resumes keeps the two arrays in its state, and makes it anew.

    Attributes
    ----------
    centers, roots
        Of the shapes (chains, dim) and (chains, dim, dim).

    Examples
    --------
    >>> from batcore.plugin import Target, Whitened
    >>> target = Target(bat.Model(lambda x: 0 * x, {"x": bat.Normal(5, 2)}))
    >>> space = Whitened(target, np.zeros((1, 1)), np.full((1, 1, 1), 0.5))
    >>> print(space.to_points(np.ones((1, 1, 1))).ravel(), space.value_and_gradient(np.ones(1), 0)[1])
    [6.] [-0.25]
    """

    def __init__(self, target: Target, centers: Array, roots: Array):
        self._target = target
        self.centers, self.roots = np.ascontiguousarray(centers), np.ascontiguousarray(roots)

    def to_points(self, w: Array) -> Array:
        """Return the user's parameters for coordinates of shape (chains, n, dim)."""
        return self._target.unconstrained.to_points(self._unconstrained(w))

    def to_log_posterior(self, w: Array, log_density: Array) -> Array:
        """Return `target.log_posterior`, from `log_density` at coordinates of shape (chains, n, dim)."""
        return log_density - self._target.unconstrained.transform(self._unconstrained(w))[1]

    def log_density(self, w: Array) -> Array:
        """Return the log density, up to a constant for each chain, of shape (chains, n, dim) at once."""
        z = self._unconstrained(w)
        return self._target.unconstrained.log_density(z.reshape(-1, z.shape[2])).reshape(z.shape[:2])

    def value(self, w: Array, chain: int) -> float:
        """Return `log_density` at one point of one chain."""
        z = self.centers[chain] + self.roots[chain] @ w
        return float(self._target.unconstrained.log_density(z[None])[0])

    def value_and_gradient(self, w: Array, chain: int) -> tuple[float, Array]:
        """Return `value` and its gradient, which is finite, by the fastest way that the model allows."""
        if self._compiled is None:
            value, z = self.value(w, chain), self.centers[chain] + self.roots[chain] @ w
            if value == -np.inf:
                return value, np.zeros(len(w))
            return value, self._target.unconstrained.gradient(z[None])[0] @ self.roots[chain]
        found = self._compiled(w, chain)
        value = found.item(0)
        self._target.count(1, not value < math.inf)
        return value if math.isfinite(value) else -math.inf, found[2:]

    @property
    def traced(self) -> Callable[[Any, Any], Any] | None:
        """`value` as a JAX function, or None unless JAX can differentiate it. See `Traced` for its use."""
        return self._traced if self._compiled else None

    def _unconstrained(self, w: Array) -> Array:
        return self.centers[:, None] + w @ self.roots.mT

    def _traced(self, w: Any, chain: Any) -> Any:
        assert self._target.compiled is not None
        xp = w.__array_namespace__()
        z = xp.asarray(self.centers)[chain] + xp.sum(xp.asarray(self.roots)[chain] * w, axis=1)
        point, log_jacobian = self._target.unconstrained.transform(z)
        return self._target.compiled.log_posterior(point) + log_jacobian

    @functools.cached_property
    def _compiled(self) -> Callable[[Array, int], Array] | None:
        """Gives the value, whether the gradient is finite, and that or zeros. None if often it is not."""
        if self._target.compiled is None:
            return None
        chains, dim = self.centers.shape
        try:
            compiled = self._target.compiled.differentiate(self._traced, dim)
        except CompileError:
            return None
        # The same probes each time, so that a resumed run takes the same path.
        probes = 1.5 * np.random.default_rng(0).standard_normal((chains, PROBES, dim))
        values, is_finite = np.array([compiled(w, i)[:2] for i in range(chains) for w in probes[i]]).T
        matters = values > np.nanmax(values, initial=-np.inf) - 20 - 3 * dim
        return compiled if is_finite[matters].all() else None
