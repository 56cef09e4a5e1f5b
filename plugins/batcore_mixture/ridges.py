"""A proposal for thin curved ridges, which would take thousands of straight components.

About a peak, the principal axes are sorted from the widest to the thinnest, and from each is taken away a polynomial in
the wider ones. Such a triangular map keeps volumes (Parno and Marzouk, arXiv:1412.5492), and makes the ridge straight,
so that a few components fit it. We fit the polynomials by regression on the proposal's own weighted draws. They
extrapolate, so each round reaches further along the ridge. Where it turns away from its first direction, no polynomial
can follow it, and the next piece begins there.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from batcore.plugin import Array, StudentMixture, Target, weights_ess

# The polynomials have the largest terms of a Taylor series: those of the widest axes, to the highest powers.
TERMS = 80
# In that series, each further power of the widest axis makes a term smaller by this factor.
WIDEST = 0.3
# A term is kept if it adds this many of its errors to the fit of the larger ones. So no noise is extrapolated.
SIGNIFICANCE = 4.0
MOST_ROUNDS, COMPONENTS, WIDENING, STRETCH = 40, 3, 1.1, 3.0
# The polynomials are learnt on the posterior to this power, so that they hold far into its tails.
POWER = 0.4
# A ridge is learnt once its weights have had this efficiency twice running, and has stopped growing.
GOOD_EFFICIENCY, LEAST_GROWTH = 0.25, 1.05
# Uneven weights are flattened until this many count, or a fifth of them.
FITTED_POINTS = 600
# One whose weights are still below this efficiency after so many rounds is no ridge, and is given up.
HOPELESS_EFFICIENCY, PATIENT_ROUNDS = 0.05, 8
MOST_RIDGES = 8
# A piece's end is this share of the points that it was fitted to. One that has not fallen by this much in the log
# density, which is three standard deviations, is not the end of the ridge.
END_SHARE, END_DEPTH = 0.01, 4.5
# No ridge is this many of its widths long, and the square of a larger term overflows.
FURTHEST, LARGEST_TERM = 1e15, 1e150
# A peak lies on a ridge if its weight is below this many times the mean. One with under this share of the mass is left.
COVERED_WEIGHT, LEAST_SHARE = 100.0, 1e-3
# The share of the draws that still come from the ordinary mixture, which covers all else that was found.
ORDINARY_SHARE = 0.15
# So many draws measure the share of a ridge's proposal that lies within the priors' ranges.
COUNTED_DRAWS = 200_000


@dataclass(frozen=True, eq=False)
class Ridge:
    """A density of the target's points `center + axes @ u`, in which u less its polynomials follows `straight`."""

    center: Array
    axes: Array
    terms: Array  # Each row is an earlier term, and the axis that multiplies it. The first term is 1.
    coefficients: Array
    straight: StudentMixture

    @classmethod
    def at_peak(cls, target: Target, center: Array, root: Array) -> "Ridge":
        """From a Gaussian in `target.standard_normal`. A ridge is smoother in the user's parameters."""
        below, center, above = target.standard_normal.to_points(center + np.array([[-1e-5], [0], [1e-5]]))
        return cls.at_point(target, center, ((above - below) / 2e-5)[:, None] * root)

    @classmethod
    def at_point(cls, target: Target, center: Array, root: Array) -> "Ridge":
        directions, widths, _ = np.linalg.svd(root / target.scale[:, None])
        falls = WIDEST * widths / widths[0]
        terms: list[tuple[int, int]] = []
        waiting = [(-1.0, -1, -1)]
        while waiting and len(terms) < TERMS:
            size, earlier, last = heapq.heappop(waiting)
            for axis in range(max(last, 0), target.dim - 1):
                heapq.heappush(waiting, (size * falls[axis], len(terms), axis))
            terms.append((earlier, last))
        unit = StudentMixture(np.ones(1), np.zeros((1, target.dim)), np.eye(target.dim)[None])
        axes = target.scale[:, None] * directions * widths
        return cls(center, axes, np.array(terms), np.zeros((len(terms), target.dim)), unit)

    @property
    def length(self) -> float:
        """About the standard deviation along the widest axis."""
        shares, centers = self.straight.shares, self.straight.centers[:, 0]
        return (
            float(
                shares
                @ ((centers - shares @ centers) ** 2 + np.square(self.straight.roots[:, 0]).sum(axis=1))
            )
            ** 0.5
        )

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        u, products = self.straight.draw(rng, n).T.copy(), np.ones((len(self.terms), n))
        for axis in range(len(u)):
            u[axis] += self.coefficients[:, axis] @ products
            for term in np.flatnonzero(self.terms[:, 1] == axis):
                products[term] = products[self.terms[term, 0]] * u[axis]
        return self.center + u.T @ self.axes.T

    def log_density(self, points: Array) -> Array:
        u, products = self._expanded(points)
        straightened = np.clip(np.nan_to_num(u - products @ self.coefficients, nan=1e30), -1e30, 1e30)
        return self.straight.log_density(straightened) - np.linalg.slogdet(self.axes)[1]

    def open_ends(self, target: Target, points: Array, heights: Array, log_weights: Array) -> list["Ridge"]:
        """The starts of further pieces: one at each end of these weighted points where the posterior is still high."""
        order = np.argsort(self._expanded(points)[0][:, 0])
        weights = np.exp(log_weights[order] - log_weights.max())
        shares = np.cumsum(weights) / weights.sum()

        def highest_from(share: float) -> int:
            first, last = np.searchsorted(shares, [share, share + END_SHARE])
            rows = order[first : last + 1]
            return int(rows[np.argmax(heights[rows])])

        middle, *ends = map(highest_from, (0.5, 0, 1 - END_SHARE))
        pieces = []
        for end in points[[row for row in ends if heights[row] > heights[middle] - END_DEPTH]]:
            u, products = self._expanded(end + 1e-3 * np.vstack([self.axes.T, -self.axes.T]))
            slopes = np.subtract(*np.split(u - products @ self.coefficients, 2)).T / 2e-3
            pieces.append(Ridge.at_point(target, end, self.axes @ np.linalg.inv(slopes)))
        return pieces

    def is_tame(self, points: Array) -> Array:
        """Polynomials throw a few draws absurdly far. Under a wide prior these have weight, and would ruin a fit."""
        u, products = self._expanded(points)
        tame: Array = (np.abs(u).max(axis=1) < FURTHEST) & (np.abs(products).max(axis=1) < LARGEST_TERM)
        return tame

    def refitted(self, rng: np.random.Generator, points: Array, weights: Array) -> "Ridge":
        u, products = self._expanded(points)
        coefficients, roots = np.zeros_like(self.coefficients), np.sqrt(weights / weights.sum())
        for axis in range(u.shape[1]):
            allowed = np.flatnonzero(self.terms[:, 1] < axis)
            basis, values = np.linalg.qr(roots[:, None] * products[:, allowed]).Q, roots * u[:, axis]
            gains = basis.T @ values
            errors = np.linalg.norm(values - basis @ gains) * np.linalg.norm(basis * roots[:, None], axis=0)
            used = allowed[(np.abs(gains) > SIGNIFICANCE * errors) | (allowed == 0)]
            rows = roots[:, None] * products[:, used]
            lengths = np.linalg.norm(rows, axis=0)
            coefficients[used, axis] = np.linalg.lstsq(rows / lengths, values)[0] / lengths
        bent = replace(self, coefficients=coefficients)
        fit = bent.fitted_straight(rng, points, weights)
        # Copies that are drawn out along the one or two widest axes reach further along the ridge.
        middle, longer = fit.shares @ fit.centers, []
        for count in (1, 2):
            factors = np.where(np.arange(len(middle)) < count, STRETCH, 1.0)
            longer.append(
                StudentMixture(
                    fit.shares, middle + factors * (fit.centers - middle), factors[:, None] * fit.roots
                )
            )
        return replace(bent, straight=StudentMixture.join([fit, *longer], [2, 1, 1]))

    def fitted_straight(self, rng: np.random.Generator, points: Array, weights: Array) -> StudentMixture:
        u, products = self._expanded(points)
        fit = StudentMixture.fit(
            rng, u - products @ self.coefficients, weights, components=COMPONENTS, steps=4
        )
        return replace(fit, roots=WIDENING * fit.roots).flattened(0.7)

    def _expanded(self, points: Array) -> tuple[Array, Array]:
        u, products = (
            np.linalg.solve(self.axes, (points - self.center).T),
            np.ones((len(self.terms), len(points))),
        )
        for term, (earlier, axis) in enumerate(self.terms[1:], 1):
            products[term] = products[earlier] * u[axis]
        return u.T, products.T


