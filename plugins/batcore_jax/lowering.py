"""Turns a graph into a JAX function of its data and the flat point. Graphs of one structure share it."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from batcore_jax.batches import Batched
from batcore_jax.graph import Node, ancestors
from batcore_jax.inputs import Inputs
from batcore_jax.loops.folds import fold_chains
from batcore_jax.loops.plan import Plan
from batcore_jax.operations import PASSING_NAN, Elementwise
from batcore_jax.padding import padded
from batcore_jax.solvers.bodies import Solver, cost_of
from batcore_jax.structure import Step, nodes_of, parted
from batcore_jax.trace import Refusal, current

POINT = "point"
# Up to here, compiling the operations one by one takes a few tenths of a second.
ROLL_ABOVE = 150
# What is still longer after rolling would keep XLA busy for longer than most runs take.
MAX_OPERATIONS = 1500
# A solver takes as long to compile as this many operations.
OPERATIONS_OF_SOLVER = 50
# The latest programs are kept, each a few megabytes. One of more steps or fixed positions would take far more, and
# its compilation is the least of its costs.
KEPT_PROGRAMS, MOST_KEPT_STEPS, MOST_KEPT_POSITIONS = 32, 30_000, 2**19


class Program:
    """All that follows from a structure. It holds no data, so what it computes cannot depend on who made it."""

    def __init__(self, steps: tuple[Step, ...], dim: int) -> None:
        nodes = nodes_of(steps)
        computed = [node for node in nodes if node.constant is None]
        self.dim, self.cost = dim, sum(map(cost_of, computed))
        self.solvers = [node.operation for node in computed if isinstance(node.operation, Solver)]
        self.inputs, self._steps = Inputs(), steps
        self._traced = cache(self._trace)
        if len(set(self.solvers)) < len(self.solvers) or len(computed) > ROLL_ABOVE:
            fold_chains(nodes[-1])
            _keep_nan_in_sums(nodes)
            self._evaluate = _rolled(nodes[-1])
            # Which constants a plan stacks shows only when it runs.
            jax.eval_shape(partial(self._value, False, self._request), self._point)
        else:
            _keep_nan_in_sums(nodes)
            self._evaluate = partial(_evaluate, nodes)
            for node in nodes:
                if steps[node.number].operation is None:
                    self.inputs.request([node])
        # The guarded form is traced only if a derivative is asked for, which most runs never do.
        self._function = jax.custom_jvp(self._traced(False))
        self._function.defjvp(self._tangent_rule)

    def __call__(self, data: Sequence[Any], point: Any) -> Any:
        return self._function(list(data), jnp.asarray(point, float))

    @cached_property
    def values(self) -> Batched:
        return Batched(self, self.inputs.kinds, self.dim, 1, self.cost)

    @cached_property
    def gradients(self) -> Batched:
        def value_and_gradient(data: Any, point: Any) -> Any:
            value, gradient = jax.value_and_grad(self, 1)(data, point)
            return jnp.concatenate([value[None], gradient])

        return Batched(value_and_gradient, self.inputs.kinds, self.dim, 1 + self.dim, 3 * self.cost)

    @property
    def _point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.dim,), np.float64)

    def _request(self, nodes: Sequence[Node]) -> Any:
        self.inputs.request(nodes)
        return jnp.zeros((len(nodes), *nodes[0].shape), nodes[0].dtype)

    def _value(self, guarded: bool, read: Callable[[Sequence[Node]], Any], point: Any) -> Any:
        def stack(nodes: Sequence[Node]) -> Any:
            has_data = any(self._steps[node.number].operation is None for node in nodes)
            return read(nodes) if has_data else np.array([node.constant for node in nodes])

        return jnp.asarray(self._evaluate(partial(_function_of, point=point, guarded=guarded), stack), float)

    def _trace(self, guarded: bool) -> Callable[[Any, Any], Any]:
        def function(data: Any, point: Any) -> Any:
            return self._value(guarded, partial(self.inputs.read, data), point)

        with jax.enable_x64(True):
            replay = jaxpr_as_fun(jax.make_jaxpr(function)(self.inputs.kinds, self._point))
        return lambda data, point: replay(*data, point)[0]

    def _tangent_rule(self, arguments: Any, tangents: Any) -> Any:
        (data, point), (_, tangent) = arguments, tangents
        guarded = partial(self._traced(True), data)
        if all(solver.is_reversible for solver in self.solvers):
            return jax.jvp(guarded, [point], [tangent])
        # The gradient is then found forwards, at the cost of one pass for each parameter.
        gradient, value = jax.jacfwd(lambda point: (guarded(point),) * 2, has_aux=True)(point)
        return value, gradient @ tangent


class Lowered(NamedTuple):
    program: Program
    data: list[np.ndarray]
    is_shared: bool


_kept_program = lru_cache(KEPT_PROGRAMS)(Program)


def lower(result: Node, dim: int, pad: bool) -> Lowered:
    if result.level:
        raise Refusal("it uses a value that a solver's function left behind", "")
    nodes = ancestors([result])
    steps, constants = parted(padded(nodes) if pad else nodes)
    positions = sum(constants[k].size for k in constants if steps[k].operation is not None)
    is_shared = current().can_be_shared and len(steps) <= MOST_KEPT_STEPS and positions <= MOST_KEPT_POSITIONS
    program = (_kept_program if is_shared else Program)(steps, dim)
    return Lowered(program, program.inputs.arrays(constants), is_shared)


def _keep_nan_in_sums(nodes: list[Node]) -> None:
    """XLA hands a sum, and the arithmetic before it, to a library whose `maximum` and `minimum` pass over a NaN.

    The remedy costs time, so it is spared where a `where` comes between, which that library does not take.
    """
    exposed: set[Node] = set()
    for node in reversed(nodes):
        function = node.operation.function if isinstance(node.operation, Elementwise) else None
        if function is not jnp.where and (node in exposed or function is None):
            exposed.update(source for source in node.inputs if source.size > 1)
        if node in exposed and function in PASSING_NAN and node.dtype.kind == "f":
            node.operation = node.operation._replace(function=PASSING_NAN[function])


def _rolled(result: Node) -> Callable[..., Any]:
    plan = Plan(result)
    solvers = sum(isinstance(group.members[0].operation, Solver) for group in plan.order)
    if len(plan.order) + OPERATIONS_OF_SOLVER * solvers > MAX_OPERATIONS:
        raise Refusal("its loop has too many steps that differ from each other", current().loop_line)
    return plan.evaluate


def _function_of(operation: Any, *, point: Any, guarded: bool) -> Callable[..., Any]:
    if operation is POINT:
        return lambda: point
    return operation.guarded if guarded and isinstance(operation, Elementwise) else operation


def _evaluate(
    nodes: list[Node],
    function_of: Callable[[Any], Callable[..., Any]],
    stack: Callable[[Sequence[Node]], Any],
) -> Any:
    values: dict[Node, Any] = {}
    for node in nodes:
        if node.constant is not None:
            values[node] = stack([node]).reshape(node.shape)
        else:
            values[node] = function_of(node.operation)(*(values[x] for x in node.inputs))
    return values[nodes[-1]]
