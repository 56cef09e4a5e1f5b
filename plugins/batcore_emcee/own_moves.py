"""An ensemble's own copy of a move, and what that copy has come to remember.

A move may keep state, as `GaussianMove(mode="sequential")` keeps its next axis. It is looked for in the move's
attributes, in those of the objects that it holds, and in its functions' closures and defaults.
"""

import contextlib
import functools
import io
import pickle
from collections import deque
from collections.abc import Iterator, Mapping
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np


class OwnMove:
    """`move` is a copy of `original`, which is never changed unless it cannot be copied."""

    def __init__(self, original: Any):
        try:
            self.move = _copied(original)
            self._holders = dict(_holders(self.move, "move", set()))
            self._first = {path: _attributes(holder) for path, holder in _holders(original, "move", set())}
        except Exception:
            # It holds something like an open file. Sharing it is all that is left.
            self.move, self._holders, self._first = original, {}, {}

    def state(self) -> dict[str, dict[str, Any]]:
        """The attributes that have changed. If one can no longer be stored, none: half a state may be unsound."""
        changed: dict[str, dict[str, Any]] = {}
        for path, holder in self._holders.items():
            for name, value in _attributes(holder).items():
                first = self._first.get(path, {}).get(name)
                if not _is_plain(value):
                    if _is_plain(first):
                        return {}
                elif not _same(value, first) or name not in self._first.get(path, {}):
                    changed.setdefault(path, {})[name] = list(value) if isinstance(value, deque) else value
        return changed

    def restore(self, state: Mapping[str, Mapping[str, Any]]) -> None:
        for path, holder in self._holders.items():
            for name, value in state.get(path, {}).items():
                # A checkpoint gives every sequence back as a list.
                if isinstance(first := _attributes(holder).get(name), deque):
                    value = deque(value, first.maxlen)
                value = tuple(value) if isinstance(first, tuple) else value
                if isinstance(holder, np.random.RandomState):
                    holder.set_state(value)
                elif isinstance(holder, dict):
                    holder[name] = value
                elif isinstance(holder, list | np.ndarray):
                    holder[:] = value
                else:
                    setattr(holder, name, value)


def _attributes(holder: Any) -> dict[str, Any]:
    if isinstance(holder, np.random.RandomState):
        return {"state": holder.get_state(legacy=False)}
    if isinstance(holder, np.random.BitGenerator):
        return {"state": holder.state}
    if isinstance(holder, dict):
        return {key: item for key, item in holder.items() if isinstance(key, str)}
    if isinstance(holder, list | np.ndarray):
        return {"items": holder}
    if isinstance(holder, FunctionType):
        return {"__defaults__": holder.__defaults__, "__kwdefaults__": holder.__kwdefaults__, **vars(holder)}
    with contextlib.suppress(ValueError):  # A cell may be empty.
        if isinstance(holder, CellType):
            return {"cell_contents": holder.cell_contents}
    return {} if isinstance(holder, type | ModuleType) else dict(getattr(holder, "__dict__", {}))


def _holders(value: Any, path: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """All the objects that can be reached from `value`, each with a name that is the same in every copy."""
    if id(value) in seen or value is None or np.isscalar(value):
        return
    seen.add(id(value))
    yield path, value
    # A plain attribute is stored whole, so there is no need to look into it.
    within: dict[Any, Any] = {name: item for name, item in _attributes(value).items() if not _is_plain(item)}
    if isinstance(value, tuple) or (isinstance(value, list) and within):
        within = dict(enumerate(value))
    elif isinstance(value, FunctionType):
        within |= enumerate(value.__closure__ or ())
    elif isinstance(value, MethodType):
        within = {"self": value.__self__}
    elif isinstance(value, functools.partial):
        within = dict(enumerate([value.func, *value.args])) | value.keywords
    elif isinstance(value, np.random.Generator):
        within = {"bits": value.bit_generator}
    for name, item in within.items():
        yield from _holders(item, f"{path}.{name}", seen)


def _copied(move: Any) -> Any:
    """A deep copy that has its own functions and closures too, but shares modules and classes.

    It goes through a pickle in memory, because from Python 3.14 `copy.deepcopy` cannot be told to replace a function.
    """
    found = [one for _, one in _holders(move, "", set()) if isinstance(one, CellType | FunctionType)]
    twins: dict[int, Any] = {id(one): CellType() for one in found if isinstance(one, CellType)}
    for function in (one for one in found if isinstance(one, FunctionType)):
        cells = tuple(twins[id(cell)] for cell in function.__closure__ or ())
        twins[id(function)] = FunctionType(
            function.__code__, function.__globals__, function.__name__, None, cells
        )

    class Writer(pickle.Pickler):
        def persistent_id(self, one: Any) -> int | None:
            if not isinstance(one, FunctionType | ModuleType | type):
                return None
            twins.setdefault(id(one), one)
            return id(one)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return twins[key]

    stream = io.BytesIO()
    Writer(stream).dump((move, [_attributes(one) for one in found]))
    copied, contents = Reader(io.BytesIO(stream.getvalue())).load()
    for one, attributes in zip(found, contents, strict=True):
        for name, value in attributes.items():
            setattr(twins[id(one)], name, value)
    return copied


def _is_plain(value: Any) -> bool:
    """Whether a checkpoint can hold it."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(not isinstance(item, deque) and _is_plain(item) for item in value)
    if isinstance(value, deque):
        return _is_plain(list(value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return value is None or isinstance(value, int | float | str)


def _same(now: Any, first: Any) -> bool:
    if type(now) is not type(first):
        return False
    if isinstance(now, dict):
        return now.keys() == first.keys() and all(_same(now[key], first[key]) for key in now)
    if isinstance(now, list | tuple | deque):
        return len(now) == len(first) and all(map(_same, now, first))
    return bool(np.array_equal(now, first))
