"""Compares a compiled expression with plain Python: each element of its result, at seeded awkward points.

A case is a line of Python. The names of `SHAPES` in it are parameters, and those of `DERIVED` are made from them.
"""

import ast
import cmath
import math
import warnings
import zlib

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import integrate, interpolate, linalg, ndimage, signal, special, stats
from scipy.spatial import distance

from batcore_jax import compile_function

SHAPES = dict.fromkeys("abcdg", ()) | {"u": (4,), "v": (4,), "w": (3,), "M": (3, 3), "R": (2, 3)}
DERIVED = {
    "n": "3 * (v > 0) + (v > 1) - 2",  # Integers
    "m": "v > 0",  # Truth values
    "e": "v[:0]",  # Empty
    "z": "u + 1j * v",
    "P": "M @ M.T + np.eye(3)",  # Positive definite
    "col": "v * pd.Series(np.ones(4))",
}
X = np.array([-2.0, -1.0, 0.5, 1.0, 2.0, 2.5])
Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1, -0.4])
NAMES = {
    "np": np, "la": np.linalg, "poly": np.polynomial, "math": math, "cmath": cmath, "pd": pd, "X": X, "Y": Y,
    "integrate": integrate, "interpolate": interpolate, "linalg": linalg, "ndimage": ndimage, "signal": signal,
    "special": special, "stats": stats, "sparse": scipy.sparse, "distance": distance,
    "C": np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 3.0]]),
}  # fmt: skip


def _signs(rng, shape):
    return rng.choice([-1, 1, 1], shape)


def _with_holes(rng, shape):
    holes = rng.choice([np.nan, np.inf, -np.inf, 0.0], shape)
    return np.where(
        rng.random(shape) < 1 / (1 + shape[1]), holes, _signs(rng, shape) * rng.uniform(0, 3, shape)
    )


KINDS = {
    "ordinary": lambda rng, shape: rng.uniform(rng.choice([-3, 0], (shape[0], 1)), 3, shape),
    "unit": lambda rng, shape: rng.random(shape),
    "ties": lambda rng, shape: rng.choice([-2, -1, -0.5, 0, 0, 0.5, 1, 1, 2, 3], shape),
    "wide": lambda rng, shape: _signs(rng, shape) * 10 ** rng.uniform(-4, 4, shape),
    "scaled": lambda rng, shape: rng.uniform(-1, 3, shape) * 10 ** rng.uniform(-40, 40, (shape[0], 1)),
    "extreme": lambda rng, shape: _signs(rng, shape) * 10 ** (rng.uniform(-1, 1, shape) ** 3 * 300),
    "holes": _with_holes,
}
WITH_SLOPES = ("ordinary", "unit", "ties")
# What may follow a case as its comment, and the kinds of points that each leaves out.
MARKS = {
    "quick": (),  # It is part of the quick suite.
    "elementwise": (),  # It takes all points at once, so it gets more of them, and extreme ones.
    "absolute": (),  # It is exact to the rounding of the largest result, or of 1, and not of each.
    "spreads": (),  # A NaN or an infinity among the arguments may reach more results as NaN than in Python.
    "unlabelled": (),  # Its result is an array and no pandas column, so its sum is NaN where pandas skips.
    "values": (),  # It has no gradient that can be compared.
    "degenerate": (),  # Its gradient is NaN, which engines are told, where eigenvalues coincide.
    "finite": ("holes",),
    "untied": ("ties",),
    "moderate": ("scaled", "extreme"),
    "shares": ("ordinary", "ties", "wide", "scaled", "extreme", "holes"),
    "small": ("wide", "scaled", "extreme"),
}
STEP = 1e-6
# XLA takes numbers below 2e-308 for zero, which shows in results a few decades above.
FLUSHED = 1e-290


def function_of(text):
    """The case as a function, and the shapes of its parameters."""
    lines = text.partition("  # ")[0].split("; ")
    lines = [f"{name} = {value}" for name, value in DERIVED.items() if name in _names(text)] + lines
    shapes = {name: shape for name, shape in SHAPES.items() if name in _names("; ".join(lines))}
    scope = {"__name__": "case", **NAMES}
    exec(f"def case({', '.join(shapes)}): {'; '.join([*lines[:-1], f'return {lines[-1]}'])}", scope)
    return scope["case"], shapes


def _names(text):
    return {node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)}


def flat(result):
    """All the numbers of a result. Each array is followed by a code of its shape and kind."""
    if isinstance(result, tuple | list):
        return np.concatenate([flat(part) for part in result])
    array = np.asarray(result)
    code = {"b": 0, "c": 2}.get(array.dtype.kind, 1) + sum(
        10 ** (k + 1) * (length + 1) for k, length in enumerate(array.shape)
    )
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    return np.concatenate([*(part.astype(float).ravel() for part in parts), [code]])


def _element(function, which, **parameters):
    numbers = flat(function(**parameters))
    return np.sum(np.where(np.arange(len(numbers)) == which, numbers, 0.0))


def compile_case(text):
    """The last parameter of the compiled function chooses an element of the result."""
    function, shapes = function_of(text)
    return compile_function(_element, shapes | {"which": ()}, {"function": function})


