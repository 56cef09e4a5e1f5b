"""The priors, and the short ways to write one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from batcore.errors import ModelError, warn
from batcore.model.priors.base import Dependable, Prior, short
from batcore.model.priors.dependent import Dependent
from batcore.model.priors.discrete import Discrete, Integer
from batcore.model.priors.families import (
    Beta,
    Cauchy,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    SplitNormal,
    StudentT,
)
from batcore.model.priors.flat import Flat, LogUniform, Uniform
from batcore.model.priors.from_scipy import SciPyPrior, has_masses, is_scipy, is_von_mises
from batcore.model.priors.mapped import Described
from batcore.model.priors.periodic import Periodic
from batcore.model.priors.stored import Stored
from batcore.model.priors.tabulated import Custom, Tabulated
from batcore.model.priors.vectors import Dirichlet, MultivariateNormal, Ordered

__all__ = [
    "Beta",
    "Cauchy",
    "Custom",
    "Dirichlet",
    "Exponential",
    "Flat",
    "Gamma",
    "Integer",
    "LogNormal",
    "LogUniform",
    "MultivariateNormal",
    "Normal",
    "Ordered",
    "Periodic",
    "Prior",
    "SplitNormal",
    "StudentT",
    "Tabulated",
    "Uniform",
    "as_prior",
    "prior_from_dict",
]

Dependable._dependent = Dependent  # noqa: SLF001 - it closes a circle that imports may not

_STORABLE = (
    Beta,
    Cauchy,
    Exponential,
    Flat,
    Gamma,
    LogNormal,
    LogUniform,
    Normal,
    SplitNormal,
    Stored,
    StudentT,
    Described,
    Tabulated,
    Uniform,
)


def as_prior(name: str, given: Any) -> Prior:
    """Turn a tuple, a SciPy distribution or a `Prior` into a `Prior`."""
    try:
        if isinstance(given, Prior):
            return given
        if isinstance(given, tuple) and len(given) == 2:
            return _from_pair(name, given)
        if is_scipy(given):
            return Discrete(given) if has_masses(given) else _continuous(name, given)
    except ModelError as error:
        raise ModelError(f"The prior of {name!r} is not valid. {error}") from None
    raise ModelError(
        f"The prior of {name!r} is {given!r}. Give a tuple (lower, upper), a prior such as Normal(0, 1) or a "
        "frozen one-dimensional SciPy distribution; or a number or a NumPy array, to fix the parameter. "
        "A vector's ranges are Uniform([lower ends], [upper ends])."
    )


def _continuous(name: str, distribution: Any) -> Prior:
    prior = SciPyPrior(distribution)
    if is_von_mises(prior):
        warn(
            f"The prior of {name!r}, {prior!r}, repeats without end, so chains will wander from peak to peak. "
            f"For an angle, write Periodic(-np.pi, np.pi, {prior!r})."
        )
    return prior


def _from_pair(name: str, pair: tuple[Any, Any]) -> Uniform:
    """Read (lower, upper). Two pairs could also be meant as a range for each of two elements."""
    other = None
    if all(isinstance(end, tuple | list) and len(end) == 2 for end in pair):
        with suppress(ModelError):
            other = Uniform(*zip(*pair, strict=True))
    if other is None:
        return Uniform(*pair)
    advice = f"For one range in each pair, write {_written_out(other)}."
    try:
        prior = Uniform(*pair)
    except ModelError as error:
        raise ModelError(f"{error} {advice}") from None
    if not np.array_equal(prior.lower, other.lower):
        warn(
            f"The prior of {name!r}, {pair!r}, is read as (lower ends, upper ends): {_written_out(prior)}. "
            f"Write it so if that is meant. {advice}"
        )
    return prior


def _written_out(prior: Uniform) -> str:
    lower, upper = (", ".join(map(short, ends)) for ends in (prior.lower, prior.upper))
    return f"Uniform([{lower}], [{upper}])"


def prior_from_dict(description: Mapping[str, Any]) -> Prior:
    """Rebuild a prior from its `to_dict()`."""
    kinds: dict[str, Any] = {kind.__name__: kind for kind in _STORABLE}
    try:
        settings = {**description, "size": tuple(description["size"])}
        prior: Prior = kinds[settings.pop("kind")](**settings)
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"This is no description of a prior: {str(description)[:200]}") from error
    return prior
