"""Other priors for some of a result's parameters: their ratio to the old ones, and whether these cover them."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from batcore.errors import InputError, ModelError, UnknownNameError, suggest
from batcore.model.coordinates import Coordinates, coordinates_of
from batcore.model.linked_priors import LinkedPriors, Part
from batcore.model.model import Model, parameters_of
from batcore.model.priors import Prior, as_prior
from batcore.model.priors.mapped import checked_log_density, is_discrete, map_of, period_of
from batcore.results.marginal import line_of
from batcore.results.record import Record, layout_of, model_of
from batcore.stats.types import Array

NEGLIGIBLE_MASS = 1e-9  # Of a new prior outside the old one's range: no more than rounding leaves there.
# So many draws of a new prior must all be possible under the old one, where ranges alone do not tell.
_TRIED_DRAWS = 2000
_PIECE = 1000  # Draws at a time, since a prior's argument may be a matrix at each.


class PriorChange:
    """`priors` are the new ones by name. `model` has them, and is None if the result has no model.

    With `is_mapped`, an old or a new prior is more than a separate density, and the model is needed.
    """

    def __init__(self, result: Record, given: Mapping[Any, Any]):
        new = {key: as_prior(", ".join(map(str, names_in(key))), prior) for key, prior in given.items()}
        names = [name for key in new for name in names_in(key)]
        for name in names:
            if name not in result.priors:
                raise UnknownNameError(
                    f"The result has no prior for {name!r}. {suggest(name, result.priors)}"
                )
        self.result = result
        self.is_mapped = names != list(new) or any(
            map(map_of, [*new.values(), *map(result.priors.get, names)])
        )
        if self.is_mapped:
            model_of(result, "Changing a dependent, joint, periodic or discrete prior")
        self.model = None if result.model is None else result.model.replace(priors=new)
        self.priors: dict[str, Prior] = (
            {name: self.model.priors[name] for name in names} if self.model else new
        )
        self.text = ", ".join(f"{key_text(key)} ~ {prior!r}" for key, prior in new.items())

    def log_ratio(self, values: Mapping[str, Array]) -> Array:
        """At values by name, which may have any leading axes. A mapped change needs all the parameters."""
        name, prior = next(iter(self.priors.items()))
        lead = values[name].shape[: values[name].ndim - len(prior.shape)]
        flat = {name: own.reshape(math.prod(lead), *own.shape[len(lead) :]) for name, own in values.items()}
        with np.errstate(invalid="ignore"):
            return (self._log_density(flat, True) - self._log_density(flat, False)).reshape(lead)

    def require_covered(self) -> None:
        """Raise an `InputError` if a new prior has another shape, or reaches where the old one is zero."""
        for name, new in self.priors.items():
            old = self.result.priors[name]
            if new.shape != old.shape:
                raise InputError(
                    f"{name!r} has the shape {old.shape}, but its new prior has {new.shape}. Use size=."
                )
        for name, new in self.priors.items():
            old = self.result.priors[name]
            if not (_is_in_range(old, new) and self._is_possible(old, new)):
                raise InputError(
                    f"The draws do not cover the new prior of {name!r}: {new!r} reaches where {old!r} is zero. "
                    "Cut it with lower= and upper=, or sample again with it."
                )

    def _is_possible(self, old: Prior, new: Prior) -> bool:
        if self.is_mapped:
            assert self.model is not None
            parameters = parameters_of(self.model)
            drawn = parameters.layout.split(parameters.priors.draw(np.random.default_rng(0), _TRIED_DRAWS))
            return bool(np.all(self._log_density(drawn, False) > -np.inf))
        levels = np.linspace(0.001, 0.999, 999).reshape(-1, *[1] * len(new.shape))
        return not new.proper or bool(np.isfinite(old.log_density(new.quantile(levels))).all())

    def _log_density(self, values: Mapping[str, Array], is_new: bool) -> Array:
        model = self.model if is_new else self.result.model
        if model and self.is_mapped and isinstance(linked := parameters_of(model).priors, LinkedPriors):
            parts = parts_with(linked, self.priors)
            return in_pieces(lambda piece: sum(_of_part(linked, part, piece) for part in parts), values)
        priors = self.priors if is_new else self.result.priors
        return np.sum([_summed(priors[name].log_density(values[name])) for name in self.priors], axis=0)


def names_in(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


def key_text(key: Any) -> str:
    return f"({', '.join(key)})" if isinstance(key, tuple) else str(key)


def parts_with(linked: LinkedPriors, names: Collection[str]) -> list[Part]:
    return [part for part in linked.parts if any(name in names for name in part.names)]


def in_pieces(function: Callable[[dict[str, Array]], Any], values: Mapping[str, Array]) -> Array:
    starts = range(0, max(len(next(iter(values.values()))), 1), _PIECE)
    return np.concatenate([function({n: v[at : at + _PIECE] for n, v in values.items()}) for at in starts])


def cuts_of(result: Record) -> dict[str, Array]:
    """By name, where each circle is cut open, away from the draws. Of any other parameter, nothing."""
    layout = layout_of(result)
    return {
        name: np.reshape(
            [line_of(result[label]).bounds[0] for label in layout.labels[at]], layout.shapes[name]
        )
        for name, at in layout.slices.items()
        if period_of(result.priors.get(name))
    }


def coordinates_for(result: Record, model: Model) -> Coordinates:
    """The model's free coordinates, with no seam among the result's draws."""
    parameters, cuts = parameters_of(model), {name: cut[None] for name, cut in cuts_of(result).items()}
    turns = {
        part.key: {"turn": part.joined(cuts)[0] - part.map.lower}
        for part in getattr(parameters.priors, "parts", ())
        if period_of(part.prior) and set(part.names) <= set(cuts)
    }
    return coordinates_of(parameters, turns)


def log_posterior_of(model: Model, coordinates: Coordinates, points: Array, has_jacobian: bool) -> Array:
    """At free coordinates, from the user's own functions."""
    values, inside = np.full(len(points), -np.inf), coordinates.priors.contains(points)
    if inside.any():
        values[inside] = parameters_of(model).log_posterior(
            model.log_prior, model.likelihood, coordinates.to_user(points[inside]), "all"
        ) + (coordinates.log_jacobian(points[inside]) if has_jacobian else 0)
    return np.where(values < np.inf, values, -np.inf)


def _is_in_range(old: Prior, new: Prior) -> bool:
    if np.all((new.lower >= old.lower) & (new.upper <= old.upper)):
        return True
    try:
        outside = np.max(new.cdf(old.lower - is_discrete(new) / 2) + 1 - new.cdf(old.upper))
    except ModelError:
        # It is improper, joint or dependent, so it has no cumulative probability.
        return False
    return bool(outside <= NEGLIGIBLE_MASS)


def _of_part(linked: LinkedPriors, part: Part, values: Mapping[str, Array]) -> Array:
    if part.map:
        return checked_log_density(part.map, part.joined(values), linked.arguments(part.map, values))
    return _summed(part.prior.log_density(part.joined(values)))


def _summed(by_element: Array) -> Array:
    return by_element.sum(axis=tuple(range(1, by_element.ndim)))
