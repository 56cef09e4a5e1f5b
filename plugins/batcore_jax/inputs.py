"""How the constants of a graph become the few arrays that its compiled form takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from batcore_jax.graph import Node

# Each array that goes in costs time in every call, so those up to this size are put end to end.
LARGEST_PACKED = 256


class Inputs:
    """Each request is for some constants of one shape, as the rows of an array. All are made before any is read."""

    def __init__(self) -> None:
        self._places: dict[tuple[int, ...], tuple[int, int | None]] = {}
        self._requests: list[list[tuple[int, ...]]] = []
        self._packs: dict[np.dtype, int] = {}
        self.kinds: list[jax.ShapeDtypeStruct] = []

    def request(self, nodes: Sequence[Node]) -> None:
        numbers, first = tuple(node.number for node in nodes), nodes[0]
        if numbers in self._places:
            return
        size = len(nodes) * first.size
        is_packed = size <= LARGEST_PACKED
        at = self._packs.setdefault(first.dtype, len(self.kinds)) if is_packed else len(self.kinds)
        if at == len(self.kinds):
            self._requests.append([])
            self.kinds.append(
                jax.ShapeDtypeStruct((0,) if is_packed else (len(nodes), *first.shape), first.dtype)
            )
        start = self.kinds[at].shape[0] if is_packed else None
        if start is not None:
            self.kinds[at] = jax.ShapeDtypeStruct((start + size,), first.dtype)
        self._places[numbers] = at, start
        self._requests[at].append(numbers)

    def arrays(self, constants: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        found = []
        for requests, kind in zip(self._requests, self.kinds, strict=True):
            parts = [constants[number].ravel() for numbers in requests for number in numbers]
            found.append((np.concatenate(parts) if len(parts) > 1 else parts[0]).reshape(kind.shape))
        return found

    def read(self, arrays: Sequence[Any], nodes: Sequence[Node]) -> Any:
        at, start = self._places[tuple(node.number for node in nodes)]
        if start is None:
            return arrays[at]
        part = jax.lax.slice_in_dim(arrays[at], start, start + len(nodes) * nodes[0].size)
        return part.reshape(len(nodes), *nodes[0].shape)
