"""The product of the parameters' separate priors, on flat vectors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.layout import Layout
from batcore.model.priors.base import Prior, from_normal, log_density_inside, to_normal
from batcore.model.priors.families import Gamma, LogNormal, Normal
from batcore.model.priors.flat import Uniform, drawable, is_flat
from batcore.model.priors.mapped import is_discrete
from batcore.stats.types import Array

# A central difference is most precise at a relative step near the cube root of float64's precision.
_DIFFERENCE_STEP = 1e-5
# From this many scalar priors of one kind, as in a workspace's systematics, a loop over them would set the pace.
_FEWEST_JOINED = 12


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
        self._joined, order = _joined(self.priors, self.layout)
        self._joined_layout = Layout(
            {name: prior.shape for name, prior in self._joined.items()}, self.layout.integers
        )
        is_joined = len(self._joined) < len(priors)
        self._order = order if is_joined else slice(None)
        self._back = np.argsort(order) if is_joined else slice(None)
        self._drawable = {name: drawable(prior) for name, prior in self._joined.items()}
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
            with np.errstate(invalid="ignore"):
                for name, part in self._split(points).items():
                    if not is_flat(prior := self._joined[name]):
                        total += prior.log_density(part).sum(axis=tuple(range(-len(prior.shape), 0)))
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
        return self._by_parameter(lambda prior, part: prior.log_density(part), points, self._joined)

    def _split(self, points: Array) -> dict[str, Array]:
        return self._joined_layout.split(points[..., self._order])

    def _by_parameter(
        self,
        function: Callable[[Prior, Array], Array],
        points: Array,
        priors: Mapping[str, Prior] | None = None,
    ) -> Array:
        priors = priors or self._drawable
        with np.errstate(all="ignore"):
            values = {name: function(priors[name], part) for name, part in self._split(points).items()}
        return self._joined_layout.join(values, points.shape[:-1])[..., self._back]


def _joined(priors: Mapping[str, Prior], layout: Layout) -> tuple[dict[str, Prior], Array]:
    """The priors, with many scalars of one kind as a single vector; and the columns that they then cover, in order."""
    joined, columns = dict(priors), {name: np.r_[at] for name, at in layout.slices.items()}
    for kind in (Normal, LogNormal, Gamma, Uniform):
        names = [name for name, prior in priors.items() if type(prior) is kind and not prior.shape]
        if len(names) >= _FEWEST_JOINED:
            each = [joined.pop(name).to_dict() for name in names]
            settings: Any = {key: [one[key] for one in each] for key in each[0].keys() - {"kind", "size"}}
            # No parameter has this name, nor one that looks like its element.
            label = f"{kind.__name__}\0"
            joined[label], columns[label] = kind(**settings), np.hstack([columns[name] for name in names])
    return joined, np.hstack([np.empty(0, int), *(columns[name] for name in joined)])
