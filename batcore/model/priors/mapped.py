"""Priors that are no product of separate densities, as maps from free coordinates that do have separate priors.

Engines see only the free coordinates. Where the map takes their prior exactly to the wanted one, nothing more is
needed. Elsewhere the ratio of the two densities joins the likelihood as a correction, which keeps the prior normalised.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from batcore.errors import ModelError
from batcore.model.arguments import arguments_of, function_name
from batcore.model.priors.base import Prior, as_numbers, from_normal, log_density_inside, short
from batcore.stats.types import Array
from batcore.terminal import encodable

# A number or an array; the name of a parameter; or a function of parameters, by name.
Argument = Array | str | Callable[..., Any]


class Map:
    """The mathematics of one such prior. Every array, given or returned, has a first axis over points.

    The compiler traces `forward` and `log_density`, so they must be plain NumPy.

    Attributes
    ----------
    shape, lower, upper
        The parameter's shape, and the ends of each element's range.
    free
        The separate prior of the free coordinates.
    arguments
        What the prior was given, by name. The methods get their values, in this order.
    is_exact
        Whether `forward` takes `free` to this prior with no correction.
    period, is_discrete
        The length of a periodic parameter's circle; and whether the values are whole numbers.
    """

    shape: tuple[int, ...] = ()
    lower: Any = -np.inf
    upper: Any = np.inf
    free: Prior
    arguments: Mapping[str, Argument] = {}
    is_exact = True
    period: float | None = None
    is_discrete = False

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        """The values, and for each point the log of the determinant of their derivative."""
        raise NotImplementedError

    def inverse(self, values: Array, *arguments: Any) -> Array:
        raise NotImplementedError

    def log_density(self, values: Any, *arguments: Any) -> Any:
        """For each point, at values that the prior allows."""
        raise NotImplementedError

    def log_density_of_free(self, free: Any, *arguments: Any) -> Any:
        """The density that the free coordinates must have for the values to follow this prior."""
        if self.is_exact:
            return total(log_density_inside(self.free, free), free)
        values, log_jacobian = self.forward(free, *arguments)
        return self.log_density(values, *arguments) + log_jacobian

    def allows(self, values: Array, *arguments: Any) -> Any:
        """For each point, whether values within the ranges meet the prior's further conditions."""
        return True

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        """Exact draws, from standard normal numbers that have the free coordinates' shape."""
        return self.forward(from_normal(self.free, z), *arguments)[0]

    def settle(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> None:
        """Learn the shape and check the arguments, from their values at prior draws and the ends of those named."""

    def evaluated(self, evaluate: Callable[[Argument], Any]) -> list[Any]:
        """The arguments, shaped to broadcast against the values. `evaluate` gives each with its first axis."""
        return [self._aligned(name, evaluate(argument)) for name, argument in self.arguments.items()]

    def _aligned(self, name: str, values: Any) -> Any:
        missing = len(self.shape) + 1 - len(values.shape)
        return values.reshape((values.shape[0], *[1] * missing, *values.shape[1:]))

    @property
    def needs(self) -> tuple[str, ...]:
        """The parameters that the arguments name, or must be given."""
        return self.names_taken(())

    def names_taken(self, known: Iterable[str]) -> tuple[str, ...]:
        """Those, and the `known` ones that a function has a default for."""
        names = [argument for argument in self.arguments.values() if isinstance(argument, str)]
        for takes in map(arguments_of, filter(callable, self.arguments.values())):
            names += [*takes.required, *(name for name in known if name in takes.optional)]
        return tuple(dict.fromkeys(names))


class Mapped(Prior):
    """What users hold of a `Map`. A vector's `log_density` is that of the whole vector."""

    def __init__(self, map: Map, text: str):
        self._settings, self._text = {}, text
        self._adopt(map)

    def log_density(self, x: Any) -> Any:
        """Return the log of the density at each value, or at each whole vector: −∞ where the prior rules it out."""
        x = self._positions(x)
        rows = x.reshape(-1, *self.shape)
        found = checked_log_density(self._map, rows, self._map.evaluated(self._constant))
        return found.reshape(x.shape[: x.ndim - len(self.shape)])[()]

    def to_dict(self) -> dict[str, Any]:
        """Return a description in plain values. A function is described by the names that it takes."""
        return {
            **Prior.to_dict(self),
            "kind": "Described",
            "text": self._text,
            "form": self._form(),
            "period": self._map.period,
            "is_discrete": self._map.is_discrete,
        }

    def __repr__(self) -> str:
        return encodable(self._text)

    def _adopt(self, map: Map) -> None:
        self._map, self.shape = map, map.shape
        self.lower, self.upper = (
            np.broadcast_to(np.asarray(end, dtype=float), map.shape) if map.shape else float(end)
            for end in (map.lower, map.upper)
        )

    def _settled(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> Self:
        map = copy.copy(self._map)
        map.settle(examples, parents)
        other = copy.copy(self)
        Mapped._adopt(other, map)
        return other

    def _form(self) -> list[Any]:
        """What two priors must share to be the same."""
        arguments = [
            list(arguments_of(given).required)
            if callable(given)
            else given
            if is_open(given)
            else given.tolist()  # type: ignore[union-attr]
            for given in self._map.arguments.values()
        ]
        return [self._text.partition("(")[0], *arguments]

    def _constant(self, argument: Argument) -> Array:
        if is_open(argument):
            raise ModelError(f"{self!r} depends on other parameters, so it has no density by itself.")
        return np.asarray(argument)[None]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        raise ModelError(f"{self!r} is a joint prior, which has no quantiles of its own.")

    def _from_tails(self, below: Array, above: Array) -> Array:
        return self._tails(below)[0]


class Described(Mapped):
    """A mapped prior that was read from a file. It has its ranges and its text, but no density."""

    # The table of its marginals, if the file has one: see results/prior_marginals.py.
    quantiles: Array | None = None

    def __init__(
        self, text: str, form: Any, period: Any, is_discrete: Any, lower: Any, upper: Any, size: Any
    ):
        map = Map()
        map.shape, map.lower, map.upper = size, lower, upper
        map.period, map.is_discrete = period and float(period), bool(is_discrete)
        if map.period is not None and not (
            map.period > 0 and np.allclose(np.subtract(upper, lower) / map.period, 1)
        ):
            raise ValueError("The period is not the length of the range.")
        self._stored_form = form
        super().__init__(map, str(text))

    def log_density(self, x: Any) -> Any:
        raise ModelError(f"A file holds only a description of {self!r}. Use load(path, model=model).")

    def _form(self) -> list[Any]:
        return self._stored_form


def map_of(prior: Prior | None) -> Map | None:
    """The map of a mapped prior, and None for a separate one."""
    return getattr(prior, "_map", None)


def settled(prior: Mapped, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> Mapped:
    """The prior as it is within one model, which gives it its shape and its ranges."""
    return prior._settled(examples, parents)  # noqa: SLF001 - for the core alone; a public method would be a promise


def period_of(prior: Prior | None) -> float | None:
    return getattr(map_of(prior), "period", None)


def is_discrete(prior: Prior | None) -> bool:
    return getattr(map_of(prior), "is_discrete", False)


def checked_log_density(map: Map, values: Array, arguments: list[Any]) -> Array:
    with np.errstate(all="ignore"):
        inside = every((values >= map.lower) & (values <= map.upper)) & map.allows(values, *arguments)
        return np.where(inside, map.log_density(values, *arguments), -np.inf)


def is_open(argument: Any) -> bool:
    return isinstance(argument, str) or callable(argument)


def as_argument(kind: str, name: str, given: Any) -> Argument:
    return given if is_open(given) else as_numbers(kind, name, given)


def argument_text(argument: Argument) -> str:
    if callable(argument):
        name = function_name(argument).replace("<lambda>", "function")
        return f"{name}({', '.join(arguments_of(argument).required)})"
    return repr(argument) if isinstance(argument, str) else short(argument)


def size_text(shape: tuple[int, ...]) -> list[str]:
    return [f"size={shape[0] if len(shape) == 1 else shape}"] if shape else []


def total(terms: Any, like: Any) -> Any:
    """The sum for each point, of terms that broadcast to the shape of `like`."""
    return np.sum((terms + np.zeros(like.shape)).reshape(like.shape[0], -1), axis=1)


def every(conditions: Array) -> Any:
    return conditions.reshape(len(conditions), -1).all(axis=1)
