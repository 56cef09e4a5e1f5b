"""Values on a circle, and where to cut it open so that they can be treated as values on a line.

The mean is the direction of the mean unit vector (Mardia and Jupp 2000, Directional Statistics). The cut is our own:
opposite the mean, unless another place is far emptier. It turns with the draws, so the declared seam plays no part.
"""

import math
from typing import Any

import numpy as np

from batcore.stats.types import Array

_BINS = 180
# The counts are smoothed by a wrapped Cauchy kernel of this concentration, which is 3° wide. Its long tails make
# the middle of an empty stretch the emptiest place.
_SMOOTHING = 0.95
# With the place opposite the mean this many times as full as the emptiest, a second peak lies there.
_FULLER = 1.5


def wrapped(values: Any, start: Any, period: Any) -> Any:
    """The same points of the circle, from `start` to one period further."""
    return values - period * np.floor((values - start) / period)


def shortest(differences: Any, period: Any) -> Any:
    """Differences taken the short way round."""
    return wrapped(differences, -period / 2, period)


def circular_mean(draws: Array, period: float) -> float:
    angles = draws * (2 * math.pi / period)
    return math.atan2(np.sin(angles).mean(), np.cos(angles).mean()) * period / (2 * math.pi)


def best_cut(draws: Array, period: float) -> float:
    opposite = circular_mean(draws, period) + period / 2
    bins = np.round((draws.ravel() - opposite) * (_BINS / period)).astype(int) % _BINS
    spectrum = np.fft.rfft(np.bincount(bins, minlength=_BINS))
    smooth = np.fft.irfft(spectrum * _SMOOTHING ** np.arange(spectrum.size))
    return opposite + (period * int(np.argmin(smooth)) / _BINS if smooth[0] > _FULLER * smooth.min() else 0)
