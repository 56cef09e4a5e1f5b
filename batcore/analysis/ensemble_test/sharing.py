"""Solving an ensemble by importance sampling, from a proposal that earlier ensembles have taught.

The shared proposal covers the posteriors of all likely data sets. Each ensemble narrows it to its own posterior in a
few rounds of population Monte Carlo (Cappé et al. 2008, arXiv:0710.4242), and keeps a part of it as a defence
(Hesterberg 1995). Only the last round's points count, so the narrowing cannot bias them. They are scrambled Sobol
points (Owen 1995), which are spread more evenly than random ones and so add less noise to each limit.

Points here are in the coordinates of `posterior.unconstrained`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batcore.auto.trying import ESS
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.importance import WeightSums, thinned_rows, with_prior
from batcore.stats.derivatives import BatchFunction
from batcore.stats.diagnostics import weights_ess
from batcore.stats.student_mixture import DEGREES_OF_FREEDOM, StudentMixture
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

# The sizes of the rounds, in batches.
ROUNDS = (1, 1, 1, 2, 2, 4, 8)
# Beyond this, no Student-t proposal of an affordable size keeps enough of its points.
MOST_DIM = 60
SHARED_COMPONENTS, OWN_COMPONENTS = 8, 4
# The parts of the shared proposal that are as wide as the prior, and of an ensemble's own that stay shared.
PRIOR_SHARE, DEFENSIVE_SHARE = 0.1, 0.1
# The heaviest points of each round are kept as witnesses. None may outweigh this share of the last round.
WITNESSES, HEAVIEST_SHARE = 16, 0.02
COMPARED_DRAWS = 4
_FITTED_POINTS = 1000
_NEWTON_STEPS, _STEP_LENGTHS = 12, (0, 0.03, 0.1, 0.3, 0.6, 1, 2)


@dataclass(frozen=True)
class WeightedPoints:
    z: Array
    weights: Array
    ess: float


@dataclass(frozen=True)
class SharedProposal:
    """A mixture for the posteriors' points, less `slopes` times their truth, which it follows as posteriors do.

    `shape` has one component, as wide as a typical posterior.
    """

    mixture: StudentMixture
    shape: StudentMixture
    slopes: Array
    seed: int

    @classmethod
    def fit(cls, lessons: Sequence[Array], truths: Array, spread: Array, seed: int) -> "SharedProposal":
        """From the draws and the truths of some ensembles, and the variance of all truths."""
        own = np.mean([lesson.var(axis=0) for lesson in lessons], axis=0)
        # In a Gaussian model, this is the regression of the posterior's mean on the truth.
        slopes = 1 - own / np.maximum(spread, own + 1e-300)
        points = np.concatenate([z - slopes * truth for z, truth in zip(lessons, truths, strict=True)])
        weights = np.concatenate([np.full(len(z), 1 / len(z)) for z in lessons])
        rng = np.random.default_rng(seed)
        parts = [StudentMixture.fit(rng, points, weights, components=n) for n in (SHARED_COMPONENTS, 1)]
        # A few posteriors do not show how far the next may lie.
        wide = replace(parts[1], roots=parts[1].roots * (1 + 2 / math.sqrt(len(lessons) * points.shape[1])))
        centred = np.concatenate([z - z.mean(axis=0) for z in lessons])
        shape = StudentMixture.fit(rng, centred, components=1)
        return cls(StudentMixture.join([parts[0], wide], [1, 1]), shape, slopes, seed)

    @property
    def batch(self) -> int:
        """Enough points to fit a covariance from."""
        return max(2048, 2 ** math.ceil(math.log2(8 * len(self.slopes) ** 2)))

    def at(self, truth: Array) -> StudentMixture:
        return with_prior(
            replace(self.mixture, centers=self.mixture.centers + self.slopes * truth), PRIOR_SHARE
        )

    def draw(self, rng: np.random.Generator, mixture: StudentMixture, n: int) -> tuple[Array, Array]:
        """Return n points, and the log density that they were drawn with. Each component gets its exact share."""
        ends = np.round(np.cumsum(mixture.shares) * n).astype(int)
        counts, dim = np.diff(ends, prepend=0), len(self.slopes)
        start = n * rng.integers(len(self._standard) // n)
        q, r = np.linalg.qr(rng.standard_normal((dim, dim)))
        roots = mixture.roots @ (q * np.sign(np.diag(r)))
        parts = np.split(self._standard[start : start + n], ends[:-1])
        z = np.concatenate([p @ root.T + c for p, root, c in zip(parts, roots, mixture.centers, strict=True)])
        used = counts > 0
        return z, StudentMixture(counts[used] / n, mixture.centers[used], mixture.roots[used]).log_density(z)

    @cached_property
    def _standard(self) -> Array:
        """Points of the standard Student-t, as a radius and a direction."""
        from scipy.special import fdtri, ndtri
        from scipy.stats import qmc

        dim = len(self.slopes)
        cube = qmc.Sobol(dim + 1, seed=self.seed).random(self.batch * ROUNDS[-1]) + 2.0**-31
        directions = ndtri(cube[:, 1:])
        radii = np.sqrt(dim * fdtri(dim, DEGREES_OF_FREEDOM, cube[:, 0]))
        return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


@single_threaded()
def weighted_points(
    posterior: Posterior, shared: SharedProposal, truth: Array, rng: np.random.Generator
) -> WeightedPoints | None:
    """Return the posterior as weighted points, or None if they cannot be trusted."""
    space, screened = posterior.unconstrained, posterior.screened
    proposal = defence = shared.at(truth)
    # The truth and the best prior draws are the first witnesses of mass that a proposal lacks.
    seen = np.vstack([truth, space.from_points(screened.points[_largest(screened.values, WITNESSES)])])
    with posterior.exploring():
        heights = space.log_density(seen)
    for batches in ROUNDS:
        z, log_proposal = shared.draw(rng, proposal, batches * shared.batch)
        log_posterior = space.log_density(z)
        log_weights = log_posterior - log_proposal
        if posterior.nans and posterior.model.on_nan == "raise":
            return None
        if (ess := weights_ess(log_weights)) >= ESS:
            weights = np.exp(log_weights - log_weights.max())
            heaviest = max(np.max(heights - proposal.log_density(seen)) - log_weights.max(), 0.0)
            if heaviest < math.log(HEAVIEST_SHARE * weights.sum()) and _has_light_tail(log_weights):
                compared = space.to_points(z[_largest(log_weights, COMPARED_DRAWS)])
                is_same = all(term.check(compared, "math", relative=1e-6) for term in posterior.terms)
                return WeightedPoints(z, weights / weights.sum(), ess) if is_same else None
        if np.isfinite(log_weights).sum() > _fewest(posterior.dim):
            own = _fitted(rng, z, log_weights)
            if ess < _fewest(posterior.dim):
                placed = _climbed(space.log_density, shared.shape, z[np.argmax(log_posterior)])
                own = StudentMixture.join([own, placed], [1, 1])
            proposal = StudentMixture.join([own, defence], [1 - DEFENSIVE_SHARE, DEFENSIVE_SHARE])
        rows = _largest(log_weights, WITNESSES)
        seen, heights = np.vstack([seen, z[rows]]), np.concatenate([heights, log_posterior[rows]])
    return None


def _fitted(rng: np.random.Generator, z: Array, log_weights: Array) -> StudentMixture:
    """Where a few weights outweigh the rest they are clipped, so that the proposal narrows step by step."""
    dim = z.shape[1]
    weights = np.exp(np.minimum(log_weights - log_weights[_largest(log_weights, _fewest(dim))].min(), 0))
    rows, weights = thinned_rows(rng, weights, max(_FITTED_POINTS, 4 * dim**2))
    return StudentMixture.fit(rng, z[rows], weights, components=OWN_COMPONENTS, steps=4)


def _climbed(log_density: BatchFunction, shape: StudentMixture, center: Array) -> StudentMixture:
    """The typical posterior, moved to this one's peak by Newton's method with that shape for the curvature."""
    axes = shape.roots[0].T
    for _ in range(_NEWTON_STEPS):
        with np.errstate(invalid="ignore"):
            rises = np.subtract(*np.split(log_density(center + np.vstack([axes, -axes])), 2))
        tried = center + np.outer(_STEP_LENGTHS, np.nan_to_num(rises / 2, posinf=1, neginf=-1) @ axes)
        center, before = tried[np.argmax(log_density(tried))], center
        if np.square(np.linalg.solve(axes.T, center - before)).sum() < 0.1:
            break
    return replace(shape, centers=center[None])


def _fewest(dim: int) -> int:
    return 20 + 10 * dim


def _largest(values: Array, n: int) -> Array:
    return np.argpartition(values, -min(n, len(values)))[-n:]


def _has_light_tail(log_weights: Array) -> bool:
    sums = WeightSums()
    sums.add(log_weights)
    return not sums.integral().problems
