"""Numerical derivatives of a function of batches of points, at any scale and within bounds."""

from collections.abc import Callable

import numpy as np

from batcore.stats.types import Array

BatchFunction = Callable[[Array], Array]


def along_axes(points: Array, values: Array) -> Array:
    """Copies of each point, shape (n, dim, dim), in which one coordinate at a time is set from `values`."""
    moved = np.repeat(points[:, None, :], points.shape[1], axis=1)
    diagonal = np.arange(points.shape[1])
    moved[:, diagonal, diagonal] = values
    return moved


def numerical_gradient(
    function: BatchFunction, points: Array, steps: Array, lower: Array, upper: Array
) -> Array:
    """Central differences; one-sided ones where the other side is out of bounds or impossible."""
    n, dim = points.shape
    room = np.minimum(points - lower, upper - points)
    # Near a bound, as at a width of zero, the function changes on the scale of the distance to it.
    steps = np.minimum(steps, np.maximum(1e-3 * room, 1e-4 * steps))
    steps = np.maximum(steps, 8 * np.spacing(np.abs(points)))
    sides = np.stack([np.maximum(points - steps, lower), np.minimum(points + steps, upper)])
    values = function(np.concatenate([along_axes(points, side).reshape(-1, dim) for side in sides]))
    values = values.reshape(2, n, dim)
    impossible = ~np.isfinite(values)
    if (rows := impossible.any(axis=(0, 2))).any():
        here = np.zeros(n)
        here[rows] = function(points[rows])
        values, sides = np.where(impossible, here[:, None], values), np.where(impossible, points, sides)
    with np.errstate(all="ignore"):
        return np.nan_to_num((values[1] - values[0]) / (sides[1] - sides[0]), nan=0.0, posinf=0.0, neginf=0.0)


def curvature_scales(
    function: BatchFunction, point: Array, widest: Array, lower: Array, upper: Array
) -> Array:
    """For each coordinate, the step over which a log density bends by about 1: σ, for a Gaussian.

    On a bound, where only one side exists, a fall by 1 counts too. No scale exceeds `widest`.
    """
    dim = len(point)
    here = function(point[None])[0]
    scales = np.array(widest, dtype=float)
    active = np.ones(dim, dtype=bool)
    for _ in range(14):
        sides = np.stack([point - scales, point + scales])
        allowed = (sides >= lower) & (sides <= upper) & active
        values = np.full((2, dim), -np.inf)
        values[allowed] = function(along_axes(np.stack([point, point]), sides)[allowed])
        possible = np.isfinite(values)
        with np.errstate(all="ignore"):
            change = np.abs(np.where(possible, values - here, 0).sum(axis=0)) * np.where(
                possible.all(axis=0), 1, 2
            )
            factor = np.where(possible.any(axis=0), np.clip(change**-0.5, 1e-3, 4), 0.1)
        proposed = np.clip(scales * factor, 16 * np.spacing(np.abs(point)), widest)
        settled = np.abs(np.log(proposed / scales)) < 0.3
        scales, active = np.where(active, proposed, scales), active & ~settled
        if not active.any():
            break
    return scales


def curvature(function: BatchFunction, point: Array, steps: Array) -> Array:
    """Minus the Hessian, in the basis whose vectors are the columns of `steps`. Not finite at a wall."""
    dim = steps.shape[1]
    i, j = np.triu_indices(dim, 1)
    moves = np.concatenate([steps.T, steps.T[i] + steps.T[j]])
    values = function(np.concatenate([point[None], point + moves, point - moves]))
    with np.errstate(invalid="ignore"):
        bends = 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)
        matrix = np.diag(bends[:dim])
        matrix[i, j] = matrix[j, i] = (bends[dim:] - bends[i] - bends[j]) / 2
    return matrix
