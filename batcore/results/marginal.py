"""The posterior of one quantity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.model.priors import Prior
from batcore.results.display import Answer, Block, Table, plain
from batcore.results.estimates import Estimates
from batcore.results.interval import Interval, SeparateMode, interval_text
from batcore.stats import diagnostics
from batcore.stats.probability import check_probability
from batcore.stats.rounding import format_percent, format_value
from batcore.stats.types import Array

PROBABILITIES = (0.68, 0.9)
LIMIT_PROBABILITY = 0.95
# The largest gap between the posterior's and the prior's cumulative probability that counts as no change.
UNCONSTRAINED_GAP = 0.05
FAR_MODE = 5  # A global mode this many rms from the mean gets a remark.
FEWEST_BEYOND = (
    5  # Effective draws beyond a quantile. At 5 %, that is the tail ESS of 100 which the verdict asks for.
)
LISTED_MODES = 6
PIECES_IN_A_ROW = 4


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
    _added_errors: tuple[float, float] | None = None

    @cached_property
    def mean(self) -> float:
        """The posterior mean."""
        return float(self.draws.mean())

    @property
    def std(self) -> float:
        """The posterior's standard deviation: the paper's rms."""
        return self._estimates.std

    @property
    def median(self) -> float:
        """The value with half of the probability below it."""
        return self.quantile(0.5)

    @property
    def mode(self) -> float:
        """The peak of this marginal. It is not the global mode, which is in `result.mode`."""
        return self._estimates.density.mode

    @property
    def ess(self) -> float:
        """The bulk effective sample size: how many independent draws these are worth."""
        return self._estimates.ess

    @cached_property
    def r_hat(self) -> float:
        """The rank-normalised split R-hat, which is near 1 when the chains agree."""
        return diagnostics.r_hat(self.draws)

    @property
    def moments_reliable(self) -> bool:
        """Whether `mean` and `std` can be quoted. A far or heavy tail spoils them, but not the intervals."""
        return self._added_errors is None

    @cached_property
    def mean_error(self) -> float:
        """The Monte Carlo error of `mean`, widened if that is unreliable."""
        return math.hypot(self._estimates.mean_error, self.std * (self._added_errors or (0, 0))[0])

    @cached_property
    def std_error(self) -> float:
        """The Monte Carlo error of `std`, widened if that is unreliable."""
        if not self.std:
            return 0.0
        linear = self.std / 2 * self._estimates.error_of_mean(((self.draws - self.mean) / self.std) ** 2)
        # With two modes of about equal weight the linear term vanishes, and the mean's error enters squared.
        quadratic = 2 * self._estimates.mean_error**2 / self.std
        return math.hypot(linear, quadratic, self.std * (self._added_errors or (0, 0))[1])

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
        return None if self.unconstrained else self._estimates.density.at_bound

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
            np.searchsorted(self._estimates.ordered, prior_quantiles) / self._estimates.ordered.size - levels
        ).max()
        return bool(gap < UNCONSTRAINED_GAP + min(self._estimates.usable_ess**-0.5, UNCONSTRAINED_GAP))

    def quantile(self, q: Any) -> Any:
        """Return the value below which the probability is `q`: a float, or an array for an array."""
        levels = np.asarray(q, dtype=float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"A quantile's probability must lie between 0 and 1, but is {q!r}.")
        ranks, ordered = self._estimates.order_statistics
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
        spread = max(self._estimates.error_of_mean(self.draws <= self.quantile(q)), 1 / self.draws.size)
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
        return [
            Interval(*piece) for piece in self._estimates.density.smallest_intervals(check_probability(p))
        ]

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
                peak,
                lower,
                upper,
                share,
                self._estimates.error_of_mean((self.draws >= lower) & (self.draws <= upper)),
            )
            for lower, upper, peak, share in self._estimates.density.modes()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return all the standard figures as plain values."""
        return marginal_figures(self, PROBABILITIES, LIMIT_PROBABILITY)

    def _blocks(self) -> list[Block]:
        return marginal_blocks([self], {}, PROBABILITIES, LIMIT_PROBABILITY)

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates(self.draws, self.bounds, self._ess_limit)


def estimates_of(marginal: Marginal) -> Estimates:
    return marginal._estimates  # noqa: SLF001 - private, so that the working figures are no promise to users


def spread_of(marginal: Marginal) -> float:
    """The unit to measure a shift in: the rms, or half the central 68 % interval where that is unreliable."""
    lower, upper = (0.0, 0.0) if marginal.moments_reliable else marginal.central_interval(0.68)
    return (upper - lower) / 2 or marginal.std


def is_seldom_passed(marginal: Marginal, level: float) -> bool:
    """Whether too few effective draws lie beyond a quantile for it, or its error, to be trusted."""
    end, limit = marginal.quantile(level), estimates_of(marginal).ess_limit
    # Most often a small part of the draws is enough already.
    for draws in (diagnostics.thinned(marginal.draws), marginal.draws):
        beyond = draws <= end if level < 0.5 else draws >= end
        if beyond.any():
            enough = FEWEST_BEYOND / beyond.mean()
            if min(diagnostics.tail_ess(beyond, enough), limit) >= enough:
                return False
    return True


