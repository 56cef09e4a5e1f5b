"""Looking for modes that the chains missed or misweighed. The method is our own.

Chains that all miss a mode agree with each other, so no diagnostic of the draws alone can tell. For any
Gaussian g, the overlap M = ∫ min(posterior, g) can be had twice: from fresh draws of g, and, divided by the
evidence Z, from the chains. A Gaussian on each peak thus gives one estimate of Z each, and they must agree.

Where the chains are nowhere near a peak, a bound takes the place of their estimate. The log of the mass that they
cover is their mean log density plus their entropy, and no entropy exceeds that of a Gaussian of the same covariance.
"""

import math
from dataclasses import dataclass

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import is_large
from batcore.plugin.toolkit.peaks import Peak
from batcore.plugin.toolkit.search import search
from batcore.results.findings import Finding, note, problem
from batcore.stats.diagnostics import mean_ess
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

# A mode is reported if its share is off by this much, which would move a limit, and by this many of its rough errors.
APPRECIABLE_SHARE, ALLOWED_ERRORS = 0.01, 5.0
# In ln Z: what the noise of a bound on a mass does not reach.
SURE_MARGIN = 1.0
COMPARED_DRAWS = 16_000
# The search also climbs from the best draw, and from this many others.
CLIMBED_DRAWS = 3
# The draws of each peak's Gaussian, by whether the likelihood is compiled.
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
    posterior, rng = finished.posterior, finished.rng
    points, log_posterior = finished.draws.points, np.asarray(finished.draws.log_posterior)
    step = max(log_posterior.size // COMPARED_DRAWS, 1)
    points, log_posterior = points[:, ::step], log_posterior[:, ::step]
    space = posterior.unconstrained
    z = space.from_points(points)
    log_density = log_posterior + space.transform(z)[1]
    best = points[np.unravel_index(np.argmax(log_density), log_density.shape)]
    flat = points.reshape(-1, posterior.dim)
    visited = np.concatenate(
        [
            [best, *finished.visited],
            flat[rng.integers(len(flat), size=posterior.affordable(4 * CLIMBED_DRAWS, CLIMBED_DRAWS))],
        ]
    )
    shared = posterior.shared_search
    is_repeat = shared.is_enough and bool(shared.peaks)
    if is_repeat:
        visited = np.concatenate([visited, space.to_points(np.array([peak.center for peak in shared.peaks]))])
    survey = search(posterior, rng, 1 if is_repeat else None, visited, is_local=is_repeat)
    finished.peaks = list(space.to_points(np.array([peak.center for peak in survey.peaks])))
    # In many dimensions the climbs are cut short, so that they end at different heights even on one peak.
    findings = (
        [note("short_search", survey.doubt)]
        if survey.doubt and not (is_repeat or is_large(posterior))
        else []
    )
    if z.shape[1] < 8:
        return findings
    with posterior.exploring():
        weighed = _weigh(posterior, rng, survey.peaks, z, log_density) if len(survey.peaks) > 1 else []
        return (weighed or _outweighed(posterior, rng, survey.peaks, z, log_density)) + findings


def least_log_mass(posterior: Posterior, rng: np.random.Generator, peak: Peak) -> float:
    """The log of the overlap with the peak's Gaussian, which is no more than the peak's mass."""
    return _ratios(posterior, rng, peak)[0]


def _outweighed(
    posterior: Posterior, rng: np.random.Generator, peaks: list[Peak], z: Array, log_density: Array
) -> list[Finding]:
    """A peak that holds more than all that the chains cover can."""
    flat = z.reshape(-1, posterior.dim)
    # Few draws in many dimensions underestimate a volume. Each coordinate's own spread never does.
    with np.errstate(over="ignore"):
        widths = flat.std(axis=0)
    if mean_ess(log_density) > 10 * posterior.dim**2:
        # The draws' own singular values keep the digits that a thin valley's covariance would lose.
        widths = np.linalg.svd((flat - flat.mean(axis=0)) / math.sqrt(len(flat)), compute_uv=False)
    with np.errstate(divide="ignore"):
        entropy = np.log(math.sqrt(2 * math.pi * math.e) * widths).sum()
    most = log_density.mean() + entropy + SURE_MARGIN
    for peak in peaks[:3]:
        is_missed = peak.log_mass > most and _distances(peak, flat).min() >= 10 + 3 * posterior.dim
        if is_missed and least_log_mass(posterior, rng, peak) > most:
            where = posterior.layout.describe(posterior.unconstrained.to_points(peak.center), digits=4)
            return [
                problem(
                    "missed_mode",
                    f"No chain visited the mode near {where}, which holds most of the posterior.",
                )
            ]
    return []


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
    log_mass, ratios = _ratios(posterior, rng, peak)
    inside = np.exp(np.minimum(peak.log_density - _distances(peak, z) / 2 - log_density, 0))
    ess = float(np.nan_to_num(mean_ess(inside), nan=inside.size))
    return _Overlap(
        peak,
        log_mass,
        float(np.std(ratios) / math.sqrt(len(ratios))),
        float(inside.mean()),
        float(inside.std() / math.sqrt(ess)),
        ess,
    )


def _ratios(posterior: Posterior, rng: np.random.Generator, peak: Peak) -> tuple[float, Array]:
    """The log of the overlap with the peak's Gaussian g; and min(posterior, g) / g at g's draws, over its mean."""
    normal = rng.standard_normal((GAUSSIAN_DRAWS[posterior.is_compiled], posterior.dim))
    found = posterior.unconstrained.log_density(peak.center + normal @ peak.root.T)
    # Deep in a funnel's neck g can be too heavy by thousands in the logarithm, so the ratios must not underflow.
    logs = np.clip(found - (peak.log_density - 0.5 * (normal**2).sum(axis=1)), -1e15, 0)
    ratios = np.exp(logs - logs.max())
    return peak.log_mass + float(logs.max()) + math.log(ratios.mean()), ratios / ratios.mean()


@single_threaded()
def _distances(peak: Peak, z: Array) -> Array:
    """Squared Mahalanobis distances."""
    return np.square((z - peak.center) @ np.linalg.inv(peak.root).T).sum(axis=-1)
