"""A parameter on a circle.

The free coordinate is the circle cut open at one place. Before a run that place is moved away from the mass,
so that no engine meets a seam.
"""

import functools
import math
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.priors.base import SMALLEST, Prior, Size, from_normal, log_density_inside
from batcore.model.priors.flat import Uniform
from batcore.model.priors.from_scipy import is_von_mises
from batcore.model.priors.mapped import Map, Mapped, size_text, total
from batcore.model.priors.tabulated import Custom
from batcore.model.priors.vectors import separate_scalar
from batcore.stats.types import Array

# A prior is wrapped round the circle until this little of it is left, or this many times to each side.
_LEFT_OVER, _MOST_TURNS = 1e-12, 8
# The cumulative probability of a prior with a shape is tabulated in this many steps.
_STEPS = 4096


class Periodic(Mapped):
    """A parameter on a circle, such as a phase: `lower` and `upper` are the same point.

    Parameters
    ----------
    prior
        Gives it a shape, where otherwise it is flat. This density is wrapped round the circle.

    Examples
    --------
    >>> prior = bat.Periodic(0, 360, bat.Normal(0, 10))
    >>> print(f"{prior.log_density(5):.3f} {prior.log_density(355):.3f}")
    -3.347 -3.347
    """

    def __init__(self, lower: float, upper: float, prior: Any = None, *, size: Size = None):
        try:
            ends = Uniform(float(lower), float(upper), size=size)
        except (TypeError, ValueError):
            raise ModelError(
                f"Periodic needs two finite numbers, lower < upper, but got {lower!r} and {upper!r}."
            ) from None
        self._shaping = None if prior is None else separate_scalar("Periodic", prior)
        text = [repr(self._shaping)] if self._shaping else []
        if self._shaping and is_von_mises(self._shaping):
            self._shaping = _one_turn(prior, float(upper) - float(lower))
        parts = [
            f"{float(lower):.12g}",
            f"{float(upper):.12g}",
            *text,
        ]
        super().__init__(
            _Circle(ends, self._shaping), f"Periodic({', '.join(parts + size_text(ends.shape))})"
        )

    def _form(self) -> list[Any]:
        return ["Periodic", self._shaping and self._shaping.to_dict()]

    def _table(self) -> tuple[Array, Array]:
        edges = np.linspace(np.min(self.lower), np.max(self.upper), _STEPS + 1)
        circle = _Circle(Uniform(edges[0], edges[-1]), self._shaping)
        below = np.cumsum(np.r_[0, np.exp(circle.log_density((edges[1:] + edges[:-1]) / 2))])
        return edges, below / below[-1]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below = np.interp(x, *self._table())
        return below, 1 - below

    def _from_tails(self, below: Array, above: Array) -> Array:
        return np.interp(below, *self._table()[::-1])


def _one_turn(distribution: Any, period: float) -> Prior:
    """SciPy's von Mises density repeats for ever, with a whole unit of probability in each turn."""
    given = {
        "loc": 0.0,
        "scale": 1.0,
        **dict(zip(("kappa", "loc", "scale"), distribution.args, strict=False)),
        **distribution.kwds,
    }
    if not math.isclose(2 * math.pi * given["scale"], period, rel_tol=1e-6):
        raise ModelError(
            f"This von Mises distribution has another period than {period:g}. Give it scale=period / (2π)."
        )
    return Custom(
        functools.partial(_von_mises, **given), given["loc"] - period / 2, given["loc"] + period / 2
    )


def _von_mises(x: Any, kappa: float, loc: float, scale: float) -> Any:
    return kappa * (np.cos((x - loc) / scale) - 1)


class _Circle(Map):
    period: float

    def __init__(self, ends: Uniform, prior: Prior | None):
        self.free, self.shape, self._prior, self.is_exact = ends, ends.shape, prior, prior is None
        self.lower, self.upper = float(np.min(ends.lower)), float(np.max(ends.upper))
        self.period = self.upper - self.lower
        if prior is None:
            return
        low, self._middle, high = prior.quantile([_LEFT_OVER, 0.5, 1 - _LEFT_OVER])
        turns = min(math.ceil(max(self._middle - low, high - self._middle) / self.period - 0.5), _MOST_TURNS)
        self._turns = self.period * np.arange(-turns, turns + 1)
        reach = self._turns[-1] + self.period / 2
        self._kept = prior.cdf([self._middle - reach, self._middle + reach])

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        return self.lower + np.mod(free - self.lower, self.period), np.zeros(free.shape[0])

    def inverse(self, values: Array, *arguments: Any) -> Array:
        return values

    def log_density(self, values: Any, *arguments: Any) -> Any:
        prior, half = self._prior, self.period / 2
        if prior is None:
            return total(-math.log(self.period), values)
        copies = (self._middle - half + np.mod(values - self._middle + half, self.period))[
            ..., None
        ] + self._turns
        is_inside = (copies >= prior.lower) & (copies <= prior.upper)
        logs = np.where(
            is_inside, log_density_inside(prior, np.where(is_inside, copies, self._middle)), -np.inf
        )
        top = np.maximum(np.max(logs, axis=-1), -1 / SMALLEST)
        summed = top + np.log(np.sum(np.exp(logs - top[..., None]), axis=-1))
        return total(summed - math.log(self._kept[1] - self._kept[0]), values)

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        from scipy.special import ndtr

        if self._prior is None:
            return from_normal(self.free, z)
        return self.forward(self._prior.quantile(self._kept[0] + (self._kept[1] - self._kept[0]) * ndtr(z)))[
            0
        ]
