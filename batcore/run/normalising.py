"""From an engine's integral to the model's evidence."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import LikelihoodError
from batcore.model.model import Model, parameters_of
from batcore.model.other_tools import missing_constant
from batcore.plugin.contract import Integral
from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import registry
from batcore.plugin.screening import without_data
from batcore.plugin.target import Target
from batcore.results.evidence import Evidence
from batcore.run.nested_mass import nested_mass
from batcore.run.seeds import PRIOR_MASS, stream

# Importance sampling from one mixture is the more precise up to the first of these, and hopeless beyond the second.
FEW_DIM, MOST_IMPORTANCE_DIM = 12, 100
# In between it is tried if the nested estimate has a larger error than this.
GOOD_ERROR = 0.05


def as_evidence(
    posterior: Posterior, integral: Integral, seed: int, info: Mapping[str, Any], problems: list[str]
) -> Evidence:
    """Divide an integral by the prior mass that the joint term leaves."""
    mass = Integral(0.0, 0.0) if posterior.parameters.is_normalised else _mass(without_data(posterior), seed)
    of_mass = [f"In the integral of log_prior: {problem}" for problem in mass.problems]
    return Evidence(
        integral.log_evidence - mass.log_evidence,
        math.hypot(integral.error, mass.error),
        tuple(dict.fromkeys([*integral.problems, *of_mass, *problems])),
        integral.approximate,
        posterior.model.name,
        _with_constant(info, posterior.model),
    )


def _mass(prior: Posterior, seed: int) -> Integral:
    nested = nested_mass(prior, stream(seed, PRIOR_MASS)) if prior.dim > FEW_DIM else None
    if nested and (nested.error < GOOD_ERROR or prior.dim > MOST_IMPORTANCE_DIM):
        return nested
    if prior.dim > MOST_IMPORTANCE_DIM and not prior.has_gradient:
        return Integral(
            0.0, math.inf, [f"In {prior.dim} dimensions its mass cannot be had without a gradient."]
        )
    return registry().find("integrator", "importance").function(Target(prior), stream(seed, PRIOR_MASS))


def analytic_evidence(model: Model) -> Evidence | None:
    """The evidence that the user gave; or the likelihood, if there is no parameter to integrate over."""
    value = model.log_evidence
    if value is None and not model.priors:
        value = float(parameters_of(model).box(model.likelihood).values(np.empty((1, 0)), "none")[0])
        if not value < np.inf:
            raise LikelihoodError(f"The likelihood is {value} at the fixed parameters.")
    info = _with_constant({"backend": "analytic"}, model)
    return None if value is None else Evidence(value, 0.0, name=model.name, info=info)


def _with_constant(info: Mapping[str, Any], model: Model) -> Mapping[str, Any]:
    constant = missing_constant(model.likelihood)
    return {**info, "missing_constant": constant} if constant else info
