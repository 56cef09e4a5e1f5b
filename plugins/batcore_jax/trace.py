"""The state of one compilation: its graph, the path being followed, and why it failed if it did."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NoReturn

from batcore_jax import source
from batcore_jax.branches.thresholds import implied_outcome
from batcore_jax.graph import Graph, Node

# Counted in operations rather than seconds, so that the outcome does not depend on the machine.
MAX_STEPS = 500_000
# A plain operation is one step. Dearer ones count in proportion to the time that they take to trace.
STEPS_OF_A_CALL, STEPS_OF_JAX_FUNCTION, PIECES_IN_A_STEP = 3, 100, 8
# After this many steps the running line is noted: it is most likely in the loop that a refusal should name.
LONG_TRACE = 2000


class Refusal(BaseException):
    """The function cannot be compiled. Not an `Exception`, so that few of the user's handlers see it."""

    def __init__(self, cause: str, line: str) -> None:
        super().__init__(f"{cause} ({line})" if line else cause)
        self.line = line


class TooManyPaths(Refusal):
    """The function branches more often than this attempt allows."""


class Trace:
    def __init__(self, max_paths: int, jax_as_it_is: bool) -> None:
        self.graph = Graph()
        self.max_paths = max_paths
        self.jax_as_it_is = jax_as_it_is
        self.met_jax = False
        self.steps = 0
        self.run = 0
        self.refusal: Refusal | None = None
        self.outcomes: dict[Node, bool] = {}
        """The conditions decided on this path, in order."""
        self.failures: list[Any] = []
        """Conditions under which this path would have raised, or have left a merged loop."""
        self.branch_line = self.loop_line = ""
        self.expected_error: BaseException | None = None
        self.watching = False
        self.journal: Any = None
        """Told of each change to an array while the arms of an `if` are being merged."""
        self.mirror: Any = None
        self.level = 0
        """How many solvers the running code lies within."""
        self.bodies: set[Any] = set()
        self.met_loop = False
        self.can_be_shared = True
        """Whether the operations hold no data, and are wholly told apart by comparing them."""

    def step(self, count: int = 1) -> None:
        self.steps += count
        if self.steps > LONG_TRACE and not self.loop_line:
            self.loop_line = source.describe_line(source.running_frames())
        if self.steps > MAX_STEPS:
            refuse(f"it takes over {MAX_STEPS:,} Python steps; write the loop with whole arrays")

    def decide(self, condition: Node) -> bool:
        """The outcome of a condition on this path. One met for the first time is true."""
        if condition not in self.outcomes:
            if (implied := implied_outcome(condition, self.outcomes)) is not None:
                return implied
            self.outcomes[condition] = True
            self.branch_line = source.describe_line(source.running_frames())
            if len(self.outcomes) > self.max_paths:
                self.refuse_branching()
        return self.outcomes[condition]

    def refuse_branching(self) -> NoReturn:
        cause = "it branches or loops on the parameters in too many ways; np.where has no such limit"
        self.refusal = self.refusal or TooManyPaths(cause, self.branch_line)
        raise self.refusal

    def require_numpy_rules(self, what: str) -> None:
        """Proxies follow NumPy. Where JAX's arrays differ, a function that uses JAX is left to JAX."""
        if self.met_jax and not self.jax_as_it_is:
            refuse(f"{what} means one thing in NumPy and another in JAX")

    def in_handler(self) -> bool:
        """Whether an exception raised now might be caught by the user."""
        return self.watching and any(source.catches(frame.f_code) for frame, _ in source.running_frames())

    def is_genuine(self, error: BaseException) -> bool:
        """Whether plain numbers would have raised this too."""
        return error is self.expected_error or source.raised_on_purpose(error)

    def watch_handlers(self) -> None:
        """From now on, notice exceptions that stand-ins cause and the user's `except` hides."""
        if not self.watching:
            self.watching = True
            sys.settrace(self._on_call)

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if isinstance(frame.f_globals, source.Namespace) and source.catches(frame.f_code):
            frame.f_trace_lines = False
            return self._on_event
        return None

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and self.refusal is None:
            error = argument[1].with_traceback(argument[2])
            routine = isinstance(error, KeyError | StopIteration | GeneratorExit | ImportError)
            if not routine and not self.is_genuine(error):
                self.refusal = refusal_for(error)
        return self._on_event


_current: ContextVar[Trace] = ContextVar("trace")
current = _current.get


@contextmanager
def tracing(max_paths: int, jax_as_it_is: bool) -> Iterator[Trace]:
    trace, previous = Trace(max_paths, jax_as_it_is), sys.gettrace()
    token = _current.set(trace)
    try:
        yield trace
    finally:
        _current.reset(token)
        if trace.watching:
            sys.settrace(previous)


def refuse(cause: str) -> NoReturn:
    """Give up. The refusal is kept, so it stands even if a bare `except` swallows it."""
    trace = current()
    trace.refusal = trace.refusal or Refusal(cause, source.describe_line(source.running_frames()))
    raise trace.refusal


def refusal_for(error: BaseException) -> Refusal:
    summary = str(error).strip().partition("\n")[0]
    line = source.describe_line(source.raising_frames(error))
    refusal = Refusal(f"tracing it raised {type(error).__name__}: {summary}", line)
    refusal.__cause__ = error
    return refusal


def raise_genuine(error: BaseException) -> NoReturn:
    """Raise what plain numbers would raise here."""
    current().expected_error = error
    raise error
