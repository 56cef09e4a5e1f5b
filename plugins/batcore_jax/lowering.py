"""Turns a graph into a JAX function of the flat point."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from batcore_jax import native
from batcore_jax.graph import Node, ancestors
from batcore_jax.loops.plan import Plan
from batcore_jax.operations import Elementwise
from batcore_jax.trace import Refusal, current

POINT = "point"
# Up to here, compiling the operations one by one takes a few tenths of a second.
ROLL_ABOVE = 150
# What is still longer after rolling would keep XLA busy for longer than most runs take.
MAX_OPERATIONS = 1500


def lower(result: Node, dim: int) -> tuple[Callable[[Any], Any], int]:
    """The function, and about how many array elements it computes."""
    nodes = ancestors([result])
    computed = [node for node in nodes if node.constant is None]
    cost = sum(
        native.cost(x.operation) if isinstance(x.operation, native.Replay) else x.size for x in computed
    )
    evaluate = _rolled(result) if len(computed) > ROLL_ABOVE else partial(_evaluate, nodes)

    @cache
    def traced(guarded: bool) -> Callable[[Any], Any]:
        def function(point: Any) -> Any:
            return jnp.asarray(evaluate(partial(_function_of, point=point, guarded=guarded)), float)

        with jax.enable_x64(True):
            replay = jaxpr_as_fun(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((dim,), float)))
        return lambda point: replay(point)[0]

    # The guarded form is traced only if a derivative is asked for, which most runs never do.
    function = jax.custom_jvp(traced(guarded=False))
    function.defjvp(lambda point, tangent: jax.jvp(traced(guarded=True), point, tangent))
    return lambda point: function(jnp.asarray(point, float)), cost


def _rolled(result: Node) -> Callable[..., Any]:
    plan = Plan(result)
    if len(plan.order) > MAX_OPERATIONS:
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
