"""PyMC's distributions and transforms, in batcore's terms."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import ChainedTransform, IntervalTransform

from batcore import plugin
from batcore.plugin import Array, Prior
from batcore_pymc.graphs import evaluate, is_random

# Each takes the operation's parameters, which are not always those that the user wrote.
SAME_PRIORS: dict[type, Callable[..., Prior]] = {
    pm.Beta: plugin.Beta,
    pm.Cauchy: plugin.Cauchy,
    pm.Exponential: plugin.Exponential,
    pm.Flat: plugin.Flat,
    pm.Gamma: plugin.Gamma,
    pm.HalfCauchy: lambda scale, size: plugin.Cauchy(0, scale, lower=0, size=size),
    pm.HalfFlat: lambda size: plugin.Flat(lower=0, size=size),
    pm.HalfNormal: lambda start, std, size: plugin.Normal(start, std, lower=start, size=size),
    pm.LogNormal: plugin.LogNormal,
    pm.Normal: plugin.Normal,
    pm.TruncatedNormal: lambda mean, std, a, b, size: plugin.Normal(mean, std, lower=a, upper=b, size=size),
    pm.Uniform: plugin.Uniform,
}
# In log density. PyMC keeps some constants in single precision, and another parametrisation is off by far more.
TOLERANCE = 1e-3
FIXED_BOXES = {
    type(None): (-np.inf, np.inf),
    type(transforms.log_exp_m1): (0.0, np.inf),
    type(transforms.log): (0.0, np.inf),
    type(transforms.logodds): (0.0, 1.0),
    type(transforms.circular): (-np.pi, np.pi),
}


def is_improper(variable: Any) -> bool:
    return isinstance(variable.owner.op, pm.Flat | pm.HalfFlat)


def box_of(variable: Any, transform: Any) -> tuple[Any, Any] | None:
    """The ends of each element's range, or None if they depend on other elements or variables."""
    if not isinstance(transform, IntervalTransform):
        return FIXED_BOXES.get(type(transform))
    ends = [pt.as_tensor(end) for end in transform.get_a_and_b(variable.owner.inputs)[:2]]
    if is_random(ends):
        return None
    lower, upper = evaluate(ends)
    return lower, upper


def fixed_ends(variable: Any, transform: Any) -> tuple[Any, Any]:
    """For a variable that has no box, the ends that each element keeps to whatever the others are."""
    if isinstance(transform, ChainedTransform):
        # Only the first is on the variable's own scale.
        return fixed_ends(variable, transform.transform_list[0])
    if isinstance(transform, type(transforms.simplex)):
        return 0.0, 1.0
    if isinstance(transform, transforms.Ordered) and transform.positive:
        return 0.0, np.inf
    if not isinstance(transform, IntervalTransform):
        return FIXED_BOXES.get(type(transform), (-np.inf, np.inf))
    ends = [pt.as_tensor(end) for end in transform.get_a_and_b(variable.owner.inputs)[:2]]
    lower, upper = (
        sign * np.inf if is_random([end]) else evaluate([end])[0]
        for sign, end in zip((-1, 1), ends, strict=True)
    )
    return lower, upper


def same_prior(variable: Any, shape: tuple[int, ...], box: tuple[Array, Array]) -> Prior | None:
    """The variable's prior, if it depends on no other variable and no transform cuts it short."""
    family = next((family for family in SAME_PRIORS if isinstance(variable.owner.op, family)), None)
    if family is None or is_random(settings := _settings(variable)):
        return None
    if not (is_improper(variable) or _reads_rightly(SAME_PRIORS[family], family)):
        return None
    prior = SAME_PRIORS[family](*evaluate(settings), size=shape)
    return prior if np.all((box[0] <= prior.lower) & (prior.upper <= box[1])) else None


def _settings(variable: Any) -> list[Any]:
    return list(variable.owner.op.dist_params(variable.owner))


@functools.cache
def _reads_rightly(make: Callable[..., Prior], family: Any) -> bool:
    """PyMC does not promise what an operation's parameters mean, so an example is checked against its density.

    The user's own settings would not do: at extreme ones, PyMC's density is the one that is off.
    """
    arguments = (2, 3) if family not in (pm.Exponential, pm.HalfCauchy, pm.HalfNormal) else (2,)
    example = family.dist(*arguments, **({"lower": 1, "upper": 5} if family is pm.TruncatedNormal else {}))
    prior = make(*evaluate(_settings(example)), size=())
    points = prior.quantile([0.2, 0.5, 0.9])
    return np.allclose(evaluate([pm.logp(example, points)])[0], prior.log_density(points), atol=TOLERANCE)
