"""What the user's function receives in place of numbers and arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.graph import Node
from batcore_jax.storage import Storage, clock, require_fresh
from batcore_jax.trace import current, raise_genuine, refuse

_OPERATORS: dict[str, np.ufunc] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "floordiv": np.floor_divide,
    "mod": np.remainder, "pow": np.power, "matmul": np.matmul, "and": np.bitwise_and, "or": np.bitwise_or,
    "xor": np.bitwise_xor, "lshift": np.left_shift, "rshift": np.right_shift,
}  # fmt: skip
_ONE_WAY_OPERATORS: dict[str, np.ufunc] = {
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert,
}  # fmt: skip


class Proxy:
    """A number that depends on the parameters, and the base of the other proxies.

    Proxies only hold values. All that is done with them goes to `dispatch`, through the trace's mirror.
    """

    __slots__ = ("_run", "_value", "is_python")
    # Above a DataFrame's, so that pandas leaves the arithmetic to us.
    __pandas_priority__ = 5000

    def __init__(self, value: Any, *, is_python: bool = False) -> None:
        self.is_python = is_python
        """Whether it stands for one of Python's own numbers, whose arithmetic differs from NumPy's."""
        self._value = value
        self._run = current().run

    def read(self) -> Any:
        """The node, or the plain array if the parameters have no part in it."""
        require_fresh(self._value, self._run)
        return self._value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._value.shape

    @property
    def dtype(self) -> np.dtype:
        return self._value.dtype

    @property
    def ndim(self) -> int:
        return len(self._value.shape)

    @property
    def size(self) -> Any:
        return self._value.size

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        return _call(ufunc if method == "__call__" else getattr(ufunc, method), *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _call(function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            if not name.startswith("_"):
                current().require_numpy_rules(f"the attribute {name}")
            raise_genuine(AttributeError(f"A number or array has no attribute {name!r}."))
        return current().mirror.array_attribute(self, name)

    def __getitem__(self, index: Any) -> Any:
        return _call(np.ndarray.__getitem__, self, index)

    def __iter__(self) -> Iterator[Any]:
        self.read()
        raise_genuine(TypeError("A number is not iterable."))

    def __bool__(self) -> bool:
        value = self.read()
        if not isinstance(value, Node):
            return bool(value)
        if value.size != 1:
            raise_genuine(ValueError("The truth value of an array is ambiguous."))
        return current().decide(record.cast(record.reshape(value, ()) if value.shape else value, record.BOOL))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(require_plain(self, "a plain array"), dtype)

    def __float__(self) -> float:
        return float(require_plain(self, "a plain number"))

    def __int__(self) -> int:
        return int(require_plain(self, "a plain number"))

    def __index__(self) -> int:
        return require_plain(self, "a count or a position in a list").__index__()

    def __hash__(self) -> int:
        return hash(require_plain(self, "a key of a dict, a set or a cache"))

    def __round__(self, digits: int | None = None) -> Any:
        return _call(int, _call(np.rint, self)) if digits is None else _call(np.round, self, digits)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return _call(np.floor_divide, self, other), _call(np.remainder, self, other)

    def __deepcopy__(self, memo: Any = None) -> Any:
        return self.copy()

    __copy__ = __deepcopy__

    def __format__(self, specification: str) -> str:
        # A message may quote this text. It is no number, so code that parses it fails and is not compiled.
        value = self.read()
        return f"<traced value {value.number}>" if isinstance(value, Node) else format(value, specification)

    def __repr__(self) -> str:
        return format(self)


class Array(Proxy):
    """An array, traced or plain, whose views and in-place changes behave as NumPy's do."""

    __slots__ = ("_positions", "_storage", "_version")

    def __init__(
        self, value: Any, storage: Storage | None = None, positions: np.ndarray | None = None
    ) -> None:
        super().__init__(value)
        self._storage = storage or Storage(value, writeable=isinstance(value, Node) or value.flags.writeable)
        self._positions = positions
        self._version = self._storage.version

    @property
    def storage(self) -> Storage:
        return self._storage

    @property
    def positions(self) -> np.ndarray:
        """Where the elements lie in the storage. NumPy makes views of this just as it would of the data."""
        if self._positions is None:
            self._positions = np.arange(self.size).reshape(self.shape)
            if self.ndim > 1 and not isinstance(self._value, Node):
                self.lay_out_like(self._value)
        return self._positions

    def lay_out_like(self, model: np.ndarray) -> Array:
        """Take on an array's order in memory, on which it depends whether `ravel` gives a view."""
        if not model.flags.c_contiguous:
            positions = np.empty_like(model, int)
            positions[...] = self.positions
            self._positions = positions
        return self

    @property
    def is_stale(self) -> bool:
        """Whether the storage has changed since the whole array was last read."""
        return self._version != self._storage.version

    def read(self) -> Any:
        if self.is_stale or (isinstance(self._value, Node) and self._run != current().run):
            self._value = self._storage.read(self.positions)
            self._version, self._run = self._storage.version, current().run
        return self._value

    def __len__(self) -> int:
        if not self.shape:
            raise_genuine(TypeError("len() of unsized object"))
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __contains__(self, item: Any) -> bool:
        return bool(np.any(self == item))

    def __setitem__(self, index: Any, value: Any) -> None:
        _call(np.ndarray.__setitem__, self, index, value)


