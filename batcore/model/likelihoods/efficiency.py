"""Binomial counts: how many of the trials at each point passed.

Error bars are the central intervals of Clopper and Pearson, Biometrika 26 (1934) 404.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from batcore.model.likelihoods import checks
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.discrete import draw_log_masses
from batcore.model.likelihoods.fit import CurveFit, ScoreSampler, axis_of, require_possible
from batcore.model.likelihoods.points import ONE_SIGMA_TAIL, Points
from batcore.model.likelihoods.poisson import TINY, deviance_pulls
from batcore.model.likelihoods.watched import Watched
from batcore.model.units import unit_of
from batcore.stats.types import Array

# A sum such as 0.1 + 0.9 * 1.0 may pass 1 by a rounding error, which must not make the data impossible.
_ROUNDING = 1e-15


class _EfficiencyData:
    def __init__(self, x: Any, passed: Any, total: Any) -> None:
        self.units = unit_of(x), None
        self.passed = checks.count_array("passed", passed)
        self.total = checks.count_array("total", total)
        if self.total.size > 1 or np.ndim(total):
            checks.require_same_shape("total", self.total, "passed", self.passed)
        self.total = np.broadcast_to(self.total, self.passed.shape)
        checks.require("passed", self.passed, self.passed <= self.total, "it cannot be above total")
        self.x = checks.position_array(x, "passed", self.passed)
        self.failed = self.total - self.passed
        self.log_ways = float(np.sum(_log_ways(self.passed, self.total)))
        self._least_passing = np.where(self.passed > 0, TINY, -_ROUNDING)
        self._least_failing = np.where(self.failed > 0, TINY, -_ROUNDING)

    def log_chances(self, passing: Any) -> Any:
        failing = 1 - passing
        is_impossible = np.logical_or(passing < self._least_passing, failing < self._least_failing)
        log_passing = np.log(np.minimum(np.maximum(passing, TINY), 2.0))
        log_failing = np.log(np.minimum(np.maximum(failing, TINY), 2.0))
        return np.where(is_impossible, -np.inf, self.passed * log_passing + self.failed * log_failing)


class EfficiencyFit(CurveFit):
    """Binomial counts: each of `total` trials passes with probability ``f(x, **parameters)``.

    A probability outside [0, 1] is impossible: the log-likelihood is −∞. A point with no trials adds 0.

    Parameters
    ----------
    f : callable
        Takes the array `x`, then the parameters by name, and returns the efficiencies.
    x : array_like
        The position of each point. It may have a further first or last axis of several coordinates.
    passed : array_like
        How many trials passed at each point.
    total : int or array_like
        How many were made.

    Raises
    ------
    DataError
        Naming the array and the first position that is at fault.

    Examples
    --------
    >>> def turn_on(x, threshold):
    ...     return 1 / (1 + np.exp(threshold - x))
    >>> fit = bat.EfficiencyFit(turn_on, [1, 2, 3], passed=[3, 5, 8], total=10)
    >>> print(f"{fit(threshold=2):.3f}")
    -4.073
    """

    _measured = "passed"

    def __init__(self, f: Callable[..., Any], x: Any, passed: Any, total: Any) -> None:
        super().__init__(f)
        self._data = Watched(_EfficiencyData, x, passed, total)

    @property
    def x(self) -> Array:
        """The position of each point."""
        return self._data.get().x

    @property
    def passed(self) -> Array:
        """How many trials passed at each point."""
        return self._data.get().passed

    @property
    def total(self) -> Array:
        """How many trials were made at each point."""
        return self._data.get().total

    def __call__(self, /, **parameters: Any) -> float:
        data = self._data.get()
        return np.sum(data.log_chances(self._evaluate(data.x, data.passed.shape, parameters))) + data.log_ways

    def points(self, /, **parameters: Any) -> Points:
        """Return the efficiencies with Clopper–Pearson errors, where trials were made, and the pulls."""
        from scipy.special import betaincinv

        data = self._data.get()
        expected = np.asarray(self._evaluate(data.x, data.passed.shape, parameters))
        observed = data.passed / np.maximum(data.total, 1)
        pulls = deviance_pulls(observed - expected, data.log_chances(expected) - data.log_chances(observed))
        lower = np.where(data.passed > 0, betaincinv(data.passed, data.failed + 1, ONE_SIGMA_TAIL), 0)
        upper = np.where(data.failed > 0, betaincinv(data.passed + 1, data.failed, 1 - ONE_SIGMA_TAIL), 1)
        axis, has_curve = axis_of(data.x, data.passed)
        tried = data.total > 0
        return Points(
            x=axis[tried.ravel()],
            x_error=np.zeros(np.count_nonzero(tried)),
            observed=observed[tried],
            below=(observed - lower)[tried],
            above=(upper - observed)[tried],
            expected=expected[tried],
            pulls=pulls[tried],
            label="Efficiency",
            has_curve=has_curve,
        )

    def _impossible(self, parameters: Parameters) -> Any:
        return self._data.get().log_chances(self._evaluate(self.x, self.passed.shape, parameters)) == -np.inf

    def _chances(self, parameters: Parameters) -> Array:
        chances = self._evaluate(self.x, self.passed.shape, parameters)
        is_possible = (chances >= -_ROUNDING) & (chances <= 1 + _ROUNDING)
        return np.clip(require_possible(chances, is_possible, "an efficiency", parameters), 0, 1)

    def _residuals(self, parameters: Parameters) -> tuple[Array, float]:
        data = self._data.get()
        expected = self._evaluate(data.x, data.passed.shape, parameters)
        observed = data.passed / np.maximum(data.total, 1)
        best = data.log_chances(observed)
        return deviance_pulls(
            observed - expected, data.log_chances(expected) - best
        ), best.sum() + data.log_ways

    def _with_data(self, measured: Any) -> Self:
        return type(self)(self.f, self.x, measured, self.total)

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        return np.asarray(rng.binomial(self.total.astype(np.int64), self._chances(parameters)))

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        total, chances = self.total.astype(np.int64).ravel(), self._chances(parameters).ravel()
        return lambda rng, size: draw_log_masses(
            rng, size, rng.binomial, _log_binomial, (total, chances), total * chances, total
        )


def _log_ways(passed: Any, total: Any) -> Array:
    from scipy.special import gammaln

    return gammaln(total + 1.0) - gammaln(passed + 1.0) - gammaln(total - passed + 1.0)


def _log_binomial(passed: Any, total: Any, chance: Any) -> Array:
    from scipy.special import xlog1py, xlogy

    return _log_ways(passed, total) + xlogy(passed, chance) + xlog1py(total - passed, -chance)
