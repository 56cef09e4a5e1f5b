"""Measurements with Gaussian errors."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from batcore.errors import DataError, InputError
from batcore.model.arguments import arguments_of, function_name
from batcore.model.likelihoods import checks
from batcore.model.likelihoods.asymmetric import AsymmetricErrors
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.fit import CurveFit, ScoreSampler, axis_of, in_blocks, require_possible, shaped
from batcore.model.likelihoods.points import Points
from batcore.model.likelihoods.quadrature import coarseness_problems
from batcore.model.likelihoods.smearing import DEFAULT_STEPS, Smearing
from batcore.model.likelihoods.watched import Watched
from batcore.model.units import in_one_unit, in_unit
from batcore.stats.types import Array

_LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))
# A covariance that was written with seven digits, or kept as float32, is symmetric to this precision.
_ASYMMETRY = 1e-6
# The eigenvalues of a correlation matrix are known to about this, times its size: a few roundings of float64.
_EIGENVALUE_ROUNDING = 1e-15
# A relative step that changes any curve which depends on a parameter by far more than a rounding error.
_NUDGE = 1e-6


class _GraphData:
    """The measurements and their errors. `sigma` stays None where it is a function of the parameters."""

    def __init__(
        self,
        x: Any,
        y: Any,
        sigma: Any,
        covariance: Any,
        sigma_x: Any,
        steps: int | None,
        below: Any = None,
        above: Any = None,
    ) -> None:
        (x, sigma_x), x_unit = in_one_unit({"x": x, "sigma_x": sigma_x}, DataError)
        (y, sigma, below, above), y_unit = in_one_unit(
            {"y": y, "sigma": sigma, "sigma_below": below, "sigma_above": above}, DataError
        )
        if y_unit is not None:
            covariance = in_unit("covariance", covariance, y_unit**2, DataError)
        self.units = x_unit, y_unit
        self.y = checks.finite_array("y", y)
        self.x = checks.position_array(x, "y", self.y)
        self.sigma: Any = None
        self.covariance: Any = None
        self.sigma_x: Any = None
        self.smearing: Smearing | None = None
        self.asymmetric: AsymmetricErrors | None = None
        self.log_norm = -self.y.size * _LOG_ROOT_TWO_PI
        if sigma is not None:
            self._set_sigma(sigma)
        if below is not None:
            self.asymmetric = AsymmetricErrors(
                self._errors("sigma_below", below), self._errors("sigma_above", above)
            )
            self.log_norm = self.asymmetric.log_norm
        if covariance is not None:
            self._set_covariance(covariance)
        if sigma_x is not None:
            self._set_sigma_x(sigma_x, steps or DEFAULT_STEPS)

    @property
    def has_fixed_errors(self) -> bool:
        return self.sigma is not None or self.asymmetric is not None

    def _errors(self, name: str, given: Any) -> Array:
        errors = checks.per_point(name, given, "y", self.y)
        checks.require(name, errors, errors > 0, "errors must be above 0")
        return errors

    def _set_sigma(self, sigma: Any) -> None:
        self.sigma = self._errors("sigma", sigma)
        self.inverse_sigma = 1 / self.sigma
        self.log_norm -= float(np.sum(np.log(self.sigma)))

    def _set_covariance(self, covariance: Any) -> None:
        checks.require_flat("y", self.y)
        self.covariance = matrix = checks.finite_array("covariance", covariance)
        size = self.y.size
        if matrix.shape != (size, size):
            raise DataError(f"covariance has shape {matrix.shape}, but {size} values of y need {size, size}.")
        checks.require(
            "covariance", matrix, (matrix > 0) | ~np.eye(size, dtype=bool), "variances must be above 0"
        )
        self.sigma = np.sqrt(np.diag(matrix))
        # Factorising the correlations keeps points of very different scales precise.
        correlation = matrix / self.sigma / self.sigma[:, None]
        is_symmetric = np.abs(correlation - correlation.T) < _ASYMMETRY
        checks.require("covariance", matrix, is_symmetric, "the matrix must be symmetric")
        least = np.linalg.eigvalsh(correlation)[0]
        if least < size * _EIGENVALUE_ROUNDING:
            raise DataError(
                f"covariance is not positive definite: its correlations have the eigenvalue {least:.3g}. "
                "Look for correlations that reach ±1, or for a point that the others determine."
            )
        factor = np.linalg.cholesky(correlation)
        self.colouring = factor * self.sigma[:, None]
        self.whitening = np.linalg.inv(factor) / self.sigma
        self.log_norm -= float(np.sum(np.log(np.diag(self.colouring))))

    def _set_sigma_x(self, sigma_x: Any, steps: int) -> None:
        checks.require_flat("x", self.x)
        checks.require_flat("y", self.y)
        self.sigma_x = checks.per_point("sigma_x", sigma_x, "y", self.y)
        checks.require("sigma_x", self.sigma_x, self.sigma_x >= 0, "errors cannot be negative")
        if self.sigma_x.any():
            self.smearing = Smearing(self.x, self.sigma_x, steps)


class GraphFit(CurveFit):
    """Measurements `y` of the curve ``f(x, **parameters)``, with Gaussian errors.

    Parameters
    ----------
    f : callable
        Takes the array `x`, then the parameters by name, and returns the expected `y`.
    x : array_like
        The position of each measurement. It may have a further first or last axis of several coordinates.
    y : array_like
        The measured values.
    sigma : float, array_like or callable
        The standard deviation of `y`, or a function ``sigma(x, **parameters)`` that gives it. Where
        that function is not above 0, the log-likelihood is −∞.
    covariance : array_like, optional
        The covariance matrix of `y`, in place of `sigma`.
    sigma_below, sigma_above : float or array_like, optional
        Asymmetric errors, in place of `sigma`: the lengths of the bars below and above `y`, both positive.
        The log-likelihood falls by ½ where the curve passes through either end (Barlow, physics/0406120).
    sigma_x : float or array_like, optional
        The standard deviation of `x`. Each true position is integrated out under a flat prior, so `f`
        is evaluated up to five such errors away from `x`, but not below 0 where `x` is two errors above it.
    steps : int, optional
        The number of straight pieces that stand for `f` in that integral; 32 by default. With 1 this
        is the method of effective variance, which evaluates `f` at ``x ± sigma_x`` only.

    Raises
    ------
    DataError
        Naming the array and the first position that is at fault.

    Examples
    --------
    >>> fit = bat.GraphFit(lambda x, a, b: a + b * x, [0, 1, 2], [1.1, 2.9, 5.2], sigma=0.2)
    >>> print(f"{fit(a=1, b=2):.3f}")
    1.321
    >>> fit.points(a=1, b=2).pulls
    array([ 0.5, -0.5,  1. ])
    """

    _measured = "y"

    def __init__(
        self,
        f: Callable[..., Any],
        x: Any,
        y: Any,
        sigma: Any = None,
        *,
        covariance: Any = None,
        sigma_below: Any = None,
        sigma_above: Any = None,
        sigma_x: Any = None,
        steps: int | None = None,
    ) -> None:
        super().__init__(f)
        if (sigma_below is None) != (sigma_above is None):
            raise InputError("Asymmetric errors need both sigma_below and sigma_above.")
        if sum(errors is not None for errors in (sigma, covariance, sigma_below)) != 1:
            raise InputError(
                "GraphFit needs the errors on y as either sigma or covariance, or as sigma_below with "
                "sigma_above, and in only one of these forms."
            )
        if sigma_below is not None and sigma_x is not None:
            raise InputError(
                "GraphFit cannot combine asymmetric errors with sigma_x. Give sigma, or make the true "
                "positions a parameter of f with the prior Normal(x, sigma_x)."
            )
        if covariance is not None and sigma_x is not None:
            raise InputError(
                "GraphFit cannot combine covariance with sigma_x. Give sigma, and make each shared error "
                "a parameter of f with a Normal prior."
            )
        self._steps = checks.check_steps(steps)
        self._sigma_function = sigma if callable(sigma) else None
        if self._sigma_function is not None:
            self._sigma_arguments = arguments_of(sigma, skip=1)
            self._arguments |= self._sigma_arguments
            sigma = None
        self._data = Watched(
            _GraphData, x, y, sigma, covariance, sigma_x, self._steps, sigma_below, sigma_above
        )

    @property
    def x(self) -> Array:
        """The position of each measurement."""
        return self._data.get().x

    @property
    def y(self) -> Array:
        """The measured values."""
        return self._data.get().y

    def __call__(self, /, **parameters: Any) -> float:
        data = self._data.get()
        return self._log_likelihood(data, data.smearing, parameters)

    def points(self, /, **parameters: Any) -> Points:
        """Return the data with their errors, the expectation at these parameters, and the pulls."""
        data = self._data.get()
        axis, has_curve = axis_of(data.x, data.y)
        x_error = data.sigma_x if data.smearing else np.zeros(axis.size)
        y = data.y.ravel()
        expected = centre = np.ravel(self._evaluate(data.x, data.y.shape, parameters))
        if errors := data.asymmetric:
            pulls = self._pulls(data, parameters).ravel()
            return Points(
                axis, x_error, y, errors.below.ravel(), errors.above.ravel(), expected, pulls, "y", has_curve
            )
        sigma = spread = np.ravel(self._sigma(data, parameters))
        if data.smearing:
            intercept, slope = self._lines(Smearing(data.x, data.sigma_x, 1), parameters)
            centre, spread = intercept[:, 0], np.hypot(sigma, slope[:, 0])
        return Points(axis, x_error, y, sigma, sigma, expected, (y - centre) / spread, "y", has_curve)

    def problems(self, /, **parameters: Any) -> list[str]:
        """Return a sentence if the integral over the errors on x is too coarse at these parameters."""
        data = self._data.get()
        if not data.smearing:
            return []
        steps = data.smearing.steps
        with np.errstate(invalid="ignore", divide="ignore"):
            finer = self._log_likelihood(
                data, Smearing(data.x, data.sigma_x, max(8 * steps, 256)), parameters
            )
        # The finer rule looks further from x, where the curve may be undefined. Users then choose steps=1 on
        # purpose, and should not be told to raise it.
        if np.isnan(finer):
            return []
        return coarseness_problems(f"The integral over sigma_x in {self!r}", self(**parameters), finer, steps)

    def __repr__(self) -> str:
        return f"GraphFit({function_name(self.f)}, {self._size} points)"

    @property
    def _ensemble_cost(self) -> int:
        data = self._data.get()
        if data.asymmetric:
            return 20 * self._size
        return 10 * data.smearing.steps * self._size if data.smearing else 3

    def _log_likelihood(self, data: _GraphData, smearing: Smearing | None, parameters: Parameters) -> Any:
        if data.has_fixed_errors and not smearing:
            return data.log_norm - 0.5 * self._chi2(data, parameters)
        sigma = self._sigma(data, parameters)
        is_impossible = sigma <= 0
        sigma = np.where(is_impossible, 1.0, sigma)
        if smearing:
            by_point = smearing.log_densities(data.y, sigma, *self._lines(smearing, parameters))
        else:
            pulls = (data.y - self._evaluate(data.x, data.y.shape, parameters)) / sigma
            by_point = -0.5 * pulls * pulls - np.log(sigma) - _LOG_ROOT_TWO_PI
        return np.sum(by_point + np.where(is_impossible, -np.inf, 0.0))

    def _pulls(self, data: _GraphData, parameters: Parameters) -> Any:
        residuals = data.y - self._evaluate(data.x, data.y.shape, parameters)
        if data.asymmetric:
            return data.asymmetric.pulls(residuals)
        if data.covariance is not None:
            return np.matmul(data.whitening, residuals)
        if data.sigma is not None:
            return residuals * data.inverse_sigma
        return residuals / self._sigma(data, parameters)

    def _chi2(self, data: _GraphData, parameters: Parameters) -> Any:
        pulls = self._pulls(data, parameters)
        return np.sum(pulls * pulls)

    @property
    def _has_rest(self) -> bool:
        return self._sigma_function is not None or self._data.get().smearing is not None

    def _residuals(self, parameters: Parameters) -> tuple[Array, float]:
        data = self._data.get()
        if data.smearing:
            pulls = self.points(**parameters).pulls
            return pulls, self(**parameters) + 0.5 * float(pulls @ pulls)
        log_errors = 0.0 if data.has_fixed_errors else np.log(self._sigma(data, parameters)).sum()
        return self._pulls(data, parameters), data.log_norm - log_errors

    def _exact_chi2(self, parameters: Parameters) -> float | None:
        # With errors on x or asymmetric ones, the sum of squared pulls no longer has the χ² distribution.
        data = self._data.get()
        return None if data.smearing or data.asymmetric else float(self._chi2(data, parameters))

    def _is_error_scale(self, name: str, parameters: Parameters) -> bool:
        if self._sigma_function is None:
            return False
        value = parameters[name]
        here = self.points(**parameters)
        there = self.points(**{**parameters, name: value + _NUDGE * np.where(value == 0, 1.0, value)})
        if not np.array_equal(here.expected, there.expected):
            return False
        # A jitter that is fitted to 0 moves the errors too little to be seen, but is named in the signature.
        return name in self._sigma_arguments.required or not np.array_equal(here.above, there.above)

    def _sigma(self, data: _GraphData, parameters: Parameters) -> Any:
        if self._sigma_function is None:
            return data.sigma
        sigma = self._sigma_function(data.x, **self._sigma_arguments.select(parameters))
        return shaped(sigma, data.y.shape, self._sigma_function)

    def _lines(self, smearing: Smearing, parameters: Parameters) -> tuple[Any, Any]:
        return smearing.lines(self._evaluate(smearing.nodes, smearing.nodes.shape, parameters))

    def _with_data(self, measured: Any) -> Self:
        data = self._data.get()
        sigma = data.sigma if self._sigma_function is None else self._sigma_function
        errors = {"sigma": sigma} if data.covariance is None else {"covariance": data.covariance}
        if data.asymmetric:
            errors = {"sigma_below": data.asymmetric.below, "sigma_above": data.asymmetric.above}
        return type(self)(self.f, data.x, measured, **errors, sigma_x=data.sigma_x, steps=self._steps)

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        data = self._data.get()
        if data.smearing:
            curve = data.smearing.draw_curve(rng, 1, *self._lines(data.smearing, parameters))[0]
        else:
            curve = self._evaluate(data.x, data.y.shape, parameters)
        curve = require_possible(curve, np.isfinite(curve), "the curve", parameters)
        if data.asymmetric:
            return curve + data.asymmetric.draw(rng, 1)[0]
        noise = rng.standard_normal(data.y.shape)
        if data.covariance is not None:
            return curve + data.colouring @ noise
        sigma = self._sigma(data, parameters)
        return curve + require_possible(sigma, sigma > 0, "an error", parameters) * noise

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        data = self._data.get()
        smearing = data.smearing
        if errors := data.asymmetric:

            def draw_asymmetric(rng: np.random.Generator, size: int) -> Array:
                pulls = errors.pulls(errors.draw(rng, size)).reshape(size, -1)
                return data.log_norm - 0.5 * np.sum(pulls * pulls, axis=1)

            return in_blocks(draw_asymmetric, data.y.size)
        if smearing is None:
            at_no_residual = self._score(parameters) + 0.5 * float(self._chi2(data, parameters))
            return lambda rng, size: at_no_residual - 0.5 * rng.chisquare(data.y.size, size)
        sigma = np.asarray(self._sigma(data, parameters))
        intercept, slope = map(np.asarray, self._lines(smearing, parameters))

        def draw_scores(rng: np.random.Generator, size: int) -> Array:
            y = smearing.draw_curve(rng, size, intercept, slope) + sigma * rng.standard_normal(
                (size, sigma.size)
            )
            blocks = np.array_split(y, 1 + size * slope.size // 2**18)
            return np.concatenate(
                [smearing.log_densities(b, sigma, intercept, slope).sum(-1) for b in blocks]
            )

        return draw_scores
