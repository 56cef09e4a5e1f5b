"""Looking beyond the place where a parameter's draws end abruptly. The method is our own.

Chains that have covered only part of a thin curved ridge can agree with each other, and their draws then end as at a
cliff. So the other parameters are fitted with that one held beyond the cliff, and the slice there is weighed against
one that the draws hold. At a real wall it is empty, and in an ordinary tail it is a hundred times lighter.
"""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import Climber
from batcore.plugin.toolkit.peaks import covariance_root
from batcore.results.findings import Finding, problem
from batcore.stats.types import Array

# A tail's step is the distance between these quantiles. A Gaussian's draws reach a step or two beyond the outer.
OUTER, INNER = 0.01, 0.1
# Draws that reach less than this share of a step end in a cliff. Those of a flat density reach 0.11.
SHORTEST_REACH = 0.35
# One step beyond the outer quantile, a slice with this share of the inner one's mass means that 2 % or more is missed.
HEAVY_SHARE = 0.25
MOST_CLIFFS, MOST_PARAMETERS = 2, 30
COMPARED_DRAWS, WEIGHING_DRAWS = 20_000, 200


def check(finished: FinishedRun) -> list[Finding]:
    posterior, points = finished.posterior, finished.draws.points
    has_failed = any(found.is_problem for found in finished.findings)
    if (
        has_failed
        or not finished.wants_search
        or finished.is_cut_short
        or not 1 < posterior.dim <= MOST_PARAMETERS
    ):
        return []
    step = max(points.shape[0] * points.shape[1] // COMPARED_DRAWS, 1)
    z = posterior.unconstrained.from_points(points[:, ::step].reshape(-1, posterior.dim))
    levels = np.array([0, OUTER, INNER])
    ends, outer, inner = np.moveaxis(np.quantile(z, [levels, 1 - levels], axis=0), 1, 0)
    with posterior.exploring(), np.errstate(all="ignore"):
        reaches = np.where(posterior.coordinates.is_discrete, np.inf, (ends - outer) / (outer - inner))
        for side, column in zip(
            *np.unravel_index(np.argsort(reaches, None)[:MOST_CLIFFS], reaches.shape), strict=True
        ):
            if not reaches[side, column] < SHORTEST_REACH:
                break
            starts = _across(z, column, outer[side, column], inner[side, column])
            within, beyond = _log_masses(posterior, finished.rng, starts, column)
            if beyond > within + np.log(HEAVY_SHARE) > -np.inf:
                label = posterior.layout.labels[column]
                end = posterior.unconstrained.to_points(ends[side])[column]
                text = (
                    f"The draws end abruptly at {label} = {end:.4g}, but the posterior goes on beyond that."
                )
                return [problem("cut_off", text)]
    return []


def _across(z: Array, column: int, outer: float, inner: float) -> Array:
    """A draw at the inner quantile, and the point that a line from it through one at the outer quantile leads to."""
    last = z[np.argmin(np.abs(z[:, column] - outer))]
    near = z[np.argsort(np.abs(z[:, column] - inner))[: len(z) // 100 + 1]]
    first = near[np.argmin(np.square((near - last) / z.std(axis=0)).sum(axis=1))]
    return np.array([first, 2 * last - first])


def _log_masses(posterior: Posterior, rng: np.random.Generator, starts: Array, column: int) -> list[float]:
    """For each slice, the overlap of the posterior with the Gaussian on the slice's top."""
    held = (np.arange(posterior.dim) == column) | posterior.coordinates.is_discrete
    if held.all():
        return list(posterior.unconstrained.log_density(starts))
    climbs = Climber(posterior).climb_with(starts, held, 100 + 20 * posterior.dim)
    masses = []
    for top, height, guess in zip(climbs.points, climbs.values, climbs.roots, strict=True):
        if height == -np.inf:
            masses.append(height)
            continue
        root = covariance_root(posterior, top, guess[:, ~held])
        normal = rng.standard_normal((WEIGHING_DRAWS, root.shape[1]))
        falls = posterior.unconstrained.log_density(top + normal @ root.T) - height
        overlap = np.exp(np.minimum(falls + 0.5 * np.square(normal).sum(axis=1), 0)).mean()
        masses.append(height + np.linalg.slogdet(root[~held])[1] + np.log(overlap))
    return masses
