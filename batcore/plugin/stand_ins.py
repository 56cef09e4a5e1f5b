"""Letting an engine that needs proper priors sample a model with `Flat` ones. The method is our own.

A wide density about the peaks stands in for each `Flat` prior, and the likelihood is divided by it. Their product is
the posterior as it was, so the stand-in only sets the engine's coordinates and where it first looks.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batcore.model.priors.families import Cauchy
from batcore.model.separate_priors import SeparatePriors
from batcore.plugin.posterior import Posterior
from batcore.plugin.spaces import StandardNormal
from batcore.plugin.target import Target
from batcore.plugin.toolkit.peaks import Peak
from batcore.stats.types import Array

# A stand-in's width reaches this many standard deviations beyond every peak.
REACH = 8.0


def stand_ins_around(posterior: Posterior, peaks: Sequence[Peak]) -> dict[str, Any]:
    space = posterior.unconstrained
    heavy = [peak for peak in peaks if not peak.is_negligible_beside(peaks[0])]
    centers = np.array([peak.center for peak in heavy])
    tops, steps = space.to_points(centers), np.array([np.linalg.norm(peak.root, axis=1) for peak in heavy])
    widths = 10 * np.abs(space.to_points(centers + steps / 10) - tops)
    reaches = np.abs(tops - tops[0]) + REACH * np.maximum(widths, 1e3 * np.spacing(np.abs(tops)))
    return {"centers": tops[0], "widths": reaches.max(axis=0)}


class ProperTarget(Target):
    def __init__(self, posterior: Posterior, stand_ins: Mapping[str, Any]):
        super().__init__(posterior)
        centers, widths = (posterior.layout.split(stand_ins[part]) for part in ("centers", "widths"))
        self._priors = SeparatePriors(
            {
                name: prior
                if prior.proper
                else Cauchy(centers[name], widths[name], lower=prior.lower, upper=prior.upper)
                for name, prior in posterior.priors.priors.items()
            }
        )

    def log_likelihood(self, points: Array) -> Array:
        with np.errstate(invalid="ignore"):
            values = self.log_posterior(points) - self.log_prior(points)
        return np.where(values < np.inf, values, -np.inf)

    @functools.cached_property
    def standard_normal(self) -> StandardNormal:
        def gradient(points: Array) -> Array:
            return self.gradient(points) - self._priors.gradient(points)

        return StandardNormal(self._priors, self.log_likelihood, gradient)
