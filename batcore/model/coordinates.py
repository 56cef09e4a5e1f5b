"""The free coordinates that engines see, each with a separate prior, and their map to the user's parameters.

With separate priors alone, the two are the same. Otherwise each mapped prior brings its own map, and two things may be
learnt before a run: where to cut each circle, and how far the data pin each group of a hierarchy. The second is partial
centring (Gorinova, Moore and Hoffman, arXiv:1906.03028) in another form. If the data say about y ± σ of a group whose
prior is m ± s, its coordinate counts from the weighted mean of y and m, in units of that mean's error. That is the
non-centred form where s is small, and the centred one where it is large. Any y and σ give the same posterior.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.model.arguments import arguments_of
from batcore.model.black_box import BlackBox, numerical_scope
from batcore.model.layout import Layout
from batcore.model.linked_priors import LinkedPriors, Part
from batcore.model.parameters import ParameterSpace
from batcore.model.priors.base import Prior, log_density_inside
from batcore.model.priors.dependent import Shifted
from batcore.model.priors.families import Logistic
from batcore.model.priors.flat import Uniform
from batcore.model.priors.mapped import Argument, total
from batcore.model.separate_priors import SeparatePriors
from batcore.stats.frozen import FrozenDict
from batcore.stats.types import Array

# By a part's key: {"turn": ...} for a circle; {"precision": 1 / σ², "pull": y / σ²} for a group.
Learnt = Mapping[str, Mapping[str, Array]]
# Batches are mapped in pieces of about this many numbers, allowing for a matrix at each point.
PIECE = 4_000_000
# A spread has collapsed if it is this share of what the prior usually gives.
COLLAPSED = 1e-4


class Coordinates:
    """The case in which they are the user's parameters. Points are flat, with the shape (n, dim).

    Attributes
    ----------
    priors, layout
        Of the free coordinates. The layout describes a point by the user's parameters.
    is_discrete
        Marks the coordinates of whole numbers, along which the posterior has steps.
    """

    is_mapped = for_mode = False
    learnt: Learnt = FrozenDict()

    def __init__(self, parameters: ParameterSpace):
        assert isinstance(parameters.priors, SeparatePriors)
        self.parameters, self.priors, self.layout = parameters, parameters.priors, parameters.layout
        self.is_discrete = np.zeros(self.layout.dim, dtype=bool)

    def to_user(self, points: Array) -> Array:
        return points

    def from_user(self, points: Array) -> Array:
        return points

    def log_jacobian(self, points: Array) -> Any:
        """What the log-posterior of the free coordinates has in addition to that of the user's parameters."""
        return 0.0

    def derivatives(self, point: Array) -> Array:
        """The matrix of each of the user's parameters by each coordinate."""
        return np.eye(len(point))

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Points that follow the user's priors, which with a correction the separate ones do not."""
        return self.from_user(self.parameters.priors.draw(rng, n))

    def values_at(self, point: Array) -> dict[str, Any]:
        return self.parameters.values_at(self.to_user(point[None])[0])

    def of_free(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """One of the user's functions, as a function of the free coordinates by name."""
        return function

    def joint_term(self, log_prior: Callable[..., Any] | None) -> Callable[..., Any] | None:
        """The user's `log_prior` and any corrections, as a function of the free coordinates by name."""
        return log_prior

    def box(self, function: Callable[..., Any], role: str) -> BlackBox:
        """A function of the free coordinates by name, as one of flat points."""
        return BlackBox(function, self.layout, self.parameters.fixed, role)

    def has_collapsed(self, point: Array) -> bool:
        """Whether the spread of a hierarchy is next to zero here, where the user's density grows without end."""
        return False


class MappedCoordinates(Coordinates):
    """With `for_mode`, the posterior leaves the Jacobian out, so that its maximum is that in the user's parameters."""

    is_mapped = True

    def __init__(self, parameters: ParameterSpace, learnt: Learnt, for_mode: bool):
        assert isinstance(parameters.priors, LinkedPriors)
        self.parameters, self.linked, self.learnt, self.for_mode = (
            parameters,
            parameters.priors,
            learnt,
            for_mode,
        )
        order = list(self.linked.priors)
        parts = sorted(self.linked.parts, key=lambda part: order.index(part.names[0]))
        self.priors = SeparatePriors({part.key: self._free_prior(part) for part in parts})
        self.layout = _FreeLayout(self)
        self.is_discrete = self.layout.join({p.key: bool(p.map and p.map.is_discrete) for p in parts}) > 0

    def to_user(self, points: Array) -> Array:
        layout = self.parameters.layout
        return self._in_pieces(
            lambda piece: layout.join(self.at_batch(piece)[0], (len(piece),)), points, layout.dim
        )

    def log_jacobian(self, points: Array) -> Any:
        return self._in_pieces(lambda piece: self.at_batch(piece)[1][:, None], points, 1)[..., 0]

    def from_user(self, points: Array) -> Array:
        def inverted(piece: Array) -> Array:
            values = self.parameters.layout.split(piece)
            return self.layout.join(
                {p.key: self._free_of(p, values) for p in self.linked.parts}, (len(piece),)
            )

        return self.priors.keep_inside(self._in_pieces(inverted, points, self.layout.dim))

    def derivatives(self, point: Array) -> Array:
        steps = np.where(self.is_discrete, 0.5, 1e-6 * self.priors.scale)
        low, high = (self.priors.keep_inside(point + sign * np.diag(steps)) for sign in (-1, 1))
        changes = self.to_user(high) - self.to_user(low)
        periods = self.parameters.periods
        changes -= periods * np.round(changes / np.where(periods > 0, periods, np.inf))
        slopes = changes / np.diag(high - low)[:, None]
        slopes[self.is_discrete] = 0
        slopes[self.is_discrete, self.parameters.layout.is_integer] = 1
        return slopes.T

    def of_free(self, function: Callable[..., Any]) -> Callable[..., Any]:
        arguments = arguments_of(function)

        def of_free(**free: Any) -> Any:
            return function(**arguments.select(self._at_point(free, False)[0]))

        return of_free

    def joint_term(self, log_prior: Callable[..., Any] | None) -> Callable[..., Any] | None:
        if not any(self._needs_correction(part) for part in self.linked.parts):
            return log_prior and self.of_free(log_prior)
        arguments = log_prior and arguments_of(log_prior)

        def joint_term(**free: Any) -> Any:
            values, correction = self._at_point(free, True)
            return (
                correction + log_prior(**arguments.select(values)) if log_prior and arguments else correction
            )

        return joint_term

    def has_collapsed(self, point: Array) -> bool:
        typical = self.at_batch(np.stack([point, self.priors.center]))[0]
        for part in self.linked.parts:
            if isinstance(part.map, Shifted):
                scales = part.map.stretch(*self.linked.arguments(part.map, typical)).scale + np.zeros(
                    (2, *part.map.shape)
                )
                if np.any(scales[0] < COLLAPSED * scales[1]):
                    return True
        return False

    def at_batch(self, points: Array) -> tuple[dict[str, Array], Array]:
        """The user's parameters by name, and the log of the Jacobian."""
        free, values, log_jacobian = self.layout.split(points), dict[str, Array](), np.zeros(len(points))
        with numerical_scope():
            for part in self.linked.parts:
                own = free[part.key]
                if part.map:
                    arguments = self.linked.arguments(part.map, values)
                    inner, of_learnt = self._inner(part, own, arguments)
                    own, of_map = part.map.forward(inner, *arguments)
                    log_jacobian += of_learnt + of_map
                values |= part.by_name(own)
        return values, log_jacobian

    def _at_point(self, free: Mapping[str, Any], corrects: bool) -> tuple[dict[str, Any], Any]:
        """The same for one point, with the correction. The compiler traces this."""
        values, correction = dict(self.parameters.fixed), 0.0

        def evaluate(argument: Argument) -> Any:
            if callable(argument):
                return _as_batch(argument(**arguments_of(argument).select(values)))
            return _as_batch(values[argument] if isinstance(argument, str) else argument)

        for part in self.linked.parts:
            own = given = _as_batch(free[part.key])
            if part.map:
                arguments = part.map.evaluated(evaluate)
                inner, of_learnt = self._inner(part, given, arguments)
                own = part.map.forward(inner, *arguments)[0]
                if corrects and self._needs_correction(part):
                    if self.for_mode:
                        wanted = part.map.log_density(own, *arguments)
                    else:
                        wanted = part.map.log_density_of_free(inner, *arguments) + of_learnt
                    correction = (
                        correction
                        + (wanted - total(log_density_inside(self.priors.priors[part.key], given), given))[0]
                    )
            for name, value in part.by_name(own).items():
                values[name] = value[0]
        return values, correction

    def _inner(self, part: Part, free: Any, arguments: list[Any]) -> tuple[Any, Any]:
        """The coordinates of the part's own map, and the log of the Jacobian of the way there."""
        if self._is_centred(part):
            offset, stretch = self._centring(part, arguments)
            return offset + stretch * free, total(np.log(stretch), free)
        return free + self.learnt[part.key]["turn"] if part.key in self.learnt else free, 0.0

    def _free_of(self, part: Part, values: Mapping[str, Array]) -> Array:
        if not part.map:
            return part.joined(values)
        with numerical_scope():
            arguments = self.linked.arguments(part.map, values)
            inner = part.map.inverse(part.joined(values), *arguments)
            if self._is_centred(part):
                offset, stretch = self._centring(part, arguments)
                return (inner - offset) / stretch
        return (
            part.map.forward(inner - self.learnt[part.key]["turn"])[0] if part.key in self.learnt else inner
        )

    def _centring(self, part: Part, arguments: list[Any]) -> tuple[Any, Any]:
        assert isinstance(part.map, Shifted)
        prior, data = part.map.stretch(*arguments), self.learnt[part.key]
        share = 1 / (1 + data["precision"] * prior.scale**2)
        return prior.scale * (data["pull"] - data["precision"] * prior.location) * share, np.sqrt(share)

    def _is_centred(self, part: Part) -> bool:
        return "precision" in self.learnt.get(part.key, {})

    def _needs_correction(self, part: Part) -> bool:
        return bool(part.map and (self.for_mode or not part.map.is_exact or self._is_centred(part)))

    def _free_prior(self, part: Part) -> Prior:
        if self._is_centred(part):
            return Logistic(part.free.shape)
        # A density that is 0 on a bound would hide a mode that lies there.
        if self.for_mode and part.map and np.isfinite(part.free.upper - part.free.lower).all():
            return Uniform(part.free.lower, part.free.upper)
        return part.free

    def _in_pieces(self, function: Callable[[Array], Array], points: Array, width: int) -> Array:
        flat = points.reshape(-1, points.shape[-1])
        found, step = np.empty((len(flat), width)), max(PIECE // flat.shape[1] ** 2, 2000)
        for start in range(0, len(flat), step):
            found[start : start + step] = function(flat[start : start + step])
        return found.reshape(*points.shape[:-1], width)


class _FreeLayout(Layout):
    def __init__(self, coordinates: MappedCoordinates):
        super().__init__(coordinates.priors.layout.shapes)
        self._coordinates = coordinates

    def describe(self, point: Array, digits: int = 10) -> str:
        try:
            return self._coordinates.parameters.layout.describe(self._coordinates.to_user(point), digits)
        except Exception:
            # This names the place of an error, which may lie in a prior's own function.
            return f"the free coordinates {super().describe(point, digits)}"


def coordinates_of(
    parameters: ParameterSpace, learnt: Learnt | None = None, for_mode: bool = False
) -> Coordinates:
    is_mapped = isinstance(parameters.priors, LinkedPriors)
    return MappedCoordinates(parameters, learnt or {}, for_mode) if is_mapped else Coordinates(parameters)


def _as_batch(value: Any) -> Any:
    value = np.array(value) if isinstance(value, list | tuple) else value
    return np.reshape(value, (1, *np.shape(value)))
