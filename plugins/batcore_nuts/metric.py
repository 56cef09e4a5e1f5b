"""Linear coordinates in which the posterior is about a unit Gaussian, learnt from draws and their gradients.

Draws spread as a Gaussian's covariance, and gradients as its inverse. So the geometric mean of the one and the
other's inverse is exact for a Gaussian, even from a chain that has hardly moved: Seyboldt, Carlson and Carpenter,
arXiv:2603.18845. We scale each coordinate so, and then the directions in which draws or gradients spread most.
"""

from typing import NamedTuple

import numpy as np

from batcore.plugin import Array

# Each direction that is fitted takes this many draws. With fewer, the fit is mostly noise.
DRAWS_FOR_A_DIRECTION = 1.2
# In many dimensions, a direction whose width is within this factor of 1 is not worth its cost in every step.
CLOSE_ENOUGH = 1.5
# In up to this many, all directions together cost next to nothing.
FEW_DIM = 32
# Bounds the memory and the time of a step.
MOST_DIRECTIONS = 512
# Eigenvalues below this share of the largest are rounding errors.
RESOLUTION = 1e-14


class Metric(NamedTuple):
    """A step is stretched along each of some orthonormal axes, and then scaled in each coordinate."""

    scales: Array
    axes: Array
    stretches: Array

    @staticmethod
    def diagonal(scales: Array) -> "Metric":
        return Metric(scales, np.empty((0, len(scales))), np.empty(0))

    @staticmethod
    def of_root(root: Array) -> "Metric":
        """The metric of the Gaussian whose covariance is `root @ root.T`."""
        scales = np.linalg.norm(root, axis=1)
        axes, stretches, _ = np.linalg.svd(root / scales[:, None])
        return Metric(scales, axes.T, stretches)

    def moves(self, steps: Array) -> Array:
        """From the metric's units to those of the target."""
        return self.scales * (steps + (steps @ self.axes.T * (self.stretches - 1)) @ self.axes)

    def slopes(self, gradients: Array) -> Array:
        """The same for gradients."""
        return (gradients + (gradients @ self.axes.T * (1 / self.stretches - 1)) @ self.axes) / self.scales


def learn(draws: Array, gradients: Array, earlier: Metric) -> Metric:
    """Fit to arrays of shape (chains, n, dim). Each chain is taken about its own mean, as they may not have met."""
    dim = draws.shape[2]
    count = int(np.any(np.diff(draws, axis=1), axis=2).sum())
    x, g = ((each - each.mean(axis=1, keepdims=True)).reshape(-1, dim) for each in (draws, gradients))
    with np.errstate(all="ignore"):
        # A coordinate whose gradient never changes, as between walls, has only its draws to go by.
        spread, slope = x.std(axis=0), g.std(axis=0)
        scales = np.sqrt(spread / np.maximum(slope, 1e-3 / spread))
    directions = min(int(count / DRAWS_FOR_A_DIRECTION), MOST_DIRECTIONS)
    if directions < min(dim, 4) or not np.all((scales > 0) & (scales < np.inf)):
        return earlier
    basis = np.eye(dim)
    if directions < dim:
        scales = _of_bulk(x / scales, g * scales, min(directions // 4, FEW_DIM)) * scales
        basis = _basis(x / scales, g * scales, directions // 2)
    x, g = x / scales @ basis, g * scales @ basis
    of_draws, of_gradients = x.T @ x, g.T @ g
    root, inverse_root = _powers(of_gradients, 0.5, -0.5)
    variances, axes = np.linalg.eigh(inverse_root @ _powers(root @ of_draws @ root, 0.5)[0] @ inverse_root)
    stretches = np.sqrt(np.maximum(variances, RESOLUTION * variances[-1]))
    kept = (np.abs(np.log(stretches)) > np.log(CLOSE_ENOUGH)) | (dim <= FEW_DIM)
    return Metric(scales, (basis @ axes[:, kept]).T, stretches[kept])


def _of_bulk(x: Array, g: Array, count: int) -> Array:
    """Correct the scales for the few directions that dominate every coordinate's spread, and get axes of their own."""
    basis = _basis(x, g, count)
    spread, slope = ((each - each @ basis @ basis.T).var(axis=0) + 1e-3 * each.var(axis=0) for each in (x, g))
    return (spread / np.maximum(slope, 1e-3 * spread)) ** 0.25


def _basis(x: Array, g: Array, count: int) -> Array:
    return np.linalg.qr(np.hstack([_widest(x, count), _widest(g, count)])).Q


def _widest(rows: Array, count: int) -> Array:
    """Columns that span the first principal components, from the smaller of the two Gram matrices."""
    if len(rows) < rows.shape[1]:
        return rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -count:]
    return np.linalg.eigh(rows.T @ rows)[1][:, -count:]


def _powers(matrix: Array, *exponents: float) -> list[Array]:
    sizes, axes = np.linalg.eigh(matrix)
    sizes = np.maximum(sizes, RESOLUTION * sizes[-1] + 1e-300)
    return [(axes * sizes**exponent) @ axes.T for exponent in exponents]
