"""Counts in bins, over which the curve is integrated."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from batcore.model.likelihoods import checks
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.fit import CurveFit
from batcore.model.likelihoods.foreign_histograms import edges_of
from batcore.model.likelihoods.points import Points
from batcore.model.likelihoods.poisson import Counts, PoissonFit
from batcore.model.likelihoods.quadrature import coarseness_problems, gauss_rule, refinement, subdivide
from batcore.model.likelihoods.watched import Watched
from batcore.model.units import unit_of
from batcore.stats.types import Array

# With eight nodes each, these resolve a peak as narrow as 1/600 of the range, however few the bins.
_LEAST_STEPS_IN_ALL = 128


class _HistogramData:
    def __init__(self, edges: Any, counts: Any, steps: int | None, variances: Any = None) -> None:
        self.units = unit_of(edges), None
        self.counts = Counts(counts, variances)
        self.edges = checks.edge_array(edges_of(counts) if edges is None else edges, self.counts.values)
        bins = self.edges.size - 1
        self.steps = steps or math.ceil(_LEAST_STEPS_IN_ALL / bins)
        nodes, weights = gauss_rule(subdivide(self.edges, self.steps))
        self.nodes = checks.read_only(nodes.ravel())
        self.weights = weights.reshape(bins, -1)


class HistogramFit(PoissonFit, CurveFit):
    """A histogram whose Poisson means are the integrals of ``f(x, **parameters)`` over its bins.

    Parameters
    ----------
    f : callable
        Takes an array of positions, then the parameters by name, and returns counts per unit of x.
    edges : array_like or None
        The bins' edges, rising; one more than there are counts. None takes them from a histogram.
    counts : array_like or histogram
        Whole numbers, none negative; or with `variances`, each bin's sum of weights. A histogram of hist,
        boost-histogram or uproot brings its own variances.
    variances : array_like, optional
        For weighted counts, each bin's sum of squared weights.
    steps : int, optional
        Each bin is integrated in this many equal steps of eight Gauss–Legendre nodes, which resolves a
        peak whose standard deviation is a fifth of a step. The default makes at least 128 steps in all.
        A run reports a problem if a finer rule would change the likelihood.

    Raises
    ------
    DataError
        Naming the array and the first position that is at fault.

    Examples
    --------
    >>> def bell(x, n):
    ...     return n * np.exp(-x**2 / 2) / np.sqrt(2 * np.pi)
    >>> fit = bat.HistogramFit(bell, [-5, -1, 1, 2, 5], [160, 680, 135, 25])
    >>> (fit.points(n=1000).expected * np.diff(fit.edges)).round(1)
    array([158.7, 682.7, 135.9,  22.7])
    """

    def __init__(
        self,
        f: Callable[..., Any],
        edges: Any,
        counts: Any,
        *,
        variances: Any = None,
        steps: int | None = None,
    ) -> None:
        super().__init__(f)
        self._data = Watched(_HistogramData, edges, counts, checks.check_steps(steps), variances)

    @property
    def edges(self) -> Array:
        """The bins' edges."""
        return self._data.get().edges

    def points(self, /, **parameters: Any) -> Points:
        """Return the counts and their expectation, both per unit of x as `f` is, and the pulls."""
        data = self._data.get()
        widths = np.diff(data.edges)
        means = np.asarray(self._means(data, parameters))
        return data.counts.points(
            data.edges[:-1] + widths / 2, widths / 2, means, "Counts per unit x", widths
        )

    def problems(self, /, **parameters: Any) -> list[str]:
        """Return a sentence if the integral over the bins is too coarse at these parameters."""
        data = self._data.get()
        steps = data.steps * refinement(data.steps * self._size)
        fine = _HistogramData(data.edges, self.counts, steps, data.counts.known_weights)
        finer = fine.counts.log_likelihood(self._means(fine, parameters))
        return coarseness_problems(
            f"The integral over the bins of {self!r}", self(**parameters), finer, data.steps
        )

    def _means(self, data: _HistogramData, parameters: Parameters) -> Any:
        density = self._evaluate(data.nodes, data.nodes.shape, parameters)
        return np.sum(np.reshape(density, data.weights.shape) * data.weights, axis=1)

    def _with_data(self, measured: Any) -> Self:
        data = self._data.get()
        return type(self)(self.f, data.edges, measured, variances=data.counts.known_weights, steps=data.steps)
