"""The memory behind an array and its views, for code that assigns into arrays."""

import itertools
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.graph import Node
from batcore_jax.trace import PIECES_IN_A_STEP, current, refuse

clock = itertools.count()
"""Orders the making of arrays and the beginnings of regions."""
State = tuple[np.ndarray, np.ndarray]


class Storage:
    """Remembers which assignment each element came from.

    Nothing is ever overwritten, so the user's own array is safe as the first piece, and an element depends
    on nothing but the value last assigned to it.
    """

    def __init__(self, value: Any, *, writeable: bool = True) -> None:
        self.dtype = value.dtype
        self.size = value.size
        self.writeable = writeable
        self.version = 0
        self.created = next(clock)
        self._pieces = [(value, current().run)]
        self._piece = self._offset = np.empty(0, int)

    def write(self, positions: np.ndarray, value: Any) -> None:
        """Assign a value of the shape of `positions`, cast to the array's type as NumPy does."""
        if not self.writeable:
            refuse("it assigns to an array that is read-only, or shares its memory with another")
        trace = current()
        trace.step()
        if trace.journal is not None:
            trace.journal.changes(self)
        if self.version == 0:
            self._piece, self._offset = self.state()
        self._piece[positions] = len(self._pieces)
        self._offset[positions] = np.arange(positions.size).reshape(positions.shape)
        self._pieces.append((record.cast(value, self.dtype), trace.run))
        self.version += 1

    def read(self, positions: np.ndarray) -> Any:
        if self.version == 0 or positions.size == 0:
            return record.take(self._value(0), positions)
        pieces, offsets = self._piece[positions], np.asarray(self._offset[positions])
        if positions.ndim == 0:
            return record.take(self._value(pieces), offsets)
        # Sorted by piece, the elements are a run from each; one more `take` restores their order.
        order = np.argsort(pieces, axis=None, kind="stable")
        used, starts = np.unique(pieces.ravel()[order], return_index=True)
        if len(used) == 1:
            return record.take(self._value(used[0]), offsets)
        runs = np.split(offsets.ravel()[order], starts[1:])
        current().step(len(used) // PIECES_IN_A_STEP)
        parts = [self._part(piece, run) for piece, run in zip(used, runs, strict=True)]
        return record.take(record.join(parts), np.argsort(order).reshape(positions.shape))

    def state(self) -> State:
        if self.version == 0:
            return np.zeros(self.size, int), np.arange(self.size)
        return self._piece.copy(), self._offset.copy()

    def restore(self, state: State) -> None:
        self._piece, self._offset = state[0].copy(), state[1].copy()
        self.version += 1

    def merged(self, condition: Node, yes: State, no: State) -> State:
        """The state that is `yes` where the condition holds and `no` elsewhere."""
        positions: np.ndarray = np.flatnonzero((yes[0] != no[0]) | (yes[1] != no[1]))
        if not positions.size:
            return yes
        positions = positions.reshape(()) if positions.size == 1 else positions
        before, sides = self.state(), []
        for state in (yes, no):
            self.restore(state)
            sides.append(self.read(positions))
        self.write(positions, record.select(condition, *sides))
        after = self.state()
        self.restore(before)
        return after

    def _part(self, piece: int, offsets: np.ndarray) -> Any:
        value = self._value(piece)
        return value if value.size == len(offsets) == 1 else record.take(value, offsets)

    def _value(self, piece: Any) -> Any:
        value, run = self._pieces[piece]
        require_fresh(value, run)
        return value


def require_fresh(value: Any, run: int) -> None:
    if isinstance(value, Node) and run != current().run:
        refuse("it uses a value that an earlier call left behind")
