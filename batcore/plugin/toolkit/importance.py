"""What importance samplers share: a first proposal, its improvement, and the sums of the weights.

The proposal is a mixture of Student-t densities that is refitted to its own weighted draws, as in population Monte
Carlo (Cappé et al. 2008, arXiv:0710.4242), with a defensive component as wide as the prior (Hesterberg 1995). The
halo, the patches and the tail components are our own. They only change the proposal: any proposal gives the right
integral on average, provided that the final sample is drawn after the proposal has stopped changing.

Points here are in the coordinates of `target.standard_normal`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from batcore.plugin.contract import Integral
from batcore.plugin.target import Target
from batcore.plugin.toolkit.peaks import Peak
from batcore.stats.diagnostics import weights_ess
from batcore.stats.student_mixture import StudentMixture
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array
from batcore.stats.weights import HEAVIEST_TAIL, tail_shape

# The least effective number of weights: the same floor as for the draws of a chain.
FEWEST_WEIGHTS = 100
# A heavy tail matters once the largest weight is this share of the sum of all.
TELLING_WEIGHT = 0.003
# The shares of the proposal that guard its outskirts. They are our own choice, and cost a fifth of the efficiency.
PRIOR_SHARE, HALO_SHARE, TAILS_SHARE = 0.02, 0.1, 0.08
# Each end of each coordinate gets a component for this much of the mass, while there are few enough coordinates.
TAIL_MASS, MOST_TAILED_DIM = 0.004, 12
# More points than this make a fit slower, and hardly better.
FITTED_POINTS = 5000


@dataclass
class WeightSums:
    """The mean of importance weights that arrive in batches. `vars(sums)` is plain, for a sampler's state.

    Examples
    --------
    >>> from batcore.plugin import WeightSums
    >>> sums = WeightSums()
    >>> sums.add(np.log(np.random.default_rng(1).uniform(0, 2, 100_000)))
    >>> print(f"{abs(sums.integral().log_evidence):.2f}")
    0.00
    """

    count: int = 0
    log_largest: float = -math.inf
    total: float = 0.0
    squares: float = 0.0
    tail: float = -math.inf

    def add(self, log_weights: Array) -> None:
        """Take in one batch of log weights."""
        self.count += log_weights.size
        top = float(log_weights.max())
        if is_record := top > self.log_largest:
            shrink = math.exp(self.log_largest - top)
            self.log_largest, self.total, self.squares = top, self.total * shrink, self.squares * shrink**2
        if top > -math.inf:
            weights = np.exp(log_weights.ravel() - self.log_largest)
            self.total, self.squares = (
                self.total + float(weights.sum()),
                self.squares + float(np.square(weights).sum()),
            )
        if is_record:
            self.tail = tail_shape(log_weights.ravel()) if 1 / self.total > TELLING_WEIGHT else -math.inf

    @property
    def efficiency(self) -> float:
        """The effective share of the weights: 1 if they are all equal."""
        return self.total**2 / self.squares / self.count if self.total else 0.0

    def integral(self) -> Integral:
        """Return the log of the mean weight, its error, and why it cannot be trusted, if it cannot."""
        ess = self.efficiency * self.count
        if not ess:
            return Integral(
                -math.inf, math.inf, [f"The posterior is zero at all {self.count:,} points that were drawn."]
            )
        problems = []
        if ess < FEWEST_WEIGHTS:
            problems.append(
                f"Of {self.count:,} weighted points only {ess:.0f} count, below {FEWEST_WEIGHTS}."
            )
        elif self.tail > HEAVIEST_TAIL and 1 / self.total > TELLING_WEIGHT:
            problems.append(
                f"The weights have a heavy tail (Pareto k = {self.tail:.2f}), "
                "so the proposal misses part of the posterior."
            )
        error = math.sqrt(max(1 / ess - 1 / self.count, 0))
        return Integral(self.log_largest + math.log(self.total / self.count), error, problems)


def mixture_around(target: Target, peaks: Sequence[Peak]) -> StudentMixture:
    """Return a mixture with a component on each peak, and shares that favour the light ones.

    Examples
    --------
    >>> from batcore.plugin import Target, mixture_around
    >>> target = Target(bat.Model(lambda x: -50 * (x - 1) ** 2, {"x": bat.Normal(0, 1)}))
    >>> mixture_around(target, target.find_peaks(np.random.default_rng(1))).centers.round(2)
    array([[0.99]])
    """
    if not peaks:  # The prior stands in.
        return StudentMixture(np.ones(1), np.zeros((1, target.dim)), np.eye(target.dim)[None])

    def moved(z: Array) -> Array:
        return target.standard_normal.from_points(target.unconstrained.to_points(z))

    centers, roots = np.array([peak.center for peak in peaks]), np.array([peak.root for peak in peaks])
    steps = 0.3 * np.linalg.norm(roots, axis=2)
    slopes = np.maximum((moved(centers + steps) - moved(centers - steps)) / (2 * steps), 1e-6)
    shares = np.exp(0.3 * np.maximum([peak.log_mass - peaks[0].log_mass for peak in peaks], -20))
    return StudentMixture(shares / shares.sum(), moved(centers), slopes[:, :, None] * roots)


def with_prior(mixture: StudentMixture, share: float = PRIOR_SHARE) -> StudentMixture:
    """Return the mixture with one more component, as wide as the prior, which puts a bound on the weights.

    Examples
    --------
    >>> from batcore.plugin import StudentMixture, with_prior
    >>> with_prior(StudentMixture(np.ones(1), np.ones((1, 1)), np.ones((1, 1, 1))), 0.25).shares
    array([0.75, 0.25])
    """
    dim = mixture.centers.shape[1]
    return StudentMixture.join(
        [mixture, StudentMixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])], [1 - share, share]
    )


def weighted_draws(
    target: Target, rng: np.random.Generator, mixture: StudentMixture, n: int
) -> tuple[Array, Array]:
    """Return n points from the mixture, and the logs of their importance weights.

    Examples
    --------
    >>> from batcore.plugin import Target, mixture_around, weighted_draws
    >>> rng, target = np.random.default_rng(1), Target(bat.Model(lambda x: -x, {"x": (0, 50)}))
    >>> z, log_weights = weighted_draws(target, rng, mixture_around(target, target.find_peaks(rng)), 50_000)
    >>> print(f"{np.exp(log_weights).mean():.3f}")
    0.020
    """
    z, space = mixture.draw(rng, n), target.standard_normal
    return z, space.log_likelihood(z) + space.log_prior(z) - mixture.log_density(z)


@single_threaded()
def improve_mixture(
    rng: np.random.Generator,
    mixture: StudentMixture,
    z: Array,
    log_weights: Array,
    components: int,
    memory: dict[str, Array] | None = None,
) -> StudentMixture:
    """Return a better proposal, fitted to `weighted_draws` from `mixture`.

    It has up to `components` components, and some more for the outskirts. Given the same
    dict as `memory` in each round, it keeps a sample of the earlier draws there, so that no rare find is forgotten.

    Examples
    --------
    >>> from batcore.plugin import Target, improve_mixture, mixture_around, weighted_draws
    >>> rng, target = np.random.default_rng(1), Target(bat.Model(lambda x: -x, {"x": (0, 50)}))
    >>> first = mixture_around(target, target.find_peaks(rng))
    >>> len(improve_mixture(rng, first, *weighted_draws(target, rng, first, 5000), components=4).shares) <= 8
    True
    """
    dim, possible = z.shape[1], log_weights > -np.inf
    if possible.sum() < 4 * (dim + 2):
        return mixture
    z, log_weights = z[possible], log_weights[possible]
    log_proposal = mixture.log_density(z)
    log_posterior, log_weights = log_weights + log_proposal, log_weights - log_weights.max()
    log_weights -= math.log(np.exp(log_weights).sum())
    if memory:
        z, log_posterior = (
            np.concatenate([z, memory["z"]]),
            np.concatenate([log_posterior, memory["log_posterior"]]),
        )
        log_proposal = np.concatenate([log_proposal, mixture.log_density(memory["z"])])
        share = min(weights_ess(memory["log_weights"]) / weights_ess(log_weights), 1) / 2 + 0.1
        log_weights = np.concatenate([log_weights, memory["log_weights"] + math.log(share)])
    log_prior = -0.5 * np.einsum("ni,ni->n", z, z)
    size = max(FITTED_POINTS, 5 * dim * (dim + 3))

    def fitted(log_weights: Array, heights: Array, count: int, steps: int) -> StudentMixture:
        rows, weights = thinned_rows(rng, _clipped(log_weights, dim), size)
        return StudentMixture.fit(
            rng, z[rows], weights, components=max(count, 1), steps=steps, heights=heights[rows]
        )

    # Chains stick where the proposal is too thin. So a halo, fitted to a flatter posterior, covers the outskirts,
    # and patches cover the points of largest weight.
    flatter = log_prior + (log_posterior - log_prior) / (1 + 1.5 / math.sqrt(dim))
    halo = fitted(log_weights + flatter - log_posterior, flatter, components // 4, 5).flattened(0.5)
    core = fitted(log_weights, log_posterior, 2 * components // 3, 7)
    patches = fitted(log_weights + 1.5 * (log_posterior - log_proposal), log_posterior, components // 4, 4)
    every = StudentMixture.join([mixture, core, patches], [1, 1, 0.5])
    rows, weights = thinned_rows(rng, _clipped(log_weights, dim, gently=True), size)
    if memory is not None:
        memory |= {
            "z": z[rows],
            "log_posterior": log_posterior[rows],
            "log_weights": np.log(weights / weights.sum() + 1e-300),
        }
    best = _best_shares(every, z[rows], weights, log_posterior[rows], components)
    tails = _tail_components(rng, z, _clipped(log_weights, dim))
    shares = [1 - HALO_SHARE - TAILS_SHARE, HALO_SHARE, *(TAILS_SHARE / len(tails) for _ in tails)]
    return with_prior(StudentMixture.join([best.flattened(0.7), halo, *tails], shares))


def _tail_components(rng: np.random.Generator, z: Array, weights: Array) -> list[StudentMixture]:
    """One for each end of each coordinate, stretched along it.

    Where the posterior touches a bound, these coordinates draw it out into a thin arm, which no fit follows.
    """
    n, dim = z.shape
    tails = []
    for axis in range(dim if dim <= MOST_TAILED_DIM else 0):
        order = np.argsort(z[:, axis])
        for rows in (order, order[::-1]):
            mass = np.cumsum(weights[rows])
            squares = np.cumsum(np.square(weights[rows])) + 1e-300
            enough = (mass >= TAIL_MASS * mass[-1]) & (mass**2 / squares >= 4 * dim)
            rows = rows[: np.argmax(enough) + 1 if enough.any() else n]
            fit = StudentMixture.fit(rng, z[rows], weights[rows], components=1)
            stretch = np.where(np.arange(dim) == axis, 1.5 * np.linalg.norm(fit.roots[0, axis]), 0)
            root = np.linalg.qr(np.vstack([1.1 * fit.roots[0].T, np.diag(stretch)])).R.T
            tails.append(StudentMixture(fit.shares, fit.centers, root[None]))
    return tails


def _clipped(log_weights: Array, dim: int, gently: bool = False) -> Array:
    """Clipped weights are biased, but keep a few points from deciding a fit."""
    rank = min(3 if gently else max(int(math.sqrt(len(log_weights)) / 2), 3 * dim), len(log_weights) - 1)
    return np.exp(np.minimum(log_weights - np.partition(log_weights, -rank)[-rank], 0))


def thinned_rows(rng: np.random.Generator, weights: Array, size: int) -> tuple[Array, Array]:
    """About `size` rows, with new weights: all the heavy points, and a sample of the light ones."""
    chances = (
        np.minimum(weights * (size / weights.sum()), 1) if len(weights) > size else np.ones(len(weights))
    )
    rows = np.flatnonzero(rng.random(len(weights)) < chances)
    return rows, weights[rows] / chances[rows]


def _best_shares(
    mixture: StudentMixture, z: Array, weights: Array, log_posterior: Array, most: int
) -> StudentMixture:
    """Choose the shares that make the variance of importance weights least, and keep the `most` largest."""
    memberships, log_ratios = mixture.memberships(z), log_posterior - mixture.log_density(z)
    terms = weights * np.exp(np.minimum(log_ratios - np.quantile(log_ratios, 0.999), 3))
    factors = np.ones(len(mixture.shares))
    for step in range(24):
        # The variance is the sum of terms / q. Each share moves by the square root of its pull on that.
        pulls = memberships @ (terms / np.maximum(factors @ memberships, 1e-6) ** 2) / mixture.shares
        factors *= np.sqrt(pulls / (pulls @ (factors * mixture.shares)))
        if step in (12, 15, 18):
            dropped = np.argsort(-factors * mixture.shares)[most + (18 - step) * most // 12 :]
            factors[dropped] = 0
        factors /= factors @ mixture.shares
    kept = factors * mixture.shares > 1e-5
    shares = (factors * mixture.shares)[kept]
    return StudentMixture(shares / shares.sum(), mixture.centers[kept], mixture.roots[kept])
