"""The posterior as a cost for a local optimiser."""

import numpy as np

from batcore.plugin.target import Target
from batcore.stats.types import Array

# Optimisers cannot take infinities, so an impossible point is this far below the start.
WALL = 1e6


class Rescaled:
    """A cost to minimise, on steps from `start` in units of each parameter's width there.

    At very large or small scales, optimisers can report a minimum without having moved.

    Attributes
    ----------
    scales
        The unit of each step.
    lower, upper
        The ends of the steps' ranges.

    Examples
    --------
    >>> from batcore.plugin import Rescaled, Target
    >>> target = Target(bat.Model(lambda x: -0.5 * (x / 1e8 - 100) ** 2, {"x": (0, 2e10)}))
    >>> space = Rescaled(target, np.array([1e10]))
    >>> print(f"{space.cost(2e8 / space.scales):.1f}")
    2.0
    """

    def __init__(self, target: Target, start: Array):
        self._target, self._start = target, start
        self._level = target.log_posterior(start[None])[0]
        self.scales = target.local_scales(start)
        self.lower, self.upper = (target.lower - start) / self.scales, (target.upper - start) / self.scales

    def to_point(self, steps: Array) -> Array:
        """Return the user's parameters, within their ranges, for steps of shape (dim,)."""
        return np.clip(self._start + self.scales * np.asarray(steps), self._target.lower, self._target.upper)

    def cost(self, steps: Array) -> float:
        """Return how far the log-posterior is below that at the start. It is always finite."""
        value = self._target.log_posterior(self.to_point(steps)[None])[0]
        return float(self._level - value) if value > -np.inf else WALL

    def gradient(self, steps: Array) -> Array:
        """Return the gradient of `cost`."""
        return -self._target.gradient(self.to_point(steps)[None])[0] * self.scales
