"""Copies of the user's functions and objects, in which libraries and data are replaced by stand-ins.

The function is traced on these copies alone, so nothing of the user's is changed and no module is patched.
"""

import builtins
import enum
import functools
import inspect
import types
from abc import ABC
from collections import Counter, OrderedDict, UserDict, defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol

import numpy as np

from batcore_jax import dispatch, libraries, native, source
from batcore_jax.foreign import Foreign
from batcore_jax.proxy import Array, Proxy
from batcore_jax.rules import frames, methods, python
from batcore_jax.trace import current, refuse
from batcore_jax.values import is_frame, is_series

_ATOMS = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...), frozenset, object}
_UNCHANGING = (np.number, np.bool_, str, np.dtype, enum.Enum, BaseException, Proxy, Foreign, types.CodeType)
_CONTAINERS = (list, set, deque, dict, Counter, OrderedDict, defaultdict)
_PLAIN_BASES: tuple[Any, ...] = (object, ABC, Generic, Protocol, tuple, list, dict, types.SimpleNamespace)
_PLAIN_BASES += (*UserDict.__mro__, *Sequence.__mro__)
_CLASS_MACHINERY = ("__dict__", "__weakref__", "__slots__", "__init_subclass__", "__del__", "_abc_impl")


class _Globals(source.Namespace):
    """A module's globals, each mirrored when it is first used."""

    def __init__(self, originals: dict[str, Any], mirror: "Mirror") -> None:
        kept: dict[str, Any] = {
            name: originals[name] for name in ("__name__", "__package__", "__spec__") if name in originals
        }
        super().__init__(kept, __builtins__=mirror.builtins)
        self.originals, self.mirror = originals, mirror

    def __missing__(self, name: str) -> Any:
        self[name] = self.mirror.of(self.originals[name])
        return self[name]


