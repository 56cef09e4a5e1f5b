"""Looking for a light region far from the draws, which spoils a mean and an rms but no interval.

In a search for a peak, the signal may just vanish, and its position is then anywhere in the prior. Chains seldom get
there, and it need not be a mode. So importance sampling, aimed at it, weighs what lies far out in each parameter.
"""

import math
from typing import NamedTuple

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, note, problem, some_of, spoiling_moments
from batcore.results.marginal import Marginal
from batcore.stats.derivatives import curvature_scales
from batcore.stats.diagnostics import weights_ess
from batcore.stats.student_mixture import StudentMixture
from batcore.stats.types import Array

FAR = 5.0  # In standard deviations of the draws. A Gaussian has less than a millionth of its mass beyond.
MOST_PARAMETERS = 20  # With more, importance sampling is too weak to find anything.
ROUNDS = 4
SHARE_OF_EVALUATIONS = 0.03
FEWEST_POINTS, MOST_POINTS = 256, 4096  # In each round.
FEWEST_NEAR = 30  # Effective points near the draws, which set the unit of mass to 20 %.
ALLOWED_ERRORS = 4.0
SMALLEST_CHANGE = 0.01  # Of the rms: less changes no printed digit.
# With this share of the mass the region moves the intervals too, as a missed mode would.
APPRECIABLE_SHARE = 0.01
FITTED_DRAWS = 1000
MOST_PEAKS = 8  # The heaviest of the far peaks, which get a part of the points each.


def check(finished: FinishedRun) -> list[Finding]:
    if (
        not finished.wants_search
        or finished.is_cut_short
        or any(found.is_problem for found in finished.findings)
    ):
        return []
    posterior, rng, result = finished.posterior, finished.rng, finished.result
    points, evaluations = finished.draws.points, finished.run.evaluations
    n = min(
        int(SHARE_OF_EVALUATIONS * evaluations / ROUNDS), posterior.affordable(MOST_POINTS, FEWEST_POINTS)
    )
    if n < FEWEST_POINTS or posterior.dim > MOST_PARAMETERS:
        return []
    marginals = [result[label] for label in posterior.parameters.layout.labels]
    center, width = np.transpose([(marginal.mean, marginal.std) for marginal in marginals])
    # Nothing is far on a circle, and a constant has no rms to spoil.
    width = np.where((posterior.parameters.periods > 0) | (width == 0), np.inf, width)
    some = points[
        rng.integers(points.shape[0], size=FITTED_DRAWS), rng.integers(points.shape[1], size=FITTED_DRAWS)
    ]
    with posterior.exploring(), np.errstate(all="ignore"):
        pulls, log_weights = _aimed_draws(posterior, rng, some, center, width, n, finished.peaks)
    is_near = (np.abs(pulls) < FAR).all(axis=1)
    if not is_near.any() or weights_ess(log_weights[is_near]) < FEWEST_NEAR:
        return []
    weights = np.exp(np.minimum(log_weights - np.logaddexp.reduce(log_weights[is_near]), 0))
    lacking = {
        marginal.name: found
        for marginal, column in zip(marginals, pulls.T, strict=True)
        if (found := _lacking(marginal, column, weights))
    }
    if not lacking:
        return []
    label = max(lacking, key=lambda label: lacking[label].widening)
    share, widening = lacking[label].share, lacking[label].widening
    percent = np.format_float_positional(100 * share, 1, fractional=False, trim="-")
    text = (
        f"Roughly {percent} % of the posterior lies far out in {label}, where the draws seldom reach. "
        f"It widens the rms by about {100 * widening:.0f} %, so the mean and rms of {some_of(list(lacking))} are "
        "unreliable"
    )
    errors = {label: (found.shift, found.widening) for label, found in lacking.items()}
    if max(found.unseen_share for found in lacking.values()) > APPRECIABLE_SHARE:
        return [spoiling_moments(problem("far_tail", f"{text}, and so are the intervals."), errors)]
    return [spoiling_moments(note("far_tail", f"{text}. The median and the intervals stand."), errors)]


class _Lacking(NamedTuple):
    """A far region's share of the posterior, and what the draws lack for it: mass, and mean and rms in their rms."""

    share: float
    unseen_share: float
    shift: float
    widening: float


