"""The univariate distributions of `scipy.stats`: location, scale, support and invalid arguments."""

from functools import cache, partial
from typing import Any

import numpy as np
import scipy.stats

from batcore_jax.rules import rule
from batcore_jax.rules.families import FAMILIES
from batcore_jax.trace import current, refuse
from batcore_jax.values import as_array, is_traced

_LOG_SMALLEST = np.log(np.finfo(float).smallest_subnormal)
_METHODS = ("logpdf", "pdf", "logpmf", "pmf", "cdf", "sf", "logcdf", "logsf", "ppf")


class Frozen:
    """A distribution whose parameters, or whose arguments, may be traced."""

    def __init__(self, distribution: Any, *args: Any, **kwargs: Any) -> None:
        self._name = distribution.name
        if self._name not in FAMILIES or type(distribution) is not type(getattr(scipy.stats, self._name)):
            refuse(f"the distribution {self._name} of scipy.stats cannot be compiled")
        self._family = FAMILIES[self._name]
        self._discrete = isinstance(distribution, scipy.stats.rv_discrete)
        *shapes, loc, scale = _parameters(distribution, args, kwargs)
        self._shapes = [_real(shape) for shape in shapes]
        self._loc, self._scale = _real(loc), _real(scale)
        support: Any = self._family.support
        self._lower, self._upper = support(*self._shapes) if callable(support) else support

    def __getattr__(self, name: str) -> Any:
        refuse(f"scipy.stats.{self._name}.{name} cannot be compiled")

    def logpdf(self, x: Any) -> Any:
        z = self._standard(x)
        value = self._family.log_density(z, *self._shapes)
        if _underflows(self._name):
            value = _replace(value < _LOG_SMALLEST, -np.inf, value)
        value = value if _is_number(self._scale, 1) else value - np.log(self._scale)
        if self._discrete:
            value = _replace(z != np.floor(z), -np.inf, value)
        for end, beyond in ((self._lower, np.less), (self._upper, np.greater)):
            if is_traced(end) or np.any(np.isfinite(end)):
                outside = beyond(z, end)
                if excluded := self._family.excluded_end:
                    outside = outside | ((z == end) & excluded(z, *self._shapes))
                value = _replace(outside, -np.inf, value)
        return self._checked(z, value) if self._discrete else self._checked(None, value)

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))

    logpmf, pmf = logpdf, pdf

    def cdf(self, x: Any) -> Any:
        return self._tail(x, self._family.cdf, 0.0, 1.0)

    def sf(self, x: Any) -> Any:
        return self._tail(x, self._family.sf, 1.0, 0.0) if self._family.sf else 1 - self.cdf(x)

    def logcdf(self, x: Any) -> Any:
        return (
            self._tail(x, self._family.logcdf, -np.inf, 0.0) if self._family.logcdf else np.log(self.cdf(x))
        )

    def logsf(self, x: Any) -> Any:
        return self._tail(x, self._family.logsf, 0.0, -np.inf) if self._family.logsf else np.log(self.sf(x))

    def ppf(self, q: Any) -> Any:
        q = _real(q)
        value = self._loc + self._scale * self._formula(self._family.ppf)(q, *self._shapes)
        return self._checked(None, _replace((q < 0) | (q > 1), np.nan, value))

    def _standard(self, x: Any) -> Any:
        x = _real(x)
        x = x if _is_number(self._loc, 0) else x - self._loc
        return x if _is_number(self._scale, 1) else x / self._scale

    def _formula(self, formula: Any) -> Any:
        if formula is None:
            refuse(f"this method of scipy.stats.{self._name} cannot be compiled")
        return formula

    def _tail(self, x: Any, formula: Any, below: float, above: float) -> Any:
        z = self._standard(x)
        value = self._formula(formula)(np.floor(z) if self._discrete else z, *self._shapes)
        value = _replace(z < self._lower if self._discrete else z <= self._lower, below, value)
        return self._checked(z, _replace(z >= self._upper, above, value))

    def _checked(self, z: Any, value: Any) -> Any:
        valid = np.logical_and(self._family.valid(*self._shapes), self._scale > 0)
        value = _replace(np.logical_not(valid), np.nan, value)
        return value if z is None else _replace(np.isnan(z), np.nan, value)


@cache
def _underflows(name: str) -> bool:
    """Where SciPy has no formula for the logarithm it takes that of the density, even if that has become zero."""
    far = FAMILIES[name].far
    return far is not None and getattr(scipy.stats, name).logpdf(*far) == -np.inf


def _parameters(distribution: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """The shape parameters, the location and the scale, however the call gave them."""
    names = [*(distribution.shapes or "").replace(",", " ").split(), "loc"]
    names += [] if isinstance(distribution, scipy.stats.rv_discrete) else ["scale"]
    if len(args) > len(names) or not set(kwargs) <= set(names[len(args) :]):
        raise TypeError(f"{distribution.name} takes the parameters {', '.join(names)}.")
    given = {"loc": 0, "scale": 1} | dict(zip(names, args, strict=False)) | kwargs
    return [given[name] for name in dict.fromkeys([*names, "scale"])]


def _real(x: Any) -> Any:
    x = as_array(x)
    return np.float64(x) if isinstance(x, int | float | np.generic) else x.astype(float, copy=False)


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def _replace(condition: Any, replacement: float, value: Any) -> Any:
    """`np.where`, at no cost where the data already rule the condition out."""
    if not is_traced(condition) and not np.any(condition) and np.ndim(condition) <= np.ndim(value):
        return value
    return np.where(condition, replacement, value)


def _unfrozen(method: str, distribution: Any, *args: Any, **kwargs: Any) -> Any:
    if not args:
        args = (kwargs.pop(next(name for name in ("x", "k", "q") if name in kwargs)),)
    return _evaluate(Frozen(distribution, *args[1:], **kwargs), method, args[0])


def _frozen(method: str, frozen: Any, *args: Any, **kwargs: Any) -> Any:
    return _evaluate(Frozen(frozen.dist, *frozen.args, **frozen.kwds), method, *args, *kwargs.values())


def _evaluate(distribution: Frozen, method: str, x: Any) -> Any:
    return current().mirror.of_new(getattr(distribution, method)(x))


for _kind in (scipy.stats.rv_continuous, scipy.stats.rv_discrete):
    rule("scipy.stats", f"{_kind.__name__}.__call__", f"{_kind.__name__}.freeze")(Frozen)
    for _method in filter(partial(hasattr, _kind), _METHODS):
        rule("scipy.stats", f"{_kind.__name__}.{_method}")(partial(_unfrozen, _method))
        rule("scipy.stats", f"rv_frozen.{_method}")(partial(_frozen, _method))


@rule("scipy.stats", "Normal")
def _normal(*, mu: Any = 0.0, sigma: Any = 1.0) -> Frozen:
    return Frozen(scipy.stats.norm, mu, sigma)