class _Module:
    """One of the user's modules."""

    def __init__(self, namespace: _Globals) -> None:
        object.__setattr__(self, "_namespace", namespace)

    def __getattr__(self, name: str) -> Any:
        try:
            return self._namespace[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self._namespace[name] = value


class Mirror:
    """One consistent copy of all that a function reaches: what was one object stays one object."""

    call = staticmethod(dispatch.call)
    operate = staticmethod(dispatch.operate)
    array_attribute = staticmethod(methods.array_attribute)

    def __init__(self, rewrite: Callable[[types.CodeType], types.CodeType], extras: dict[str, Any]) -> None:
        self._rewrite = rewrite
        # Each original is kept beside its copy, so that its id is not used again.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._arrays: list[tuple[np.ndarray, Array]] = []
        self._new: set[int] = set()
        self._originals: dict[int, Any] = {}
        self.builtins = vars(builtins) | python.BUILTINS | extras
        self.builtins |= {kind.__name__: self.of(kind) for kind in python.TYPES}
        self.builtins["__import__"] = lambda *args, **kwargs: self.of(__import__(*args, **kwargs))

    def of(self, thing: Any) -> Any:
        if type(thing) in _ATOMS or isinstance(thing, _UNCHANGING):
            return thing
        if id(thing) not in self._copies:
            current().step()
            self._keep(thing, self._copy(thing))
        return self._copies[id(thing)][1]

    def of_new(self, thing: Any) -> Any:
        """The mirror of what a library has just returned."""
        if type(thing) is np.ndarray:
            return Array(thing)
        if id(thing) not in self._copies:
            self._new.add(id(thing))
        return self.of(thing)

    def original(self, copy: Any) -> Any:
        return self._originals.get(id(copy), copy)

    def is_new(self, thing: Any) -> bool:
        return id(thing) in self._new and id(thing) in self._copies

    def require_no_aliases(self) -> None:
        """Two of the user's arrays may be views of each other; their copies are not."""
        for original, copy in self._arrays:
            others = (other for other, _ in self._arrays if other is not original)
            if copy.storage.version and any(np.shares_memory(original, other) for other in others):
                refuse("it assigns to an array that shares its memory with another")

    def _keep(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = (original, copy)
        self._copies[id(copy)] = (copy, copy)
        self._originals[id(copy)] = original
        return copy

    def _copy(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in (np.ndarray, np.memmap, np.recarray):
            self._arrays.append((thing, Array(thing if kind is np.recarray else np.asarray(thing))))
            return self._arrays[-1][1]
        if kind is tuple:
            return tuple(map(self.of, thing))
        if kind in _CONTAINERS:
            return self._fill(self._keep(thing, thing.copy()), thing)
        if kind is types.MappingProxyType:
            return kind(self.of(dict(thing)))
        if kind is functools.partial:
            return kind(self.of(thing.func), *self.of(thing.args), **self.of(thing.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self.of(thing.__func__))
        if kind is property:
            return kind(*map(self.of, (thing.fget, thing.fset, thing.fdel)))
        if kind is functools.cached_property:
            return kind(self.of(thing.func))
        if kind is np.vectorize:
            return python.vectorize(self.of(thing.pyfunc), thing.otypes, thing.excluded, thing.signature)
        if libraries.is_cache(thing):
            return python.cached(thing, self.of(thing.__wrapped__))
        if kind.__module__.startswith("numba.") and hasattr(thing, "py_func"):
            return self.of(thing.py_func)
        if (owner := libraries.owner_of(thing)) is not None:
            return self._method(thing, owner)
        if kind is types.FunctionType:
            return self._function(thing)
        if isinstance(thing, types.ModuleType) and not libraries.is_library(thing.__name__):
            return _Module(self._globals(vars(thing)))
        if isinstance(thing, type):
            return self._class(thing)
        if kind is types.SimpleNamespace or _is_copyable(kind) or _is_named_tuple(thing):
            return self._instance(thing)
        return self._foreign(thing)

    def _foreign(self, thing: Any) -> Any:
        package = libraries.module_of(thing).partition(".")[0]
        if package in libraries.TRANSPARENT and not hasattr(type(thing), "__next__"):
            return python.STAND_INS.get(id(thing), thing)
        if is_frame(thing) or is_series(thing):
            own = thing if id(thing) in self._new else thing.copy()
            return frames.Frame(own) if is_frame(thing) else Foreign(own)
        return Foreign(thing)

    def _fill(self, copy: Any, original: Any) -> Any:
        if isinstance(original, dict):
            for key, item in original.items():
                # Not by the subclass's own method, which may refuse, or change the item a second time.
                dict.__setitem__(copy, key, self.of(item))
        elif isinstance(original, list | deque):
            copy.clear()
            copy.extend(map(self.of, original))
        return copy

    def _globals(self, originals: dict[str, Any]) -> _Globals:
        if isinstance(originals, _Globals):
            return originals
        # The user may also hold these globals as a plain dict, whose copy has the positive id as its key.
        key = -id(originals)
        if key not in self._copies:
            self._copies[key] = (originals, _Globals(originals, self))
        return self._copies[key][1]

    def _method(self, method: Any, owner: Any) -> Any:
        copy = self.of(owner)
        if isinstance(copy, Foreign):
            return Foreign(method)
        if isinstance(method, types.MethodType):
            return types.MethodType(self.of(method.__func__), copy)
        return getattr(copy, method.__name__)

    def _function(self, function: types.FunctionType) -> Any:
        if isinstance(function.__globals__, _Globals):
            return function
        home = str(function.__globals__.get("__name__"))
        if libraries.is_library(home) and not (home == "contextlib" and hasattr(function, "__wrapped__")):
            return function if home in libraries.TRANSPARENT else self._foreign(function)
        if any(map(source.catches, source.nested_code(function.__code__))):
            current().watch_handlers()
        originals = function.__closure__ or ()
        unfilled = [cell for cell in originals if id(cell) not in self._copies]
        for cell in unfilled:
            self._keep(cell, types.CellType())
        cells = tuple(self._copies[id(cell)][1] for cell in originals)
        code, namespace = self._rewrite(function.__code__), self._globals(function.__globals__)
        copy = types.FunctionType(code, namespace, function.__name__, None, cells)
        result = self._keep(function, native.whole(function, copy) if native.uses_jax(function) else copy)
        for cell in unfilled:
            if cell != types.CellType():
                self._copies[id(cell)][1].cell_contents = self.of(cell.cell_contents)
        copy.__defaults__, copy.__kwdefaults__ = (
            self.of(function.__defaults__),
            self.of(function.__kwdefaults__),
        )
        vars(result).update({name: self.of(item) for name, item in vars(function).items()})
        return result

    def _class(self, kind: type) -> Any:
        if issubclass(kind, BaseException | enum.Enum):
            return kind
        if not _is_copyable(kind):
            return Foreign(kind) if kind in python.TYPES else self._foreign(kind)
        bases = tuple(base if base in _PLAIN_BASES else self.of(base) for base in kind.__bases__)
        if id(kind) in self._copies:
            return self._copies[id(kind)][1]
        bases = tuple(base for base in bases if base not in (Generic, Protocol, ABC))
        # Made empty and filled afterwards, since methods that use super() refer back to their class.
        copy = self._keep(kind, type(kind.__name__, bases, {"__module__": kind.__module__}))
        for name, member in list(vars(kind).items()):
            if name not in _CLASS_MACHINERY and not inspect.ismemberdescriptor(member):
                is_record = name.startswith("__") and not callable(member) and name != "__new__"
                setattr(copy, name, member if is_record else self.of(member))
                if isinstance(member, functools.cached_property):
                    vars(copy)[name].__set_name__(copy, name)
        return copy

    def _instance(self, thing: Any) -> Any:
        kind = type(thing)
        kind = self.of(kind) if _is_copyable(kind) else kind
        if id(thing) in self._copies:
            return self._copies[id(thing)][1]
        if isinstance(thing, tuple):
            copy = tuple.__new__(kind, map(self.of, thing))
        else:
            base: Any = next(b for b in (list, dict, types.SimpleNamespace, object) if isinstance(thing, b))
            copy = self._fill(self._keep(thing, base.__new__(kind)), thing)
        state = object.__getstate__(thing) if hasattr(thing, "__slots__") else vars(thing)
        for attributes in state if isinstance(state, tuple) else (state,):
            for name, item in list((attributes or {}).items()):
                vars(copy)[name] = self.of(item)
        return copy


def _is_copyable(kind: type) -> bool:
    """Whether a class is plain Python, all the way up, and not a library's."""
    return kind not in _PLAIN_BASES and all(
        base in _PLAIN_BASES or (_is_written_in_python(base) and not libraries.is_library(base.__module__))
        for base in kind.__mro__
    )


def _is_written_in_python(kind: type) -> bool:
    return type(kind).__module__ in ("builtins", "abc", "typing") and (
        "__slots__" in vars(kind) or bool(kind.__dictoffset__ and kind.__flags__ & _HEAP_TYPE)
    )


def _is_named_tuple(thing: Any) -> bool:
    return isinstance(thing, tuple) and hasattr(thing, "_fields") and hasattr(thing, "__slots__")


# CPython's Py_TPFLAGS_HEAPTYPE, which every class made by a `class` statement has.
_HEAP_TYPE = 1 << 9
