"""What runs in a worker process, and the packing of what it is sent."""

import collections
import contextlib
import importlib
import os
import pickle
import sys
import threading
import time
import traceback
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from batcore.errors import BatError, InputError
from batcore.model.black_box import numerical_scope

# A worker may serve several runs, and outlives them.
KEPT_OBJECTS = 16

_packed: collections.OrderedDict[str, bytes] = collections.OrderedDict()
_unpacked: dict[str, Any] = {}
_lock = threading.RLock()
_forked_from_jax = False
_fresh_process: Any = None


@dataclass(frozen=True)
class Outcome:
    """A task's packed value or error; neither, if the worker has not been sent the shared object."""

    value: bytes | None = None
    error: bytes | None = None
    traceback: str = ""


def pack(thing: Any) -> bytes:
    """Pickle with the user's own modules by value, so that a worker sees them as they are now, or at all."""
    import cloudpickle

    with _lock:
        earlier = cloudpickle.list_registry_pickle_by_value()
        own = [
            m for name, m in list(sys.modules.items()) if name not in earlier and _is_users_module(name, m)
        ]
        try:
            for module in own:
                cloudpickle.register_pickle_by_value(module)
            with contextlib.suppress(Exception):
                return cloudpickle.dumps(thing)
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to workers: {error}. Open files, locks and handles of libraries inside "
            "the function that uses them, or at the top of an importable module."
        ) from error


def receive(key: str, packed: bytes) -> None:
    with _lock:
        _packed[key] = packed
        while len(_packed) > KEPT_OBJECTS:
            forget([next(iter(_packed))])


def forget(keys: list[str]) -> None:
    with _lock:
        for key in keys:
            _packed.pop(key, None)
            _unpacked.pop(key, None)


def begin(parent: int, shared: dict[str, bytes]) -> None:
    """Set up one of our own worker processes."""
    import signal

    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for key, packed in shared.items():
        receive(key, packed)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def run(key: str, packed: bytes | None, task: bytes) -> Outcome:
    """Call `function(shared, item)`. The answer is packed here, since an executor's pickle may not manage it."""
    import cloudpickle

    if _forked_from_jax:
        outcome: Outcome = _spawned_process().submit(run, key, packed, task).result()
        return outcome
    try:
        with _lock:
            if packed is not None and key not in _packed:
                receive(key, packed)
            if key not in _packed:
                return Outcome()
            if key not in _unpacked:
                _unpacked[key] = _unpack(_packed[key])
            shared = _unpacked[key]
        function, item = cloudpickle.loads(task)
        return Outcome(value=cloudpickle.dumps(function(shared, item)))
    except Exception as error:
        try:
            cloudpickle.loads(packed_error := cloudpickle.dumps(error))
        except Exception:
            packed_error = cloudpickle.dumps(BatError(f"{type(error).__name__}: {error}"))
        return Outcome(error=packed_error, traceback="".join(traceback.format_exception(error)))


def local_processes(count: int, shared: dict[str, bytes]) -> Any:
    """Start processes afresh, without running the user's script again, so that it needs no main guard."""
    import loky

    threads = str(max((os.cpu_count() or 1) // count, 1))
    limits = {name: threads for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if name not in os.environ}
    return loky.ProcessPoolExecutor(count, initializer=begin, initargs=(os.getpid(), shared), env=limits)


def _unpack(packed: bytes) -> Any:
    """JAX arrays among the user's data would come back as float32, unless its float64 is on by then."""
    if b"jax._src.array" in packed:
        importlib.import_module("jax")
    with numerical_scope():
        return pickle.loads(packed)


def _spawned_process() -> Any:
    """JAX hangs in a process that was forked after it started, so such a worker hands its tasks on."""
    global _fresh_process
    if _fresh_process is None:
        from multiprocessing.util import Finalize

        _fresh_process = local_processes(1, {})
        # A multiprocessing worker waits for its children as it ends, and runs no atexit handler before that.
        Finalize(None, _fresh_process.shutdown, kwargs={"kill_workers": True}, exitpriority=100)
    return _fresh_process


def _note_fork() -> None:
    global _forked_from_jax, _fresh_process, _lock
    _forked_from_jax, _fresh_process, _lock = "jax" in sys.modules, None, threading.RLock()


def _die_with(parent: int) -> None:
    """A parent that is killed outright cannot stop its workers."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _is_users_module(name: str, module: Any) -> bool:
    path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if not isinstance(path, str) or not path.endswith(".py") or module.__name__ != name:
        return False
    installed = (
        "site-packages" in path or "dist-packages" in path or path.startswith(os.path.dirname(os.__file__))
    )
    return not installed and not name.startswith(("batcore", "__"))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
