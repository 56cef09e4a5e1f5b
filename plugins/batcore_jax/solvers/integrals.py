"""Integrals in one dimension, by the Gauss-Kronrod rule of 21 points.

As in QUADPACK (Piessens and others, Springer 1983), one rule settles most integrals. For the others we depart from it,
since its lists of intervals and its extrapolation take ten seconds to compile. We substitute a variable that crowds
towards both ends, which tames singularities there, and cross its range once: an interval is halved until it is exact
enough, and the next may be twice as wide.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from batcore_jax.solvers.bodies import Solver
from batcore_jax.solvers.stages import GAVE_UP, Stage, staged

# SciPy's default. We take it as a relative error, since its absolute one would accept any integral of small numbers.
LOOSEST = 1.49e-8
# Each of several intervals may have this share of the error. No error is trusted below this share of ∫|f|.
SHARE_OF_INTERVAL, ROUNDING = 1e-3, 1e-14
# No interval is wider, so that a peak which the first rule has touched is not lost again.
WIDEST = 1 / 8
# Measured: the operations that the rule adds to each point, and the rules that a subdivided integral is worth.
OVERHEAD, TYPICAL_RULES = 40, 100


def _kronrod(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in (0, 1), their weights, and those less Gauss's. The added nodes are the Stieltjes polynomial's."""
    gauss, of_gauss = legendre.leggauss(n)
    x, w = legendre.leggauss(2 * n + 2)
    basis = legendre.legvander(x, n + 1)
    products = (basis[:, : n + 1].T * w * basis[:, n]) @ basis
    stieltjes = np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1)
    nodes = np.concatenate([gauss, legendre.legroots(stieltjes).real])
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, np.eye(2 * n + 1)[0])
    return (nodes + 1) / 2, weights, weights - np.pad(of_gauss / 2, (0, n + 1))


NODES, WEIGHTS, DIFFERENCES = _kronrod(10)


@dataclass(frozen=True)
class Integral(Solver):
    """From the limits, with any break points between them, and the tolerances, gives the integral and its error."""

    most_rules: int
    is_subdivided: bool
    """Whether one rule is known not to do."""

    @property
    def cost(self) -> int:
        return len(NODES) * (self.body.cost + OVERHEAD) * (TYPICAL_RULES if self.is_subdivided else 1)

    @property
    def is_reversible(self) -> bool:
        return True

    def __call__(self, *arrays: Any) -> Any:
        return self._staged(*arrays)

    @cached_property
    def _staged(self) -> Stage:
        return staged([self._whole, self._subdivided][self.is_subdivided :], one_by_one=False)

    def _integrand(self, inputs: Any, x: Any) -> Any:
        return jax.vmap(lambda at: self.body([at], inputs)[0].reshape(()))(x)

    def _whole(self, limits: Any, absolute: Any, relative: Any, *inputs: Any) -> Any:
        a, b = limits
        value, error, _ = _rule((b - a) * self._integrand(inputs, a + (b - a) * NODES))
        is_done = error <= jnp.minimum(LOOSEST * abs(value), jnp.maximum(absolute, relative * abs(value)))
        # A NaN at these points would be one to SciPy too, which begins with the same.
        is_done |= jnp.isnan(value) & ~jnp.isinf(limits).any()
        return jnp.where(a == b, 0, jnp.where(is_done, jnp.stack([value, error]), GAVE_UP))

    def _subdivided(self, limits: Any, absolute: Any, relative: Any, *inputs: Any) -> Any:
        cross = partial(_cross, partial(self._integrand, inputs), absolute, relative, self.most_rules)
        value, error, size = jax.vmap(cross)(limits[:-1], limits[1:]).sum(axis=0)
        is_done = error <= jnp.maximum(absolute, relative * abs(value)) + ROUNDING * size
        return jnp.where(is_done, jnp.stack([value, error]), np.nan)


def _rule(values: Any) -> tuple[Any, Any, Any]:
    """The integral, its error, and the integral of the magnitude."""
    fixed = jax.lax.stop_gradient(values)
    return jnp.sum(WEIGHTS * values), abs(jnp.sum(DIFFERENCES * fixed)), jnp.sum(WEIGHTS * abs(fixed))


def _cross(
    integrand: Callable[[Any], Any], absolute: Any, relative: Any, most_rules: int, a: Any, b: Any
) -> Any:
    """What `_rule` gives, summed over the intervals; NaN if there would be too many."""
    to_a, to_b = (jnp.where(jnp.isinf(end), jnp.sign(end), 0) for end in (a, b))
    is_empty, is_finite = a == b, (to_a == 0) & (to_b == 0)
    a, b = jnp.where(to_a == 0, a, 0), jnp.where(to_b == 0, b, 0)

    def rule(start: Any, width: Any) -> Any:
        # Each is found apart from the other, to keep its digits near its own end.
        u, v = start + width * NODES, 1 - start - width * NODES
        done, left = u * u * (3 - 2 * u), v * v * (3 - 2 * v)
        within = jnp.where(u < v, a + (b - a) * done, b - (b - a) * left)
        x = jnp.where(is_finite, within, a + b + to_a * left / done + to_b * done / left)
        beyond = jnp.where(to_b == 0, 0, to_b / left**2) - jnp.where(to_a == 0, 0, to_a / done**2)
        return jnp.stack(_rule(width * 6 * u * v * jnp.where(is_finite, b - a, beyond) * integrand(x)))

    def advance(state: Any) -> Any:
        count, start, width, sums = state
        found = rule(start, width)
        size = jnp.maximum(first_size, sums[2] + found[2])
        allowed = SHARE_OF_INTERVAL * jnp.minimum(LOOSEST * size, jnp.maximum(absolute, relative * size))
        is_kept = ~(found[1] > jnp.maximum(allowed, ROUNDING * found[2]))
        start, sums = jnp.where(is_kept, start + width, start), jnp.where(is_kept, sums + found, sums)
        may_double = (width < WIDEST) & (start % (2 * width) == 0)
        return count + 1, start, width * jnp.where(is_kept, 1 + may_double, 0.5), sums

    def goes_on(state: Any) -> Any:
        count, start, _, sums = state
        return ~is_empty & (count < most_rules) & (start < 1) & jnp.isfinite(sums[0])

    first_size = jnp.nan_to_num(rule(0.0, 1.0)[2], posinf=0)
    _, start, _, sums = jax.lax.while_loop(goes_on, advance, (0, 0.0, WIDEST, jnp.zeros(3)))
    return jnp.where(is_empty | (start == 1), sums, np.nan)
