"""Parts a graph into its data and its structure, which is the same for all data sets of a model."""

from typing import Any, NamedTuple

import numpy as np

from batcore_jax import operations
from batcore_jax.graph import Node


class Strides(NamedTuple):
    """Positions at even steps along each axis, as those of a slice are. XLA gains from knowing them."""

    first: int
    steps: tuple[int, ...]

    def positions(self, shape: tuple[int, ...]) -> np.ndarray:
        along = (step * index for step, index in zip(self.steps, np.indices(shape, sparse=True), strict=True))
        return np.asarray(sum(along, self.first))


class Step(NamedTuple):
    """A node, with the places of its inputs among the steps. A constant's operation is None, or its `Strides`."""

    operation: Any
    inputs: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


def strides_of(positions: np.ndarray) -> Strides | None:
    if not positions.size:
        return None
    first, axes = int(positions.flat[0]), range(positions.ndim)
    seconds = (tuple(int(j == k and positions.shape[k] > 1) for j in axes) for k in axes)
    strides = Strides(first, tuple(int(positions[second]) - first for second in seconds))
    is_even = positions.size == 1 or np.array_equal(positions, strides.positions(positions.shape))
    return strides if is_even else None


def parted(nodes: list[Node]) -> tuple[tuple[Step, ...], dict[int, np.ndarray]]:
    """The steps that lead to the last node, and the constants by their places among them."""
    steps: list[Step] = []
    constants: dict[int, np.ndarray] = {}
    places: dict[Node, int] = {}
    indexes: dict[Node, int] = {}

    def place_of(node: Node, is_index: bool = False) -> int:
        known = indexes if is_index and node.constant is not None else places
        # A datum may by chance equal another number, so each use of a single number has a place of its own.
        if node.constant is not None and (node not in known or (node.size == 1 and not is_index)):
            known[node] = len(steps)
            constants[len(steps)] = node.constant
            steps.append(Step(strides_of(node.constant) if is_index else None, (), node.shape, node.dtype))
        return known[node]

    for node in nodes:
        if node.constant is None:
            is_take = node.operation is operations.take
            inputs = tuple(place_of(source, is_take and k == 1) for k, source in enumerate(node.inputs))
            places[node] = len(steps)
            steps.append(Step(node.operation, inputs, node.shape, node.dtype))
    place_of(nodes[-1])
    return tuple(steps), constants


def nodes_of(steps: tuple[Step, ...]) -> list[Node]:
    """A graph of this structure, numbered by place. Zeros, which take no memory, stand for the data."""
    nodes: list[Node] = []
    for operation, inputs, shape, dtype in steps:
        constant = None
        if isinstance(operation, Strides):
            constant = operation.positions(shape).astype(dtype)
            operation = None
        elif operation is None:
            constant = np.broadcast_to(np.zeros((), dtype), shape)
        nodes.append(Node(len(nodes), operation, tuple(nodes[k] for k in inputs), shape, dtype, constant))
    return nodes
