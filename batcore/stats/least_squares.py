"""Climbing a log density that is mostly minus half a sum of squares, from many starts at once.

Gauss–Newton steps within a trust region (Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978)
get the whole curvature from one Jacobian. Geodesic acceleration (Transtrum and Sethna, arXiv:1201.5885) bends each
step to follow a curved valley, for one more call. SciPy's `least_squares` has neither that nor batches.
"""

from collections.abc import Callable

import numpy as np

from batcore.stats.ascent import Climbs
from batcore.stats.derivatives import BatchFunction, along_axes
from batcore.stats.types import Array

# In coordinates in which the prior is about a unit wide: the step of a difference, and the longest move.
DIFFERENCE, LONGEST_MOVE = 1e-7, 1.5
# A second difference needs a longer step, to stand out from the rounding.
SECOND_DIFFERENCE = 1e-5
# Transtrum and Sethna's values: where along a step its bend is measured, and the largest bend that is trusted.
BEND_AT, MOST_BEND = 0.1, 0.75
# No direction is taken to be flatter than this, so that none is ten times wider than the prior.
LEAST_CURVATURE = 1e-2


def fit(
    terms: BatchFunction,
    cheap: BatchFunction,
    starts: Array,
    *,
    has_rest: bool,
    steps: int,
    tolerance: float,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Climbs:
    """Maximise `cheap + rest − ½ Σ residuals²`, until less than `tolerance` is left to gain.

    `terms` gives a row for each point: the rest, and then the residuals. Unless `has_rest`, the rest is a
    constant, and the Jacobian takes half as many calls. `cheap` is a part that costs no call, such as a prior.
    """

    def measure(points: Array) -> tuple[Array, Array]:
        found = terms(points)
        values = cheap(points) + found[:, 0] - 0.5 * np.square(found[:, 1:]).sum(axis=1)
        return np.where(values < np.inf, values, -np.inf), found

    (n, dim), points = starts.shape, starts.copy()
    with np.errstate(all="ignore"):
        values, found = measure(points)
        jacobians, pulls = np.zeros((n, found.shape[1] - 1, dim)), np.zeros((n, dim))
        axes, sizes = np.tile(np.eye(dim), (n, 1, 1)), np.ones((n, dim))
        radii, active = np.full(n, LONGEST_MOVE / 2), np.isfinite(values)
        has_moved = active.copy()
        for _ in range(steps):
            if not may_go_on():
                break
            if (rows := np.flatnonzero(has_moved)).size:
                jacobians[rows], slopes, bends = _linearised(
                    terms, cheap, points[rows], found[rows], has_rest
                )
                # The prior's curvature enters as further residuals. An SVD keeps the digits that JᵀJ would lose.
                stacked = np.concatenate([jacobians[rows], np.sqrt(bends)[:, :, None] * np.eye(dim)], axis=1)
                _, singular, axes[rows] = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
                sizes[rows], pulls[rows] = singular**2, np.matvec(axes[rows], slopes)
                active[rows] = (pulls[rows] ** 2 / sizes[rows]).sum(axis=1) / 2 > tolerance
            if not (rows := np.flatnonzero(active)).size:
                break
            damped = sizes[rows] + _damping(pulls[rows], sizes[rows], radii[rows])[:, None]
            along = pulls[rows] / damped
            expected = (along * (pulls[rows] - sizes[rows] * along / 2)).sum(axis=1)
            move, length = np.vecmat(along, axes[rows]), np.linalg.norm(along, axis=1)
            change = (terms(points[rows] + BEND_AT * move) - found[rows])[:, 1:] / BEND_AT
            second = 2 / BEND_AT * (change - np.matvec(jacobians[rows], move))
            bend = -np.matvec(axes[rows], np.vecmat(second, jacobians[rows])) / damped
            is_gentle = np.linalg.norm(bend, axis=1) < MOST_BEND * length
            move += np.where(is_gentle[:, None], np.vecmat(bend, axes[rows]) / 2, 0)
            new_values, new_found = measure(points[rows] + move)
            ratio = (new_values - values[rows]) / expected
            better = ratio > 1e-4
            longer = np.where(ratio > 0.5, np.maximum(radii[rows], 2.5 * length), length)
            radii[rows] = np.minimum(np.where(ratio > 0.1, longer, length / 3), LONGEST_MOVE)
            has_moved[:] = False
            has_moved[rows] = better
            points[has_moved] += move[better]
            values[has_moved], found[has_moved] = new_values[better], new_found[better]
            active[rows] = better | (expected > tolerance / 10)
    return Climbs(points, values, axes.mT / np.sqrt(sizes)[:, None], np.zeros(n, dtype=bool), active)


def _linearised(
    terms: BatchFunction, cheap: BatchFunction, points: Array, found: Array, has_rest: bool
) -> tuple[Array, Array, Array]:
    """The residuals' Jacobian, the whole slope, and the curvature along each axis that the Jacobian leaves out."""
    n, dim = points.shape

    def beside(function: BatchFunction, step: float) -> Array:
        values = function(along_axes(points, points + step).reshape(-1, dim))
        return values.reshape(n, dim, *values.shape[1:])

    def finite(values: Array) -> Array:
        return np.clip(np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0), -1e100, 1e100)

    step = SECOND_DIFFERENCE
    above, below = (beside(cheap, sign * step) - cheap(points)[:, None] for sign in (1, -1))
    if has_rest:
        high, low = (beside(terms, sign * step) - found[:, None] for sign in (1, -1))
        above, below, rises = above + high[..., 0], below + low[..., 0], (high - low) / (2 * step)
    else:
        rises = (beside(terms, DIFFERENCE) - found[:, None]) / DIFFERENCE
    jacobians = finite(rises[..., 1:]).mT
    slopes = finite((above - below) / (2 * step)) - np.vecmat(found[:, 1:], jacobians)
    return jacobians, finite(slopes), np.maximum(finite(-(above + below) / step**2), LEAST_CURVATURE)


def _damping(pulls: Array, sizes: Array, radii: Array) -> Array:
    """What to add to each curvature so that the step fits the radius: Newton's method on 1 / length."""
    damping = np.maximum((np.abs(pulls) / radii[:, None] - sizes).max(axis=1), 0)
    for _ in range(5):
        damped = sizes + damping[:, None]
        squares = np.square(pulls / damped)
        length = np.sqrt(squares.sum(axis=1))
        damping += np.maximum(length / radii - 1, 0) * length**2 / (squares / damped).sum(axis=1)
    return damping
