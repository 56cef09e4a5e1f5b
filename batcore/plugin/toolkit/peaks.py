"""The search for a posterior's local maxima, from many starts."""

from dataclasses import dataclass

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.stats.ascent import Climbs, ascend, polish
from batcore.stats.derivatives import BatchFunction, curvature
from batcore.stats.types import Array

# By whether the likelihood is compiled.
DEFAULT_STARTS = {True: 64, False: 10}
# With few parameters climbs are cheap, so even a black box gets more, and in one batch for its workers.
FEW_PARAMETERS, FEW_PARAMETERS_STARTS = 6, 40
# The evaluations that may go into the peaks' curvatures, each of which takes dim² of them.
CURVATURE_BUDGET = {True: 20_000, False: 300}
MOST_PEAKS = 100
# In more dimensions than this, compiling the gradient costs less than differences do.
GRADIENT_ABOVE_DIM = 12
# A maximum this far below the best, and further in more dimensions, cannot hold mass that matters.
HOPELESS_DEPTH = 30.0
# If this share of the mass was found by luck, about as much has probably not been found.
LUCKY_SHARE = 0.03
# With this many different heights for each climb, as in a search for a period, most peaks have not been seen.
RUGGED_SHARE = 0.25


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
        How many of the climbs ended here. Peaks that only one reached suggest that others were not reached.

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

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of this peak's part of the evidence."""
        return self.log_density + float(np.linalg.slogdet(np.sqrt(2 * np.pi) * self.root)[1])


def find_peaks(
    posterior: Posterior, rng: np.random.Generator, starts: int | None, also_from: Array | None
) -> list[Peak]:
    """Unless told how many starts to take, it takes more while there are signs of peaks that it has missed."""
    with posterior.exploring():
        return _search(posterior, rng, starts, also_from)


def highest_point(posterior: Posterior, candidates: Array) -> tuple[Array, float]:
    """Polish the best few candidates, in the user's own parameters, and return the best point and its value."""
    with posterior.exploring():
        values = posterior.log_posterior(candidates)
        order = np.argsort(-values)[: 4 if posterior.is_compiled else 2]
        starts = candidates[order[values[order] >= values.max() - 3 - posterior.dim]]
        steps = 60 + 4 * posterior.dim if posterior.is_compiled else 25 + 3 * posterior.dim
        return polish(
            posterior.log_posterior,
            starts,
            posterior.priors.lower,
            posterior.priors.upper,
            posterior.priors.scale,
            steps=steps,
        )


def _search(
    posterior: Posterior, rng: np.random.Generator, starts: int | None, also_from: Array | None
) -> list[Peak]:
    space, dim = posterior.unconstrained, posterior.dim
    least = FEW_PARAMETERS_STARTS if dim <= FEW_PARAMETERS else 0
    most_starts = starts or posterior.affordable(4096 // max(dim, 4), least)
    batch = starts or max(min(DEFAULT_STARTS[posterior.is_compiled], max(800 // dim, 4)), least)
    uses_gradient = posterior.has_gradient and (dim > GRADIENT_ABOVE_DIM or not posterior.is_compiled)
    steps = 80 + 8 * dim if posterior.is_compiled else 30 + 5 * dim
    most_peaks = min(CURVATURE_BUDGET[posterior.is_compiled] // dim**2 + 2, MOST_PEAKS)
    done: list[Climbs] = []
    tried = 0
    while True:
        points = _spread_starts(posterior, rng, batch)
        if also_from is not None and not done:
            points = np.concatenate([also_from, points])
        gradient = space.gradient if uses_gradient else None
        done.append(
            ascend(
                space.log_density, space.from_points(points), steps=steps, tolerance=2e-3, gradient=gradient
            )
        )
        climbs = Climbs(*map(np.concatenate, zip(*(vars(part).values() for part in done), strict=True)))
        peaks = _distinct_peaks(space.log_density, climbs, most_peaks)
        tried += batch
        batch = 3 * tried
        shares = np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks])
        luck = shares @ np.exp([-peak.climbs / 3 for peak in peaks]) / shares.sum()
        is_rugged = len(np.unique(climbs.values.round(1))) > RUGGED_SHARE * len(climbs.values)
        if (luck < LUCKY_SHARE and not is_rugged) or tried + batch > most_starts:
            return peaks


def _spread_starts(posterior: Posterior, rng: np.random.Generator, n: int) -> Array:
    """Half are any prior draws, and most others the best of many, which lead to broad peaks.

    A few are the best of very many. A narrow peak that matters is high, so one draw near it stands out.
    """
    many, very_many = (
        posterior.affordable(32 * n, 4 * n),
        posterior.affordable(512 * n // max(posterior.dim // 4, 1), 4 * n),
    )
    points = np.concatenate([posterior.screened.best[None], posterior.draw_prior(rng, max(many, very_many))])
    values = posterior.log_posterior(points)
    chosen = [*np.argsort(-values)[: n // 16], *np.argsort(-values[:many])[: n // 2], *range(many)]
    return points[[row for row in dict.fromkeys(chosen) if values[row] > -np.inf][:n]]


def _distinct_peaks(function: BatchFunction, climbs: Climbs, most: int) -> list[Peak]:
    dim = climbs.points.shape[1]
    peaks: list[Peak] = []
    unclaimed = climbs.values >= climbs.values.max() - HOPELESS_DEPTH - 3 * dim
    while unclaimed.any() and len(peaks) < most:
        row = int(np.argmax(np.where(unclaimed, climbs.values, -np.inf)))
        center, top = climbs.points[row], float(climbs.values[row])
        root = _covariance_root(function, center, climbs.covariances[row])
        waiting = int(unclaimed.sum())
        unclaimed[row] = False
        # A climb that ended short of this top lies on its slope, with no dip on the way to it.
        others = np.flatnonzero(unclaimed)
        near = np.linalg.norm(np.linalg.solve(root, (climbs.points[others] - center).T), axis=0) < 0.7
        far = others[~near]
        between = center + np.array([0.3, 0.55, 0.85])[:, None, None] * (climbs.points[far] - center)
        lowest = function(between.reshape(-1, dim)).reshape(3, -1).min(axis=0)
        unclaimed[others[near]] = unclaimed[far[lowest >= climbs.values[far] - 0.05]] = False
        peaks.append(Peak(center, root, top, waiting - int(unclaimed.sum())))
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def _covariance_root(function: BatchFunction, center: Array, guess: Array) -> Array:
    """Measure the curvature along the axes of the best guess so far, where it is well conditioned."""
    try:
        root = np.linalg.cholesky((guess + guess.T) / 2)
    except np.linalg.LinAlgError:
        root = np.diag(np.sqrt(np.abs(np.diag(guess)) + 1e-200))
    root = root / max(np.abs(root).max() / (2 + np.abs(center).max()), 1)
    step = 0.2
    for _ in range(4):
        bends = curvature(function, center, step * root) / step**2
        if not np.isfinite(bends).all():
            step /= 8
            continue
        sizes, axes = np.linalg.eigh(bends)
        root = root @ axes / np.sqrt(np.clip(np.abs(sizes), 1e-2, 1e8))
        if np.all((sizes > 0.05) & (sizes < 20)):
            break
    # A direction without curvature is no wider than the prior.
    return root / np.maximum(np.linalg.norm(root, axis=0) / (3 + np.abs(center).max()), 1)
