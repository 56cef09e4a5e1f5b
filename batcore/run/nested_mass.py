"""The mass of a hierarchical prior in many dimensions, by importance sampling in two levels. The method is our own.

The few parameters that are not long vectors are drawn from their separate priors. Given each such draw, the vectors
are drawn from their Laplace approximation. Every weight is unbiased, and no proposal has to follow the funnel.
"""

import math

import numpy as np

from batcore.plugin.contract import Integral
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import LIMITED_STEPS, TOLERANCE
from batcore.plugin.toolkit.peaks import root_from_gradients
from batcore.stats.diagnostics import weights_ess
from batcore.stats.limited_ascent import ascend_limited
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

LONG_VECTOR = 10
# The outer draws, each of which takes a curvature: about this many gradients in all, within these limits.
GRADIENTS, FEWEST_OUTER, MOST_OUTER = 12_000, 32, 128
INNER_DRAWS = 128
# With fewer effective draws than this at either level, a mean of weights is likely to be too low.
FEWEST_EFFECTIVE = 12
# Two climbs that end further apart than this, in squared standard deviations, have found different peaks.
SAME_PEAK = 1.0
# The outer draws whose Gaussian is poor may hold this share of the mass.
DOUBTFUL_SHARE = 0.05


def nested_mass(prior: Posterior, rng: np.random.Generator) -> Integral | None:
    """The integral of a posterior without data; None unless it has long vectors and a gradient."""
    from scipy.special import logsumexp, ndtri
    from scipy.stats.qmc import LatinHypercube

    sizes = [math.prod(shape) for shape in prior.layout.shapes.values()]
    held, space = np.repeat(sizes, sizes) < LONG_VECTOR, prior.unconstrained
    if held.all() or not prior.has_gradient or prior.coordinates.is_discrete.any():
        return None
    count = int(np.clip(GRADIENTS // prior.dim, FEWEST_OUTER, MOST_OUTER))
    # Each outer draw has two starts, so that a second peak shows.
    normal = rng.standard_normal((count, 2, prior.dim))
    normal[..., held] = ndtri(LatinHypercube(prior.dim, rng=rng).random(count))[:, None, held]
    starts = space.from_points(prior.priors.from_normal(normal))
    with prior.exploring(), single_threaded():
        found = np.array(
            [row for part in np.array_split(starts, 4) for row in _inner(prior, rng, part, held)]
        )
    found[:, :2] -= _log_outer_density(prior, starts[:, 0], held)[:, None]
    masses, laplace, is_poor = found.T
    total = logsumexp(masses)
    doubtful = logsumexp(np.where(is_poor, np.maximum(masses, laplace), -np.inf))
    if weights_ess(masses) < FEWEST_EFFECTIVE or doubtful > total + math.log(DOUBTFUL_SHARE):
        text = (
            f"Its mass cannot be measured in {prior.dim} dimensions. Write it as priors that name other "
            "parameters, which need no such integral."
        )
        return Integral(float(total) - math.log(count), math.inf, [text])
    error = np.exp(masses - total).std(ddof=1) * math.sqrt(count)
    return Integral(float(total) - math.log(count), float(error))


def _inner(prior: Posterior, rng: np.random.Generator, starts: Array, held: Array) -> list[tuple]:
    """For each pair of starts: the log of the integral over the vectors, Laplace's estimate, and if they are poor."""
    space, rows = prior.unconstrained, []
    flat, steps = starts.reshape(-1, prior.dim), LIMITED_STEPS
    climbs = ascend_limited(
        space.log_density, space.gradient, flat, steps=steps, tolerance=TOLERANCE, held=held
    )
    for pair in np.arange(len(flat)).reshape(-1, 2):
        other, best = pair[np.argsort(climbs.values[pair])]
        center, top = climbs.points[best], climbs.values[best]
        if top == -np.inf:
            rows.append((top, top, False))
            continue
        root = root_from_gradients(space.gradient, center, climbs.roots[best][:, ~held])
        log_volume = np.linalg.slogdet(math.sqrt(2 * math.pi) * root[~held])[1]
        normal = rng.standard_normal((INNER_DRAWS, root.shape[1]))
        log_weights = space.log_density(center + normal @ root.T) + (normal**2).sum(axis=1) / 2 + log_volume
        apart = np.linalg.solve(root[~held], (climbs.points[other] - center)[~held])
        is_poor = weights_ess(log_weights) < FEWEST_EFFECTIVE or apart @ apart > SAME_PEAK
        rows.append(
            (np.logaddexp.reduce(log_weights) - math.log(INNER_DRAWS), top + log_volume, bool(is_poor))
        )
    return rows


def _log_outer_density(prior: Posterior, z: Array, held: Array) -> Array:
    """The separate priors' density of the held coordinates of `unconstrained`."""
    space, step = prior.unconstrained, 1e-4
    slopes = np.abs(space.to_points(z + step) - space.to_points(z - step))[:, held] / (2 * step)
    return (prior.priors.log_density_by_column(space.to_points(z))[:, held] + np.log(slopes)).sum(axis=1)
