"""Where the draws fall into separate modes: valleys that noise cannot explain.

A window of bins is a valley if a window on each side of it, a wall, is significantly denser. Windows of all sizes are
tried, and the many small ones must pass a higher bar. That allowance follows Dümbgen and Walther (2008), Annals of
Statistics 36, 1758; the test for correlated draws is our own.
"""

import functools
from itertools import pairwise

import numpy as np

from batcore.stats.spacings import Bins, SortedDraws
from batcore.stats.types import Array

# In standard deviations, beyond the best that chance gives among windows of the same sizes.
# A flat density, the worst case, then shows a false valley less than once in a thousand samples.
_SIGNIFICANCE = 1.4
_MOST_MODES = 64
# A valley is shallow below this depth in log-density, if each side holds this share of the draws.
_SHALLOW_DEPTH, _LARGE_SIDE = 1.2, 0.1


def split_at_valleys(draws: SortedDraws) -> list[tuple[Bins, list[int]]]:
    """Return the binned draws between deep valleys, in order, each with the ranks of its shallow ones.

    One smooth curve can run through a shallow valley between two large modes, but not through a deep one.
    """
    deep = _cuts_at_atoms(draws)
    shallow: list[int] = []
    pending = list(pairwise(deep))
    binned = functools.cache(draws.bins)
    while pending and len(deep) + len(shallow) <= _MOST_MODES:
        start, stop = pending.pop(0)
        if valley := _deepest_valley(draws, binned(start, stop)):
            cut, depth = valley
            is_shallow = depth < _SHALLOW_DEPTH and min(cut - start, stop - cut) > _LARGE_SIDE * draws.size
            (shallow if is_shallow else deep).append(cut)
            pending += [(start, cut), (cut, stop)]
    return [
        (binned(start, stop), sorted(cut for cut in shallow if start < cut < stop))
        for start, stop in pairwise(sorted(deep))
    ]


def _cuts_at_atoms(draws: SortedDraws) -> list[int]:
    """Set apart each value that holds a real share of the draws, unless it is one step of a lattice."""
    sides = np.concatenate(draws.run_of(draws.atoms))
    sides = sides[(sides > 0) & (sides < draws.size)]
    gaps = draws.values[sides] - draws.values[sides - 1]
    return sorted({0, draws.size, *sides[~np.isclose(gaps, draws.step, rtol=1e-3, atol=0)].tolist()})


@functools.cache
def _windows(bins: int) -> tuple[Array, Array, Array]:
    """Return the first bins and the ends of windows of every size, and the matrix that sums over them."""
    spans = [
        (first, first + length)
        for length in (1, 2, 4, 6, 10, 16, 24, 36)
        for first in range(0, bins - length + 1, max(length // 3, 1 + (length == 2 and bins > 32)))
    ]
    first, end = np.array(spans).T
    index = np.arange(bins)[:, None]
    return first, end, ((index >= first) & (index < end)).astype(float)


def _deepest_valley(draws: SortedDraws, bins: Bins) -> tuple[int, float] | None:
    """Return the rank at the floor of the lowest significant valley, and its depth in log-density."""
    first, end, member = _windows(bins.counts.size)
    counts, widths = bins.counts @ member, bins.widths @ member
    least_noise = (bins.least_noise * bins.counts**2) @ member / counts**2
    log_density = np.log(counts) - np.log(widths)
    allowance = np.sqrt(2 * np.log(bins.counts.sum() / counts))

    # The full test is slow, so keep only windows that would pass it if the draws were independent.
    margin = allowance * np.sqrt(least_noise)
    surely = log_density - margin
    left, right = np.full((2, bins.counts.size + 1), -np.inf)
    np.maximum.at(left, end, surely)
    np.maximum.at(right, first, surely)
    walls = np.minimum(np.maximum.accumulate(left)[first], np.maximum.accumulate(right[::-1])[::-1][end])
    low = np.flatnonzero(log_density + margin < walls)
    if not low.size:
        return None

    noise = (bins.noise * bins.counts**2) @ member / counts**2
    swings = (bins.swings * bins.counts) @ member / counts
    squares = np.sum(swings**2, axis=0)
    expected = noise[low, None] + noise
    variance = draws.variance(
        squares[low, None] + squares - 2 * swings[:, low].T @ swings,
        least_noise[low, None] + least_noise,
        expected,
    )
    # One draw is taken off the wall, so that a single value, however often repeated, is no mode.
    in_wall = np.maximum(expected / variance / noise - 1, 1e-9)
    in_floor = expected / variance / noise[low, None]
    excess = _significance(log_density - log_density[low, None], in_wall, in_floor)
    excess -= (allowance * np.sqrt(noise) + (allowance * np.sqrt(noise))[low, None]) / np.sqrt(expected)
    is_wall = excess > _SIGNIFICANCE
    is_valley = np.any(is_wall & (end <= first[low, None]), axis=1)
    is_valley &= np.any(is_wall & (first >= end[low, None]), axis=1)
    if not is_valley.any():
        return None

    valleys = low[is_valley]
    ceilings = (log_density + margin)[valleys]
    floor = valleys[np.argmin(ceilings)]
    # A shallow floor is placed best by all the windows that lie on it and are nearly as low.
    nearby = (first[valleys] < end[floor]) & (end[valleys] > first[floor])
    weights = nearby * np.exp((ceilings.min() - ceilings) / min(np.sqrt(least_noise[floor]), 0.05))
    middle = np.average(bins.edges[first[valleys]] + bins.edges[end[valleys]], weights=weights) / 2
    cut = np.clip(draws.values.searchsorted(middle), bins.ranks[first[floor]], bins.ranks[end[floor]])
    return int(cut), float(walls[floor] - log_density[floor])


def _significance(log_ratio: Array, in_wall: Array, in_floor: Array) -> Array:
    """Return the likelihood-ratio significance of one Poisson rate exceeding another by `log_ratio`."""
    log_ratio = np.clip(log_ratio, 0, 50)
    total = in_wall + in_floor
    deviance = 2 * (total * np.log((in_wall + in_floor * np.exp(log_ratio)) / total) - in_floor * log_ratio)
    return np.sqrt(np.maximum(deviance, 0))
