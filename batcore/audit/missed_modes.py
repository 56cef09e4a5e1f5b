"""Looking for modes that the chains missed or misweighed, and polishing the global one.

Chains that all miss a mode agree with each other, so no diagnostic of the draws alone can tell. For any
Gaussian g, the overlap M = ∫ min(posterior, g) can be had twice: from fresh draws of g, and, divided by the
evidence Z, from the chains. A Gaussian on each peak thus gives one estimate of Z each, and they must agree.
"""

import math
from dataclasses import dataclass

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.peaks import Peak, find_peaks
from batcore.results.findings import Finding, note, problem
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


def check(finished: FinishedRun) -> list[Finding]:
    if not finished.wants_search:
        return []
    if finished.is_cut_short:
        text = "The run was cut short, so the mode is the best draw, and missed modes were not looked for."
        return [note("not_searched", text)]
    posterior, rng, evaluations = finished.posterior, finished.rng, finished.run.evaluations
    points, log_posterior = finished.draws.points, np.asarray(finished.draws.log_posterior)
    step = max(log_posterior.size // COMPARED_DRAWS, 1)
    points, log_posterior = points[:, ::step], log_posterior[:, ::step]
    a_climb = 25 * (2 * min(posterior.dim, 12 if posterior.has_gradient else posterior.dim) + 1)
    starts = min(
        max(int(SHARE_OF_EVALUATIONS * evaluations / a_climb), FEWEST_STARTS[posterior.is_compiled]),
        MOST_STARTS[posterior.is_compiled],
    )
    starts = min(starts, max(800 // posterior.dim, 3))
    space = posterior.unconstrained
    z = space.from_points(points)
    log_density = log_posterior + space.transform(z)[1]
    best = points[np.unravel_index(np.argmax(log_density), log_density.shape)]
    flat = points.reshape(-1, posterior.dim)
    visited = np.concatenate([best[None], flat[rng.integers(len(flat), size=starts // 4)]])
    with posterior.exploring():
        is_ample = posterior.is_compiled and starts == MOST_STARTS[True]
        peaks = find_peaks(posterior, rng, None if is_ample else starts, visited)
        problems = _weigh(posterior, rng, peaks, z, log_density) if len(peaks) > 1 and z.shape[1] >= 8 else []
    finished.peaks = list(space.to_points(np.array([peak.center for peak in peaks])))
    return problems


def _weigh(
    posterior: Posterior, rng: np.random.Generator, peaks: list[Peak], z: Array, log_density: Array
) -> list[Finding]:
    # Laplace's masses are rough, so the cut is generous.
    overlaps = [
        _overlap(posterior, rng, p, z, log_density) for p in peaks if p.log_mass > peaks[0].log_mass - 9
    ]
    anchor = max(overlaps, key=lambda overlap: overlap.visited)
    if anchor.visited < 1e-3:
        # Either the peaks describe the posterior badly, as in a funnel, or the chains are somewhere far lighter.
        try:
            root = np.linalg.cholesky(np.atleast_2d(np.cov(z.reshape(-1, posterior.dim).T)))
        except np.linalg.LinAlgError:
            return []
        center = z.mean(axis=(0, 1))
        height = float(np.median(log_density + _distances(Peak(center, root, 0.0), z) / 2))
        anchor = _overlap(posterior, rng, Peak(center, root, height), z, log_density)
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
            where = posterior.layout.describe(
                posterior.unconstrained.to_points(overlap.peak.center), digits=4
            )
            what = (
                "No chain visited"
                if is_missed
                else f"The chains put {100 * overlap.visited:.0f} % of their draws in"
            )
            text = f"{what} the mode near {where}, which holds about {100 * share:.0f} % of the posterior."
            findings.append(
                (abs(share - overlap.visited), "missed_mode" if is_missed else "misweighed_mode", text)
            )
    return [problem(code, text) for _, code, text in sorted(findings, reverse=True)[:2]]


def _overlap(
    posterior: Posterior, rng: np.random.Generator, peak: Peak, z: Array, log_density: Array
) -> _Overlap:
    normal = rng.standard_normal((GAUSSIAN_DRAWS[posterior.is_compiled], posterior.dim))
    found = posterior.unconstrained.log_density(peak.center + normal @ peak.root.T)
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
