"""Poisson counts: what CountFit, HistogramFit and TemplateFit share.

The log-likelihood is summed as each bin's ratio to its best possible value, and the pulls are the signed roots of
those terms (Baker and Cousins, Nucl. Instrum. Meth. 221 (1984) 437). Error bars are the central intervals of
Garwood, Biometrika 28 (1936) 437.

Weighted counts follow the scaled Poisson distribution of Bohm and Zech, arXiv:1309.1287. A bin whose weights add
up to W, and their squares to V, is taken to hold W²/V events of the one weight V/W: that has the right mean and
variance. Plain counts are the case in which every weight is 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.errors import DataError
from batcore.model.likelihoods import checks
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.discrete import draw_log_masses
from batcore.model.likelihoods.fit import Fit, ScoreSampler, require_possible
from batcore.model.likelihoods.foreign_histograms import variances_of
from batcore.model.likelihoods.points import ONE_SIGMA_TAIL, Points
from batcore.stats.types import Array

# The logarithm's argument is held between these, so that neither it nor its gradient is ever NaN.
TINY, HUGE = 1e-300, 1e300


@dataclass(frozen=True)
class KnownWeights:
    """Given in place of variances for simulated counts, which have the weights of the data that they imitate."""

    values: Array


class Counts:
    """Observed counts, with the constants of their log-likelihood. `events` are the counts over their weights."""

    def __init__(self, counts: Any, variances: Any = None) -> None:
        variances = variances_of("counts", counts) if variances is None else variances
        self.weights: Array | None = None
        if variances is None:
            self.values = self.events = checks.count_array("counts", counts, ", unless variances= is given")
        else:
            self.values = checks.sum_array("counts", counts)
            self.weights = _weights(self.values, variances)
            self.events = self.values / self.weights
        self._inverse = 1 / np.where(self.events > 0, self.events, 1)
        self._least_mean = np.where(self.events > 0, TINY, 0.0)
        self.saturated = float(np.sum(log_poisson(self.events, self.events)))

    @property
    def known_weights(self) -> KnownWeights | None:
        return None if self.weights is None else KnownWeights(self.weights)

    @property
    def unit(self) -> Any:
        """The count that one event makes."""
        return 1.0 if self.weights is None else self.weights

    def in_events(self, counts: Any) -> Any:
        return counts if self.weights is None else counts / self.weights

    def log_ratios(self, means: Any) -> Any:
        """Return each count's log-likelihood less its greatest, which stays precise for large counts."""
        means = self.in_events(means)
        log_share = np.log(np.minimum(np.maximum(means * self._inverse, TINY), HUGE))
        return np.where(means < self._least_mean, -np.inf, self.events * log_share + (self.events - means))

    def log_likelihood(self, means: Any) -> Any:
        return np.sum(self.log_ratios(means)) + self.saturated

    def residuals(self, means: Array) -> tuple[Array, float]:
        return deviance_pulls(self.values - means, self.log_ratios(means)), self.saturated

    def points(
        self, x: Array, x_error: Array, means: Array, label: str, unit: Any = 1.0, has_curve: bool = True
    ) -> Points:
        """Return the counts with Garwood's central intervals, all divided by `unit`."""
        from scipy.special import gammaincinv

        counts, events = self.values.ravel(), self.events.ravel()
        weights = 1.0 if self.weights is None else self.weights.ravel()
        lower = weights * np.where(events > 0, gammaincinv(np.maximum(events, TINY), ONE_SIGMA_TAIL), 0)
        upper = weights * gammaincinv(events + 1, 1 - ONE_SIGMA_TAIL)
        pulls = deviance_pulls(self.values - means, self.log_ratios(means)).ravel()
        observed, below, above, expected = (
            np.array([counts, counts - lower, upper - counts, means.ravel()]) / unit
        )
        return Points(x, x_error, observed, below, above, expected, pulls, label, has_curve)


def _weights(counts: Array, variances: Any) -> Array:
    """Return the one weight that stands for those of each bin. An empty bin takes it from its neighbours."""
    if isinstance(variances, KnownWeights):
        checks.require_same_shape("counts", counts, "the data", variances.values)
        return variances.values
    variances = checks.finite_array("variances", variances)
    checks.require_same_shape("variances", variances, "counts", counts)
    is_filled = counts > 0
    checks.require("variances", variances, variances >= 0, "a sum of squared weights cannot be negative")
    checks.require("variances", variances, (variances > 0) | ~is_filled, "that bin's count is above 0")
    if not is_filled.any():
        raise DataError(
            "Every count is 0, so the variances do not show what an event weighs. Leave them out, and divide "
            "the prediction by that weight."
        )
    filled = np.flatnonzero(is_filled)
    weights = variances[is_filled] / counts[is_filled]
    return np.interp(np.arange(counts.size), filled, weights).reshape(counts.shape)


class PoissonFit(Fit):
    """A fit of counts. A subclass says what it expects in each bin."""

    _measured = "counts"

    @property
    def counts(self) -> Array:
        """The observed counts."""
        return self._counts.values

    def __call__(self, /, **parameters: Any) -> float:
        data = self._data.get()
        return data.counts.log_likelihood(self._means(data, parameters))

    @property
    def _counts(self) -> Counts:
        return self._data.get().counts

    def _means(self, data: Any, parameters: Parameters) -> Any:
        raise NotImplementedError

    def _impossible(self, parameters: Parameters) -> Any:
        return self._counts.log_ratios(self._means(self._data.get(), parameters)) == -np.inf

    def _expected_events(self, parameters: Parameters) -> Array:
        return possible_means(self._counts.in_events(self._means(self._data.get(), parameters)), parameters)

    def _residuals(self, parameters: Parameters) -> tuple[Array, float]:
        data = self._data.get()
        return data.counts.residuals(self._means(data, parameters))

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        return np.asarray(rng.poisson(self._expected_events(parameters))) * self._counts.unit

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        means = self._expected_events(parameters).ravel()
        return lambda rng, size: draw_log_masses(rng, size, rng.poisson, log_poisson, (means,), means, np.inf)

    def _scores(self, data_sets: Array, parameters: Parameters) -> Array:
        means = self._expected_events(parameters).ravel()
        return np.sum(log_poisson(self._events_of(data_sets), means), axis=1)

    def _events_of(self, data_sets: Array) -> Array:
        weights = self._counts.weights
        if weights is None:
            return checks.count_array("ensembles", data_sets)
        return checks.sum_array("ensembles", data_sets) / weights.ravel()


def possible_means(means: Any, parameters: Parameters) -> Array:
    # NumPy draws no Poisson number with a mean above 9e18.
    return require_possible(means, (means >= 0) & (means < 1e18), "an expected count", parameters)


def log_poisson(counts: Any, means: Any) -> Array:
    from scipy.special import gammaln, xlogy

    return xlogy(counts, means) - means - gammaln(counts + 1.0)


def deviance_pulls(excess: Array, log_ratios: Array) -> Array:
    return np.sign(excess) * np.sqrt(np.maximum(-2 * log_ratios, 0))
