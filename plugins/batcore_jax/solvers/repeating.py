"""Runs the loops that `branches.rolling` has rewritten.

A loop runs as in Python for as long as it is known whether it goes on. From the first turn after which that depends on
the parameters, the variables and arrays that it changes are the state of one `while_loop`. The next turn is traced on
stand-ins for them, and again until their number, shapes and types have settled.
"""

from dataclasses import dataclass
from types import CellType, FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.branches import paths
from batcore_jax.branches.journal import UNSET, Journal, set_state, state_of
from batcore_jax.branches.merging import run_region
from batcore_jax.branches.rolling import GOES_ON
from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Proxy, wrap
from batcore_jax.solvers.bodies import Solver, cut, solved, variables
from batcore_jax.solvers.calls import Outcome
from batcore_jax.storage import Storage
from batcore_jax.trace import current, refuse
from batcore_jax.values import NUMBERS, value_of

# A loop that has not ended by then gives NaN. In a batch, all points wait for the slowest.
MOST_TURNS = 10_000
# Measured on Newton's method: the turns that the slowest point of a batch takes, and what each adds to a variable.
TYPICAL_TURNS, OVERHEAD = 8, 10
# A change, or a wider type, may spread by as little as one variable with each tracing.
MOST_TRACINGS = 12
_FAILED = -1
Place = CellType | Storage


@dataclass(frozen=True)
class Loop(Solver):
    """From the first state, gives the last, flattened. Its first part says how the loop has ended."""

    size: int

    @property
    def cost(self) -> int:
        return TYPICAL_TURNS * (self.body.cost + OVERHEAD * self.size)

    @property
    def is_reversible(self) -> bool:
        return False

    def __call__(self, *arrays: Any) -> Any:
        parts = len(self.body.outputs)
        _, state = jax.lax.while_loop(
            lambda at: (at[0] < MOST_TURNS) & (at[1][0] == GOES_ON),
            lambda at: (at[0] + 1, self.body(at[1], arrays[parts:])),
            (0, list(map(jnp.asarray, arrays[:parts]))),
        )
        ending = jnp.where(state[0] > GOES_ON, state[0], np.nan)
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in (ending, *state[1:])])


def run_loop(turn: FunctionType) -> Any:
    """Take turns until one gives a code other than `GOES_ON`, and return that."""
    trace = current()
    trace.met_loop = True
    while not isinstance(code := run_region(turn, is_function=True), Proxy):
        if code != GOES_ON:
            return code
        trace.step()
    places: list[Place] = []
    for _ in range(MOST_TRACINGS):
        first = [code.read(), *map(_read, places)]
        with variables([(node.shape, node.dtype) for node in first]) as given:
            following, changed = _traced_turn(turn, places, given)
            if _has_settled(places, first[1:], following[1:], changed):
                following = [record.cast(new, old.dtype) for old, new in zip(first, following, strict=True)]
                body, inputs = cut(given, following)
                break
    else:
        refuse("the variables of its loop change their kind from turn to turn")
    ends = np.cumsum([node.size for node in first])
    last = solved(Loop(body, int(ends[-1])), [*first, *inputs], (int(ends[-1]),))
    ending, *parts = (
        record.take(last, np.arange(end - node.size, end).reshape(node.shape))
        for node, end in zip(first, ends, strict=True)
    )
    Outcome(ending)
    for place, part, node in zip(places, parts, first[1:], strict=True):
        _write(place, record.cast(part, node.dtype))
    return Proxy(ending)


def _traced_turn(
    turn: FunctionType, places: list[Place], given: list[Node]
) -> tuple[list[Node], list[Place]]:
    """The state after a turn, and the other places that it changes. The turn is undone."""
    trace, cells = current(), turn.__closure__ or ()
    journal = trace.journal = Journal(trace.journal, cells)
    earlier, trace.failures = trace.failures, []
    try:
        for place, variable in zip(places, given[1:], strict=True):
            _write(place, variable)
        before = list(map(state_of, cells))
        code = record.as_node(value_of(run_region(turn, is_function=True)))
        if trace.failures:
            code = record.select(paths.any_of(trace.failures), _FAILED, code)
        following = [code, *map(_read, places)]
        # A variable that has no value yet is local to a turn.
        changed: list[Place] = [
            cell
            for cell, old in zip(cells, before, strict=True)
            if old is not UNSET and state_of(cell) is not old
        ]
    finally:
        trace.journal, trace.failures = journal.parent, earlier
    if not all(isinstance(thing, Place) for thing in journal.things):
        refuse("it changes a list, a dict or an object in a loop that ends on a parameter")
    changed += [thing for thing in journal.things if isinstance(thing, Storage)]
    journal.undo()
    return following, [place for place in changed if not any(place is known for known in places)]


def _has_settled(places: list[Place], first: list[Node], following: list[Node], changed: list[Place]) -> bool:
    """Whether a turn leaves a state like the one that it began with. If not, bring the state nearer to that."""
    is_same = not changed
    for place, old, new in zip(places, first, following, strict=True):
        if new.shape != old.shape or new.dtype.kind == "c":
            refuse("a variable of its loop is complex, or changes its shape")
        if (dtype := record.common_dtype([old, new])) != old.dtype and isinstance(place, CellType):
            _write(place, record.cast(old, dtype))
            is_same = False
    for place in changed:
        if isinstance(place, Storage) or _is_numeric(state_of(place)):
            places.append(place)
        else:
            # It cannot be carried along. If the next turn or what follows reads it, the function is refused.
            set_state(place, UNSET)
    return is_same


def _is_numeric(thing: Any) -> bool:
    return isinstance(thing, (*NUMBERS, Array)) or type(thing) is Proxy


def _read(place: Place) -> Node:
    if isinstance(place, Storage):
        return record.as_node(place.read(np.arange(place.size)))
    if not _is_numeric(value := state_of(place)):
        refuse("the variables of its loop change their kind from turn to turn")
    return record.as_node(value_of(value))


def _write(place: Place, value: Node) -> None:
    if isinstance(place, Storage):
        place.write(np.arange(place.size), value)
    else:
        place.cell_contents = wrap(value)
