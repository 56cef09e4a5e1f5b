"""Compiles a function and compares it with itself in plain Python."""

import math

import jax
import numpy as np

from batcore_jax import compile_function


def plain_value(function, shapes, point):
    """The function's own value; NaN where it raises."""
    parts = np.split(point, np.cumsum([math.prod(shape) for shape in shapes.values()]))
    named = {
        name: part.reshape(shape).copy()[()]
        for (name, shape), part in zip(shapes.items(), parts, strict=False)
    }
    try:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return float(function(**named))
    except (ValueError, AssertionError, IndexError):
        return np.nan


def check(function, shapes, pad=False):
    """Values agree to rounding, and gradients with central differences wherever the value is finite."""
    compiled = compile_function(function, shapes, {}, pad=pad)
    dim = sum(map(math.prod, shapes.values()))
    points = np.random.default_rng(1).uniform(-1, 2, (16, dim))
    expected = np.array([plain_value(function, shapes, point) for point in points])
    # One call gives both, which halves the time spent in XLA.
    values, gradients = compiled.gradients(points)
    assert np.isfinite(expected).sum() >= 3
    np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9)
    for k in np.flatnonzero(np.isfinite(expected))[:6]:
        sides = [
            [plain_value(function, shapes, points[k] + h) for h in s * np.eye(dim)] for s in (1e-6, -1e-6)
        ]
        slopes = np.subtract(*sides) / 2e-6
        np.testing.assert_allclose(gradients[k], slopes, rtol=1e-4, atol=1e-6 * (1 + abs(expected[k])))
    return compiled
