"""Takes back what a trace has left in the user's own objects.

Nearly all code is traced on copies. Some is not: a function given to JAX as it is, and what the mirror cannot copy,
such as an enum or a `singledispatch` function. So the contents of all that the function reaches are noted beforehand,
and put back if a stand-in is found among them afterwards.
"""

import gc
import inspect
import operator
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from types import CellType, FrameType, FunctionType, ModuleType, TracebackType
from typing import Any

import jax
import numpy as np

from batcore_jax import libraries, source
from batcore_jax.foreign import Foreign
from batcore_jax.proxy import Proxy

_STAND_INS = (Proxy, Foreign, jax.core.Tracer)
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, np.float64, np.int64})


@contextmanager
def taken_back(*roots: Any) -> Iterator[None]:
    before = [(thing, _contents(thing)) for thing in _reachable(roots, set())]
    try:
        yield
    finally:
        changed = [(thing, then) for thing, then in before if not _is_same(_contents(thing), then)]
        known = {id(thing) for thing, _ in before}
        added = _reachable([item for thing, _ in changed for item in _contents(thing)], known)
        # All is put back, not only the stand-ins: a cache's key must not outlive its value.
        if any(issubclass(type(thing), _STAND_INS) for thing in added):
            for thing, then in changed:
                _put_back(thing, then)


def _reachable(roots: Any, seen: set[int]) -> Iterator[Any]:
    pending = list(roots)
    # The objects are kept, so that no id is used twice.
    kept = []
    while pending:
        thing = pending.pop()
        if type(thing) not in _ATOMS and id(thing) not in seen:
            seen.add(id(thing))
            kept.append(thing)
            yield thing
            pending += _parts(thing)


def _parts(thing: Any) -> list[Any]:
    """What the user's code can reach from an object. Libraries are not entered."""
    kind: Any = type(thing)
    if kind is FunctionType:
        own = [*(thing.__closure__ or ()), thing.__defaults__, thing.__kwdefaults__, vars(thing)]
        return own + _globals_used(thing)
    if issubclass(kind, type):
        return [*thing.__bases__, *_contents(thing)]
    if kind is np.ndarray:
        return _contents(thing)
    if issubclass(kind, (ModuleType, *_STAND_INS)) or _is_opaque(kind):
        return []
    # Asking for the attributes first makes Python keep them in a dict of their own.
    with suppress(AttributeError):
        object.__getattribute__(thing, "__dict__")
    return gc.get_referents(thing)


@lru_cache(maxsize=1024)
def _is_opaque(kind: Any) -> bool:
    if kind in (FrameType, TracebackType):
        # These lead to whatever called them, and from there to all of the program.
        return True
    package = str(kind.__module__).partition(".")[0]
    return kind is not np.vectorize and package not in libraries.TRANSPARENT and libraries.is_library(package)


def _globals_used(function: FunctionType) -> list[Any]:
    """The namespaces of the function and of the user's modules that it names, and what it names in them."""
    if _stores_nothing(function.__globals__.get("__name__")):
        return []
    names = {name for code in source.nested_code(function.__code__) for name in code.co_names}
    found: list[Any] = []
    spaces = [function.__globals__]
    for space in spaces:
        found += [_Shallow(space), *(space[name] for name in names & space.keys())]
        for thing in [*found, *map(sys.modules.get, names)]:
            is_users = type(thing) is ModuleType and not libraries.is_library(thing.__name__)
            if is_users and not any(vars(thing) is other for other in spaces):
                spaces.append(vars(thing))
    return found


def _stores_nothing(module: Any) -> bool:
    """The ready likelihoods are traced as a user's code is, but keep nothing in their modules or classes."""
    return str(module).partition(".")[0] == "batcore" or libraries.is_library(str(module))


class _Shallow:
    """A module's globals: noted and put back as a whole, but entered only by the names that a function uses."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self.namespace = namespace


def _contents(thing: Any) -> list[Any]:
    """What a container holds, in order; for a mapping, each key and then its value."""
    kind: Any = type(thing)
    if kind is _Shallow:
        return _contents(thing.namespace)
    if issubclass(kind, dict):
        return [part for item in list(dict.items(thing)) for part in item]
    if issubclass(kind, list | deque | set):
        return list(next(base for base in (list, deque, set) if issubclass(kind, base)).__iter__(thing))
    if issubclass(kind, type):
        return [] if _stores_nothing(thing.__module__) else _contents(dict(vars(thing)))
    if kind is np.ndarray:
        return list(thing.flat) if thing.dtype == object else []
    if kind is CellType or libraries.is_cache(thing):
        return gc.get_referents(thing)
    if hasattr(kind, "__slots__") and not issubclass(kind, _STAND_INS) and not _is_opaque(kind):
        state = object.__getstate__(thing)
        return _contents(state[1]) if isinstance(state, tuple) else []
    return []


def _is_same(now: list[Any], then: list[Any]) -> bool:
    return len(now) == len(then) and all(map(operator.is_, now, then))


def _put_back(thing: Any, contents: list[Any]) -> None:
    thing = thing.namespace if type(thing) is _Shallow else thing
    if isinstance(thing, list | deque | set):
        thing.clear()
        thing.update(contents) if isinstance(thing, set) else thing.extend(contents)
    elif isinstance(thing, np.ndarray):
        for k, item in enumerate(contents):
            thing[np.unravel_index(k, thing.shape)] = item
    elif isinstance(thing, CellType):
        thing.cell_contents = contents[0] if contents else None
    elif libraries.is_cache(thing):
        thing.cache_clear()
    else:
        then, now = (dict(zip(x[::2], x[1::2], strict=True)) for x in (contents, _contents(thing)))
        base: Any = type if inspect.isclass(thing) else object
        put, drop = (
            (operator.setitem, operator.delitem)
            if isinstance(thing, dict)
            else (base.__setattr__, base.__delattr__)
        )
        for key in now.keys() - then.keys():
            drop(thing, key)
        for key, item in then.items():
            if key not in now or now[key] is not item:
                put(thing, key, item)
