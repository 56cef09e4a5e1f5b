"""Draws from a model's whole prior, with its joint `log_prior` term."""

from collections.abc import Callable

import numpy as np

from batcore.errors import ModelError
from batcore.model.model import Model, parameters_of
from batcore.stats.diagnostics import weights_ess
from batcore.stats.types import Array

_MOST_DRAWS = 1_000_000


def weighted_prior_draws(
    model: Model,
    rng: np.random.Generator,
    ess: int,
    draw: Callable[[np.random.Generator, int], Array] | None = None,
) -> tuple[Array, Array]:
    """Return draws of the separate priors, or of `draw`, with weights from the joint term, worth `ess` draws."""
    points, log_weights = np.empty((0, parameters_of(model).layout.dim)), np.empty(0)
    term = model.log_prior and parameters_of(model).box(model.log_prior, "log_prior")
    while len(points) < max(_MOST_DRAWS, ess):
        more = (draw or parameters_of(model).priors.draw)(rng, max(ess, len(points)))
        values = term.values(more) if term else np.zeros(len(more))
        points = np.concatenate([points, more])
        log_weights = np.concatenate([log_weights, np.where(values < np.inf, values, -np.inf)])
        if np.isfinite(log_weights).any() and weights_ess(log_weights) > ess - 0.5:
            weights = np.exp(log_weights - log_weights.max())
            return points, weights / weights.sum()
    raise ModelError(
        f"log_prior leaves too small a part of the separate priors: {len(points):,} draws of them are worth "
        f"fewer than {ess:,}. Narrow those priors, or choose parameters in which the constraint is a range."
    )
