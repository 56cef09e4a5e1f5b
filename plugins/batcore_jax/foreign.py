"""Stand-ins for the modules, functions and objects of libraries."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from batcore_jax.proxy import Proxy
from batcore_jax.trace import current, raise_genuine, refuse


class Foreign:
    """Passes every use of a library's object through `dispatch`, and mirrors what comes back."""

    __slots__ = ("_real",)
    # Between a DataFrame's 4000 and a proxy's, so that pandas leaves the arithmetic to us.
    __pandas_priority__ = 4500
    _real: Any

    def __init__(self, real: Any) -> None:
        object.__setattr__(self, "_real", real)

    def __getattr__(self, name: str) -> Any:
        if name == "dtype" and isinstance(self._real, type):
            # This is how NumPy recognises our `float` in `x.dtype == float`.
            return np.dtype(self._real)
        if name.startswith("__array"):
            raise AttributeError(name)
        try:
            found = getattr(self._real, name)
        except AttributeError as error:
            raise_genuine(error)
        return current().mirror.of(found)

    def __setattr__(self, name: str, value: Any) -> None:
        refuse(f"it changes an object of type {type(self._real).__name__}")

    def __setitem__(self, key: Any, value: Any) -> None:
        self.__setattr__(key, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return current().mirror.call(self._real, args, kwargs)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(self._real, type):
            return self
        return current().mirror.call(self._real.__getitem__, (key,), {})

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self._real, Iterator) and not current().mirror.is_new(self._real):
            refuse("it draws from an iterator that outlives the call")
        return map(current().mirror.of, self._real)

    def __enter__(self) -> Any:
        return self.__getattr__("__enter__")()

    def __exit__(self, *details: Any) -> Any:
        return self._real.__exit__(*details)

    def __mro_entries__(self, bases: Any) -> tuple[type, ...]:
        return (self._real,)

    def __len__(self) -> int:
        return len(self._real)

    def __bool__(self) -> bool:
        return bool(self._real)

    def __float__(self) -> float:
        return float(self._real)

    def __hash__(self) -> int:
        return hash(self._real)

    def __repr__(self) -> str:
        return repr(self._real)

    def __str__(self) -> str:
        return str(self._real)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        return current().mirror.call(ufunc if method == "__call__" else getattr(ufunc, method), args, kwargs)


def real(thing: Any) -> Any:
    """The object that a stand-in stands for; anything else as it is."""
    # A public attribute would hide the library's own of that name.
    return thing._real if isinstance(thing, Foreign) else thing  # noqa: SLF001


def _operator(name: str, reflected: bool) -> Callable[..., Any]:
    function = getattr(operator, f"__{name}__")

    def operate(self: Foreign, *others: Any) -> Any:
        if any(isinstance(other, Proxy) for other in others):
            return NotImplemented
        return current().mirror.call(function, (*others, self) if reflected else (self, *others), {})

    return operate


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"):
    setattr(Foreign, f"__{_name}__", _operator(_name, reflected=False))
    setattr(Foreign, f"__r{_name}__", _operator(_name, reflected=True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert", "contains"):
    setattr(Foreign, f"__{_name}__", _operator(_name, reflected=False))
