"""Takes functions that are written in JAX as they are."""

import functools
import re
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from batcore_jax import libraries, source
from batcore_jax.foreign import real
from batcore_jax.graph import Node
from batcore_jax.proxy import Proxy, wrap
from batcore_jax.trace import STEPS_OF_JAX_FUNCTION, current, refuse
from batcore_jax.values import is_traced, leaves, map_leaves, plain, value_of


class Replay:
    """A traced JAX function, as an operation. Every node of a call picks one of its outputs."""

    def __init__(self, closed: Any, output: int) -> None:
        self.closed, self._output = closed, output
        self._key = (str(closed.jaxpr), tuple(map(_content, _constants(closed))), output)

    def __call__(self, *arrays: Any) -> Any:
        return jaxpr_as_fun(self.closed)(*arrays)[self._output]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Replay) and self._key == other._key


def _constants(closed: Any) -> list[Any]:
    found = list(getattr(closed, "consts", ()))
    for equation in closed.eqns:
        found += [variable.val for variable in equation.invars if hasattr(variable, "val")]
        for inner in leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                found += _constants(inner)
    return found


def _content(constant: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


@functools.cache
def _sees_constants() -> bool:
    """Whether `Replay` tells apart functions that differ only in their data, which it finds by JAX's internals."""

    def replay(data: Any, wrapper: Any) -> Replay:
        shapes = [jax.ShapeDtypeStruct((2,), float)]
        return Replay(_with_snapshots(jax.make_jaxpr(wrapper(lambda x: x * data))(*shapes), shapes), 0)

    try:
        return all(
            replay(data, wrapper) != replay(2 * data, wrapper)
            for data in (1.5, np.ones(2))
            for wrapper in (jax.jit, lambda function: function)
        )
    except AttributeError:
        return False


def uses_jax(function: FunctionType) -> bool:
    """Whether the function's own text refers to JAX or to a library built on it."""
    names = {name for code in source.nested_code(function.__code__) for name in code.co_names}
    if any(name.partition(".")[0] in libraries.JAX for name in names):
        return True
    known = [function.__globals__[name] for name in names if name in function.__globals__]
    known += [cell.cell_contents for cell in function.__closure__ or () if cell != type(cell)()]
    tools = (thing for thing in known if isinstance(thing, ModuleType) or callable(thing))
    return any(libraries.module_of(tool).partition(".")[0] in libraries.JAX for tool in tools)


def call(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Trace a function with JAX's own tracers, once, in place of the proxies among its arguments."""
    if not _sees_constants():
        refuse(
            f"code written in JAX cannot be compiled with JAX {jax.__version__}, whose internals have changed"
        )
    traced = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Proxy) and is_traced(leaf)]
    inputs: tuple[Node, ...] = tuple(map(value_of, traced))

    def on_tracers(*tracers: Any) -> Any:
        lookup = {id(proxy): tracer for proxy, tracer in zip(traced, tracers, strict=True)}
        known = map_leaves(
            lambda leaf: lookup[id(leaf)] if id(leaf) in lookup else _original(leaf), (args, kwargs)
        )
        return function(*known[0], **known[1])

    shapes = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
    closed, layout = jax.make_jaxpr(on_tracers, return_shape=True)(*shapes)
    # The jaxpr would otherwise follow later changes to the user's NumPy arrays.
    closed = _with_snapshots(closed, shapes)
    trace = current()
    trace.step(STEPS_OF_JAX_FUNCTION)
    # A jaxpr's text shows neither the rule of a custom derivative nor what a callback does.
    if any(map(np.ndim, _constants(closed))) or re.search("custom_|callback", str(closed.jaxpr)):
        trace.can_be_shared = False
    outputs, structure = jax.tree.flatten(layout)
    nodes = [trace.graph.node(Replay(closed, k), inputs, x.shape, x.dtype) for k, x in enumerate(outputs)]
    return jax.tree.unflatten(structure, map(wrap, nodes))


def _with_snapshots(closed: Any, shapes: list[Any]) -> Any:
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    return jax.make_jaxpr(lambda *arrays: jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays))(*shapes)


def _original(leaf: Any) -> Any:
    return plain(leaf) if isinstance(leaf, Proxy) else current().mirror.original(real(leaf))


def whole(function: FunctionType, copy: FunctionType) -> Callable[..., Any]:
    """A function that uses JAX. Its copy is followed line by line if that works, as it does with `if`."""

    @functools.wraps(function, updated=())
    def in_jax(*args: Any, **kwargs: Any) -> Any:
        trace = current()
        trace.met_jax = True
        if not trace.jax_as_it_is or not is_traced((args, kwargs)):
            return copy(*args, **kwargs)
        try:
            return call(function, args, kwargs)
        except TypeError:
            # JAX raises a TypeError when its tracers meet NumPy or an `if`, both of which the copy can follow.
            return copy(*args, **kwargs)

    return in_jax


def cost(operation: Replay) -> int:
    """About how many array elements the operation computes."""
    return _elements(operation.closed)


def _elements(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(_elements(x) for x in leaves(list(equation.params.values())) if hasattr(x, "eqns"))
        own = sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
        total += max(own, inner * equation.params.get("length", 1))
    return total
