"""Counts that are predicted by templates with statistical errors of their own.

The problem is that of Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219. As in Argüelles, Schneider and Yuan,
arXiv:1901.04645, each bin's true mean has a gamma distribution and is integrated out, which leaves a negative binomial.

It departs from them twice. The gamma has the predicted mean (their L_Mean), since the one event that their L_Eff adds
to each bin biases the yields low. And a yield is a number of events, which the chance size of its template's sample
cannot change. So the error of each template's sum is taken out again, to second order; left in, it makes a 68 %
interval cover up to 84 %.
"""

from typing import Any

import numpy as np

from batcore.model.likelihoods.poisson import TINY, Counts, log_poisson
from batcore.stats.types import Array

# A bin with this relative variance is exact for any count that a float holds.
_LEAST_VARIANCE = 1e-30
# This share of each sum's variance is taken out. The rest keeps a matrix positive at absurd yields.
_NEARLY_ALL = 1 - 1e-9
# From here on, two terms of Stirling's series are good to 1e-13, and better than the difference of large logarithms.
_STIRLING = 100.0


class TemplateErrors:
    """Templates and their variances, a row for each. `parts` are the events that each gives to each bin."""

    def __init__(self, templates: Array, variances: Array):
        self._shapes = templates / templates.sum(axis=1, keepdims=True)
        self._relative = (np.sqrt(variances) / np.where(templates > 0, templates, np.inf)) ** 2
        with np.errstate(divide="ignore"):
            effective = np.sum(1 / self._relative, axis=1, where=templates > 0)
        # Both terms are 1 / events if a template's weights are alike in all bins. If they are not, this is the
        # least by which fixing the sum narrows the yield.
        of_sum = np.maximum(2 / effective - np.sum(self._relative * self._shapes**2, axis=1), 0)
        self._error_of_sum = np.sqrt(_NEARLY_ALL * of_sum)[:, None] * (templates > 0)

    def log_likelihood(self, counts: Counts, parts: Any) -> Any:
        ratios, rest = self.split(counts, parts)
        return np.sum(ratios) + rest

    def split(self, counts: Counts, parts: Any) -> tuple[Any, Any]:
        """Return minus half the deviance of each bin, and the rest of the log-likelihood."""
        means = np.sum(parts, axis=0)
        plain = counts.log_ratios(np.reshape(means, counts.values.shape) * counts.unit).ravel()
        gains, rest = self._beyond_poisson(counts.events.ravel(), parts, means)
        return plain + gains, rest + counts.saturated

    def scores(self, events: Array, parts: Array) -> Array:
        """Return the log-likelihood of each row of `events`."""
        means = parts.sum(axis=0)
        gains, rest = self._beyond_poisson(events, parts, means)
        return np.sum(log_poisson(events, means) + gains, axis=-1) + rest

    def draw(self, rng: np.random.Generator, parts: Array, size: int) -> Array:
        """Return rows of events, each from true shapes that are drawn within the templates' errors."""
        variances = self._relative + _LEAST_VARIANCE
        factors = rng.gamma(1 / variances, variances, (size, *variances.shape)) + TINY
        factors /= np.sum(factors * self._shapes, axis=-1, keepdims=True)
        return rng.poisson(np.maximum(np.sum(factors * parts, axis=1), 0))

    def _beyond_poisson(self, events: Array, parts: Any, means: Any) -> tuple[Any, Any]:
        is_filled = means > TINY
        excess = np.where(is_filled, events - means, 0.0)
        means = np.where(is_filled, means, 1.0)
        shares = np.where(is_filled, parts / means, 0.0)
        simulated = 1 / (np.sum(shares * shares * self._relative, axis=0) + _LEAST_VARIANCE)
        both = events + simulated
        gains = both * np.log1p(excess / (means + simulated)) - excess
        widening = _stirling_rest(both) - _stirling_rest(simulated) - 0.5 * np.log1p(events / simulated)

        # Given the counts, the templates' sums have these means and this covariance, in units of their errors.
        sums = shares * self._error_of_sum
        weighted = sums / (1 + means / simulated)
        moved = np.matmul(excess, weighted.T)
        covariance = np.eye(len(self._shapes)) - np.matmul(weighted * means, sums.T)
        return gains, np.sum(widening, axis=-1) + _log_ratio_at_zero(moved, covariance)


def _log_ratio_at_zero(mean: Any, covariance: Any) -> Any:
    """Return the log of a Gaussian's density at 0 over the standard one's, an axis at a time.

    For a few templates that compiles to far less work than a call of LAPACK for each point.
    """
    total: Any = 0.0
    for axis in range(covariance.shape[0]):
        variance, row = covariance[axis, axis], covariance[axis]
        total = total - 0.5 * (mean[..., axis] ** 2 / variance + np.log(variance))
        mean = mean - mean[..., axis, None] * row / variance
        covariance = covariance - row[:, None] * row / variance
    return total


def _stirling_rest(x: Any) -> Any:
    """Return ln Γ(x) less Stirling's formula."""
    from scipy.special import gammaln

    small, large = np.minimum(x, _STIRLING), np.maximum(x, _STIRLING)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    return np.where(x < _STIRLING, direct, (1 - 1 / (30 * large * large)) / (12 * large))
