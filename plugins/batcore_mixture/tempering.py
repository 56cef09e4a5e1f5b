"""Carrying particles from the prior to the posterior, by raising the likelihood's power from 0 to 1."""

from typing import Any

import numpy as np

from batcore.plugin import Array, StudentMixture, Target, resample, weights_ess
from batcore_mixture.moves import Particles, evaluate, independent_move, local_move, uses_gradient

State = dict[str, Any]

KEPT_SHARE = 0.4
MOVED_SHARE = 0.65
INDEPENDENT_MOVES = 3
# Below this acceptance the mixture fits too badly to move the particles by itself.
POOR_ACCEPTANCE = 0.15


def begin(target: Target, rng: np.random.Generator, count: int) -> State:
    particles = evaluate(target, rng.standard_normal((count, target.dim)))
    if (impossible := particles.log_likelihood == -np.inf).any():
        starts = target.draw_starts(rng, int(impossible.sum()))
        others = evaluate(target, target.standard_normal.from_points(starts))
        particles.z[impossible], particles.log_likelihood[impossible] = others.z, others.log_likelihood
    return {"particles": vars(particles), "power": 0.0, "step": 0.5}


def advance(target: Target, rng: np.random.Generator, state: State, components: int) -> StudentMixture:
    """Raise the power by one step, move the particles, and return the mixture that was fitted to them."""
    particles = Particles(**state["particles"])
    rise = _next_rise(particles.log_likelihood, 1 - state["power"])
    power = 1.0 if rise == 1 - state["power"] else state["power"] + rise
    weights = np.exp(rise * (particles.log_likelihood - particles.log_likelihood.max()))
    mixture = fit_distinct(rng, particles, weights, power, components).flattened(0.5)
    particles = particles[resample(weights, len(weights), rng.random())]
    particles, step = refresh(target, rng, particles, mixture, state["step"], power)
    state |= {"particles": vars(particles), "power": power, "step": step}
    return mixture


def refresh(
    target: Target,
    rng: np.random.Generator,
    particles: Particles,
    mixture: StudentMixture,
    step: float,
    power: float,
) -> tuple[Particles, float]:
    """Move the particles until most have forgotten where they were."""
    moved = np.zeros(len(particles.z), dtype=bool)
    for _ in range(INDEPENDENT_MOVES):
        particles, accepted, _ = independent_move(target, rng, particles, mixture, power)
        moved |= accepted
        if moved.mean() > MOVED_SHARE or accepted.mean() < POOR_ACCEPTANCE:
            break
    for _ in range(
        (2 if uses_gradient(target) else 3 + target.dim) if accepted.mean() < POOR_ACCEPTANCE else 0
    ):
        particles, step = local_move(target, rng, particles, mixture, step, power)
    return particles, step


def fit_distinct(
    rng: np.random.Generator,
    particles: Particles,
    weights: Array,
    power: float,
    components: int,
    steps: int = 5,
) -> StudentMixture:
    """Copies of one particle count as one, and not for too much, or a component would shrink onto them."""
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
