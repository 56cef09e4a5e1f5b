"""Looking for a light region far from the draws, which spoils a mean and an rms but no interval.

In a search for a peak, the signal may just vanish, and its position is then anywhere in the prior. Chains seldom get
there, and it need not be a mode. So importance sampling, aimed at it, weighs what lies far out in each parameter.
"""

import math

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, note, problem
from batcore.results.marginal import Marginal
from batcore.stats.diagnostics import weights_ess
from batcore.stats.student_mixture import StudentMixture
from batcore.stats.types import Array

FAR = 5.0  # In standard deviations of the draws.
MOST_PARAMETERS = 20
ROUNDS = 4
SHARE_OF_EVALUATIONS = 0.03
FEWEST_POINTS, MOST_POINTS = 256, 4096  # In each round.
ALLOWED_ERRORS = 4.0
# Of the rms. An ordinary heavy tail, as of a width fitted to five points, can leave it a few per cent short.
SMALLEST_CHANGE, SERIOUS_CHANGE = 0.01, 0.1
FITTED_DRAWS = 1000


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
    marginals = [result[label] for label in posterior.layout.labels]
    center, width = np.transpose([(marginal.mean, marginal.std) for marginal in marginals])
    some = points[
        rng.integers(points.shape[0], size=FITTED_DRAWS), rng.integers(points.shape[1], size=FITTED_DRAWS)
    ]
    with posterior.exploring(), np.errstate(all="ignore"):
        pulls, log_weights = _aimed_draws(posterior, rng, some, center, width, n)
    is_near = (np.abs(pulls) < FAR).all(axis=1)
    if not is_near.any() or weights_ess(log_weights[is_near]) < 30:
        return []
    weights = np.exp(np.minimum(log_weights - np.logaddexp.reduce(log_weights[is_near]), 0))
    change, label, share = max(
        (_missing_width(marginal, column, weights), marginal.name, weights[np.abs(column) >= FAR].sum())
        for marginal, column in zip(marginals, pulls.T, strict=True)
    )
    if not change:
        return []
    percent = np.format_float_positional(100 * share / weights.sum(), 1, fractional=False, trim="-")
    text = (
        f"Roughly {percent} % of the posterior lies far out in {label}, where the draws seldom reach. "
        f"It widens the rms by about {100 * change:.0f} %, and may move the mean and extreme limits."
    )
    return [(problem if change > SERIOUS_CHANGE else note)("far_tail", text, label)]


def _missing_width(marginal: Marginal, pulls: Array, weights: Array) -> float:
    """The share by which the rms falls short, or 0 if the errors allow that it does not."""
    is_far = np.abs(pulls) >= FAR
    terms = weights[is_far] * np.minimum(np.abs(pulls[is_far]), 1e50) ** 2
    error = math.sqrt(terms @ terms)
    if terms.sum() <= max(ALLOWED_ERRORS * error, 2 * SMALLEST_CHANGE):
        return 0.0
    seen = np.square((marginal.draws - marginal.mean) / marginal.std)
    excess = terms.sum() - seen.sum(where=seen >= FAR**2) / seen.size
    error = math.hypot(error, 2 * marginal.std_error / marginal.std)
    return math.sqrt(1 + excess) - 1 if excess > max(ALLOWED_ERRORS * error, 2 * SMALLEST_CHANGE) else 0.0


def _aimed_draws(
    posterior: Posterior, rng: np.random.Generator, draws: Array, center: Array, width: Array, n: int
) -> tuple[Array, Array]:
    """Points, in standard deviations from the mean, and their log weights. Most seek what adds most to a variance."""
    space = posterior.unconstrained
    drawn = space.from_points(draws)
    core = StudentMixture.fit(rng, drawn, components=2)
    proposal: _NearOrAnywhere | StudentMixture = _NearOrAnywhere(drawn)
    proposals = []
    z, pulls, log_density = np.empty((0, posterior.dim)), np.empty((0, posterior.dim)), np.empty(0)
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
        pulls = np.concatenate([pulls, (space.to_points(new) - center) / width])
        log_density = np.concatenate([log_density, space.log_density(new)])
        reach = np.abs(pulls).max(axis=1)
        worth = np.where(reach >= FAR, log_density - log_proposals + 2 * np.log(reach), -np.inf)
        best = np.argsort(-worth)[: max(n // 40, 4 * posterior.dim)]
        if len(proposals) == ROUNDS or not np.isfinite(worth[best]).all():
            break
        proposal = StudentMixture.join([core, StudentMixture.fit(rng, z[best], components=3)], [1, 4])
    return pulls, log_density - log_proposals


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
