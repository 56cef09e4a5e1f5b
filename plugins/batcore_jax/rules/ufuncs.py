"""Ufuncs, and with them the operators. NumPy says which types they compute in; JAX computes."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.graph import Node
from batcore_jax.operations import Elementwise, sums_at
from batcore_jax.proxy import Array, Column, Proxy, Selection, wrap
from batcore_jax.rules import corrections, rule
from batcore_jax.trace import current, refuse
from batcore_jax.values import broadcasting, common_index, is_traced, plain, value_of

_PYTHON_NUMBERS = (int, float, complex)
# Whole and half powers up to the eighth take at most four products and a root.
_CHEAP_DOUBLED_EXPONENTS = range(-16, 17)
_DIVISIONS = (np.divide, np.floor_divide, np.remainder)
_REDUCTIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: np.sum, np.multiply: np.prod, np.maximum: np.max, np.minimum: np.min,
    np.logical_and: np.all, np.logical_or: np.any,
}  # fmt: skip


@rule("numpy", "ufunc.__call__", always=True)
def apply(ufunc: np.ufunc, *operands: Any, out: Any = None, where: Any = True, dtype: Any = None) -> Any:
    if len(operands) > ufunc.nin:
        *inputs, out = operands
        operands = tuple(inputs)
    if dtype is not None:
        operands = tuple(current().mirror.call(np.asarray, (operand, dtype), {}) for operand in operands)
    if not is_traced(operands):
        result = current().mirror.of_new(ufunc(*plain(operands)))
    elif ufunc.signature is not None:
        values = [record.as_node(value_of(operand)) for operand in operands]
        if any(isinstance(operand, Column) for operand in operands) and any(len(x.shape) > 1 for x in values):
            refuse("it multiplies a pandas column by a matrix; take its .to_numpy() first")
        common_index(operands)
        common = record.common_dtype(values)
        result = wrap(record.call(getattr(jnp, ufunc.__name__), *(record.cast(x, common) for x in values)))
    elif getattr(np, ufunc.__name__, None) is ufunc:
        result = broadcasting(operands, partial(_on_values, ufunc))
    else:
        result = _special(ufunc, operands)
    if out is None:
        return result
    target = out[0] if isinstance(out, tuple) else out
    if not isinstance(target, Array):
        refuse("it writes a result into an array that a library holds")
    if not np.can_cast(result.dtype, target.dtype, "same_kind"):
        refuse(f"it writes values of type {result.dtype} into an array of type {target.dtype}")
    target[...] = result if where is True else np.where(where, result, target)
    return target


def on_numbers(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Proxy:
    """An operator on single numbers, one of them traced."""
    values = [x.read() if isinstance(x, Proxy) else x for x in operands]
    if not all(x.is_python if isinstance(x, Proxy) else not isinstance(x, np.generic) for x in operands):
        return Proxy(_on_values(ufunc, *values))
    # Python's own numbers differ from NumPy's: True + True is 2, and a division by zero raises.
    if ufunc not in (np.bitwise_and, np.bitwise_or, np.bitwise_xor):
        values = [record.cast(x, np.dtype(int)) if _kind(x) is record.BOOL else x for x in values]
    if ufunc is np.power and record.common_dtype(values).kind == "i":
        values[0] = record.cast(values[0], record.FLOAT)
    result = _on_values(ufunc, *values)
    if current().in_handler():
        if ufunc in _DIVISIONS:
            record.fail_if(_on_values(np.equal, values[1], 0), ZeroDivisionError("division by zero"))
        elif ufunc is np.power:
            record.fail_if(_on_values(np.isinf, result), OverflowError("The result is too large."))
    return Proxy(result, is_python=True)


def _kind(value: Any) -> Any:
    kind = type(value)
    return kind if kind in _PYTHON_NUMBERS else record.BOOL if kind is bool else value.dtype


def _on_values(ufunc: np.ufunc, *values: Any) -> Any:
    if not any(isinstance(value, Node) for value in values):
        return np.asarray(ufunc(*values))
    operation, dtype = _operation(ufunc, tuple(map(_kind, values)))
    if ufunc is np.divide and dtype.kind in "fc" and not isinstance(values[1], Node):
        # A product is several times as fast, and XLA cannot make this change for data that it does not see.
        return _on_values(np.multiply, values[0], 1 / np.asarray(values[1], dtype))
    if ufunc is np.power and dtype.kind == "i":
        record.fail_if(_on_values(np.less, values[1], 0), ValueError("Integers have no negative powers."))
    if ufunc is np.power and not isinstance(values[1], Node) and np.ndim(values[1]) == 0:
        # A general power costs ten times as much as the few products that most powers are.
        exponent = values[1]
        if not np.iscomplexobj(exponent) and 2 * exponent in _CHEAP_DOUBLED_EXPONENTS:
            operation, values = Elementwise(_fixed_power(float(exponent)), operation.dtypes[:1]), values[:1]
    values = tuple(float(x) if type(x) is int and dtype.kind == "f" else x for x in values)
    return record.elementwise(operation, values, dtype)


@cache
def _operation(ufunc: np.ufunc, kinds: tuple[Any, ...]) -> tuple[Elementwise, np.dtype]:
    function = getattr(jnp, ufunc.__name__, None)
    if function is None or ufunc.nout != 1:
        refuse(f"numpy.{ufunc.__name__} cannot be compiled")
    *inputs, output = map(record.widened, ufunc.resolve_dtypes((*kinds, None)))
    return Elementwise(corrections.of(ufunc, inputs[0].kind) or function, tuple(inputs)), output


@cache
def _fixed_power(exponent: float) -> Callable[[Any], Any]:
    if exponent.is_integer():
        return lambda x: jax.lax.integer_pow(x, int(exponent))
    return lambda x: jax.lax.integer_pow(jnp.sqrt(x), int(2 * exponent))


def _special(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    name = ufunc.__name__
    if getattr(sys.modules.get("scipy.special"), name, None) is not ufunc:
        refuse(f"the ufunc {name} cannot be compiled")
    from batcore_jax.rules import special

    return special.evaluate(name, *operands)


@rule("numpy", "ufunc.outer")
def outer(ufunc: np.ufunc, left: Any, right: Any) -> Any:
    left, right = (
        Array(record.as_node(value_of(left))),
        wrap(np.asarray(right) if not is_traced(right) else value_of(right)),
    )
    return apply(ufunc, left.reshape(left.shape + (1,) * right.ndim), right)


@rule("numpy", "ufunc.reduce")
def reduce(ufunc: np.ufunc, array: Any, axis: Any = 0, keepdims: bool = False) -> Any:
    array = array if isinstance(array, Selection) else wrap(value_of(array))
    if ufunc is np.logaddexp:
        return wrap(record.call(jax.nn.logsumexp, value_of(array.astype(float)), axis, keepdims=keepdims))
    if ufunc not in _REDUCTIONS:
        refuse(f"numpy.{ufunc.__name__}.reduce cannot be compiled")
    return _REDUCTIONS[ufunc](array, axis=axis, keepdims=keepdims)


@rule("numpy", "ufunc.accumulate")
def accumulate(ufunc: np.ufunc, array: Any, axis: int = 0) -> Any:
    if ufunc in (np.add, np.multiply):
        return (np.cumsum if ufunc is np.add else np.cumprod)(wrap(value_of(array)), axis=axis)
    running = {"maximum": jax.lax.cummax, "minimum": jax.lax.cummin, "logaddexp": jax.lax.cumlogsumexp}
    if ufunc.__name__ not in running:
        refuse(f"numpy.{ufunc.__name__}.accumulate cannot be compiled")
    value = record.cast(value_of(array), record.FLOAT) if ufunc is np.logaddexp else value_of(array)
    return wrap(record.call(running[ufunc.__name__], value, axis % len(value.shape)))


@rule("numpy", "ufunc.at", always=True)
def at(ufunc: np.ufunc, target: Any, index: Any, values: Any) -> None:
    if not isinstance(target, Array):
        refuse("it writes a result into an array that a library holds")
    if not is_traced((target, index, values)):
        changed = np.array(target)
        ufunc.at(changed, plain(index), plain(values))
        target[...] = changed
    elif ufunc is np.add:
        positions = np.arange(target.size).reshape(target.shape)[plain(index)]
        sums = record.call(
            sums_at, record.cast(value_of(values), target.dtype), np.asarray(positions), target.size
        )
        target += wrap(sums).reshape(target.shape)
    else:
        refuse(f"numpy.{ufunc.__name__}.at cannot be compiled")


@rule("numpy", "bincount")
def bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    sums = Array(np.zeros(len(np.bincount(plain(x), minlength=minlength))))
    at(np.add, sums, x, weights)
    return sums


@rule("numpy", "histogram")
def histogram(a: Any, bins: Any = 10, range: Any = None, weights: Any = None) -> tuple[Any, Any]:
    edges = np.histogram_bin_edges(plain(a) if np.ndim(plain(bins)) == 0 else [], plain(bins), plain(range))
    events = np.ravel(wrap(value_of(a)))
    # The last bin includes its upper edge; the two extra bins take what falls outside.
    index = np.searchsorted(edges, events, side="right") - (events == edges[-1])
    amounts = 1 if weights is None else 1 * np.ravel(wrap(value_of(weights)))
    sums = record.call(sums_at, record.as_node(value_of(amounts)), value_of(index), len(edges) + 1)
    counts = wrap(sums)
    if is_traced(weights) and np.ndim(plain(bins)):
        # Given edges, NumPy takes differences of a running sum, so a NaN spoils all the bins above it.
        return counts[1:-1] + 0 * np.cumsum(counts[:-2]), Array(edges)
    return counts[1:-1], Array(edges)
