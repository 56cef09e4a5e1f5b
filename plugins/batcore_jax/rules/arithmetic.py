"""Choices, rounding, and the NumPy functions that JAX computes as they are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.graph import Node
from batcore_jax.operations import Elementwise
from batcore_jax.proxy import Proxy, wrap
from batcore_jax.rules import rule
from batcore_jax.rules.creation import asarray, full_like, unmasked
from batcore_jax.rules.indexing import nonzero
from batcore_jax.trace import refuse
from batcore_jax.values import (
    as_array,
    broadcasting,
    fail_if,
    is_traced,
    leaves,
    map_leaves,
    plain,
    value_of,
)

_SAME_IN_JAX = (
    "nancumsum", "median", "dot", "vdot", "inner", "outer", "einsum", "tensordot", "kron", "cross", "trace",
    "diff", "ediff1d", "gradient", "sort", "argsort", "trapezoid", "linspace", "logspace", "sinc", "i0", "real",
    "imag", "angle", "unwrap", "isclose", "allclose", "array_equal", "isposinf", "isneginf", "cov", "corrcoef",
    "vander", "polyder", "polyint",
)  # fmt: skip
_TRANSFORMS = ("fft", "ifft", "rfft", "irfft", "fft2", "ifft2", "rfft2", "irfft2", "fftshift", "ifftshift")


def in_jax(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call the JAX function that has the same meaning as a NumPy one."""
    first = (
        args[0] if isinstance(args[0], str) else np.asarray(args[0]) if isinstance(args[0], int) else args[0]
    )
    first = asarray(first) if isinstance(first, list | tuple | range) else first
    values, options = [_argument(x) for x in (first, *args[1:])], {k: _argument(x) for k, x in kwargs.items()}
    results = record.call(function, *values, **options)
    if "dtype" not in kwargs and any(node.dtype == np.float32 for node in leaves(results)):
        # JAX averages truth values in single precision.
        values = [record.cast(x, record.FLOAT) if isinstance(x, Node | np.ndarray) else x for x in values]
        results = record.call(function, *values, **options)
    return map_leaves(wrap, tuple(results) if isinstance(results, tuple) else results)


def _argument(thing: Any) -> Any:
    if isinstance(thing, tuple) and all(isinstance(leaf, int) for leaf in leaves(thing)):
        return thing
    if isinstance(thing, np.integer | np.bool_):
        return thing.item()
    if not is_traced(thing) and (thing is None or isinstance(plain(thing), int | str | type | np.dtype)):
        return plain(thing)
    value = value_of(thing)
    dtype = record.common_dtype([value])
    return record.cast(value, np.dtype(int) if dtype.kind in "iu" else dtype)


for _name in _SAME_IN_JAX:
    rule("numpy", _name)(partial(in_jax, getattr(jnp, _name)))
for _name in _TRANSFORMS:
    rule("numpy.fft", _name)(partial(in_jax, getattr(jnp.fft, _name)))


@rule("numpy", "where")
def where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return nonzero(condition)
    return broadcasting([as_array(x) for x in (condition, *choices)], record.select)


@rule("numpy", "select")
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@rule("numpy", "piecewise", always=True)
def piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    x = unmasked(x)
    conditions = [asarray(c, bool) for c in (condlist if isinstance(condlist, list | tuple) else [condlist])]
    if len(funclist) == len(conditions) + 1:
        conditions.append(asarray(sum(c.astype(int) for c in conditions) == 0))
    result = full_like(x, 0)
    for condition, piece in zip(conditions, funclist, strict=True):
        result[condition] = piece(x[condition], *args, **kwargs) if callable(piece) else piece
    return result


@rule("numpy", "clip")
def clip(
    a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    clipped = as_array(a)
    for bound, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        clipped = clipped if limit is None else bound(clipped, as_array(limit))
    if out is not None:
        out[...] = clipped
        return out
    return clipped.copy() if clipped is a else clipped


@rule("numpy", "round", "around")
def round(a: Any, decimals: int = 0) -> Any:
    x, factor = as_array(a), 10.0 ** abs(decimals)
    if x.dtype.kind in "biu" and decimals >= 0:
        return a.copy() if isinstance(a, Proxy) else x
    rounded = np.rint(x * factor) / factor if decimals >= 0 else np.rint(x / factor) * factor
    return rounded.astype(x.dtype) if x.dtype.kind in "iu" else rounded


@rule("numpy", "geomspace")
def geomspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, dtype: Any = None, axis: int = 0
) -> Any:
    fail_if((as_array(start) == 0) | (as_array(stop) == 0), ValueError("The sequence cannot include zero."))
    grid = in_jax(jnp.geomspace, start, stop, num, endpoint, dtype=dtype, axis=axis)
    # The ends are exact in NumPy, so a table that just covers them is not overstepped.
    along = np.moveaxis(grid, axis, 0)
    if endpoint:
        along[-1:] = stop
    along[:1] = start
    return grid


@rule("numpy", "nan_to_num")
def nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, largest = as_array(x), np.finfo(float).max
    if x.dtype.kind != "f":
        return in_jax(jnp.nan_to_num, x)
    finite = np.where(x == np.inf, largest if posinf is None else posinf, x)
    finite = np.where(x == -np.inf, -largest if neginf is None else neginf, finite)
    return np.where(np.isnan(x), nan, finite)


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """A JAX function of real numbers, applied element by element."""
    operation = Elementwise(function, (record.FLOAT,) * len(operands))

    def compute(*values: Any) -> Node:
        if record.common_dtype(values).kind == "c":
            refuse("it gives complex numbers to a function that is compiled for real ones")
        return record.elementwise(operation, values, record.FLOAT)

    return broadcasting(operands, compute)
