"""`workers=` and `executor=`, once, for every verb."""

import concurrent.futures
import contextlib
import functools
import math
import os
import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from batcore.errors import BatError, InputError
from batcore.plugin.options import whole_number
from batcore.run import worker

# How long a Dask cluster is taken to keep its size.
RECOUNT_SECONDS = 2.0


class WorkerTraceback(Exception):
    """The text of a traceback from another process, shown as the cause of the error that it ended in."""


class Pool:
    """Runs `function(shared, item)` for many items. Each worker is sent the shared object once.

    A task carries only the object's key. A worker that lacks the object, as a replacement for a dead one
    does, says so, and the task goes again with the object.
    """

    def __init__(self, workers: int | None, executor: Any):
        self._workers, self._executor = workers, executor
        self._is_dask = hasattr(executor, "scheduler_info")
        self._shared: dict[int, tuple[Any, str, bytes]] = {}
        self._threads: list[str] = []
        self._threads_due = -math.inf

    @property
    def size(self) -> int:
        if self._is_dask:
            return max(len(self._dask_threads()), 1)
        return self._workers or getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> list[Any]:
        import cloudpickle

        key, packed = self._share(shared)
        tasks = [cloudpickle.dumps((function, item)) for item in items]
        futures = self._submit(key, None, tasks)
        try:
            outcomes = self._gather(futures)
            if lacking := [index for index, o in enumerate(outcomes) if o.value is None and o.error is None]:
                futures = self._submit(key, packed, [tasks[index] for index in lacking])
                for index, outcome in zip(lacking, self._gather(futures), strict=True):
                    outcomes[index] = outcome
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        for outcome in outcomes:
            if outcome.error is not None:
                raise pickle.loads(outcome.error) from WorkerTraceback(f"\n{outcome.traceback}")
        return [pickle.loads(outcome.value) for outcome in outcomes if outcome.value is not None]

    def close(self) -> None:
        keys = [key for _, key, _ in self._shared.values()]
        worker.forget(keys)
        if self._workers and self._executor:
            self._executor.shutdown(wait=True, kill_workers=True)
        elif self._is_dask and keys:
            with contextlib.suppress(OSError):
                self._executor.run(worker.forget, keys, on_error="ignore")

    def _share(self, shared: Any) -> tuple[str, bytes]:
        if id(shared) not in self._shared:
            key, packed = uuid.uuid4().hex, worker.pack(shared)
            self._shared[id(shared)] = shared, key, packed
            if self._workers and self._executor is None:
                self._executor = worker.local_processes(self._workers, {key: packed})
            elif self._is_dask:
                self._executor.run(worker.receive, key, packed, on_error="ignore")
        return self._shared[id(shared)][1:]

    def _submit(self, key: str, packed: bytes | None, tasks: list[bytes]) -> list[Any]:
        if not self._is_dask:
            return [self._executor.submit(worker.run, key, packed, task) for task in tasks]
        import dask

        # Left to itself, Dask now and then gives one worker two parts of a batch, which then takes twice as long.
        names = [f"batcore-{uuid.uuid4().hex}" for _ in tasks]
        places = dict(zip(names, self._dask_threads(), strict=False))
        hints = {"workers": places.get, "allow_other_workers": True} if len(places) == len(tasks) else {}
        with dask.annotate(**hints):
            return list(self._executor.map(functools.partial(worker.run, key, packed), tasks, key=names))

    def _dask_threads(self) -> list[str]:
        """The address of each thread's worker. It is asked for again and again, as a cluster grows and shrinks."""
        if time.monotonic() > self._threads_due:
            counts = self._executor.nthreads()
            most = max(counts.values(), default=0)
            self._threads = [address for turn in range(most) for address, n in counts.items() if n > turn]
            self._threads_due = time.monotonic() + RECOUNT_SECONDS
        return self._threads

    def _gather(self, futures: list[Any]) -> list[worker.Outcome]:
        try:
            return list(self._executor.gather(futures)) if self._is_dask else [f.result() for f in futures]
        except concurrent.futures.BrokenExecutor as error:
            raise BatError(
                "A worker process died. The likelihood may have crashed it, or run out of memory."
            ) from error


@contextlib.contextmanager
def open_pool(workers: int | None, executor: Any) -> Iterator[Pool | None]:
    """Give the pool that the arguments ask for, or None to work here. A verb may hand its pool on as `executor`."""
    if workers is not None and executor is not None:
        raise InputError("Give workers or executor, not both.")
    if executor is not None and not isinstance(executor, Pool) and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, but is {executor!r}."
        )
    workers = None if workers is None else whole_number("workers", workers)
    if isinstance(executor, Pool) or (executor is None and workers in (None, 1)):
        yield executor
        return
    with contextlib.closing(Pool(workers, executor)) as pool:
        yield pool


def run_all(
    pool: Pool | None, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
) -> list[Any]:
    """Return `function(shared, item)` for each item, in order, from the pool if there is one."""
    return pool.map(function, shared, items) if pool else [function(shared, item) for item in items]
