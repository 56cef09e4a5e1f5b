"""Evaluating a function that was written for one set of parameters at every draw."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.errors import InputError, UnknownNameError, suggest
from batcore.model.arguments import Arguments, arguments_of, function_name
from batcore.model.black_box import numerical_scope
from batcore.stats.types import Array

CHECKED_DRAWS = 200
CHUNK_ELEMENTS = 2_000_000


def at_each_draw(
    function: Callable[..., Any],
    draws: Mapping[str, Array],
    fixed: Mapping[str, Any],
    arguments: Arguments | None = None,
) -> Array:
    """Return the function's value at each draw. Arrays, given and returned, have the draws on their first axis.

    Most functions broadcast, which is a hundred times faster than a loop. Some only seem to, as one that
    sums a vector parameter does. So the fast answer is kept only if it matches the loop's at many draws.
    """
    arguments = arguments or arguments_of(function)
    for name in arguments.required:
        if name not in draws and name not in fixed:
            raise UnknownNameError(
                f"{function_name(function)} takes {name!r}, which is no parameter. {suggest(name, [*draws, *fixed])}"
            )
    size = len(next(iter(draws.values())))
    taken, constants = arguments.select(draws), arguments.select(fixed)

    def one_by_one(rows: Array) -> Array:
        first = _as_numbers(
            function(**{n: v[rows[0]].copy() for n, v in taken.items()}, **constants), function
        )
        values = np.empty((len(rows), *first.shape))
        for index, row in enumerate(rows):
            values[index] = function(
                **{name: value[row].copy() for name, value in taken.items()}, **constants
            )
        return values

    with numerical_scope():
        shape = one_by_one(np.zeros(1, dtype=int)).shape[1:]
        for draws_last in (True, False) if size > CHECKED_DRAWS else ():
            fast = _broadcast(function, taken, constants, (size, *shape), draws_last)
            if fast is not None:
                rows = _telling_rows([fast, *taken.values()])
                if np.allclose(fast[rows], one_by_one(rows), rtol=1e-9, atol=0, equal_nan=True):
                    return fast
        return one_by_one(np.arange(size))


def _broadcast(
    function: Callable[..., Any],
    draws: Mapping[str, Array],
    fixed: Mapping[str, Any],
    shape: tuple[int, ...],
    draws_last: bool,
) -> Array | None:
    """With the draws last, `theta[0]` is still an element; with the draws first, `a + b * x` is still a curve."""
    values = np.empty(shape)
    step = max(min(CHUNK_ELEMENTS // values[0].size, 50_000), 1)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        chunk = {name: value[start : start + step].copy() for name, value in draws.items()}
        if draws_last:
            part, chunk = (
                np.moveaxis(part, 0, -1),
                {name: np.moveaxis(value, 0, -1) for name, value in chunk.items()},
            )
        else:
            chunk = {n: v.reshape(v.shape + (1,) * max(len(shape) - v.ndim, 0)) for n, v in chunk.items()}
        try:
            returned = np.asarray(function(**chunk, **fixed), dtype=float)
        except Exception:
            return None
        if returned.shape != part.shape:
            return None
        part[...] = returned
    return values


def _telling_rows(arrays: list[Array]) -> Array:
    """Evenly spaced draws, and those at which an input or the output is most extreme."""
    columns = [array.reshape(len(array), -1)[:, 0] for array in arrays]
    extremes = [pick(column) for column in columns for pick in (np.argmin, np.argmax)]
    return np.unique(np.r_[np.linspace(0, len(columns[0]) - 1, CHECKED_DRAWS), extremes].astype(int))


def _as_numbers(returned: Any, function: Callable[..., Any]) -> Array:
    values = np.asarray(returned)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"{function_name(function)} must return real numbers, but returned {returned!r}.")
    return values
