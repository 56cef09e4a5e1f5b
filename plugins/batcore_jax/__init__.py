"""The compiler: turns a likelihood written in plain NumPy into a batched float64 JAX function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from batcore.plugin import CompileError, hookimpl, requires

if TYPE_CHECKING:
    from batcore_jax.compiled import Compiled


@requires("jax")
def compile_function(
    function: Callable[..., Any],
    shapes: Mapping[str, tuple[int, ...]],
    fixed: Mapping[str, Any],
    *,
    pad: bool = False,
) -> Compiled:
    """Trace `function(**parameters)` now, with its data as they are; XLA compiles each structure once, on first use.

    Parameters
    ----------
    function
        Takes the parameters as keywords and returns one number.
    shapes
        The shape of each free parameter, in the order in which a flat point holds them.
    fixed
        Further keywords, passed as they are.
    pad
        Whether other data sets of other lengths are to be expected. Arrays then get a few round sizes.

    Raises
    ------
    CompileError
        Names the cause, and the line of the function that cannot be compiled.
    """
    try:
        from batcore_jax.compiled import Compiled
        from batcore_jax.tracing import trace_function
    except (ImportError, AttributeError) as error:
        # JAX promises less for `jax.extend` and `jax.core` than for the rest of its interface.
        raise CompileError(f"the compiler does not work with this version of JAX: {error}") from error

    return Compiled(trace_function(function, shapes, fixed, pad))


@hookimpl
def batcore_compilers() -> dict[str, Callable[..., Any]]:
    return {"jax": compile_function}
