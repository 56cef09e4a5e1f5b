"""Weighted draws: resampling them, and judging their tail.

Systematic resampling picks draws at equal steps along the summed weights (Kitagawa 1996, J. Comput. Graph. Stat. 5, 1).
The largest weights are fitted with a Pareto distribution, whose shape says whether sums over them can be trusted
(Vehtari, Simpson, Gelman, Yao and Gabry 2024, "Pareto smoothed importance sampling", JMLR 25).
"""

import math
import warnings

import numpy as np

from batcore.stats.diagnostics import array_stats
from batcore.stats.types import Array

# Above this Pareto shape an importance-sampling estimate is unreliable (Vehtari et al. 2024).
HEAVIEST_TAIL = 0.7
# Our own rule: a proposal is too thin if weights above THIN_WEIGHT times the mean hold over THIN_SHARE of their sum.
THIN_WEIGHT = 30.0
THIN_SHARE = 0.005


def resample(weights: Array, n: int, offset: float) -> Array:
    """Return n indices by systematic resampling, with `offset` between 0 and 1.

    They keep their order, so that repeats stand together and show as autocorrelation.

    Examples
    --------
    >>> from batcore.plugin import resample
    >>> resample(np.array([0.5, 0.0, 0.25, 0.25]), 4, 0.5)
    array([0, 0, 2, 3])
    """
    total = np.cumsum(weights)
    positions = np.minimum((np.arange(n) + offset) * (total[-1] / n), np.nextafter(total[-1], 0))
    return np.searchsorted(total, positions, side="right")


def proposal_is_thin(log_weights: Array) -> bool:
    """Return whether these importance weights show a part of the posterior that their proposal hardly covers.

    Examples
    --------
    >>> from batcore.plugin import proposal_is_thin
    >>> proposal_is_thin(np.zeros(10_000)), proposal_is_thin(np.log([500] + [1] * 9999))
    (False, True)
    """
    if log_weights.max() == -np.inf:
        return False
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.mean()
    # A few such weights are to be expected in any sample.
    return bool(weights[weights > THIN_WEIGHT].sum() > max(THIN_SHARE * weights.size, 3 * THIN_WEIGHT))


def tail_shape(log_weights: Array) -> float:
    """Return the shape k of the Pareto distribution that fits the largest weights. Above 0.7 they are unusable."""
    finite = log_weights[np.isfinite(log_weights)]
    if finite.size < 25:
        return math.inf
    weights = np.exp(finite - finite.max())
    # The fit says nothing when the largest weights are all alike, as with a flat likelihood.
    if np.mean(weights > 0.5) > 3 / math.sqrt(weights.size):
        return -math.inf
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shape = float(array_stats().pareto_khat(weights[None], r_eff=1.0, tail="right"))
    return math.inf if math.isnan(shape) else shape
