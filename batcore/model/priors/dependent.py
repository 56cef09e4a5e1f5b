"""A family whose arguments name other parameters, as in `Normal("mu", "tau", size=8)`.

The free coordinates are the non-centred form (Papaspiliopoulos, Roberts and Sköld 2007): the parameter is a location
plus a scale times a coordinate whose prior depends on nothing.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.priors.base import SMALLEST, Conditional, Family, Prior, from_normal, traits_of
from batcore.model.priors.families import Beta, Cauchy, Gamma, Logistic, LogNormal, Normal, StudentT
from batcore.model.priors.flat import LogUniform, Uniform
from batcore.model.priors.mapped import (
    Map,
    Mapped,
    argument_text,
    as_argument,
    every,
    is_open,
    size_text,
    total,
)
from batcore.model.priors.stretch import Stretch
from batcore.stats.types import Array


class Dependent(Mapped):
    """What a family's constructor returns when one of its arguments is a name or a function."""

    def __init__(self, kind: type[Prior], *arguments: Any, **keywords: Any):
        given = inspect.signature(kind.__init__).bind(None, *arguments, **keywords).arguments
        size = given.get("size")
        settings: dict[str, Any] = {
            name: as_argument(kind.__name__, name, value)
            for name, value in list(given.items())[1:]
            if name != "size" and value is not None
        }
        if issubclass(kind, Family):
            # An infinite end is no end.
            settings = {
                n: v
                for n, v in settings.items()
                if n not in ("lower", "upper") or is_open(v) or np.isfinite(v).any()
            }
        is_uncut_gamma = kind in (Gamma, Beta) and len(settings) == 2
        map = (OfLogGammas if is_uncut_gamma else Shifted if issubclass(kind, Family) else Between)(
            kind, settings
        )
        map.shape = () if size is None else np.broadcast_shapes(size)
        parts = [
            f"{name}=" * (isinstance(map, Shifted) and name in ("lower", "upper")) + argument_text(value)
            for name, value in settings.items()
        ]
        super().__init__(map, f"{kind.__name__}({', '.join(parts + size_text(map.shape))})")


