"""SciPy's sums over samples, and its smoothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batcore_jax.rules import rule
from batcore_jax.rules.creation import asarray, inexact, unmasked
from batcore_jax.trace import refuse
from batcore_jax.values import plain

# The longest axis for which a linear map is applied as a full matrix.
_LONGEST_MATRIX = 2000


def _steps(y: Any, x: Any, dx: Any, axis: int) -> tuple[Any, Any]:
    """The samples along the last axis, and the distances between them."""
    y = np.moveaxis(unmasked(y), axis, -1)
    if x is None:
        return y, dx * np.ones(y.shape[-1] - 1)
    x = inexact(unmasked(x))
    return y, np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)


@rule("scipy.integrate", "trapezoid")
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y, h = _steps(y, x, dx, axis)
    return np.sum(h * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)


@rule("scipy.integrate", "cumulative_trapezoid")
def cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None) -> Any:
    y, h = _steps(y, x, dx, axis)
    sums = np.cumsum(h * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)
    if initial is not None:
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], axis=-1)
    return np.moveaxis(sums, -1, axis)


@rule("scipy.integrate", "simpson")
def simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    if asarray(y).shape[axis] < 3:
        return trapezoid(y, x, dx, axis)
    y, h = _steps(y, x, dx, axis)
    end = (y.shape[-1] - 1) // 2 * 2
    a, b = h[..., 0:end:2], h[..., 1:end:2]
    first, middle, last = y[..., 0:end:2], y[..., 1:end:2], y[..., 2 : end + 1 : 2]
    weighted = first * (2 - _ratio(b, a)) + middle * _ratio((a + b) ** 2, a * b) + last * (2 - _ratio(a, b))
    total = np.sum((a + b) / 6 * weighted, axis=-1)
    if y.shape[-1] % 2:
        return total
    # An interval is left over; it lies under the parabola through the last three samples.
    a, b = h[..., -2], h[..., -1]
    total = total + y[..., -1] * _ratio(2 * b * b + 3 * a * b, 6 * (a + b))
    return total + y[..., -2] * _ratio(b * b + 3 * a * b, 6 * a) - y[..., -3] * _ratio(b**3, 6 * a * (a + b))


def _ratio(numerator: Any, denominator: Any) -> Any:
    """SciPy drops the terms that a repeated abscissa would make infinite."""
    return np.where(denominator == 0, 0.0, numerator / denominator)


@rule("scipy.integrate", "fixed_quad", always=True)
def fixed_quad(func: Callable[..., Any], a: Any, b: Any, args: Any = (), n: int = 5) -> tuple[Any, None]:
    nodes, weights = map(asarray, np.polynomial.legendre.leggauss(n))
    return (b - a) / 2 * np.sum(weights * func((b - a) * (nodes + 1) / 2 + a, *args), axis=-1), None


def _refuse_adaptive(*args: Any, **options: Any) -> Any:
    refuse("this kind of adaptive integration cannot be compiled; quad can, also within quad")


rule("scipy.integrate", "dblquad", "quad_vec")(_refuse_adaptive)


@rule("scipy.ndimage", "gaussian_filter1d")
def gaussian_filter1d(
    input: Any, sigma: Any, axis: int = -1, *, mode: str = "reflect", **options: Any
) -> Any:
    from scipy import ndimage

    samples = np.moveaxis(asarray(input), axis, -1)
    if samples.shape[-1] > _LONGEST_MATRIX or options.get("cval") or samples.dtype.kind in "biu":
        refuse("gaussian_filter1d of so long an array, of integers, or with cval cannot be compiled")
    matrix = ndimage.gaussian_filter1d(np.eye(samples.shape[-1]), plain(sigma), mode=mode, **plain(options))
    return np.moveaxis(samples @ matrix, -1, axis)
