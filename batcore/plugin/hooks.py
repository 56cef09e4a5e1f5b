"""The pluggy hooks through which a plugin offers its backends."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pluggy

hookimpl = pluggy.HookimplMarker("batcore")
hookspec = pluggy.HookspecMarker("batcore")

Offer = Mapping[str, Callable[..., Any]]
Function = TypeVar("Function", bound=Callable[..., Any])


class Hooks:
    """Each hook returns a plugin's backends of one kind, by name."""

    @hookspec
    def batcore_samplers(self) -> Offer:  # type: ignore[empty-body]
        """`sampler(target, rng, **options)` returns `Draws`, or yields them in blocks."""

    @hookspec
    def batcore_optimizers(self) -> Offer:  # type: ignore[empty-body]
        """`optimizer(target, rng, *, start, **options)` returns an `Optimum`."""

    @hookspec
    def batcore_integrators(self) -> Offer:  # type: ignore[empty-body]
        """`integrator(target, rng, **options)` returns an `Integral`."""

    @hookspec
    def batcore_compilers(self) -> Offer:  # type: ignore[empty-body]
        """`compiler(function, shapes, fixed)` returns a `CompiledFunction`, or raises `CompileError`."""

    @hookspec
    def batcore_readers(self) -> Offer:  # type: ignore[empty-body]
        """`reader(path, name)` gives the command the `Model` in a file. It is named by a suffix, such as ".json"."""


def requires(*modules: str, extra: str | None = None) -> Callable[[Function], Function]:
    """Mark a backend as needing these modules, which it imports only when it runs.

    Where one is missing, `backends()` lists the backend with that reason, and using it says what to install.

    Parameters
    ----------
    *modules
        The names to import.
    extra
        For a bundled backend, the extra of batcore that installs them.

    Examples
    --------
    >>> from batcore.plugin import requires
    >>> @requires("zeus")
    ... def slice_sampler(target, rng):
    ...     import zeus
    """

    def mark(function: Function) -> Function:
        function.batcore_requires = (modules, extra)  # type: ignore[attr-defined]
        return function

    return mark
