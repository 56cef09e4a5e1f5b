"""An earlier posterior as a prior.

Its density is a `BoundedMixture` of the draws, on axes that are logarithmic far out where that fits better. The free
coordinates are those axes, with a wide separate prior and a correction.
"""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.model.priors.families import StudentT
from batcore.model.priors.mapped import Map, Mapped, total
from batcore.stats.bounded_mixture import BoundedMixture, fit_mixture
from batcore.stats.types import Array

# The fit takes at most this many draws. Its time grows with them, and they fix a density to about 1 %.
MOST_DRAWS = 20_000
# Fewer are enough to choose between straight and bent axes.
_DRAWS_FOR_AXES = 2000
# An axis is bent only if a Gaussian then gains this much in mean log density. Less is left to the mixture.
_WORTH_BENDING = 0.1
# An axis whose bend is this many standard deviations away is straight.
_STRAIGHT = 1e4
# A place is unknown if fewer effective draws than this lay further out, as for a limit that the summary marks.
FEWEST_BEYOND = 5
# Within two standard deviations, or the same fall in log density, a place is in the bulk even if it is by a bound.
_BULK = 2.0


class Earlier(Mapped):
    """What `Result.as_prior` returns. `draws` has the shape (n, ...), and is worth `ess` independent draws."""

    def __init__(self, names: tuple[str, ...], draws: Array, lower: Array, upper: Array, ess: float):
        self._names, self._checksum = names, zlib.crc32(draws.astype("<f8").tobytes())
        super().__init__(Fitted(draws, lower, upper, ess), f"as_prior({', '.join(map(repr, names))})")

    def _form(self) -> list[Any]:
        return ["as_prior", self._checksum]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        if self.shape:
            return super()._tails(x)
        assert isinstance(self._map, Fitted)
        below = self._map.mixture.cdf(self._map.inverse(np.ravel(x))).reshape(np.shape(x))
        return below, 1 - below

    def _from_tails(self, below: Array, above: Array) -> Array:
        if self.shape:
            return super()._from_tails(below, above)
        nodes = np.sort(self._map.from_normal(np.linspace(-7, 7, 20_001)))
        return np.interp(below, self._tails(nodes)[0], nodes)


@dataclass(frozen=True)
class _Axes:
    """y = (asinh((x − origin) / bend) − center) / unit, by column: straight near the origin, logarithmic far off."""

    origin: Array
    bend: Array
    center: Any = 0.0
    unit: Any = 1.0

    def of(self, x: Any) -> Any:
        return (np.arcsinh((x - self.origin) / self.bend) - self.center) / self.unit

    def back(self, y: Any) -> Any:
        # The limit keeps the square of a value finite.
        return self.origin + self.bend * np.sinh(np.clip(self.center + self.unit * y, -200, 200))

    def log_slopes(self, x: Any) -> Any:
        """Of x by y."""
        return np.log(self.unit * np.hypot(x - self.origin, self.bend))

    def standardised(self, x: Array) -> "_Axes":
        y = self.of(x)
        return _Axes(self.origin, self.bend, y.mean(axis=0), y.std(axis=0))


def _candidate_axes(x: Array, lower: Array, upper: Array) -> list[_Axes]:
    """Straight axes; and, if any column has a long tail or spans decades, those that make each most Gaussian."""
    median, width = np.median(x, axis=0), x.std(axis=0)
    options = [_Axes(median, _STRAIGHT * width)]
    for origin in (median, *(np.where(np.isfinite(end), end, median) for end in (lower, upper))):
        bends = np.maximum(np.quantile(np.abs(x - origin), [0.02, 0.2, 0.7], axis=0), 1e-60 * width)
        options += [_Axes(origin, bend) for bend in bends]
    costs = np.array([axes.standardised(x).log_slopes(x).mean(axis=0) for axes in options])
    costs[0] -= _WORTH_BENDING
    chosen = costs.argmin(axis=0)
    bent = _Axes(*np.array([(options[k].origin[i], options[k].bend[i]) for i, k in enumerate(chosen)]).T)
    return [axes.standardised(x) for axes in (options[0], bent)[: 1 + chosen.any()]]


class Fitted(Map):
    is_exact = False

    def __init__(self, draws: Array, lower: Array, upper: Array, ess: float):
        self.shape, self.lower, self.upper = draws.shape[1:], lower, upper
        # Draws that are closer than a third of their correlation time add nothing.
        count = int(min(len(draws), 3 * ess, MOST_DRAWS))
        x = draws.reshape(len(draws), -1)[np.linspace(0, len(draws) - 1, count).astype(int)]
        self._ess, self._ends = min(ess, count), (lower.ravel(), upper.ravel())
        candidates, few = _candidate_axes(x, *self._ends), x[:: 1 + count // _DRAWS_FOR_AXES]
        self._axes = (
            max(candidates, key=lambda axes: self._fit(axes, few)[1]) if candidates[1:] else candidates[0]
        )
        self.mixture, self._draws = self._fit(self._axes, x)[0], self._axes.of(x)
        # Its tails reach a light mode far from the others.
        self.free = StudentT(
            4,
            0,
            1,
            lower=self.mixture.lower.reshape(self.shape),
            upper=self.mixture.upper.reshape(self.shape),
        )

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        x = np.clip(self._axes.back(free.reshape(free.shape[0], -1)), *self._ends)
        return x.reshape(free.shape), total(self._axes.log_slopes(x), x)

    def inverse(self, values: Array, *arguments: Any) -> Array:
        return self._axes.of(values.reshape(len(values), -1)).reshape(values.shape)

    def log_density(self, values: Any, *arguments: Any) -> Any:
        x = values.reshape(values.shape[0], -1)
        return self.mixture.log_density(self._axes.of(x)) - total(self._axes.log_slopes(x), x)

    def allows(self, values: Array, *arguments: Any) -> Any:
        return np.isfinite(values).reshape(len(values), -1).all(axis=1)

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        from scipy.special import ndtr

        return self.forward(self.mixture.from_uniform(ndtr(z.reshape(len(z), -1))).reshape(z.shape))[0]

    def unknown_share(self, values: Array) -> float:
        """The share of these values that lie where the earlier draws were too few to know the density."""
        old, new, rare = self._draws, self.inverse(values).reshape(len(values), -1), FEWEST_BEYOND / self._ess
        edge, middle = np.quantile(self.mixture.log_density(old), [rare, 0.5])
        is_thin = self.mixture.log_density(new) < min(edge, middle - _BULK)
        # Among many parameters, a shift in one hardly lowers the density. So look along the shift too.
        direction = np.linalg.solve(np.atleast_2d(np.cov(old.T)), new.mean(axis=0))
        along = old @ direction
        is_beyond = new @ direction > max(np.quantile(along, 1 - rare), _BULK * along.std())
        return float(np.mean(is_thin | is_beyond))

    def _fit(self, axes: _Axes, x: Array) -> tuple[BoundedMixture, float]:
        lower, upper = map(axes.of, self._ends)
        mixture, score = fit_mixture(axes.of(x), lower, upper, min(self._ess, len(x)))
        return mixture, score - axes.log_slopes(x).sum(axis=1).mean()
