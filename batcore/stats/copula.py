"""The joint density of one cluster of draws: its two marginals, times a copula (Sklar's theorem).

The marginals take care of bounds, tails and scales. In normal scores, with the correlation taken out, what is left is
close to a round normal density, and a kernel has only the ratio to that to estimate (Hjort and Glad 1995, Annals of
Statistics 23, 882). Its bandwidth is chosen by cross-validation between two halves of the draws.
"""

import math

import numpy as np

from batcore.stats.density import Density, estimate_density
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

_REACH = 4.8  # Of the grid, in standard deviations. About one draw in 300,000 lies beyond it.
_BANDWIDTHS = (1.0, 0.6, 0.4, 0.27, 0.18, 0.12, 0.08, 0.055, 0.035)
# Beyond this correlation the errors of the two marginals would exceed the width of the ridge.
_RIDGE = 0.995
# A correlation below this many errors is taken as zero, or a flat posterior would get ridges that it does not have.
_REAL_CORRELATION = 3.5


class Cluster:
    """The density of draws (`x`, `y`), whose marginals are `along_x` and `along_y`."""

    def __init__(self, x: Array, y: Array, along_x: Density, along_y: Density, ess: float) -> None:
        self.axes = self._scores = (NormalScore(along_x), NormalScore(along_y))
        self._origin = self._slope = 0.0
        if abs(_correlation(x, y)) > _RIDGE and abs(_correlation(self.axes[0](x), self.axes[1](y))) > _RIDGE:
            self._origin, self._slope = float(x.mean()), _correlation(x, y) * float(y.std() / x.std())
            # An exact line gets a little width, or its density would be that of the rounding errors.
            y = y + 1e-7 * y.std() * np.random.default_rng(0).normal(size=y.size)
            across = estimate_density(self._across(x, y), -math.inf, math.inf, ess)
            self._scores = (self.axes[0], NormalScore(across))

        u, v = self._scores[0](x), self._scores[1](self._across(x, y))
        rho = _correlation(u, v)
        is_real = abs(rho) * math.sqrt(ess) > _REAL_CORRELATION
        self._rho = float(np.clip(rho, -0.99999, 0.99999)) if is_real else 0.0
        self._cells = 192 if ess > 10_000 else 112
        cell = np.clip(np.rint(self._to_cells(u, v)), 0, self._cells - 1).astype(int)
        self._ratio = np.ones((self._cells, self._cells))
        if np.ptp(u) and np.ptp(v):
            # Correlated draws fix a shape better than their ESS says, so they count as the geometric mean of the
            # ESS and their number. Cross-validation guards against too fine a smoothing.
            worth = math.sqrt(ess * x.size)
            self._ratio = _smooth_ratio(cell[0] * self._cells + cell[1], _halves(x, y), self._cells, worth)

    def __call__(self, x: Array, y: Array) -> Array:
        from scipy.ndimage import map_coordinates

        y = self._across(x, y)
        u, v = self._scores[0].tempered(x), self._scores[1].tempered(y)
        ratio = map_coordinates(self._ratio, self._to_cells(u, v), order=1, mode="nearest")
        rest = 1 - self._rho**2
        copula = ratio * np.exp((v**2 - (v - self._rho * u) ** 2 / rest) / 2) / math.sqrt(rest)
        return copula * self._scores[0].density(x) * self._scores[1].density(y)

    def _across(self, x: Array, y: Array) -> Array:
        return y - self._slope * (x - self._origin) if self._slope else y

    def _to_cells(self, u: Array, v: Array) -> Array:
        whitened = np.array([(u + v) / math.sqrt(2 + 2 * self._rho), (u - v) / math.sqrt(2 - 2 * self._rho)])
        return (whitened / _REACH + 1) * (self._cells - 1) / 2


class NormalScore:
    """The map from a quantity to the standard normal value of the same quantile."""

    def __init__(self, marginal: Density) -> None:
        areas = np.diff(marginal.x) * (marginal.y[1:] + marginal.y[:-1]) / 2
        self._x, self._y = marginal.x, marginal.y
        self._shares = np.append(0, np.cumsum(areas)) / (areas.sum() or 1)

    def __call__(self, values: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(np.clip(np.interp(values, self._x, self._shares), 1e-4, 1 - 1e-4))

    def tempered(self, values: Array) -> Array:
        """Return the scores, held level next to a hard edge, where they would magnify a sliver of draws."""
        is_hard = self._y[[1, -2]] > 0.05 * self._y.max()
        return np.clip(self(values), *np.where(is_hard, [-2.2, 2.2], [-np.inf, np.inf]))

    def density(self, values: Array) -> Array:
        return np.interp(values, self._x, self._y, left=0, right=0)

    def grid(self, size: int) -> Array:
        """Return values that span the draws, closer together where the density is high."""
        from scipy.special import ndtr

        inner = np.interp(ndtr(np.sinh(np.linspace(-2, 2, size))), self._shares, self._x)
        return np.concatenate([self._x[:1], inner, self._x[-1:]])


def _correlation(x: Array, y: Array) -> float:
    if not (np.ptp(x) and np.ptp(y)):
        return 0.0
    return float(np.corrcoef((x - x[0]) / np.ptp(x), (y - y[0]) / np.ptp(y))[0, 1])


def _halves(x: Array, y: Array) -> Array:
    """Deal the draws into two nearly independent halves: by long stretches, and with repeats together."""
    _, first, inverse = np.unique(x + 1j * y, return_index=True, return_inverse=True)
    return first[inverse] * 8 // x.size % 2 == 0


@single_threaded()
def _smooth_ratio(cell: Array, in_first_half: Array, cells: int, worth: float) -> Array:
    """Return the ratio of the draws' density to a round normal one, on a square grid.

    The smoothing is made finer for as long as each half of the draws then predicts the other better.
    """
    axis = np.linspace(-_REACH, _REACH, cells)
    normal = np.exp(-(axis[:, None] ** 2 + axis**2) / 2)
    normal /= normal.sum()
    first, second = (
        np.bincount(cell[half], minlength=cells**2).reshape(cells, cells) * worth / cell.size
        for half in (in_first_half, ~in_first_half)
    )

    def ratio(counts: Array, bandwidth: float) -> Array:
        kernel = np.exp(-np.minimum(((axis[:, None] - axis) / bandwidth) ** 2, 100) / 2)
        # A little of the normal density is added to the draws, so that no stray one counts for much.
        seen = kernel @ (counts + normal) @ kernel + 0.02
        fitted = (counts.sum() + 1) * normal
        for _ in range(2):  # The second pass restores most of what the first one blurs.
            fitted = fitted * seen / (kernel @ fitted @ kernel + 0.02)
        return fitted / fitted.sum() / normal

    best, best_gain, misses = None, 5.0, 0
    for bandwidth in _BANDWIDTHS:
        gain = np.sum(first * np.log(ratio(second, bandwidth)) + second * np.log(ratio(first, bandwidth)))
        if gain > best_gain:
            best, best_gain, misses = bandwidth, 1.02 * gain + 2, 0
        elif (misses := misses + 1) == (3 if best is None else 1):
            break
    return np.ones((cells, cells)) if best is None else ratio(first + second, best)
