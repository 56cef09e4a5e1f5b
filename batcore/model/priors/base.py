"""What all priors share: a range, a shape, truncation and the maps to and from a standard normal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from batcore.errors import ModelError
from batcore.model.units import in_one_unit, in_unit
from batcore.stats.types import Array
from batcore.terminal import encodable

Size = int | tuple[int, ...] | None

# Near the smallest float64. It stands for a probability of 0, which has no finite logarithm or normal quantile.
SMALLEST = 1e-300
# A range must keep this much probability, so that a ten-billionth of it is still above `SMALLEST`.
_LEAST_MASS = 1e-290


class Prior:
    """The prior of one parameter, or of a vector of independent ones. Make one through its subclasses.

    Attributes
    ----------
    lower, upper
        The ends of the range, which may be infinite.
    shape
        The parameter's shape: `()` for a scalar.
    proper
        Whether the density is normalised.

    Examples
    --------
    >>> prior = bat.Normal(0, 1, lower=0)
    >>> print(f"{prior.quantile(0.9):.3f} {prior.cdf(1.0):.3f} {prior.log_density(-1.0)}")
    1.645 0.683 -inf
    """

    proper = True
    _support = (-np.inf, np.inf)
    # The unit in which the arguments were given, if they had one.
    _unit: Any = None

    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None, size: Size, **settings: ArrayLike):
        kind = type(self).__name__
        given = {**settings, "lower": lower, "upper": upper}
        (*values, lower, upper), self._unit = in_one_unit(
            {f"{kind}'s {name}": value for name, value in given.items()}, ModelError
        )
        self._settings = {
            name: as_numbers(kind, name, value) for name, value in zip(settings, values, strict=True)
        }
        for name, value in self._settings.items():
            self._require(np.isfinite(value), f"a finite {name}")
        low = np.maximum(as_numbers(kind, "lower", -np.inf if lower is None else lower), self._support[0])
        high = np.minimum(as_numbers(kind, "upper", np.inf if upper is None else upper), self._support[1])
        self.shape = _common_shape(kind, size, [low, high, *self._settings.values()])
        self.lower: Any = np.broadcast_to(low, self.shape) if self.shape else float(low)
        self.upper: Any = np.broadcast_to(high, self.shape) if self.shape else float(high)
        # Written with "not <" so that a NaN bound is refused too.
        if not np.all(self.lower < self.upper):
            raise ModelError(
                f"{kind} has no valid range: lower={lower!s}, upper={upper!s}. "
                "Give two numbers with lower < upper, or fix the parameter to one value."
            )

    def log_density(self, x: ArrayLike) -> Any:
        """Return the log of the density at each value: −∞ outside the range."""
        x = self._positions(x)
        with np.errstate(all="ignore"):
            return np.where((x >= self.lower) & (x <= self.upper), self._log_density(x), -np.inf)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """Return the prior probability below each value."""
        with np.errstate(all="ignore"):
            return np.clip(self._tails(np.clip(self._positions(x), self.lower, self.upper))[0], 0, 1)

    def quantile(self, q: ArrayLike) -> Any:
        """Return the value below which each probability lies."""
        q = np.asarray(q, dtype=float)
        with np.errstate(all="ignore"):
            return np.clip(self._from_tails(q, 1 - q), self.lower, self.upper)

    def to_dict(self) -> dict[str, Any]:
        """Return the prior as plain values. Infinite ends are floats."""
        settings = {name: value.tolist() for name, value in self._settings.items()}
        ends = {"lower": np.asarray(self.lower).tolist(), "upper": np.asarray(self.upper).tolist()}
        return {"kind": type(self).__name__, **settings, **ends, "size": list(self.shape)}

    def __repr__(self) -> str:
        parts = [short(value) for value in self._settings.values()]
        for name, end, natural in zip(
            ("lower", "upper"), (self.lower, self.upper), self._support, strict=True
        ):
            if np.any(end != natural):
                parts.append(f"{name}={short(end)}")
        return self._call_text(parts)

    def _positions(self, x: ArrayLike) -> Array:
        return np.asarray(in_unit("x", x, "" if self._unit is None else self._unit, ModelError), dtype=float)

    def _call_text(self, parts: list[str]) -> str:
        size = [f"size={self.shape[0] if len(self.shape) == 1 else self.shape}"] if self.shape else []
        return encodable(f"{type(self).__name__}({', '.join(parts + size)})")

    def _require(self, condition: ArrayLike, what: str) -> None:
        if not np.all(condition):
            given = ", ".join(f"{name}={short(value)}" for name, value in self._settings.items())
            raise ModelError(f"{type(self).__name__} needs {what}, but got {given}.")

    def _log_density(self, x: Any) -> Any:
        """The log density within the range. The compiler traces this, so keep it plain NumPy."""
        raise NotImplementedError

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """The probabilities below and above x. Both are given, as 1 − p has no digits left in a far tail."""
        raise NotImplementedError

    def _from_tails(self, below: Array, above: Array) -> Array:
        raise NotImplementedError

    def _from_normal(self, z: Array) -> Array:
        from scipy.special import ndtr

        tail = np.maximum(ndtr(-np.abs(z)), SMALLEST)
        return self._from_tails(np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail))

    def _to_normal(self, x: Array) -> Array:
        from scipy.special import ndtri

        below, above = self._tails(x)
        distance = ndtri(np.maximum(np.minimum(below, above), SMALLEST))
        return np.where(below < above, distance, -distance)


class Truncated(Prior):
    """A distribution with known tails, cut to a range and normalised again."""

    def _measure_cuts(self) -> None:
        with np.errstate(all="ignore"):
            lower, upper = np.asarray(self.lower), np.asarray(self.upper)
            self._cut_below, self._cut_above = self._cdf(lower), self._sf(upper)
            self._mass = self._between(lower, upper)

    def _normalise(self) -> None:
        self._measure_cuts()
        if not np.all(self._mass > _LEAST_MASS):
            raise ModelError(f"{self!r} has no probability left in its range. Check its ends and its scale.")
        self._log_mass = np.log(self._mass)

    def _between(self, lower: Array, upper: Array) -> Array:
        below = self._cdf(lower)
        return np.where(below < 0.5, self._cdf(upper) - below, self._sf(lower) - self._sf(upper))

    def _log_density(self, x: Any) -> Any:
        return self._log_pdf(x) - self._log_mass

    def _tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        return self._between(lower, x) / self._mass, self._between(x, upper) / self._mass

    def _from_tails(self, below: Array, above: Array) -> Array:
        below, above = self._cut_below + below * self._mass, self._cut_above + above * self._mass
        return _either(below <= above, self._ppf, below, self._isf, above, by_element=not self.shape)

    def _log_pdf(self, x: Any) -> Any:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _sf(self, x: Array) -> Array:
        raise NotImplementedError

    def _ppf(self, p: Array) -> Array:
        raise NotImplementedError

    def _isf(self, p: Array) -> Array:
        raise NotImplementedError


class Dependable(Prior):
    """A prior whose arguments may name other parameters. Its constructor then returns another kind of prior."""

    # The arguments that must be above zero.
    _positive: tuple[str, ...] = ()
    # Makes that other kind. The package sets it, since that kind is built on these.
    _dependent: ClassVar[Callable[..., Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        is_ours = cls.__module__.startswith("batcore.")
        if is_ours and any(
            isinstance(given, str) or callable(given) for given in (*arguments, *keywords.values())
        ):
            return Dependable._dependent(cls, *arguments, **keywords)
        return super().__new__(cls)


@dataclass(frozen=True)
class Conditional:
    """A family at given arguments, which may be arrays over points or a compiler's proxies. An open end is None."""

    center: Any
    width: Any
    lower: Any
    upper: Any
    log_density: Callable[[Any], Any]
    prior: Callable[[], Prior]