@dataclass
class Ridges:
    """The ridges, their shares of the draws, and the share of those draws that lies within the priors' ranges."""

    each: list[Ridge]
    shares: Array
    inside: float = 1.0


def learn_ridges(target: Target, rng: np.random.Generator, peaks: StudentMixture, n: int) -> Ridges | None:
    """Follow the ridge through each peak, heaviest first, unless an earlier one holds it; then go on from the ends."""
    ridges: list[Ridge] = []
    log_masses: list[float] = []
    with threadpool_limits(1, "blas"), target.exploring(), np.errstate(all="ignore"):
        waiting = [Ridge.at_peak(target, *peak) for peak in zip(peaks.centers, peaks.roots, strict=True)]
        ends: list[Ridge] = []
        while (ends or waiting) and len(ridges) < MOST_RIDGES:
            is_end = not waiting
            ridge = (waiting or ends).pop(0)
            height = target.log_posterior(top := ridge.center[None])[0]
            covered = [
                log_mass + known.log_density(top)[0]
                for known, log_mass in zip(ridges, log_masses, strict=True)
            ]
            is_light = height - ridge.log_density(top)[0] < max(log_masses, default=-np.inf) + np.log(
                LEAST_SHARE
            )
            if is_end:
                # Only its own piece may reach it. A budget must leave room for all its rounds.
                is_needed = sum(height < each + np.log(COVERED_WEIGHT) for each in covered) < 2
                if not is_needed or target.evaluations_left < 2 * MOST_ROUNDS * n:
                    continue
            elif is_light or height < max(covered, default=-np.inf) + np.log(COVERED_WEIGHT):
                continue
            if followed := _followed(target, rng, ridge, n):
                ridges.append(followed[0])
                log_masses.append(followed[1])
                ends += followed[2]
            else:
                waiting.clear()
    if not ridges:
        return None
    shares = np.exp(0.7 * (np.array(log_masses) - max(log_masses)))
    found = Ridges(ridges, shares / shares.sum())
    found.inside = (
        sum(len(_inside(target, rng, found, COUNTED_DRAWS // 10)) for _ in range(10)) / COUNTED_DRAWS
    )
    return found


def _followed(
    target: Target, rng: np.random.Generator, ridge: Ridge, n: int
) -> tuple[Ridge, float, list[Ridge]] | None:
    """Return the ridge, the log of its mass, and the starts of the pieces that go on from it.

    The draws of all rounds are weighed against all the proposals so far, as in Cornuet et al., arXiv:0907.1254.
    """
    tried: list[Ridge] = []
    points, heights, log_sums, efficiencies = np.empty((0, target.dim)), np.empty(0), np.empty(0), [0.0]
    while len(tried) < MOST_ROUNDS and (
        min(efficiencies[-2:]) < GOOD_EFFICIENCY or ridge.length > LEAST_GROWTH * tried[-3:][0].length
    ):
        if len(tried) > PATIENT_ROUNDS and max(efficiencies) < HOPELESS_EFFICIENCY:
            return None
        new, tried = ridge.draw(rng, n), [*tried, ridge]
        found = target.log_posterior(new)
        if np.mean(is_possible := (found > -np.inf) & ridge.is_tame(new)) < 0.25:
            return None
        new, found = new[is_possible], found[is_possible]
        densities = [each.log_density(new) for each in tried]
        efficiencies.append(weights_ess(POWER * found - densities[-1]) / n)
        log_sums = np.r_[np.logaddexp(log_sums, ridge.log_density(points)), np.logaddexp.reduce(densities)]
        points, heights = np.concatenate([points, new]), np.r_[heights, found]
        ridge = ridge.refitted(rng, *_for_fit(rng, points, POWER * heights - log_sums))
    core = ridge.fitted_straight(rng, *_for_fit(rng, points, heights - log_sums))
    log_mass = np.logaddexp.reduce(heights - log_sums) - np.log(n)
    ends = ridge.open_ends(target, points, heights, POWER * heights - log_sums)
    return replace(ridge, straight=StudentMixture.join([core, ridge.straight], [1, 1])), log_mass, ends


def _for_fit(rng: np.random.Generator, points: Array, log_weights: Array) -> tuple[Array, Array]:
    """Some points and their weights. The largest are clipped, and all are raised to a power, until enough count."""
    effective = min(FITTED_POINTS, len(points) // 5)
    drops = np.minimum(log_weights - np.partition(log_weights, -effective // 20)[-effective // 20], 0)
    while weights_ess(drops) < effective:
        drops = 0.7 * drops
    weights = np.exp(drops) / np.exp(drops).sum()
    kept = rng.random(len(weights)) < (chances := np.minimum(3 * FITTED_POINTS * weights, 1))
    return points[kept], weights[kept] / chances[kept]


class RidgeProposal:
    """The ridges, cut to the priors' ranges, and the ordinary mixture: a density in `target.standard_normal`."""

    def __init__(self, target: Target, ridges: Ridges, ordinary: StudentMixture):
        self._target, self._ridges, self._ordinary = target, ridges, ordinary

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        parts = [self._ordinary.draw(rng, rng.binomial(n, ORDINARY_SHARE))]
        while (left := n - sum(map(len, parts))) > 0:
            points = _inside(
                self._target, rng, self._ridges, min(int(left / self._ridges.inside) + 10, 20_000)
            )[:left]
            parts.append(self._target.standard_normal.from_points(points))
        return rng.permutation(np.concatenate(parts))

    def log_density(self, z: Array) -> Array:
        space, ridges = self._target.standard_normal, self._ridges
        points = space.to_points(z)
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            each = [
                np.log(share) + ridge.log_density(points)
                for ridge, share in zip(ridges.each, ridges.shares, strict=True)
            ]
            bent = np.logaddexp.reduce(each) + space.log_prior(z) - self._target.log_prior(points)
        bent = np.where(bent < np.inf, bent, -np.inf) + np.log((1 - ORDINARY_SHARE) / ridges.inside)
        return np.logaddexp(bent, np.log(ORDINARY_SHARE) + self._ordinary.log_density(z))


def _inside(target: Target, rng: np.random.Generator, ridges: Ridges, n: int) -> Array:
    """Of n draws, those within the priors' ranges."""
    counts = rng.multinomial(n, ridges.shares)
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        points = np.concatenate(
            [ridge.draw(rng, count) for ridge, count in zip(ridges.each, counts, strict=True)]
        )
    return rng.permutation(points[((points > target.lower) & (points < target.upper)).all(axis=1)])
