"""The product of the parameters' separate priors, on flat vectors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.layout import Layout
from batcore.model.priors.base import Prior, from_normal, log_density_inside, to_normal
from batcore.model.priors.flat import drawable, is_flat
from batcore.model.priors.mapped import is_discrete
from batcore.stats.types import Array

# A central difference is most precise at a relative step near the cube root of float64's precision.
_DIFFERENCE_STEP = 1e-5


class Ranges:
    """What any priors give, even those of a file: the layout, and the ends of each column."""

    def __init__(self, priors: Mapping[str, Prior]):
        self.priors = dict(priors)
        self.layout = Layout(
            {name: prior.shape for name, prior in priors.items()},
            filter(lambda name: is_discrete(priors[name]), priors),
        )
        self.lower = self.layout.join({name: prior.lower for name, prior in priors.items()})
        self.upper = self.layout.join({name: prior.upper for name, prior in priors.items()})
        self.improper = tuple(name for name, prior in priors.items() if not prior.proper)
        self._finite = np.nan_to_num(self.lower), np.nan_to_num(self.upper)

    def require_proper(self, purpose: str) -> None:
        if self.improper:
            raise ModelError(
                f"{purpose} needs proper priors, but the prior of {', '.join(map(repr, self.improper))} is Flat. "
                "Give it a range, or another prior that is normalised."
            )

    def contains(self, points: Array) -> Any:
        inside = (points >= self._finite[0]) & (points <= self._finite[1])
        # Reducing along a short last axis is slow, and seldom needed.
        return np.ones(points.shape[:-1], dtype=bool) if inside.all() else inside.all(axis=-1)


class SeparatePriors(Ranges):
    """Densities, draws and transforms of all free parameters at once. Points have the shape (n, dim)."""

    def __init__(self, priors: Mapping[str, Prior]):
        super().__init__(priors)
        self._drawable = {name: drawable(prior) for name, prior in priors.items()}
        self._shaped = {name: prior for name, prior in priors.items() if not is_flat(prior)}
        self._constant = sum(
            float(np.sum(np.broadcast_to(log_density_inside(prior, 0.0), prior.shape)))
            for prior in priors.values()
            if is_flat(prior)
        )
        # Strictly inside: a likelihood is often undefined on the very bound, as at a width of zero.
        self._inner = np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf)
        low, self.center, high = self.from_normal(np.outer([-1.0, 0.0, 1.0], np.ones(self.layout.dim)))
        self.scale = (high - low) / 2

    @property
    def is_constant(self) -> bool:
        return not self._shaped

    def keep_inside(self, points: Array) -> Array:
        return np.clip(points, *self._inner)

    def log_density(self, points: Array) -> Array:
        total = np.where(self.contains(points), self._constant, -np.inf)
        if self._shaped:
            parts = self.layout.split(points)
            with np.errstate(invalid="ignore"):
                for name, prior in self._shaped.items():
                    total += prior.log_density(parts[name]).sum(axis=tuple(range(-len(prior.shape), 0)))
            # A density that diverges on its bound has no mass there, but would trap a chain.
            total[~(total < np.inf)] = -np.inf
        return total

    def log_density_by_name(self, /, **parameters: Any) -> Any:
        """The log density at one point within the ranges, in the form that the compiler takes."""
        total = self._constant
        for name, prior in self._shaped.items():
            total = total + np.sum(log_density_inside(prior, parameters[name]) + np.zeros(prior.shape))
        return total

    def gradient(self, points: Array) -> Array:
        if not self._shaped:
            return np.zeros(points.shape)
        room = np.minimum(points - self.lower, self.upper - points)
        step = _DIFFERENCE_STEP * np.minimum(
            np.where(room > 0, room, np.inf), np.maximum(self.scale, abs(points - self.center))
        )
        step = np.maximum(step, 4 * np.spacing(np.abs(points)))
        low, high = np.maximum(points - step, self.lower), np.minimum(points + step, self.upper)
        with np.errstate(all="ignore"):
            return (self.log_density_by_column(high) - self.log_density_by_column(low)) / (high - low)

    def draw(self, rng: np.random.Generator, n: int, given: Mapping[str, Array] | None = None) -> Array:
        """Prior draws. Values that are `given`, one for each draw, take the place of those drawn."""
        points = self.from_normal(rng.standard_normal((n, self.layout.dim)))
        return self.layout.join({**self.layout.split(points), **given}, (n,)) if given else points

    def from_normal(self, z: Array) -> Array:
        """Map standard normal vectors to prior draws. A `Flat` prior stands in by its starting range."""
        return self.keep_inside(self._by_parameter(from_normal, z))

    def to_normal(self, points: Array) -> Array:
        return self._by_parameter(to_normal, points)

    def from_unit_cube(self, u: Array) -> Array:
        return self.keep_inside(self._by_parameter(Prior.quantile, u))

    def log_density_by_column(self, points: Array) -> Array:
        values = {
            name: self.priors[name].log_density(part) for name, part in self.layout.split(points).items()
        }
        return self.layout.join(values, points.shape[:-1])

    def _by_parameter(self, function: Callable[[Prior, Array], Array], points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = {
                name: function(self._drawable[name], part) for name, part in self.layout.split(points).items()
            }
        return self.layout.join(values, points.shape[:-1])
