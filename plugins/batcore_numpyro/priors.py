"""NumPyro's distributions and supports, in batcore's terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints

from batcore import plugin
from batcore.plugin import Array, Prior

SAME_PRIORS: dict[type, Callable[[Any, Any], Prior]] = {
    dist.Beta: lambda d, size: plugin.Beta(d.concentration1, d.concentration0, size=size),
    dist.Cauchy: lambda d, size: plugin.Cauchy(d.loc, d.scale, size=size),
    dist.Exponential: lambda d, size: plugin.Exponential(1 / np.asarray(d.rate, float), size=size),
    dist.Gamma: lambda d, size: plugin.Gamma(d.concentration, 1 / np.asarray(d.rate, float), size=size),
    dist.HalfCauchy: lambda d, size: plugin.Cauchy(0, d.scale, lower=0, size=size),
    dist.HalfNormal: lambda d, size: plugin.Normal(0, d.scale, lower=0, size=size),
    dist.LogNormal: lambda d, size: plugin.LogNormal(d.loc, d.scale, size=size),
    dist.LogUniform: lambda d, size: plugin.LogUniform(d.low, d.high, size=size),
    dist.Normal: lambda d, size: plugin.Normal(d.loc, d.scale, size=size),
    dist.Uniform: lambda d, size: plugin.Uniform(d.low, d.high, size=size),
}


def unwrapped(distribution: Any) -> Any:
    """The distribution within the wrappers that only change its shape."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def same_prior(distribution: Any, shape: tuple[int, ...]) -> Prior | None:
    distribution = unwrapped(distribution)
    make = SAME_PRIORS.get(type(distribution))
    return make(distribution, shape) if make else None


def ends_of(support: Any) -> tuple[Any, Any]:
    """The ends of each element's range, also where the support ties the elements together."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(constraints.simplex)):
        return 0.0, 1.0
    if isinstance(support, type(constraints.positive_ordered_vector)):
        return 0.0, np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def box_of(support: Any) -> tuple[Array, Array] | None:
    """The ends of each element's range, or None if the support ties the elements together."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if support.event_dim or not (is_bounded or isinstance(support, type(constraints.real))):
        return None
    lower, upper = ends_of(support)
    return np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
