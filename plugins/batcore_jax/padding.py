"""Lengthens a graph's arrays to a few round sizes, so that data sets with more or fewer events have one structure.

The method is our own. Axes that must have equal lengths are tied into one. Such an axis is lengthened if all that is
done with it is known here, and otherwise stays as it is. Each added row repeats the last real one, so it brings in
no NaN and no new extreme; a sum or a product over the axis takes its neutral number there instead.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np
from jax.scipy.linalg import solve_triangular

from batcore_jax import operations
from batcore_jax.graph import Node
from batcore_jax.operations import Call, Elementwise, Slot
from batcore_jax.structure import strides_of

# What stands in the added rows of each reduction's argument; None where a repeated row changes nothing.
_NEUTRAL: dict[Any, Any] = {
    jnp.sum: 0, jnp.nansum: 0, jnp.count_nonzero: 0, jnp.prod: 1, jnp.nanprod: 1, jsp.logsumexp: -np.inf,
    operations.largest: None, operations.smallest: None, jnp.any: None, jnp.all: None,
}  # fmt: skip
_BY_ELEMENT = (jnp.real, jnp.imag, jnp.angle, jnp.sinc, jnp.i0, jnp.isposinf, jnp.isneginf)
# Fewer rows than this cost little beside the rest of a run, and each size costs a compilation.
_SMALLEST_STEP = 32
# From this length on, the work on the added rows counts for more than compiling does.
_LONG = 8192


def round_size(length: int, is_alone: bool) -> int:
    """At most a quarter more, but for a short axis that no other multiplies."""
    step = max((1 << (length.bit_length() - 1)) // (4 if length < _LONG else 16), 1)
    if is_alone:
        step = max(step, _SMALLEST_STEP if length > _SMALLEST_STEP // 2 else _SMALLEST_STEP // 2)
    return -(-length // step) * step


class _Axis:
    def __init__(self, length: int) -> None:
        self.length, self.is_free, self.is_alone = length, length > 1, True
        self.parent: _Axis | None = None

    @property
    def root(self) -> "_Axis":
        axis = self
        while axis.parent is not None:
            axis = axis.parent
        return axis

    @property
    def size(self) -> int:
        root = self.root
        return round_size(root.length, root.is_alone) if root.is_free else root.length

    def tie(self, other: "_Axis") -> None:
        if (own := self.root) is not (root := other.root):
            own.parent, root.is_free = root, root.is_free and own.is_free


def _hold(axes: Sequence[_Axis]) -> None:
    for axis in axes:
        axis.root.is_free = False


def _broadcast(axes: Sequence[_Axis], sources: Sequence[_Axis]) -> None:
    for axis, source in zip(axes[::-1], sources[::-1], strict=False):
        if axis.length == source.length:
            axis.tie(source)


def _picks(node: Node) -> bool:
    return node.operation is operations.take and node.inputs[1].constant is not None


class _Axes:
    """The axes of each node, and what is to be done where one of them ends."""

    def __init__(self, nodes: list[Node]) -> None:
        self.of: dict[Node, list[_Axis]] = {}
        self.masked: dict[Node, list[tuple[int, Any, list[int]]]] = {}
        """The inputs that a node reduces: the place of each, its neutral number, and the reduced axes."""
        self.views: dict[Node, dict[int, int]] = {}
        """For a `take` at fixed positions: the source's axes that it follows from end to end, and with which."""
        self.gapped: set[Node] = set()
        """The joins in which added rows would lie between the pieces."""
        self._read_whole = {source for node in nodes if not _picks(node) for source in node.inputs}
        for node in nodes:
            self.of[node] = [_Axis(length) for length in node.shape]
            if node.constant is None and not self._follow(node):
                _hold([axis for each in (node, *node.inputs) for axis in self.of[each]])
        for axes in self.of.values():
            if len(free := [axis.root for axis in axes if axis.root.is_free]) > 1:
                for axis in free:
                    axis.is_alone = False

    def _follow(self, node: Node) -> bool:
        operation, axes = node.operation, self.of[node]
        if _picks(node):
            return self._take(node, np.asarray(node.inputs[1].constant))
        sources = [self.of[source] for source in node.inputs]
        if isinstance(operation, Elementwise):
            for source in sources:
                _broadcast(axes, source)
        elif operation is operations.take:
            _broadcast(axes, sources[1])
            _hold(sources[0])
        elif operation is operations.join:
            return self._join(node, sources)
        else:
            return isinstance(operation, Call) and self._call(node, sources)
        return True

    def _join(self, node: Node, sources: list[list[_Axis]]) -> bool:
        if not any(axis.root.is_free for source in sources for axis in source):
            return False
        if len({source.shape for source in node.inputs}) > 1 or node in self._read_whole:
            self.gapped.add(node)
            return True
        # Equal pieces that are only picked from are the rows of a stack.
        self.of[node] = [_Axis(len(sources)), *sources[0]]
        _hold(self.of[node][:1])
        for source in sources:
            _broadcast(sources[0], source)
        return True

    def _take(self, node: Node, positions: np.ndarray) -> bool:
        axes, source = self.of[node], self.of[node.inputs[0]]
        if not positions.size or not source:
            self.views[node] = {}
            return bool(positions.size)
        view = self.views[node] = {}
        if (strides := strides_of(positions)) is None:
            return True
        # A slice must stay one, since it is much faster than positions that are looked up.
        shape = [axis.length for axis in source]
        index = np.unravel_index(positions, shape)
        for k, (axis, step) in enumerate(zip(axes, strides.steps, strict=True)):
            along = np.arange(axis.length).reshape(-1, *(1,) * (len(axes) - k - 1))
            for j in range(len(source) if step else 0):
                if (shape[j], math.prod(shape[j + 1 :])) == (axis.length, step) and (index[j] == along).all():
                    view[j] = k
                    axis.tie(source[j])
            _hold([axis] if step and k not in view.values() else [])
        _hold([axis for j, axis in enumerate(source) if j not in view])
        return True

    def _call(self, node: Node, sources: list[list[_Axis]]) -> bool:
        call, axes = node.operation, self.of[node]
        args, options = jax.tree.unflatten(call.structure, call.arguments)
        if not args or not isinstance(args[0], Slot):
            return False
        first = sources[0]
        if call.function in _BY_ELEMENT:
            _broadcast(axes, first)
        elif call.function in _NEUTRAL:
            neutral, over = _NEUTRAL[call.function], args[1] if len(args) > 1 else options.get("axis")
            if neutral == -np.inf and node.inputs[0].dtype.kind != "f":
                return False
            if any(isinstance(leaf, Slot) for leaf in jax.tree.leaves(over)):
                return False
            reduced = [k % len(first) for k in np.ravel(range(len(first)) if over is None else over) if first]
            kept = [axis for k, axis in enumerate(first) if k not in reduced]
            _broadcast(
                [axis for k, axis in enumerate(axes) if len(axes) == len(kept) or k not in reduced], kept
            )
            for source in sources[1:]:
                _broadcast(first, source)
            self.masked[node] = [] if neutral is None else [(0, neutral, reduced)]
        elif call.function in (jnp.matmul, jnp.dot) and [len(x) in (1, 2) for x in sources] == [True, True]:
            first[-1].tie(sources[1][0])
            _broadcast(axes, first[:-1] + sources[1][1:])
            self.masked[node] = [(0, 0, [len(first) - 1]), (1, 0, [0])]
        elif call.function is operations.sums_at and [len(source) for source in sources] == [1, 1]:
            if first[0].length != sources[1][0].length:
                return False
            first[0].tie(sources[1][0])
            _hold(axes)
            self.masked[node] = [(0, 0, [0])]
        elif call.function is jnp.trapezoid and len(args) <= 2 and isinstance(options.get("axis", -1), int):
            if any(len(source) > 1 for source in sources[1:]):
                return False
            k = options.get("axis", -1) % len(first)
            _broadcast(axes, first[:k] + first[k + 1 :])
            _hold([first[k], *(axis for source in sources[1:] for axis in source)])
        elif call.function is solve_triangular and [len(source) for source in sources] == [2, 2]:
            axes[1].tie(sources[1][1])
            _hold([*first, sources[1][0], axes[0]])
        elif call.function is jnp.searchsorted:
            _broadcast(axes, sources[1])
            _hold(first)
        else:
            return False
        return True


