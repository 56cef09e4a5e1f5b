"""Finds the rule for a function or a method, loading its library's rules when they are first needed."""

import importlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from batcore_jax import libraries
from batcore_jax.rules import RULES

# A library's rules load when it is first met, so that NumPy code never waits for scipy.stats to import.
_FILES = {
    "numpy": (
        "ufuncs",
        "creation",
        "movement",
        "indexing",
        "arithmetic",
        "reductions",
        "convolution",
        "interpolation",
    ),
    "numpy.linalg": ("linalg",),
    "numpy.fft": ("arithmetic",),
    "numpy.polynomial": ("interpolation",),
    "math": ("python",),
    "builtins": ("python",),
    "scipy.special": ("ufuncs", "special"),
    "scipy.linalg": ("linalg",),
    "scipy.stats": ("distributions", "multivariate", "tables"),
    "scipy.sparse": ("tables",),
    "scipy.spatial": ("tables",),
    "pandas": ("frames",),
    "cmath": ("python",),
    "scipy.integrate": ("linear", "integration"),
    "scipy.optimize": ("roots",),
    "scipy.ndimage": ("linear",),
    "scipy.signal": ("convolution",),
    "scipy.interpolate": ("interpolation", "tables"),
}
_PARTS = {"numpy.lib": "numpy", "pandas.core": "pandas"}


def find(function: Any, *, always: bool) -> Callable[..., Any] | None:
    if isinstance(function, np.ufunc):
        _load("numpy")
        return partial(RULES["numpy", "ufunc.__call__"][0], function)
    module = libraries.module_of(function)
    owner = libraries.owner_of(function)
    if isinstance(owner, np.ufunc):
        module = "numpy"
    library = ".".join(module.split(".")[:2])
    library = _PARTS.get(library, library)
    _load(library)
    name = getattr(function, "__name__", None)
    if owner is None and name is not None:
        found = RULES.get((library, name))
        if found and (found[1] or not always):
            return found[0]
        return None
    if owner is None:
        owner, name = function, "__call__"
    for kind in type(owner).__mro__:
        found = RULES.get((library, f"{kind.__name__}.{name}"))
        if found and (found[1] or not always):
            return partial(found[0], owner)
    return None


@cache
def _load(library: str) -> None:
    for name in _FILES.get(library, ()):
        importlib.import_module(f"batcore_jax.rules.{name}")
