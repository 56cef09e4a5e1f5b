"""The posterior of one quantity."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.model.priors import Prior
from batcore.results.display import Answer, Block, plain
from batcore.results.interval import Interval, SeparateMode
from batcore.results.summary import LIMIT_PROBABILITY, PROBABILITIES, marginal_blocks
from batcore.stats import diagnostics
from batcore.stats.density import Density, estimate_density
from batcore.stats.probability import check_probability
from batcore.stats.types import Array

# The largest gap between the posterior's and the prior's cumulative probability that counts as no change.
UNCONSTRAINED_GAP = 0.05
_SHORT_SERIES = 20_000
# A density keeps a sorted copy of its draws, so it is given no more than this many.
_MOST_KEPT = 1_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Marginal(Answer):
    """One parameter's posterior, with the others integrated out. Get it as `result[name]`.

    Each figure is worked out when first asked for. Those named `*_error` are Monte Carlo errors: the
    standard deviation of the figure between runs, which more draws would shrink.

    Attributes
    ----------
    name
        The parameter's name, such as "mu" or "theta[2]".
    draws
        Its draws, of shape (chains, draws).
    bounds
        The ends of its range, which may be infinite.

    Examples
    --------
    >>> draws = np.random.default_rng(1).exponential(size=(4, 50_000))
    >>> s = bat.Result.from_draws({"s": draws}, bounds={"s": (0, np.inf)})["s"]
    >>> print(s.at_bound, f"{s.upper_limit(0.9):.1f}")
    True 2.3
    """

    name: str
    draws: Array
    bounds: tuple[float, float] = (-math.inf, math.inf)
    _prior: Prior | None = None
    _index: tuple[int, ...] = ()
    _ess_limit: float = math.inf

    @cached_property
    def mean(self) -> float:
        """The posterior mean."""
        return float(self.draws.mean())

    @cached_property
    def std(self) -> float:
        """The posterior's standard deviation: the paper's rms."""
        return float(self.draws.std(ddof=min(1, self.draws.size - 1)))

    @property
    def median(self) -> float:
        """The value with half of the probability below it."""
        return self.quantile(0.5)

    @property
    def mode(self) -> float:
        """The peak of this marginal. It is not the global mode, which is in `result.mode`."""
        return self._density.mode

    @cached_property
    def ess(self) -> float:
        """The bulk effective sample size: how many independent draws these are worth."""
        return min(diagnostics.bulk_ess(self.draws), self._ess_limit)

    @cached_property
    def r_hat(self) -> float:
        """The rank-normalised split R-hat, which is near 1 when the chains agree."""
        return diagnostics.r_hat(self.draws)

    @cached_property
    def mean_error(self) -> float:
        """The Monte Carlo error of `mean`."""
        return self._error_of_mean(self.draws)

    @cached_property
    def std_error(self) -> float:
        """The Monte Carlo error of `std`."""
        if not self.std:
            return 0.0
        linear = self.std / 2 * self._error_of_mean(((self.draws - self.mean) / self.std) ** 2)
        # With two modes of about equal weight the linear term vanishes, and the mean's error enters squared.
        return math.hypot(linear, 2 * self.mean_error**2 / self.std)

    @property
    def at_bound(self) -> bool:
        """Whether the mode is at a bound, so that a limit is what to quote.

        That is so if the smallest 68 % region is one piece that reaches exactly one bound, where the density
        is at least 80 % of its peak.
        """
        return self.bound_reached is not None

    @cached_property
    def bound_reached(self) -> Literal["lower", "upper"] | None:
        """Which bound the mode is at, if any."""
        return None if self.unconstrained else self._density.at_bound

    @cached_property
    def unconstrained(self) -> bool:
        """Whether this marginal is close to its prior, so that its figures say little about the data."""
        if self._prior is None or not self._prior.proper:
            return False
        levels = np.linspace(0.01, 0.99, 99)
        prior_quantiles = self._prior.quantile(levels.reshape(-1, *[1] * len(self._prior.shape)))[
            :, *self._index
        ]
        gap = np.abs(
            np.searchsorted(self._sorted_sample, prior_quantiles) / self._sorted_sample.size - levels
        ).max()
        return bool(gap < UNCONSTRAINED_GAP + min(self._usable_ess**-0.5, UNCONSTRAINED_GAP))

    def quantile(self, q: Any) -> Any:
        """Return the value below which the probability is `q`: a float, or an array for an array."""
        levels = np.asarray(q, dtype=float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"A quantile's probability must lie between 0 and 1, but is {q!r}.")
        ranks, ordered = self._order_statistics
        # np.interp would copy a read-only array at each call.
        position = levels * (self.draws.size - 1)
        above = np.searchsorted(ranks, position)
        below = np.maximum(above - 1, 0)
        back = (ranks[above] - position) / np.maximum(ranks[above] - ranks[below], 1)
        values = ordered[above] - back * (ordered[above] - ordered[below])
        return values if levels.ndim else float(values)

    def quantile_error(self, q: float) -> float:
        """Return the Monte Carlo error of `quantile(q)`; so of an upper limit at q, or a lower limit at 1 − q."""
        q = check_probability(q)
        spread = max(self._error_of_mean(self.draws <= self.quantile(q)), 1 / self.draws.size)
        if math.isnan(spread):
            return math.nan
        # Two errors to each side give a steadier slope than one does.
        low, high = max(q - 2 * spread, 0), min(q + 2 * spread, 1)
        return (self.quantile(high) - self.quantile(low)) * spread / (high - low)

    def central_interval(self, p: float = 0.68) -> Interval:
        """Return the interval that holds the probability `p`, and leaves equal shares on its two sides."""
        p = check_probability(p)
        return Interval(self.quantile((1 - p) / 2), self.quantile((1 + p) / 2), p)

    def smallest_intervals(self, p: float = 0.68) -> list[Interval]:
        """Return the pieces of the smallest region that holds the probability `p`, from left to right."""
        return [Interval(*piece) for piece in self._density.smallest_intervals(check_probability(p))]

    def upper_limit(self, p: float = LIMIT_PROBABILITY) -> float:
        """Return the value below which the probability is `p`."""
        return float(self.quantile(check_probability(p)))

    def lower_limit(self, p: float = LIMIT_PROBABILITY) -> float:
        """Return the value above which the probability is `p`."""
        return float(self.quantile(1 - check_probability(p)))

    def separate_modes(self) -> list[SeparateMode]:
        """Return each mode that a deep valley sets apart, with its share of the posterior, from left to right."""
        return [
            SeparateMode(
                peak, lower, upper, share, self._error_of_mean((self.draws >= lower) & (self.draws <= upper))
            )
            for lower, upper, peak, share in self._density.modes()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return all the standard figures as plain values."""
        return self._figures(PROBABILITIES, LIMIT_PROBABILITY)

    def _figures(self, probabilities: tuple[float, ...], limit_probability: float) -> dict[str, Any]:
        names = "name bounds mean mean_error std std_error median mode ess r_hat at_bound bound_reached unconstrained"
        limits = {
            "probability": limit_probability,
            "lower": self.lower_limit(limit_probability),
            "lower_error": self.quantile_error(1 - limit_probability),
            "upper": self.upper_limit(limit_probability),
            "upper_error": self.quantile_error(limit_probability),
        }
        return plain(
            {name: getattr(self, name) for name in names.split()}
            | {
                "central_intervals": {f"{p:.10g}": self.central_interval(p) for p in probabilities},
                "smallest_intervals": {f"{p:.10g}": self.smallest_intervals(p) for p in probabilities},
                "limits": limits,
                "separate_modes": self.separate_modes(),
            }
        )

    def _blocks(self) -> list[Block]:
        return marginal_blocks([self], {}, PROBABILITIES, LIMIT_PROBABILITY)

    @cached_property
    def _density(self) -> Density:
        draws = self.draws[:, :: math.ceil(self.draws.size / _MOST_KEPT)]
        return estimate_density(draws, *self.bounds, min(self._usable_ess, draws.size))

    @cached_property
    def _order_statistics(self) -> tuple[Array, Array]:
        """Ranks and their values: all of them, or of very many draws a table that is whole in the tails."""
        size, tail = self.draws.size, np.arange(_SHORT_SERIES)
        if size <= _MOST_KEPT:
            return np.arange(size, dtype=float), self._sorted_sample
        ranks = np.unique(np.r_[tail, size - 1 - tail, 0 : size : size // 100_000])
        return ranks.astype(float), np.sort(self.draws, axis=None)[ranks]

    @property
    def _sorted_sample(self) -> Array:
        return self._density._draws.values

    @property
    def _usable_ess(self) -> float:
        return max(self.ess, 1.0) if math.isfinite(self.ess) else float(self.draws.size)

    @cached_property
    def _width(self) -> float:
        """The scale that decides how many digits are printed: that of the narrowest main feature."""
        pieces = [piece for piece in self.smallest_intervals(0.68) if piece.probability > 0.1]
        narrowest = min(((piece.upper - piece.lower) / 2 for piece in pieces), default=0.0)
        return narrowest if 0 < narrowest < self.std / 2 else self.std

    def _error_of_mean(self, series: Array) -> float:
        spread = float(series.std())
        if spread == 0:
            return 0.0
        error = spread / math.sqrt(min(diagnostics.mean_ess(series, _SHORT_SERIES), self._ess_limit))
        if self._ess_limit < math.inf and len(series) > 1:
            # Weighted runs, such as nested ones, each have an error that their own draws do not show.
            runs = len(series)
            scatter = float(series.mean(axis=1).std(ddof=1)) / math.sqrt(runs)
            # A few runs measure it poorly, so any excess is widened as Student's t is.
            error += max(scatter - error, 0) * math.sqrt((max(runs, 4) - 1) / (max(runs, 4) - 3))
        return error
