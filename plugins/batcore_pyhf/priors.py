"""pyhf's parameters and constraint terms as priors.

A constraint is the likelihood of an auxiliary measurement. Under a flat prior within the bounds it gives a normal
density, or for a Poisson count a gamma density.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from batcore.plugin import Gamma, ModelError, Normal, Uniform


def elements_of(name: str, parameter: Any) -> list[str]:
    return [f"{name}[{index}]" for index in range(parameter.n_parameters)]


def priors_of(name: str, parameter: Any, apart: Collection[str]) -> dict[str, Any]:
    """Return the prior of one of pyhf's parameter sets. A vector that is partly fixed is taken apart too."""
    try:
        if parameter.is_scalar:
            return {name: _prior(parameter, 0)}
        if name in apart or len(set(parameter.suggested_fixed)) > 1:
            return {label: _prior(parameter, at) for at, label in enumerate(elements_of(name, parameter))}
        return {name: _prior(parameter, slice(None))}
    except (ModelError, ValueError) as error:
        raise ModelError(f"The settings of the modifier {name!r} make no prior: {error}") from None


def _prior(parameter: Any, at: int | slice) -> Any:
    def setting(values: Any) -> Any:
        return np.array(values, dtype=float)[at]

    if np.all(setting(parameter.suggested_fixed)):
        value = setting(parameter.suggested_init)
        return value if value.ndim else float(value)
    lower, upper = setting(parameter.suggested_bounds).T
    if not parameter.constrained:
        return Uniform(lower, upper)
    if parameter.pdf_type == "normal":
        return Normal(setting(parameter.auxdata), setting(parameter.width()), lower=lower, upper=upper)
    with np.errstate(divide="ignore"):
        return Gamma(setting(parameter.auxdata) + 1, 1 / setting(parameter.factors), lower=lower, upper=upper)
