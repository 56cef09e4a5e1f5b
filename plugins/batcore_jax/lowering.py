"""Turns a graph into a JAX function of the flat point."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from batcore_jax.graph import Node, ancestors
from batcore_jax.loops.plan import Plan
from batcore_jax.operations import Elementwise
from batcore_jax.solvers.bodies import Solver, cost_of
from batcore_jax.trace import Refusal, current

POINT = "point"
# Up to here, compiling the operations one by one takes a few tenths of a second.
ROLL_ABOVE = 150
# What is still longer after rolling would keep XLA busy for longer than most runs take.
MAX_OPERATIONS = 1500
# A solver takes as long to compile as this many operations.
OPERATIONS_OF_SOLVER = 50


class Lowered(NamedTuple):
    function: Callable[[Any], Any]
    cost: int
    """About how many array elements it computes."""
    has_solver: bool


def lower(result: Node, dim: int) -> Lowered:
    if result.level:
        raise Refusal("it uses a value that a solver's function left behind", "")
    nodes = ancestors([result])
    computed = [node for node in nodes if node.constant is None]
    cost = sum(map(cost_of, computed))
    solvers = [node.operation for node in computed if isinstance(node.operation, Solver)]
    is_repeated = len(set(solvers)) < len(solvers)
    evaluate = _rolled(result) if is_repeated or len(computed) > ROLL_ABOVE else partial(_evaluate, nodes)

    @cache
    def traced(guarded: bool) -> Callable[[Any], Any]:
        def function(point: Any) -> Any:
            return jnp.asarray(evaluate(partial(_function_of, point=point, guarded=guarded)), float)

        with jax.enable_x64(True):
            replay = jaxpr_as_fun(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((dim,), float)))
        return lambda point: replay(point)[0]

    def tangent_rule(points: Any, tangents: Any) -> Any:
        guarded = traced(guarded=True)
        if all(solver.is_reversible for solver in solvers):
            return jax.jvp(guarded, points, tangents)
        # The gradient is then found forwards, at the cost of one pass for each parameter.
        gradient, value = jax.jacfwd(lambda point: (guarded(point),) * 2, has_aux=True)(*points)
        return value, gradient @ tangents[0]

    # The guarded form is traced only if a derivative is asked for, which most runs never do.
    function = jax.custom_jvp(traced(guarded=False))
    function.defjvp(tangent_rule)
    return Lowered(lambda point: function(jnp.asarray(point, float)), cost, bool(solvers))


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


def _evaluate(nodes: list[Node], function_of: Callable[[Any], Callable[..., Any]]) -> Any:
    values: dict[Node, Any] = {}
    for node in nodes:
        if node.constant is not None:
            values[node] = node.constant
        else:
            values[node] = function_of(node.operation)(*(values[x] for x in node.inputs))
    return values[nodes[-1]]
