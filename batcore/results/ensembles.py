"""What an analysis gives on many data sets that were simulated at a chosen truth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from batcore.errors import InputError, UnknownNameError, suggest
from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.interval import Interval, interval_text
from batcore.results.marginal import LIMIT_PROBABILITY
from batcore.stats.frozen import FrozenDict, freeze, read_only
from batcore.stats.probability import check_probability
from batcore.stats.rounding import format_percent, format_value, format_with_error
from batcore.stats.types import Array

_LOWER_LEVELS = np.array([0.005, 0.01, 0.025, 0.05, 0.1, 0.16, 0.25, 0.32, 0.4])
# The quantiles that are kept of each posterior. Checkpoints hold them, so they must stay.
LEVELS = np.concatenate([_LOWER_LEVELS, [0.5], 1 - _LOWER_LEVELS[::-1]])
# The columns that follow the quantiles in a parameter's figures. BELOW and AT_MOST are the posterior's shares
# below the truth, without and with the truth itself, which differ for whole numbers.
MEAN, STD, TRUTH, BELOW, AT_MOST = range(len(LEVELS), len(LEVELS) + 5)
BANDS, SHOWN_LIMITS = (0.68, 0.95), (0.9, 0.95)
_MOST_ROWS = 30


@dataclass(frozen=True, repr=False, eq=False)
class ExpectedLimit(Answer):
    """The distribution of a limit over simulated data sets.

    Attributes
    ----------
    name, probability, kind
        The parameter, the probability of the limit, and whether that is an "upper" or a "lower" one.
    limits : array
        The limit of each ensemble.
    unconverged : int
        How many of them come from runs that have not converged.

    Examples
    --------
    >>> model = bat.Model(bat.CountFit(lambda x, s: s + 3, [0], [5]), {"s": (0, 50)})
    >>> expected = bat.ensemble_test(model, {"s": 0}, ensembles=20, seed=1).expected_limit("s", 0.9)
    >>> expected.limits.shape, expected.median in expected.band(0.68)
    ((20,), True)
    """

    name: str
    probability: float
    kind: str
    limits: Array
    unconverged: int

    @property
    def median(self) -> float:
        """The expected limit: half of the data sets give a lower one."""
        return self._quantile(0.5)

    @property
    def median_error(self) -> float:
        """The error of the median that comes from the finite number of ensembles."""
        step = 0.5 / math.sqrt(self.limits.size)
        return (self._quantile(0.5 + step) - self._quantile(0.5 - step)) / 2

    def band(self, p: float = 0.68) -> Interval:
        """Return the central range that holds the limits of this share of the data sets."""
        p = check_probability(p)
        return Interval(self._quantile((1 - p) / 2), self._quantile((1 + p) / 2), p)

    def to_dict(self) -> dict[str, Any]:
        """Return the median, the bands of 68 % and 95 %, and every limit, as plain values."""
        names = ("name", "probability", "kind", "median", "median_error", "unconverged", "limits")
        return plain({name: getattr(self, name) for name in names} | {"bands": [*map(self.band, BANDS)]})

    def _quantile(self, level: float) -> float:
        # With few events only some limits can occur, and a value between two of them would be no limit at all.
        return float(np.quantile(self.limits, level, method="inverted_cdf"))

    def _blocks(self) -> list[Block]:
        title = (
            f"Expected {format_percent(self.probability)} {self.kind} limit, "
            f"from {self.limits.size:,} simulated data sets"
        )
        return [*_doubts(self.unconverged, self.limits.size), limits_table([self], title)]


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleTest(Answer):
    """The limits, intervals and pulls of many simulated data sets. Each array has one entry for each ensemble.

    An element of an array parameter is named by its label, such as "theta[2]".

    Attributes
    ----------
    truth : dict
        The values that all data sets were simulated at, by label.
    converged, repeated : array of bool
        Whether each ensemble's verdict holds, and whether its first run failed so that it was run again.
    backend, seed
        As they were given, or chosen.
    shared : int
        How many ensembles were solved with the proposal that they share, without a run of their own.

    Examples
    --------
    >>> model = bat.Model(bat.GraphFit(lambda x, mu: mu, [0], [1], sigma=1), {"mu": (-20, 20)})
    >>> test = bat.ensemble_test(model, {"mu": 2}, ensembles=50, seed=1)
    >>> print(f"{test.stds['mu'].mean():.1f} {test.pulls['mu'].std():.0f} {test.unconverged}")
    1.0 1 0
    """

    truth: Mapping[str, Any]
    converged: Array
    repeated: Array
    backend: str
    seed: int
    shared: int
    _figures: Mapping[str, Array]
    _integers: frozenset[str]

    def __post_init__(self) -> None:
        for name in ("truth", "converged", "repeated"):
            object.__setattr__(self, name, freeze(getattr(self, name)))
        object.__setattr__(self, "_figures", _ByName(freeze(self._figures)))

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the model's free parameters."""
        return tuple(self._figures)

    @property
    def ensembles(self) -> int:
        """The number of simulated data sets."""
        return len(self.converged)

    @property
    def unconverged(self) -> int:
        """How many ensembles failed twice. They are kept, since leaving them out would bias the test."""
        return int(np.sum(~self.converged))

    @property
    def truths(self) -> Mapping[str, Array]:
        """For each parameter, the value that each data set was simulated at."""
        return self._column(TRUTH)

    @property
    def means(self) -> Mapping[str, Array]:
        """For each parameter, the posterior means."""
        return self._column(MEAN)

    @property
    def stds(self) -> Mapping[str, Array]:
        """For each parameter, the posterior standard deviations."""
        return self._column(STD)

    @cached_property
    def pulls(self) -> Mapping[str, Array]:
        """For each parameter, (posterior mean − true value) / posterior standard deviation."""
        pulls = {}
        for name, figures in self._figures.items():
            offsets = figures[:, MEAN] - figures[:, TRUTH]
            with np.errstate(all="ignore"):
                # A whole number that is certain, and right, has no pull.
                pulls[name] = read_only(np.where(offsets == 0, 0.0, offsets / figures[:, STD]))
        return _ByName(pulls)

    def upper_limits(self, name: str, p: float = LIMIT_PROBABILITY) -> Array:
        """Return each ensemble's upper limit."""
        return self._quantiles(name, check_probability(p))

    def lower_limits(self, name: str, p: float = LIMIT_PROBABILITY) -> Array:
        """Return each ensemble's lower limit."""
        return self._quantiles(name, 1 - check_probability(p))

    def central_intervals(self, name: str, p: float = 0.68) -> Array:
        """Return the two ends of each ensemble's central interval, with the shape (ensembles, 2)."""
        p = check_probability(p)
        return np.column_stack([self._quantiles(name, (1 - p) / 2), self._quantiles(name, (1 + p) / 2)])

    def expected_limit(
        self, name: str, p: float = LIMIT_PROBABILITY, kind: Literal["upper", "lower"] = "upper"
    ) -> ExpectedLimit:
        """Return the distribution of the limit, with its median and its bands."""
        _require_kind(kind, "upper", "lower")
        limits = self.upper_limits(name, p) if kind == "upper" else self.lower_limits(name, p)
        return ExpectedLimit(name, float(p), kind, read_only(limits), self.unconverged)

    def coverage(
        self, name: str, p: float = 0.68, kind: Literal["central", "upper", "lower"] = "central"
    ) -> float:
        """Return the share of the ensembles whose central interval, or whose limit, allows the true value."""
        _require_kind(kind, "central", "upper", "lower")
        figures, p = self._figures[name], check_probability(p)
        low, high = {"central": ((1 - p) / 2, (1 + p) / 2), "upper": (0, p), "lower": (1 - p, 2)}[kind]
        return float(np.mean((figures[:, AT_MOST] >= low) & (figures[:, BELOW] < high)))

    def to_dict(self) -> dict[str, Any]:
        """Return the counts, and for each parameter the coverage, the pulls and the expected limits."""
        names = ("truth", "backend", "seed", "ensembles", "unconverged", "shared", "converged", "repeated")
        columns = {key: getattr(self, key) for key in ("truths", "means", "stds", "pulls")}
        parameters = {
            name: {
                "coverage": {p: self.coverage(name, p) for p in BANDS},
                "expected_limits": [self.expected_limit(name, p) for p in SHOWN_LIMITS],
                **{key: column[name] for key, column in columns.items()},
            }
            for name in self.names
        }
        return plain({name: getattr(self, name) for name in names} | {"parameters": parameters})

    def _column(self, column: int) -> Mapping[str, Array]:
        return _ByName({name: figures[:, column] for name, figures in self._figures.items()})

    def _quantiles(self, name: str, level: float) -> Array:
        from scipy.interpolate import PchipInterpolator
        from scipy.special import ndtri

        table = self._figures[name][:, : len(LEVELS)]
        if (is_kept := np.isclose(LEVELS, level, rtol=0, atol=1e-9)).any():
            return table[:, np.argmax(is_kept)].copy()
        if not LEVELS[0] < level < LEVELS[-1]:
            raise InputError(
                f"An ensemble test resolves tails down to {format_percent(LEVELS[0])} of a posterior, "
                f"and this asks for {min(level, 1 - level):.2g}. Choose a less extreme probability."
            )
        # On this scale a Gaussian's quantiles lie on a straight line.
        values = PchipInterpolator(ndtri(LEVELS), table, axis=1)(ndtri(level))
        return np.round(values) if name in self._integers else values

    def _blocks(self) -> list[Block]:
        chosen = [name for name in self.names if name in self.truth]
        at = ", ".join(f"{name} = {value:.6g}" for name, value in self.truth.items() if np.ndim(value) == 0)
        title = f"Ensemble test of {self.ensembles:,} simulated data sets"
        blocks: list[Block] = [
            Heading(f"{title}, at {at}" if at and len(self.truth) <= 4 else title),
            *(_doubts(self.unconverged, self.ensembles) or ["Every ensemble has converged."]),
        ]
        if repeated := int(self.repeated.sum()):
            blocks.append(f"{repeated:,} of them needed a second, more careful run.")
        if limits := [self.expected_limit(name, p) for name in searched_names(self) for p in SHOWN_LIMITS]:
            blocks.append(limits_table(limits, "Expected upper limits"))
        names = [*chosen, *(name for name in self.names if name not in chosen)]
        blocks.append(self._coverage_table(names[:_MOST_ROWS]))
        if len(names) > _MOST_ROWS:
            blocks.append(f"{len(names) - _MOST_ROWS:,} more parameters are in to_dict().")
        blocks += [
            f"Note: the true {name} lies at the edge of nearly every posterior, as it must on a bound. "
            "There, central intervals and pulls say little: go by the limit."
            for name in chosen[:_MOST_ROWS]
            if self.coverage(name, 0.99) < 0.05
        ]
        return blocks

    def _coverage_table(self, names: list[str]) -> Table:
        rows = [
            [
                name,
                f"{self.truth[name]:.6g}" if name in self.truth else "drawn",
                *(f"{100 * self.coverage(name, p):.1f} %" for p in BANDS),
                *(f"{moment(self.pulls[name]):.2f}" for moment in (np.mean, np.std)),
            ]
            if np.isfinite(self.pulls[name]).all()
            else [name, "-", *(f"{100 * self.coverage(name, p):.1f} %" for p in BANDS), "-", "-"]
            for name in names
        ]
        size = self.ensembles
        errors = [f"± {100 * math.sqrt(p * (1 - p) / size):.1f} %" for p in BANDS]
        rows.append(["(error)", "", *errors, f"± {size**-0.5:.2f}", f"± {(2 * size) ** -0.5:.2f}"])
        header = [
            "parameter",
            "truth",
            *(f"in {format_percent(p)}" for p in BANDS),
            "mean pull",
            "pull width",
        ]
        return Table(header, rows, "Coverage of the central intervals, and pulls")


