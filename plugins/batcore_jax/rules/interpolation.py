"""Tables, splines and polynomials."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.proxy import wrap
from batcore_jax.rules import rule
from batcore_jax.rules.creation import asarray, finite, inexact
from batcore_jax.trace import refuse
from batcore_jax.values import as_array, broadcasting, fail_if, is_traced, plain

# Up to this length, comparing with every entry beats a binary search.
_SHORT_TABLE = 32
# Where a table is compared with our reading of it: at irrational shares of its length, so between its entries.
_PROBED_QUANTILES = np.sqrt([0.02, 0.3, 0.9])
# As a share of the table's largest value; it allows for a table in single precision.
_PROBED_ROUNDING = 1e-6


@rule("numpy", "searchsorted")
def searchsorted(a: Any, v: Any, side: Any = "left") -> Any:
    if not is_traced((a, v)):
        return wrap(np.asarray(np.searchsorted(plain(a), plain(v), side)))
    table = asarray(a, float)
    method = "compare_all" if len(table) <= _SHORT_TABLE else "scan_unrolled"

    def search(values: Any) -> Any:
        found = record.call(
            jnp.searchsorted, table.read(), record.cast(values, record.FLOAT), side, method=method
        )
        return record.cast(found, np.dtype(int))

    return broadcasting([as_array(v)], search)


@rule("numpy", "digitize")
def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    _require_rising(bins)
    return searchsorted(bins, x, "left" if right else "right")


def _require_rising(table: Any) -> None:
    fail_if(np.diff(asarray(table, float)) < 0, ValueError("The table's abscissae must not fall."))


def interval(edges: Any, x: Any) -> Any:
    """Which interval holds x; the outer ones reach to infinity."""
    return np.clip(searchsorted(edges, x, "right") - 1, 0, len(edges) - 2)


def lookup(table: Any, index: Any) -> Any:
    """`table[index]`, for an index that is known to be in range."""
    values = asarray(table).read()
    return broadcasting([index], lambda positions: record.take(values, positions))


def times(x: Any, y: Any) -> Any:
    """x * y, but zero where x is, whatever y. Unlike a test of x alone, it keeps the slope at x = 0."""
    return x * np.where((x == 0) & ~np.isfinite(y), 0, y)


def _linear(x: Any, xp: Any, fp: Any, is_flat: Any = False) -> Any:
    k = interval(xp, x)
    slope = lookup(np.where(is_flat, 0, np.diff(fp) / np.diff(xp)), k)
    return lookup(fp, k) + times(x - lookup(xp, k), slope)


@rule("numpy", "interp")
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = as_array(x), asarray(xp, float), asarray(fp) * 1.0
    _require_rising(xp)
    # An interval that begins at an infinity, as in a table of logarithms, stays there.
    is_flat = np.isinf(fp[:-1]) & ~np.isnan(fp[:-1] + fp[1:])
    inside = np.where(x == xp[-1], fp[-1], _linear(x, xp, fp, is_flat))
    inside = np.where(x > xp[-1], fp[-1] if right is None else right, inside)
    return np.where(x < xp[0], fp[0] if left is None else left, inside)


class Interp1d:
    """`scipy.interpolate.interp1d` along one axis, from the function that it applies within its range."""

    def __init__(self, inside: Any, x: Any, bounds_error: Any, fill_value: Any) -> None:
        self._inside, self._x, self._fill = inside, x, fill_value
        self._raises = not isinstance(fill_value, str) if bounds_error is None else bounds_error

    def __call__(self, x: Any) -> Any:
        x = as_array(x)
        value, below, above = self._inside(x), x < self._x[0], x > self._x[-1]
        if self._raises:
            fail_if(below | above, ValueError("A value is outside the interpolation range."))
        if self._raises or isinstance(self._fill, str):
            return value
        low, high = self._fill if isinstance(self._fill, tuple) else (self._fill, self._fill)
        return np.where(below, low, np.where(above, high, value))


@rule("scipy.interpolate", "interp1d")
def interp1d(
    x: Any, y: Any, kind: Any = "linear", *, bounds_error: Any = None, fill_value: Any = np.nan
) -> Any:
    order = np.argsort(asarray(x))
    x, y = asarray(x, float)[order], inexact(y)[order]
    if y.ndim == 1 and kind in ("linear", "slinear", 1):
        return Interp1d(partial(_linear, xp=x, fp=y), x, bounds_error, fill_value)
    if y.ndim == 1 and kind in ("cubic", 3):
        return Interp1d(cubic_spline(x, y), x, bounds_error, fill_value)
    refuse(f"interp1d of kind {kind!r} or of a matrix cannot be compiled")


@rule("scipy.interpolate", "interp1d.__call__")
def call_interp1d(table: Any, x: Any) -> Any:
    # No public attribute tells the kind of a table, or the degree of its spline.
    kind, spline = vars(table).get("_kind"), vars(table).get("_spline")
    if table.y.ndim == 1 and kind == "linear":
        inside = partial(_linear, xp=table.x.astype(float), fp=table.y)
    elif table.y.ndim == 1 and kind == "spline" and spline is not None:
        inside = partial(splev, tck=(spline.t, spline.c.ravel(), spline.k))
    else:
        refuse(f"interp1d of kind {kind!r} or of a matrix cannot be compiled")
    probes = np.quantile(table.x, _PROBED_QUANTILES)
    ours, scale = plain(inside(probes)), np.max(abs(table.y), where=np.isfinite(table.y), initial=0)
    if not np.all(np.isclose(ours, table(probes), atol=_PROBED_ROUNDING * scale) | np.isnan(ours)):
        refuse("this interp1d has NaN in its spline, or works otherwise than in the known versions of SciPy")
    return Interp1d(inside, table.x, table.bounds_error, table.fill_value)(x)


def _piecewise(edges: Any, coefficients: Any, extrapolate: Any, x: Any) -> Any:
    if coefficients.ndim != 2 or edges[0] > edges[-1]:
        refuse("a spline with several outputs or falling knots cannot be compiled")
    x = as_array(x)
    if extrapolate == "periodic":
        x = edges[0] + (x - edges[0]) % (edges[-1] - edges[0])
    k = interval(edges, x)
    value = polyval([lookup(row, k) for row in coefficients], x - lookup(edges, k))
    return value if extrapolate else np.where((x < edges[0]) | (x > edges[-1]), np.nan, value)


@rule("scipy.interpolate", "PPoly.__call__")
def call_ppoly(spline: Any, x: Any) -> Any:
    return _piecewise(spline.x, spline.c, spline.extrapolate, x)


@rule("scipy.interpolate", "CubicSpline")
def cubic_spline(x: Any, y: Any, *, bc_type: Any = "not-a-knot", extrapolate: Any = None) -> Any:
    from scipy.interpolate import CubicSpline

    if bc_type not in ("not-a-knot", "natural", "clamped"):
        refuse(f"CubicSpline with bc_type={bc_type!r} cannot be compiled")
    # The coefficients are linear in y, so SciPy can solve for each knot's share of them.
    shares = CubicSpline(plain(x), np.eye(len(x)), bc_type=bc_type, extrapolate=extrapolate)
    return partial(_piecewise, shares.x, shares.c @ finite(y), shares.extrapolate)


@rule("scipy.interpolate", "splev")
def splev(x: Any, tck: Any, *, extrapolate: Any = True) -> Any:
    from scipy.interpolate import PPoly

    knots, coefficients, degree = plain(tuple(tck))
    pieces = PPoly.from_spline((knots, coefficients, degree))
    inner = slice(degree, len(knots) - degree)
    return _piecewise(pieces.x[inner], pieces.c[:, inner.start : inner.stop - 1], extrapolate, x)


@rule("scipy.interpolate", "BSpline.__call__")
def call_bspline(spline: Any, x: Any) -> Any:
    return splev(x, spline.tck, extrapolate=spline.extrapolate)


@rule("scipy.interpolate", "UnivariateSpline.__call__")
def call_univariate_spline(spline: Any, x: Any) -> Any:
    x, knots = as_array(x), spline.get_knots()
    outside = (x < knots[0]) | (x > knots[-1])
    if spline.ext == 2:
        fail_if(outside, ValueError("A value is outside the spline's range."))
    coefficients = spline.get_coeffs()
    degree = len(coefficients) - len(knots) + 1
    tck = np.pad(knots, degree, "edge"), np.pad(coefficients, (0, degree + 1)), degree
    value = splev(np.clip(x, knots[0], knots[-1]) if spline.ext == 3 else x, tck)
    return np.where(outside, 0.0, value) if spline.ext == 1 else value


@rule("numpy", "polyval")
def polyval(p: Any, x: Any) -> Any:
    x = as_array(x)
    value = 0 * x
    for coefficient in p:
        value = value * x + coefficient
    return value


@rule("numpy", "polyfit")
def polyfit(x: Any, y: Any, deg: int, *, w: Any = None) -> Any:
    # The coefficients are linear in y.
    return np.polyfit(plain(x), np.eye(len(x)), deg, w=plain(w)) @ asarray(y)


rule("numpy", "poly1d")(lambda coefficients: partial(polyval, list(coefficients)))
rule("numpy", "poly1d.__call__")(lambda polynomial, x: polyval(polynomial.coeffs, x))


def series(kind: str, x: Any, c: Any) -> Any:
    """The sum of c[n] times the n-th polynomial of a family, from the family's recurrence."""
    x, c = as_array(x), inexact(c)
    if c.ndim != 1:
        refuse("a polynomial with a matrix of coefficients cannot be compiled")
    if kind == "Polynomial":
        return polyval(c[::-1], x)
    previous, term, total = 0.0, 1.0, c[0] + 0 * x
    for n in range(len(c) - 1):
        previous, term = term, _RECURRENCES[kind](n, x, term, previous)
        total = total + c[n + 1] * term
    return total


