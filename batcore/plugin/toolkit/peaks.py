"""Telling the ends of climbs apart as peaks, and measuring each peak's Gaussian (Laplace's approximation).

Two ends belong to one peak if there is no valley on the straight line between them: the hill-valley test of Ursem,
"Multinational evolutionary algorithms" (1999).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import is_large
from batcore.stats.ascent import Climbs
from batcore.stats.derivatives import BatchFunction, curvature
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

# The evaluations that may go into the peaks' curvatures, each of which takes dim² of them; by whether compiled.
CURVATURE_BUDGET = {True: 20_000, False: 300}
MOST_PEAKS = 100
# A maximum this far below the best, and further in more dimensions, cannot hold mass that matters.
HOPELESS_DEPTH = 30.0
# A peak this far below the heaviest, in log mass, holds 3e-7 as much.
NEGLIGIBLE_LOG_MASS = 15
# Log densities this close count as equal. It is many times what a finished climb leaves to gain.
SAME_HEIGHT = 0.05
# A climb that ends within this many standard deviations of a top has reached it.
NEAR = 0.7


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum of `target.unconstrained.log_density`, and the Gaussian that touches it.

    Attributes
    ----------
    center, root
        The Gaussian, in the unconstrained coordinates. Its covariance is `root @ root.T`.
    log_density
        The height of the maximum.
    climbs
        How many independent climbs ended here. Peaks that only one reached suggest that others were not reached.

    Examples
    --------
    >>> from batcore.plugin import Target
    >>> target = Target(bat.Model(lambda x: -0.5 * (x - 3) ** 2, {"x": bat.Normal(3, 100)}))
    >>> peak, = target.find_peaks(np.random.default_rng(1))
    >>> print(target.unconstrained.to_points(peak.center).round(2))
    [3.]
    """

    center: Array
    root: Array
    log_density: float
    climbs: int = 1

    def is_negligible_beside(self, other: "Peak") -> bool:
        """Whether this peak holds so much less mass than the other that a proposal may leave it to its tails."""
        return not self.log_mass > other.log_mass - NEGLIGIBLE_LOG_MASS

    @cached_property
    @single_threaded()
    def log_mass(self) -> float:
        """Laplace's estimate of this peak's part of the evidence."""
        return self.log_density + float(np.linalg.slogdet(np.sqrt(2 * np.pi) * self.root)[1])


def most_peaks(posterior: Posterior) -> int:
    return min(
        CURVATURE_BUDGET[posterior.is_compiled] // posterior.dim**2 + 2 + is_large(posterior), MOST_PEAKS
    )


def distinct_peaks(posterior: Posterior, climbs: Climbs, lines: Array) -> list[Peak]:
    """The peaks, heaviest first. Climbs of one line depend on each other, and count as one."""
    function, dim = posterior.unconstrained.log_density, posterior.dim
    peaks: list[Peak] = []
    unclaimed = climbs.values >= climbs.values.max() - HOPELESS_DEPTH - 3 * dim
    if is_large(posterior) and (going := np.flatnonzero(climbs.unfinished)).size:
        # Climbs down a neck stop anywhere along it. They must not take the places of the true peaks.
        unclaimed[going[np.argsort(-climbs.values[going])[1:]]] = False
    while unclaimed.any() and len(peaks) < most_peaks(posterior):
        row = int(np.argmax(np.where(unclaimed, climbs.values, -np.inf)))
        center, top = climbs.points[row], float(climbs.values[row])
        root = _root_at(posterior, center, climbs.roots[row])
        waiting = unclaimed.copy()
        unclaimed[row] = False
        # A climb that ended short of this top lies on its slope, with no dip on the way to it.
        others = np.flatnonzero(unclaimed)
        offsets = (climbs.points[others] - center).T
        offsets = np.linalg.solve(root, offsets) if is_large(posterior) else np.linalg.lstsq(root, offsets)[0]
        near = np.linalg.norm(offsets, axis=0) < NEAR
        far = others[~near]
        between = center + np.array([0.3, 0.55, 0.85])[:, None, None] * (climbs.points[far] - center)
        lowest = function(between.reshape(-1, dim)).reshape(3, -1).min(axis=0)
        unclaimed[others[near]] = unclaimed[far[lowest >= climbs.values[far] - SAME_HEIGHT]] = False
        peaks.append(Peak(center, root, top, len(set(lines[waiting & ~unclaimed]))))
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def whole_widths(posterior: Posterior, point: Array) -> Array:
    """For each whole number, the width of the Gaussian that falls as the posterior does at its neighbours."""
    marked = posterior.coordinates.is_discrete
    steps = np.eye(posterior.dim)[marked]
    falls = posterior.log_posterior(point[None]) - posterior.log_posterior(
        np.concatenate([point - steps, point + steps])
    )
    falls = np.abs(falls).reshape(2, -1).min(axis=0)
    # A flat density over one cell has the width 0.29.
    return np.clip((2 * falls + 1e-300) ** -0.5, 0.29, np.maximum(posterior.priors.scale[marked], 0.29))


def _root_at(posterior: Posterior, center: Array, guess: Array) -> Array:
    space, marked = posterior.unconstrained, posterior.coordinates.is_discrete
    root = np.zeros_like(guess)
    if not marked.all():
        root[:, ~marked] = covariance_root(posterior, center, guess[:, ~marked])
    if marked.any():
        point = space.to_points(center)
        cell = (space.from_points(point + 0.25 * marked) - space.from_points(point - 0.25 * marked))[
            marked
        ] * 2
        root[marked, marked] = np.minimum(cell * whole_widths(posterior, point), 2)
    return root


def covariance_root(posterior: Posterior, center: Array, root: Array) -> Array:
    """Measure the curvature along the axes of the best guess so far, where it is well conditioned."""
    if is_large(posterior):
        return root_from_gradients(posterior.unconstrained.gradient, center, root)
    function = posterior.unconstrained.log_density

    def within_prior(root: Array) -> Array:
        axes, widths, _ = np.linalg.svd(root, full_matrices=False)
        return axes * np.clip(widths, 1e-15 * max(widths[0], 1e-100), 3 + np.abs(center).max())

    root, step = within_prior(root), 0.2
    for _ in range(4):
        bends = curvature(function, center, step * root) / step**2
        if not np.isfinite(bends).all():
            step /= 8
            continue
        sizes, axes = np.linalg.eigh(bends)
        root = within_prior(root @ axes / np.sqrt(np.clip(np.abs(sizes), 1e-2, 1e8)))
        if np.all((sizes > 0.05) & (sizes < 20)):
            break
    return root


@single_threaded()
def root_from_gradients(gradient: BatchFunction, center: Array, root: Array) -> Array:
    """The same from one gradient for each column of the guess. They must be orthogonal, as those of a diagonal are."""
    step = 1e-3
    slopes = gradient(np.vstack([center, center + step * root.T]))
    bends = (slopes[0] - slopes[1:]) @ root / step
    sizes, axes = np.linalg.eigh((bends + bends.T) / 2)
    root = root @ axes
    # A flat direction is no wider than the prior.
    flattest = np.square(root).sum(axis=0) / (3 + np.abs(center).max()) ** 2
    return root / np.sqrt(np.maximum(np.abs(sizes), flattest))
