"""The working figures behind a `Marginal`, which plots, reports and checks use too. Users never see this class."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batcore.stats import diagnostics
from batcore.stats.density import Density, estimate_density
from batcore.stats.types import Array

# Chains are averaged in blocks down to this many values for a Monte Carlo error, which then is known to a few per cent.
_SHORT_SERIES = 20_000
# A density keeps a sorted copy of its draws, so it is given no more than this many: eight megabytes.
_MOST_KEPT = 1_000_000
# Of more draws than that, quantiles come from a table with every draw of each far tail, and evenly spaced ones between.
_TAIL_RANKS, _INNER_RANKS = 20_000, 100_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """One quantity's draws, of shape (chains, draws). Each figure is worked out when first asked for."""

    draws: Array
    bounds: tuple[float, float]
    ess_limit: float

    @cached_property
    def std(self) -> float:
        return float(self.draws.std(ddof=min(1, self.draws.size - 1)))

    @cached_property
    def mean_error(self) -> float:
        return self.error_of_mean(self.draws)

    @cached_property
    def ess(self) -> float:
        return min(diagnostics.bulk_ess(self.draws), self.ess_limit)

    @property
    def usable_ess(self) -> float:
        """The ESS as a number to compute with, also for a constant, which has none."""
        return max(self.ess, 1.0) if math.isfinite(self.ess) else float(self.draws.size)

    @cached_property
    def density(self) -> Density:
        draws = self.draws[:, :: math.ceil(self.draws.size / _MOST_KEPT)]
        return estimate_density(draws, *self.bounds, min(self.usable_ess, draws.size))

    @property
    def ordered(self) -> Array:
        """The draws that the density rests on, in rising order."""
        return self.density.draws.values

    @cached_property
    def order_statistics(self) -> tuple[Array, Array]:
        """Ranks, and the draws that have them."""
        size, tail = self.draws.size, np.arange(_TAIL_RANKS)
        if size <= _MOST_KEPT:
            return np.arange(size, dtype=float), self.ordered
        ranks = np.unique(np.r_[tail, size - 1 - tail, 0 : size : size // _INNER_RANKS])
        return ranks.astype(float), np.sort(self.draws, axis=None)[ranks]

    @cached_property
    def width(self) -> float:
        """The scale that decides how many digits are printed: that of the narrowest main feature."""
        pieces = self.density.smallest_intervals(0.68)
        narrowest = min(((upper - lower) / 2 for lower, upper, share in pieces if share > 0.1), default=0.0)
        return narrowest if 0 < narrowest < self.std / 2 else self.std

    def error_of_mean(self, series: Array) -> float:
        """The Monte Carlo error of the mean of a series that has a value for each draw."""
        spread = float(series.std())
        if spread == 0:
            return 0.0
        error = spread / math.sqrt(min(diagnostics.mean_ess(series, _SHORT_SERIES), self.ess_limit))
        if self.ess_limit < math.inf and len(series) > 1:
            # Weighted runs, such as nested ones, each have an error that their own draws do not show.
            runs = len(series)
            scatter = float(series.mean(axis=1).std(ddof=1)) / math.sqrt(runs)
            # A few runs measure it poorly, so any excess is widened by the standard deviation of Student's t.
            error += max(scatter - error, 0) * math.sqrt((max(runs, 4) - 1) / (max(runs, 4) - 3))
        return error
