"""The posterior of a parameter on a circle. It is cut open where it is empty, and the figures are wrapped back."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from batcore.results.estimates import Estimates
from batcore.results.interval import Arc, Interval, SeparateMode
from batcore.results.marginal import Marginal, estimates_of
from batcore.stats.circle import best_cut, circular_mean, shortest, wrapped
from batcore.stats.probability import check_probability
from batcore.stats.types import Array


class PeriodicMarginal(Marginal):
    """The rms is that of the distance from the circular mean. Quantiles count from the cut."""

    @cached_property
    def mean(self) -> float:
        """The circular mean."""
        return float(self._wrapped(circular_mean(self.draws, self._period)))

    @cached_property
    def std(self) -> float:
        """The rms distance from the circular mean, the short way round."""
        return math.sqrt(np.square(self._deviations()).mean())

    @property
    def mode(self) -> float:
        """The peak of this marginal."""
        return float(self._wrapped(self._line.mode))

    @property
    def bound_reached(self) -> None:
        """A circle has no bounds to reach."""
        return None

    def quantile(self, q: Any) -> Any:
        """Return the value that has the probability `q` between the cut and itself."""
        values = self._wrapped(self._line.quantile(q))
        return values if np.ndim(values) else float(values)

    def quantile_error(self, q: float) -> float:
        """Return the Monte Carlo error of `quantile(q)`, which includes that of the cut."""
        level, period = check_probability(q), self._period
        # The cut moves with the mean, and takes the probability that it passes from one end to the other.
        reach = max(self.mean_error, period / 50)
        near = np.mean(np.abs(shortest(self.draws - self._line.bounds[0], period)) < reach)
        passed = near * self.mean_error / (2 * reach)
        low, high = self._line.quantile(np.clip([level - passed, level + passed], 0, 1))
        return math.hypot(self._line.quantile_error(level), (high - low) / 2)

    def central_interval(self, p: float = 0.68) -> Interval:
        """Return the central interval. Where it crosses the seam, `lower > upper`."""
        return self._arc(self._line.central_interval(p))

    def smallest_intervals(self, p: float = 0.68) -> list[Interval]:
        """Return the pieces of the smallest region. For one that crosses the seam, `lower > upper`."""
        pieces = self._line.smallest_intervals(p)
        if len(pieces) > 1 and (pieces[0].lower, pieces[-1].upper) == self._line.bounds:
            first, last = pieces.pop(0), pieces.pop()
            pieces.append(
                Interval(last.lower, first.upper + self._period, first.probability + last.probability)
            )
        return sorted(map(self._arc, pieces), key=lambda piece: piece.lower)

    def separate_modes(self) -> list[SeparateMode]:
        """Return each mode that deep valleys set apart. For one that crosses the seam, `lower > upper`."""
        modes = self._line.separate_modes()
        if len(modes) == 1:
            return [replace(modes[0], peak=self.mode, lower=self.bounds[0], upper=self.bounds[1])]
        turned = (
            replace(m, **{end: float(self._wrapped(getattr(m, end))) for end in ("peak", "lower", "upper")})
            for m in modes
        )
        return sorted(turned, key=lambda mode: mode.peak)

    @property
    def _period(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def _line(self) -> Marginal:
        cut = best_cut(self.draws, self._period)
        # Of all turns, that in which the median has its own value.
        median = np.median(wrapped(self.draws, cut, self._period))
        cut += float(self._wrapped(median) - median)
        ends = (cut, cut + self._period)
        draws = np.clip(wrapped(self.draws, cut, self._period), *ends)
        return Marginal(self.name, draws, ends, _ess_limit=self._ess_limit)

    @property
    def _estimates(self) -> Estimates:
        return estimates_of(self._line)

    @cached_property
    def _own_mean_error(self) -> float:
        """By the delta method. A mean of no direction at all scatters over the whole circle."""
        angles = self._deviations() * (2 * math.pi / self._period)
        error = self._estimates.error_of_mean(np.sin(angles)) / max(np.cos(angles).mean(), 1e-300)
        return self._period * min(float(error) / (2 * math.pi), 12**-0.5)

    def _deviations(self) -> Array:
        return shortest(self.draws - self.mean, self._period)

    def _gap_to_prior(self) -> float:
        """Kuiper's: the most by which the two differ on any arc."""
        gaps = self._differences_from_prior()
        return float(np.ptp(np.append(gaps, 0))) if gaps.size else math.inf

    def _wrapped(self, values: Any) -> Any:
        return wrapped(values, self.bounds[0], self._period)

    def _arc(self, piece: Interval) -> Interval:
        lower, upper = (float(self._wrapped(end)) for end in piece)
        return Arc(lower, upper, piece.probability, piece.upper - piece.lower)