class Family(Dependable, Truncated):
    """A named family. Each argument `name` is held as `_name`."""

    def _bulk(self) -> tuple[Any, Any]:
        """About where the density lies before any cut, and how wide it is."""
        raise NotImplementedError

    @classmethod
    def _conditional(cls, settings: Mapping[str, Any]) -> Conditional:
        self = object.__new__(cls)
        vars(self).update({f"_{name}": value for name, value in settings.items()})
        low, high = cls._support
        lower: Any = (
            np.maximum(settings["lower"], low) if "lower" in settings else low if low > -np.inf else None
        )
        upper: Any = (
            np.minimum(settings["upper"], high) if "upper" in settings else high if high < np.inf else None
        )

        def log_density(x: Any) -> Any:
            # Open ends are left out, since a derivative at infinity is NaN.
            if "lower" in settings:
                mass: Any = self._between(lower, upper) if "upper" in settings else self._sf(lower)
            else:
                mass = self._cdf(upper) if "upper" in settings else 1.0
            return self._log_pdf(x) - np.log(np.maximum(mass, SMALLEST))

        def prior() -> Prior:
            self.shape = (1,)
            self.lower, self.upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
            self._measure_cuts()
            return self

        return Conditional(*self._bulk(), lower, upper, log_density, prior)


