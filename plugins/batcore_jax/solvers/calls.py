"""What the rules for SciPy's solvers share."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from batcore_jax import dispatch, record
from batcore_jax.foreign import Foreign
from batcore_jax.graph import Node
from batcore_jax.proxy import Proxy, wrap
from batcore_jax.rules import Rule, rule
from batcore_jax.trace import current, refuse
from batcore_jax.values import is_traced, value_of


class _Depends(BaseException):
    """The function that a solver calls has turned out to depend on the parameters."""


def solver_rule(module: str, *names: str) -> Callable[[Rule], Rule]:
    """Register a rule for solvers. A problem that no parameter enters is left to SciPy, whatever its options."""

    def register(function: Rule) -> Rule:
        for name in names:
            rule(module, name, always=True)(functools.partial(_call, function, module, name))
        return function

    return register


def _call(compiled: Callable[..., Any], module: str, name: str, /, *args: Any, **kwargs: Any) -> Any:
    trace = current()
    failures, settled = len(trace.failures), len(trace.outcomes)

    def watched(function: Any) -> Any:
        def call(*given: Any) -> Any:
            result = function(*given)
            if is_traced(result) or len(trace.outcomes) > settled:
                raise _Depends
            return result

        return function if isinstance(function, Foreign) or not callable(function) else call

    # The parameters may also enter through what the function reads, which only a call can show.
    if not is_traced((args, kwargs)):
        named = {key: watched(x) if key in ("f", "fun", "func") else x for key, x in kwargs.items()}
        try:
            solver = getattr(importlib.import_module(module), name)
            return dispatch.on_data(solver, (*map(watched, args[:1]), *args[1:]), named)
        except _Depends:
            del trace.failures[failures:]
            while len(trace.outcomes) > settled:
                trace.outcomes.popitem()
    return compiled(*args, **kwargs)


def require_defaults(solver: str, **options: Any) -> None:
    """Refuse the first of these options that is in use."""
    for name, value in options.items():
        if value is not None and value is not False and not (isinstance(value, int) and value == 0):
            refuse(f"{solver} with {name}= cannot be compiled")


def reals(thing: Any) -> Node:
    node = record.as_node(value_of(thing))
    if node.dtype.kind == "c":
        refuse("a solver of complex numbers cannot be compiled")
    return record.as_node(record.cast(node if node.constant is None else node.constant, record.FLOAT))


def number(thing: Any) -> Node:
    return record.as_node(record.reshape(reals(thing), ()))


def as_passed(variable: Node) -> Any:
    """A variable as SciPy hands it to the user's function."""
    return wrap(variable) if variable.shape else Proxy(variable, is_python=True)


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class Outcome:
    """Whether a solve has failed. That makes the user's function NaN, unless the function asks and so sees to it."""

    def __init__(self, solution: Node) -> None:
        self._failed = record.as_node(value_of(np.any(np.isnan(wrap(solution)))))
        current().failures.append(self._failed)

    def succeeded(self) -> Any:
        failures = current().failures
        failures[:] = [event for event in failures if event is not self._failed]
        return Proxy(record.logical(jnp.logical_not, self._failed))
