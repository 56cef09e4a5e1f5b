"""Carrying particles from the prior to the posterior, by raising the likelihood's power from 0 to 1.

At each step the particles are reweighted, resampled and moved: Del Moral, Doucet and Jasra, "Sequential Monte Carlo
samplers" (2006). Here they only train a proposal, so the thresholds decide its quality and can bias nothing.
"""

from dataclasses import dataclass

import numpy as np

from batcore.plugin import Array, StudentMixture, Target, resample, weights_ess
from batcore_mixture.moves import FIRST_STEP, Particles, evaluate, independent_move, local_move, uses_gradient

# Each rise in power leaves this share of the particles effective. Half is usual; a little less saves steps.
KEPT_SHARE = 0.4
# Draws from the mixture are tried, so many times at most, until about 1 - 1/e of the particles have moved.
INDEPENDENT_MOVES, MOVED_SHARE = 3, 0.65
# Below this acceptance the mixture fits too badly to move the particles by itself.
POOR_ACCEPTANCE = 0.15


@dataclass
class Tempering:
    """Particles that follow prior × likelihood ** power, and the step size of their local moves."""

    particles: Particles
    power: float = 0.0
    step: float = FIRST_STEP

    @classmethod
    def begin(cls, target: Target, rng: np.random.Generator, count: int) -> "Tempering":
        particles = evaluate(target, rng.standard_normal((count, target.dim)))
        if (impossible := particles.log_likelihood == -np.inf).any():
            starts = target.draw_starts(rng, int(impossible.sum()))
            others = evaluate(target, target.standard_normal.from_points(starts))
            particles.z[impossible], particles.log_likelihood[impossible] = others.z, others.log_likelihood
        return cls(particles)

    def advance(self, target: Target, rng: np.random.Generator, components: int) -> StudentMixture:
        """Raise the power by one step, move the particles, and return the mixture that was fitted to them."""
        particles = self.particles
        rise = _next_rise(particles.log_likelihood, 1 - self.power)
        self.power = 1.0 if rise == 1 - self.power else self.power + rise
        weights = np.exp(rise * (particles.log_likelihood - particles.log_likelihood.max()))
        mixture = fit_distinct(rng, particles, weights, self.power, components).flattened(0.5)
        particles = particles[resample(weights, len(weights), rng.random())]
        moved = np.zeros(len(weights), dtype=bool)
        for _ in range(INDEPENDENT_MOVES):
            particles, accepted, _ = independent_move(target, rng, particles, mixture, self.power)
            moved |= accepted
            if moved.mean() > MOVED_SHARE or accepted.mean() < POOR_ACCEPTANCE:
                break
        if accepted.mean() < POOR_ACCEPTANCE:
            for _ in range(2 if uses_gradient(target) else 3 + target.dim):
                particles, self.step = local_move(target, rng, particles, mixture, self.step, self.power)
        self.particles = particles
        return mixture


def fit_distinct(
    rng: np.random.Generator,
    particles: Particles,
    weights: Array,
    power: float,
    components: int,
    steps: int = 5,
) -> StudentMixture:
    """Fit a mixture, with the copies of a particle as one point of capped weight, lest a component shrink onto it."""
    _, first, group = np.unique(particles.z[:, 0], return_index=True, return_inverse=True)
    distinct, dim = particles[first], particles.z.shape[1]
    if len(first) < 2 * dim + 4:
        # Too few to span the space, as when the prior has next to no possible points: begin small, and grow.
        return StudentMixture(np.ones(1), particles.z[np.argmax(weights)][None], 0.01 * np.eye(dim)[None])
    merged = np.minimum(np.bincount(group, weights), 1.5 * np.square(weights).sum() / weights.sum())
    return StudentMixture.fit(
        rng, distinct.z, merged, components=components, steps=steps, heights=distinct.log_density(power)
    )


def _next_rise(log_likelihood: Array, most: float) -> float:
    """The rise in power that leaves the weights `KEPT_SHARE` effective, by bisection in its logarithm."""
    drops = log_likelihood[np.isfinite(log_likelihood)] - log_likelihood.max()
    wanted = KEPT_SHARE * len(drops)
    if weights_ess(most * drops) >= wanted:
        return most
    low, high = np.log(0.1) - np.log(-drops.min()), np.log(most)
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if weights_ess(np.exp(middle) * drops) >= wanted else (low, middle)
    return float(np.exp(low))
