"""Python's built-in functions and its `math` module."""

import builtins
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.foreign import real
from batcore_jax.proxy import Array, Column, Proxy, Selection, wrap
from batcore_jax.rules import creation, rule
from batcore_jax.rules.reductions import first_selected
from batcore_jax.trace import current, raise_genuine, refuse
from batcore_jax.values import NUMBERS, fail_if, is_traced, leaves, map_leaves, plain, value_of

TYPES = (float, int, complex, type)
# Python's integers have no limit and ours have 64 bits, so near that limit the compiled form gives NaN.
_LARGEST_INTEGER = 2.0**62
vectorize = creation.vectorize


def _number(x: Any) -> Any:
    """The argument as one real number, as Python's own functions demand."""
    if not is_traced(x):
        return float(x)
    if not isinstance(x, Proxy) or x.shape != () or x.dtype.kind == "c":
        refuse("it passes an array where Python needs one real number")
    return Proxy(record.cast(value_of(x), record.FLOAT), is_python=True)


def _python(x: Any) -> Proxy:
    return Proxy(x.read(), is_python=True)


def _whole(rounding: Callable[[Any], Any], x: Any) -> Any:
    x = _number(x)
    fail_if(np.isnan(x), ValueError("cannot convert float NaN to integer"))
    current().failures.append((abs(x) > _LARGEST_INTEGER).read())
    return _python(rounding(x).astype(int))


rule("builtins", "float")(_number)
rule("builtins", "int")(functools.partial(_whole, np.trunc))
rule("builtins", "complex")(lambda real=0, imag=0: real + 1j * imag)


@rule("builtins", "type", always=True)
def _type(*args: Any) -> Any:
    if len(args) > 1:
        return type(*args)
    return current().mirror.of(type(_example(args[0])))


def _example(thing: Any) -> Any:
    """Something of the type that the function would meet here."""
    if isinstance(thing, Column):
        return thing.index.to_series()
    if isinstance(thing, Array | Selection):
        return np.empty(0)
    if isinstance(thing, Proxy):
        return thing.dtype.type(0).item() if thing.is_python else thing.dtype.type(0)
    return real(thing)


def _isinstance(thing: Any, kinds: Any) -> bool:
    kinds = map_leaves(real, kinds)
    # An object that the mirror left as it was is still an instance of the original class.
    return isinstance(_example(thing), (kinds, map_leaves(current().mirror.original, kinds)))


def _extreme(
    builtin: Callable[..., Any], beats: Callable[[Any, Any], Any], *args: Any, **options: Any
) -> Any:
    """`max` and `min` without a branch. As in Python, the first item stays unless another beats it."""
    is_array = len(args) == 1 and isinstance(args[0], Selection | Array) and args[0].ndim == 1
    if is_array and is_traced(args) and not options:
        # A NaN beats nothing and nothing beats it, so it is the result only if it comes first.
        first = first_selected(args[0]) if isinstance(args[0], Selection) else args[0][0]
        return np.where(np.isnan(first), first, (np.nanmax if builtin is max else np.nanmin)(args[0]))[()]
    items = list(args[0]) if len(args) == 1 else list(args)
    if "key" in options or not is_traced(items) or any(isinstance(item, list | tuple) for item in items):
        return builtin(items, **options)
    return functools.reduce(lambda best, item: np.where(beats(item, best), item, best), items)


def _sum(items: Any, /, start: Any = 0) -> Any:
    if isinstance(items, Proxy) and items.ndim and is_traced(items):
        return start + np.sum(items.values if isinstance(items, Column) else items, axis=0)
    return sum(items, start)


def _any(builtin: Callable[[Any], bool], items: Any) -> Any:
    if isinstance(items, Proxy) and items.ndim == 1:
        return items.any() if builtin is any else items.all()
    found: list[Any] = []
    for item in items:
        if isinstance(item, Proxy) and is_traced(item):
            found.append(item)
        elif bool(item) == (builtin is any):
            return builtin is any
    return (np.any if builtin is any else np.all)(wrap(value_of(found))) if found else builtin is all


def _len(thing: Any) -> Any:
    if type(thing) is Proxy:
        raise_genuine(TypeError("A number has no len()."))
    return thing.size if isinstance(thing, Selection) else len(thing)


def _callable(thing: Any) -> bool:
    return callable(real(thing))


