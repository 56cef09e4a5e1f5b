"""The named families of priors. Each takes `lower=` and `upper=`, and is normalised after that cut.

Any argument may be the name of another parameter, or a function of parameters: see `dependent`.
"""

from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from batcore.model.priors.base import SMALLEST, Family, Size, Truncated, as_numbers
from batcore.stats.types import Array

End = ArrayLike | None
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def _special() -> ModuleType:
    import scipy.special

    return scipy.special


def _log_power(x: Any, exponent: Array) -> Any:
    """The log of x ** exponent, with 0 ** 0 = 1."""
    return exponent * np.log(np.where(exponent == 0, 1.0, x))


class Normal(Family):
    """A Gaussian with this mean and standard deviation.

    Examples
    --------
    >>> print(f"{bat.Normal(0.7, 0.3).quantile(0.5):.3f}")
    0.700
    """

    _positive = ("std",)

    def __init__(
        self, mean: ArrayLike, std: ArrayLike, *, lower: End = None, upper: End = None, size: Size = None
    ):
        super().__init__(lower, upper, size, mean=mean, std=std)
        self._mean, self._std = self._settings.values()
        self._require(self._std > 0, "std > 0")
        self._normalise()

    def _bulk(self) -> tuple[Any, Any]:
        return self._mean, self._std

    def _log_pdf(self, x: Any) -> Any:
        return -0.5 * ((x - self._mean) / self._std) ** 2 - (np.log(self._std) + LOG_ROOT_TWO_PI)

    def _cdf(self, x: Array) -> Array:
        return _special().ndtr((x - self._mean) / self._std)

    def _sf(self, x: Array) -> Array:
        return _special().ndtr((self._mean - x) / self._std)

    def _ppf(self, p: Array) -> Array:
        return self._mean + self._std * _special().ndtri(p)

    def _isf(self, p: Array) -> Array:
        return self._mean - self._std * _special().ndtri(p)

    def _from_normal(self, z: Array) -> Array:
        return self._mean + self._std * z if np.all(self._mass == 1) else super()._from_normal(z)


class SplitNormal(Family):
    """Two half Gaussians that meet at the mode, with the widths `below` and `above`: asymmetric errors.

    Examples
    --------
    >>> print(f"{bat.SplitNormal(5, 1, 3).cdf(5):.3f}")
    0.250
    """

    _positive = ("below", "above")

    def __init__(
        self,
        mode: ArrayLike,
        below: ArrayLike,
        above: ArrayLike,
        *,
        lower: End = None,
        upper: End = None,
        size: Size = None,
    ):
        super().__init__(lower, upper, size, mode=mode, below=below, above=above)
        self._mode, self._below, self._above = self._settings.values()
        self._require((self._below > 0) & (self._above > 0), "below > 0 and above > 0")
        self._normalise()

    @cached_property
    def _mean_width(self) -> Any:
        return (self._below + self._above) / 2

    def _bulk(self) -> tuple[Any, Any]:
        return self._mode, self._mean_width

    def _log_pdf(self, x: Any) -> Any:
        z = (x - self._mode) / np.where(x < self._mode, self._below, self._above)
        return -0.5 * z**2 - (np.log(self._mean_width) + LOG_ROOT_TWO_PI)

    def _cdf(self, x: Array) -> Array:
        return self._tail(x - self._mode, self._below, self._above)

    def _sf(self, x: Array) -> Array:
        return self._tail(self._mode - x, self._above, self._below)

    def _ppf(self, p: Array) -> Array:
        return self._mode + self._offset(p, self._below, self._above)

    def _isf(self, p: Array) -> Array:
        return self._mode - self._offset(p, self._above, self._below)

    def _tail(self, offset: Array, near: Array, far: Array) -> Array:
        ndtr = _special().ndtr
        return (
            np.where(offset < 0, near * ndtr(offset / near), self._mean_width - far * ndtr(-offset / far))
            / self._mean_width
        )

    def _offset(self, p: Array, near: Array, far: Array) -> Array:
        ndtri, area = _special().ndtri, p * self._mean_width
        return np.where(
            area < near / 2, near * ndtri(area / near), -far * ndtri((self._mean_width - area) / far)
        )


