"""The posterior of one quantity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.model.priors import Prior
from batcore.model.priors.mapped import map_of
from batcore.results.display import Answer, Block, Table, plain
from batcore.results.estimates import Estimates
from batcore.results.findings import some_of
from batcore.results.interval import Interval, SeparateMode, interval_text
from batcore.results.prior_marginals import PriorMarginals
from batcore.stats import diagnostics
from batcore.stats.circle import shortest, wrapped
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
LISTED_MODES = LISTED_VALUES = 6
PIECES_IN_A_ROW = 4
# As a share of the period: a circular mean with a larger error is within three errors of having no direction.
NO_DIRECTION = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Marginal(Answer):
    """One parameter's posterior, with the others integrated out. Get it as `result[name]`.

    Each figure is worked out when first asked for. Those named `*_error` are Monte Carlo errors: the
    standard deviation of the figure between runs, which more draws would shrink.

    A periodic parameter has a circular mean and rms, and an interval that crosses its seam has `lower > upper`.
    A discrete one has `probabilities`, and each of its intervals is the whole numbers from `lower` to `upper`.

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
    _prior_marginals: tuple[PriorMarginals, str] | None = None

    @property
    def probabilities(self) -> dict[int, float] | None:
        """For a discrete parameter, the probability of each value that was drawn. None for any other."""
        return None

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
        return diagnostics.r_hat(self._line.draws)

    @property
    def moments_reliable(self) -> bool:
        """Whether `mean` and `std` can be quoted. A far or heavy tail spoils them, but not the intervals."""
        return self._added_errors is None

    @cached_property
    def mean_error(self) -> float:
        """The Monte Carlo error of `mean`, widened if that is unreliable."""
        return math.hypot(self._own_mean_error, self.std * (self._added_errors or (0, 0))[0])

    @cached_property
    def std_error(self) -> float:
        """The Monte Carlo error of `std`, widened if that is unreliable."""
        if not self.std:
            return 0.0
        linear = self.std / 2 * self._estimates.error_of_mean((self._deviations() / self.std) ** 2)
        # With two modes of about equal weight the linear term vanishes, and the mean's error enters squared.
        quadratic = 2 * self._own_mean_error**2 / self.std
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
        return bool(
            self._gap_to_prior()
            < UNCONSTRAINED_GAP + min(self._estimates.usable_ess**-0.5, UNCONSTRAINED_GAP)
        )

    def quantile(self, q: Any) -> Any:
        """Return the value below which the probability is `q`: a float, or an array for an array."""
        levels = checked_levels(q)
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
        return Estimates(np.asarray(self.draws, dtype=float), self.bounds, self._ess_limit)

    @property
    def _line(self) -> "Marginal":
        return self

    @property
    def _own_mean_error(self) -> float:
        return self._estimates.mean_error

    def _deviations(self) -> Array:
        return self.draws - self.mean

    def _gap_to_prior(self) -> float:
        gaps = self._differences_from_prior()
        return float(np.abs(gaps).max()) if gaps.size else math.inf

    def _differences_from_prior(self) -> Array:
        """The posterior's cumulative probability less the prior's, at quantiles of the prior, if it has any."""
        assert self._prior is not None
        if not map_of(self._prior):
            levels, ordered = np.linspace(0.01, 0.99, 99), self._estimates.ordered
            points = self._prior.quantile(levels.reshape(-1, *[1] * len(self._prior.shape)))[:, *self._index]
            return np.searchsorted(ordered, points) / ordered.size - levels
        if (table := prior_table(self)) is None:
            return np.empty(0)
        below = np.searchsorted(np.sort(self.draws, axis=None), table, "right") / self.draws.size
        return below - np.searchsorted(table, table, "right") / (table.size + 1)


def checked_levels(q: Any) -> Array:
    levels = np.asarray(q, dtype=float)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(f"A quantile's probability must lie between 0 and 1, but is {q!r}.")
    return levels


def prior_table(marginal: Marginal) -> Array | None:
    """Evenly spaced quantiles of a mapped prior's marginal, if they are known."""
    source, index = marginal._prior_marginals, marginal._index  # noqa: SLF001 - no promise to users
    table = source[0].table(source[1]) if source else None
    return table if table is None or table.ndim == 1 else np.moveaxis(table, 0, -1)[index]


def line_of(marginal: Marginal) -> Marginal:
    """A periodic marginal cut open, so that its values rise without a jump. Any other is its own line."""
    return marginal._line  # noqa: SLF001 - no promise to users


def period_in(marginal: Marginal) -> float | None:
    return None if line_of(marginal) is marginal else marginal.bounds[1] - marginal.bounds[0]


def on_line(marginal: Marginal, values: Any) -> Any:
    """Where values of the quantity lie on its line. None stays None."""
    period = period_in(marginal)
    return wrapped(values, line_of(marginal).bounds[0], period) if period and values is not None else values


