"""Runs the regions that `outlining` makes: once for each path, and then on with the merged state.

A region is a stretch of code with an `if` in it. After each of its paths the journal undoes what the path changed.
Each variable then becomes a `where` over the paths' values, so what follows the region runs only once. The method is
our own, and is valid because a change that the journal cannot undo or merge refuses the function.
"""

from collections import deque
from collections.abc import Callable
from functools import reduce
from types import FunctionType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.branches import paths
from batcore_jax.branches.journal import UNSET, Journal, States
from batcore_jax.foreign import Foreign
from batcore_jax.graph import Node
from batcore_jax.proxy import Proxy, wrap
from batcore_jax.trace import current, raise_genuine, refuse
from batcore_jax.values import NUMBERS, value_of


class _Exit(NamedTuple):
    """A `return` from inside a loop. The loop goes on, and the first exit that held decides in the end."""

    condition: Node
    value: Any


class _Ended(BaseException):
    """No path goes on from here: each has returned or raised."""


class _Outcome(NamedTuple):
    states: States | None
    value: Any


def run_region(region: FunctionType, is_function: bool) -> Any:
    trace = current()
    journal = Journal(trace.journal, region.__closure__ or ())
    earlier, settled = trace.failures, len(trace.outcomes)

    def follow_path() -> _Outcome | None:
        trace.journal, trace.failures = journal, []
        try:
            value = _value_of_call(region, settled)
            if is_function:
                value = _settle_exits(value, journal)
        finally:
            trace.journal, events, trace.failures = journal.parent, trace.failures, earlier
            earlier.extend(_on_this_path(events, settled))
        # With nothing decided there is one path, whose changes can simply stay.
        states = journal.undo() if len(trace.outcomes) > settled else None
        return None if value is UNSET else _Outcome(states, value)

    def merge(condition: Node, yes: _Outcome | None, no: _Outcome | None) -> _Outcome | None:
        if yes is None or no is None:
            return yes or no
        if (value := journal.merge_values(condition, yes.value, no.value)) is UNSET:
            refuse("what a function returns differs in kind from path to path")
        return _Outcome(journal.merge(condition, yes.states or {}, no.states or {}), value)

    outcome = paths.explore(follow_path, merge)
    if outcome is None and is_function:
        raise_genuine(ValueError("Every path raises."))
    if outcome is None:
        raise _Ended
    if outcome.states is not None:
        journal.restore(outcome.states)
    return outcome.value


def _value_of_call(region: Callable[[], Any], settled: int) -> Any:
    """What the region returns, or UNSET if this path ends in it."""
    trace = current()
    try:
        return region()
    except _Ended:
        return UNSET
    except Exception as error:
        if not trace.is_genuine(error):
            raise
        if not trace.in_handler():
            trace.failures.append(record.as_node(True))
            return UNSET
        if len(trace.outcomes) > settled or any(isinstance(event, _Exit) for event in trace.failures):
            refuse("it raises under a condition and may catch that further out")
        raise


def _on_this_path(events: list[Any], settled: int) -> list[Any]:
    decided = list(current().outcomes.items())[settled:]
    if not decided or not events:
        return events
    here = reduce(
        _both, (node if holds else record.logical(jnp.logical_not, node) for node, holds in decided)
    )
    return [
        _Exit(_both(here, x.condition), x.value) if isinstance(x, _Exit) else _both(here, x) for x in events
    ]


def _both(first: Node, second: Node) -> Node:
    return first if second.constant else record.logical(jnp.logical_and, first, second)


def _settle_exits(value: Any, journal: Journal) -> Any:
    """A function's result, given the exits from its loops. Only failures stay in the list of events."""
    events = current().failures
    if value is UNSET and events and isinstance(events[-1], _Exit):
        value = events.pop().value
    exits = [event for event in events if isinstance(event, _Exit)]
    if not exits:
        return value
    value = exits[-1].value if value is UNSET else value
    results = [value, *(event.value for event in exits)]
    if journal.reaches_outside or not all(isinstance(x, NUMBERS) or type(x) is Proxy for x in results):
        refuse("it returns from a loop under a condition, with more than a number")
    held = wrap(record.join([record.as_node(getattr(event, "condition", event)) for event in events]))
    is_exit = np.array([isinstance(event, _Exit) for event in events])
    values = wrap(value_of([event.value if isinstance(event, _Exit) else value for event in events]))
    first, stopped = np.argmax(held), np.any(held)
    is_first = np.arange(len(events)) == first
    events[:] = [] if is_exit.all() else [record.as_node(value_of(np.any(held & is_first & ~is_exit)))]
    return np.where(stopped, np.sum(np.where(is_first, values, 0)), value)


def _leave(value: Any) -> None:
    current().failures.append(_Exit(record.as_node(True), value))
    raise _Ended


def _changes(thing: Any, *passed_on: Any) -> Any:
    """Called before `thing` is changed in place, or a method that may change it is looked up."""
    journal = current().journal
    if journal is not None and not isinstance(thing, (Proxy, Foreign, *NUMBERS)):
        if isinstance(thing, list | dict | deque):
            journal.changes(thing)
        elif isinstance(thing, set | type) or hasattr(thing, "_namespace"):
            journal.changes_anything()
        elif hasattr(thing, "__dict__"):
            journal.changes(vars(thing))
    return passed_on[0] if passed_on else thing


def _makes(container: Any) -> Any:
    if (journal := current().journal) is not None:
        journal.makes(container)
    return container


def _irreversible() -> None:
    if (journal := current().journal) is not None:
        journal.changes_anything()


HELPERS = {
    "__function__": lambda region: run_region(region, is_function=True),
    "__block__": lambda region: run_region(region, is_function=False),
    "__leave__": _leave,
    "__changes__": _changes,
    "__makes__": _makes,
    "__irreversible__": _irreversible,
}
