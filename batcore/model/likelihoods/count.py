"""Counts at given positions."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.checks import position_array
from batcore.model.likelihoods.fit import CurveFit, axis_of
from batcore.model.likelihoods.points import Points
from batcore.model.likelihoods.poisson import Counts, PoissonFit
from batcore.model.likelihoods.watched import Watched
from batcore.model.units import unit_of
from batcore.stats.types import Array


class _CountData:
    def __init__(self, x: Any, counts: Any, variances: Any = None) -> None:
        self.units = unit_of(x), None
        self.counts = Counts(counts, variances)
        self.x = position_array(x, "counts", self.counts.values)


class CountFit(PoissonFit, CurveFit):
    """Poisson counts whose means are ``f(x, **parameters)``.

    A negative mean is impossible: the log-likelihood is −∞. An empty bin that expects nothing adds 0.

    Parameters
    ----------
    f : callable
        Takes the array `x`, then the parameters by name, and returns the expected counts.
    x : array_like
        The position of each count. It may have a further first or last axis of several coordinates.
    counts : array_like or histogram
        Whole numbers, none negative; or with `variances`, each bin's sum of weights. A histogram of hist,
        boost-histogram or uproot brings its own variances.
    variances : array_like, optional
        For weighted counts, each bin's sum of squared weights.

    Raises
    ------
    DataError
        Naming the array and the first position that is at fault.

    Examples
    --------
    >>> fit = bat.CountFit(lambda x, s: s * x, [0, 1, 1], [0, 3, 5])
    >>> print(f"{fit(s=4):.3f}")
    -3.489
    """

    def __init__(self, f: Callable[..., Any], x: Any, counts: Any, *, variances: Any = None) -> None:
        super().__init__(f)
        self._data = Watched(_CountData, x, counts, variances)

    @property
    def x(self) -> Array:
        """The position of each count."""
        return self._data.get().x

    def points(self, /, **parameters: Any) -> Points:
        """Return the counts with their errors, the expectation at these parameters, and the pulls."""
        data = self._data.get()
        axis, has_curve = axis_of(data.x, data.counts.values)
        means = np.asarray(self._means(data, parameters))
        return data.counts.points(axis, np.zeros(axis.size), means, "Counts", has_curve=has_curve)

    def _means(self, data: _CountData, parameters: Parameters) -> Any:
        return self._evaluate(data.x, data.counts.values.shape, parameters)

    def _with_data(self, measured: Any) -> Self:
        return type(self)(self.f, self.x, measured, variances=self._counts.known_weights)
