"""A model's priors in the user's own parameters, where some are mapped and may depend on others."""

import graphlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.errors import BatError, ModelError, suggest
from batcore.model.black_box import numerical_scope
from batcore.model.priors.base import Prior, from_normal
from batcore.model.priors.flat import drawable
from batcore.model.priors.mapped import Argument, Described, Map, checked_log_density, map_of, settled
from batcore.model.priors.vectors import Element
from batcore.model.propagation import at_each_draw
from batcore.model.separate_priors import Ranges
from batcore.stats.types import Array

# The arguments of each prior are checked at this many prior draws. Half are spread this much wider, to reach the tails.
CHECKED_DRAWS, WIDER = 200, 2.0


@dataclass(frozen=True)
class Part:
    """One prior, and the name or the tuple of names that it is for. `map` is None if the prior is separate."""

    names: tuple[str, ...]
    prior: Prior
    is_taken_apart: bool

    @property
    def key(self) -> str:
        return ",".join(self.names)

    @property
    def map(self) -> Map | None:
        return map_of(self.prior)

    @property
    def free(self) -> Prior:
        return self.map.free if self.map else self.prior

    def by_name(self, values: Any) -> dict[str, Any]:
        """From the prior's values, with a first axis over points, to each name's."""
        return (
            {name: values[:, i] for i, name in enumerate(self.names)}
            if self.is_taken_apart
            else {self.key: values}
        )

    def joined(self, values: Mapping[str, Array]) -> Array:
        return (
            np.stack([values[name] for name in self.names], axis=1)
            if self.is_taken_apart
            else values[self.key]
        )


