"""A mixture of multivariate Student-t densities: the proposal of `mixture` and `importance`.

It is fitted to weighted points by expectation-maximisation with fixed degrees of freedom (Peel and McLachlan 2000,
Statistics and Computing 10, 339), starting from k-means++ seeds (Arthur and Vassilvitskii 2007). A poor fit costs only
speed, since whoever draws from it corrects by its density.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

DEGREES_OF_FREEDOM = 5  # The fewest that leave a finite fourth moment.
# Up to this dimension, all the distances come from one matrix product with the points' monomials.
_MOST_MONOMIAL_DIM = 12
_CACHED_ELEMENTS = 65_536  # Densities are worked out in parts that fit the processor's cache.


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """Components with 5 degrees of freedom, whose tails are heavier than any posterior's in `standard_normal`.

    Attributes
    ----------
    shares
        Of shape (components,), adding up to 1.
    centers, roots
        Of shapes (components, dim) and (components, dim, dim). A scale matrix is `root @ root.T`.

    Examples
    --------
    >>> from batcore.plugin import StudentMixture
    >>> rng = np.random.default_rng(1)
    >>> mixture = StudentMixture.fit(rng, rng.normal(3, 1, (2000, 1)), components=2)
    >>> print(f"{np.median(mixture.draw(rng, 10_000)):.0f}")
    3
    """

    shares: Array
    centers: Array
    roots: Array

    @classmethod
    @single_threaded()
    def fit(
        cls,
        rng: np.random.Generator,
        points: Array,
        weights: Array | None = None,
        *,
        components: int,
        steps: int = 8,
        heights: Array | None = None,
    ) -> "StudentMixture":
        """Fit by EM, with as many of the components as the points can determine.

        Given the log density at the points as `heights`, it also finds layers within each other, as in a funnel.
        """
        weights = np.ones(len(points)) if weights is None else weights
        kept = weights > 1e-6 * weights.mean()
        points, weights = points[kept], weights[kept] / weights[kept].sum()
        dim, size = points.shape[1], 1 / np.square(weights).sum()
        count = int(min(max(size / (dim * (dim + 3) / 2 + 15), 1), components))
        center = weights @ points
        root = _root((points - center).T * weights @ (points - center), center)
        # In these coordinates sums of squares keep their digits, however narrow or tilted the cloud is.
        white = np.linalg.solve(root, (points - center).T)
        features = white
        if heights is not None:
            # Far out on a logarithmic axis, the square of a log density overflows.
            levels = np.clip(heights[kept] - weights @ heights[kept], -1e150, 1e150)
            # A Gaussian's log density varies by sqrt(dim / 2). Only what goes beyond that calls for layers.
            spread = max(math.sqrt(weights @ levels**2), 1e-9)
            features = np.vstack(
                [white, levels / spread * np.clip(spread * np.sqrt(2 / dim) - 1.3, 0, np.sqrt(2 * dim))]
            )
        belonging = _seed_clusters(rng, features, weights, count)
        pull = belonging
        for step in range(steps if count > 1 else 3):
            mixture = _maximise(white, weights, belonging, pull)
            if step < steps - 1:
                belonging, pull = mixture._expect(white)  # noqa: SLF001 - a step of this class's own fit
        return cls(mixture.shares, center + mixture.centers @ root.T, root @ mixture.roots)

    @classmethod
    def join(cls, mixtures: Sequence["StudentMixture"], shares: Sequence[float]) -> "StudentMixture":
        """Return the mixture of mixtures. The shares need not add up to 1."""
        return cls(
            np.concatenate([m.shares * share for m, share in zip(mixtures, shares, strict=True)])
            / sum(shares),
            np.concatenate([m.centers for m in mixtures]),
            np.concatenate([m.roots for m in mixtures]),
        )

    def flattened(self, power: float) -> "StudentMixture":
        """Return the mixture with its shares raised to a power below 1, so that small modes are not lost."""
        return StudentMixture(self.shares**power / np.sum(self.shares**power), self.centers, self.roots)

    @single_threaded()
    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return n independent points, of shape (n, dim)."""
        points = rng.standard_normal((n, self.centers.shape[1]))
        points *= np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, n))[:, None]
        parts = np.split(points, np.cumsum(rng.multinomial(n, self.shares))[:-1])
        for part, center, root in zip(parts, self.centers, self.roots, strict=True):
            part[...] = part @ root.T + center
        return points.take(rng.permutation(n), axis=0)

    @single_threaded()
    def log_density(self, points: Array) -> Array:
        """Return the log density at points of shape (n, dim)."""
        values, step = np.empty(len(points)), max(_CACHED_ELEMENTS // len(self.shares), 512)
        for start in range(0, len(points), step):
            terms, log_unit = self._terms(self._spreads(points[start : start + step].T))
            values[start : start + step] = np.log(np.maximum(terms.sum(axis=0), 1e-300)) + log_unit
        return values

    @single_threaded()
    def memberships(self, points: Array) -> Array:
        """Return the probability that each point came from each component, of shape (components, n)."""
        return self._memberships(self._spreads(points.T))

    def _expect(self, columns: Array) -> tuple[Array, Array]:
        """EM's first step: the memberships, and each point's pull on each component, which is less far out."""
        spreads = self._spreads(columns)
        belonging = self._memberships(spreads)
        return belonging, belonging * (1 + len(columns) / DEGREES_OF_FREEDOM) / spreads

    def _memberships(self, spreads: Array) -> Array:
        terms = self._terms(spreads)[0] + 1e-300
        return terms / terms.sum(axis=0)

    def _terms(self, spreads: Array) -> tuple[Array, Array | float]:
        """Each component's part of the density, in a unit whose logarithm comes second."""
        dim, heights = self.centers.shape[1], self._log_heights[:, None]
        twice_power = DEGREES_OF_FREEDOM + dim
        if dim <= _MOST_MONOMIAL_DIM and np.ptp(heights) < 200:
            # Whole powers by multiplication are several times faster than exp and log.
            base = 1 / spreads
            terms = np.exp(heights - heights.max()) * (np.sqrt(base) if twice_power % 2 else base)
            power = (twice_power - 1) // 2
            while power:
                if power % 2:
                    terms *= base
                if power := power // 2:
                    base *= base
            return terms, heights.max()
        logs = heights - twice_power / 2 * np.log(spreads)
        top = logs.max(axis=0)
        return np.exp(logs - top), top

    def _spreads(self, columns: Array) -> Array:
        """1 + (squared distance) / (degrees of freedom), of shape (components, n), for points as columns."""
        if self._quadratic is not None:
            origin, coefficients = self._quadratic
            return coefficients @ _monomials(columns - origin[:, None])
        spreads = np.empty((len(self.shares), columns.shape[1]))
        for row, center, inverse in zip(spreads, self.centers, self._inverses, strict=True):
            white = inverse @ (columns - center[:, None])
            np.einsum("in,in->n", white, white, out=row)
        return 1 + spreads / DEGREES_OF_FREEDOM

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_heights(self) -> Array:
        dim, nu = self.centers.shape[1], DEGREES_OF_FREEDOM
        constant = math.lgamma((nu + dim) / 2) - math.lgamma(nu / 2) - dim / 2 * math.log(nu * math.pi)
        return np.log(self.shares) + constant - np.linalg.slogdet(self.roots)[1]

    @cached_property
    def _quadratic(self) -> tuple[Array, Array] | None:
        """`_spreads` as polynomials; None where their terms would cancel, as for narrow components far apart."""
        count, dim = self.centers.shape
        if dim > _MOST_MONOMIAL_DIM or count < 3:
            return None
        origin = self.shares @ self.centers
        offsets = self.centers - origin
        reach = np.abs(offsets) + 3 * np.linalg.norm(self.roots, axis=2)
        if np.einsum("kij,kj->ki", np.abs(self._inverses), reach).max() > 1e4:
            return None
        rows = np.concatenate([self._inverses, -self._inverses @ offsets[:, :, None]], axis=2)
        forms = rows.transpose(0, 2, 1) @ rows / DEGREES_OF_FREEDOM
        forms[:, -1, -1] += 1
        i, j = np.triu_indices(dim + 1)
        return origin, forms[:, i, j] * np.where(i == j, 1, 2)


def _monomials(columns: Array) -> Array:
    """The products of each pair of the coordinates and 1, in the order of `np.triu_indices`."""
    dim, n = columns.shape
    padded = np.ones((dim + 1, n))
    padded[:dim] = columns
    products, row = np.empty(((dim + 1) * (dim + 2) // 2, n)), 0
    for i in range(dim + 1):
        np.multiply(padded[i], padded[i:], out=products[row : row + dim + 1 - i])
        row += dim + 1 - i
    return products


def _root(scatter: Array, center: Array) -> Array:
    """A Cholesky factor, also of scatter matrices, one or a stack, that repeated points have made singular."""
    spreads = np.sqrt(np.maximum(np.einsum("...ii->...i", scatter), np.square(1e-14 * center) + 1e-60))
    sizes, axes = np.linalg.eigh(scatter / spreads[..., None] / spreads[..., None, :])
    mended = axes * np.maximum(sizes, 1e-13)[..., None, :] @ np.swapaxes(axes, -1, -2)
    return spreads[..., None] * np.linalg.cholesky(mended)


def _seed_clusters(rng: np.random.Generator, columns: Array, weights: Array, count: int) -> Array:
    """k-means++: each seed is drawn far from the others, so that separate modes get their own."""
    nearest, labels = np.full(len(weights), np.inf), np.zeros(len(weights), dtype=int)
    for label in range(count):
        odds = np.cumsum(weights * np.minimum(nearest, 4.0 * len(columns)))
        offsets = columns - columns[:, np.searchsorted(odds, rng.random() * odds[-1]), None]
        distances = np.einsum("in,in->n", offsets, offsets)
        labels[distances < nearest] = label
        nearest = np.minimum(nearest, distances)
    return (labels == np.arange(count)[:, None]).astype(float)


def _maximise(columns: Array, weights: Array, belonging: Array, pull: Array) -> StudentMixture:
    """EM's second step. Components that rest on too few points to span the space are dropped."""
    dim = len(columns)
    masses = belonging @ weights
    sizes = masses**2 / np.maximum(np.square(belonging) @ np.square(weights), 1e-300)
    kept = (sizes >= min(dim + 2, sizes.max())) & (masses > 1e-9)
    pull, masses, sizes = pull[kept] * weights, masses[kept], sizes[kept]
    totals = pull.sum(axis=1)
    centers = pull @ columns.T / totals[:, None]
    scatters = np.empty((len(centers), dim, dim))
    unsure = np.ones(len(centers), dtype=bool)
    if dim <= _MOST_MONOMIAL_DIM:
        i, j = np.triu_indices(dim + 1)
        inner = j < dim
        scatters[:, i[inner], j[inner]] = scatters[:, j[inner], i[inner]] = (pull @ _monomials(columns).T)[
            :, inner
        ]
        scatters = scatters / totals[:, None, None] - centers[:, :, None] * centers[:, None, :]
        unsure = np.linalg.eigvalsh(scatters)[:, 0] < 1e-10 * np.square(centers).sum(axis=1)
    for k in np.flatnonzero(unsure):
        offsets = columns - centers[k][:, None]
        scatters[k] = offsets * (pull[k] / totals[k]) @ offsets.T
    # A scatter from few points is too small in some direction, and a proposal had better be too wide.
    scatters *= (1 + (dim + 1) / sizes)[:, None, None]
    return StudentMixture(masses / masses.sum(), centers, _root(scatters, centers))
