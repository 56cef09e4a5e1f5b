"""NumPy functions that only move elements about.

NumPy itself runs them, on an array of the elements' positions. That gives its exact semantics for free,
down to whether the result is a view.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.proxy import Array, Proxy, Selection, wrap
from batcore_jax.rules import rule
from batcore_jax.rules.creation import asarray
from batcore_jax.trace import current, refuse
from batcore_jax.values import is_traced, plain, value_of

_OF_ONE_ARRAY = (
    "reshape", "ravel", "transpose", "swapaxes", "moveaxis", "rollaxis", "squeeze", "expand_dims", "flip",
    "fliplr", "flipud", "rot90", "roll", "repeat", "tile", "delete", "diagonal", "broadcast_to", "resize",
    "split", "array_split", "hsplit", "vsplit", "matrix_transpose",
)  # fmt: skip
_OF_A_SEQUENCE = ("concatenate", "stack", "hstack", "vstack", "dstack", "column_stack", "block")
_OF_EACH_ARGUMENT = ("atleast_1d", "atleast_2d", "atleast_3d")


def move(function: Callable[..., Any], array: Any, *args: Any, **kwargs: Any) -> Any:
    if not isinstance(array, Proxy) and not is_traced(array):
        return current().mirror.of_new(function(plain(array), *plain(args), **plain(kwargs)))
    source = asarray(array)
    if isinstance(source, Selection):
        source.read()
    moved = function(source.positions, *plain(args), **plain(kwargs))
    return [_at(source, part) for part in moved] if isinstance(moved, list | tuple) else _at(source, moved)


def _at(source: Array, positions: Any) -> Any:
    value = source.storage.read(np.asarray(positions))
    if not isinstance(positions, np.ndarray):
        return wrap(value)
    if np.may_share_memory(positions, source.positions):
        return Array(value, source.storage, positions)
    return Array(value)


def combine(function: Callable[..., Any], arrays: Any) -> Any:
    """Apply a function that arranges several arrays, given in nested lists, into a new one."""
    values: list[Any] = []
    count = 0

    def number(item: Any, depth: int) -> Any:
        nonlocal count
        if isinstance(item, list | tuple) and (depth == 0 or function is np.block):
            return [number(part, depth + 1) for part in item]
        values.append(value_of(item))
        shape = record.shape_of(values[-1])
        start, count = count, count + int(np.prod(shape))
        return np.arange(start, count).reshape(shape)

    positions = function(number(arrays, 0))
    return Array(record.take(record.join(values), positions))


def _of_sequence(
    function: Callable[..., Any], arrays: Any, *args: Any, dtype: Any = None, **kwargs: Any
) -> Any:
    if kwargs.get("out") is not None or len(args) > 1:
        refuse(f"np.{function.__name__} with out= cannot be compiled")
    arrange = (lambda parts: function(parts, *args, **kwargs)) if args or kwargs else function
    return asarray(combine(arrange, arrays), dtype)


def _of_each(function: Callable[..., Any], *arrays: Any) -> Any:
    moved = tuple(array if isinstance(array, Selection) else move(function, array) for array in arrays)
    return moved[0] if len(moved) == 1 else moved


for _name in _OF_ONE_ARRAY:
    rule("numpy", _name, always=True)(partial(move, getattr(np, _name)))
for _name in _OF_A_SEQUENCE:
    rule("numpy", _name)(partial(_of_sequence, getattr(np, _name)))
for _name in _OF_EACH_ARGUMENT:
    rule("numpy", _name, always=True)(partial(_of_each, getattr(np, _name)))
rule("numpy", "sliding_window_view")(partial(move, np.lib.stride_tricks.sliding_window_view))


@rule("numpy", "append")
def append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return combine(lambda pair: np.append(pair[0], pair[1], axis), [arr, values])


@rule("numpy", "insert")
def insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    inserted = combine(lambda pair: np.insert(pair[0], plain(obj), pair[1], axis), [arr, values])
    return inserted.astype(asarray(arr).dtype)


@rule("numpy", "AxisConcatenator.__getitem__")
def concatenator(maker: Any, items: Any) -> Any:
    items = list(items) if isinstance(items, tuple) else [items]
    items = [np.r_[item] if isinstance(item, slice) else item for item in items]
    return combine(lambda parts: maker[tuple(parts)], items)


@rule("numpy", "broadcast_arrays")
def broadcast_arrays(*args: Any) -> tuple[Any, ...]:
    arrays = [asarray(item) for item in args]
    shape = np.broadcast_shapes(*(item.shape for item in arrays))
    return tuple(np.broadcast_to(item, shape) for item in arrays)


@rule("numpy", "meshgrid")
def meshgrid(*axes: Any, **options: Any) -> tuple[Any, ...]:
    values = [asarray(axis).read() for axis in axes]
    grids = np.meshgrid(*(np.arange(value.size) for value in values), **options)
    return tuple(Array(record.take(value, grid)) for value, grid in zip(values, grids, strict=True))


def with_zeros(function: Callable[..., Any], array: Any, *args: Any, **kwargs: Any) -> Any:
    """For functions that fill in zeros: position 0 is given to a zero."""
    zero = np.zeros((), asarray(array).dtype)
    return combine(lambda pair: function(pair[1], *plain(args), **plain(kwargs)), [zero, array])


for _name in ("diag", "diagflat", "triu", "tril"):
    rule("numpy", _name)(partial(with_zeros, getattr(np, _name)))


@rule("numpy", "pad")
def pad(array: Any, pad_width: Any, mode: Any = "constant", constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap") or asarray(constant_values).ndim:
        refuse(f"np.pad with the mode {mode!r} and these values cannot be compiled")
    fill = asarray(constant_values, asarray(array).dtype)
    return combine(lambda pair: np.pad(pair[1], plain(pad_width), mode), [fill, array])
