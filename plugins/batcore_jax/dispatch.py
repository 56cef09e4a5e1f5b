"""Decides what a call to a library becomes: its plain result, a rule's, or a refusal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batcore_jax import libraries, native
from batcore_jax.foreign import Foreign, real
from batcore_jax.proxy import Array, Proxy
from batcore_jax.rules import lookup, ufuncs
from batcore_jax.trace import current, refuse
from batcore_jax.values import NUMBERS, is_traced, leaves, plain

_SEEDED = ("default_rng", "RandomState")
_WRITERS = ("save", "savetxt", "savez", "savez_compressed", "to_csv", "tofile", "seterr", "set_printoptions")


def call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    current().step()
    if rule := lookup.find(function, always=True):
        return rule(*args, **kwargs)
    module = libraries.module_of(function)
    package, name = module.partition(".")[0], getattr(function, "__name__", type(function).__name__)
    if package in libraries.SILENCED:
        return _silenced(function, name, args, kwargs)
    if not is_traced((args, kwargs)):
        _require_repeatable(function, module, name, args, kwargs)
        return on_data(function, args, kwargs)
    if package in libraries.JAX:
        current().met_jax = True
        return native.call(function, args, kwargs)
    if rule := lookup.find(function, always=False):
        return rule(*args, **kwargs)
    refuse(f"{module}.{name} cannot be compiled")


def on_data(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Run a function whose arguments do not depend on the parameters."""
    result = function(*plain(args), **plain(kwargs))
    for output in result if isinstance(result, tuple | list) else (result,):
        if isinstance(output, np.ndarray) and not output.flags.writeable:
            # A view that no rule keeps track of would go stale if its base were assigned to.
            for argument in leaves(args):
                if isinstance(argument, Array) and np.may_share_memory(output, argument.read()):
                    argument.storage.writeable = False
    return current().mirror.of_new(result)


def operate(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    """An operator with a proxy on one side."""
    for operand in operands:
        if not isinstance(operand, _OPERANDS) and not hasattr(operand, "__array__"):
            return NotImplemented
    numbers = [x for x in operands if type(x) is Proxy]
    if numbers and all(isinstance(x, NUMBERS) or type(x) is Proxy for x in operands):
        return ufuncs.on_numbers(ufunc, operands)
    if any(x.dtype.kind != "f" for x in numbers) and any(isinstance(x, list | tuple) for x in operands):
        refuse("it repeats a list a number of times that depends on the parameters")
    if ufunc is np.matmul and isinstance(operands[0], Foreign):
        return operands[0].dot(operands[1])
    return ufuncs.apply(ufunc, *operands)


_OPERANDS = (Proxy, *NUMBERS, np.ndarray, Foreign, list, tuple, range)


def _silenced(function: Any, name: str, args: Any, kwargs: Any) -> Any:
    if name in ("simplefilter", "filterwarnings") and "error" in (*args[:1], kwargs.get("action")):
        refuse("it turns warnings into errors")
    if name in ("catch_warnings", "__enter__", "getLogger", "isEnabledFor"):
        return on_data(function, args, kwargs)
    return None


def _require_repeatable(function: Any, module: str, name: str, args: Any, kwargs: Any) -> None:
    """The result of a call on data is frozen into the compiled function, so it must be the same each time."""
    mirror, package = current().mirror, module.partition(".")[0]
    if module.startswith("numpy.random") or name in ("rvs", "sample", "resample"):
        seed = real(args[0] if name in _SEEDED and args else kwargs.get("seed", kwargs.get("random_state")))
        owner = libraries.owner_of(function)
        seeded_here = module.startswith("numpy.random") and mirror.is_new(owner)
        if not (seeded_here or isinstance(seed, int | np.integer) or mirror.is_new(seed)):
            refuse("it draws random numbers")
    elif package not in libraries.PURE | libraries.TRANSPARENT or name in _WRITERS:
        refuse(f"{module}.{name} may have side effects, or differ from call to call")