def _lacking(marginal: Marginal, pulls: Array, weights: Array) -> _Lacking | None:
    """None if the errors allow that the draws lack nothing."""
    is_far = np.abs(pulls) >= FAR
    terms = weights[is_far] * np.minimum(np.abs(pulls[is_far]), 1e50) ** 2
    error = math.sqrt(terms @ terms)
    if terms.sum() <= max(ALLOWED_ERRORS * error, 2 * SMALLEST_CHANGE):
        return None
    drawn = (marginal.draws - marginal.mean) / marginal.std
    seen = drawn[np.abs(drawn) >= FAR]
    excess = terms.sum() - seen @ seen / drawn.size
    error = math.hypot(error, 2 * marginal.std_error / marginal.std)
    if excess <= max(ALLOWED_ERRORS * error, 2 * SMALLEST_CHANGE):
        return None
    share = float(weights[is_far].sum() / weights.sum())
    shift = float(weights[is_far] @ np.clip(pulls[is_far], -1e50, 1e50) - seen.sum() / drawn.size)
    return _Lacking(share, share - seen.size / drawn.size, abs(shift), math.sqrt(1 + excess) - 1)


def _aimed_draws(
    posterior: Posterior,
    rng: np.random.Generator,
    draws: Array,
    center: Array,
    width: Array,
    n: int,
    peaks: list[Array],
) -> tuple[Array, Array]:
    """Points, in standard deviations from the mean, and their log weights. Most seek what adds most to a variance."""
    space = posterior.unconstrained
    drawn = space.from_points(draws)
    core = StudentMixture.fit(rng, drawn, components=2)
    proposal: _NearOrAnywhere | StudentMixture = _NearOrAnywhere(drawn)
    proposals = []
    # A far peak that the search has found, such as an alias of a period, may be too narrow to be hit by chance.
    far_peaks = [
        peak for peak in peaks if (np.abs(posterior.coordinates.to_user(peak) - center) >= FAR * width).any()
    ][:MOST_PEAKS]
    around = [_around(posterior, peak, core) for peak in far_peaks]
    z, pulls, log_density = np.empty((0, posterior.dim)), np.empty((0, len(center))), np.empty(0)
    log_proposals = np.empty(0)
    for _ in range(ROUNDS):
        # Every point is weighed against all the proposals together, which keeps a poor one harmless.
        new = proposal.draw(rng, n)
        proposals.append(proposal)
        log_proposals = np.concatenate(
            [
                np.logaddexp(log_proposals, proposal.log_density(z)) if len(z) else [],
                np.logaddexp.reduce([each.log_density(new) for each in proposals]),
            ]
        )
        z = np.concatenate([z, new])
        pulls = np.concatenate(
            [pulls, (posterior.coordinates.to_user(space.to_points(new)) - center) / width]
        )
        log_density = np.concatenate([log_density, space.log_density(new)])
        reach = np.abs(pulls).max(axis=1)
        worth = np.where(reach >= FAR, log_density - log_proposals + 2 * np.log(reach), -np.inf)
        best = np.argsort(-worth)[: max(n // 40, 4 * posterior.dim)]
        if len(proposals) == ROUNDS:
            break
        aimed = [StudentMixture.fit(rng, z[best], components=3)] if np.isfinite(worth[best]).all() else []
        if not aimed + around:
            break
        proposal = StudentMixture.join(
            [core, *aimed, *around], [1, *[4] * len(aimed), *(4 / len(around) for _ in around)]
        )
    return pulls, log_density - log_proposals


def _around(posterior: Posterior, peak: Array, core: StudentMixture) -> StudentMixture:
    """Two components on a peak: one shaped as the draws are, and one by the peak's own widths."""
    space, ends = posterior.unconstrained, np.full(posterior.dim, np.inf)
    z = space.from_points(peak)
    widths = curvature_scales(space.log_density, z, np.ones(posterior.dim), -ends, ends)
    roots = np.array([core.roots[np.argmax(core.shares)], np.diag(widths)])
    return StudentMixture(np.full(2, 0.5), np.array([z, z]), roots)


class _NearOrAnywhere:
    """A density in which each coordinate, by itself, is either near its draws or anywhere in its prior."""

    def __init__(self, draws: Array):
        self._middles = np.stack([draws.mean(axis=0), np.zeros(draws.shape[1])])[:, None]
        self._scales = np.stack([draws.std(axis=0), np.full(draws.shape[1], 0.7)])[:, None]

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        shape = (n, self._middles.shape[2])
        near, anywhere = self._middles + self._scales * rng.logistic(size=shape)
        return np.where(rng.random(shape) < 0.5, near, anywhere)

    def log_density(self, z: Array) -> Array:
        falling = np.exp(-np.abs(z - self._middles) / self._scales)
        return np.log((falling / (1 + falling) ** 2 / self._scales).mean(axis=0)).sum(axis=1)
