"""Comparing the compiled form with the user's function after a run.

Where the run went, the two must agree. But no run goes where the compiled form is NaN or −∞, so such holes are looked
for apart: around the draws, and all over the prior. The user's function is asked in each hole that is found.

A compiled solver may also find another root than SciPy's, which gives a finite value that keeps the run away. So it is
compared just beyond the draws as well. Far from them two solvers may differ, and only what could hold mass counts.
"""

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.plugin.term import Term
from batcore.plugin.toolkit.peaks import HOPELESS_DEPTH
from batcore.plugin.toolkit.starting_points import wide_draws
from batcore.stats.ascent import ascend
from batcore.stats.types import Array

# The points at which holes are looked for, with a cheap likelihood and with the costliest.
PROBES = 4096, 256
# In many dimensions they are fewer, since drawing them from the priors costs more than evaluating them.
MOST_NUMBERS = 2**16
# The user's function is slow, so it is asked at this many of the points in holes, near the draws and far from them.
ASKED = 24
RELATIVE = 1e-9
# The climbs out of holes and their steps, by whether the user's function calls a solver, which is slowest out there.
CLIMBS = {False: (2, 30), True: (1, 10)}
# A point this far below the lowest draw, in ln L, lies at the edge of the posterior.
EDGE_DEPTH = 5


def agrees_with_user(posterior: Posterior, visited: Array) -> bool:
    """Drop each compiled term that differs from the user's function, and say whether none did."""
    with np.errstate(all="ignore"):
        failed = [term for term in posterior.terms if not _holds(posterior, term, visited)]
    if failed:
        # The NaNs so far may be the compiled form's, and the run begins again.
        posterior.nans, posterior.nan_point = 0, np.empty(0)
    return not failed


def _holds(posterior: Posterior, term: Term, visited: Array) -> bool:
    if not term.check(visited, "math", RELATIVE):
        return False
    if term.compiled is None or not len(visited):
        return True
    # The same probes for every seed, which leaves the run's own streams alone.
    rng, space, n = np.random.default_rng(0), posterior.unconstrained, posterior.affordable(*PROBES)
    n = min(n, max(MOST_NUMBERS // posterior.dim, PROBES[1]))
    z = space.from_points(visited)
    if term.has_solver and not _holds_nearby(posterior, term, z, rng):
        return False
    steps = (
        np.geomspace(0.3, 10, n)[:, None]
        * np.maximum(z.std(axis=0), 1e-3)
        * rng.standard_normal((n, z.shape[1]))
    )
    groups = space.to_points(rng.choice(z, n) + steps), wide_draws(posterior, rng, n)
    met = posterior.nan_point.reshape(-1, posterior.dim)
    holes = np.concatenate([met, *(_holes(posterior, term, g) for g in groups)])
    values = term.by_user(holes, "all")
    if term.has_solver and len(holes) and (values < np.inf).all():
        # The failures were our solver's, and the verdict must not blame them on the user.
        posterior.nans, posterior.nan_point = 0, np.empty(0)
    if not np.isfinite(values).any():
        return True

    def log_density(z: Array) -> Array:
        """The posterior by the user's own functions."""
        points = space.to_points(z)
        total = posterior.priors.log_density(points) + space.transform(z)[1]
        for each in posterior.terms:
            total[total > -np.inf] += each.by_user(points[total > -np.inf], "all")
        return np.where(total < np.inf, total, -np.inf)

    # A hole far down a slope is harmless, unless the slope leads to a peak within it.
    found = space.from_points(holes[np.isfinite(values)])
    heights = log_density(found)
    count, most_steps = CLIMBS[term.has_solver]
    climbs = ascend(log_density, found[np.argsort(-heights)[:count]], steps=most_steps, tolerance=0.1)
    found, heights = np.concatenate([found, climbs.points]), np.concatenate([heights, climbs.values])
    matters = heights > log_density(z[:4]).min() - HOPELESS_DEPTH
    # A NaN that the run has met is compared wherever it lies, since the verdict would blame it on the user.
    met = met[:0] if term.has_solver else met
    return term.check(np.concatenate([met, space.to_points(found[matters])]), "all", 1e-6)


def _holds_nearby(posterior: Posterior, term: Term, z: Array, rng: np.random.Generator) -> bool:
    # Differences of draws follow the posterior's correlations.
    first, second, third = rng.choice(z, (3, ASKED))
    points = posterior.unconstrained.to_points(first + rng.uniform(0.2, 1, (ASKED, 1)) * (second - third))
    points = _allowed(posterior, term, points)
    lowest = term.values(posterior.unconstrained.to_points(z)).min()
    return term.check(points[term.by_user(points, "all") > lowest - EDGE_DEPTH], "all", RELATIVE)


def _allowed(posterior: Posterior, term: Term, points: Array) -> Array:
    points = points[np.isfinite(posterior.priors.log_density(points))]
    if posterior.joint and term is not posterior.joint and len(points):
        points = points[np.isfinite(posterior.joint.values(points, "all"))]
    return points


def _holes(posterior: Posterior, term: Term, points: Array) -> Array:
    """The first of the points that the priors allow, and at which the compiled term is not finite."""
    points = _allowed(posterior, term, points)
    return points[~np.isfinite(term.values(points))][:ASKED]
