"""Views of a target in coordinates without bounds."""

from typing import Any

import numpy as np

from batcore.model.separate_priors import SeparatePriors
from batcore.stats.derivatives import BatchFunction
from batcore.stats.types import Array

# Beyond this, exp overflows.
_LARGEST_EXPONENT = 700.0


class Unconstrained:
    """`target.unconstrained`: the posterior on the whole real line, for engines that know no bounds.

    A parameter with two ends maps by the logit, one with one end by the logarithm, and the others are
    shifted and scaled. In each case the prior's bulk lies within a few units of zero.

    Examples
    --------
    >>> from batcore.plugin import Target
    >>> space = Target(bat.Model(lambda x: -x, {"x": (0, 10)})).unconstrained
    >>> space.to_points(np.zeros((1, 1)))
    array([[5.]])
    """

    def __init__(self, priors: SeparatePriors, log_posterior: BatchFunction, gradient: BatchFunction):
        self._priors, self._log_posterior, self._gradient = priors, log_posterior, gradient
        has_lower, has_upper = np.isfinite(priors.lower), np.isfinite(priors.upper)
        self._both, self._one = has_lower & has_upper, has_lower ^ has_upper
        self._origin = np.where(has_lower, priors.lower, np.where(has_upper, priors.upper, priors.center))
        self._end = np.where(self._both, priors.upper, 0.0)
        self._unit = np.where(
            self._both,
            self._end - self._origin,
            np.where(self._one, priors.center - self._origin, priors.scale),
        )
        self._shift, self._stretch = np.zeros(len(self._unit)), np.ones(len(self._unit))
        low, middle, high = self.from_points(priors.from_normal(np.outer([-1.0, 0.0, 1.0], self._stretch)))
        self._shift, self._stretch = middle, np.maximum(np.abs(high - low) / 2, 1e-12)

    def transform(self, z: Any) -> tuple[Any, Any]:
        """Return the points, and the log of the Jacobian's determinant. Takes NumPy's or JAX's arrays."""
        xp = z.__array_namespace__()
        t = self._shift + self._stretch * z
        points, log_slopes = self._origin + self._unit * t, xp.zeros_like(t)
        if self._both.any():
            # Written without abs, whose derivative at zero would spoil JAX's gradient there.
            falling = xp.where(t > 0, -t, t)
            small = xp.exp(falling)
            part = self._unit * small / (1 + small)
            points = xp.where(self._both, xp.where(t > 0, self._end - part, self._origin + part), points)
            log_slopes = xp.where(self._both, falling - 2 * xp.log1p(small), log_slopes)
        if self._one.any():
            grown = xp.exp(xp.minimum(xp.where(self._one, t, 0.0), _LARGEST_EXPONENT))
            points = xp.where(self._one, self._origin + self._unit * grown, points)
            log_slopes = xp.where(self._one, t, log_slopes)
        return points, xp.sum(log_slopes, axis=-1) + np.log(np.abs(self._unit) * self._stretch).sum()

    def to_points(self, z: Array) -> Array:
        """Return the user's parameters for coordinates of shape (..., dim)."""
        with np.errstate(all="ignore"):
            return self._priors.keep_inside(self.transform(np.asarray(z, dtype=float))[0])

    def from_points(self, points: Array) -> Array:
        """Return the coordinates of points. One on a bound is moved just inside."""
        with np.errstate(all="ignore"):
            points = self._priors.keep_inside(points)
            reach = (points - self._origin) / self._unit
            log_reach = np.log(np.maximum(reach, 1e-300))
            logit = log_reach - np.log(np.maximum((self._end - points) / self._unit, 1e-300))
            return (
                np.where(self._both, logit, np.where(self._one, log_reach, reach)) - self._shift
            ) / self._stretch

    def log_density(self, z: Array) -> Array:
        """Return the log posterior density of the coordinates, Jacobian included, for shape (n, dim)."""
        with np.errstate(all="ignore"):
            points, log_jacobian = self.transform(np.asarray(z, dtype=float))
            values = self._log_posterior(self._priors.keep_inside(points)) + log_jacobian
        return np.where(np.isnan(values), -np.inf, values)

    def gradient(self, z: Array) -> Array:
        """Return the gradient of `log_density`, of shape (n, dim)."""
        t = self._shift + self._stretch * np.asarray(z, dtype=float)
        with np.errstate(all="ignore"):
            logistic_slope = 0.25 / np.cosh(t / 2) ** 2
            slopes = np.where(
                self._both, logistic_slope, np.where(self._one, np.exp(np.minimum(t, _LARGEST_EXPONENT)), 1)
            )
            of_jacobian = np.where(self._both, -np.tanh(t / 2), self._one)
            return self._stretch * (self._gradient(self.to_points(z)) * self._unit * slopes + of_jacobian)


class StandardNormal:
    """`target.standard_normal`: coordinates in which the prior is a standard normal.

    They are the probit of the prior's unit cube, but keep their digits far into both tails.

    Examples
    --------
    >>> from batcore.plugin import Target
    >>> space = Target(bat.Model(lambda x: -x, {"x": bat.Normal(5, 2)})).standard_normal
    >>> space.to_points(np.ones((1, 1)))
    array([[7.]])
    """

    def __init__(self, priors: SeparatePriors, log_likelihood: BatchFunction, gradient: BatchFunction):
        self._priors, self._log_likelihood, self._gradient = priors, log_likelihood, gradient

    def to_points(self, z: Array) -> Array:
        """Return the user's parameters for coordinates of shape (..., dim)."""
        return self._priors.from_normal(z)

    def from_points(self, points: Array) -> Array:
        """Return the coordinates of points."""
        return self._priors.to_normal(points)

    def log_prior(self, z: Array) -> Array:
        """Return the log density of the standard normal."""
        return -0.5 * (np.einsum("...i,...i->...", z, z) + z.shape[-1] * np.log(2 * np.pi))

    def log_likelihood(self, z: Array) -> Array:
        """Return `target.log_likelihood` at the points of these coordinates, for shape (n, dim)."""
        return self._log_likelihood(self.to_points(z))

    def log_likelihood_gradient(self, z: Array) -> Array:
        """Return the gradient of `log_likelihood` in these coordinates, of shape (n, dim)."""
        points = self.to_points(z)
        with np.errstate(all="ignore"):
            slopes = np.exp(-0.5 * (z**2 + np.log(2 * np.pi)) - self._priors.log_density_by_column(points))
            return np.nan_to_num(self._gradient(points) * slopes, nan=0.0, posinf=0.0, neginf=0.0)
