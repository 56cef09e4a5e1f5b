"""The posterior of two quantities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.marginal import PROBABILITIES, Marginal, estimates_of
from batcore.stats.probability import check_probability
from batcore.stats.regions import Region, estimate_region
from batcore.stats.rounding import format_percent, format_value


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
        return self._region.density_at(x, y)[()]

    def level(self, p: float = 0.68) -> float:
        """Return the density on the edge of the smallest region that holds the probability `p`."""
        return self._region.level(check_probability(p))

    def contains(self, x: Any, y: Any, p: float = 0.68) -> Any:
        """Say of each point whether it lies in the smallest region that holds the probability `p`."""
        return self._region.contains(x, y, check_probability(p))[()]

    def pieces(self, p: float = 0.68) -> list[dict[str, Any]]:
        """Return the "probability" and the "peak", as (x, y), of each piece of that region, the largest first."""
        return [
            {"probability": share, "peak": peak} for share, peak in self._region.pieces(check_probability(p))
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the smallest 68 % and 90 % regions as plain values."""
        regions = {f"{p:g}": {"level": self.level(p), "pieces": self.pieces(p)} for p in PROBABILITIES}
        return plain({"x": self.x.name, "y": self.y.name, "smallest_regions": regions})

    @cached_property
    def _region(self) -> Region:
        ess = min(estimates_of(self.x).usable_ess, estimates_of(self.y).usable_ess)
        return estimate_region(self.x.draws, self.y.draws, self.x.bounds, self.y.bounds, ess)

    def _blocks(self) -> list[Block]:
        rows = [
            [
                format_percent(p),
                f"{100 * share:.1f} %",
                format_value(x, estimates_of(self.x).width),
                format_value(y, estimates_of(self.y).width),
            ]
            for p in PROBABILITIES
            for share, (x, y) in self._region.pieces(p)
        ]
        header = ["region", "piece holds", f"peak in {self.x.name}", f"peak in {self.y.name}"]
        return [Heading(f"Smallest regions of {self.x.name} and {self.y.name}"), Table(header, rows)]
