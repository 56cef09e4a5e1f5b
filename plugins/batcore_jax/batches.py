"""Runs a function of one point over any number of points, with one XLA compilation."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A chunk computes about this many array elements: few enough that a call for one point stays cheap.
CHUNK_ELEMENTS = 2**15
# The most points in a chunk: a call for one point pays for all of them.
MAX_WIDTH = 64
# Every call copies a whole block in and out, however few of its rows are used.
BLOCK_NUMBERS = 2**13
# A costly function gets smaller blocks, so that there are enough of them to share among threads.
BLOCK_ELEMENTS = 2**24
# Below this many elements in a call, starting threads costs more than it gains.
THREAD_ELEMENTS = 2**21


class Batched:
    """Maps any data of the given kinds, and (n, dim), to (n, columns).

    Points go to XLA in blocks of one shape, and through a loop over as many fixed-width chunks as they
    fill. Every row therefore meets the same machine code, whatever its neighbours and their number.
    """

    def __init__(
        self, function: Callable[[Any, Any], Any], kinds: list[Any], dim: int, columns: int, cost: int
    ) -> None:
        self._dim, self._columns, self._cost = dim, columns, max(cost, 1)
        width = min(_power_of_two(CHUNK_ELEMENTS // self._cost), MAX_WIDTH)
        rows = min(BLOCK_NUMBERS // max(dim, 1), BLOCK_ELEMENTS // self._cost)
        self._width, self._rows = width, max(_power_of_two(rows), width)

        def run_block(block: Any, *data: Any) -> Any:
            def run_chunk(index: Any, found: Any) -> Any:
                points = jax.lax.dynamic_slice_in_dim(block, index * width, width)[:, :dim]
                chunk = jax.vmap(lambda point: function(data, point))(points).reshape(width, columns)
                return jax.lax.dynamic_update_slice_in_dim(found, chunk, index * width, 0)

            return jax.lax.fori_loop(0, block[-1, 0].astype(int), run_chunk, jnp.zeros((self._rows, columns)))

        # A last row holds the number of chunks: a second argument would cost a second transfer.
        self._shape = (self._rows + 1, max(dim, 1))
        with jax.enable_x64(True):
            self._run = (
                jax.jit(run_block).lower(jax.ShapeDtypeStruct(self._shape, np.float64), *kinds).compile()
            )

    def __call__(self, data: list[Any], points: np.ndarray) -> np.ndarray:
        found = np.empty((len(points), self._columns))
        starts = range(0, len(points), self._rows)
        threads = min(len(starts), _cores()) if len(points) * self._cost > THREAD_ELEMENTS else 1
        if threads <= 1:
            self._fill(found, data, points, starts)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda k: self._fill(found, data, points, starts[k::threads]), range(threads)))
        return found

    def _fill(self, found: np.ndarray, data: list[Any], points: np.ndarray, starts: range) -> None:
        block = np.empty(self._shape)
        with jax.enable_x64(True):
            for start in starts:
                part = points[start : start + self._rows]
                chunks = -(-len(part) // self._width)
                block[: len(part), : self._dim] = part
                # Padding repeats a real point, on which any loop inside the function is known to end.
                block[len(part) : chunks * self._width, : self._dim] = part[-1]
                block[-1, 0] = chunks
                found[start : start + len(part)] = np.asarray(self._run(block, *data))[: len(part)]


def _power_of_two(limit: int) -> int:
    return 1 << (max(limit, 1).bit_length() - 1)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
