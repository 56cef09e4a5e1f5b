"""The reported quantiles of a posterior, and how far weights or a new run move them."""

import math
from collections.abc import Iterator

import numpy as np

from batcore.results.marginal import Marginal, distance, period_in, spread_of
from batcore.results.record import columns_of, shape_of
from batcore.results.result import Result
from batcore.results.sensitivity import Shift
from batcore.stats.types import Array

_MOST_DRAWS = 50_000
# The Monte Carlo error of a shift is its scatter over this many stretches of the run.
_STRETCHES = 16
# These stand for the quantiles of a whole number, which jump by a whole step at the least change.
_MOMENTS = {"mean": "mean", "rms": "std"}


def reported_quantiles(marginal: Marginal) -> dict[str, float]:
    """Return the level of each quantile that a summary quotes, by its name."""
    central = {"median": 0.5, "68 % lower end": 0.16, "68 % upper end": 0.84}
    if marginal.bound_reached == "lower":
        return {"95 % upper limit": 0.95, **central}
    if marginal.bound_reached == "upper":
        return {"95 % lower limit": 0.05, **central}
    return {**central, "90 % lower end": 0.05, "90 % upper end": 0.95}


def shifts_between(old: Result, new: Result) -> Iterator[Shift]:
    """Return the shifts from one run to an independent one."""
    for label in (label for label in old.names if label in new.names):
        before, after = old[label], new[label]
        if before.probabilities:
            for quantity, name in _MOMENTS.items():
                error = math.hypot(getattr(before, f"{name}_error"), getattr(after, f"{name}_error"))
                yield Shift(label, quantity, getattr(before, name), getattr(after, name), error, before.std)
            continue
        for quantity, level in reported_quantiles(before).items():
            error = math.hypot(before.quantile_error(level), after.quantile_error(level))
            start, end = before.quantile(level), after.quantile(level)
            end = start + distance(before, start, end) if period_in(before) else end
            yield Shift(label, quantity, start, end, error, spread_of(before))


class Reweighter:
    """Shifts by weights on one set of draws, so that most of the Monte Carlo noise cancels.

    Attributes
    ----------
    draws : dict
        The draws that the weights refer to, by name: evenly spaced ones, chain after chain.
    """

    def __init__(self, result: Result) -> None:
        self._result = result
        total = math.prod(shape_of(result))
        self._stretches = min(_STRETCHES, total)
        size = min(total, _MOST_DRAWS) // self._stretches * self._stretches
        picked = np.unravel_index(np.linspace(0, total - 1, size).astype(int), shape_of(result))
        self.draws = {name: values[picked] for name, values in result.draws.items()}
        self._sorted = {
            label: [_Sorted(column[picked].reshape(rows, -1)) for rows in (1, self._stretches)]
            for label, column in columns_of(result).items()
        }

    def shifts(self, weights: Array) -> Iterator[Shift]:
        for label, (whole, stretches) in self._sorted.items():
            marginal = self._result[label]
            if marginal.probabilities:
                figures = {quantity: getattr(marginal, name) for quantity, name in _MOMENTS.items()}
                changes, scatter = (rows.changes_of_moments(weights) for rows in (whole, stretches))
            else:
                quantities = reported_quantiles(marginal)
                levels = np.array(list(quantities.values()))
                figures = dict(zip(quantities, marginal.quantile(levels), strict=True))
                changes, scatter = (rows.changes(weights, levels) for rows in (whole, stretches))
            errors = scatter.std(axis=0) / math.sqrt(max(len(scatter) - 1, 1))
            for (quantity, before), change, error in zip(figures.items(), changes[0], errors, strict=True):
                yield Shift(
                    label, quantity, float(before), float(before + change), float(error), spread_of(marginal)
                )

    def log_mean(self, weights: Array) -> tuple[float, float]:
        """Return the logarithm of the mean weight, and its error."""
        means = weights.reshape(self._stretches, -1).mean(axis=1)
        return math.log(means.mean()), float(means.std() / means.mean() / math.sqrt(max(means.size - 1, 1)))


class _Sorted:
    """Rows of draws, each sorted once for all the weights that follow."""

    def __init__(self, rows: Array) -> None:
        self._order = np.argsort(rows, axis=1)
        self._values = np.take_along_axis(rows, self._order, axis=1)

    def changes_of_moments(self, weights: Array) -> Array:
        """Return the weighted mean and rms less the plain ones, for each row that has any weight."""
        found = []
        for values, order, own in zip(
            self._values, self._order, weights.reshape(self._order.shape), strict=True
        ):
            if own.any():
                pulls = values - values.mean()
                shift, square = np.average([pulls, pulls**2], axis=1, weights=own[order])
                found.append((shift, math.sqrt(max(square - shift**2, 0)) - pulls.std()))
        return np.array(found)

    def changes(self, weights: Array, levels: Array) -> Array:
        """Return the weighted quantiles less the plain ones, for each row that has any weight."""
        totals = np.cumsum(
            np.take_along_axis(weights.reshape(self._order.shape), self._order, axis=1), axis=1
        )
        # The factor keeps rounding from moving a quantile under equal weights.
        levels = levels * (1 + 1e-9)
        plain = (levels * totals.shape[1]).astype(int)
        return np.array(
            [
                values[np.searchsorted(total, levels * total[-1])] - values[plain]
                for values, total in zip(self._values, totals, strict=True)
                if total[-1] > 0
            ]
        )
