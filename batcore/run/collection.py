"""Keeping the draws of a run as its blocks arrive."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batcore.errors import BackendError
from batcore.plugin.contract import Draws
from batcore.stats.types import Array

# Above 32 MB, the C library maps an array by itself and gives its memory back when it is freed.
LARGE_ARRAY_BYTES = 33 * 2**20
MOST_SMALL_PARTS = 2000


def per_draw(block: Draws) -> dict[str, Array]:
    """The block's arrays that have an entry for each draw."""
    arrays = {"points": block.points, "log_posterior": block.log_posterior, "weights": block.weights}
    arrays |= {f"statistics/{name}": values for name, values in block.statistics.items()}
    return {name: values for name, values in arrays.items() if values is not None}


def with_arrays(block: Draws, arrays: Mapping[str, Array]) -> Draws:
    statistics = {name.partition("/")[2]: values for name, values in arrays.items() if "/" in name}
    own: dict[str, Any] = {name: arrays.get(name) for name in ("points", "log_posterior", "weights")}
    return dataclasses.replace(block, **own, statistics=statistics)


def join(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


class Collection:
    """The run so far. Draws are thinned as they arrive, so that those dropped never add up in memory."""

    def __init__(self, thin: int):
        self.thin = thin
        self.made = 0
        self.parts: list[dict[str, Array]] = []
        self.newest: dict[str, Array] | None = None
        self.latest: Draws | None = None
        self._merged = 0

    def add(self, block: Draws) -> None:
        arrays, length = per_draw(block), block.points.shape[1]
        self.newest = None
        if length and not block.warmup:
            if self.parts:
                if (block.weights is not None) != self.is_weighted:
                    raise BackendError("A sampler must give weights with all of its blocks, or with none.")
                # The first block names the statistics: a run may resume under an engine's version that has others.
                unknown = np.full(block.points.shape[:2], np.nan)
                arrays = {name: arrays.get(name, unknown) for name in self.parts[0]}
            if self.thin > 1 and block.weights is None:
                kept = (self.made + np.arange(length)) // block.walkers % self.thin == 0
                arrays = {name: values[:, kept] for name, values in arrays.items()}
            self.parts.append(arrays)
            self.made, self.newest = self.made + length, arrays
            self._merge_small_parts()
        self._update(block)

    def _merge_small_parts(self) -> None:
        """The system takes large arrays back when they are freed, but not the heap that held many small ones."""
        small = self.parts[self._merged :]
        if len(small) * small[-1]["points"].nbytes > LARGE_ARRAY_BYTES or len(small) > MOST_SMALL_PARTS:
            self.parts[self._merged :] = [join(small)]
            self._merged = len(self.parts)

    def _update(self, block: Draws) -> None:
        earlier = self.latest or block
        if not block.points.shape[1]:
            block = dataclasses.replace(with_arrays(block, per_draw(earlier)), walkers=earlier.walkers)
        self.latest = dataclasses.replace(
            block,
            problems=tuple(dict.fromkeys([*earlier.problems, *block.problems])),
            info={**earlier.info, **block.info},
            evidence=block.evidence or earlier.evidence,
        )

    @property
    def has_draws(self) -> bool:
        return self.latest is not None and self.latest.points.size > 0

    @property
    def is_weighted(self) -> bool:
        return bool(self.parts) and "weights" in self.parts[0]

    def kept_of(self, made: int) -> int:
        """How many draws are kept of the first `made`."""
        walkers = self.latest.walkers if self.latest else 1
        rounds, rest = divmod(made, walkers * self.thin)
        return rounds * walkers + min(rest, walkers)

    def column(self, index: int, made: int) -> Array:
        chains = np.concatenate([part["points"][:, :, index] for part in self.parts], axis=1)
        return self._by_walker(chains[:, : self.kept_of(made)])

    def finish(self, made: int | None) -> Draws:
        """Join the blocks, and let go of each as it is copied. Each parameter's draws lie together in memory."""
        assert self.latest is not None
        if not self.parts:
            return self.latest
        length = sum(part["points"].shape[1] for part in self.parts)
        length = length if made is None or self.is_weighted else min(length, self.kept_of(made))
        chains, _, dim = self.parts[0]["points"].shape
        joined = {
            name: np.empty((chains, length), np.result_type(*{part[name].dtype for part in self.parts}))
            for name in self.parts[0]
            if name != "points"
        }
        joined["points"] = np.empty((dim, chains, length)).transpose(1, 2, 0)
        self.parts.reverse()
        start = 0
        while self.parts:
            for name, values in self.parts.pop().items():
                place = joined[name][:, start : start + values.shape[1]]
                place[...] = values[:, : place.shape[1]]
            start += place.shape[1]
        return dataclasses.replace(
            with_arrays(self.latest, {n: self._by_walker(v) for n, v in joined.items()}), warmup=False
        )

    def _by_walker(self, chains: Array) -> Array:
        """Put each walker's draws in a row. Alternating, they would look independent to any estimate of ESS."""
        walkers = self.latest.walkers if self.latest else 1
        return (
            chains
            if walkers == 1
            else chains[:, np.argsort(np.arange(chains.shape[1]) % walkers, kind="stable")]
        )