def marginal_figures(
    marginal: Marginal, probabilities: Sequence[float], limit_probability: float
) -> dict[str, Any]:
    names = (
        "name bounds mean mean_error std std_error median mode ess r_hat at_bound bound_reached unconstrained"
        " moments_reliable"
    )
    limits = {
        "probability": limit_probability,
        "lower": marginal.lower_limit(limit_probability),
        "lower_error": marginal.quantile_error(1 - limit_probability),
        "upper": marginal.upper_limit(limit_probability),
        "upper_error": marginal.quantile_error(limit_probability),
    }
    return plain(
        {name: getattr(marginal, name) for name in names.split()}
        | {
            "central_intervals": {f"{p:.10g}": marginal.central_interval(p) for p in probabilities},
            "smallest_intervals": {f"{p:.10g}": marginal.smallest_intervals(p) for p in probabilities},
            "limits": limits,
            "separate_modes": marginal.separate_modes(),
        }
    )


def marginal_blocks(
    marginals: Sequence[Marginal],
    mode: Mapping[str, float],
    probabilities: Sequence[float],
    limit_probability: float,
) -> list[Block]:
    header = [
        "parameter",
        "global mode",
        "marginal mode",
        "median",
        "mean",
        "rms",
        "MC error",
        "ESS",
        "R-hat",
    ]
    rows = [_figures_row(marginal, mode.get(marginal.name, math.nan)) for marginal in marginals]
    if not mode:
        header, rows = header[:1] + header[2:], [row[:1] + row[2:] for row in rows]
    intervals = [
        row for marginal in marginals for row in _interval_rows(marginal, probabilities, limit_probability)
    ]
    blocks: list[Block] = [
        Table(header, rows),
        Table(["parameter", "probability", "central interval", "smallest intervals"], intervals, labels=4),
    ]
    if not all(marginal.moments_reliable for marginal in marginals):
        blocks.append("? Unreliable, because of a far or heavy tail. So are that quantity's correlations.")
    if any(row[1].endswith("!") for row in intervals):
        blocks.append(
            f"! Unreliable: fewer than {FEWEST_BEYOND} effective draws lie beyond an end. More are needed."
        )
    blocks += [line for marginal in marginals if (line := _modes_line(marginal))]
    if far := [m.name for m in marginals if abs(mode.get(m.name, m.mean) - m.mean) > FAR_MODE * m.std > 0]:
        blocks.append(
            f"The global mode lies far from the draws of {', '.join(far)}: the density is highest where there is "
            "little probability."
        )
    if loose := [marginal.name for marginal in marginals if marginal.unconstrained]:
        blocks.append(f"Unconstrained by the data, being close to the prior: {', '.join(loose)}.")
    return blocks


def _modes_line(marginal: Marginal) -> str | None:
    modes = marginal.separate_modes()
    if len(modes) < 2:
        return None
    listed, lead = modes, f"{marginal.name} has {len(modes)} separate modes"
    if len(modes) > LISTED_MODES:
        listed = sorted(modes, key=lambda mode: -mode.probability)[:LISTED_MODES]
        lead += ", of which the largest are"
    shares = (
        f"{_share(m.probability, m.error)} near {format_value(m.peak, estimates_of(marginal).width)}"
        for m in listed
    )
    return f"{lead}: {', '.join(shares)}."


def _share(probability: float, error: float) -> str:
    return (
        f"{format_value(100 * probability, 100 * error, 1)} ± {format_value(100 * error, 100 * error, 1)} %"
    )


def _figures_row(marginal: Marginal, global_mode: float) -> list[str]:
    width, mark = estimates_of(marginal).width, "" if marginal.moments_reliable else " ?"
    return [
        marginal.name,
        *(format_value(value, width) for value in (global_mode, marginal.mode, marginal.median)),
        *(format_value(value, width) + mark for value in (marginal.mean, marginal.std)),
        format_value(marginal.mean_error, marginal.mean_error, 1),
        f"{marginal.ess:,.0f}" if math.isfinite(marginal.ess) else "-",
        format_value(marginal.r_hat, 0.01),
    ]


def _interval_rows(
    marginal: Marginal, probabilities: Sequence[float], limit_probability: float
) -> list[list[str]]:
    width = estimates_of(marginal).width
    if side := marginal.bound_reached:
        level = limit_probability if side == "lower" else 1 - limit_probability
        limit, error = marginal.quantile(level), marginal.quantile_error(level)
        text = f"{marginal.name} {'<' if side == 'lower' else '>'} {format_value(limit, width)}"
        remark = f"limit: mode at the {side} bound (MC error {format_value(error, error, 1)})"
        return [
            [
                marginal.name,
                format_percent(limit_probability) + " !" * is_seldom_passed(marginal, level),
                text,
                remark,
            ]
        ]
    rows: list[list[str]] = []
    for p in probabilities:
        pieces = [interval_text(piece, width) for piece in marginal.smallest_intervals(p)]
        first, *more = (
            " and ".join(pieces[begin : begin + PIECES_IN_A_ROW])
            for begin in range(0, len(pieces), PIECES_IN_A_ROW)
        )
        central = interval_text(marginal.central_interval(p), width)
        mark = " !" * any(is_seldom_passed(marginal, (1 + sign * p) / 2) for sign in (-1, 1))
        rows.append(["" if rows else marginal.name, format_percent(p) + mark, central, first])
        rows += [["", "", "", f"and {text}"] for text in more]
    return rows
