"""Roots, with derivatives from the implicit function theorem.

Which of several roots is found depends on the steps that are taken. So these take the steps that SciPy takes, which no
library for JAX does, and go on a little further. Only for a system do they differ: MINPACK's hybrid method also begins
with Newton's full step, but where that fails it turns towards the gradient, and we halve the step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batcore_jax.solvers.bodies import Solver

Function = Callable[[Any], Any]
# A search aims at this share of the root's scale, and settles for the user's tolerance if rounding prevents that.
AIM = 1e-12
# The steps that a search may take beyond the user's limit, to get from the user's tolerance to ours.
EXTRA_STEPS = 50
# Measured: the calls of the body in a search, and the operations that the method adds to each.
TYPICAL_CALLS, OVERHEAD = 10, 60
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Root(Solver):
    """From two starting values and the absolute and relative tolerances, gives a root of the body's first row.

    Any further rows of the body are the user's derivatives.
    """

    method: Callable[..., Any]
    most_steps: int
    size: int

    @property
    def cost(self) -> int:
        calls = TYPICAL_CALLS * (self.size + 1 if self.method is damped_newton else 1)
        return calls * (self.body.cost + OVERHEAD * self.size)

    def __call__(self, first: Any, second: Any, absolute: Any, relative: Any, *inputs: Any) -> Any:
        def rows(x: Any) -> Any:
            return self.body([x], inputs)[0].reshape(-1, *x.shape)

        def search(_: Any, start: Any) -> Any:
            root, step = self.method(
                rows, start, jnp.asarray(second), absolute, self.most_steps + EXTRA_STEPS
            )
            return jnp.where(step <= absolute + (relative + 4 * _EPSILON) * abs(root), root, np.nan)

        invert = _solve_system if self.method is damped_newton else _solve_each
        return jax.lax.custom_root(lambda x: rows(x)[0], jnp.asarray(first), search, invert)


def _solve_each(linear: Function, y: Any) -> Any:
    inverse = 1 / linear(jnp.ones_like(y))
    return y * jnp.where(jnp.isfinite(inverse), inverse, 0)


def _solve_system(linear: Function, y: Any) -> Any:
    inverse = jnp.linalg.inv(jax.jacfwd(linear)(jnp.ones_like(y)))
    return jnp.where(jnp.isfinite(inverse), inverse, 0) @ y


def _iterate(
    propose: Callable[..., Any], x: Any, memory: Any, absolute: Any, most_steps: int
) -> tuple[Any, Any]:
    """Step each element until its steps are negligible or undefined. Give it, and its last step."""
    scale = abs(x)

    def advance(state: Any) -> Any:
        count, x, memory, last, is_active = state
        step, memory = propose(x, memory)
        is_active &= jnp.isfinite(step)
        x, last = jnp.where(is_active, x - step, x), jnp.where(is_active, abs(step), last)
        return count + 1, x, memory, last, is_active & (last > jnp.minimum(absolute, AIM * (abs(x) + scale)))

    start = 0, x, memory, jnp.full(x.shape, np.inf), jnp.ones(x.shape, bool)
    _, x, _, last, _ = jax.lax.while_loop(lambda s: (s[0] < most_steps) & s[-1].any(), advance, start)
    return x, last


def newton(rows: Function, start: Any, _: Any, absolute: Any, most_steps: int) -> tuple[Any, Any]:
    """Newton's method, or Halley's if there is a second derivative. Without any, JAX gives the first."""

    def propose(x: Any, _: Any) -> tuple[Any, None]:
        value, *slopes = rows(x)
        slope = slopes[0] if slopes else jax.jvp(rows, [x], [jnp.ones_like(x)])[1][0]
        step = value / slope
        if len(slopes) == 2:
            bend = step * slopes[1] / slope / 2
            step = jnp.where((abs(bend) < 1) | (x.size > 1), step / (1 - bend), step)
        return jnp.where(value == 0, 0, step), None

    return _iterate(propose, start, None, absolute, most_steps)


def secant(rows: Function, first: Any, second: Any, absolute: Any, most_steps: int) -> tuple[Any, Any]:
    def propose(x: Any, earlier: tuple[Any, Any]) -> tuple[Any, Any]:
        value = rows(x)[0]
        return jnp.where(value == 0, 0, value * (x - earlier[0]) / (value - earlier[1])), (x, value)

    if first.size == 1:
        is_swapped = abs(rows(second)[0]) < abs(rows(first)[0])
        first, second = jnp.where(is_swapped, second, first), jnp.where(is_swapped, first, second)
    return _iterate(propose, second, (first, rows(first)[0]), absolute, most_steps)


def damped_newton(rows: Function, start: Any, _: Any, absolute: Any, most_steps: int) -> tuple[Any, Any]:
    def advance(state: Any) -> Any:
        count, x, step, share, misfit = state
        trial = x - share * step
        value, slopes = rows(trial)[0], jax.jacfwd(rows)(trial)[0]
        found = jnp.linalg.norm(value)
        following = jnp.where(found == 0, 0, jnp.linalg.solve(slopes, value))
        better, worse = (trial, following, 1.0, found), (x, step, share / 2, misfit)
        return count + 1, *jax.tree.map(partial(jnp.where, found < misfit), better, worse)

    def goes_on(state: Any) -> Any:
        count, x, step, share, _ = state
        return (count == 0) | ((count < most_steps) & jnp.any(share * abs(step) > AIM * abs(x)))

    _, x, step, _, misfit = jax.lax.while_loop(goes_on, advance, (0, start, 0 * start, 1.0, np.inf))
    # As in MINPACK, the tolerance is a share of the whole vector's length.
    size = jnp.linalg.norm(x) + AIM * jnp.linalg.norm(start)
    return x, jnp.where((misfit < np.inf) & (jnp.linalg.norm(step) <= absolute * size), 0, np.inf)


class _Bracket(NamedTuple):
    """Each point is a position and its value: the best, the one before it, and one beyond the root."""

    count: Any
    best: Any
    previous: Any
    beyond: Any
    step: Any
    older_step: Any


def brent(rows: Function, low: Any, high: Any, absolute: Any, most_steps: int) -> tuple[Any, Any]:
    """Brent, Algorithms for Minimization without Derivatives (1973), chapter 4."""
    absolute = jnp.minimum(absolute, AIM * abs(high - low))

    def slack(state: _Bracket) -> Any:
        return absolute / 2 + 2 * _EPSILON * abs(state.best[0])

    def choose(condition: Any, yes: Any, no: Any) -> Any:
        return jax.tree.map(partial(jnp.where, condition), yes, no)

    def ordered(state: _Bracket) -> _Bracket:
        width = state.best[0] - state.previous[0]
        crossed = state._replace(beyond=state.previous, step=width, older_step=width)
        state = choose(jnp.sign(state.best[1]) != jnp.sign(state.previous[1]), crossed, state)
        swapped = state._replace(best=state.beyond, previous=state.best, beyond=state.best)
        return choose(abs(state.beyond[1]) < abs(state.best[1]), swapped, state)

    def advance(state: _Bracket) -> _Bracket:
        (b, fb), (a, fa), (c, fc) = state.best, state.previous, state.beyond
        half, least = (c - b) / 2, slack(state)
        to_a, to_c = (fa - fb) / (a - b), (fc - fb) / (c - b)
        guess = jnp.where(a == c, -fb / to_a, -fb * (fc * to_c - fa * to_a) / (to_a * to_c * (fc - fa)))
        is_trusted = (abs(state.older_step) > least) & (abs(fb) < abs(fa))
        is_trusted &= 2 * abs(guess) < jnp.minimum(abs(state.older_step), 3 * abs(half) - least)
        step, older_step = choose(is_trusted, (guess, state.step), (half, half))
        x = b + jnp.where(abs(step) > least, step, jnp.sign(half) * least)
        return ordered(_Bracket(state.count + 1, (x, rows(x)[0]), state.best, state.beyond, step, older_step))

    def width(state: _Bracket) -> Any:
        return jnp.where(state.best[1] == 0, 0, abs(state.beyond[0] - state.best[0]))

    def goes_on(state: _Bracket) -> Any:
        return (
            has_root
            & (state.count < most_steps)
            & (width(state) >= 2 * slack(state))
            & ~jnp.isnan(state.best[1])
        )

    ends = (high, rows(high)[0]), (low, rows(low)[0])
    has_root = jnp.sign(ends[0][1]) * jnp.sign(ends[1][1]) <= 0
    state = jax.lax.while_loop(goes_on, advance, ordered(_Bracket(0, *ends, ends[1], high - low, high - low)))
    return state.best[0], jnp.where(has_root & ~jnp.isnan(state.best[1]), width(state), np.inf)