class _ByName(FrozenDict):
    def __missing__(self, name: str) -> Any:
        raise UnknownNameError(f"The ensemble test has no parameter {name!r}. {suggest(name, self)}")


def searched_names(test: EnsembleTest) -> list[str]:
    """The parameters whose limits are shown unasked: the first few that the truth sets to 0, or else sets at all."""
    chosen = [name for name in test.names if name in test.truth]
    return ([name for name in chosen if test.truth[name] == 0] or chosen)[:3]


def limits_table(limits: list[ExpectedLimit], title: str) -> Table:
    rows = []
    for limit in limits:
        lower, upper = limit.band(BANDS[0])
        width = (upper - lower) / 2 or abs(limit.median) or 1.0
        # Where many data sets give the same limit, the error would ask for digits that no run has.
        is_sharp = limit.median_error < width / 50
        median = format_value(limit.median, width, 3) if is_sharp else None
        rows.append(
            [
                limit.name,
                format_percent(limit.probability),
                median or format_with_error(limit.median, limit.median_error),
                *(interval_text(limit.band(p), width) for p in BANDS),
            ]
        )
    return Table(["parameter", "limit", "median", *(f"{format_percent(p)} band" for p in BANDS)], rows, title)


def _doubts(unconverged: int, ensembles: int) -> list[Block]:
    sentence = f"NOT CONVERGED: {unconverged:,} of the {ensembles:,} ensembles. They count in these figures."
    return [sentence] if unconverged else []


def _require_kind(kind: str, *kinds: str) -> None:
    if kind not in kinds:
        raise InputError(f"kind must be {' or '.join(map(repr, kinds))}, but is {kind!r}.")
