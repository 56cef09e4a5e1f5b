"""Laplace's approximation: each peak's mass is that of the Gaussian with its height and curvature.

See Tierney and Kadane, "Accurate approximations for posterior moments and marginal densities" (1986).
"""

import math

import numpy as np

from batcore.plugin import Integral, Target, WeightSums, mixture_around, weighted_draws
from batcore_montecarlo.survey import survey

CHECKING_DRAWS = 1000
# In ln Z. A factor of 1.6 is about the most that leaves a Bayes factor's reading unchanged.
WORST_ERROR = 0.5


def laplace(target: Target, rng: np.random.Generator) -> Integral:
    """An approximation: a Gaussian on each peak, in coordinates without bounds.

    The error is its distance from a short run of importance sampling, so a rough guide to its bias.
    """
    peaks, problems = survey(target, rng)
    value = float(np.logaddexp.reduce([peak.log_mass for peak in peaks]))
    sums = WeightSums()
    sums.add(weighted_draws(target, rng, mixture_around(target, peaks), CHECKING_DRAWS)[1])
    check = sums.integral()
    error = math.hypot(value - check.log_evidence, check.error)
    if not error < WORST_ERROR:
        problems.append("The posterior is too far from Gaussian for Laplace's approximation.")
    return Integral(value, error, problems, approximate=True)
