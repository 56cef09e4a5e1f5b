"""The sampled mean: Z is the mean of the likelihood over draws from the prior.

It is the simpler of the two methods in Caldwell, Kollár and Kröninger, arXiv:0808.2552. Its error comes from the
draws alone, so a search for peaks checks that none was too narrow to be hit.
"""

import dataclasses
import math

import numpy as np

from batcore.plugin import Integral, Target, WeightSums
from batcore_montecarlo.survey import budget, survey

# For a cheap likelihood, and for a black box.
EVALUATIONS = 2_000_000, 100_000
# With fewer draws in a peak, its mass is not known to a quarter, and its variance not at all.
FEWEST_HITS = 20


def mean(target: Target, rng: np.random.Generator, *, evaluations: int | None = None) -> Integral:
    """The mean of the likelihood over prior draws: simple, and good only if the posterior is not much narrower.

    Parameters
    ----------
    evaluations
        The number of draws: by default 2,000,000, down to 100,000 for a black box.
    """
    evaluations, sums = budget(target, evaluations, EVALUATIONS), WeightSums()
    for done in range(0, evaluations, batch := 1_000_000 // max(target.dim, 4)):
        sums.add(target.log_likelihood(target.draw_prior(rng, min(batch, evaluations - done))))
    integral = sums.integral()
    if integral.problems:
        return integral
    # The weights cannot show a peak that no draw has hit.
    for peak in survey(target, rng)[0]:
        height = target.log_likelihood(target.unconstrained.to_points(peak.center[None]))[0]
        hits = evaluations * math.exp(min(peak.log_mass - height, 0))
        if hits < FEWEST_HITS and peak.log_mass - integral.log_evidence > math.log(max(integral.error, 1e-4)):
            problem = f"A mode that matters is so narrow that about {hits:.2g} of the draws fall in it."
            return dataclasses.replace(integral, problems=[problem])
    return integral