def _hasattr(thing: Any, name: str) -> bool:
    return hasattr(_example(thing), name)


BUILTINS: dict[str, Callable[..., Any]] = {
    "isinstance": _isinstance,
    "issubclass": lambda kind, kinds: issubclass(real(kind), map_leaves(real, kinds)),
    "max": functools.partial(_extreme, max, operator.gt),
    "min": functools.partial(_extreme, min, operator.lt),
    "sum": _sum,
    "any": functools.partial(_any, any),
    "all": functools.partial(_any, all),
    "len": _len,
    "callable": _callable,
    "hasattr": _hasattr,
    "print": lambda *args, file=None, **options: None,
    "open": lambda *args, **options: refuse("it opens a file"),
    "input": lambda *args: refuse("it asks for input"),
}
STAND_INS = {id(getattr(builtins, name)): stand_in for name, stand_in in BUILTINS.items()}


def cached(original: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function under `lru_cache`. The cache, which may hold costly tables, sees plain arguments only."""

    def call(*args: Any, **kwargs: Any) -> Any:
        if all(isinstance(leaf, (str, *NUMBERS)) for leaf in leaves((args, kwargs))):
            return current().mirror.of(original(*args, **kwargs))
        return function(*args, **kwargs)

    return call


def _math(function: Callable[..., Any], *args: Any) -> Any:
    """Where NumPy returns NaN or infinity for ordinary numbers, `math` raises."""
    numbers = [_number(x) for x in args]
    result = _python(function(*numbers))
    if function in _ALWAYS_DEFINED:
        return result
    undefined = functools.reduce(np.logical_and, (x == x for x in numbers), np.isnan(result))
    infinite = functools.reduce(np.logical_and, map(np.isfinite, numbers), np.isinf(result))
    if function in _WITH_POLES or not current().in_handler():
        fail_if(undefined | infinite, ValueError("math domain error"))
    else:
        fail_if(undefined, ValueError("math domain error"))
        fail_if(infinite, OverflowError("math range error"))
    return result


def _special(name: str, x: Any) -> Any:
    from batcore_jax.rules import special

    return special.evaluate(name, x)


_MATH: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "sin", "cos", "tan", "sinh", "cosh",
        "tanh", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "pow", "fabs", "fmod", "copysign",
        "degrees", "radians", "isfinite", "isinf", "isnan",
    )
}  # fmt: skip
_MATH["hypot"] = lambda *sides: functools.reduce(np.hypot, sides, 0.0)
for _name, _in_scipy in {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}.items():
    _MATH[_name] = functools.partial(_special, _in_scipy)
_WITH_POLES = {_MATH[name] for name in ("log", "log2", "log10", "log1p", "atanh", "lgamma")}
_ALWAYS_DEFINED = {
    _MATH[name]
    for name in ("sin", "cos", "tanh", "atan", "atan2", "fabs", "erf", "erfc", "isfinite", "isinf", "isnan")
}
for _name, _function in _MATH.items():
    rule("math", _name)(functools.partial(_math, _function))
for _name in ("floor", "ceil", "trunc"):
    rule("math", _name)(functools.partial(_whole, getattr(np, _name)))


@rule("math", "log")
def _log(x: Any, base: Any = None) -> Any:
    logarithms = [_math(np.log, y) if is_traced(y) else math.log(y) for y in (x, base) if y is not None]
    return functools.reduce(operator.truediv, logarithms)


@rule("math", "fsum", always=True)
def _fsum(items: Any) -> Any:
    items = items if isinstance(items, Proxy) else list(items)
    return _sum(items, 0.0) if is_traced(items) else math.fsum(plain(items))


@rule("math", "prod", always=True)
def _prod(items: Any, *, start: Any = 1) -> Any:
    return math.prod(items, start=start)


@rule("math", "isclose")
def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    tolerance = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | (np.isfinite(a - b) & (abs(a - b) <= tolerance))


def _cmath(function: Callable[[Any], Any], z: Any) -> Proxy:
    result = function(z + 0j)
    if function is not np.angle:
        error = ValueError("math domain error") if function is np.log else OverflowError("math range error")
        fail_if(np.isfinite(z) & ~np.isfinite(result), error)
    return _python(result)


for _name in ("exp", "sqrt", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
    rule("cmath", _name)(functools.partial(_cmath, getattr(np, _name)))
rule("cmath", "phase")(functools.partial(_cmath, np.angle))
