"""Sums, moments, extremes and quantiles: of arrays, of selections by a mask, and of pandas columns."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from batcore_jax.operations import largest, smallest
from batcore_jax.proxy import Array, Column, Proxy, Selection
from batcore_jax.rules import rule
from batcore_jax.rules.arithmetic import in_jax
from batcore_jax.rules.creation import asarray, inexact
from batcore_jax.trace import refuse
from batcore_jax.values import fail_if

_REDUCTIONS = (
    "sum", "prod", "mean", "std", "var", "min", "max", "amin", "amax", "any", "all", "count_nonzero",
    "nansum", "nanprod", "nanmean", "nanstd", "nanvar", "nanmin", "nanmax",
)  # fmt: skip
_EXTREMES = {"max": largest, "amax": largest, "min": smallest, "amin": smallest}


def _reduce(name: str, a: Any, *args: Any, **options: Any) -> Any:
    if isinstance(a, Selection):
        return _reduce_selection(name, a, *args, **options)
    if isinstance(a, Column):
        if name in ("std", "var") or args or options:
            refuse(f"this {name} of a pandas column cannot be compiled; take its .to_numpy() first")
        a = np.where(np.isnan(a), False, a) if name == "any" else a.values
        name = name.replace("amin", "min").replace("amax", "max")
        name = f"nan{name}" if f"nan{name}" in _REDUCTIONS else name
    if not args and not options and name in ("sum", "any", "all") and type(a) is Proxy:
        return np.add(a, 0) if name == "sum" else a.astype(bool)
    return _reduce_array(name, a, *args, **options)


def _reduce_array(name: str, a: Any, *args: Any, **options: Any) -> Any:
    moment = name.removeprefix("nan")
    if moment not in ("mean", "var", "std"):
        return in_jax(_EXTREMES.get(name) or getattr(jnp, name), a, *args, **options)
    # Built from sums and ufuncs, whose slopes stay finite for an empty selection or a spread of zero.
    a = inexact(a)
    if name != moment:
        options["where"] = ~np.isnan(a) & asarray(options.get("where", True))
    if moment == "mean":
        return _mean(a, *args, **options)
    variance = _variance(a, *args, skips_nan=name != moment, **options)
    return np.sqrt(variance) if moment == "std" else variance


def _sum_and_count(a: Any, axis: Any, out: Any, keepdims: bool, where: Any) -> tuple[Any, Any]:
    if out is not None:
        refuse("a mean or variance with out= cannot be compiled")
    counted = np.broadcast_to(True if where is None else asarray(where), a.shape)
    total = np.sum(a if where is None else np.where(counted, a, 0), axis=axis, keepdims=keepdims)
    return total, np.sum(counted, axis=axis, keepdims=keepdims)


def _mean(
    a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = None
) -> Any:
    mean = np.divide(*_sum_and_count(asarray(a, dtype), axis, out, keepdims, where))
    return mean if dtype is None else mean.astype(dtype)


def _variance(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: Any = 0,
    keepdims: bool = False,
    *,
    where: Any = None,
    mean: Any = None,
    correction: Any = 0,
    skips_nan: bool,
) -> Any:
    offsets = a - (_mean(a, axis, dtype, keepdims=True, where=where) if mean is None else mean)
    total, count = _sum_and_count(asarray(np.real(offsets * np.conj(offsets))), axis, out, keepdims, where)
    freedom = count - ddof - correction
    return total / np.where(freedom > 0, freedom, np.nan if skips_nan else 0)


def _reduce_selection(
    name: str, selection: Selection, axis: Any = None, keepdims: bool = False, **options: Any
) -> Any:
    if axis not in (None, 0, -1) or keepdims:
        selection.read()
    whole, mask = Array(selection.unmasked()), Array(selection.mask)
    if name == "count_nonzero":
        return np.count_nonzero(np.logical_and(mask, whole))
    if not name.endswith(("min", "max")):
        return _reduce_array(name, whole, where=mask, **options)
    if "initial" not in options:
        fail_if(~np.any(mask), ValueError("An empty array has no smallest or largest element."))
    # What is not selected is replaced by something that is, which changes no extreme.
    filler = options.get("initial", first_selected(selection))
    return _reduce_array(name, np.where(mask, whole, filler), **options)


def first_selected(selection: Selection) -> Any:
    return np.ravel(Array(selection.unmasked()))[np.argmax(Array(selection.mask))]


def _skipping_in_columns(name: str, neutral: float, a: Any, *args: Any, **options: Any) -> Any:
    """NumPy leaves these functions of a column to pandas, which passes over NaN."""
    if not isinstance(a, Column):
        return in_jax(getattr(jnp, name), a, *args, **options)
    missing = np.isnan(a.values)
    result = in_jax(getattr(jnp, name), np.where(missing, neutral, a.values) if a.dtype.kind == "f" else a)
    if name.startswith("cum"):
        return np.where(missing, a.values, result)
    fail_if(np.all(missing), ValueError("All values are missing."))
    return result


for _name in _REDUCTIONS:
    rule("numpy", _name)(partial(_reduce, _name))
for _name, _neutral in {"cumsum": 0, "cumprod": 1, "argmin": np.inf, "argmax": -np.inf}.items():
    rule("numpy", _name)(partial(_skipping_in_columns, _name, _neutral))


@rule("numpy", "ptp")
def ptp(a: Any, *args: Any, **options: Any) -> Any:
    return in_jax(largest, a, *args, **options) - in_jax(smallest, a, *args, **options)


@rule("numpy", "quantile")
def quantile(a: Any, q: Any, axis: Any = None, *args: Any, method: str = "linear", **options: Any) -> Any:
    a, q = inexact(a), inexact(q)
    fail_if(~((q >= 0) & (q <= 1)), ValueError("Quantiles must be in the range [0, 1]."))
    if method == "nearest":
        # Halfway between two elements, NumPy takes the one of even rank and JAX the lower.
        last = (a.size if axis is None else np.prod(np.take(a.shape, axis))) - 1
        q = np.rint(q * last) / max(last, 1)
    return in_jax(jnp.quantile, a, q, axis, *args, method=method, **options)


@rule("numpy", "percentile")
def percentile(a: Any, q: Any, *args: Any, **options: Any) -> Any:
    return quantile(a, asarray(q) / 100, *args, **options)


@rule("numpy", "average")
def average(a: Any, axis: Any = None, weights: Any = None, returned: bool = False, **options: Any) -> Any:
    mean, total = in_jax(jnp.average, a, axis, weights, True, **options)
    if weights is not None:
        fail_if(total == 0, ZeroDivisionError("The weights add up to zero."))
    return (mean, total) if returned else mean
