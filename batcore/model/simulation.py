"""Drawing a new data set from a model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.arguments import arguments_of
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import Model


def simulated_likelihood(
    model: Model, rng: np.random.Generator, parameters: Parameters
) -> Callable[..., Any]:
    """Return the likelihood of one new data set."""
    simulate = require_simulate(model)
    likelihood = simulate(rng, **arguments_of(simulate, skip=1).select(parameters))
    if not callable(likelihood):
        raise ModelError(
            "simulate must return the likelihood of the new data, as a function or a ready likelihood, "
            f"but returned {type(likelihood).__name__}."
        )
    return likelihood


def require_simulate(model: Model) -> Callable[..., Any]:
    if model.simulate is None:
        raise ModelError(
            "This model cannot draw new data, as its likelihood is a plain function. Use a ready likelihood, "
            "or give the Model simulate=: a function (rng, **parameters) that returns a new likelihood."
        )
    return model.simulate


def is_own_simulation(model: Model) -> bool:
    """Return whether the data sets come from the user's code, and not from a ready likelihood."""
    return (
        model.simulate != getattr(model.likelihood, "simulate", None) or not Statistic(model.likelihood).fits
    )
