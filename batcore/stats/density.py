"""The density of one quantity from its draws: its mode, its smallest intervals and its separate modes.

The method is our own. The draws are binned by rank (spacings.py) and split at significant valleys (valleys.py). Each
part is fitted with a single peak (hump.py), so noise can neither split an interval nor add one. The fit only chooses
where an interval lies: its probability is counted from the draws, and is right even if the fit is poor.

The thresholds in these files are our choices too. tests/stats/test_density.py tries them on known densities.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np

from batcore.errors import InputError
from batcore.stats.hump import Hump, fit_humps
from batcore.stats.probability import check_probability
from batcore.stats.spacings import SortedDraws
from batcore.stats.types import Array
from batcore.stats.valleys import split_at_valleys

# A stretch without draws is really empty if this many independent ones were expected in it: chance gives e⁻¹⁰.
_EMPTY = 10.0
# A piece below this share of its region is a sliver, unless its peak stands clear of the region's level.
_SLIVER = 0.03
# Two peaks are separate modes if the density between them falls below this share of the lower one.
_DEEP = 0.6
# The mode counts as at a bound only if the density there is at least this share of the peak's.
_HIGH_AT_BOUND = 0.8


@dataclass(frozen=True, eq=False)
class Density:
    """A density `y` on the rising, uneven grid `x`, with its highest point `mode`."""

    x: Array
    y: Array
    mode: float
    draws: SortedDraws = field(repr=False)
    _humps: list[Hump] = field(repr=False)
    _bounds: tuple[float, float]
    _ends: tuple[float, float]

    @property
    def at_bound(self) -> Literal["lower", "upper"] | None:
        """The one bound that the smallest 68 % region reaches, in one piece and at 80 % of the peak."""
        (lower, upper, _), *others = self.smallest_intervals(0.68)
        at_lower, at_upper = lower == self._bounds[0], upper == self._bounds[1]
        if others or at_lower == at_upper:
            return None
        height = self._humps[0].log_density[0] if at_lower else self._humps[-1].log_density[-1]
        if height < max(hump.height for hump in self._humps) + math.log(_HIGH_AT_BOUND):
            return None
        return "lower" if at_lower else "upper"

    def smallest_intervals(self, probability: float) -> list[tuple[float, float, float]]:
        """Return the lower end, upper end and share of the draws of each piece of the smallest region.

        The shares add up to `probability`, or to more where an end falls on a repeated value.
        """
        check_probability(probability)
        wanted = max(math.ceil(probability * self.draws.size - 1e-6), 1)
        level, spans = _spans(self._humps, wanted)
        solid = [
            hump
            for hump, (start, stop) in zip(self._humps, spans, strict=True)
            if stop - start > _SLIVER * wanted or hump.height - level > 2 * hump.top_error
        ]
        if len(solid) < len(self._humps) and sum(np.ptp(hump.ranks) for hump in solid) > wanted:
            level, spans = _spans(solid, wanted)

        values, size = self.draws.values, self.draws.size
        pieces: list[list[int]] = []
        for start, stop in _whole_runs(self.draws, spans, wanted):
            if pieces and start == pieces[-1][1] and _touch(self.draws, *self.draws.around(start), level):
                pieces[-1][1] = stop
            else:
                pieces.append([start, stop])
        return [
            (
                self._ends[0] if start == 0 else float(values[start]),
                self._ends[1] if stop == size else float(values[stop - 1]),
                (stop - start) / size,
            )
            for start, stop in pieces
        ]

    def modes(self) -> list[tuple[float, float, float, float]]:
        """Return the lower end, upper end, peak and share of the draws of each separate mode."""
        groups = [[self._humps[0]]]
        for left, right in pairwise(self._humps):
            floor = min(left.log_density[-1], right.log_density[0])
            is_deep = floor < min(max(hump.height for hump in groups[-1]), right.height) + math.log(_DEEP)
            if is_deep or not _touch(self.draws, *self.draws.around(right.ranks[0]), floor):
                groups.append([])
            groups[-1].append(right)

        ranks = [int(group[0].ranks[0]) for group in groups] + [self.draws.size]
        cuts = [sum(self.draws.around(rank)) / 2 for rank in ranks[1:-1]]
        ends = pairwise([self._bounds[0], *cuts, self._bounds[1]])
        return [
            (lower, upper, _peak(self.draws, group, self._ends), count / self.draws.size)
            for (lower, upper), group, count in zip(ends, groups, np.diff(ranks).tolist(), strict=True)
        ]


def estimate_density(values: Array, lower: float, upper: float, ess: float) -> Density:
    """Estimate the density of equally weighted draws that lie between two bounds, perhaps infinite.

    `ess` is their effective number. Correlated draws should come in the order in which they were drawn,
    chain after chain, because the noise of each feature is measured from consecutive batches.
    """
    values = np.asarray(values, dtype=float).reshape(-1)
    if not values.size or not np.isfinite(values).all():
        raise InputError("A density needs at least one draw, and none that is NaN or infinite.")
    draws = SortedDraws(values, ess)
    humps = [hump for bins, valleys in split_at_valleys(draws) for hump in fit_humps(draws, bins, valleys)]
    least, most = float(draws.values[0]), float(draws.values[-1])
    ends = (
        float(lower) if _touch(draws, lower, least, humps[0].log_density[0], lattice=False) else least,
        float(upper) if _touch(draws, most, upper, humps[-1].log_density[-1], lattice=False) else most,
    )
    x, y = _curve(draws, humps, (lower, upper), ends)
    x.flags.writeable = y.flags.writeable = False
    return Density(x, y, _peak(draws, humps, ends), draws, humps, (float(lower), float(upper)), ends)


def _touch(draws: SortedDraws, left: float, right: float, log_density: float, lattice: bool = True) -> bool:
    """Say whether a density this high could run on from `left` to `right`, with no draw between them."""
    gap = right - left
    if gap <= (1.001 * draws.step if lattice else 0):
        return True
    return math.log(gap) + log_density < math.log(_EMPTY / draws.ess)


def _peak(draws: SortedDraws, humps: list[Hump], ends: tuple[float, float]) -> float:
    hump = max(humps, key=lambda hump: hump.height)
    rank = hump.ranks[hump.top]
    if rank in (0, draws.size):
        return ends[0] if rank == 0 else ends[1]
    index = min(int(rank), int(hump.ranks[-1]) - 1)
    if draws.run_of(np.array(index))[0] in draws.atoms:
        return float(draws.values[index])
    return float(np.clip(hump.peak, *draws.values[[int(hump.ranks[0]), int(hump.ranks[-1]) - 1]]))


def _spans(humps: list[Hump], wanted: int) -> tuple[float, Array]:
    """Return the log-density above which `wanted` draws lie, and the ranks of those in each hump."""
    levels = np.sort(np.concatenate([hump.log_density for hump in humps]))[::-1]
    inside = sum(stop - start for start, stop in (hump.ranks_above(levels) for hump in humps))
    level = float(np.interp(wanted, inside, levels))
    return level, np.array([hump.ranks_above(level) for hump in humps])


def _whole_runs(draws: SortedDraws, spans: Array, wanted: int) -> list[list[int]]:
    """Round spans of ranks so that they hold at least `wanted` draws, and part no equal ones."""
    spans = spans[spans[:, 1] > spans[:, 0]]
    ends = np.clip(np.column_stack([np.floor(spans[:, 0]), np.ceil(spans[:, 1]) - 1]), 0, draws.size - 1)
    first, last = draws.run_of(ends.astype(int))
    rounded = np.column_stack([first[:, 0], last[:, 1]])
    # Rounding outwards took too many. Give back the outer runs that were least wanted, while enough stay.
    lengths = last - first
    unwanted = np.abs(rounded - spans).reshape(-1) / lengths.reshape(-1)
    for index in np.argsort(-unwanted)[: np.count_nonzero(unwanted)]:
        piece, side = divmod(int(index), 2)
        length = lengths[piece, side]
        if length <= min(np.sum(np.diff(rounded)) - wanted, rounded[piece, 1] - rounded[piece, 0]):
            rounded[piece, side] += -length if side else length
    return [[start, stop] for start, stop in rounded.tolist() if stop > start]


def _curve(
    draws: SortedDraws, humps: list[Hump], bounds: tuple[float, float], ends: tuple[float, float]
) -> tuple[Array, Array]:
    """Join the humps into one curve, which drops to zero wherever the draws stop short."""
    xs, ys = [], []
    for hump in humps:
        start, stop = int(hump.ranks[0]), int(hump.ranks[-1])
        x, y = np.clip(hump.x, *bounds), np.exp(hump.log_density)
        # At a cliff the grid is too coarse for the fit, which would then cover more area than its draws.
        y = np.minimum(y, 2 * np.gradient(hump.ranks) / draws.size / np.maximum(np.gradient(hump.x), 1e-300))
        for side, rank, bound, end in ((0, start, bounds[0], ends[0]), (-1, stop, bounds[1], ends[1])):
            if rank in (0, draws.size):
                goes_on = end == bound
                x[side] = bound if goes_on else x[side]
            else:
                goes_on = _touch(draws, *draws.around(rank), hump.log_density[side])
            if not goes_on:
                where = x.size if side else 0
                x, y = np.insert(x, where, x[side]), np.insert(y, where, 0.0)
        xs.append(x)
        ys.append(y)
    return np.maximum.accumulate(np.concatenate(xs)), np.concatenate(ys)
