"""A SciPy distribution as a prior."""

from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.priors.base import Prior, Truncated, short
from batcore.model.priors.stored import describe_by_quantiles
from batcore.model.units import factor, unit_of
from batcore.stats.types import Array


class SciPyPrior(Truncated):
    """Wraps a frozen distribution, or one of the newer random variables, such as `scipy.stats.Normal()`."""

    def __init__(self, distribution: Any):
        self._distribution = distribution
        self._is_frozen = hasattr(distribution, "ppf")
        # SciPy drops the units of its arguments.
        given = [*getattr(distribution, "args", ()), *getattr(distribution, "kwds", {}).values()]
        units = [unit for unit in map(unit_of, given) if unit is not None]
        if any(factor(unit, units[0]) != 1 for unit in units):
            raise ModelError(f"SciPy does not convert units, but is given {' and '.join(map(str, units))}.")
        try:
            lower, upper = distribution.support()
            median = distribution.median()
        except TypeError:
            raise ModelError(f"Call {self!r} with its parameters, as in scipy.stats.gamma(2).") from None
        if np.any(np.isnan(median)):
            raise ModelError(f"{self!r} has parameters that SciPy does not accept.")
        super().__init__(lower, upper, np.shape(median))
        self._unit = units[0] if units else None
        self._normalise()

    def _log_pdf(self, x: Any) -> Any:
        return self._distribution.logpdf(x)

    def _cdf(self, x: Array) -> Array:
        return self._distribution.cdf(x)

    def _sf(self, x: Array) -> Array:
        return self._distribution.sf(x) if self._is_frozen else self._distribution.ccdf(x)

    def _ppf(self, p: Array) -> Array:
        return self._distribution.ppf(p) if self._is_frozen else self._distribution.icdf(p)

    def _isf(self, p: Array) -> Array:
        return self._distribution.isf(p) if self._is_frozen else self._distribution.iccdf(p)

    def to_dict(self) -> dict[str, Any]:
        return describe_by_quantiles(self)

    def __repr__(self) -> str:
        return scipy_text(self._distribution)


def scipy_text(frozen: Any) -> str:
    if not hasattr(frozen, "dist"):
        return f"scipy.stats.{getattr(frozen, 'name', None) or frozen}"
    parts = [*map(short, frozen.args), *(f"{name}={short(value)}" for name, value in frozen.kwds.items())]
    return f"scipy.stats.{frozen.dist.name}({', '.join(parts)})"


def is_scipy(given: Any) -> bool:
    return all(hasattr(given, name) for name in ("support", "median", "cdf"))


def has_masses(distribution: Any) -> bool:
    """Whether it is discrete. The newer random variables have a `pmf` even when they are continuous."""
    if not hasattr(distribution, "pmf"):
        return False
    try:
        return bool(np.any(distribution.pmf(distribution.median()) > 0))
    except TypeError:
        return False


def is_von_mises(prior: Prior) -> bool:
    return repr(prior).startswith("scipy.stats.vonmises(")
