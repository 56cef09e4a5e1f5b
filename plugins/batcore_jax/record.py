"""Adds operations to the graph. A value here is a node, or a plain number or array."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batcore_jax import operations
from batcore_jax.graph import Node
from batcore_jax.operations import Call, Elementwise, Slot
from batcore_jax.trace import PIECES_IN_A_STEP, STEPS_OF_A_CALL, current, raise_genuine, refuse

BOOL = np.dtype(bool)
FLOAT = np.dtype(float)


def is_computable(dtype: np.dtype) -> bool:
    """Whether JAX has the type. It lacks long doubles, except on machines where they are plain doubles."""
    return dtype.kind in "biufc" and dtype.itemsize <= widened(dtype).itemsize


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    array = np.asarray(value)
    if not is_computable(array.dtype):
        refuse(f"it combines parameters with data of type {array.dtype}")
    return current().graph.constant(array)


def shape_of(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def common_dtype(values: Sequence[Any]) -> np.dtype:
    return widened(np.result_type(*{getattr(x, "dtype", None) or np.asarray(x).dtype for x in values}))


def widened(dtype: np.dtype) -> np.dtype:
    """Single-precision data must not drag the parameters down with them."""
    return {"f": FLOAT, "c": np.dtype(complex)}.get(dtype.kind, dtype)


def elementwise(operation: Elementwise, values: Sequence[Any], dtype: np.dtype) -> Node:
    trace = current()
    trace.step()
    inputs = tuple(map(as_node, values))
    shapes = {node.shape for node in inputs}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return trace.graph.node(operation, inputs, shape, dtype)


def cast(value: Any, dtype: np.dtype) -> Any:
    if not isinstance(value, Node):
        return np.asarray(value).astype(dtype, copy=False)
    if value.dtype == dtype:
        return value
    if value.dtype.kind == "f" and dtype.kind in "iu":
        return elementwise(Elementwise(operations.to_integer(dtype), (FLOAT,)), [value], dtype)
    return elementwise(Elementwise(operations.identity, (dtype,)), [value], dtype)


def select(condition: Any, yes: Any, no: Any) -> Node:
    dtype = common_dtype([yes, no])
    return elementwise(Elementwise(jnp.where, (BOOL, dtype, dtype)), [condition, yes, no], dtype)


def add(left: Any, right: Any) -> Node:
    return elementwise(Elementwise(jnp.add, (FLOAT, FLOAT)), [left, right], FLOAT)


def logical(function: Callable[..., Any], *conditions: Any) -> Node:
    return elementwise(Elementwise(function, (BOOL,) * len(conditions)), conditions, BOOL)


def take(value: Any, positions: np.ndarray | Node) -> Any:
    """The elements at flat positions."""
    if not isinstance(value, Node) and not isinstance(positions, Node):
        return np.asarray(np.ravel(value)[positions])
    node, trace = as_node(value), current()
    trace.step()
    if not isinstance(positions, Node):
        if positions.shape == node.shape and np.array_equal(positions.ravel(), np.arange(node.size)):
            return node
        if node.operation is operations.join and positions.ndim == 0 and node.size == len(node.inputs):
            # An element of `np.array([a, b])` is `a` again, which keeps loops free of needless links.
            element = node.inputs[int(positions)]
            if element.shape == () and element.constant is None:
                return element
    return trace.graph.node(operations.take, (node, as_node(positions)), positions.shape, node.dtype)


def reshape(value: Any, shape: tuple[int, ...]) -> Any:
    return take(value, np.arange(value.size).reshape(shape))


def broadcast(value: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(value, Node):
        return np.broadcast_to(value, shape)
    if value.shape == shape:
        return value
    return take(value, np.broadcast_to(np.arange(value.size).reshape(value.shape), shape))


def join(values: Sequence[Any]) -> Any:
    """The values, flattened and put end to end."""
    if not any(isinstance(value, Node) for value in values):
        return np.concatenate([np.ravel(value) for value in values])
    dtype, trace = common_dtype(values), current()
    trace.step(len(values) // PIECES_IN_A_STEP)
    inputs = tuple(node for node in (as_node(cast(value, dtype)) for value in values) if node.size)
    if not inputs:
        return np.empty(0, dtype)
    return trace.graph.node(operations.join, inputs, (sum(node.size for node in inputs),), dtype)


def call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Any JAX function. Arguments other than nodes, arrays and floats are part of the operation."""
    if function in (jnp.matmul, jnp.dot) and [len(shape_of(x)) for x in args] == [2, 1]:
        # For a batch of vectors XLA wants the matrix transposed, and would do that to data in every call.
        matrix = args[0].constant if isinstance(args[0], Node) else args[0]
        args = args if matrix is None else (args[1], matrix.T)
    leaves, structure = jax.tree.flatten((args, kwargs))
    inputs: list[Node] = []
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, Node | np.ndarray | float | complex):
            leaves[k] = Slot(len(inputs))
            inputs.append(as_node(leaf))
    operation = Call(function, tuple(leaves), structure)
    outputs, layout = _outputs(operation, tuple((node.shape, node.dtype) for node in inputs))
    trace = current()
    trace.step(STEPS_OF_A_CALL)
    nodes = [
        trace.graph.node(operation._replace(output=k), tuple(inputs), output.shape, output.dtype)
        for k, output in enumerate(outputs)
    ]
    return jax.tree.unflatten(layout, nodes)


@lru_cache(maxsize=4096)
def _outputs(operation: Call, inputs: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> tuple[list[Any], Any]:
    return jax.tree.flatten(jax.eval_shape(operation.outputs, *(jax.ShapeDtypeStruct(*x) for x in inputs)))


def fail_if(condition: Any, error: Exception) -> None:
    """Note that plain numbers raise `error` wherever any element of the condition holds."""
    if not isinstance(condition, Node):
        if np.any(condition):
            raise_genuine(error)
        return
    if condition.shape:
        condition = call(jnp.any, condition)
    trace = current()
    if not trace.in_handler():
        trace.failures.append(condition)
    elif trace.decide(condition):
        raise_genuine(error)
