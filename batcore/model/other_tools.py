"""Likelihoods that were written for another tool: how to recognise one, and what it may lack."""

from collections.abc import Callable, Collection
from typing import Any

from batcore.errors import ModelError
from batcore.model.arguments import Arguments, function_name
from batcore.model.likelihoods.base import Likelihood, terms_of

_USUAL_VECTORS = (
    "theta",
    "θ",
    "p",
    "par",
    "pars",
    "params",
    "parameters",
    "x0",
    "v",
    "vector",
    "pos",
    "cube",
)


def refuse_minuit(likelihood: Any) -> None:
    """A cost is χ² or −ln L, so taken as it is it would have the wrong sign."""
    for term in terms_of(likelihood):
        kinds = [
            kind.__name__ for kind in type(term).__mro__ if kind.__module__.partition(".")[0] == "iminuit"
        ]
        if kinds:
            fit = "minuit" if "Minuit" in kinds else "Minuit(cost, ...)"
            raise ModelError(
                f"This {type(term).__name__} of iminuit is no log-likelihood. Write:\n"
                "    from batcore_minuit import from_minuit\n"
                f"    model = from_minuit({fit}, priors=priors)"
            )


def vector_advice(likelihood: Callable[..., Any], arguments: Arguments, names: Collection[str]) -> str:
    """The line to write, if the function seems to take all parameters as its first argument."""
    if isinstance(likelihood, Likelihood) or not arguments.required or arguments.required[0] in names:
        return ""
    vector, *data = arguments.required
    if vector not in _USUAL_VECTORS and sum(name not in arguments.required for name in names) < 2:
        return ""
    name = function_name(likelihood) if function_name(likelihood).isidentifier() else "function"
    args = f", args=({', '.join(data)}{',' * (len(data) == 1)})" if data else ""
    return (
        f" If {vector!r} holds all the parameters, write:\n    model = bat.from_vector({name}, priors{args})"
    )


def missing_constant(likelihood: Callable[..., Any]) -> str | None:
    """Name the constant that the log-likelihood may lack. Only evidences that lack the same one can be compared."""
    stated = [getattr(term, "missing_constant", None) for term in terms_of(likelihood)]
    return " + ".join(sorted(name for name in stated if isinstance(name, str))) or None
