"""Runs the user's function on proxies, along all of its paths, to find the graph of its result.

The function is called with stand-ins for its parameters, which record each operation instead of computing it. At a
condition on a parameter one outcome is assumed, and the function is called again for the other. The method is our
own. It is valid for a function whose result follows from its arguments alone, so one that gives another graph on a
second call is refused.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from batcore.plugin import CompileError
from batcore_jax import record, source
from batcore_jax.branches import merging, outlining, paths
from batcore_jax.graph import Node
from batcore_jax.leftovers import taken_back
from batcore_jax.lowering import POINT, Lowered, lower
from batcore_jax.mirror import Mirror
from batcore_jax.proxy import wrap
from batcore_jax.solvers.repeating import run_loop
from batcore_jax.trace import Refusal, TooManyPaths, Trace, refusal_for, refuse, tracing
from batcore_jax.values import value_of

# Each path costs a call of the function. A few guards stay below the first limit; a branch in a loop over data does
# not, and is merged instead. Where merging fails, many more whole paths are tried. The limits only bound the time.
FEW_PATHS, MERGED_PATHS, MOST_PATHS = 12, 64, 256


@dataclass(frozen=True)
class Attempt:
    """One way to trace. Later attempts reach further, at a greater cost or with fewer checks."""

    max_paths: int = FEW_PATHS
    merge_branches: bool = False
    roll_loops: bool = False
    jax_as_it_is: bool = False


def trace_function(
    function: Callable[..., Any],
    shapes: Mapping[str, tuple[int, ...]],
    fixed: Mapping[str, Any],
    pad: bool = False,
) -> Lowered:
    """The JAX function of a flat point, and its data."""
    dim = sum(map(math.prod, shapes.values()))
    attempts, of_loop = [Attempt()], None
    with (
        jax.enable_x64(True),
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
        taken_back(function, fixed),
    ):
        warnings.simplefilter("ignore")
        while True:
            attempt = attempts.pop(0)
            with tracing(attempt.max_paths, attempt.jax_as_it_is) as trace:
                try:
                    return lower(_Runs(trace, attempt, function, shapes, fixed).result(), dim, pad)
                except Refusal as error:
                    refusal = error
                except Exception as error:
                    refusal = refusal_for(error)
            if isinstance(refusal, TooManyPaths) and attempt.max_paths == FEW_PATHS:
                attempts = [
                    replace(attempt, max_paths=MERGED_PATHS, merge_branches=True, roll_loops=True),
                    replace(attempt, max_paths=MOST_PATHS),
                ]
            elif trace.met_loop:
                # A loop that cannot be rolled may still have few enough paths.
                of_loop = refusal
                attempts.insert(0, replace(attempt, roll_loops=False))
            elif not attempts and trace.met_jax and not attempt.jax_as_it_is:
                attempts = [Attempt(jax_as_it_is=True)]
            if not attempts:
                refusal = of_loop if of_loop and isinstance(refusal, TooManyPaths) else refusal
                where = "" if refusal.line else _definition(function)
                raise CompileError(f"{refusal}{where}") from refusal.__cause__


class _Runs:
    """The calls that one attempt makes."""

    def __init__(
        self,
        trace: Trace,
        attempt: Attempt,
        function: Callable[..., Any],
        shapes: Mapping[str, tuple[int, ...]],
        fixed: Mapping[str, Any],
    ) -> None:
        self._trace, self._attempt, self._function, self._fixed = trace, attempt, function, dict(fixed)
        self._error: BaseException | None = None
        self._repeated = self._returned = False
        ends = np.cumsum([0, *map(math.prod, shapes.values())])
        point = trace.graph.node(POINT, (), (int(ends[-1]),), float)
        self._parameters = {
            name: record.take(point, np.arange(start, end).reshape(shape))
            for (name, shape), start, end in zip(shapes.items(), ends, ends[1:], strict=False)
        }

    def result(self) -> Node:
        node = paths.explore(self._follow_path, paths.choose)
        if not self._returned and self._error is not None:
            raise refusal_for(self._error)
        return node

    def _follow_path(self) -> Node:
        if self._attempt.merge_branches:
            self._trace.mirror = Mirror(
                partial(outlining.outlined, rolls_loops=self._attempt.roll_loops),
                merging.HELPERS | {"__loop__": run_loop},
            )
        else:
            self._trace.mirror = Mirror(lambda code: code, {})
        node = self._call()
        if node.constant is None and not self._repeated:
            # A second call meets whatever state the first one left behind.
            self._repeated, decided, steps = True, len(self._trace.outcomes), self._trace.steps
            self._trace.steps = 0
            if self._call() is not node or len(self._trace.outcomes) != decided:
                refuse("its result changes from call to call, with the same parameters")
            self._trace.steps = steps
        return node

    def _call(self) -> Node:
        trace = self._trace
        trace.run, trace.failures = trace.run + 1, []
        free = {name: wrap(node) for name, node in self._parameters.items()}
        try:
            result = trace.mirror.of(self._function)(**free, **trace.mirror.of(self._fixed))
            self._returned = True
        except (Exception, SystemExit) as error:
            if trace.refusal is None and not trace.is_genuine(error):
                raise refusal_for(error) from error
            self._error, result = error, np.nan
        if trace.refusal is not None:
            raise trace.refusal
        trace.mirror.require_no_aliases()
        return paths.unless_failed(_number(result), trace.failures)


def _number(result: Any) -> Any:
    if result is None:
        return np.nan
    value = record.as_node(value_of(result))
    if value.size != 1 or value.dtype.kind == "c":
        refuse(f"it returns an array of shape {value.shape} and type {value.dtype}, not one real number")
    return record.cast(record.reshape(value if value.constant is None else value.constant, ()), record.FLOAT)


def _definition(function: Any) -> str:
    """Where the function is defined, for a cause that no single line bears."""
    function = inspect.unwrap(getattr(function, "func", function))
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return f" ({source.format_line(code.co_filename, code.co_firstlineno)})" if code else ""