class LinkedPriors(Ranges):
    """Densities and draws of all free parameters at once. Making one checks that the priors fit together.

    Attributes
    ----------
    parts
        Each prior once, after all that it depends on.
    parents
        The names that any prior depends on.
    """

    def __init__(self, priors: Mapping[str, Prior], fixed: Mapping[str, Any]):
        self.fixed, self.parts = fixed, list[Part]()
        rng, known = np.random.default_rng(0), dict(priors)
        examples: dict[str, Array] = {}
        for part in _in_order(priors, fixed):
            try:
                part = self._settled(part, known, examples)
                z = rng.standard_normal((CHECKED_DRAWS, *part.free.shape))
                z[1::2] *= WIDER
                examples |= self._drawn(part, z, examples)
            except BatError as error:
                label = repr(part.names if part.is_taken_apart else part.key)
                raise ModelError(
                    f"The prior of {label}, {part.prior!r}, is not valid. {error}"
                ) from error.__cause__
            known |= elements(part.names, part.prior) if part.is_taken_apart else {part.key: part.prior}
            self.parts.append(part)
        super().__init__(known)
        self.parents = {
            name for part in self.parts if part.map for name in part.map.names_taken([*known, *fixed])
        }
        low, self.center, high = np.quantile(
            self.layout.join(examples, (CHECKED_DRAWS,))[::2], [0.16, 0.5, 0.84], axis=0
        )
        self.scale = np.maximum((high - low) / 2, 0.5 * self.layout.is_integer)

    def contains(self, points: Array) -> Any:
        return (self.log_density(points.reshape(-1, self.layout.dim)) > -np.inf).reshape(points.shape[:-1])

    def log_density(self, points: Array) -> Array:
        total = np.full(len(points), -np.inf)
        is_inside = super().contains(points)
        is_whole = self.layout.is_integer
        is_inside &= np.all(points[:, is_whole] == np.round(points[:, is_whole]), axis=1)
        if is_inside.any():
            values, total[is_inside] = self.layout.split(points[is_inside]), 0.0
            for part in self.parts:
                own = part.joined(values)
                if part.map:
                    total[is_inside] += checked_log_density(part.map, own, self.arguments(part.map, values))
                else:
                    total[is_inside] += part.prior.log_density(own).reshape(len(own), -1).sum(axis=1)
        return np.where(total < np.inf, total, -np.inf)

    def draw(self, rng: np.random.Generator, n: int, given: Mapping[str, Array] | None = None) -> Array:
        """Draws of the whole prior. Values that are `given`, one for each draw, take the place of those drawn."""
        values: dict[str, Array] = {}
        for part in self.parts:
            drawn = self._drawn(part, rng.standard_normal((n, *part.free.shape)), values)
            values |= {name: (given or {}).get(name, own) for name, own in drawn.items()}
        return self.layout.join(values, (n,))

    def arguments(self, map: Map, values: Mapping[str, Array]) -> list[Any]:
        """The map's arguments at a batch of values by name."""
        return map.evaluated(lambda argument: self._evaluate(argument, values))

    def _evaluate(self, argument: Argument, values: Mapping[str, Array]) -> Array:
        if callable(argument):
            # The function may take fixed parameters alone, and still needs a count of draws.
            return at_each_draw(argument, values or {" ": np.zeros(1)}, self.fixed)
        if isinstance(argument, str):
            return values[argument] if argument in values else np.asarray(self.fixed[argument])[None]
        return argument[None]

    def _drawn(self, part: Part, z: Array, values: Mapping[str, Array]) -> dict[str, Array]:
        with numerical_scope():
            if part.map:
                drawn = part.map.from_normal(z, *self.arguments(part.map, values))
            else:
                drawn = from_normal(drawable(part.prior), z)
        if drawn.dtype.kind == "f":
            # Strictly inside: a scale of exactly 0 would leave what depends on it without a density.
            drawn = np.clip(
                drawn, np.nextafter(part.prior.lower, np.inf), np.nextafter(part.prior.upper, -np.inf)
            )
        return part.by_name(drawn)

    def _settled(self, part: Part, known: Mapping[str, Prior], examples: Mapping[str, Array]) -> Part:
        prior: Any = part.prior
        if isinstance(prior, Described):
            raise ModelError("It was read from a file, which holds only its description. Write it out again.")
        if part.map:
            given = part.map.arguments.items()
            try:
                values = {name: self._evaluate(argument, examples) for name, argument in given}
            except BatError:
                raise
            except Exception as error:
                raise ModelError(f"Its function raised {type(error).__name__}: {error}") from error
            if faulty := [name for name, value in values.items() if np.isnan(value).any()]:
                raise ModelError(f"Its {faulty[0]} is NaN at some prior draws.")
            parents = {
                name: (known[a].lower, known[a].upper)
                for name, a in given
                if isinstance(a, str) and a in known
            }
            prior = settled(prior, values, parents)
        if part.is_taken_apart and prior.shape[:1] != (len(part.names),):
            raise ModelError(f"It has the shape {prior.shape}, but {len(part.names)} names take it apart.")
        return Part(part.names, prior, part.is_taken_apart)


def elements(names: tuple[str, ...], whole: Prior) -> dict[str, Prior]:
    return {name: Element(whole, names, index) for index, name in enumerate(names)}


def _in_order(priors: Mapping[str, Prior], fixed: Mapping[str, Any]) -> list[Part]:
    parts: dict[str, Part] = {}
    for name, prior in priors.items():
        if not isinstance(prior, Element):
            parts[name] = Part((name,), prior, False)
        elif name in prior.names and all(
            getattr(priors.get(other), "whole", None) is prior.whole for other in prior.names
        ):
            parts[name] = parts.get(prior.names[0]) or Part(prior.names, prior.whole, True)
        else:
            raise ModelError(
                f"{prior.names} share the prior {prior.whole!r}. Change or fix all of them, or none."
            )
    needs = {}
    for name, part in parts.items():
        wanted = part.map.names_taken([*priors, *fixed]) if part.map else ()
        if unknown := [other for other in wanted if other not in priors and other not in fixed]:
            raise ModelError(
                f"The prior of {name!r} depends on {unknown[0]!r}, which is no parameter. "
                f"{suggest(unknown[0], [*priors, *fixed])}"
            )
        needs[name] = [other for other in wanted if other in priors]
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " depends on ".join(map(repr, reversed(error.args[1])))
        raise ModelError(f"The priors depend on each other in a circle: {circle}.") from None
    return list({parts[name].key: parts[name] for name in order}.values())
