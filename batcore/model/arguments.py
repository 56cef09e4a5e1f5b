"""Which parameters a user's function takes, so that it is given those and no others."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from batcore.errors import ModelError


@dataclass(frozen=True)
class Arguments:
    """The keywords that a function needs, those it may be given, and whether it takes any other."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    takes_any: bool = False

    def accepts(self, name: str) -> bool:
        return self.takes_any or name in self.required or name in self.optional

    def select(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters that the function takes."""
        return {name: value for name, value in parameters.items() if self.accepts(name)}

    def __or__(self, other: "Arguments") -> "Arguments":
        required = tuple(dict.fromkeys(self.required + other.required))
        optional = tuple(
            name for name in dict.fromkeys(self.optional + other.optional) if name not in required
        )
        return Arguments(required, optional, self.takes_any or other.takes_any)


def arguments_of(function: Callable[..., Any], skip: int = 0) -> Arguments:
    """Read a function's keywords, leaving out the first `skip` arguments, which go by position.

    An object that combines other functions, as a ready likelihood does, states its own in `._arguments`.
    """
    stated = getattr(function, "_arguments", None)
    if isinstance(stated, Arguments):
        return stated
    if not callable(function):
        raise ModelError(f"Expected a function, but got {function!r}.")
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return Arguments(takes_any=True)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    named = [p for p in parameters[skip:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for p in named:
        if p.kind is p.POSITIONAL_ONLY and p.default is p.empty:
            raise ModelError(
                f"Parameters are passed by name, but {function_name(function)} takes {p.name!r} by position only."
            )
    return Arguments(
        tuple(p.name for p in named if p.default is p.empty),
        tuple(p.name for p in named if p.default is not p.empty and p.kind is not p.POSITIONAL_ONLY),
        takes_any,
    )


def function_name(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__name__", type(function).__name__))
