"""Looking for modes that the chains missed or misweighed, and polishing the global one.

Chains that all miss a mode agree with each other, so no diagnostic of the draws alone can tell. For any
Gaussian g, the overlap M = ∫ min(posterior, g) can be had twice: from fresh draws of g, and, divided by the
evidence Z, from the chains. A Gaussian on each peak thus gives one estimate of Z each, and they must agree.
"""

import math
from dataclasses import dataclass

import numpy as np

from batcore.plugin.target import Target
from batcore.plugin.toolkit.peaks import Peak
from batcore.results.findings import Finding, problem
from batcore.stats.ascent import polish
from batcore.stats.diagnostics import mean_ess
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

APPRECIABLE_SHARE = 0.01
SHARE_OF_EVALUATIONS = 0.05
ALLOWED_ERRORS = 5.0
COMPARED_DRAWS = 16_000
# By whether the likelihood is compiled.
FEWEST_STARTS, MOST_STARTS = {True: 16, False: 3}, {True: 64, False: 32}
GAUSSIAN_DRAWS = {True: 1024, False: 96}


@dataclass(frozen=True)
class _Overlap:
    peak: Peak
    log_mass: float
    mass_error: float  # Relative.
    visited: float
    visited_error: float
    ess: float


def search(
    target: Target, rng: np.random.Generator, points: Array, log_posterior: Array, evaluations: int
) -> tuple[Array, list[Finding]]:
    """Return the peaks found, as points, and the problems. The draws have the shape (chains, draws, dim)."""
    step = max(log_posterior.size // COMPARED_DRAWS, 1)
    points, log_posterior = points[:, ::step], log_posterior[:, ::step]
    a_climb = 25 * (2 * min(target.dim, 12 if target.has_gradient else target.dim) + 1)
    starts = min(
        max(int(SHARE_OF_EVALUATIONS * evaluations / a_climb), FEWEST_STARTS[target.is_compiled]),
        MOST_STARTS[target.is_compiled],
    )
    starts = min(starts, max(800 // target.dim, 3))
    space = target.unconstrained
    z = space.from_points(points)
    log_density = log_posterior + space.transform(z)[1]
    best = points[np.unravel_index(np.argmax(log_density), log_density.shape)]
    flat = points.reshape(-1, target.dim)
    visited = np.concatenate([best[None], flat[rng.integers(len(flat), size=starts // 4)]])
    with target._exploring():
        is_ample = target.is_compiled and starts == MOST_STARTS[True]
        peaks = target.find_peaks(rng, None if is_ample else starts, also_from=visited)
        problems = _weigh(target, rng, peaks, z, log_density) if len(peaks) > 1 and z.shape[1] >= 8 else []
    return space.to_points(np.array([peak.center for peak in peaks])), problems


def highest_point(target: Target, candidates: Array) -> tuple[Array, float]:
    """Polish the best few candidates, in the user's own parameters, and return the best point and its value."""
    with target._exploring():
        values = target.log_posterior(candidates)
        order = np.argsort(-values)[: 4 if target.is_compiled else 2]
        starts = candidates[order[values[order] >= values.max() - 3 - target.dim]]
        steps = 60 + 4 * target.dim if target.is_compiled else 25 + 3 * target.dim
        return polish(target.log_posterior, starts, target.lower, target.upper, target.scale, steps=steps)


def _weigh(
    target: Target, rng: np.random.Generator, peaks: list[Peak], z: Array, log_density: Array
) -> list[Finding]:
    # Laplace's masses are rough, so the cut is generous.
    overlaps = [_overlap(target, rng, p, z, log_density) for p in peaks if p.log_mass > peaks[0].log_mass - 9]
    anchor = max(overlaps, key=lambda overlap: overlap.visited)
    if anchor.visited < 1e-3:
        # Either the peaks describe the posterior badly, as in a funnel, or the chains are somewhere far lighter.
        try:
            root = np.linalg.cholesky(np.atleast_2d(np.cov(z.reshape(-1, target.dim).T)))
        except np.linalg.LinAlgError:
            return []
        center = z.mean(axis=(0, 1))
        height = float(np.median(log_density + _distances(Peak(center, root, 0.0), z) / 2))
        anchor = _overlap(target, rng, Peak(center, root, height), z, log_density)
    if anchor.visited == 0 or anchor.mass_error > 0.5:
        return []
    findings = []
    for overlap in overlaps:
        expected = anchor.visited * math.exp(min(overlap.log_mass - anchor.log_mass, 50))
        share = expected / max(1 + expected - overlap.visited, expected)
        relative = math.hypot(overlap.mass_error, anchor.mass_error, anchor.visited_error / anchor.visited)
        error = math.hypot(
            expected * relative, overlap.visited_error, math.sqrt(min(expected, 0.25) / anchor.ess)
        )
        # A mode that should have had seven effective draws goes without any once in a thousand runs.
        is_missed = overlap.visited < 0.02 * expected and expected * anchor.ess > 7 and relative < 1
        is_off = abs(expected - overlap.visited) > ALLOWED_ERRORS * error
        if (is_missed or is_off) and abs(share - overlap.visited) > APPRECIABLE_SHARE:
            where = target._model._layout.describe(
                target.unconstrained.to_points(overlap.peak.center), digits=4
            )
            what = (
                "No chain visited"
                if is_missed
                else f"The chains put {100 * overlap.visited:.0f} % of their draws in"
            )
            text = f"{what} the mode near {where}, which holds about {100 * share:.0f} % of the posterior."
            findings.append(
                (
                    abs(share - overlap.visited),
                    problem("missed_mode", text) if is_missed else problem("misweighed_mode", text),
                )
            )
    return [found for _, found in sorted(findings, key=lambda pair: -pair[0])[:2]]


def _overlap(target: Target, rng: np.random.Generator, peak: Peak, z: Array, log_density: Array) -> _Overlap:
    normal = rng.standard_normal((GAUSSIAN_DRAWS[target.is_compiled], target.dim))
    found = target.unconstrained.log_density(peak.center + normal @ peak.root.T)
    ratios = np.exp(np.minimum(found - (peak.log_density - 0.5 * (normal**2).sum(axis=1)), 0)) + 1e-300
    inside = np.exp(np.minimum(peak.log_density - _distances(peak, z) / 2 - log_density, 0))
    ess = float(np.nan_to_num(mean_ess(inside), nan=inside.size))
    return _Overlap(
        peak,
        peak.log_mass + math.log(ratios.mean()),
        float(np.std(ratios / ratios.mean()) / math.sqrt(len(ratios))),
        float(inside.mean()),
        float(inside.std() / math.sqrt(ess)),
        ess,
    )


@single_threaded()
def _distances(peak: Peak, z: Array) -> Array:
    """Squared Mahalanobis distances."""
    return np.square((z - peak.center) @ np.linalg.inv(peak.root).T).sum(axis=-1)
