"""Priors of vectors whose elements depend on each other."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.priors.base import SMALLEST, Prior, from_normal, log_density_inside
from batcore.model.priors.families import LOG_ROOT_TWO_PI, Beta, Normal
from batcore.model.priors.flat import Uniform
from batcore.model.priors.from_scipy import SciPyPrior, has_masses, is_scipy
from batcore.model.priors.mapped import Map, Mapped, argument_text, as_argument, every, is_open, map_of, total
from batcore.model.priors.stretch import Stretch
from batcore.stats.types import Array

# A matrix that was written with seven digits is symmetric to this precision, and such fractions add up to 1 within it.
_ROUNDING = 1e-6


class MultivariateNormal(Mapped):
    """A Gaussian vector. Either argument may name a parameter, or be a function of parameters.

    Examples
    --------
    >>> prior = bat.MultivariateNormal([0, 0], [[1, 0.8], [0.8, 1]])
    >>> print(prior.shape, f"{prior.log_density([0, 0]):.3f}")
    (2,) -1.327
    """

    def __init__(self, mean: Any, covariance: Any):
        map = _Correlated(
            as_argument("MultivariateNormal", "mean", mean),
            as_argument("MultivariateNormal", "covariance", covariance),
        )
        text = argument_text(map.arguments["covariance"]) if is_open(covariance) else "covariance"
        super().__init__(
            _settled_if_constant(map, "MultivariateNormal"),
            f"MultivariateNormal({argument_text(map.arguments['mean'])}, {text})",
        )


class Dirichlet(Mapped):
    """Fractions that add up to 1. With every `alpha` 1, all such sets of fractions are equally likely.

    `alpha` may name a parameter, or be a function of parameters.

    Examples
    --------
    >>> print(f"{np.exp(bat.Dirichlet([1, 1, 1]).log_density([0.2, 0.3, 0.5])):.1f}")
    2.0
    """

    def __init__(self, alpha: Any):
        map = _Fractions(as_argument("Dirichlet", "alpha", alpha))
        super().__init__(
            _settled_if_constant(map, "Dirichlet"), f"Dirichlet({argument_text(map.arguments['alpha'])})"
        )


class Ordered(Mapped):
    """That many draws of one prior, sorted from the smallest: for peaks or masses that could otherwise swap.

    Examples
    --------
    >>> prior = bat.Ordered(bat.Uniform(0, 1), 3)
    >>> print(f"{np.exp(prior.log_density([0.1, 0.5, 0.7])):.1f}", prior.log_density([0.5, 0.1, 0.7]))
    6.0 -inf
    """

    def __init__(self, prior: Any, size: int):
        self._each = separate_scalar("Ordered", prior)
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
            raise ModelError(f"Ordered needs a whole number for its size, at least 1, but got {size!r}.")
        super().__init__(_Sorted(self._each, int(size)), f"Ordered({self._each!r}, {size})")

    def _form(self) -> list[Any]:
        return ["Ordered", self._each.to_dict()]


class Element(Mapped):
    """What `model.priors` holds for each name of a tuple that takes a vector prior apart."""

    def __init__(self, whole: Prior, names: tuple[str, ...], index: int):
        self.whole, self.names = whole, names
        if (own := getattr(whole, "_names", names)) != names and sorted(own) == sorted(names):
            raise ModelError(f"{names} are given {whole!r}, which has them in another order.")
        map = copy.copy(map_of(whole) or Map())
        # A prior that depends on parameters has no shape until it is part of a model.
        if whole.shape[:1] == (len(names),):
            map.shape, map.lower, map.upper = whole.shape[1:], whole.lower[index], whole.upper[index]
        super().__init__(map, f"{whole!r}[{index}]")
        self.proper = whole.proper

    def log_density(self, x: Any) -> Any:
        raise ModelError(f"{', '.join(self.names)} share one prior, so none has a density by itself.")

    def _form(self) -> list[Any]:
        return [list(self.names), self.whole.to_dict()]


def separate_scalar(kind: str, given: Any) -> Prior:
    """The one-dimensional prior that another prior is built on."""
    prior = Uniform(*given) if isinstance(given, tuple) and len(given) == 2 else given
    prior = SciPyPrior(prior) if is_scipy(prior) and not has_masses(prior) else prior
    if not isinstance(prior, Prior) or map_of(prior) or prior.shape or not prior.proper:
        raise ModelError(
            f"{kind} needs the proper prior of one continuous parameter that depends on no other, such as "
            f"Uniform(0, 1), but got {given!r}."
        )
    return prior


def _settled_if_constant(map: Map, kind: str) -> Map:
    if not map.needs:
        try:
            map.settle({name: np.asarray(value)[None] for name, value in map.arguments.items()}, {})
        except ModelError as error:
            raise ModelError(f"{kind} is not valid. {error}") from None
    return map


class _Correlated(Map):
    """The mean plus the covariance's Cholesky factor times standard normal coordinates."""

    def __init__(self, mean: Any, covariance: Any):
        self.arguments = {"mean": mean, "covariance": covariance}

    def settle(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> None:
        mean, matrices = examples.values()
        self.shape = matrices.shape[1:2]
        if not self.shape or matrices.shape[1:] != 2 * self.shape or mean.shape[1:] not in ((), self.shape):
            raise ModelError(
                f"Its covariance must be a square matrix that suits its mean, but their shapes are "
                f"{matrices.shape[1:]} and {mean.shape[1:]}."
            )
        if not (np.isfinite(mean).all() and np.isfinite(matrices).all()):
            raise ModelError("Its mean and its covariance must be finite.")
        widths = np.sqrt(np.abs(np.einsum("nii->ni", matrices))) + SMALLEST**0.5
        correlations = matrices / widths[:, :, None] / widths[:, None]
        if np.abs(correlations - correlations.mT).max() > _ROUNDING:
            raise ModelError("Its covariance is not symmetric.")
        if (least := np.linalg.eigvalsh(correlations).min()) < 1e-15 * len(widths[0]):
            raise ModelError(
                f"Its covariance is not positive definite: its correlations have the eigenvalue {least:.3g}. "
                "Look for correlations that reach ±1; for a Gaussian process, add a little to the diagonal."
            )
        self.free = Normal(0, 1, size=self.shape)
        self._root = None if is_open(self.arguments["covariance"]) else np.linalg.cholesky(matrices)

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        root = self._factor(arguments[1])
        return arguments[0] + np.matmul(root, free[:, :, None])[:, :, 0], self._log_determinant(root)

    def inverse(self, values: Array, *arguments: Any) -> Array:
        if self._root is not None:
            return np.linalg.solve(self._root[0], (values - arguments[0]).T).T
        return np.linalg.solve(self._factor(arguments[1]), (values - arguments[0])[:, :, None])[:, :, 0]

    def log_density(self, values: Any, *arguments: Any) -> Any:
        z = self.inverse(values, *arguments)
        return total(-0.5 * z * z - LOG_ROOT_TWO_PI, z) - self._log_determinant(self._factor(arguments[1]))

    def _aligned(self, name: str, values: Any) -> Any:
        return values if name == "covariance" else super()._aligned(name, values)

    def _factor(self, covariance: Any) -> Any:
        return np.linalg.cholesky(covariance) if self._root is None else self._root

    def _log_determinant(self, root: Any) -> Any:
        return np.sum(np.log(np.diagonal(root, axis1=1, axis2=2)), axis=1)


class _Fractions(Map):
    """Stick breaking: each coordinate is the share that one fraction takes of what the earlier ones left."""

    lower, upper = 0.0, 1.0

    def __init__(self, alpha: Any):
        self.arguments = {"alpha": alpha}

    def settle(self, examples: Mapping[str, Array], parents: Mapping[str, tuple[Any, Any]]) -> None:
        alpha = examples["alpha"]
        if alpha.ndim != 2 or alpha.shape[1] < 2 or not np.all((alpha > 0) & (alpha < np.inf)):
            raise ModelError("Its alpha must be a list of two or more positive numbers.")
        self.shape, self.is_exact = alpha.shape[1:], not self.needs
        self.free = self._shares(alpha[0] if self.is_exact else np.ones(self.shape))

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        left = np.concatenate([np.ones((free.shape[0], 1)), np.cumprod(1 - free, axis=1)], axis=1)
        return np.concatenate([left[:, :-1] * free, left[:, -1:]], axis=1), np.sum(
            np.log(left[:, :-1]), axis=1
        )

    def inverse(self, values: Array, *arguments: Any) -> Array:
        return values[:, :-1] / np.maximum(np.cumsum(values[:, ::-1], axis=1)[:, :0:-1], SMALLEST)

    def log_density(self, values: Any, *arguments: Any) -> Any:
        from scipy.special import gammaln, xlogy

        (alpha,) = arguments
        return total(xlogy(alpha - 1, values) - gammaln(alpha), values) + gammaln(np.sum(alpha, axis=1))

    def allows(self, values: Array, *arguments: Any) -> Any:
        return np.abs(values.sum(axis=1) - 1) < _ROUNDING

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        return self.forward(from_normal(self._shares(arguments[0]), z))[0]

    def _shares(self, alpha: Array) -> Prior:
        return Beta(alpha[..., :-1], np.cumsum(alpha[..., ::-1], axis=-1)[..., -2::-1])


class _Sorted(Map):
    """Sorted uniform draws break a stick too. They are then stretched over the prior, with a correction."""

    def __init__(self, prior: Prior, size: int):
        self._prior, self.shape, self.lower, self.upper = prior, (size,), prior.lower, prior.upper
        self.free, self.is_exact = Beta(1, np.arange(size, 0, -1)), type(prior) is Uniform
        ends = (end if np.isfinite(end) else None for end in (prior.lower, prior.upper))
        low, middle, high = Stretch(0.0, 1.0, *ends).inverse(prior.quantile([0.05, 0.5, 0.95]))
        # Between these quantiles, the logit of a uniform draw spans 5.9.
        self._stretch = Stretch(
            middle, (high - low) / 5.9, *(e if np.isfinite(e) else None for e in (prior.lower, prior.upper))
        )

    def forward(self, free: Any, *arguments: Any) -> tuple[Any, Any]:
        log_steps = np.log1p(-np.minimum(free, 1 - 2**-53))
        log_above = np.cumsum(log_steps, axis=1)
        below, log_slopes = -np.expm1(log_above), log_above - log_steps
        if self.is_exact:
            width = self.upper - self.lower
            return self.lower + width * below, total(log_slopes + np.log(width), free)
        log_below = np.log(np.maximum(below, SMALLEST))
        values, of_stretch = self._stretch.forward(log_below - log_above)
        return values, total(log_slopes + of_stretch - log_below - log_above, free)

    def inverse(self, values: Array, *arguments: Any) -> Array:
        if self.is_exact:
            log_above = np.log(np.maximum((self.upper - values) / (self.upper - self.lower), SMALLEST))
        else:
            log_above = -np.logaddexp(0, self._stretch.inverse(values))
        return -np.expm1(np.diff(log_above, axis=1, prepend=0))

    def log_density(self, values: Any, *arguments: Any) -> Any:
        return total(
            log_density_inside(self._prior, values) + np.log(np.arange(1.0, self.shape[0] + 1)), values
        )

    def allows(self, values: Array, *arguments: Any) -> Any:
        return every(np.diff(values, axis=1, prepend=values[:, :1]) >= 0)

    def from_normal(self, z: Array, *arguments: Any) -> Array:
        return np.sort(from_normal(self._prior, z), axis=1)
