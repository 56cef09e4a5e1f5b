"""Users' data as checked, read-only arrays. An error names the array and its first bad position."""

import numbers
from typing import Any

import numpy as np

from batcore.errors import DataError, InputError
from batcore.model.likelihoods.foreign_histograms import is_histogram, variances_of
from batcore.model.units import factor, in_one_unit, in_unit, unit_of
from batcore.stats.types import Array


def finite_array(name: str, values: Any, *, allow_empty: bool = False) -> Array:
    """Return a float64 copy with at least one dimension."""
    (values,), _ = in_one_unit({name: values.values() if is_histogram(values) else values}, DataError)
    if np.ma.is_masked(values):
        position = label_of(name, np.ma.getmaskarray(values))
        raise DataError(f"{position} is masked. Leave the masked points out of every array of this fit.")
    array = _as_floats(name, values)
    if not array.size and not allow_empty:
        raise DataError(f"{name} is empty.")
    require(name, array, np.isfinite(array), "every value must be a finite number")
    return read_only(np.atleast_1d(array))


def count_array(name: str, values: Any, advice: str = "") -> Array:
    """Return counts that are not weighted. `advice` ends the complaint about one that is not whole."""
    if variances_of(name, values) is not None:
        raise DataError(f"{name} is a histogram of weighted events, but must hold plain counts.")
    array = sum_array(name, values)
    rule = f"counts must be whole numbers, not weighted or scaled{advice}"
    require(name, array, array == np.round(array), rule)
    return array


def sum_array(name: str, values: Any) -> Array:
    """Return counts that may be weighted."""
    # A rate times a time may be in h/s, which is a pure number. Another unit, such as photons, is only a label.
    if (unit := unit_of(values)) is not None and factor(unit, "") is not None:
        values = in_unit(name, values, "", DataError)
    array = finite_array(name, values)
    require(name, array, array >= 0, "counts cannot be negative")
    return array


def per_point(name: str, values: Any, data_name: str, data: Array) -> Array:
    """Return one value for each data point, from as many values or from a single number."""
    array = finite_array(name, values)
    if array.size == 1 and np.ndim(values) == 0:
        return read_only(np.full(data.shape, array[0]))
    require_same_shape(name, array, data_name, data)
    return array


def position_array(values: Any, data_name: str, data: Array) -> Array:
    """Return x, which has one position for each data point, or a row or a column of several coordinates."""
    x = finite_array("x", values)
    if data.shape not in (x.shape[1:], x.shape[:-1]):
        require_same_shape("x", x, data_name, data)
    return x


def edge_array(values: Any, counts: Array) -> Array:
    require_flat("counts", counts)
    if values is None:
        raise DataError(
            "edges is None, which needs counts to be a histogram object that has edges of its own."
        )
    edges = finite_array("edges", values)
    if edges.shape != (counts.size + 1,):
        raise DataError(
            f"edges has {_extent(edges)} and counts has {_extent(counts)}, "
            f"but {counts.size} bins need {counts.size + 1} edges."
        )
    require("edges", edges, np.diff(edges, prepend=-np.inf) > 0, "each edge must be above the one before")
    return edges


def check_steps(steps: Any) -> int | None:
    if steps is None:
        return None
    if not isinstance(steps, numbers.Integral) or isinstance(steps, bool) or steps < 1:
        raise InputError(f"steps must be a whole number of at least 1, but is {steps!r}.")
    return int(steps)


def require(name: str, array: Array, is_good: Array, rule: str) -> None:
    if not np.all(is_good):
        raise DataError(f"{label_of(name, ~is_good)} is {array[~is_good][0]:.15g}, but {rule}.")


def require_flat(name: str, array: Array) -> None:
    if array.ndim != 1:
        raise DataError(f"{name} must have one dimension, but has shape {array.shape}.")


def require_same_shape(name: str, array: Array, other_name: str, other: Array) -> None:
    if array.shape == other.shape:
        return
    message = f"{name} has {_extent(array)} and {other_name} has {_extent(other)}, but they must match"
    if array.ndim == other.ndim == 1:
        longer = name if array.size > other.size else other_name
        message += f": {longer}[{min(array.size, other.size)}] has no partner"
    raise DataError(f"{message}.")


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _as_floats(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"{name} must be an array of numbers, but its rows differ in length.") from error
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind not in "OUS":
        raise DataError(f"{name} must hold real numbers, but holds {array.dtype}. Convert it first.")
    is_number = np.vectorize(_is_number, otypes=[bool])(array)
    if not is_number.all():
        raise DataError(f"{label_of(name, ~is_number)} is {array[~is_number].item(0)!r}, not a number.")
    return array.astype(float)


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def label_of(name: str, is_bad: Array) -> str:
    if np.ndim(is_bad) == 0:
        return name
    return f"{name}[{', '.join(map(str, np.argwhere(is_bad)[0]))}]"


def _extent(array: Array) -> str:
    return f"length {array.size}" if array.ndim == 1 else f"shape {array.shape}"
