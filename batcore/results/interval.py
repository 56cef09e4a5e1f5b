"""Ranges of one quantity, with the posterior probability that each holds."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from batcore.results.display import Answer, Block, plain
from batcore.stats.rounding import format_value, format_with_error


@dataclass(frozen=True, repr=False)
class Interval(Answer):
    """The range from `lower` to `upper`, which holds `probability`. It unpacks as its two ends.

    `value in interval` says whether it holds a value, also where it crosses a seam and `lower > upper`.

    Examples
    --------
    >>> bat.Interval(0.477, 0.818, 0.68)
    [0.48, 0.82] holds 68.0 %
    """

    lower: float
    upper: float
    probability: float

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __contains__(self, value: float) -> bool:
        above, below = self.lower <= value, value <= self.upper
        return bool(above and below if self.lower <= self.upper else above or below)

    def to_dict(self) -> dict[str, Any]:
        """Return the interval as plain values."""
        return plain({"lower": self.lower, "upper": self.upper, "probability": self.probability})

    def _blocks(self) -> list[Block]:
        percent = format_value(100 * self.probability, min(1.0, 100 * (1 - self.probability)) or 1.0)
        length = self.length if isinstance(self, Arc) else self.upper - self.lower
        return [f"{interval_text(self, length / 2)} holds {percent} %"]


@dataclass(frozen=True, repr=False)
class Arc(Interval):
    """An interval on a circle. Where it crosses the seam, `lower > upper`."""

    length: float


class Values(Interval):
    """The whole numbers from `lower` to `upper`, both included."""

    def __contains__(self, value: float) -> bool:
        return super().__contains__(value) and value == round(value)


@dataclass(frozen=True, repr=False)
class SeparateMode(Answer):
    """One of a marginal's separate modes: its `peak`, its range, and its `probability` with Monte Carlo `error`.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=(4, 5000)) + 30 * (rng.random((4, 5000)) < 0.7)
    >>> [round(mode.probability, 1) for mode in bat.Result.from_draws({"x": x})["x"].separate_modes()]
    [0.3, 0.7]
    """

    peak: float
    lower: float
    upper: float
    probability: float
    error: float

    def to_dict(self) -> dict[str, Any]:
        """Return the mode as plain values."""
        return plain(asdict(self))

    def _blocks(self) -> list[Block]:
        return [f"the mode at {self.peak:.6g} holds {format_with_error(self.probability, self.error)}"]


def interval_text(interval: Interval, width: float) -> str:
    if isinstance(interval, Values):
        lower, upper = map(int, interval)
        listed = range(lower, upper + 1) if upper - lower < 3 else (lower, "...", upper)
        return f"{{{', '.join(map(str, listed))}}}"
    return f"[{format_value(interval.lower, width)}, {format_value(interval.upper, width)}]"