class LogNormal(Family):
    """A parameter whose natural logarithm is Gaussian, with mean `mu` and standard deviation `sigma`.

    Examples
    --------
    >>> print(f"{bat.LogNormal(0, 0.2).quantile(0.5):.3f}")
    1.000
    """

    _support = (0.0, np.inf)
    _positive = ("sigma",)

    def __init__(
        self, mu: ArrayLike, sigma: ArrayLike, *, lower: End = None, upper: End = None, size: Size = None
    ):
        super().__init__(lower, upper, size, mu=mu, sigma=sigma)
        self._mu, self._sigma = self._settings.values()
        self._require(self._sigma > 0, "sigma > 0")
        self._normalise()

    def _bulk(self) -> tuple[Any, Any]:
        return np.exp(self._mu), np.exp(self._mu) * self._sigma

    def _log_pdf(self, x: Any) -> Any:
        log_x = np.log(np.maximum(x, SMALLEST))
        return (
            -0.5 * ((log_x - self._mu) / self._sigma) ** 2 - log_x - (np.log(self._sigma) + LOG_ROOT_TWO_PI)
        )

    def _cdf(self, x: Array) -> Array:
        return _special().ndtr((np.log(x) - self._mu) / self._sigma)

    def _sf(self, x: Array) -> Array:
        return _special().ndtr((self._mu - np.log(x)) / self._sigma)

    def _ppf(self, p: Array) -> Array:
        return np.exp(self._mu + self._sigma * _special().ndtri(p))

    def _isf(self, p: Array) -> Array:
        return np.exp(self._mu - self._sigma * _special().ndtri(p))


class Cauchy(Family):
    """A Cauchy, or Breit–Wigner, density whose half width at half maximum is `scale`.

    Examples
    --------
    >>> print(f"{bat.Cauchy(0, 2, lower=0).quantile(0.5):.3f}")
    2.000
    """

    _positive = ("scale",)

    def __init__(
        self, center: ArrayLike, scale: ArrayLike, *, lower: End = None, upper: End = None, size: Size = None
    ):
        super().__init__(lower, upper, size, center=center, scale=scale)
        self._center, self._scale = self._settings.values()
        self._require(self._scale > 0, "scale > 0")
        self._normalise()

    def _bulk(self) -> tuple[Any, Any]:
        return self._center, self._scale

    def _log_pdf(self, x: Any) -> Any:
        return -np.log1p(((x - self._center) / self._scale) ** 2) - np.log(np.pi * self._scale)

    def _cdf(self, x: Array) -> Array:
        return np.arctan2(self._scale, self._center - x) / np.pi

    def _sf(self, x: Array) -> Array:
        return np.arctan2(self._scale, x - self._center) / np.pi

    def _ppf(self, p: Array) -> Array:
        return self._center - self._scale / np.tan(np.pi * p)

    def _isf(self, p: Array) -> Array:
        return self._center + self._scale / np.tan(np.pi * p)


class StudentT(Family):
    """Student's t with this many degrees of freedom: a Gaussian with heavier tails.

    Examples
    --------
    >>> print(f"{bat.StudentT(4, 0, 1).quantile(0.975):.3f}")
    2.776
    """

    _positive = ("degrees", "scale")

    def __init__(
        self,
        degrees: ArrayLike,
        center: ArrayLike,
        scale: ArrayLike,
        *,
        lower: End = None,
        upper: End = None,
        size: Size = None,
    ):
        # The degrees have no unit, and the other arguments may.
        super().__init__(
            lower,
            upper,
            np.broadcast_shapes(np.shape(degrees), () if size is None else size),
            center=center,
            scale=scale,
        )
        self._settings = {"degrees": as_numbers("StudentT", "degrees", degrees), **self._settings}
        self._degrees, self._center, self._scale = self._settings.values()
        self._require(
            (self._degrees > 0) & (self._degrees < np.inf) & (self._scale > 0),
            "finite degrees > 0 and scale > 0",
        )
        self._normalise()

    def _bulk(self) -> tuple[Any, Any]:
        return self._center, self._scale

    def _log_pdf(self, x: Any) -> Any:
        log_norm = _special().betaln(self._degrees / 2, 0.5) + np.log(self._scale * np.sqrt(self._degrees))
        return (
            -(self._degrees + 1) / 2 * np.log1p(((x - self._center) / self._scale) ** 2 / self._degrees)
            - log_norm
        )

    def _cdf(self, x: Array) -> Array:
        return _special().stdtr(self._degrees, (x - self._center) / self._scale)

    def _sf(self, x: Array) -> Array:
        return _special().stdtr(self._degrees, (self._center - x) / self._scale)

    def _ppf(self, p: Array) -> Array:
        return self._center - self._scale * self._beyond(p)

    def _isf(self, p: Array) -> Array:
        return self._center + self._scale * self._beyond(p)

    def _beyond(self, p: Array) -> Array:
        """The standard value that is exceeded with this probability. SciPy's `stdtrit` fails far in the tail."""
        tail, half = 2 * np.minimum(p, 1 - p), self._degrees / 2
        ratio = _special().betainccinv(0.5, half, tail) / _special().betaincinv(half, 0.5, tail)
        return np.copysign(np.sqrt(self._degrees * ratio), 0.5 - p)


