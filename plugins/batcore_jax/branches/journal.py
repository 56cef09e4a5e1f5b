"""Notes what a stretch of code changes, undoes it, and merges the changes of two paths."""

from __future__ import annotations

from collections import deque
from types import CellType
from typing import Any

import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.branches.paths import choose
from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Proxy
from batcore_jax.storage import Storage, clock
from batcore_jax.trace import refuse
from batcore_jax.values import NUMBERS, value_of

UNSET: Any = object()
"""The content of a variable that has none, or none that the paths can agree on."""

States = dict[int, Any]
# How far back two running totals are searched for their common part: an arm seldom adds more terms.
LINKS_COMPARED = 4


class Journal:
    """The variables, arrays, lists and dicts from outside a region, as they were when it began."""

    def __init__(self, parent: Journal | None, cells: tuple[CellType, ...]) -> None:
        self.parent = parent
        self.began = next(clock)
        self.reversible = True
        self._entries: dict[int, tuple[Any, Any]] = {id(cell): (cell, state_of(cell)) for cell in cells}
        self.made: dict[int, tuple[Any, int]] = parent.made if parent else {}

    def makes(self, container: Any) -> None:
        self.made[id(container)] = (container, next(clock))

    def changes(self, thing: Storage | list[Any] | dict[Any, Any]) -> None:
        if id(thing) not in self._entries and not self._is_new(thing):
            self._entries[id(thing)] = (thing, state_of(thing))
            if self.parent:
                self.parent.changes(thing)

    def changes_anything(self) -> None:
        self.reversible = False
        if self.parent:
            self.parent.changes_anything()

    @property
    def things(self) -> list[Any]:
        """The region's variables, and all else that has changed."""
        return [thing for thing, _ in self._entries.values()]

    @property
    def reaches_outside(self) -> bool:
        """Whether more than the function's own variables changed."""
        return not self.reversible or any(type(thing) is not CellType for thing in self.things)

    def undo(self) -> States:
        """Go back to the beginning, and return the states that were reached."""
        if not self.reversible:
            refuse("it changes a global variable or an iterator under a condition")
        reached = {key: state_of(thing) for key, (thing, _) in self._entries.items()}
        self.restore({})
        return reached

    def restore(self, states: States) -> None:
        for key, (thing, original) in self._entries.items():
            set_state(thing, states.get(key, original))

    def merge(self, condition: Node, yes: States, no: States) -> States:
        merged = {}
        for key, (thing, original) in self._entries.items():
            pair = yes.get(key, original), no.get(key, original)
            if isinstance(thing, Storage):
                merged[key] = thing.merged(condition, *pair)
            elif isinstance(thing, CellType):
                merged[key] = self.merge_values(condition, *pair)
            elif (items := self._merge_items(condition, *pair)) is not UNSET:
                merged[key] = items
            else:
                refuse("what a list or dict holds depends on a condition on the parameters")
        return merged

    def merge_values(self, condition: Node, yes: Any, no: Any) -> Any:
        if yes is no or (type(yes) is type(no) and isinstance(yes, int | str) and yes == no):
            return yes
        if all(isinstance(x, NUMBERS) or type(x) is Proxy for x in (yes, no)):
            return Proxy(_choose_sum(condition, value_of(yes), value_of(no)))
        if (
            isinstance(yes, Array)
            and isinstance(no, Array)
            and (yes.shape, yes.dtype) == (no.shape, no.dtype)
        ):
            merged = Array(choose(condition, yes.read(), no.read()))
            for side in (yes, no):
                if not self._is_new(side.storage):
                    # On one path only, the variable is another name for an older array. An assignment
                    # through either name could not be followed, so both become read-only.
                    side.storage.writeable = merged.storage.writeable = False
            return merged
        if type(yes) is type(no) and (type(yes) is tuple or (self._is_new(yes) and self._is_new(no))):
            return self._merge_items(condition, yes, no)
        return UNSET

    def _merge_items(self, condition: Node, yes: Any, no: Any) -> Any:
        if len(yes) != len(no) or (isinstance(yes, dict) and list(yes) != list(no)):
            return UNSET
        pairs = (
            zip(yes.values(), no.values(), strict=True)
            if isinstance(yes, dict)
            else zip(yes, no, strict=True)
        )
        items = [a if a is b else self.merge_values(condition, a, b) for a, b in pairs]
        if any(item is UNSET for item in items):
            return UNSET
        return dict(zip(yes, items, strict=True)) if isinstance(yes, dict) else type(yes)(items)

    def _is_new(self, thing: Any) -> bool:
        made = thing.created if isinstance(thing, Storage) else self.made.get(id(thing), (None, -1))[1]
        return made > self.began


def _choose_sum(condition: Node, yes: Any, no: Any) -> Node:
    """Keeps a running total a plain sum: `t + a if c else t + b` is `t + (a if c else b)`."""
    (first, *_), (second, *_) = sums = _partial_sums(yes), _partial_sums(no)
    shared = next((total for total in sums[0] if total in sums[1]), None)
    if shared is None or first is second or {first.dtype, second.dtype} != {record.FLOAT}:
        return choose(condition, first, second)
    return record.add(shared, choose(condition, sums[0][shared](), sums[1][shared]()))


def _partial_sums(value: Any) -> dict[Node, Any]:
    """The last few stages of a running total, each with a function that gives what was added since."""
    node = record.as_node(value)
    stages: dict[Node, Any] = {node: lambda: np.float64(0)}
    links: list[Node] = []
    while len(links) < LINKS_COMPARED and getattr(node.operation, "function", None) in (
        jnp.add,
        jnp.subtract,
    ):
        links.append(node)
        node = node.inputs[0]
        stages[node] = lambda links=tuple(links): _replayed(links)
    return stages


def _replayed(links: tuple[Node, ...]) -> Any:
    total: Any = np.float64(0)
    for link in reversed(links):
        total = record.elementwise(link.operation, [total, link.inputs[1]], link.dtype)
    return total


def state_of(thing: Any) -> Any:
    if isinstance(thing, CellType):
        try:
            return thing.cell_contents
        except ValueError:
            return UNSET
    if isinstance(thing, Storage):
        return thing.state()
    return dict(thing) if isinstance(thing, dict) else list(thing)


def set_state(thing: Any, state: Any) -> None:
    if isinstance(thing, CellType):
        thing.cell_contents = state
        if state is UNSET:
            del thing.cell_contents
    elif isinstance(thing, Storage):
        thing.restore(state)
    else:
        thing.clear()
        (thing.extend if isinstance(thing, list | deque) else thing.update)(state)
