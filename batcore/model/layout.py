"""The map between named parameters and flat vectors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.stats.types import Array


class Layout:
    """Parameters ravelled and joined in order. Each column has a label, such as "mu" or "theta[2]"."""

    # The names whose values are given out as integers. A flat vector holds them as floats.
    integers: frozenset[str] = frozenset()

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], integers: Iterable[str] = ()):
        self.shapes, self.integers = dict(shapes), frozenset(integers)
        self.slices: dict[str, slice] = {}
        self.elements: dict[str, tuple[str, tuple[int, ...]]] = {}
        for name, shape in self.shapes.items():
            self.slices[name] = slice(len(self.elements), len(self.elements) + math.prod(shape))
            for index in np.ndindex(shape):
                label = f"{name}[{','.join(map(str, index))}]" if shape else name
                if label in self.elements:
                    raise ModelError(
                        f"{label!r} names both a parameter and an element of one. Rename either."
                    )
                self.elements[label] = (name, index)
        self.labels = tuple(self.elements)
        self.dim = len(self.labels)

    @property
    def is_integer(self) -> Array:
        return self.join({name: name in self.integers for name in self.shapes}) > 0

    def split(self, points: Any) -> dict[str, Any]:
        """Views by name of an array whose last axis is the flat vector."""
        lead = points.shape[:-1]
        return self._typed(
            {name: points[..., at].reshape(lead + self.shapes[name]) for name, at in self.slices.items()}
        )

    def named(self, point: Array) -> dict[str, Any]:
        """One point by name, as NumPy scalars and arrays of their own, which a function may change."""
        return self._typed(
            {
                name: point[at].reshape(shape).copy() if (shape := self.shapes[name]) else point[at.start]
                for name, at in self.slices.items()
            }
        )

    def join(self, values: Mapping[str, Any], lead: tuple[int, ...] = ()) -> Array:
        """The flat vectors, of shape (*lead, dim), for values by name."""
        points = np.empty((*lead, self.dim))
        for name, at in self.slices.items():
            shaped = np.broadcast_to(values[name], lead + self.shapes[name])
            points[..., at] = shaped.reshape(*lead, at.stop - at.start)
        return points

    def describe(self, point: Array, digits: int = 10) -> str:
        pairs = [f"{label}={value:.{digits}g}" for label, value in zip(self.labels, point, strict=True)]
        return ", ".join(pairs[:30]) + (", …" if len(pairs) > 30 else "")

    def _typed(self, values: dict[str, Any]) -> dict[str, Any]:
        for name in self.integers:
            values[name] = np.round(values[name]).astype(int)
        return values
