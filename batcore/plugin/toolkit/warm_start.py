"""Where Markov chains begin, and the Gaussians that set their units.

The method is our own. Each peak that the search finds is weighed by importance sampling, and the chains are dealt out
to the heavy ones. Short random walks from the prior stand in where the peaks hold little of the mass, as in a funnel.
A start and a fixed linear change of coordinates leave a chain's target as it is, so a poor choice here costs only time.
"""

import math
from typing import NamedTuple

import numpy as np

from batcore.plugin.target import Target
from batcore.plugin.toolkit.peaks import Peak
from batcore.plugin.toolkit.whitened import Whitened
from batcore.stats.derivatives import BatchFunction
from batcore.stats.types import Array

# A lighter peak gets no chain. The check for missed modes ignores the same share.
APPRECIABLE_SHARE = 0.01
# A peak's curvature takes dim² evaluations.
MOST_DIM_FOR_PEAKS = 100
# The draws that weigh a peak, the random walks, and their most sweeps; by whether the likelihood is compiled.
WEIGHING_DRAWS = {True: 512, False: 64}
WANDERERS = {True: 64, False: 32}
MOST_SWEEPS = {True: 80, False: 25}


class _Region(NamedTuple):
    """A Gaussian, the points that chains scatter from, and the mass there."""

    gaussian: Peak
    origins: Array
    log_mass: float


def warm_start(
    target: Target, rng: np.random.Generator, chains: int, start: Array | None = None, walkers: int = 1
) -> tuple[Whitened, Array]:
    """Find where chains should begin, and coordinates in which the posterior is about a unit Gaussian there.

    The chains are spread over the peaks that hold 1 % of the mass or more, so that R-hat sees them.

    Parameters
    ----------
    target, rng, chains
        As the sampler was given them.
    start
        The user's starts, of shape (chains, dim), which are kept. Several walkers form a small ball there.
    walkers
        The number of positions for each chain.

    Returns
    -------
    space, positions
        The coordinates, and positions in them of shape (chains, walkers, dim).

    Examples
    --------
    >>> from batcore.plugin import Target, warm_start
    >>> target = Target(bat.Model(lambda x: -0.5 * ((x - 83.633) / 0.001) ** 2, {"x": (0, 100)}))
    >>> space, positions = warm_start(target, np.random.default_rng(1), chains=2)
    >>> print(space.to_points(positions).round(2).ravel())
    [83.63 83.63]
    """
    with target.exploring():
        regions = _regions(target, rng, start)
        if start is None:
            own = np.arange(chains) % len(regions)
            homes = [regions[i] for i in own.repeat(walkers)]
            origins = np.array([rng.choice(home.origins) for home in homes])
            z = _scatter(target, rng, origins, np.array([home.gaussian.root for home in homes]))
        else:
            z = target.unconstrained.from_points(start)
            own = np.argmax([_log_gaussian(region.gaussian, z) for region in regions], axis=0)
            z = _off_bounds(target, start, np.array([regions[i].gaussian.center for i in own]))
            if walkers > 1:
                roots = np.array([0.1 * regions[i].gaussian.root for i in own.repeat(walkers)])
                z = _scatter(target, rng, z.repeat(walkers, axis=0), roots)
    centers = np.array([regions[i].gaussian.center for i in own])
    roots = np.array([regions[i].gaussian.root for i in own])
    offsets = z.reshape(chains, walkers, -1) - centers[:, None]
    return Whitened(target, centers, roots), np.linalg.solve(roots, offsets.mT).mT


