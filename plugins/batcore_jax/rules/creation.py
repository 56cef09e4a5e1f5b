"""NumPy functions that make arrays, convert them, or ask what they are."""

from functools import partial
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.foreign import Foreign, real
from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Proxy, Selection, wrap
from batcore_jax.rules import rule
from batcore_jax.trace import current, refuse
from batcore_jax.values import broadcasting, fail_if, is_traced, plain, value_of


@rule("numpy", "array", "copy", always=True)
def array(object: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, order: Any = None) -> Any:
    dtype = None if dtype is None else np.dtype(plain(dtype))
    if isinstance(object, Array) and not copy and _is_already(object, dtype, order):
        return object[(None,) * (ndmin - object.ndim)] if ndmin > object.ndim else object
    if isinstance(object, Selection):
        return astype(object, dtype or object.dtype)
    if not is_traced(object):
        data = np.array(plain(object), dtype, ndmin=ndmin, order=order or "K")
        # Without a copy this would be a view of a library's array, such as a pandas column.
        data.flags.writeable = bool(copy) or not isinstance(object, Foreign | np.ndarray)
        return Array(data)
    value = value_of(object)
    if dtype is not None:
        value = _converted(value, dtype)
    made = Array(record.reshape(value, (1,) * (ndmin - len(value.shape)) + value.shape))
    if order == "F":
        return made.lay_out_like(np.empty(made.shape, bool, order="F"))
    keeps_order = isinstance(object, Array) and object.ndim == made.ndim > 1 and order != "C"
    return made.lay_out_like(object.positions) if keeps_order else made


def _is_already(a: Array, dtype: Any, order: Any) -> bool:
    return (dtype is None or dtype == a.dtype) and (order not in ("C", "F") or a.positions.flags[order])


@rule("numpy", "asarray", always=True)
def asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: Any = None) -> Any:
    return array(a, dtype, copy=copy, order=order)


@rule("numpy", "ascontiguousarray", always=True)
def ascontiguousarray(a: Any, dtype: Any = None) -> Any:
    return array(a, dtype, copy=None, ndmin=1, order="C")


def inexact(a: Any) -> Any:
    """An array of float64, or of complex numbers if it has any."""
    a = asarray(a)
    return a if a.dtype.kind == "c" else asarray(a, float)


def unmasked(a: Any) -> Any:
    """`asarray`, for the rule of a function that would heed the mask of a masked array."""
    if isinstance(real(a), np.ma.MaskedArray) and np.ma.is_masked(real(a)):
        refuse("it passes a masked array to a function that is compiled for plain ones")
    return asarray(a)


@rule("numpy", "asanyarray")
def asanyarray(a: Any, dtype: Any = None) -> Any:
    return asarray(a, dtype)


@rule("numpy", "asarray_chkfinite")
def finite(a: Any, dtype: Any = None) -> Any:
    a = asarray(a, dtype)
    fail_if(~np.isfinite(a), ValueError("array must not contain infs or NaNs"))
    return a


@rule("numpy", "astype")
def astype(x: Any, dtype: Any, copy: bool = True) -> Any:
    dtype = np.dtype(plain(dtype))
    if isinstance(x, Array):
        return array(x, dtype, copy=copy)
    return broadcasting([x], partial(_converted, dtype=dtype))


def _converted(value: Any, dtype: np.dtype) -> Any:
    if not record.is_computable(dtype):
        refuse(f"it converts parameters to the type {dtype}")
    return record.cast(value, np.dtype(f"{dtype.kind}{dtype.itemsize}"))


for _kind in (np.float64, np.float32, np.int64, np.int32, np.bool_, np.complex128):
    rule("numpy", _kind.__name__)(lambda x, kind=_kind: astype(wrap(value_of(x)), kind))


@rule("numpy", "fromiter", always=True)
def fromiter(iter: Any, dtype: Any, count: int = -1) -> Any:
    return array(list(iter)[: count if count >= 0 else None], dtype)


