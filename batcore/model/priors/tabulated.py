"""Priors of the user's own shape: a table, or a function that is tabulated to find its quantiles.

The density is taken as straight between nodes, so its integral is a quadratic in each cell and is inverted
exactly. A function's nodes come from our own adaptive trapezoid rule: a cell is halved until the straight line
gives the true density in its middle. The table serves for the area and the quantiles, never for the density.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from batcore.errors import ModelError
from batcore.model.arguments import function_name
from batcore.model.priors.base import Prior, Size, as_numbers, short
from batcore.model.priors.stored import describe_by_quantiles
from batcore.model.returned import plain_values
from batcore.model.units import in_one_unit
from batcore.stats.types import Array

# Far below the Monte Carlo error of any run, and reached with a few thousand nodes for a smooth density.
RELATIVE_ACCURACY = 2e-5
# Ends the halving for a density that never settles, such as a noisy one, after about a second.
MOST_NODES = 200_000
# A cell with less than this share of the area lies beyond 11 standard deviations of a Gaussian.
_NEGLIGIBLE_AREA = 1e-30
# A proper density has less than this share of its area within 1e-50 of an end, or beyond 1e50. That admits
# x ** -0.9 near zero and x ** -1.1 far out, and refuses 1 / x.
_MOST_AREA_AT_AN_END = 1e-4


class _Polyline(Prior):
    """Probabilities and quantiles of a density that is straight between nodes."""

    def _set_nodes(self, x: Array, density: Array) -> float:
        """Normalise the table, and return the area that it had."""
        area = float(np.trapezoid(density, x))
        self._rising = _Cumulative(x, density / area)
        self._falling = _Cumulative(-x[::-1], density[::-1] / area)
        return area

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._rising.at(x), self._falling.at(-x)

    def _from_tails(self, below: Array, above: Array) -> Array:
        return np.where(below <= above, self._rising.inverse(below), -self._falling.inverse(above))


class Tabulated(_Polyline):
    """A density given at rising positions `x`: straight between them, and zero outside.

    It need not be normalised, so the posterior of an earlier experiment can serve as it is.

    Examples
    --------
    >>> print(f"{bat.Tabulated([0, 1, 2], [0, 5, 0]).cdf(0.5):.3f}")
    0.125
    """

    def __init__(self, x: ArrayLike, density: ArrayLike, *, size: Size = None):
        (x,), unit = in_one_unit({"Tabulated's x": x}, ModelError)
        (density,), _ = in_one_unit({"Tabulated's density": density}, ModelError)
        x, density = as_numbers("Tabulated", "x", x), as_numbers("Tabulated", "density", density)
        if x.ndim != 1 or x.shape != density.shape or x.size < 2:
            raise ModelError(
                f"Tabulated needs x and density of one length, at least 2, but got {x.shape} and {density.shape}."
            )
        for name, values, good, what in (
            ("x", x, np.isfinite(x) & np.r_[True, np.diff(x) > 0], "finite and rising"),
            ("density", density, np.isfinite(density) & (density >= 0), "finite and not negative"),
        ):
            if not good.all():
                first = int(np.argmin(good))
                raise ModelError(f"Tabulated needs {name} {what}, but {name}[{first}] is {values[first]:g}.")
        if not density.any():
            raise ModelError("Tabulated needs a density above zero somewhere.")
        super().__init__(x[0], x[-1], size)
        self._unit = unit
        self._x, self._density = x, density / self._set_nodes(x, density)

    def _log_density(self, x: Any) -> Any:
        return np.log(np.interp(x, self._x, self._density))

    def to_dict(self) -> dict[str, Any]:
        """Return the prior as plain values."""
        table = {"x": self._x.tolist(), "density": self._density.tolist()}
        return {"kind": "Tabulated", **table, "size": list(self.shape)}

    def __repr__(self) -> str:
        return self._call_text([f"{self._x.size} points from {short(self.lower)} to {short(self.upper)}"])


class Custom(_Polyline):
    """Any density, given by a function for its logarithm between two ends, which may be infinite.

    It need not be normalised: an adaptive table finds its area and its quantiles, to about 2e-5.

    Examples
    --------
    >>> print(f"{bat.Custom(lambda x: -0.5 * np.log(x), 0, 4).quantile(0.5):.3f}")
    1.000
    """

    def __init__(self, log_density: Callable[[Any], Any], lower: float, upper: float, *, size: Size = None):
        if not callable(log_density) or np.ndim(lower) or np.ndim(upper):
            raise ModelError("Custom needs a function for the log density, and a number for each end.")
        super().__init__(lower, upper, size)
        self._function = log_density
        ends = float(np.min(self.lower)), float(np.max(self.upper))
        with np.errstate(all="ignore"):
            x = _first_nodes(*ends)
            self._takes_arrays = _takes_arrays(log_density, x[:: x.size // 7])
            x, values = _refine(self._checked, x)
            self._log_area = values.max() + np.log(self._set_nodes(x, np.exp(values - values.max())))
        if max(self._rising.at(_rim(*ends)[0]), self._falling.at(-_rim(*ends)[1])) > _MOST_AREA_AT_AN_END:
            raise ModelError(f"{self!r} cannot be normalised: its area grows without limit towards an end.")

    def _unnormalised(self, x: Any) -> Any:
        if np.ndim(x) == 0:
            return np.reshape(_call(self._function, x), ())
        if not self._takes_arrays:
            return np.reshape([_call_once(self._function, value) for value in np.ravel(x)], np.shape(x))
        # Always a flat array, since a function such as a kernel density reads rows as coordinates.
        return np.reshape(_call(self._function, np.ravel(x)) + np.zeros(np.size(x)), np.shape(x))

    def _checked(self, x: Array) -> Array:
        values = np.array(self._unnormalised(x), dtype=float)
        low, high = _rim(float(np.min(self.lower)), float(np.max(self.upper)))
        # Even a sound formula can overflow far out or very near an end, so NaN is an error only elsewhere.
        bad = ~(values < np.inf)
        if np.any(inner := bad & (x > low) & (x < high) & (np.abs(x) > 1e-100) & (np.abs(x) < 1e100)):
            raise ModelError(
                f"{self!r} gives {values[inner][0]} at {x[inner][0]:g}. Use -inf for a density of 0."
            )
        return np.where(bad, -np.inf, values)

    def _log_density(self, x: Any) -> Any:
        return self._unnormalised(x) - self._log_area

    def log_density(self, x: ArrayLike) -> Any:
        """Return the log of the density at each value: −∞ outside the range, where the function is not called."""
        inside = np.clip(x := self._positions(x), self.lower, self.upper)
        return np.where(inside == x, super().log_density(inside), -np.inf)[()]

    def to_dict(self) -> dict[str, Any]:
        """Return the prior as plain values: a table, since a function cannot be stored."""
        return describe_by_quantiles(self)

    def __repr__(self) -> str:
        return self._call_text([function_name(self._function), short(self.lower), short(self.upper)])


class _Cumulative:
    """The integral of a polyline from its left end, and the inverse of that."""

    def __init__(self, x: Array, y: Array):
        self.x, self.y, self.width = x, y, np.diff(x)
        self.area = np.r_[0.0, np.cumsum(self.width * (y[1:] + y[:-1]) / 2)]

    def at(self, x: Any) -> Array:
        cell = np.clip(np.searchsorted(self.x, x, side="right") - 1, 0, self.x.size - 2)
        t = np.clip((x - self.x[cell]) / self.width[cell], 0, 1)
        left, right = self.y[cell], self.y[cell + 1]
        return self.area[cell] + self.width[cell] * t * (left + (right - left) * t / 2)

    def inverse(self, p: Array) -> Array:
        cell = np.clip(np.searchsorted(self.area, p, side="right") - 1, 0, self.x.size - 2)
        rest, left, right = (p - self.area[cell]) / self.width[cell], self.y[cell], self.y[cell + 1]
        # This form of the quadratic's root holds where the density is level, too.
        divisor = left + np.sqrt(np.maximum(left**2 + 2 * (right - left) * rest, 0))
        return self.x[cell] + self.width[cell] * np.clip(2 * rest / np.where(divisor > 0, divisor, 1), 0, 1)


def _call(function: Callable[[Any], Any], x: Any) -> Any:
    try:
        returned = function(x)
    except (IndexError, TypeError):
        if np.ndim(x):
            raise
        # A function such as `kde.score_samples(x[:, None])` takes nothing but arrays.
        returned = function(np.reshape(x, 1))
    return plain_values(f"The log density {function_name(function)}", returned)


def _call_once(function: Callable[[Any], Any], x: float) -> float:
    try:
        returned = _call(function, x)
    except ModelError:
        raise
    except OverflowError:
        return -np.inf
    except (ValueError, ZeroDivisionError):
        return np.nan
    if np.size(returned) != 1 or np.asarray(returned).dtype.kind not in "biuf":
        raise ModelError(
            f"Custom needs one number for each position, but {function_name(function)} gives {returned!r:.80} "
            f"at {x:g}."
        )
    return float(np.asarray(returned).item())


def _takes_arrays(function: Callable[[Any], Any], x: Array) -> bool:
    try:
        together = np.broadcast_to(_call(function, x), x.shape)
    except (TypeError, ValueError):
        return False
    return np.allclose(together, [_call_once(function, value) for value in x], equal_nan=True)


def _rim(lower: float, upper: float) -> tuple[float, float]:
    """Points so near the ends that a proper density has next to no area beyond them."""
    gap = 1e-50 * min(upper - lower, 1.0)
    low = lower + max(gap, 100 * np.spacing(abs(lower))) if np.isfinite(lower) else -1e50
    high = upper - max(gap, 100 * np.spacing(abs(upper))) if np.isfinite(upper) else 1e50
    return low, high


def _first_nodes(lower: float, upper: float) -> Array:
    """An even grid, and nodes at every scale away from zero and from each end."""
    steps = np.geomspace(1e-60, 1e60, 2401) * min(upper - lower, 1.0)
    parts = [steps, -steps, lower + steps, upper - steps]
    if np.isfinite(upper - lower):
        parts.append(np.linspace(lower, upper, 4001))
    x = np.unique(np.concatenate(parts))
    return x[(x > lower) & (x < upper)]


def _refine(log_density: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Halve each cell until a straight line gives the density in its middle."""
    values = log_density(x)
    if values.max() == -np.inf:
        raise ModelError("The log density of Custom is -inf everywhere that was tried. Narrow its range.")
    unsettled = np.ones(x.size - 1, dtype=bool)
    while unsettled.any() and x.size < MOST_NODES:
        cells = np.flatnonzero(unsettled)
        middle = (x[cells] + x[cells + 1]) / 2
        distinct = (middle > x[cells]) & (middle < x[cells + 1])
        cells, middle = cells[distinct], middle[distinct]
        found = log_density(middle) if cells.size else middle
        top = max(values.max(), found.max(initial=-np.inf))
        density, true = np.exp(values - top), np.exp(found - top)
        line = (density[cells] + density[cells + 1]) / 2
        size = np.maximum(line, true)
        matters = size * (x[cells + 1] - x[cells]) > _NEGLIGIBLE_AREA * np.trapezoid(density, x)
        # A peak narrower than the grid shows at first only as a local maximum of the logarithm.
        summit = np.r_[False, (values[1:-1] - np.minimum(values[:-2], values[2:]) > 1), False]
        summit[1:-1] &= values[1:-1] >= np.maximum(values[:-2], values[2:])
        again = (
            (matters & (np.abs(true - line) > RELATIVE_ACCURACY * size)) | summit[cells] | summit[cells + 1]
        )
        unsettled[:] = False
        unsettled[cells] = again
        x, values = np.insert(x, cells + 1, middle), np.insert(values, cells + 1, found)
        unsettled = np.insert(unsettled, cells + 1, again)
    return x, values
