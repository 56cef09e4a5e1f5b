"""Whole numbers. The free coordinate is continuous, and each number owns the unit cell around it."""

import math
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.priors.base import Size
from batcore.model.priors.flat import Uniform
from batcore.model.priors.from_scipy import scipy_text
from batcore.model.priors.mapped import Map, Mapped, every, size_text, total
from batcore.stats.types import Array

# A distribution without an end is followed until its probabilities fall below this, in their logarithm.
_NEGLIGIBLE = -100.0
_MOST_VALUES = 1_000_000


class _Whole(Mapped):
    def cdf(self, x: Any) -> Any:
        """Return the prior probability of each value and those below it."""
        return super().cdf(x) * (self._positions(x) >= self.lower)


class Integer(_Whole):
    """Each whole number from `lower` to `upper`, both included, with equal probability.

    The likelihood is given NumPy integers, which may index arrays.

    Examples
    --------
    >>> die = bat.Integer(1, 6)
    >>> print(f"{np.exp(die.log_density(3)):.3f} {die.cdf(3):.1f} {die.log_density(2.5)}")
    0.167 0.5 -inf
    """

    def __init__(self, lower: int, upper: int, *, size: Size = None):
        is_whole = all(
            isinstance(end, int | float | np.number) and float(end).is_integer() for end in (lower, upper)
        )
        if not (is_whole and -(2**50) < lower < upper < 2**50):
            raise ModelError(
                f"Integer needs two whole numbers, lower < upper, but got {lower!r} and {upper!r}."
            )
        map = _Cells(int(lower), int(upper), size)
        super().__init__(
            map, f"Integer({', '.join([str(int(lower)), str(int(upper)), *size_text(map.shape)])})"
        )

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below = (np.floor(x) - self.lower + 1) / (self.upper - self.lower + 1)
        return below, 1 - below

    def _from_tails(self, below: Array, above: Array) -> Array:
        return self.lower + np.ceil(below * (self.upper - self.lower + 1)) - 1


class Discrete(_Whole):
    """A discrete SciPy distribution, such as `scipy.stats.poisson(3)`."""

    def __init__(self, distribution: Any):
        self._distribution, text = distribution, scipy_text(distribution)
        median, (lower, upper) = distribution.median(), distribution.support()
        if np.ndim(median):
            raise ModelError(f"{text} is a vector. Give each discrete parameter a prior of its own.")
        lower, upper = (self._last(median, end, side) for end, side in ((lower, -1), (upper, 1)))
        if not 0 < upper - lower < _MOST_VALUES:
            raise ModelError(
                f"{text} must have between 2 and {_MOST_VALUES:,} values. Use one with nearer ends."
            )
        with np.errstate(divide="ignore"):
            log_masses = distribution.logpmf(np.arange(lower, upper + 1))
        if not abs(np.exp(log_masses).sum() - 1) < 1e-6:
            raise ModelError(
                f"{text} has values that are not whole numbers. Let it draw an index into a list of them."
            )
        super().__init__(_Cells(lower, upper, None, log_masses), text)

    def _last(self, median: float, end: float, side: int) -> int:
        if math.isfinite(end):
            return int(end)
        tried = np.round(median + side * np.geomspace(1, _MOST_VALUES, 200))
        return int(tried[np.argmax(np.r_[self._distribution.logpmf(tried[:-1]) < _NEGLIGIBLE, True])])

    def _form(self) -> list[Any]:
        return [self._text]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below = self._distribution.cdf(x)
        return below, 1 - below

    def _from_tails(self, below: Array, above: Array) -> Array:
        return np.asarray(self._map.from_normal(_normal_quantile(below)), dtype=float)


class _Cells(Map):
    is_discrete = True

    def __init__(self, lower: int, upper: int, size: Size, log_masses: Array | None = None):
        self.free, self._log_masses = Uniform(lower - 0.5, upper + 0.5, size=size), log_masses
        self.shape, self.lower, self.upper, self.is_exact = self.free.shape, lower, upper, log_masses is None

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        return np.clip(np.floor(free + 0.5), self.lower, self.upper).astype(int), np.zeros(free.shape[0])

    def inverse(self, values: Array, *arguments: Any) -> Array:
        return np.asarray(values, dtype=float)

    def log_density(self, values: Any, *arguments: Any) -> Any:
        if self._log_masses is None:
            return total(-math.log(self.upper - self.lower + 1), values)
        return total(
            np.take(self._log_masses, (np.clip(values, self.lower, self.upper) - self.lower).astype(int)),
            values,
        )

    def allows(self, values: Array, *arguments: Any) -> Any:
        return every(values == np.round(values))

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        from scipy.special import ndtr

        if self._log_masses is None:
            return super().from_normal(z)
        return self.lower + np.searchsorted(np.cumsum(np.exp(self._log_masses))[:-1], ndtr(z))


def _normal_quantile(below: Array) -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri(below))