def _regions(target: Target, rng: np.random.Generator, start: Array | None) -> list[_Region]:
    """The regions of appreciable mass, heaviest first; with starts, which may be anywhere, all of them."""
    peaks = target.find_peaks(rng, also_from=start) if target.dim <= MOST_DIM_FOR_PEAKS else []
    regions = [_weighed(target, rng, peak, peak.center[None]) for peak in peaks]
    regions.sort(key=lambda region: -region.log_mass)
    total = np.logaddexp.reduce([region.log_mass for region in regions])
    # The highest points may lie in a funnel's neck, which holds no mass. Random walks do not go there.
    bulk = _weighed(target, rng, *_wander(target, rng))
    if not regions or bulk.log_mass > total + 1:
        return [bulk]
    lightest = total + math.log(APPRECIABLE_SHARE) if start is None else -np.inf
    return [region for region in regions if region.log_mass >= lightest]


def _weighed(target: Target, rng: np.random.Generator, gaussian: Peak, origins: Array) -> _Region:
    """Measure the mass by importance sampling, as Laplace's estimate can be far too large."""
    normal = rng.standard_normal((WEIGHING_DRAWS[target.is_compiled], target.dim))
    z = gaussian.center + normal @ gaussian.root.T
    log_ratios = target.unconstrained.log_density(z) - _log_gaussian(gaussian, z)
    # A stray draw on another peak must not lend this one its mass.
    log_mass = np.logaddexp.reduce(np.minimum(log_ratios, np.sort(log_ratios)[-1 - len(z) // 50]))
    return _Region(gaussian, origins, gaussian.log_mass + float(log_mass) - math.log(len(z)))


def _log_gaussian(gaussian: Peak, z: Array) -> Array:
    distances = np.square(np.linalg.solve(gaussian.root, (z - gaussian.center).T)).sum(axis=0)
    return gaussian.log_density - distances / 2


def _wander(target: Target, rng: np.random.Generator) -> tuple[Peak, Array]:
    """Run short Metropolis chains from the prior, and return a diagonal Gaussian and the better half."""
    log_density: BatchFunction = target.unconstrained.log_density
    z = target.unconstrained.from_points(target.draw_starts(rng, WANDERERS[target.is_compiled]))
    values, steps = log_density(z), np.ones(z.shape)
    for _ in range(np.clip(4000 // target.dim, 8, MOST_SWEEPS[target.is_compiled])):
        for axis in range(target.dim):
            proposed = z.copy()
            proposed[:, axis] += steps[:, axis] * rng.standard_normal(len(z))
            found = log_density(proposed)
            accepted = found > values - rng.standard_exponential(len(z))
            z[accepted], values[accepted] = proposed[accepted], found[accepted]
            steps[:, axis] *= np.where(accepted, 1.5, 0.7)
    best = np.argsort(-values)[: len(z) // 2]
    widths = np.maximum(z[best].std(axis=0), np.median(steps[best], axis=0) / 3)
    return Peak(z[best].mean(axis=0), np.diag(widths), float(np.median(values[best]))), z[best]


def _scatter(target: Target, rng: np.random.Generator, origins: Array, roots: Array) -> Array:
    """Draw a point about each origin, closer and closer until its density is plausible."""
    log_density = target.unconstrained.log_density
    floors = log_density(origins) - target.dim - 5
    z, left = origins.copy(), np.arange(len(origins))
    for attempt in range(60):
        normal = rng.standard_normal((len(left), target.dim))
        tried = origins[left] + 0.8**attempt * np.einsum("nij,nj->ni", roots[left], normal)
        is_plausible = log_density(tried) > floors[left]
        z[left[is_plausible]], left = tried[is_plausible], left[~is_plausible]
        if not left.size:
            break
    return z


def _off_bounds(target: Target, start: Array, centers: Array) -> Array:
    """A bound is infinitely far in the unconstrained coordinates, so a start on one moves in a little."""
    space = target.unconstrained
    inner = space.to_points(centers)
    with np.errstate(invalid="ignore"):
        low, high = (end + 1e-3 * (inner - end) for end in (target.lower, target.upper))
    moved = space.from_points(np.fmin(np.fmax(start, low), high))
    return np.where(np.isfinite(space.log_density(moved))[:, None], moved, space.from_points(start))
