"""The numerical integrals within a ready likelihood, which may be too coarse where the posterior lies."""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.model.arguments import arguments_of
from batcore.model.black_box import numerical_scope
from batcore.model.likelihoods.base import Likelihood
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, problem
from batcore.run.driver import some_draws
from batcore.stats.types import Array


def check(finished: FinishedRun) -> list[Finding]:
    points = np.concatenate([finished.mode[None], some_draws(finished.draws.points)[:12:3]])
    return integral_findings(finished.posterior, points)


def integral_findings(posterior: Posterior, points: Array) -> list[Finding]:
    """What the likelihood says at the first of these points at which it has doubts."""
    likelihood = posterior.model.likelihood
    if not isinstance(likelihood, Likelihood):
        return []
    for point in points:
        values = arguments_of(likelihood).select(posterior.coordinates.values_at(point))
        with numerical_scope():
            if found := likelihood.problems(**values):
                return [problem("coarse_integral", text) for text in found]
    return []