class _OfElements(Map):
    """Elements that are independent, given the arguments."""

    def __init__(self, kind: Any, arguments: Mapping[str, Any]):
        self.kind, self.arguments = kind, arguments

    def settle(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> None:
        shapes = [values.shape[1:] for values in examples.values()]
        try:
            self.shape = np.broadcast_shapes(self.shape, *shapes)
        except ValueError:
            raise ModelError(
                f"Its arguments have the shapes {shapes}, and its size is {self.shape}: they differ."
            ) from None
        traits = traits_of(self.kind)
        for name in traits.positive:
            if np.any(parents[name][0] < 0) if name in parents else not np.all(examples[name] > 0):
                raise ModelError(
                    f"Its {name} must be positive, but {argument_text(self.arguments[name])} can be negative or 0. "
                    "Give what it depends on a prior that rules this out, such as one with lower=0."
                )
        ends = {name: self._aligned(name, examples[name]) for name in ("lower", "upper") if name in examples}
        if not np.all(
            np.maximum(ends.get("lower", -np.inf), traits.lower)
            < np.minimum(ends.get("upper", np.inf), traits.upper)
        ):
            raise ModelError("Its lower end can be above its upper end. Choose priors that rule this out.")
        self.lower = np.maximum(self._furthest("lower", 0, parents), traits.lower)
        self.upper = np.minimum(self._furthest("upper", 1, parents), traits.upper)

    def _furthest(self, name: str, side: int, parents: Mapping[str, tuple[Any, Any]]) -> Any:
        given, unknown = self.arguments.get(name), (-np.inf, np.inf)[side]
        return (
            parents[name][side] if name in parents else unknown if given is None or is_open(given) else given
        )


class Between(_OfElements):
    """`Uniform` or `LogUniform`. The free coordinate is the share of the way from one end to the other."""

    def settle(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> None:
        super().settle(examples, parents)
        self.free = Uniform(0, 1, size=self.shape)

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        lower, upper = arguments
        values = (
            lower * (upper / lower) ** free if self.kind is LogUniform else lower + (upper - lower) * free
        )
        return values, -self.log_density(values, lower, upper)

    def inverse(self, values: Array, *arguments: Any) -> Array:
        x, lower, upper = (np.log(v) if self.kind is LogUniform else v for v in (values, *arguments))
        return np.clip((x - lower) / (upper - lower), 0, 1)

    def log_density(self, values: Any, *arguments: Any) -> Any:
        lower, upper = arguments
        return -total(
            np.log(values * np.log(upper / lower) if self.kind is LogUniform else upper - lower), values
        )

    def allows(self, values: Array, *arguments: Any) -> Any:
        return every((values >= arguments[0]) & (values <= arguments[1]))


class Shifted(_OfElements):
    """Any other family. A few are exactly a stretch of their own standard form; the rest get a correction."""

    def settle(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> None:
        super().settle(examples, parents)
        self.is_exact = self.kind in (Normal, LogNormal, Cauchy, StudentT)
        self.is_exact &= not (
            {"lower", "upper"} & set(self.arguments) or is_open(self.arguments.get("degrees"))
        )
        if self.kind is StudentT and self.is_exact:
            self.free = StudentT(self.arguments["degrees"], 0, 1, size=self.shape)  # type: ignore[arg-type]
        elif self.kind in (Cauchy, StudentT) and not {"lower", "upper"} & set(self.arguments):
            self.free = Cauchy(0, 1, size=self.shape)
        else:
            self.free = Normal(0, 1, size=self.shape) if self.is_exact else Logistic(size=self.shape)

    def stretch(self, *arguments: Any) -> Stretch:
        if self.is_exact:
            return Stretch(arguments[-2], arguments[-1], 0.0 if self.kind is LogNormal else None)
        given = self._conditional(arguments)
        return Stretch.around(given.center, given.width, given.lower, given.upper)

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        values, log_slopes = self.stretch(*arguments).forward(free)
        return values, total(log_slopes, values)

    def inverse(self, values: Array, *arguments: Any) -> Array:
        return self.stretch(*arguments).inverse(values)

    def log_density(self, values: Any, *arguments: Any) -> Any:
        return total(self._conditional(arguments).log_density(values), values)

    def allows(self, values: Array, *arguments: Any) -> Any:
        ends = dict(zip(self.arguments, arguments, strict=True))
        return every((values >= ends.get("lower", -np.inf)) & (values <= ends.get("upper", np.inf)))

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        return from_normal(self._conditional(arguments).prior(), z)

    def _conditional(self, arguments: tuple[Any, ...]) -> Conditional:
        return traits_of(self.kind).conditional(dict(zip(self.arguments, arguments, strict=True)))


class OfLogGammas(Shifted):
    """`Gamma` or `Beta` without a cut, in terms of the logarithm or the logit, whose mean and width are known.

    A small shape puts much of the mass nearer to an end than a float can tell, so the density is worked out from
    the coordinate, and not from the value.
    """

    def stretch(self, *arguments: Any) -> Stretch:
        from scipy.special import digamma

        a, b = self._usable(arguments)
        if self.kind is Gamma:
            return Stretch(digamma(a) + np.log(b), np.sqrt(1 + a) / a, 0.0)
        return Stretch(digamma(a) - digamma(b), np.sqrt((1 + a) / a**2 + (1 + b) / b**2), 0.0, 1.0)

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        values, log_jacobian = super().forward(free, *arguments)
        return np.clip(values, SMALLEST, np.inf if self.kind is Gamma else 1 - 2**-53), log_jacobian

    def log_density_of_free(self, free: Any, *arguments: Any) -> Any:
        from scipy.special import betaln, gammaln

        (a, b), stretch = self._usable(arguments), self.stretch(*arguments)
        t = stretch.location + stretch.scale * free
        if self.kind is Gamma:
            logs = a * (t - np.log(b)) - np.exp(np.minimum(t, 700)) / b - gammaln(a)
        else:
            logs = -a * np.logaddexp(0, -t) - b * np.logaddexp(0, t) - betaln(a, b)
        return total(logs + np.log(stretch.scale), free)

    def _usable(self, arguments: tuple[Any, ...]) -> list[Any]:
        """A parent at the very end of its range gives a shape whose square is 0."""
        return [np.maximum(argument, 1e-100) for argument in arguments]
