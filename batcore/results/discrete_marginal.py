"""The posterior of a whole number. Each interval is a run of values, with the probability that these really hold."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from batcore.results.interval import Interval, SeparateMode, Values
from batcore.results.marginal import Marginal, checked_levels
from batcore.stats.probability import check_probability
from batcore.stats.types import Array

# With this many effective draws for each value, counts are good to a tenth and can rank the values. With fewer, the
# luckiest would be picked, so the fitted density ranks them.
_ENOUGH_FOR_A_VALUE = 100


class DiscreteMarginal(Marginal):
    """Modes, quantiles and the ends of intervals are whole numbers."""

    @property
    def probabilities(self) -> dict[int, float]:
        """The probability of each value that was drawn, in rising order."""
        values, counts = self._counts
        return dict(zip(values.tolist(), (counts / self.draws.size).tolist(), strict=True))

    @property
    def mode(self) -> int:
        """The most probable value."""
        return self._peak(-math.inf, math.inf, self._estimates.density.mode)

    @property
    def bound_reached(self) -> None:
        """The set of the most probable values says all that a limit would."""
        return None

    def quantile(self, q: Any) -> Any:
        """Return the lowest value that, with those below it, has at least the probability `q`."""
        values, counts = self._counts
        found = values[np.searchsorted(np.cumsum(counts), checked_levels(q) * self.draws.size - 1e-6)]
        return found if found.ndim else int(found)

    def central_interval(self, p: float = 0.68) -> Interval:
        """Return the values that are left when at most (1 − p) / 2 is taken from each side."""
        return self._run(*super().central_interval(p))

    def smallest_intervals(self, p: float = 0.68) -> list[Interval]:
        """Return the fewest values that hold at least the probability `p`, as runs of neighbours."""
        if not self._is_well_counted:
            return [self._run(*piece) for piece in super().smallest_intervals(p)]
        values, counts = self._counts
        order = np.argsort(-counts, kind="stable")
        last = np.searchsorted(np.cumsum(counts[order]), check_probability(p) * self.draws.size - 1e-6)
        kept = np.sort(values[order[: last + 1]])
        return [self._run(run[0], run[-1]) for run in np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)]

    def separate_modes(self) -> list[SeparateMode]:
        """Return each mode that a deep valley sets apart, with its share of the posterior, from left to right."""
        return [replace(m, peak=self._peak(m.lower, m.upper, m.peak)) for m in super().separate_modes()]

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        values, counts = np.unique(self.draws, return_counts=True)
        return values.astype(int), counts

    @property
    def _is_well_counted(self) -> bool:
        return self._estimates.usable_ess >= _ENOUGH_FOR_A_VALUE * (len(self._counts[0]) - 1)

    def _peak(self, lower: float, upper: float, fitted: float) -> int:
        values, counts = self._counts
        merit = counts if self._is_well_counted else -np.abs(values - fitted)
        return int(values[np.argmax(np.where((values >= lower) & (values <= upper), merit, -np.inf))])

    def _run(self, lower: float, upper: float) -> Interval:
        values, counts = self._counts
        share = counts[(values >= lower) & (values <= upper)].sum() / self.draws.size
        return Values(int(lower), int(upper), float(share))
