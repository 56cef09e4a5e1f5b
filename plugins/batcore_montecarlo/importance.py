"""Adaptive importance sampling: Z is the mean of posterior / proposal over draws from the proposal.

The proposal is a mixture that is refitted to its own weighted draws, as in Cappé et al., "Adaptive importance sampling
in general mixture classes" (2008). Only a final sample, from the frozen mixture, gives ln Z.
"""

import dataclasses

import numpy as np

from batcore.plugin import (
    Array,
    Integral,
    StudentMixture,
    Target,
    WeightSums,
    improve_mixture,
    mixture_around,
    proposal_is_thin,
    weighted_draws,
    weights_ess,
    with_prior,
)
from batcore_montecarlo.survey import budget, survey

# For a cheap likelihood, and for a black box.
EVALUATIONS = 300_000, 20_000
ROUND_SIZE = 30_000, 2500
MOST_ROUNDS = 16, 8
ATTEMPTS = 3
COMPONENTS = 48
# Practical choices, which decide only the cost. Adapting ends at a good efficiency of the weights, or at a usable one
# that the last round has raised by less than the least gain.
GOOD_EFFICIENCY, USABLE_EFFICIENCY, LEAST_GAIN = 0.55, 0.1, 1.1


def importance(
    target: Target, rng: np.random.Generator, *, points: Array | None = None, evaluations: int | None = None
) -> Integral:
    """Importance sampling, from a mixture that begins on the peaks and adapts to the posterior.

    Parameters
    ----------
    evaluations
        The size of the final sample, which alone gives ln Z: by default 300,000, down to 20,000 for a black box.
    """
    evaluations = budget(target, evaluations, EVALUATIONS)
    peaks, problems = survey(target, rng, points)
    mixture = mixture_around(target, peaks)
    if points is not None:
        fit = StudentMixture.fit(rng, target.standard_normal.from_points(points), components=COMPONENTS // 2)
        mixture = StudentMixture.join([mixture, fit], [1, 2])
    mixture, earlier, was_thin = with_prior(mixture, 0.2), 0.0, False
    size = max(target.affordable(*ROUND_SIZE), 3 * target.dim**2)
    memory: dict[str, Array] = {}
    for _ in range(target.affordable(*MOST_ROUNDS)):
        z, log_weights = weighted_draws(target, rng, mixture, size)
        mixture = improve_mixture(rng, mixture, z, log_weights, COMPONENTS, memory)
        efficiency, is_thin = weights_ess(log_weights) / size, proposal_is_thin(log_weights)
        is_good = min(efficiency, 2 * earlier) > GOOD_EFFICIENCY
        has_settled = USABLE_EFFICIENCY < efficiency < LEAST_GAIN * earlier
        # One heavy weight lowers the efficiency and so mimics the end of progress, but marks a region still to cover.
        if (is_good or has_settled) and not (is_thin or was_thin):
            break
        earlier, was_thin = efficiency, is_thin
    for attempt in range(1, ATTEMPTS + 1):
        integral, heaviest = _final_sample(target, rng, mixture, evaluations)
        if not integral.problems or attempt == ATTEMPTS:
            break
        # The large sample has found a region that the small ones missed, so cover that and begin it again.
        mixture = improve_mixture(rng, mixture, *heaviest, COMPONENTS, memory)
        z, log_weights = weighted_draws(target, rng, mixture, size)
        mixture = improve_mixture(rng, mixture, z, log_weights, COMPONENTS, memory)
    return dataclasses.replace(integral, problems=[*integral.problems, *problems])


def _final_sample(
    target: Target, rng: np.random.Generator, mixture: StudentMixture, evaluations: int
) -> tuple[Integral, tuple[Array, Array]]:
    """Return the integral, and the batch that holds the largest weight."""
    sums, batch = WeightSums(), 500_000 // max(target.dim, 5)
    for done in range(0, evaluations, batch):
        z, log_weights = weighted_draws(target, rng, mixture, min(batch, evaluations - done))
        if log_weights.max() >= sums.log_largest:
            heaviest = z, log_weights
        sums.add(log_weights)
    return sums.integral(), heaviest
