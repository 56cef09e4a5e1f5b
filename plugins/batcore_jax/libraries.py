"""Says whose code an object is, and so how the mirror treats it."""

import functools
import sys
from types import ModuleType
from typing import Any

import numpy as np

JAX = frozenset({"jax", "jaxlib", "numpyro", "equinox", "flax", "diffrax"})
# Their results follow from their arguments, so they may simply be run on data.
PURE = JAX | {
    "numpy", "scipy", "pandas", "math", "cmath", "statistics", "bisect", "fractions", "decimal", "array",
    "astropy", "sympy", "mpmath", "xarray", "sklearn", "numba", "awkward", "boost_histogram", "hist", "pint",
}  # fmt: skip
# These handle proxies as they would any object, and need no stand-ins.
TRANSPARENT = frozenset({
    "abc", "builtins", "collections", "contextlib", "copy", "dataclasses", "enum", "functools", "inspect",
    "itertools", "numbers", "operator", "re", "string", "types", "typing", "__future__",
})  # fmt: skip
# Compiled code prints nothing; during a trace they would report on points that no one asked about.
SILENCED = frozenset({"logging", "warnings", "_py_warnings"})
_OPAQUE = frozenset(
    {"torch", "tensorflow", "pytensor", "pymc", "ROOT", "cppyy", "matplotlib", "tqdm", "pytest"}
)
_LIBRARIES = PURE | _OPAQUE | {"batcore_jax"}


def module_of(thing: Any) -> str:
    """The public module of a function or a class, or of the class of an object or of a method's owner."""
    if isinstance(thing, ModuleType):
        name = thing.__name__
    elif isinstance(thing, np.ufunc):
        name = "numpy" if getattr(np, thing.__name__, None) is thing else "scipy.special"
    elif type(thing).__module__.partition(".")[0] in JAX:
        # A jitted function passes for one of the user's module.
        name = type(thing).__module__
    elif (owner := owner_of(thing)) is not None:
        return module_of(owner)
    else:
        name = getattr(getattr(thing, "__objclass__", thing), "__module__", None) or type(thing).__module__
    public = str(name).partition("._")[0]
    return public.removeprefix("_") if public.removeprefix("_") in sys.stdlib_module_names else public


def owner_of(method: Any) -> Any:
    """The object that a method is bound to, or None."""
    is_method = type(method).__name__ in ("method", "builtin_function_or_method", "method-wrapper")
    owner = method.__self__ if is_method else None
    return None if isinstance(owner, ModuleType) else owner


def is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package in _LIBRARIES:
        return True
    # A user's file may well be called `code.py` or `signal.py`.
    location = getattr(sys.modules.get(package), "__file__", None)
    return package in sys.stdlib_module_names and (location is None or location.startswith(_STANDARD_LIBRARY))


_STANDARD_LIBRARY = (sys.base_prefix, sys.base_exec_prefix)


def is_cache(thing: Any) -> bool:
    """Whether it is a function under `functools.lru_cache` or `functools.cache`."""
    return type(thing) is _CACHE


_CACHE = type(functools.cache(len))
