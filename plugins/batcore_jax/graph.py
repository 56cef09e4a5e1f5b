"""The record of a calculation: operations on arrays, each stored once however often it is met."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np


class Variable(NamedTuple):
    """The operation of a node that stands for what a solver passes to the function that it calls."""

    level: int
    position: int
    dtype: np.dtype


class Node:
    """An array: a constant, a parameter, or the result of a JAX operation on other nodes."""

    __slots__ = ("constant", "dtype", "inputs", "level", "number", "operation", "shape")

    def __init__(
        self,
        number: int,
        operation: Any,
        inputs: tuple[Node, ...],
        shape: tuple[int, ...],
        dtype: np.dtype,
        constant: np.ndarray | None = None,
    ) -> None:
        self.number = number
        self.operation = operation
        self.inputs = inputs
        self.shape = shape
        self.dtype = dtype
        self.constant = constant
        self.level: int = max([x.level for x in inputs], default=0)
        """How deep within solvers the innermost variable lies that it depends on."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Graph:
    """Makes nodes. Equal expressions are one node, so the paths through a function share their work."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def node(
        self,
        operation: Hashable,
        inputs: tuple[Node, ...],
        shape: tuple[int, ...],
        dtype: Any,
    ) -> Node:
        key = (operation, inputs, shape)
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(len(self._nodes), operation, inputs, shape, np.dtype(dtype))
        return node

    def variable(self, variable: Variable, shape: tuple[int, ...]) -> Node:
        node = self.node(variable, (), shape, variable.dtype)
        node.level = variable.level
        return node

    def constant(self, value: Any) -> Node:
        """A snapshot of the value, which later changes to the data do not reach."""
        array = np.asarray(value)
        # JAX takes neither a foreign byte order, nor a long double that is only another name for a double.
        array = array.astype(f"{array.dtype.kind}{array.dtype.itemsize}", copy=False)
        content = array.tobytes()
        key = (array.dtype, array.shape, content)
        if (node := self._nodes.get(key)) is None:
            snapshot = np.frombuffer(content, array.dtype).reshape(array.shape)
            node = self._nodes[key] = Node(len(self._nodes), None, (), array.shape, array.dtype, snapshot)
        return node


def ancestors(roots: Iterable[Node]) -> list[Node]:
    """The roots and all that they depend on, each after its inputs."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        for node in pending.pop().inputs:
            if node not in seen:
                seen.add(node)
                pending.append(node)
    return sorted(seen, key=lambda node: node.number)
