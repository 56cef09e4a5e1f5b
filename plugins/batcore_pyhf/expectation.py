"""The expected counts of a HistFactory model (Cranmer and others, CERN-OPEN-2012-016), in a few array operations.

A sample's bin is its nominal content plus its shifts, times its factors. The interpolations are pyhf's defaults: a
polynomial of sixth order between −1 and +1, and beyond them a straight line for a histosys ("code4p") or an exponential
for a normsys ("code4"). The number of operations does not grow with the channels, samples or modifiers.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.plugin import Array

_ORDERS = np.arange(1, 7)
# The value less 1, the slope and the curvature of 1 + Σ aₖ αᵏ at +1 and at −1, for each aₖ.
_AT_THE_ENDS = np.array(
    [
        factor * end ** (_ORDERS - derivative)
        for derivative, factor in enumerate([_ORDERS**0, _ORDERS, _ORDERS * (_ORDERS - 1)])
        for end in (1.0, -1.0)
    ]
)


class Expectation:
    """The curve of a `CountFit`, whose x counts the bins of all channels.

    `sizes` has the model's parameters, with 0 for a scalar. `labels` has the scalars that stand for each modifier.
    Tables have a row for each sample of a channel, and a column for each bin.
    """

    def __init__(self, channels: list[Any], sizes: Mapping[str, int], labels: Mapping[str, list[str]]):
        self.__name__ = "HistFactory"
        self._scalars = [name for name, size in sizes.items() if not size]
        self._vectors = {name: size for name, size in sizes.items() if size}
        elements = [f"{name}[{index}]" for name, size in self._vectors.items() for index in range(size)]
        # The values begin with a 1, which pads the tables of factors.
        position = {label: at for at, label in enumerate(self._scalars + elements, start=1)}
        edges = np.cumsum([0, *(len(channel["samples"][0]["data"]) for channel in channels)])
        self.starts = {channel["name"]: int(start) for channel, start in zip(channels, edges, strict=False)}
        self._nominal = np.zeros((max(len(channel["samples"]) for channel in channels), edges[-1]))

        shifts: dict[int, Array] = {}
        norms: dict[int, Array] = {}
        layers: list[Any] = []
        samples = [
            (at, *pair) for at, channel in enumerate(channels) for pair in enumerate(channel["samples"])
        ]
        self._sample_of = np.zeros(self._nominal.shape, dtype=int)
        # A staterror that channels share has a parameter for each of their bins, in the channels' order.
        used: dict[tuple[str, str], int] = {}
        for number, (at, row, sample) in enumerate(samples):
            cells, bins = (row, slice(edges[at], edges[at + 1])), len(sample["data"])
            self._nominal[cells], self._sample_of[cells] = sample["data"], number
            factors = []
            for (name, kind), data in {
                (m["name"], m["type"]): m["data"] for m in sample["modifiers"]
            }.items():
                own = [position[label] for label in labels[name]]
                if kind == "histosys":
                    table = shifts.setdefault(own[0], np.zeros((2, *self._nominal.shape)))
                    table[:, *cells] = np.array([data["hi_data"], data["lo_data"]]) - self._nominal[cells]
                elif kind == "normsys":
                    norms.setdefault(own[0], np.ones((2, len(samples))))[:, number] = data["hi"], data["lo"]
                elif kind == "staterror":
                    start = used.get((name, sample["name"]), 0)
                    used[name, sample["name"]] = start + bins
                    factors.append(own[start : start + bins])
                else:
                    factors.append(own)
            layers += [np.zeros_like(self._sample_of) for _ in factors[len(layers) :]]
            for layer, factor in zip(layers, factors, strict=False):
                layer[cells] = factor
        self._layers = layers
        self._shifts = _Shifts(shifts) if shifts else None
        self._norms = _Norms(norms) if norms else None

    def __call__(self, x: Array, /, **parameters: Any) -> Any:
        scalars = np.stack([1.0, *(parameters[name] for name in self._scalars)])
        vectors = [np.broadcast_to(parameters[name], size) for name, size in self._vectors.items()]
        values = np.concatenate([scalars, *vectors])
        table = self._nominal
        if self._shifts:
            table = table + np.reshape(self._shifts(scalars), table.shape)
        if self._norms:
            table = table * self._norms(scalars)[self._sample_of]
        for layer in self._layers:
            table = table * values[layer]
        return np.sum(table, axis=0)[np.clip(np.rint(x).astype(int), 0, self._nominal.shape[1] - 1)]


class _Shifts:
    """All histosys, from each parameter's position and the changes that it makes at +1 and −1."""

    def __init__(self, changes: Mapping[int, Array]):
        self._positions = np.array(list(changes))
        up, down = np.stack(list(changes.values()), axis=1).reshape(2, len(changes), -1)
        self._odd_and_even = np.concatenate([up - down, up + down]) / 2

    def __call__(self, values: Any) -> Any:
        alpha = values[self._positions]
        inside = np.minimum(np.maximum(alpha, -1.0), 1.0)
        square = inside * inside
        even = alpha * inside * (15 - square * (10 - 3 * square)) / 8
        return np.matmul(np.concatenate([alpha, even]), self._odd_and_even)


class _Norms:
    """All normsys, from each parameter's position and its factor on each sample at +1 and −1."""

    def __init__(self, factors: Mapping[int, Array]):
        self._positions = np.array(list(factors))
        up, down = np.stack(list(factors.values()), axis=1)
        log_up, log_down = np.log(up), np.log(down)
        ends = [up - 1, down - 1, up * log_up, -down * log_down, up * log_up**2, down * log_down**2]
        self._coefficients = list(np.tensordot(np.linalg.inv(_AT_THE_ENDS), ends, axes=1))
        self._logs = np.concatenate([log_up, -log_down])

    def __call__(self, values: Any) -> Any:
        alpha = values[self._positions]
        below_one, above_minus_one = np.minimum(alpha, 1.0), np.maximum(alpha, -1.0)
        beyond = np.concatenate([alpha - below_one, alpha - above_minus_one])
        inside = np.maximum(below_one, -1.0)[:, None]
        polynomial = 0.0
        for coefficient in self._coefficients[::-1]:
            polynomial = (polynomial + coefficient) * inside
        return np.prod(1 + polynomial, axis=0) * np.exp(np.matmul(beyond, self._logs))
