"""Metropolis-Hastings moves of many particles at once, which keep prior × likelihood ** power.

An independent move proposes a fresh draw from the mixture. A local move is a random walk, or a Hamiltonian trajectory
as in Neal, "MCMC using Hamiltonian dynamics" (2011), in the shape of one of the mixture's components.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from batcore.plugin import Array, StudentMixture, Target

# The acceptance that the step size is steered to, by whether there is a gradient. In many dimensions the optima are
# 0.65 and 0.23, and in few they are higher.
BEST_ACCEPTANCE = {True: 0.7, False: 0.3}
# In units of a component's width. A trajectory is about 2 long, if it can be within so many leaps.
FIRST_STEP, LONGEST_STEP, MOST_LEAPS = 0.5, 3.0, 12
# A trajectory that ends this many prior widths out has diverged.
DIVERGED = 1e6
# Up to this many parameters a random walk does as well, and spares compiling the gradient.
GRADIENT_DIM = 6
# Components are chosen by their memberships to this power. With 1, a move that left its component would be refused.
SOFTENING = 0.3


@dataclass(frozen=True, eq=False)
class Particles:
    """Points in the coordinates of `target.standard_normal`, with their log-likelihoods."""

    z: Array
    log_likelihood: Array

    @staticmethod
    def join(parts: "list[Particles]") -> "Particles":
        return Particles(np.vstack([p.z for p in parts]), np.hstack([p.log_likelihood for p in parts]))

    def __getitem__(self, rows: Array | slice) -> "Particles":
        return Particles(self.z[rows], self.log_likelihood[rows])

    def log_density(self, power: float = 1.0) -> Array:
        return power * self.log_likelihood - 0.5 * (
            np.einsum("ni,ni->n", self.z, self.z) + self.z.shape[1] * np.log(2 * np.pi)
        )

    def after(
        self, rng: np.random.Generator, proposed: "Particles", log_ratio: Array
    ) -> tuple["Particles", Array]:
        """Accept or refuse each proposal, and say which were accepted."""
        accepted = -rng.standard_exponential(len(self.z)) < log_ratio
        values = np.where(accepted, proposed.log_likelihood, self.log_likelihood)
        return Particles(np.where(accepted[:, None], proposed.z, self.z), values), accepted


def uses_gradient(target: Target) -> bool:
    return target.prefers_gradient and target.dim > GRADIENT_DIM


def evaluate(target: Target, z: Array) -> Particles:
    return Particles(z, target.standard_normal.log_likelihood(z))


def independent_move(
    target: Target,
    rng: np.random.Generator,
    particles: Particles,
    mixture: StudentMixture,
    power: float = 1.0,
) -> tuple[Particles, Array, Array]:
    """Return the particles, which of them moved, and the proposals' log importance weights."""
    proposed = evaluate(target, mixture.draw(rng, len(particles.z)))
    new, old = (p.log_density(power) - mixture.log_density(p.z) for p in (proposed, particles))
    return *particles.after(rng, proposed, new - old), new


def local_move(
    target: Target,
    rng: np.random.Generator,
    particles: Particles,
    mixture: StudentMixture,
    step: float,
    power: float = 1.0,
) -> tuple[Particles, float]:
    """A Hamiltonian move, or without a gradient a random walk, shaped like a nearby component.

    The component is drawn at random, and the acceptance allows for its being likelier at one end than at the other.
    Return the particles and a better step size.
    """
    n, dim = particles.z.shape
    odds = _component_odds(mixture, particles.z)
    chosen = np.minimum((np.cumsum(odds, axis=0) < rng.random(n)).sum(axis=0), len(odds) - 1)
    shape, sizes = _shaper(mixture.roots, chosen), step * np.exp(rng.uniform(-1, 0.4, (n, 1)))
    z, momentum, log_ratio = particles.z, rng.standard_normal((n, dim)), np.zeros(n)
    with np.errstate(all="ignore"):
        if uses_gradient(target):
            log_ratio += 0.5 * np.square(momentum).sum(axis=1)
            leaps = int(min(np.ceil(2 / step), MOST_LEAPS))
            for leap in range(leaps + 1):
                force = power * target.standard_normal.log_likelihood_gradient(z) - z
                momentum = momentum + sizes * shape(force, True) / (2 if leap in (0, leaps) else 1)
                z = z + sizes * shape(momentum, False) if leap < leaps else z
            log_ratio -= 0.5 * np.square(momentum).sum(axis=1)
        else:
            z = z + sizes * shape(momentum, False)
        diverged = ~(np.abs(z).max(axis=1) < DIVERGED)
        proposed = evaluate(target, np.where(diverged[:, None], particles.z, z))
        log_ratio += proposed.log_density(power) - particles.log_density(power)
        log_ratio += np.log(_component_odds(mixture, proposed.z) / odds)[chosen, np.arange(n)]
        particles, accepted = particles.after(rng, proposed, np.where(diverged, -np.inf, log_ratio))
    excess = accepted.mean() - BEST_ACCEPTANCE[uses_gradient(target)]
    return particles, min(step * float(np.exp(1.5 * excess)), LONGEST_STEP)


def independence_chain(log_weights: Array, thresholds: Array) -> Array:
    """Return, for each step, the index of the proposal that the chain then stands on. Index 0 is its start.

    Proposal t is accepted if `thresholds[t]` is above the log weight of the chain's state. That is sequential, but
    the chain forgets its past at each acceptance. So every step first assumes that the one before it accepted, and
    only steps whose predecessor then changes are looked at again.
    """
    states = np.arange(len(log_weights))
    unsure = states[1:].copy()
    for _ in range(30):
        before = states[unsure - 1]
        found = np.where(thresholds[unsure] > log_weights[before], unsure, before)
        changed = unsure[found != states[unsure]]
        states[unsure] = found
        unsure = changed[changed < len(states) - 1] + 1
    # What is left are the long stays, which are walked one at a time.
    done = 0
    for t in unsure.tolist():
        while done < t < len(states):
            state = t if thresholds[t] > log_weights[states[t - 1]] else states[t - 1]
            done, is_settled, states[t] = t, state == states[t], state
            t += not is_settled
    return states


def _component_odds(mixture: StudentMixture, z: Array) -> Array:
    odds = mixture.memberships(z) ** SOFTENING
    return odds / odds.sum(axis=0)


def _shaper(roots: Array, chosen: Array) -> Callable[[Array, bool], Array]:
    """Multiplies each particle's vector by its own component's root, or by the transpose."""
    # A copy of the root for each particle is faster than a loop over many components, while it is small.
    if len(chosen) * roots[0].size < 500_000 and len(roots) > 2:
        own = roots[chosen]
        return lambda vectors, transposed: np.einsum(
            "nji,nj->ni" if transposed else "nij,nj->ni", own, vectors
        )
    groups = [chosen == index for index in range(len(roots))]

    def shape(vectors: Array, transposed: bool) -> Array:
        shaped = np.empty(vectors.shape)
        for rows, root in zip(groups, roots, strict=True):
            shaped[rows] = vectors[rows] @ (root if transposed else root.T)
        return shaped

    return shape
