"""Gaussians for a posterior that has no maximum, as when the spread of a hierarchy can shrink to zero.

The density then grows without end in a neck that holds no mass. So the parameters that ran into their bounds are held
at a ladder of values, and the others are climbed at each rung. The rungs' Gaussians cover the mass, and their Laplace
estimates add up to the evidence, as in nested Laplace approximations (Rue, Martino and Chopin 2009).
"""

import math

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import Climber
from batcore.plugin.toolkit.peaks import Peak, covariance_root, most_peaks
from batcore.stats.types import Array

# A climb has run into a bound if it ends within this share of the prior's width from it.
COLLAPSED = 1e-6
# The ladder's ends, in coordinates without bounds: from 0.02 % of a flat prior's range to 97 % of it.
DEEPEST, HIGHEST = 5.0, -2.0
FEWEST_RUNGS, MOST_RUNGS = 4, 12
# The top is a neck if one rung holds more mass by this much, in its logarithm.
EMPTY_NECK = 3.0


def rungs(posterior: Posterior, rng: np.random.Generator, climber: Climber, top: Peak) -> list[Peak]:
    """The Gaussians along the funnel whose neck this top is, heaviest first; none if it is an ordinary peak."""
    held, count = (
        _collapsed(posterior, top.center[None]),
        int(np.clip(most_peaks(posterior), FEWEST_RUNGS, MOST_RUNGS)),
    )
    if not held.any() or held.all() or posterior.coordinates.is_discrete.any():
        return []
    ladder, spacing = np.linspace(HIGHEST, DEEPEST, count, retstep=True)
    starts, is_new = np.tile(top.center, (count, 1)), held
    # With one spread held, another may collapse.
    while is_new.any():
        for column in np.flatnonzero(is_new):
            starts[:, column] = rng.permutation(ladder) * np.sign(starts[:, column].sum())
        climbs = climber.climb_with(starts, held, 50 + 5 * posterior.dim)
        is_new = _collapsed(posterior, climbs.points) & ~held
        held, starts = held | is_new, climbs.points
    across = np.eye(posterior.dim)[:, held] * spacing / math.sqrt(2 * math.pi)
    peaks = [
        Peak(
            center,
            np.hstack([across, covariance_root(posterior, center, root[:, ~held])]),
            float(value),
            count,
        )
        for center, value, root in zip(climbs.points, climbs.values, climbs.roots, strict=True)
        if value > -np.inf
    ]
    peaks.sort(key=lambda peak: -peak.log_mass)
    return peaks if peaks and peaks[0].log_mass > top.log_mass + EMPTY_NECK else []


def _collapsed(posterior: Posterior, z: Array) -> Array:
    points, priors = posterior.unconstrained.to_points(z), posterior.priors
    return (np.minimum(points - priors.lower, priors.upper - points) < COLLAPSED * priors.scale).any(axis=0)
