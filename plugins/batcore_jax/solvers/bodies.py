"""The function that a solver calls again and again, cut out of the graph.

It is traced once, on variables that stand for whatever the solver will pass. The nodes that depend on them are its
body. All else that it reads, parameters and data alike, becomes an input of the solver's node. So the calls in a loop
over data have equal bodies, and `loops` computes them together.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from batcore_jax import native, operations, record
from batcore_jax.branches import paths
from batcore_jax.graph import Node, Variable
from batcore_jax.trace import current, refuse
from batcore_jax.values import value_of

# A body is compiled several times over, and its own loops are not rolled up.
LONGEST_BODY = 1500


@dataclass(frozen=True)
class _Index:
    """Fixed positions. Unlike their node, they are equal from one trace to the next."""

    content: bytes
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def constant(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)


@dataclass(frozen=True)
class Body:
    """Values are numbered in this order: the variables, the inputs, the results of the steps."""

    steps: tuple[tuple[Any, tuple[int | _Index, ...]], ...]
    outputs: tuple[int, ...]
    cost: int

    def __call__(self, variables: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        values = [*variables, *inputs]
        for operation, sources in self.steps:
            function = operation.guarded if isinstance(operation, operations.Elementwise) else operation
            values.append(function(*(x.constant if isinstance(x, _Index) else values[x] for x in sources)))
        return [jnp.asarray(values[k]) for k in self.outputs]

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs))

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True)
class Solver:
    """An operation that calls a body. Its last inputs are the body's, and it gives NaN if it fails."""

    body: Body

    @property
    def cost(self) -> int:
        """The arithmetic operations that take as long as a typical solve."""
        raise NotImplementedError

    @property
    def is_reversible(self) -> bool:
        """Whether JAX can take its derivative backwards."""
        return all(step.is_reversible for step, _ in self.body.steps if isinstance(step, Solver))


def cost_of(node: Node) -> int:
    """About how many array elements it takes to compute a node from its inputs."""
    if isinstance(node.operation, Solver):
        return node.operation.cost
    return native.cost(node.operation) if isinstance(node.operation, native.Replay) else node.size


@contextmanager
def variables(kinds: Sequence[tuple[tuple[int, ...], np.dtype]]) -> Iterator[list[Node]]:
    """Nodes of these shapes and types, for one more level of solvers within solvers."""
    trace = current()
    trace.level += 1
    try:
        yield [
            trace.graph.variable(Variable(trace.level, k, kind[1]), kind[0]) for k, kind in enumerate(kinds)
        ]
    finally:
        trace.level -= 1


def cut(given: Sequence[Node], outputs: Sequence[Node]) -> tuple[Body, list[Node]]:
    """The body that leads from the variables to the outputs, and its inputs."""
    level, inner, pending = current().level, set(), list(outputs)
    while pending:
        node = pending.pop()
        if node.level >= level and node not in inner and node not in given:
            if isinstance(node.operation, Variable):
                refuse("it uses a value that a solver's function left behind")
            inner.add(node)
            pending += node.inputs
    if len(inner) > LONGEST_BODY:
        refuse(f"what it repeats takes over {LONGEST_BODY:,} operations; write that with whole arrays")
    # By the order of use, not of making: an equal node may be left from an earlier call.
    places: dict[Node, int] = dict.fromkeys(given, 0)
    order: list[Node] = []
    stack = [(node, False) for node in outputs]
    seen = set(given)
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            if node in inner:
                stack += [(node, True), *((x, False) for x in node.inputs if not _is_index(x, node))]
            else:
                places[node] = 0
    inputs = list(places)[len(given) :]
    places = {node: k for k, node in enumerate([*places, *order])}
    steps = tuple(
        (node.operation, tuple(_index(x) if _is_index(x, node) else places[x] for x in node.inputs))
        for node in order
    )
    return Body(steps, tuple(places[node] for node in outputs), sum(map(cost_of, order))), inputs


def _index(node: Node) -> _Index:
    return _Index(np.asarray(node.constant).tobytes(), node.shape, node.dtype)


def _is_index(source: Node, node: Node) -> bool:
    """Fixed positions stay in the body, where they become slices."""
    return node.operation is operations.take and source is node.inputs[1] and source.constant is not None


def of_callback(function: Callable[[list[Node]], Any], *shapes: tuple[int, ...]) -> tuple[Body, list[Node]]:
    """Trace a function of real variables along all of its paths. It is NaN where it would raise."""
    trace = current()
    with variables([(shape, record.FLOAT) for shape in shapes]) as given:

        def follow_path() -> Node:
            earlier, trace.failures = trace.failures, []
            try:
                value = record.as_node(value_of(function(given)))
                if value.dtype.kind == "c":
                    refuse("a solver of complex numbers cannot be compiled")
                value = record.cast(value, record.FLOAT)
            except Exception as error:
                if not trace.is_genuine(error):
                    raise
                value = record.as_node(np.nan)
            finally:
                failures, trace.failures = trace.failures, earlier
            return paths.unless_failed(value, failures)

        result = paths.explore(follow_path, paths.choose)
        body, inputs = cut(given, [result])
        if body not in trace.bodies:
            trace.bodies.add(body)
            if paths.explore(follow_path, paths.choose) is not result:
                refuse("the function that it gives to a solver changes from call to call")
        return body, inputs


def solved(operation: Solver, inputs: Sequence[Any], shape: tuple[int, ...]) -> Node:
    return current().graph.node(operation, tuple(map(record.as_node, inputs)), shape, record.FLOAT)
