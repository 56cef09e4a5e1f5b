"""The frozen density that the weighted calls are drawn from.

Draws of a mixture are thinned by the emulator, as in rejection control (Liu, Chen and Wong 1998, JASA 93, 1022), but
never by more than a fixed factor. A fixed share comes unthinned from a broad mixture (Hesterberg 1995, Technometrics
37, 185). So the density is known everywhere, and no error of the emulator can empty a region.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from batcore.plugin import Array, StudentMixture, Target, improve_mixture, resample, weights_ess
from batcore_surrogate import learning
from batcore_surrogate.emulator import Emulator
from batcore_surrogate.learning import Calls

# The share of the broad mixture, and the prior's share of that.
BROAD_SHARE, PRIOR_SHARE = 0.1, 0.3
# With a perfect emulator, a draw's least chance to be kept is this share of the mean. One with errors is trusted less.
FLOOR = 0.1
# Draws are thinned to the emulator's density over this share of its mass, if as many cheap draws lie beyond.
LEVELLED_MASS, LEVELLED_RANK = 0.97, 20
# Half of the mixture is fitted to a flatter posterior, whose log density at typical draws is lower by about this many
# of its standard deviations.
WIDENING = 1.5
CHEAP_DRAWS, COMPONENTS, IMPROVEMENTS = 6000, 32, 3
# The mixture is improved for up to twice as long while less than this share of its draws is effective.
SETTLED = 0.15
# It begins with components wherever these walkers get to in these steps.
WALKERS, WALKING_STEPS = 600, 60


@dataclass(frozen=True)
class Proposal:
    """`kept` is the share of the mixture's draws that is kept, and `kept_error` its relative error."""

    model: Emulator
    mixture: StudentMixture
    broad: StudentMixture
    log_level: float
    least_chance: float
    kept: float = 1.0
    kept_error: float = 0.0

    def draw(self, target: Target, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        """n independent points, and which of them are from the broad mixture."""
        is_broad = rng.random(n) < BROAD_SHARE
        found = np.empty((0, target.dim))
        while len(found) < n:
            z = self.mixture.draw(rng, math.ceil((n - len(found) + 5) / self.kept))
            found = np.concatenate([found, z[rng.random(len(z)) < self.chances(target, z)]])
        return np.where(is_broad[:, None], self.broad.draw(rng, n), found[:n]), is_broad

    def chances(self, target: Target, z: Array) -> Array:
        ratios = _log_weights(target, self.model, self.mixture, z) - self.log_level
        return np.maximum(np.exp(np.minimum(ratios, 0)), self.least_chance)

    def log_density(self, target: Target, z: Array) -> Array:
        thinned = self.mixture.log_density(z) + np.log(
            (1 - BROAD_SHARE) * self.chances(target, z) / self.kept
        )
        return np.logaddexp(thinned, self.broad.log_density(z) + math.log(BROAD_SHARE))


def freeze(
    target: Target,
    rng: np.random.Generator,
    calls: Calls,
    model: Emulator,
    mixture: StudentMixture,
    error: float,
) -> Proposal:
    """`error` is the rms by which the emulator missed the latest calls."""
    near, flatter = learning.by_true_weights(target, rng, calls, 1.0)
    places = [z for z, _ in learning.walk(target, rng, model, calls, 1.0, WALKERS, WALKING_STEPS)]
    walked = StudentMixture.fit(rng, np.concatenate(places[WALKING_STEPS // 2 :: 4]), components=COMPONENTS)
    doubt, wide = min(error / 2, 1.0), StudentMixture.join([mixture, walked], [1, 1])
    memory: dict[str, Array] = {}
    for step in range(1, 2 * IMPROVEMENTS + 1):
        z = wide.draw(rng, CHEAP_DRAWS)
        log_weights = _log_weights(target, model, wide, z, 1 / (1 + WIDENING * math.sqrt(2 / target.dim)))
        wide = improve_mixture(rng, wide, z, log_weights, COMPONENTS, memory)
        if step >= IMPROVEMENTS and weights_ess(log_weights) > SETTLED * CHEAP_DRAWS:
            break
    z = wide.draw(rng, CHEAP_DRAWS)
    close = improve_mixture(rng, wide, z, _log_weights(target, model, wide, z), COMPONENTS)
    mixture = StudentMixture.join([close, wide, walked, near], [1, 1, 0.3, 0.1 + 2 * doubt])
    broad = StudentMixture.join([flatter, learning.prior(target.dim)], [1 - PRIOR_SHARE, PRIOR_SHARE])
    ratios = np.sort(_log_weights(target, model, mixture, mixture.draw(rng, CHEAP_DRAWS)))
    masses = np.cumsum(np.exp(ratios - ratios[-1]))
    # The second bound keeps a few huge ratios from thinning all other draws alike.
    level = min(ratios[np.searchsorted(masses, LEVELLED_MASS * masses[-1])], ratios[-LEVELLED_RANK])
    kept = float(np.exp(np.minimum(ratios - level, 0)).mean())
    least = max(FLOOR * kept, doubt**2)
    proposal = Proposal(model, mixture, broad, float(level), least)
    chances = proposal.chances(target, mixture.draw(rng, 3 * CHEAP_DRAWS))
    kept = float(chances.mean())
    return replace(proposal, kept=kept, kept_error=float(chances.std()) / kept / math.sqrt(len(chances)))


def advantage(target: Target, rng: np.random.Generator, new: Proposal, old: Proposal) -> float:
    """The log of how many draws of the old proposal one of the new is worth, by the new emulator."""
    z = new.mixture.draw(rng, CHEAP_DRAWS)
    log_weights = _log_weights(target, new.model, new.mixture, z)
    z = z[resample(np.exp(log_weights - log_weights.max()), CHEAP_DRAWS // 4, rng.random())]
    heights = new.model(target, z) + target.standard_normal.log_prior(z)
    # The mean square of a proposal's weights is their mean over the posterior.
    before, now = (np.logaddexp.reduce(heights - each.log_density(target, z)) for each in (old, new))
    return float(np.clip(before - now, 0, 20))


def _log_weights(
    target: Target, model: Emulator, mixture: StudentMixture, z: Array, power: float = 1.0
) -> Array:
    return power * model(target, z) + target.standard_normal.log_prior(z) - mixture.log_density(z)