class Traits(NamedTuple):
    """What a kind of prior is before it has arguments."""

    positive: tuple[str, ...]
    lower: float
    upper: float
    conditional: Callable[[Mapping[str, Any]], Conditional]


def traits_of(kind: Any) -> Traits:
    positive, support = kind._positive, kind._support  # noqa: SLF001 - for the core alone, as below
    return Traits(positive, support[0], support[1], getattr(kind, "_conditional", None))  # type: ignore[arg-type]


def log_density_inside(prior: Prior, x: Any) -> Any:
    """Return the log density at values that are known to lie in the range. The compiler can trace this."""
    return prior._log_density(x)  # noqa: SLF001 - for the core alone; a public method would be a promise


def from_normal(prior: Prior, z: Array) -> Array:
    """Return the values that have the same quantiles as `z` has in a standard normal, even far in a tail."""
    return prior._from_normal(z)  # noqa: SLF001 - for the core alone; a public method would be a promise


def to_normal(prior: Prior, x: Array) -> Array:
    """Return the inverse of `from_normal`."""
    return prior._to_normal(x)  # noqa: SLF001 - for the core alone; a public method would be a promise


def unit_of_prior(prior: Prior) -> Any:
    return prior._unit  # noqa: SLF001 - for the core alone; a public attribute would be a promise


def as_numbers(kind: str, name: str, value: Any) -> Array:
    if np.ma.is_masked(value):
        raise ModelError(f"{kind} needs a number for {name}, but got a masked value.")
    try:
        if np.asarray(value).dtype.kind not in "iufO" or value is None:
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{kind} needs a number or an array for {name}, but got {value!r}.") from None


def short(value: ArrayLike) -> str:
    values = np.asarray(value, dtype=float).ravel()
    if np.all(values == values[0]):
        return f"{values[0]:.12g}"
    return f"[{', '.join(f'{v:.12g}' for v in values[:6])}{', …' if values.size > 6 else ''}]"


def _common_shape(kind: str, size: Size, arrays: list[Array]) -> tuple[int, ...]:
    shapes = [array.shape for array in arrays]
    try:
        shape = np.broadcast_shapes(*shapes, () if size is None else size)
    except (TypeError, ValueError):
        raise ModelError(
            f"The arguments of {kind} have shapes {shapes}, and size={size}: they differ."
        ) from None
    if 0 in shape:
        raise ModelError(f"{kind} needs at least one element, but its shape is {shape}.")
    return shape


def _either(
    first: Array,
    f: Callable[[Array], Array],
    a: Array,
    g: Callable[[Array], Array],
    b: Array,
    by_element: bool,
) -> Array:
    """`np.where(first, f(a), g(b))`, at half the cost where the functions take any subset."""
    if not by_element or np.ndim(first) == 0:
        return np.where(first, f(a), g(b))
    values = np.empty(first.shape)
    values[first], values[~first] = f(a[first]), g(b[~first])
    return values
