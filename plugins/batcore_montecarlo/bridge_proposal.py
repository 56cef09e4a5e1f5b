"""The density that bridge sampling compares the posterior with, in `target.standard_normal`. The fit is our own.

A covariance takes about dim² draws. With that many we fit a mixture to them. With fewer, a Gaussian takes the
posterior's mean curvature, which gradients give, but the draws' own widths along a few axes. Any choice
leaves the estimate valid: a poor one makes its error larger.
"""

import math
from dataclasses import dataclass

import numpy as np

from batcore.plugin import Array, StudentMixture, Target

MOST_COMPONENTS = 12
# The curvature is averaged over draws, each of which takes dim gradients: about this many in all, within these limits.
GRADIENTS, FEWEST_CURVATURES, MOST_CURVATURES = 4000, 16, 128
# The step of the differences, in units of a coordinate's width with the others held.
STEP = 1e-3
# The least curvature, in units of the draws' spread in each coordinate, is this over dim: that of full correlation.
FLATTEST = 0.5
# Along this many axes, those on which the curvature misleads most, the draws give the widths.
REFITTED_AXES = 6


@dataclass(frozen=True)
class Gaussian:
    """The covariance is `root @ root.T`, and `inverse` is the root's."""

    mean: Array
    root: Array
    inverse: Array
    log_volume: float

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        return self.mean + rng.standard_normal((n, len(self.mean))) @ self.root.T

    def log_density(self, z: Array) -> Array:
        return -0.5 * np.square((z - self.mean) @ self.inverse.T).sum(axis=1) - self.log_volume


def fitted(target: Target, rng: np.random.Generator, z: Array) -> StudentMixture | Gaussian:
    n, dim = z.shape
    if n >= 2 * dim**2 or not target.has_gradient or not np.all(np.ptp(z, axis=0) > 0):
        return StudentMixture.fit(rng, z, components=int(np.clip(n // (50 * dim**2), 1, MOST_COMPONENTS)))

    def gradient(z: Array) -> Array:
        return target.standard_normal.log_likelihood_gradient(z) - z

    slopes, spreads = gradient(z), z.std(axis=0)
    steps = STEP * np.minimum(spreads, 1 / slopes.std(axis=0))
    rows = np.linspace(0, n - 1, np.clip(GRADIENTS // dim, FEWEST_CURVATURES, MOST_CURVATURES)).astype(int)
    bends = sum(slopes[row] - gradient(z[row] + np.diag(steps)) for row in rows) / (
        len(rows) * steps[:, None]
    )
    sizes, axes = np.linalg.eigh((bends + bends.T) / 2 * np.outer(spreads, spreads))
    root = spreads[:, None] * axes / np.sqrt(np.maximum(np.abs(sizes), FLATTEST / dim))
    # For a Gaussian, the mean gradient tells exactly how far the draws' mean is off.
    mean = z.mean(axis=0) + root @ (slopes.mean(axis=0) @ root)
    # In a unit Gaussian a draw and its gradient add up to zero. So their sum shows, with little noise, where it is not.
    white = np.linalg.solve(root, (z - mean).T).T
    misfits = white + slopes @ root
    axes = np.linalg.eigh(misfits.T @ misfits)[1][:, -REFITTED_AXES:]
    variances, turn = np.linalg.eigh((white @ axes).T @ (white @ axes) / n)
    root = root + (root @ axes @ turn * (np.sqrt(variances) - 1)) @ (axes @ turn).T
    return Gaussian(mean, root, np.linalg.inv(root), np.linalg.slogdet(math.sqrt(2 * math.pi) * root)[1])
