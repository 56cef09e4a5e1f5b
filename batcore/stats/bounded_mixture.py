"""A mixture of Gaussians within a box: a smooth density of draws, which does not fall off at a bound.

The form is our own. In each component, each coordinate is Gaussian given the earlier ones, and is cut to its range. So
the density is exactly normalised and can be drawn from. It is fitted by maximum likelihood, with more components for as
long as they gain more than chance would.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.stats.student_mixture import StudentMixture
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

# The numbers of components that are tried, until one brings nothing. Up to `_FEW` they are cheap, and two must fail.
_COUNTS, _FEW = (1, 2, 3, 5, 8, 12, 18, 27), 5
# What each fitted number must gain in log-likelihood. It is twice Akaike's price, since a false bump is a false mode.
_PRICE = 2.0
_STEPS = 60
# In standard deviations: a cut this far away takes less than 1e-8 of a Gaussian, and less than float64 can hold.
_FAR, _ENDLESS = 6.0, 40.0


@dataclass(frozen=True, eq=False)
class BoundedMixture:
    """In component k, `slopes[k] @ x - offsets[k]` is standard normal but for the cuts. Points are (n, dim).

    Each matrix of `slopes` is lower triangular once its rows and columns are put in `order`.
    """

    log_shares: Array
    slopes: Array
    offsets: Array
    order: Array
    lower: Array
    upper: Array

    def log_density(self, points: Any) -> Any:
        """At points within the box. The compiler traces this."""
        count, dim = self.offsets.shape
        z = np.matmul(points, self.slopes.reshape(-1, dim).T).reshape(-1, count, dim) - self.offsets
        logs = self._log_heights - 0.5 * np.sum(z * z, axis=2)
        if (cut := np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))).size:
            x, steepness = points[:, None, cut], self._steepness[:, cut]
            # An open end is put out of reach, since a derivative at infinity is NaN.
            low, high = (
                z[:, :, cut] + steepness * (np.clip(end[cut], -1e30, 1e30) - x)
                for end in (self.lower, self.upper)
            )
            logs = logs - np.sum(_log_mass(low, high), axis=2)
        top = np.max(logs, axis=1)
        return top + np.log(np.sum(np.exp(logs - top[:, None]), axis=1))

    def from_uniform(self, u: Array) -> Array:
        """Exact draws. The first number picks the component, and what is left of it is uniform again."""
        from scipy.stats import truncnorm

        edges, u = np.r_[0, np.cumsum(np.exp(self.log_shares))], u.copy()
        k = np.searchsorted(edges[1:-1], u[:, 0])
        u[:, 0] = (u[:, 0] - edges[k]) / np.diff(edges)[k]
        points = np.zeros(u.shape)
        for i in self.order:
            start, steepness = (
                np.sum(self.slopes[k, i] * points, axis=1) - self.offsets[k, i],
                self._steepness[k, i],
            )
            ends = start + steepness * self.lower[i], start + steepness * self.upper[i]
            points[:, i] = (truncnorm.ppf(np.clip(u[:, i], 1e-16, 1 - 1e-16), *ends) - start) / steepness
        return np.clip(points, self.lower, self.upper)

    def cdf(self, x: Array) -> Array:
        """Of the coordinate that comes first in `order`."""
        from scipy.stats import truncnorm

        i = self.order[0]
        z = (
            np.asarray(v)[..., None] * self._steepness[:, i] - self.offsets[:, i]
            for v in (x, self.lower[i], self.upper[i])
        )
        return np.asarray(truncnorm.cdf(*z) @ np.exp(self.log_shares))

    @property
    def _steepness(self) -> Array:
        return np.diagonal(self.slopes, axis1=1, axis2=2)

    @property
    def _log_heights(self) -> Array:
        return self.log_shares + np.log(self._steepness / math.sqrt(2 * math.pi)).sum(axis=1)


@single_threaded()
def fit_mixture(points: Array, lower: Array, upper: Array, ess: float) -> tuple[BoundedMixture, float]:
    """The best mixture for draws that are worth `ess` independent ones, and its mean log density less its price."""
    rng, dim = np.random.default_rng(0), points.shape[1]
    # With the cut coordinate first, one component is exactly a Gaussian that is cut in that coordinate.
    low, high = np.quantile(points, [0.01, 0.99], axis=0)
    order = np.argsort(np.minimum(low - lower, upper - high) / (high - low), kind="stable")
    back, ordered = np.argsort(order), points[:, order]
    fits: list[tuple[BoundedMixture, float]] = []
    for count in _COUNTS:
        start = StudentMixture.fit(rng, ordered, components=count)
        log_shares, slopes, offsets = _Fit(ordered, lower[order], upper[order], start, ess).best()
        mixture = BoundedMixture(
            log_shares, slopes[:, back][:, :, back], offsets[:, back], order, lower, upper
        )
        price = _PRICE * len(log_shares) * (dim + 1) * (dim + 2) / 2 / ess
        fits.append((mixture, float(mixture.log_density(points).mean()) - price))
        best = int(np.argmax([score for _, score in fits]))
        if len(fits) - best > 1 + (count <= _FEW):
            break
    return fits[best]


class _Fit:
    """Maximum likelihood from a rough mixture. Each component moves in the coordinates that make its start round."""

    def __init__(self, points: Array, lower: Array, upper: Array, start: StudentMixture, ess: float):
        self._ess, self._shares = ess, start.shares
        self._slopes = np.tril(np.linalg.inv(start.roots))
        self._offsets = np.einsum("kij,kj->ki", self._slopes, start.centers)
        # These have the shape (components, dim, n).
        self._round = self._slopes @ points.T - self._offsets[:, :, None]
        steepness = np.einsum("kii->ki", self._slopes)[:, :, None]
        self._to_ends = [steepness * (np.clip(end, -1e30, 1e30) - points).T for end in (lower, upper)]

    def best(self) -> tuple[Array, Array, Array]:
        from scipy.optimize import minimize

        count, dim = self._offsets.shape
        start = np.zeros(count * (dim * dim + dim + 1))
        options = {"maxiter": _STEPS, "ftol": 0.01 / self._ess}
        log_shares, matrices, shifts = self._unpacked(
            minimize(self._cost, start, jac=True, method="L-BFGS-B", options=options).x
        )
        return log_shares, matrices @ self._slopes, np.einsum("kij,kj->ki", matrices, self._offsets) + shifts

    def _unpacked(self, flat: Array) -> tuple[Array, Array, Array]:
        count, dim = self._offsets.shape
        # In these units the cost curves about alike for light and heavy components.
        rows = flat.reshape(count, -1) / np.sqrt(self._shares)[:, None]
        logs, matrices = (
            np.log(self._shares) + rows[:, 0],
            np.tril(rows[:, dim + 1 :].reshape(count, dim, dim)),
        )
        diagonal = np.einsum("kii->ki", matrices)
        diagonal[...] = np.exp(np.clip(diagonal, -10, 10))
        return logs - np.logaddexp.reduce(logs), matrices, rows[:, 1 : dim + 1]

    def _cost(self, flat: Array) -> tuple[float, Array]:
        """The mean of −ln p, and its gradient."""
        log_shares, matrices, shifts = self._unpacked(flat)
        diagonal, n = np.einsum("kii->ki", matrices), self._round.shape[2]
        z = matrices @ self._round - shifts[:, :, None]
        low, high = (z + diagonal[:, :, None] * to_end for to_end in self._to_ends)
        near = np.flatnonzero((low > -_FAR) | (high < _FAR))
        ends = low.take(near), high.take(near)
        log_mass = _log_mass(*ends)
        at_low, at_high = (np.exp(-0.5 * end**2 - log_mass) / math.sqrt(2 * math.pi) for end in ends)
        costs, by_z, by_diagonal = 0.5 * z * z, z.copy(), np.zeros(z.shape)
        costs.reshape(-1)[near] += log_mass
        by_z.reshape(-1)[near] += at_high - at_low
        by_diagonal.put(near, at_high * self._to_ends[1].take(near) - at_low * self._to_ends[0].take(near))

        heights = np.log(diagonal * np.einsum("kii->ki", self._slopes)).sum(axis=1)
        logs = (log_shares + heights)[:, None] - costs.sum(axis=1)
        top = logs.max(axis=0)
        belonging = np.exp(logs - top)
        sums = belonging.sum(axis=0)
        belonging /= n * sums
        masses = belonging.sum(axis=1)
        by_z *= belonging[:, None]

        # A pull towards the start, worth one draw, keeps a component from collapsing onto a repeated point.
        moved = matrices - np.eye(len(diagonal[0]))
        cost = 0.5 * (np.sum(moved**2) + np.sum(shifts**2)) / self._ess - np.mean(top + np.log(sums))
        by_matrices = np.tril(by_z @ self._round.mT) + moved / self._ess
        own = np.einsum("kii->ki", by_matrices)
        own[...] = (own + np.einsum("kin,kn->ki", by_diagonal, belonging)) * diagonal - masses[:, None]
        by_shifts = shifts / self._ess - by_z.sum(axis=2)
        rows = np.column_stack([np.exp(log_shares) - masses, by_shifts, by_matrices.reshape(len(masses), -1)])
        return float(cost), (rows / np.sqrt(self._shares)[:, None]).ravel()


def _log_mass(low: Any, high: Any) -> Any:
    """The log of a standard normal's probability between two ends, also far in either tail."""
    from scipy.special import log_ndtr

    is_above = low + high > 0
    near = np.minimum(np.where(is_above, -low, high), _ENDLESS)
    far = np.maximum(np.where(is_above, -high, low), np.minimum(near, 0) - _ENDLESS)
    log_near = log_ndtr(near)
    return log_near + np.log(np.maximum(-np.expm1(log_ndtr(far) - log_near), 1e-300))
