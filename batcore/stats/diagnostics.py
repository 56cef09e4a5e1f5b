"""How much chains of draws can be trusted. Chains have the shape (chains, draws).

R-hat compares the spread within the halves of the chains with that between them, and the effective sample size (ESS)
comes from the autocorrelation. Both are taken of ranks, so that heavy tails do no harm: Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), Bayesian Analysis 16, 667. arviz-stats computes them; we only shorten and rank the chains.
"""

import math
from typing import Any

import numpy as np

from batcore.stats.types import Array

# Vehtari et al. ask for the good values. The others are our limits of what
# is usable: with 100 effective draws, a mean is known to a tenth of the rms.
WORST_R_HAT, GOOD_R_HAT = 1.05, 1.01
FEWEST_ESS, GOOD_ESS = 100, 400
FEWEST_DRAWS = 8  # In a chain. Each half needs four for an autocorrelation.
# Longer chains are averaged in blocks first, which keeps the error of a mean and saves the time of long FFTs.
LONGEST_SERIES = 100_000
# Enough for an R-hat that is within a few per cent of that of all the draws.
JUDGED_DRAWS = 8_000
# The scatter of this many batch means gives a rough ESS, good to 20 %, in a tenth of the time.
ROUGH_BATCHES = 64
# Up to this many draws each get the score of their own rank.
_RANKED_DRAWS = 20_000


def array_stats() -> Any:
    from arviz_stats.base import array_stats

    return array_stats


def mean_ess(chains: Array, longest: int = LONGEST_SERIES) -> float:
    """Return the number of independent draws that would fix the mean as well as these do.

    Examples
    --------
    >>> from batcore.plugin import mean_ess
    >>> 3000 < mean_ess(np.random.default_rng(1).normal(size=(4, 1000))) < 5000
    True
    """
    count, length = chains.shape
    spread = float(np.std(chains))
    if length < 4 or not 0 < spread < math.inf:
        return math.nan
    block = min(math.ceil(chains.size / longest), max(length // 500, 1))
    series = chains[:, length % block :].reshape(count, -1, block).mean(axis=2)
    # Scaled to unit spread, because arviz-stats mistakes tiny values, such as 1e-25, for a constant.
    series = (series - series.mean()) / spread
    variance = float(series.var())
    if variance == 0:
        return float(chains.size)
    return float(array_stats().ess(series, chain_axis=0, draw_axis=1, method="mean")) / variance


def bulk_ess(chains: Array) -> float:
    """Return the effective number of draws after rank normalisation (Vehtari et al. 2021).

    Examples
    --------
    >>> from batcore.plugin import bulk_ess
    >>> 3000 < bulk_ess(np.random.default_rng(1).standard_cauchy(size=(4, 1000))) < 5000
    True
    """
    return mean_ess(_normal_scores(chains))


def tail_ess(in_tail: Array, enough: float) -> float:
    """Return the ESS of the indicator that a draw lies in a tail; or a rough one, if that is well above `enough`."""
    share, length = in_tail.mean(), in_tail.shape[1] // max(ROUGH_BATCHES // len(in_tail), 1)
    if not 0 < share < 1:
        return math.inf
    if length:
        means = in_tail[:, : in_tail.shape[1] // length * length].reshape(-1, length).mean(axis=1)
        rough = means.size * share * (1 - share) / max(means.var(), 1e-300)
        # Batches that are shorter than a visit give about their own number, whatever the truth.
        if rough > 2 * max(enough, 2 * means.size):
            return float(rough)
    return float(np.nan_to_num(mean_ess(in_tail, JUDGED_DRAWS), nan=np.inf, posinf=np.inf))


def r_hat(chains: Array) -> float:
    """Return the rank-normalised split R-hat (Vehtari et al. 2021), from thinned draws if they are many.

    Examples
    --------
    >>> from batcore.plugin import r_hat
    >>> r_hat(np.random.default_rng(1).normal(size=(4, 1000))) < 1.01
    True
    """
    chains = thinned(chains)
    if len(chains) == 1:
        chains = chains[0, chains.size % 2 :].reshape(2, -1)
    if chains.shape[1] < 4 or not np.ptp(chains) > 0:
        return math.nan
    with np.errstate(all="ignore"):
        standard = (chains - np.median(chains)) / np.ptp(chains)
        half = chains.shape[1] // 2
        halves = np.vstack([standard[:, :half], standard[:, -half:]])
        # The method "rank" of arviz-stats gives the same, but takes three times as long over the ranks.
        return max(
            float(array_stats().rhat(_normal_scores(values), chain_axis=0, draw_axis=1, method="identity"))
            for values in (halves, np.abs(halves - np.median(halves)))
        )


def thinned(chains: Array) -> Array:
    """Evenly spaced draws, enough to judge convergence by."""
    return chains[:, :: max(chains.shape[1] // max(JUDGED_DRAWS // len(chains), 1000), 1)]


def weights_ess(log_weights: Array) -> float:
    """Return Kish's effective number of weighted draws.

    Examples
    --------
    >>> from batcore.plugin import weights_ess
    >>> weights_ess(np.array([0.0, 0.0, -np.inf]))
    2.0
    """
    if not np.max(log_weights) > -np.inf:
        return 0.0
    weights = np.exp(log_weights - np.max(log_weights))
    return float(weights.sum() ** 2 / np.square(weights).sum())


def _normal_scores(chains: Array) -> Array:
    """The normal quantile of each draw's rank, by Blom's formula. Long chains use a short table, to spare a sort."""
    from scipy.special import ndtri

    flat = chains.ravel()
    if flat.size <= _RANKED_DRAWS:
        _, inverse, counts = np.unique(flat, return_inverse=True, return_counts=True)
        return ndtri((np.cumsum(counts) - (counts - 1) / 2 - 0.375) / (flat.size + 0.25))[inverse].reshape(
            chains.shape
        )
    ordered = np.sort(flat[:: max(flat.size // LONGEST_SERIES, 1)])
    values, first, counts = np.unique(ordered, return_index=True, return_counts=True)
    scores = ndtri((first + (counts + 1) / 2 - 0.375) / (ordered.size + 0.25))
    if values.size > _RANKED_DRAWS:
        nodes = np.unique(
            np.searchsorted(scores, np.linspace(scores[0], scores[-1], 64)).clip(0, values.size - 1)
        )
        values, scores = values[nodes], scores[nodes]
    return np.interp(flat, values, scores).reshape(chains.shape)
