"""Reading and assigning by index or mask."""

import operator
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Column, Proxy, Selection, wrap
from batcore_jax.rules import rule
from batcore_jax.rules.creation import asarray
from batcore_jax.rules.movement import move
from batcore_jax.trace import current, raise_genuine, refuse
from batcore_jax.values import fail_if, is_traced, plain, value_of


@rule("numpy", "__getitem__", always=True)
def getitem(array: Proxy, index: Any) -> Any:
    if isinstance(array, Column):
        refuse("it indexes a pandas column that depends on the parameters; take its .to_numpy() first")
    if isinstance(array, Selection):
        return array if index is Ellipsis or (isinstance(index, tuple) and not index) else array.read()
    if is_traced(index):
        return _by_traced_index(asarray(array), index)
    if isinstance(array, Array) and not array.storage.version and not isinstance(data := array.read(), Node):
        if type(index) is int and array.ndim == 1 and -len(data) <= index < len(data):
            return current().mirror.of(data[index])
        if data.dtype.kind not in "biufc":
            array.storage.writeable = False
            return current().mirror.of_new(plain(array)[plain(index)])
    try:
        return move(operator.getitem, array, index)
    except IndexError as error:
        if not isinstance(array, Array):
            refuse("it indexes a single number")
        current().require_numpy_rules("an index out of range")
        raise_genuine(error)


def _mask(array: Array, index: Any) -> Node | None:
    """The index as a traced mask over the whole array, if it is one."""
    index = index[0] if isinstance(index, tuple) and len(index) == 1 else index
    if isinstance(index, Positions) and index.is_mask_of(array):
        return index.mask
    if not isinstance(index, Proxy) or index.dtype != bool:
        return None
    if index.read().shape != array.shape:
        refuse("it selects rows with a mask that depends on the parameters; use np.where")
    return index.read()


def _by_traced_index(array: Array, index: Any) -> Any:
    if (mask := _mask(array, index)) is not None:
        return Selection(array.read(), mask)
    if isinstance(index, Selection) and array.ndim == 1:
        found = _by_traced_index(array, np.where(wrap(index.mask), wrap(index.unmasked()), 0))
        return Selection(found.read(), index.mask)
    return wrap(record.take(array.read(), _traced_positions(array, index)))


def _traced_positions(array: Array, index: Any) -> Node:
    """The flat positions that an index with traced integers in it selects."""
    current().require_numpy_rules("an index out of range")
    parts = list(index) if isinstance(index, tuple) else [index]
    used = [part for part in parts if part is not None and part is not Ellipsis]
    axis = 0
    for k, part in enumerate(parts):
        if part is Ellipsis:
            axis += array.ndim - len(used)
        elif part is not None:
            if isinstance(part, slice):
                if is_traced(part):
                    refuse("it takes a slice whose ends depend on the parameters; use a mask and np.where")
                parts[k] = (part.start, part.stop, part.step)
            else:
                part = asarray(part)
                if part.dtype.kind not in "iu":
                    refuse("it indexes by a mask that depends on the parameters along one axis; use np.where")
                length = array.shape[axis]
                fail_if((part >= length) | (part < -length), IndexError("The index is out of bounds."))
                parts[k] = part.read()
            axis += 1
    return record.call(_positions, np.arange(array.size).reshape(array.shape), parts)


def _positions(numbers: Any, parts: list[Any]) -> Any:
    return numbers[tuple(slice(*part) if isinstance(part, tuple) else part for part in parts)]


@rule("numpy", "__setitem__", always=True)
def setitem(array: Array, index: Any, value: Any) -> None:
    if is_traced(index):
        return _assign_by_traced_index(array, index, value)
    positions = np.asarray(array.positions[plain(index)])
    new = value_of(value) if array.dtype.kind in "biufc" else np.asarray(plain(value))
    if array.dtype.kind in "iu" and type(value) is Proxy:
        fail_if(~np.isfinite(value), ValueError("cannot convert NaN or infinity to integer"))
    while len(shape := record.shape_of(new)) > positions.ndim and shape[0] == 1:
        new = record.reshape(new, shape[1:])
    return array.storage.write(positions, record.broadcast(new, positions.shape))


def _assign_by_traced_index(array: Array, index: Any, value: Any) -> None:
    if (mask := _mask(array, index)) is None:
        position = _traced_positions(array, index)
        if position.shape:
            refuse("it assigns to several positions that depend on the parameters")
        mask = (wrap(position) == np.arange(array.size).reshape(array.shape)).read()
    if isinstance(value, Selection) and value.mask is mask:
        new = value.unmasked()
    elif record.shape_of(new := value_of(value)) not in ((), (1,)):
        refuse("it assigns an array through a mask that depends on the parameters; use np.where")
    array.storage.write(array.positions, record.select(mask, record.cast(new, array.dtype), array.read()))


class Positions(Selection):
    """`np.nonzero(mask)[0]` for a traced mask. As an index it is the mask again."""

    __slots__ = ()

    def is_mask_of(self, array: Array) -> bool:
        numbers = self.unmasked()
        return array.ndim == 1 and np.array_equal(numbers, np.arange(array.size))


@rule("numpy", "flatnonzero")
def flatnonzero(a: Any) -> Positions:
    mask = asarray(a, bool).ravel().read()
    return Positions(np.arange(mask.size), mask)


@rule("numpy", "nonzero")
def nonzero(a: Any) -> tuple[Positions]:
    if asarray(a).ndim != 1:
        refuse("np.nonzero of a matrix that depends on the parameters cannot be compiled")
    return (flatnonzero(a),)


@rule("numpy", "take")
def take(a: Any, indices: Any, axis: int | None = None) -> Any:
    array, indices = asarray(a), indices if isinstance(indices, Selection) else asarray(indices, int)
    return (
        np.ravel(array)[indices] if axis is None else array[(slice(None),) * (axis % array.ndim) + (indices,)]
    )


@rule("numpy", "take_along_axis")
def take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Any:
    index: list[Any] = list(np.indices(asarray(arr).shape, sparse=True))
    index[axis] = indices
    return asarray(arr)[tuple(index)]


@rule("numpy", "fill_diagonal", always=True)
def fill_diagonal(a: Array, val: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


@rule("numpy", "copyto", always=True)
def copyto(dst: Array, src: Any, where: Any = True) -> None:
    dst[...] = src if where is True else np.where(where, src, dst)