def correlated_part(marginal: Marginal) -> Array:
    """On a circle, the sine of the angle from the mean (Jammalamadaka and SenGupta 2001).

    Where the mean has no direction, its sign would be chance, so it is NaN.
    """
    if not (period := period_in(marginal)):
        return marginal.draws
    sines = np.sin((marginal.draws - marginal.mean) * (2 * math.pi / period))
    return sines * math.nan if marginal.mean_error > NO_DIRECTION * period else sines


def on_line_of(guide: Marginal, marginal: Marginal) -> Marginal:
    """Another run's marginal of the same quantity, cut open at the guide's place if that is periodic."""
    if not period_in(guide):
        return marginal
    limit, ends = estimates_of(marginal).ess_limit, line_of(guide).bounds
    return Marginal(marginal.name, np.clip(on_line(guide, marginal.draws), *ends), ends, _ess_limit=limit)


def distance(marginal: Marginal, start: Any, end: Any) -> Any:
    """`end - start`, the short way round if the quantity is periodic."""
    period = period_in(marginal)
    return shortest(end - start, period) if period else end - start


def value_text(marginal: Marginal, value: float) -> str:
    """One value that the quantity can take, to the digits that its width supports."""
    is_whole = marginal.probabilities is not None and math.isfinite(value)
    return f"{value:.0f}" if is_whole else format_value(value, estimates_of(marginal).width)


def estimates_of(marginal: Marginal) -> Estimates:
    return marginal._estimates  # noqa: SLF001 - private, so that the working figures are no promise to users


def spread_of(marginal: Marginal) -> float:
    """The unit to measure a shift in: the rms, or half the central 68 % interval where that is unreliable."""
    lower, upper = (0.0, 0.0) if marginal.moments_reliable else marginal.central_interval(0.68)
    return (upper - lower) / 2 or marginal.std


def is_seldom_passed(marginal: Marginal, level: float) -> bool:
    """Whether too few effective draws lie beyond a quantile for it, or its error, to be trusted."""
    marginal = line_of(marginal)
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
        | ({"probabilities": marginal.probabilities} if marginal.probabilities else {})
        | ({"period": period_in(marginal)} if period_in(marginal) else {})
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
    blocks += [
        _values_line(marginal.name, found) for marginal in marginals if (found := marginal.probabilities)
    ]
    if circles := [marginal.name for marginal in marginals if period_in(marginal)]:
        blocks.append(
            f"Periodic, with a circular mean and rms: {some_of(circles)}. An interval runs upwards from its first "
            "end, and may cross the seam."
        )
    if far := [
        m.name for m in marginals if abs(distance(m, m.mean, mode.get(m.name, m.mean))) > FAR_MODE * m.std > 0
    ]:
        blocks.append(
            f"The global mode lies far from the draws of {', '.join(far)}: the density is highest where there is "
            "little probability."
        )
    if loose := [marginal.name for marginal in marginals if marginal.unconstrained]:
        blocks.append(f"Unconstrained by the data, being close to the prior: {', '.join(loose)}.")
    return blocks


def _values_line(name: str, probabilities: Mapping[int, float]) -> str:
    listed = sorted(sorted(probabilities, key=lambda value: -probabilities[value])[:LISTED_VALUES])
    # A value that was drawn is not impossible, so the rarest keeps a digit.
    rarest = min(100 * probabilities[value] for value in listed)
    shares = ", ".join(f"{v} ({format_value(100 * probabilities[v], min(rarest, 0.1), 1)} %)" for v in listed)
    return f"The {'most probable ' * (len(listed) < len(probabilities))}values of {name}: {shares}."


def _modes_line(marginal: Marginal) -> str | None:
    modes = marginal.separate_modes()
    if len(modes) < 2:
        return None
    listed, lead = modes, f"{marginal.name} has {len(modes)} separate modes"
    if len(modes) > LISTED_MODES:
        listed = sorted(modes, key=lambda mode: -mode.probability)[:LISTED_MODES]
        lead += ", of which the largest are"
    shares = (f"{_share(m.probability, m.error)} near {value_text(marginal, m.peak)}" for m in listed)
    return f"{lead}: {', '.join(shares)}."


def _share(probability: float, error: float) -> str:
    return (
        f"{format_value(100 * probability, 100 * error, 1)} ± {format_value(100 * error, 100 * error, 1)} %"
    )


def _figures_row(marginal: Marginal, global_mode: float) -> list[str]:
    width, mark = estimates_of(marginal).width, "" if marginal.moments_reliable else " ?"
    return [
        marginal.name,
        *(value_text(marginal, value) for value in (global_mode, marginal.mode, marginal.median)),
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
