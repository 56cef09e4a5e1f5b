"""Climbing from many starts at once in many dimensions, by limited-memory BFGS (Liu and Nocedal 1989).

The last few moves stand for the curvature, on top of a diagonal that is updated as in Gilbert and Lemaréchal, "Some
numerical experiments with variable-storage quasi-Newton algorithms" (1989). All the climbs share each call.
"""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.stats.ascent import LENGTHS, WALL_MEMORY, Climbs, finite, fold, snap_to_bounds
from batcore.stats.derivatives import BatchFunction
from batcore.stats.types import Array

MEMORY = 12
# Without the whole curvature, a climb can creep for a while and then speed up again.
CALM_STEPS = 8


def ascend_limited(
    function: BatchFunction,
    gradient: BatchFunction,
    starts: Array,
    *,
    steps: int,
    tolerance: float,
    held: Any = False,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Climbs:
    """As `ascent.ascend`, but the roots are diagonal. The coordinates that `held` marks stay as they are."""
    (n, dim), points = starts.shape, starts.copy()
    free = np.ones(dim, dtype=bool) & np.logical_not(held)
    values, slopes = function(points), np.zeros((n, dim))
    active = np.isfinite(values)
    calm, since_wall, fraction = np.zeros(n, dtype=int), np.full(n, steps + WALL_MEMORY), np.ones(n)
    history: collections.deque[tuple[Array, Array, Array]] = collections.deque(maxlen=MEMORY)
    with np.errstate(all="ignore"):
        slopes[active] = finite(gradient(points[active])) * free
        variances = np.ones((n, dim)) / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1)
        for _ in range(steps):
            if not (rows := np.flatnonzero(active)).size or not may_go_on():
                break
            here, move = points[rows], finite(_direction(slopes, variances, history)[rows])
            reach = (np.abs(move) / (2 + np.abs(here))).max(axis=1)
            share = fraction[rows] / np.maximum(LENGTHS[0] * reach, 1)
            tried = here[:, None] + share[:, None, None] * LENGTHS[:, None] * move[:, None]
            found = function(tried.reshape(-1, dim)).reshape(len(rows), -1)
            best, top = found.argmax(axis=1), found.max(axis=1)
            gain, expected = top - values[rows], share * np.vecdot(move, slopes[rows])
            since_wall[rows] = np.where(np.isfinite(found[:, 1]), since_wall[rows] + 1, 0)
            calm[rows] = np.where(np.maximum(gain, expected) > tolerance / CALM_STEPS, 0, calm[rows] + 1)
            active[rows], better = calm[rows] < CALM_STEPS, gain > 0
            fraction[rows] = np.where(better, np.minimum(fraction[rows] * 4, 1), fraction[rows] / 30)
            if not (moved := rows[better]).size:
                continue
            before, earlier_slopes = points.copy(), slopes.copy()
            points[moved], values[moved] = tried[better, best[better]], top[better]
            slopes[moved] = finite(gradient(points[moved])) * free
            taken, fall = points - before, earlier_slopes - slopes
            bend = np.vecdot(taken, fall)[:, None]
            history.append((taken, fall, finite(np.where(bend > 0, 1 / bend, 0))))
            updated = _diagonal(variances, taken, fall, bend)
            is_sound = (bend > 0) & np.all((updated > 0) & (updated < np.inf), axis=1, keepdims=True)
            # Where the density curves upwards, longer steps are tried.
            variances = np.where(is_sound, updated, np.where(bend < 0, 2, 1) * variances)
    roots = np.sqrt(np.minimum(variances, 1))[:, None] * np.diag(free)
    return Climbs(points, values, roots, since_wall < WALL_MEMORY, active)


def polish_limited(
    function: BatchFunction,
    gradient: BatchFunction,
    starts: Array,
    lower: Array,
    upper: Array,
    scale: Array,
    *,
    steps: int,
) -> tuple[Array, float]:
    """As `ascent.polish`, but it stops at a wall and does not slide along it."""
    unfold, slopes, folded = fold(starts, lower, upper, scale)
    climbs = ascend_limited(
        lambda t: function(unfold(t)),
        lambda t: gradient(unfold(t)) * slopes(t),
        folded,
        steps=steps,
        tolerance=1e-6,
    )
    candidates = np.concatenate([unfold(climbs.points), starts])
    values = function(candidates)
    return snap_to_bounds(function, candidates[np.argmax(values)], float(values.max()), lower, upper, scale)


def _direction(slopes: Array, variances: Array, history: collections.deque) -> Array:
    """The inverse curvature times the slopes, by the two-loop recursion."""
    direction, weights = slopes, []
    for taken, fall, inverse_bend in reversed(history):
        weights.append(inverse_bend * np.vecdot(taken, direction)[:, None])
        direction = direction - weights[-1] * fall
    direction = variances * direction
    for (taken, fall, inverse_bend), weight in zip(history, reversed(weights), strict=True):
        direction = direction + taken * (weight - inverse_bend * np.vecdot(fall, direction)[:, None])
    return direction


def _diagonal(variances: Array, taken: Array, fall: Array, bend: Array) -> Array:
    """Scale the diagonal to the latest move, and keep the diagonal of its BFGS update."""
    bends = np.vecdot(fall, variances * fall)[:, None] / bend / variances
    return 1 / (bends + fall**2 / bend - (bends * taken) ** 2 / np.vecdot(taken, bends * taken)[:, None])
