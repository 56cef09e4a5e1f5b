"""What a node can compute. Each operation takes JAX arrays, or NumPy arrays for fixed positions."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero


class Elementwise(NamedTuple):
    """A function of broadcast arrays, which are first cast to the types that NumPy would compute in."""

    function: Callable[..., Any]
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *arrays: Any) -> Any:
        return self.function(*self._cast(arrays))

    def guarded(self, *arrays: Any) -> Any:
        """The same values, with a derivative that cannot turn a masked-out element into NaN."""
        if self.function in _ALWAYS_FINITE_SLOPE or self.dtypes[-1].kind != "f":
            return self(*arrays)
        return _with_finite_slopes(self.function)(*self._cast(arrays))

    def _cast(self, arrays: tuple[Any, ...]) -> list[Any]:
        return [x if x.dtype == t else x.astype(t) for x, t in zip(arrays, self.dtypes, strict=True)]


class Slot(NamedTuple):
    """The place of an input among the arguments of a `Call`."""

    position: int


class Call(NamedTuple):
    """One output of a JAX function, whose arguments are fixed but for their slots."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    structure: Any
    output: int = 0

    def outputs(self, *arrays: Any) -> Any:
        leaves = [jnp.asarray(arrays[x.position]) if isinstance(x, Slot) else x for x in self.arguments]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.function(*args, **kwargs)

    def __call__(self, *arrays: Any) -> Any:
        return jax.tree.leaves(self.outputs(*arrays))[self.output]


def take(array: Any, positions: Any) -> Any:
    """The elements at flat positions, which are in range."""
    flat = jnp.ravel(array)
    if isinstance(positions, np.ndarray) and positions.size:
        # XLA fuses a slice, and its derivative, much better than a gather.
        order = positions.ravel()
        first, step = int(order[0]), int(order[1] - order[0]) if order.size > 1 else 1
        if step >= 0 and np.array_equal(order, first + step * np.arange(order.size)):
            part = jax.lax.slice(flat, (first,), (int(order[-1]) + 1,), (step,) if step > 1 else None)
            return part.reshape(positions.shape) if step else jnp.broadcast_to(part, positions.shape)
    return flat.at[positions].get(mode="clip", wrap_negative_indices=False)


def join(*arrays: Any) -> Any:
    """The arrays, all of one type, flattened and put end to end."""
    return jnp.concatenate([array.ravel() for array in arrays])


def sums_at(values: Any, positions: Any, length: int) -> Any:
    return jnp.zeros(length, values.dtype).at[positions].add(values)


def keeping_nan(extreme: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's `max` or `min`. XLA's code for long arrays passes over a NaN, where NumPy's returns it."""

    def reduce(
        a: Any, axis: Any = None, out: Any = None, keepdims: bool = False, *args: Any, **options: Any
    ) -> Any:
        result = extreme(a, axis, out, keepdims, *args, **options)
        if a.dtype.kind != "f":
            return result
        return jnp.where(
            jnp.any(jnp.isnan(a), axis, None, keepdims, where=options.get("where")), np.nan, result
        )

    return reduce


largest, smallest = keeping_nan(jnp.max), keeping_nan(jnp.min)


def _passing_nan(extreme: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: jnp.where(jnp.isnan(a) | jnp.isnan(b), np.nan, extreme(a, b))


PASSING_NAN: dict[Any, Any] = {extreme: _passing_nan(extreme) for extreme in (jnp.maximum, jnp.minimum)}


def identity(array: Any) -> Any:
    return jnp.asarray(array)


@cache
def to_integer(dtype: np.dtype) -> Callable[[Any], Any]:
    """NumPy's conversion. XLA's would turn NaN into 0, which is a valid index."""
    with np.errstate(invalid="ignore"):
        of_nan, above, below = np.array([np.nan, np.inf, -np.inf]).astype(dtype)
    limit = max(np.iinfo(dtype).max, np.iinfo(np.int32).max) + 1.0
    wide = dtype if dtype.itemsize == 8 else np.int64

    def convert(x: Any) -> Any:
        beyond = jnp.where(x > 0, above, jnp.where(x < 0, below, of_nan))
        return jnp.where(abs(x) < limit, jnp.asarray(x).astype(wide).astype(dtype), beyond)

    return convert


_ALWAYS_FINITE_SLOPE = {jnp.add, jnp.subtract, jnp.negative, jnp.where, identity}


@cache
def _with_finite_slopes(function: Callable[..., Any]) -> Callable[..., Any]:
    """In `where(x > 0, sqrt(x), 0)` the chain rule multiplies a NaN slope by zero; count such slopes as 0."""

    def tangent_rule(arrays: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        terms = []
        for k, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                value, slope = _value_and_slope(function, arrays, k)
                if slope.dtype == jax.dtypes.float0:
                    return value, slope
                terms.append(jnp.where(jnp.isfinite(slope), slope, 0) * tangent)
        return value, sum(terms[1:], terms[0])

    guarded = jax.custom_jvp(lambda *arrays: function(*arrays))
    guarded.defjvp(tangent_rule, symbolic_zeros=True)
    return guarded


def _value_and_slope(function: Callable[..., Any], arrays: tuple[Any, ...], k: int) -> tuple[Any, Any]:
    return jax.jvp(
        lambda x: function(*arrays[:k], x, *arrays[k + 1 :]), [arrays[k]], [jnp.ones_like(arrays[k])]
    )