class Logistic(Truncated):
    """The prior of free coordinates that get a correction. Its tails cover those of nearly any stretched density."""

    _scale = 0.75

    def __init__(self, size: Size = None):
        super().__init__(None, None, size)
        self._normalise()

    def _log_pdf(self, x: Any) -> Any:
        return -np.logaddexp(0, x / self._scale) - np.logaddexp(0, -x / self._scale) - np.log(self._scale)

    def _cdf(self, x: Array) -> Array:
        return _special().expit(x / self._scale)

    def _sf(self, x: Array) -> Array:
        return self._cdf(-x)

    def _ppf(self, p: Array) -> Array:
        return self._scale * _special().logit(p)

    def _isf(self, p: Array) -> Array:
        return -self._ppf(p)


class Exponential(Family):
    """A falling exponential from zero, whose mean before any cut is `scale`.

    Examples
    --------
    >>> print(f"{bat.Exponential(1).quantile(0.9):.3f}")
    2.303
    """

    _support = (0.0, np.inf)
    _positive = ("scale",)

    def __init__(self, scale: ArrayLike, *, lower: End = None, upper: End = None, size: Size = None):
        super().__init__(lower, upper, size, scale=scale)
        (self._scale,) = self._settings.values()
        self._require(self._scale > 0, "scale > 0")
        self._normalise()

    def _bulk(self) -> tuple[Any, Any]:
        return 0.0, self._scale

    def _log_pdf(self, x: Any) -> Any:
        return -x / self._scale - np.log(self._scale)

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-x / self._scale)

    def _sf(self, x: Array) -> Array:
        return np.exp(-x / self._scale)

    def _ppf(self, p: Array) -> Array:
        return -self._scale * np.log1p(-p)

    def _isf(self, p: Array) -> Array:
        return -self._scale * np.log(p)


class Gamma(Family):
    """A gamma density, whose mean before any cut is `shape * scale`.

    Examples
    --------
    >>> print(f"{bat.Gamma(3, 2).quantile(0.5):.3f}")
    5.348
    """

    _support = (0.0, np.inf)
    _positive = ("shape", "scale")

    def __init__(
        self, shape: ArrayLike, scale: ArrayLike, *, lower: End = None, upper: End = None, size: Size = None
    ):
        super().__init__(lower, upper, size, shape=shape, scale=scale)
        self._shape, self._scale = self._settings.values()
        self._require((self._shape > 0) & (self._scale > 0), "shape > 0 and scale > 0")
        self._normalise()

    @cached_property
    def _log_norm(self) -> Any:
        return _special().gammaln(self._shape) + np.log(self._scale)

    def _bulk(self) -> tuple[Any, Any]:
        return (self._shape - 0.9) * self._scale, np.sqrt(self._shape) * self._scale

    def _log_pdf(self, x: Any) -> Any:
        return _log_power(x / self._scale, self._shape - 1) - x / self._scale - self._log_norm

    def _cdf(self, x: Array) -> Array:
        return _special().gammainc(self._shape, x / self._scale)

    def _sf(self, x: Array) -> Array:
        return _special().gammaincc(self._shape, x / self._scale)

    def _ppf(self, p: Array) -> Array:
        return self._scale * _special().gammaincinv(self._shape, p)

    def _isf(self, p: Array) -> Array:
        return self._scale * _special().gammainccinv(self._shape, p)


class Beta(Family):
    """A beta density between 0 and 1, whose mean before any cut is `a / (a + b)`.

    Examples
    --------
    >>> print(f"{bat.Beta(2, 2).cdf(0.25):.3f}")
    0.156
    """

    _support = (0.0, 1.0)
    _positive = ("a", "b")

    def __init__(
        self, a: ArrayLike, b: ArrayLike, *, lower: End = None, upper: End = None, size: Size = None
    ):
        super().__init__(lower, upper, size, a=a, b=b)
        self._a, self._b = self._settings.values()
        self._require((self._a > 0) & (self._b > 0), "a > 0 and b > 0")
        self._normalise()

    @cached_property
    def _log_norm(self) -> Any:
        return _special().betaln(self._a, self._b)

    def _bulk(self) -> tuple[Any, Any]:
        return self._a / (self._a + self._b), np.sqrt(self._a * self._b / (self._a + self._b + 1)) / (
            self._a + self._b
        )

    def _log_pdf(self, x: Any) -> Any:
        return _log_power(x, self._a - 1) + _log_power(1 - x, self._b - 1) - self._log_norm

    def _cdf(self, x: Array) -> Array:
        return _special().betainc(self._a, self._b, x)

    def _sf(self, x: Array) -> Array:
        return _special().betainc(self._b, self._a, 1 - x)

    def _ppf(self, p: Array) -> Array:
        return _special().betaincinv(self._a, self._b, p)

    def _isf(self, p: Array) -> Array:
        return 1 - _special().betaincinv(self._b, self._a, p)