_RECURRENCES = {
    "Chebyshev": lambda n, x, p, q: (2 if n else 1) * x * p - q,
    "Legendre": lambda n, x, p, q: ((2 * n + 1) * x * p - n * q) / (n + 1),
    "Laguerre": lambda n, x, p, q: ((2 * n + 1 - x) * p - n * q) / (n + 1),
    "Hermite": lambda n, x, p, q: 2 * x * p - 2 * n * q,
    "HermiteE": lambda n, x, p, q: x * p - n * q,
}


def _mapped_series(kind: str, coef: Any, domain: Any = None, window: Any = None) -> Any:
    offset, scale = getattr(np.polynomial, kind)([0], plain(domain), plain(window)).mapparms()
    return lambda x: series(kind, offset + scale * as_array(x), coef)


def _call_series(fit: Any, x: Any) -> Any:
    return _mapped_series(type(fit).__name__, fit.coef, fit.domain, fit.window)(x)


for _kind, _prefix in {
    "Polynomial": "poly", "Chebyshev": "cheb", "Legendre": "leg", "Laguerre": "lag", "Hermite": "herm",
    "HermiteE": "herme",
}.items():  # fmt: skip
    rule("numpy.polynomial", f"{_prefix}val")(partial(series, _kind))
    rule("numpy.polynomial", _kind)(partial(_mapped_series, _kind))
    rule("numpy.polynomial", f"{_kind}.__call__")(_call_series)