class Selection(Proxy):
    """`x[mask]` for a mask that depends on the parameters: all of `x`, with the mask kept beside it."""

    __slots__ = ("created", "mask")

    def __init__(self, value: Any, mask: Node) -> None:
        super().__init__(value)
        self.mask, self.created = mask, next(clock)

    def read(self) -> Any:
        refuse("it uses an array whose length depends on the parameters; np.where keeps the length fixed")

    def unmasked(self) -> Any:
        return super().read()

    @property
    def shape(self) -> tuple[Any, ...]:
        return (self.size,)

    @property
    def ndim(self) -> int:
        return 1

    @property
    def size(self) -> Any:
        return np.sum(Array(self.mask))

    def __len__(self) -> int:
        return self.read()


class Column(Proxy):
    """A pandas Series that depends on the parameters. It aligns by label, and its sums skip NaN."""

    __slots__ = ("index",)

    def __init__(self, value: Any, index: Any) -> None:
        super().__init__(value)
        self.index = index

    @property
    def values(self) -> Array:
        return Array(self.read(), Storage(self.read(), writeable=False))

    def to_numpy(self, dtype: Any = None) -> Any:
        return self.values.astype(dtype or self.dtype)

    def __getattr__(self, name: str) -> Any:
        if name not in ("sum", "mean", "min", "max", "any", "all", "abs", "astype", "copy", "dot"):
            refuse(f"pandas' {name} cannot be compiled; take the column's .to_numpy() first")
        return partial(_call, np.absolute, self) if name == "abs" else super().__getattr__(name)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)


def require_plain(proxy: Proxy, use: str) -> Any:
    """The proxy's plain array, for a use that no value depending on the parameters can serve."""
    if isinstance(value := proxy.read(), Node):
        refuse(f"it needs a value that depends on the parameters as {use}")
    return value


def wrap(value: Any) -> Any:
    """A result as NumPy would hand it over: without dimensions it is a number, not an array."""
    if value.shape:
        return Array(value)
    return Proxy(value) if isinstance(value, Node) else value[()]


def _call(function: Any, *args: Any, **kwargs: Any) -> Any:
    return current().mirror.call(function, args, kwargs)


def _forward(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *operands: current().mirror.operate(ufunc, operands)


def _reflected(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda self, other: current().mirror.operate(ufunc, (other, self))


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def update(self: Array, other: Any) -> Array:
        current().require_numpy_rules("an operator in place")
        return _call(ufunc, self, other, out=self)

    return update


def _replacing(ufunc: np.ufunc) -> Callable[..., Any]:
    def replace(self: Proxy, other: Any) -> Proxy:
        journal = current().journal
        if journal is not None and not (isinstance(self, Selection) and self.created > journal.began):
            refuse("it changes a selection or a column in place under a condition")
        result = _call(ufunc, self, other)
        self._value = result.unmasked() if isinstance(result, Selection) else result.read()
        return self

    return replace


for _name, _ufunc in (_OPERATORS | _ONE_WAY_OPERATORS).items():
    setattr(Proxy, f"__{_name}__", _forward(_ufunc))
for _name, _ufunc in _OPERATORS.items():
    setattr(Proxy, f"__r{_name}__", _reflected(_ufunc))
    setattr(Array, f"__i{_name}__", _in_place(_ufunc))
    setattr(Selection, f"__i{_name}__", _replacing(_ufunc))
    setattr(Column, f"__i{_name}__", _replacing(_ufunc))
