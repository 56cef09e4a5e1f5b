"""The coordinates in which the walkers move."""

from typing import Any

import numpy as np

from batcore.plugin import Array, StudentMixture, Target

# With more bounded parameters than this, too many proposals would fall outside, so those are transformed too.
MOST_WALLED = 10


class Coordinates:
    """A parameter with a flat prior keeps its own values, and any other is as in `target.unconstrained`.

    The moves are affine invariant, so scales do not matter but curvature does. A logit would bend a
    correlated posterior that reaches a bound, whereas a prior over many decades needs its logarithm.
    """

    def __init__(self, target: Target):
        self._target, self._space = target, target.unconstrained
        # A prior is taken as flat if it is equal at three points. A mistake would cost speed, and bias nothing.
        shifts = np.concatenate([step * np.eye(target.dim) for step in (0, -1.3, 0.7)])
        densities = target.log_prior(self._space.to_points(shifts)).reshape(3, -1)
        is_flat = np.ptp(densities, axis=0) == 0
        walled = is_flat & (np.isfinite(target.lower) | np.isfinite(target.upper))
        self._is_own = is_flat if walled.sum() <= MOST_WALLED else is_flat & ~walled

    def from_points(self, points: Array) -> Array:
        return np.where(self._is_own, points, self._space.from_points(points))

    def to_points(self, positions: Array) -> Array:
        if self._is_own.all():
            return positions
        return np.where(self._is_own, positions, self._space.to_points(np.where(self._is_own, 0, positions)))

    def log_jacobian(self, positions: Array) -> Array | float:
        """Up to a constant."""
        return 0.0 if self._is_own.all() else self._space.transform(np.where(self._is_own, 0, positions))[1]

    def log_density(self, positions: Array) -> Array:
        """For any shape (..., dim), in one batch."""
        points = self.to_points(positions).reshape(-1, self._target.dim)
        return self._target.log_posterior(points).reshape(positions.shape[:-1]) + self.log_jacobian(positions)

    def jump(self, peaks: StudentMixture, positions: Array, random: Any) -> tuple[Array, Array]:
        """A proposal for `emcee.moves.MHMove`: fresh draws about the peaks, and Hastings's log factors."""
        z = peaks.draw(np.random.default_rng(random.randint(2**31, size=4)), len(positions))
        proposed = np.where(self._is_own, self._space.to_points(z), z)

        def log_density(positions: Array) -> Array:
            z = np.where(self._is_own, self._space.from_points(positions), positions)
            return peaks.log_density(z) - self._space.transform(z)[1] + self.log_jacobian(positions)

        return proposed, log_density(positions) - log_density(proposed)