def _reference(text, elementwise):
    """A function from points to rows of numbers; those at which the case raises are NaN."""
    function, shapes = function_of(text)
    ends = np.cumsum([0, *map(math.prod, shapes.values())])

    def at(point):
        parts = zip(shapes.values(), ends, ends[1:], strict=False)
        try:
            return flat(function(*(point[i:j].reshape(shape).copy()[()] for shape, i, j in parts)))
        except (ValueError, ArithmeticError, IndexError):
            return np.array([np.nan])

    def rows(points):
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if elementwise:
                return np.asarray(function(*points.T), float)[:, None]
            return np.array(np.broadcast_arrays(*map(at, points)))

    return rows, ends[-1]


def disagreements(text, count):
    """Sentences on where the values or the gradients differ, at `count` points of each kind."""
    marks = set(text.partition("  # ")[2].split())
    assert marks <= MARKS.keys()
    kinds = [kind for kind in KINDS if not any(kind in MARKS[mark] for mark in marks)]
    if "elementwise" in marks:
        count *= 10
    elif "extreme" in kinds:
        kinds.remove("extreme")
    reference, dim = _reference(text, "elementwise" in marks)
    rng = np.random.default_rng(zlib.crc32(text.partition("  # ")[0].encode()))
    points = np.concatenate([KINDS[kind](rng, (count, dim)) for kind in kinds])
    labels = np.repeat(kinds, count)
    # A result may be as far off as rounding in the arguments would put it. Ties stay exact.
    noise = 1e-13 * rng.normal(size=(3, *points.shape)) * (labels != "ties")[:, None]
    expected, *nudged = np.split(reference(np.concatenate([points, *(points * (1 + noise))])), 4)
    assert np.isfinite(expected).any(), "The case has no value anywhere."

    compiled, size = compile_case(text), expected.shape[1]
    arguments = np.column_stack([np.repeat(points, size, axis=0), np.tile(np.arange(size), len(points))])
    values, gradients = (
        (compiled.values(arguments), None) if "values" in marks else compiled.gradients(arguments)
    )
    values = values.reshape(-1, size)
    with np.errstate(all="ignore"):
        slack = np.nan_to_num(np.max(abs(np.array(nudged) - expected), axis=0), nan=0.0) + FLUSHED
        if "absolute" in marks:
            slack += 1e-14 * np.max(
                abs(expected), axis=1, where=np.isfinite(expected), initial=1, keepdims=True
            )
        slack += 1e-14 * np.isin(labels, WITH_SLOPES)[:, None]
        right = np.isclose(values, expected, rtol=1e-9, atol=slack, equal_nan=True)
    # Either side may take the logarithm of a number that has underflowed, wholly or in part.
    right |= (np.maximum(values, expected) < np.log(FLUSHED)) & (
        (expected == -np.inf) | (expected > np.log(np.finfo(float).smallest_subnormal))
    )
    right |= np.isnan(values) & ("unlabelled" in marks)
    has_holes = ~np.isfinite(points).all(axis=1, keepdims=True)
    right |= has_holes & np.isnan(values) & (np.isinf(expected) | ("spreads" in marks))
    right |= has_holes & np.isinf(values) & np.isnan(expected) & ("spreads" in marks)
    found = [
        f"{labels[i]} {points[i].tolist()}, element {k}: {values[i, k]} is not {expected[i, k]}"
        for i, k in np.argwhere(~right)
    ]
    if gradients is None:
        return found

    gradients = gradients[:, :-1].reshape(-1, size, dim)
    rows = np.flatnonzero(np.isin(labels, WITH_SLOPES) & np.all(right & np.isfinite(values), axis=1))
    rows = rows[:: 1 + dim // 5]
    slopes, error = _slopes(reference, points[rows], expected[rows])
    right = (abs(gradients[rows] - slopes) <= error) | ~np.isfinite(error)
    right |= np.isnan(gradients[rows]) & ("degenerate" in marks)
    return found + [
        f"{labels[rows[i]]} {points[rows[i]].tolist()}, element {k}: slope {j} "
        f"{gradients[rows[i], k, j]} is not {slopes[i, k, j]}"
        for i, k, j in np.argwhere(~right)
    ]


def _slopes(reference, points, values):
    """Central differences, and their error. That is not finite where the function is not smooth."""
    dim = points.shape[1]
    if not len(points):
        return (np.empty((*values.shape, dim)),) * 2
    shifts = STEP * np.array([1, -1])[:, None, None, None] * np.eye(dim)
    around = reference((points[:, None] + shifts).reshape(-1, dim)).reshape(2, len(points), dim, -1)
    with np.errstate(all="ignore"):
        right, left = np.swapaxes(around - values[:, None], 2, 3) / STEP
        slopes, bend = (right - left) / 2, abs(right + left)
        scale = 1e-4 * abs(slopes) + 1e-6 * (1 + abs(values[..., None]))
        # A kink or a jump in any direction, or in any element, makes the point no place to ask for slopes.
        smooth = np.all((bend < 100 * scale) & (abs(slopes) < STEP**-0.5), axis=(1, 2), keepdims=True)
        return slopes, np.where(smooth, scale + bend, np.nan)
