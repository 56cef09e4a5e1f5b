"""Errors on x: the density of y, with each point's true position integrated out.

The curve is taken as straight over each short step of the true position, and each step is integrated in
closed form. Unlike a sum over nodes, that stays right however small the errors on y are. The scheme is our
own; with one step it is the method of effective variance (Orear, Am. J. Phys. 50 (1982) 912).
"""

from typing import Any

import numpy as np

from batcore.model.likelihoods.checks import read_only
from batcore.stats.types import Array

# Each step is then a third of an error on x, over which a curve that the points resolve is nearly straight.
DEFAULT_STEPS = 32
# The steps reach this many errors from x. A Gaussian has 6e-7 of its mass beyond.
_REACH = 5.0
# An x that is this many errors above 0 is taken to be a positive quantity.
_CLEARLY_POSITIVE = 2
# The outer steps run on without end. A true infinity would make the gradient NaN.
_FAR = 1e6


class Smearing:
    """Steps in z, the distance of the true position from the measured one in units of its error."""

    def __init__(self, x: Array, sigma_x: Array, steps: int) -> None:
        self.steps = steps
        # With one step, a reach of √3 puts the two nodes at x ± sigma_x.
        reach = min(_REACH, np.sqrt(3 * steps))
        # Powers and logarithms end at 0, so the steps of a clearly positive x stop there.
        room = x / np.where(sigma_x > 0, sigma_x, np.inf)
        self._start = -np.where(room >= _CLEARLY_POSITIVE, np.minimum(room, reach), reach)[:, None]
        self._width = (reach - self._start) / steps
        self._centres = self._start + self._width * (np.arange(steps) + 0.5)
        self._lower, self._upper = self._centres - self._width / 2, self._centres + self._width / 2
        self._lower[:, 0], self._upper[:, -1] = -_FAR, _FAR
        # A line through a step's two Gauss nodes has the curve's own mean over that step.
        self._offset = self._width / np.sqrt(12)
        z = np.array([self._centres - self._offset, self._centres + self._offset])
        self.nodes = read_only((x[:, None] + sigma_x[:, None] * z).ravel())

    def lines(self, values: Any) -> tuple[Any, Any]:
        """Return the intercept and the slope in z for each point and step, from the curve at `nodes`."""
        pairs = np.reshape(values, (2, -1, self.steps))
        slope = (pairs[1] - pairs[0]) / (2 * self._offset)
        return (pairs[1] + pairs[0]) / 2 - slope * self._centres, slope

    def log_densities(self, y: Array, sigma: Any, intercept: Any, slope: Any) -> Any:
        """Return the log-density of each y. It may have leading axes, for many data sets."""
        distance = (y[..., None] - intercept) / sigma[:, None]
        tilt = slope / sigma[:, None]
        spread = np.sqrt(1 + tilt * tilt)
        pull = distance / spread
        mass = _log_normal_mass(self._lower * spread - pull * tilt, self._upper * spread - pull * tilt)
        by_step = mass - 0.5 * pull * pull - np.log(spread)
        greatest = np.max(by_step, axis=-1)
        total = greatest + np.log(np.sum(np.exp(by_step - greatest[..., None]), axis=-1))
        return total - np.log(sigma) - 0.5 * np.log(2 * np.pi)

    def draw_curve(self, rng: np.random.Generator, size: int, intercept: Array, slope: Array) -> Array:
        """Return the curve at random true positions, for `size` data sets."""
        point = np.arange(len(slope))
        z = rng.standard_normal((size, point.size))
        step = np.clip((z - self._start.T) // self._width.T, 0, self.steps - 1).astype(int)
        return intercept[point, step] + slope[point, step] * z


def _log_normal_mass(lower: Any, upper: Any) -> Any:
    from scipy.special import log_ndtr

    # Mirrored into the lower tail, where the two probabilities do not cancel.
    is_high = lower + upper > 0
    near = log_ndtr(np.where(is_high, -lower, upper))
    far = log_ndtr(np.where(is_high, -upper, lower))
    return near + np.log(-np.expm1(np.minimum(far - near, -1e-15)))