def padded(nodes: list[Node]) -> list[Node]:
    """A graph with the same result, in order."""
    axes = _Axes(nodes)
    made: list[Node] = []
    new: dict[Node, Node] = {}

    def add(operation: Any, inputs: Sequence[Node], shape: Sequence[int], dtype: np.dtype) -> Node:
        made.append(Node(len(made), operation, tuple(inputs), tuple(shape), dtype))
        return made[-1]

    def constant(value: np.ndarray) -> Node:
        node = add(None, (), value.shape, value.dtype)
        node.constant = value
        return node

    for node in nodes:
        shape = [axis.size for axis in axes.of[node]]
        if node.constant is not None:
            new[node] = constant(_lengthened(node.constant, shape))
            continue
        inputs = [new[source] for source in node.inputs]
        if node in axes.views:
            inputs[1] = constant(_positions(node, axes, shape))
        for place, neutral, reduced in axes.masked.get(node, ()):
            for k in reduced:
                source, (axis, *later) = inputs[place], axes.of[node.inputs[place]][k:]
                # Also where no row is added, or a data set of a round size would have a structure of its own.
                if axis.root.is_free:
                    is_real = (np.arange(axis.size) < axis.length).reshape(-1, *(1,) * len(later))
                    choice = constant(is_real), source, constant(np.array(neutral, source.dtype))
                    select = Elementwise(jnp.where, (is_real.dtype, source.dtype, source.dtype))
                    inputs[place] = add(select, choice, source.shape, source.dtype)
        if node.operation is operations.join:
            new[node] = add(node.operation, inputs, [sum(piece.size for piece in inputs)], node.dtype)
        else:
            new[node] = add(node.operation, inputs, shape, node.dtype)
        if node in axes.gapped:
            positions = constant(_lengthened(_real_elements(node.inputs, inputs), shape))
            new[node] = add(operations.take, (new[node], positions), shape, node.dtype)
    return made


def _lengthened(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    for k, size in enumerate(shape):
        if size > array.shape[k]:
            array = array.take(np.arange(size), k, mode="clip")
    return array


def _real_elements(pieces: Sequence[Node], lengthened: Sequence[Node]) -> np.ndarray:
    """Where the elements of some arrays lie, once these are lengthened and put end to end."""
    found, start = [], 0
    for piece, longer in zip(pieces, lengthened, strict=True):
        found.append(
            start + np.arange(longer.size).reshape(longer.shape)[tuple(map(slice, piece.shape))].ravel()
        )
        start += longer.size
    return np.concatenate(found)


def _positions(node: Node, axes: _Axes, shape: list[int]) -> np.ndarray:
    """Where the elements that a node takes lie in its lengthened source."""
    source, positions = axes.of[node.inputs[0]], _lengthened(np.asarray(node.inputs[1].constant), shape)
    if not positions.size or not any(axis.root.is_free for axis in source):
        return positions
    index = list(np.unravel_index(positions, [axis.length for axis in source]))
    for j, k in axes.views[node].items():
        index[j] = np.indices(shape, sparse=True)[k]
    return np.asarray(np.ravel_multi_index(index, [axis.size for axis in source]))
