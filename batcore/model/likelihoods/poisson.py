"""Poisson counts: what CountFit, HistogramFit and TemplateFit share.

The log-likelihood is summed as each bin's ratio to its best possible value, and the pulls are the signed roots of
those terms (Baker and Cousins, Nucl. Instrum. Meth. 221 (1984) 437). Error bars are the central intervals of
Garwood, Biometrika 28 (1936) 437.
"""

from typing import Any

import numpy as np

from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.checks import count_array
from batcore.model.likelihoods.discrete import draw_log_masses
from batcore.model.likelihoods.fit import Fit, ScoreSampler, require_possible
from batcore.model.likelihoods.points import ONE_SIGMA_TAIL, Points
from batcore.stats.types import Array

# The logarithm's argument is held between these, so that neither it nor its gradient is ever NaN.
TINY, HUGE = 1e-300, 1e300


class Counts:
    """Observed counts, with the constants of their log-likelihood."""

    def __init__(self, counts: Any) -> None:
        self.values = count_array("counts", counts)
        self._inverse = 1 / np.maximum(self.values, 1)
        self._least_mean = np.where(self.values > 0, TINY, 0.0)
        self._saturated = float(np.sum(log_poisson(self.values, self.values)))

    def log_ratios(self, means: Any) -> Any:
        """Return each count's log-likelihood less its greatest, which stays precise for large counts."""
        log_share = np.log(np.minimum(np.maximum(means * self._inverse, TINY), HUGE))
        return np.where(means < self._least_mean, -np.inf, self.values * log_share + (self.values - means))

    def log_likelihood(self, means: Any) -> Any:
        return np.sum(self.log_ratios(means)) + self._saturated

    def points(
        self, x: Array, x_error: Array, means: Array, label: str, unit: Any = 1.0, has_curve: bool = True
    ) -> Points:
        """Return the counts with Garwood's central intervals, all divided by `unit`."""
        from scipy.special import gammaincinv

        counts = self.values.ravel()
        lower = np.where(counts > 0, gammaincinv(np.maximum(counts, 1), ONE_SIGMA_TAIL), 0)
        upper = gammaincinv(counts + 1, 1 - ONE_SIGMA_TAIL)
        pulls = deviance_pulls(self.values - means, self.log_ratios(means)).ravel()
        observed, below, above, expected = (
            np.array([counts, counts - lower, upper - counts, means.ravel()]) / unit
        )
        return Points(x, x_error, observed, below, above, expected, pulls, label, has_curve)


class PoissonFit(Fit):
    """A fit of counts. A subclass says what it expects in each bin."""

    _measured = "counts"
    _data: Any

    @property
    def counts(self) -> Array:
        """The observed counts."""
        return self._data.get().counts.values

    def __call__(self, /, **parameters: Any) -> float:
        data = self._data.get()
        return data.counts.log_likelihood(self._means(data, parameters))

    def _means(self, data: Any, parameters: Parameters) -> Any:
        raise NotImplementedError

    def _possible_means(self, parameters: Parameters) -> Array:
        return possible_means(self._means(self._data.get(), parameters), parameters)

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        return np.asarray(rng.poisson(self._possible_means(parameters)))

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        means = self._possible_means(parameters).ravel()
        return lambda rng, size: draw_log_masses(rng, size, rng.poisson, log_poisson, (means,), means, np.inf)

    def _scores(self, data_sets: Array, parameters: Parameters) -> Array:
        means = self._possible_means(parameters).ravel()
        return np.sum(log_poisson(count_array("ensembles", data_sets), means), axis=1)


def possible_means(means: Any, parameters: Parameters) -> Array:
    # NumPy draws no Poisson number with a mean above 9e18.
    return require_possible(means, (means >= 0) & (means < 1e18), "an expected count", parameters)


def log_poisson(counts: Any, means: Any) -> Array:
    from scipy.special import gammaln, xlogy

    return xlogy(counts, means) - means - gammaln(counts + 1.0)


def deviance_pulls(excess: Array, log_ratios: Array) -> Array:
    return np.sign(excess) * np.sqrt(np.maximum(-2 * log_ratios, 0))
