"""Priors that are flat in the parameter or in its logarithm."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from batcore.errors import ModelError
from batcore.model.priors.base import Dependable, Prior, Size, short
from batcore.stats.types import Array

# Flat has no scale, so the range from which chains start is a convention: from −10 to 10.
FLAT_START_WIDTH = 20.0


class _Bounded(Dependable):
    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, size: Size = None):
        super().__init__(lower, upper, size)
        if not np.all(np.isfinite(self.upper - self.lower)):
            raise ModelError(f"{self!r} needs two finite ends. For an improper prior, use Flat().")

    def __repr__(self) -> str:
        return self._call_text([short(self.lower), short(self.upper)])


class Uniform(_Bounded):
    """Flat between two ends. In `priors`, the tuple `(lower, upper)` means the same.

    Examples
    --------
    >>> bat.Uniform(0, 5, size=3)
    Uniform(0, 5, size=3)
    """

    def _log_density(self, x: Any) -> Any:
        return -np.log(self.upper - self.lower)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        return (x - self.lower) / width, (self.upper - x) / width

    def _from_tails(self, below: Array, above: Array) -> Array:
        width = self.upper - self.lower
        return np.where(below <= above, self.lower + below * width, self.upper - above * width)

    def _from_normal(self, z: Array) -> Array:
        from scipy.special import ndtr

        # Count from the end that is nearer to zero, where floats are finest.
        if np.all(np.abs(self.lower) <= np.abs(self.upper)):
            return self.lower + (self.upper - self.lower) * ndtr(z)
        return super()._from_normal(z)


class LogUniform(_Bounded):
    """Flat in the logarithm, between two positive ends.

    Examples
    --------
    >>> print(f"{bat.LogUniform(1, 100).quantile(0.5):.1f}")
    10.0
    """

    _positive = ("lower",)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, size: Size = None):
        super().__init__(lower, upper, size=size)
        if not np.all(self.lower > 0):
            raise ModelError(f"{self!r} needs a lower end above zero.")
        self._span = np.log(self.upper) - np.log(self.lower)

    def _log_density(self, x: Any) -> Any:
        return -np.log(x) - np.log(self._span)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return np.log(x / self.lower) / self._span, np.log(self.upper / x) / self._span

    def _from_tails(self, below: Array, above: Array) -> Array:
        return self.lower * np.exp(below * self._span)


class Flat(Prior):
    """The improper prior of density 1, on the whole line or from one end.

    Markov chains start from `start=`, or else between −10 and 10, or within 20 of the one end.
    Evidences, nested sampling and `mixture` need proper priors, and refuse this one. "auto" takes it.

    Examples
    --------
    >>> bat.Flat(lower=0)
    Flat(lower=0)
    """

    proper = False

    def __init__(self, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None, size: Size = None):
        super().__init__(lower, upper, size)
        if np.any(np.isfinite(self.lower) & np.isfinite(self.upper)):
            raise ModelError(f"{self!r} has two ends, so it can be normalised: use Uniform.")

    def _log_density(self, x: Any) -> Any:
        return 0.0

    def _tails(self, x: Array) -> tuple[Array, Array]:
        raise ModelError("Flat is improper, so it has no probabilities.")

    def _from_tails(self, below: Array, above: Array) -> Array:
        raise ModelError("Flat is improper, so it has no quantiles.")


def is_flat(prior: Prior) -> bool:
    """Tell whether the density is the same throughout the range."""
    return isinstance(prior, Uniform | Flat)


def drawable(prior: Prior) -> Prior:
    """Return the prior itself, or for `Flat`, which cannot be drawn from, the range in which chains start."""
    if not isinstance(prior, Flat):
        return prior
    lower = np.where(np.isfinite(prior.upper), prior.upper - FLAT_START_WIDTH, -FLAT_START_WIDTH / 2)
    lower = np.where(np.isfinite(prior.lower), prior.lower, lower)
    return Uniform(lower, lower + FLAT_START_WIDTH)