@rule("numpy", "empty", always=True)
def empty(shape: Any, dtype: Any = float) -> Array:
    # Zeros, so that two traces of the same function are the same.
    return Array(np.zeros(plain(shape), plain(dtype)))


@rule("numpy", "full")
def full(shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    value = asarray(fill_value, dtype).read()
    return Array(record.broadcast(value, np.empty(plain(shape), bool).shape))


@rule("numpy", "full_like", always=True)
def full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    like = a if isinstance(a, Selection) else unmasked(a)
    dtype = like.dtype if dtype is None else plain(dtype)
    if isinstance(like, Selection):
        return Selection(full(like.mask.shape, fill_value, dtype).read(), like.mask)
    filled = full(like.shape if shape is None else shape, fill_value, dtype).read()
    return Array(filled if isinstance(filled, Node) else filled.copy())


for _name, _fill in {"zeros_like": 0, "empty_like": 0, "ones_like": 1}.items():
    rule("numpy", _name, always=True)(
        lambda a, dtype=None, shape=None, fill=_fill: full_like(a, fill, dtype, shape)
    )


def _of_shape_alone(function: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    return current().mirror.of_new(function(np.zeros(array.shape), *args, **kwargs))


for _name in ("diag_indices_from", "triu_indices_from", "tril_indices_from"):
    rule("numpy", _name)(partial(_of_shape_alone, getattr(np, _name)))

rule("numpy", "shape")(lambda a: asarray(a).shape)
rule("numpy", "ndim")(lambda a: asarray(a).ndim)
rule("numpy", "size")(lambda a, axis=None: asarray(a).size if axis is None else asarray(a).shape[axis])
rule("numpy", "isscalar")(lambda element: type(element) is Proxy)
rule("numpy", "iterable")(lambda y: asarray(y).ndim > 0)
rule("numpy", "iscomplexobj")(lambda x: asarray(x).dtype.kind == "c")
rule("numpy", "isrealobj")(lambda x: asarray(x).dtype.kind != "c")
rule("numpy", "result_type")(
    lambda *xs: np.result_type(*(x.dtype if isinstance(x, Proxy) else real(x) for x in xs))
)


@rule("numpy", "errstate", always=True)
def errstate(**actions: Any) -> Any:
    if {"raise", "call"} & set(actions.values()):
        refuse("it makes NumPy raise on floating-point errors")
    return np.errstate(**actions)


@rule("numpy", "vectorize", always=True)
def vectorize(pyfunc: Any, otypes: Any = None, excluded: Any = None, signature: Any = None) -> Any:
    def vectorized(*args: Any, **kwargs: Any) -> Any:
        if signature is not None:
            refuse("np.vectorize with a signature cannot be compiled")
        given: dict[Any, Any] = dict(enumerate(args)) | kwargs
        looped = {key: unmasked(item) for key, item in given.items() if key not in (excluded or ())}
        shape = np.broadcast_shapes(*(item.shape for item in looped.values()))
        looped = {key: np.broadcast_to(item, shape) for key, item in looped.items()}
        results = []
        for index in np.ndindex(shape):
            chosen = given | {key: item[index] for key, item in looped.items()}
            positional = [chosen.pop(k) for k in range(len(args))]
            results.append(pyfunc(*positional, **chosen))
        # As in NumPy, the first result sets the type: an integer there truncates all the others.
        return array(results, otypes[0] if otypes else asarray(results[0]).dtype).reshape(shape)

    return vectorized


@rule("numpy", "apply_along_axis", always=True)
def apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any, **kwargs: Any) -> Any:
    rows = np.moveaxis(unmasked(arr), axis, -1)
    results = array([func1d(rows[index], *args, **kwargs) for index in np.ndindex(rows.shape[:-1])])
    added = np.arange(results.ndim - 1)
    results = results.reshape(rows.shape[:-1] + results.shape[1:])
    return np.moveaxis(results, added + rows.ndim - 1, added + axis % rows.ndim)
