"""Bridge sampling: ln Z from the posterior's draws and those of a proposal, wherever the two overlap.

The estimator is the optimal one of Meng and Wong, "Simulating ratios of normalizing constants via a simple identity"
(1996), and its error that of Frühwirth-Schnatter, Econometrics Journal 7 (2004) 143, which allows for autocorrelation.
The proposal is fitted to one half of the draws and the bridge built from the other, as using them twice biases ln Z.
"""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from batcore.plugin import Array, InputError, Integral, Target, mean_ess
from batcore_montecarlo.bridge_proposal import fitted
from batcore_montecarlo.survey import budget

# The proposal's draws, for a cheap likelihood and for a black box.
EVALUATIONS = 40_000, 4000
# In many dimensions they are fewer, so that they hold about this many numbers.
MOST_NUMBERS = 500_000
FEWEST_DRAWS = 100
# The error rests on the effective draws that lie in the overlap. With fewer than this it is itself too uncertain.
FEWEST_SHARED = 15
# Means of this many stretches show a slow drift, or an ensemble's period, which the autocorrelation's sum cuts off.
BATCHES = 16


def bridge(
    target: Target, rng: np.random.Generator, *, points: Array, evaluations: int | None = None
) -> Integral:
    """Bridge sampling from the draws of `result=`, in up to thousands of dimensions.

    Parameters
    ----------
    evaluations
        The draws of the proposal: by default 40,000, down to 4,000 for a black box or in many dimensions.
    """
    if len(points) < FEWEST_DRAWS:
        raise InputError(f'"bridge" needs at least {FEWEST_DRAWS} draws, but the result has {len(points)}.')
    # A draw does not tell where in its whole number's cell the chain was.
    target.require_continuous("Bridge sampling")
    most, fewest = EVALUATIONS
    evaluations = max(
        budget(target, evaluations, (max(min(most, MOST_NUMBERS // target.dim), fewest), fewest)), 2
    )
    space = target.standard_normal
    # The points come chain after chain, so the halves are as good as independent.
    for_fit, for_bridge = np.array_split(space.from_points(points), 2)
    with threadpool_limits(1, "blas"):
        proposal = fitted(target, rng, for_fit)

    def log_ratios(z: Array) -> Array:
        return space.log_likelihood(z) + space.log_prior(z) - proposal.log_density(z)

    if not np.isfinite(of_posterior := log_ratios(for_bridge)).all():
        raise InputError("The result has draws where this posterior is zero: it is of another model.")
    batch = 500_000 // max(target.dim, 5)
    sizes = [min(batch, evaluations - done) for done in range(0, evaluations, batch)]
    return _estimate(of_posterior, np.concatenate([log_ratios(proposal.draw(rng, size)) for size in sizes]))


def _estimate(of_posterior: Array, of_proposal: Array) -> Integral:
    """Solve for ln Z, given the log of posterior / proposal at the draws of each."""
    from scipy.optimize import brentq
    from scipy.special import expit

    effective = min(_effective(of_posterior), len(of_posterior))
    odds = math.log(effective / len(of_proposal))

    def strays(log_evidence: float) -> tuple[Array, Array]:
        """For the draws of each density, the probability that they came from the other."""
        return expit(log_evidence - odds - of_posterior), expit(of_proposal + odds - log_evidence)

    def imbalance(log_evidence: float) -> float:
        first, second = strays(log_evidence)
        return effective * first.mean() - second.sum()

    known = np.concatenate([of_posterior, of_proposal[np.isfinite(of_proposal)]])
    log_evidence = brentq(imbalance, known.min() - 800, known.max() + 800, xtol=1e-10, maxiter=2000)
    first, second = strays(log_evidence)
    shared = min(second.sum(), _effective(first) * first.mean() ** 2 / max(np.mean(first**2), 1e-300))
    if not shared >= FEWEST_SHARED:
        text = (
            f"The posterior overlaps too little with its proposal: about {shared:.0f} effective draws, "
            f"where {FEWEST_SHARED} are needed. Give a result with more draws."
        )
        return Integral(log_evidence, 1 / math.sqrt(max(shared, 1e-6)), [text])
    variance = first.var() / first.mean() ** 2 / _effective(first) + second.var() / second.mean() ** 2 / len(
        second
    )
    return Integral(log_evidence, math.sqrt(variance))


def _effective(series: Array) -> float:
    """The effective number of draws: the smaller of two estimates."""
    if not series.var() > 0:
        return len(series)
    means = np.array([part.mean() for part in np.array_split(series, BATCHES)])
    return float(np.fmin(mean_ess(series[None]), BATCHES * series.var() / max(means.var(ddof=1), 1e-300)))
