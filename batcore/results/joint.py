"""The posterior of two quantities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.marginal import (
    PROBABILITIES,
    Marginal,
    estimates_of,
    line_of,
    on_line,
    period_in,
    value_text,
)
from batcore.stats.circle import wrapped
from batcore.stats.probability import check_probability
from batcore.stats.regions import Region, estimate_region
from batcore.stats.rounding import format_percent


@dataclass(frozen=True, repr=False, eq=False)
class Joint(Answer):
    """Two quantities' joint posterior, with the others integrated out. Get it as `result.joint(x, y)`.

    Attributes
    ----------
    x, y
        The two marginals.

    Examples
    --------
    >>> a, b = np.random.default_rng(1).normal(size=(2, 4, 5000))
    >>> joint = bat.Result.from_draws({"a": a, "b": b}).joint("a", "b")
    >>> print(joint.contains(1, 0, 0.68), joint.contains(2, 0, 0.68))
    True False
    """

    x: Marginal
    y: Marginal

    def density(self, x: Any, y: Any) -> Any:
        """Return the estimated density at these points."""
        return self._region.density_at(*self._placed(x, y))[()]

    def level(self, p: float = 0.68) -> float:
        """Return the density on the edge of the smallest region that holds the probability `p`."""
        return self._region.level(check_probability(p))

    def contains(self, x: Any, y: Any, p: float = 0.68) -> Any:
        """Say of each point whether it lies in the smallest region that holds the probability `p`."""
        return self._region.contains(*self._placed(x, y), check_probability(p))[()]

    def pieces(self, p: float = 0.68) -> list[dict[str, Any]]:
        """Return the "probability" and the "peak", as (x, y), of each piece of that region, the largest first."""
        return [
            {"probability": share, "peak": (_in_range(self.x, x), _in_range(self.y, y))}
            for share, (x, y) in self._region.pieces(check_probability(p))
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the smallest 68 % and 90 % regions as plain values."""
        regions = {f"{p:g}": {"level": self.level(p), "pieces": self.pieces(p)} for p in PROBABILITIES}
        return plain({"x": self.x.name, "y": self.y.name, "smallest_regions": regions})

    @cached_property
    def _region(self) -> Region:
        return region_of(self.x, self.y)

    def _placed(self, x: Any, y: Any) -> tuple[Any, Any]:
        return on_line(self.x, np.asarray(x, dtype=float)), on_line(self.y, np.asarray(y, dtype=float))

    def _blocks(self) -> list[Block]:
        rows = [
            [
                format_percent(p),
                f"{100 * piece['probability']:.1f} %",
                *map(value_text, (self.x, self.y), piece["peak"]),
            ]
            for p in PROBABILITIES
            for piece in self.pieces(p)
        ]
        header = ["region", "piece holds", f"peak in {self.x.name}", f"peak in {self.y.name}"]
        return [Heading(f"Smallest regions of {self.x.name} and {self.y.name}"), Table(header, rows)]


def region_of(first: Marginal, second: Marginal, step: int = 1) -> Region:
    """The joint density on the two quantities' lines, from one in every `step` draws."""
    x, y = line_of(first), line_of(second)
    ess = min(estimates_of(x).usable_ess, estimates_of(y).usable_ess)
    is_whole = bool(x.probabilities), bool(y.probabilities)
    return estimate_region(x.draws[:, ::step], y.draws[:, ::step], x.bounds, y.bounds, ess, is_whole)


def _in_range(marginal: Marginal, value: float) -> float:
    period = period_in(marginal)
    return float(wrapped(value, marginal.bounds[0], period)) if period else value
