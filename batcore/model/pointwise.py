"""A ready likelihood taken apart into one log-likelihood for each measured value, as leave-one-out methods need it.

Where a covariance ties the values together, each gets its density given all the others: Bürkner, Gabry and Vehtari
(2021), Computational Statistics 36, 1243. The terms of an extended likelihood that belong to no event are shared
equally among the events.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.likelihoods import EfficiencyFit, GraphFit, UnbinnedFit
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.fit import Fit, data_set_of
from batcore.model.likelihoods.poisson import PoissonFit, log_poisson
from batcore.stats.types import Array

ByPoint = Callable[[Parameters], Array]


def pointwise(fit: Fit, trial: Parameters) -> ByPoint:
    """Return the function that gives the terms. At the `trial` parameters they must add up to the fit's own value."""
    data = _checked_data(fit)
    if isinstance(fit, GraphFit) and data.covariance is not None:
        return _given_the_others(fit, data.whitening)
    terms = _terms(fit, data)
    if terms is None or not math.isclose(terms(trial).sum(), fit(**trial), rel_tol=1e-9, abs_tol=1e-6):
        raise ModelError(
            f"The log-likelihood of {fit!r} is no sum of one term for each value, as where the templates' own errors "
            "tie the bins together. So it has no pointwise form."
        )
    return terms


def predicted(fit: Fit) -> Callable[[np.random.Generator, Parameters], Array]:
    """Return the function that draws new values, as many as were measured."""
    if not isinstance(fit, UnbinnedFit):
        return fit._draw  # noqa: SLF001 - `simulate` would also build and check a new fit each time.
    data = _checked_data(fit)

    def draw_events(rng: np.random.Generator, parameters: Parameters) -> Array:
        # The fit's own way uses a far finer mesh, which takes a hundred times as long and shows in no plot.
        masses = data.weights * fit.curve(data.nodes, **parameters)
        below = np.cumsum(masses) - masses / 2
        return np.interp(rng.uniform(0, masses.sum(), data.events.size), below, data.nodes)

    return draw_events


def _checked_data(fit: Fit) -> Any:
    return fit._data.get()  # noqa: SLF001 - a public attribute would be a promise to users.


def _terms(fit: Fit, data: Any) -> ByPoint | None:
    from scipy.stats import binom

    if isinstance(fit, UnbinnedFit):
        return lambda parameters: _of_events(fit, parameters)
    if isinstance(fit, PoissonFit):
        return _below_best(fit, log_poisson(data.counts.events, data.counts.events))
    if isinstance(fit, EfficiencyFit):
        return _below_best(fit, binom.logpmf(fit.passed, fit.total, fit.passed / np.maximum(fit.total, 1)))
    if not isinstance(fit, GraphFit):
        return None
    if errors := data.asymmetric:
        bars = zip(errors.below.flat, errors.above.flat, strict=True)
        best = [GraphFit(np.zeros_like, [0], [0], sigma_below=low, sigma_above=high)() for low, high in bars]
        return _below_best(fit, np.array(best))
    return lambda parameters: _of_points(fit, data.smearing, parameters)


def _below_best(fit: Fit, best: Array) -> ByPoint:
    """A residual's square is twice what its value's log-likelihood lies below the best that is possible."""
    residuals = data_set_of(fit).residuals
    assert residuals is not None
    return lambda parameters: best.ravel() - 0.5 * np.ravel(residuals(parameters)[0]) ** 2


def _of_points(fit: GraphFit, smearing: Any, parameters: Parameters) -> Array:
    points = fit.points(**parameters)
    if smearing:
        lines = smearing.lines(fit.curve(smearing.nodes, **parameters))
        return smearing.log_densities(points.observed, points.above, *lines)
    return _log_gaussian(points.pulls, points.above)


def _given_the_others(fit: GraphFit, whitening: Array) -> ByPoint:
    precision = whitening.T @ whitening
    widths = np.diag(precision) ** -0.5
    return lambda parameters: _log_gaussian(
        widths * (precision @ (fit.y - fit.curve(fit.x, **parameters))), widths
    )


def _of_events(fit: UnbinnedFit, parameters: Parameters) -> Array:
    terms = np.log(fit.curve(fit.events, **parameters))
    return terms + (fit(**parameters) - terms.sum()) / terms.size


def _log_gaussian(pulls: Array, widths: Array) -> Array:
    return -0.5 * pulls**2 - np.log(widths * math.sqrt(2 * math.pi))
