"""The density of one mode, as a smooth function of rank.

The logarithm of the density is fitted against the normal score of the rank. There a normal or log-normal
density is a parabola, heavy tails and poles nearly are, and the scale of the values plays no part.
Knots are added to the parabola for as long as the draws call for them, and isotonic regression then leaves one peak.
The method is our own; density.py says why it is valid.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from batcore.stats.spacings import Bins, SortedDraws
from batcore.stats.spline import fit_spline
from batcore.stats.types import Array

_GRID = 201
# What a fit must gain in chi-squared over a flat density; less is asked of few draws.
_SHAPE_COST = 20.0
# The variance added to the log-density of an outer bin, whose width rests on one extreme draw.
_OUTER_VARIANCE = 0.3
# A knot keeps this share of the grid, and this many distinct draws, between itself and either end.
_KNOT_ROOM, _KNOT_DRAWS = 0.06, 25
# A log-density that changes by this much towards an end, a factor of two, has a tail or a pole there and no edge.
_TAIL_CHANGE = 0.7


@dataclass(frozen=True)
class Hump:
    """One mode on a grid: `log_density` rises strictly up to index `top`, and falls strictly after it."""

    ranks: Array
    x: Array
    log_density: Array
    top: int
    top_error: float

    @property
    def height(self) -> float:
        return float(self.log_density[self.top])

    @property
    def peak(self) -> float:
        """The place of the top, refined by a parabola through its neighbours on the grid."""
        if not 0 < self.top < self.x.size - 1:
            return float(self.x[self.top])
        before, after = self.height - self.log_density[[self.top - 1, self.top + 1]]
        shift = (before - after) / (2 * (before + after) or 1)
        return float(np.interp(shift, [-1, 0, 1], self.x[self.top - 1 : self.top + 2]))

    def ranks_above(self, level: Array | float) -> tuple[Any, Any]:
        """Return the ranks between which the log-density exceeds `level`."""
        rising, falling = slice(None, self.top + 1), slice(None, self.top - 1 if self.top else None, -1)
        return (
            np.interp(level, self.log_density[rising], self.ranks[rising]),
            np.interp(level, self.log_density[falling], self.ranks[falling]),
        )


def fit_humps(draws: SortedDraws, bins: Bins, valleys: list[int]) -> list[Hump]:
    """Fit the binned draws with a density that has one peak more than the ranks in `valleys`."""
    ranks, fitted, errors = _fit_curve(draws, bins)
    humps = []
    for lower, upper in pairwise(_floors(draws, ranks, fitted, valleys)):
        own = np.concatenate([[lower], ranks[(ranks > lower + 0.01) & (ranks < upper - 0.01)], [upper]])
        shares = own / bins.counts.sum()
        own_errors = errors[np.minimum(ranks.searchsorted(own), ranks.size - 1)]
        log_density = np.interp(own, ranks, fitted)
        top = _top(log_density, own_errors, shares)
        log_density = _single_peaked(log_density, shares, top)
        x = _positions(bins, own, log_density, draws.correlation_time)
        humps.append(Hump(own, x, log_density, top, float(np.linalg.norm(own_errors[top]))))
    return humps


def _fit_curve(draws: SortedDraws, bins: Bins) -> tuple[Array, Array, Array]:
    """Return a grid of ranks, the log-density on it, and a column for each of its independent errors."""
    start, size = bins.ranks[0], bins.counts.sum()
    noise = draws.repeats / bins.counts
    flat = math.log(size / draws.size) - math.log(bins.widths.sum())
    # The last term is the bias of the logarithm of a width.
    observed = np.log(bins.counts / draws.size) - np.log(bins.widths) - flat - np.minimum(noise, 1) / 2
    goes_on = [_goes_on(draws, bins, end) for end in (0, -1)]
    scale = _RankScale(_depth(observed, noise, goes_on[0]), _depth(observed[::-1], noise[::-1], goes_on[1]))
    centres = scale.score((bins.ranks[1:] - start - bins.counts / 2) / size)
    lowest, highest = scale.score(np.array([0.25 / size, 1 - 0.25 / size]))
    grid = np.linspace(lowest, highest, _GRID)
    ranks = start + size * np.concatenate([[0], scale.share(grid[1:-1]), [1]])

    first, last = draws.run_of(bins.ranks[[0, -1]] - [0, 1])
    doubt = np.zeros(observed.size)
    doubt[[0, -1]] = _OUTER_VARIANCE * (last - first < bins.counts[[0, -1]])
    weights = 1 / np.sqrt(np.maximum(noise, bins.least_noise / 3) + doubt)
    swings, inflation = weights * bins.swings, weights**2 * (bins.noise + doubt)

    def variance(columns: Array) -> Array:
        squares = columns**2
        return draws.variance(
            np.sum((swings @ columns) ** 2, axis=0), squares.sum(axis=0), inflation @ squares
        )

    # A knot close to an end would follow the noise of a few bins, just where a limit is decided.
    room = np.minimum(centres - grid[0], grid[-1] - centres) / np.ptp(grid)
    beyond = np.minimum(bins.ranks[:-1] - start, start + size - bins.ranks[1:]) / draws.repeats
    knots = centres[(room > _KNOT_ROOM) & (beyond >= _KNOT_DRAWS)]
    inner = np.clip(grid, centres[0], centres[-1])
    fitted, errors, gain = fit_spline(centres, observed, weights, variance, knots, inner)
    if gain < min(_SHAPE_COST, 3 * math.log(1 + draws.ess / 4)):
        return ranks, np.full(_GRID, flat), errors[:, :1]

    # Beyond the outer bins a spline runs wild, so a falling tail is continued as a line, and all else as a constant.
    for end, neighbour in ((0, 1), (-1, -2)):
        rise = fitted[end] - np.interp(centres[neighbour], inner, fitted)
        if doubt[end] and rise < 0 and not goes_on[end]:
            fitted += (
                rise * np.abs((grid - inner) / (centres[end] - centres[neighbour])) * (inner == centres[end])
            )
    return ranks, flat + fitted, errors


def _floors(draws: SortedDraws, ranks: Array, fitted: Array, valleys: list[int]) -> list[int]:
    """Return the ends of the humps, with each valley moved to the lowest point of the fit near it."""
    cuts = [round(ranks[0]), *valleys, round(ranks[-1])]
    for index, cut in enumerate(valleys, start=1):
        near = np.linspace(cut - (cut - cuts[index - 1]) / 3, cut + (cuts[index + 1] - cut) / 3, 100)
        floor = int(draws.run_of(near[np.argmin(np.interp(near, ranks, fitted))].astype(int))[0])
        cuts[index] = floor if floor > cuts[index - 1] else cut
    return cuts


class _RankScale:
    """The scores of a normal density that is cut off `below` and `above` its mean."""

    def __init__(self, below: float, above: float) -> None:
        from scipy.special import ndtr

        self._start = ndtr(-below)
        self._span = ndtr(above) - self._start

    def score(self, share: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(self._start + self._span * share)

    def share(self, score: Array) -> Array:
        from scipy.special import ndtr

        return (ndtr(score) - self._start) / self._span


def _goes_on(draws: SortedDraws, bins: Bins, end: int) -> bool:
    """Say whether this end of the bins is a cut through a valley that has draws all along its floor."""
    if bins.ranks[end] in (0, draws.size):
        return False
    below, above = draws.around(bins.ranks[end])
    return bool(above - below < 0.3 * bins.widths[end])


def _depth(observed: Array, noise: Array, goes_on: bool) -> float:
    """Return how many standard deviations from its peak a normal density would end as this one starts."""
    counts = 1 / noise
    shares = np.cumsum(counts) / counts.sum()
    near = slice(int(shares.searchsorted(0.02)) + 1)
    inside = slice(int(shares.searchsorted(0.05)), int(shares.searchsorted(0.2)) + 1)
    edge, within = (np.average(observed[part], weights=counts[part]) for part in (near, inside))
    tip = slice(int(np.cumsum(counts).searchsorted(25)) + 1)
    change = max(abs(edge - within), abs(np.average(observed[tip], weights=counts[tip]) - within))
    if change > _TAIL_CHANGE and not goes_on:
        return 8.0  # So far out that the normal density is not cut at all.
    return max(math.sqrt(2 * max(np.quantile(observed, 0.85) - edge, 0)), 0.05)


def _top(fitted: Array, errors: Array, shares: Array) -> int:
    """Return the index of the peak: an end if that is as high within errors, the middle if all is flat."""
    middle = (shares[0] + shares[-1]) / 2
    if errors.shape[1] == 1:
        return int(np.argmin(np.abs(shares - middle)))
    # The highest point may be a ripple of little weight. Take the one that a single peak describes best.
    rises = np.diff(fitted, prepend=-np.inf, append=-np.inf) > 0
    peaks = np.flatnonzero(rises[:-1] & ~rises[1:]).tolist()
    top = peaks[0]
    if len(peaks) > 1:
        misfits = [
            np.gradient(shares) @ (_single_peaked(fitted, shares, peak) - fitted) ** 2 for peak in peaks
        ]
        top = peaks[np.argmin(misfits)]
    end = 0 if shares[top] < middle else fitted.size - 1
    # For a parabola, three errors in height are six in the position of the peak.
    tolerance = min(3 * float(np.linalg.norm(errors[top] - errors[end])), 0.1)
    return end if abs(fitted[top] - fitted[end]) <= tolerance else top


def _single_peaked(fitted: Array, shares: Array, top: int) -> Array:
    from scipy.optimize import isotonic_regression

    weights = np.gradient(shares)
    rising = isotonic_regression(fitted[: top + 1], weights=weights[: top + 1]).x
    falling = isotonic_regression(fitted[top:], weights=weights[top:], increasing=False).x
    joined = np.concatenate([rising[:-1], [max(rising[-1], falling[0])], falling[1:]])
    # A slight tilt settles ties, so that a region on a plateau grows outwards from the peak.
    return joined - 1e-5 * np.abs(shares - shares[top])


def _positions(bins: Bins, ranks: Array, log_density: Array, correlation_time: float) -> Array:
    """Return the values at `ranks`: the draws' own at a few of them, and by the fitted density between.

    The draws' own values throughout would make the curve jitter sideways.
    """
    middle = (log_density[1:] + log_density[:-1]) / 2
    stride = np.diff(ranks) / max(300 * correlation_time, bins.counts.sum() / 16) + np.abs(
        np.diff(log_density)
    )
    stretch = np.unique(np.floor(np.cumsum(stride) - stride), return_inverse=True)[1]
    firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
    anchors = np.interp(ranks[np.append(firsts, -1)], bins.ranks, bins.edges)
    steps = np.diff(ranks) * np.exp(np.clip(middle[firsts][stretch] - middle, -50, 50))
    steps *= (np.diff(anchors) / np.bincount(stretch, steps))[stretch]
    # Summing within each stretch keeps the digits of a narrow one that follows a wide one.
    pieces = [
        anchor + np.cumsum(part) for anchor, part in zip(anchors, np.split(steps, firsts[1:]), strict=False)
    ]
    return np.maximum.accumulate(np.concatenate([anchors[:1], *pieces]))
