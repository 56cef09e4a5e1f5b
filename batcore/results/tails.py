"""What the tails of the draws spoil: a mean and an rms if they are heavy, a limit if they were seldom visited.

A tail that falls as a Pareto distribution of shape k has no variance from k = 0.5 on, and no mean from k = 1 (Vehtari,
Simpson, Gelman, Yao and Gabry 2024, JMLR 25). A quantile is as good as the effective number of draws on its far side
(the tail ESS of Vehtari et al. 2021, Bayesian Analysis 16, 667). Neither touches other figures, so both give notes.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from batcore.results.findings import Finding, note, some_of, spoiling_moments
from batcore.stats.diagnostics import FEWEST_DRAWS, FEWEST_ESS, GOOD_ESS, mean_ess, tail_ess, thinned
from batcore.stats.types import Array
from batcore.stats.weights import tail_shape

TAIL = 0.05  # The share of each tail, as in Vehtari et al.
# A kurtosis up to this is ordinary: an exponential has 9. The test is quick, and spares most quantities the others.
ORDINARY_KURTOSIS = 15
# A little below the 0.5 at which the variance ends, since the fitted shape scatters by 0.05 to 0.1.
HEAVY_SHAPE = 0.45
LAST_DRAWS = (
    20  # Effective ones. Their shape is good to a quarter of itself, so half of it is two errors off.
)
# A variance that rests on fewer effective draws than this is that of a few outliers, whatever the shape.
FEWEST_IN_VARIANCE = 10
# A run usually lacks the rare draws that matter most, so the error of the mean that it shows is too small.
# This many are added, with which two errors cover the mean of a Pareto tail of k = 0.6 in over 90 % of runs.
ADDED_MEAN_ERRORS = 3


def judge_tails(
    columns: Mapping[str, Array], ess_limits: Mapping[str, float], known: Iterable[Finding] = ()
) -> list[Finding]:
    """Return the notes on the tails of each label's chains, leaving out what the `known` findings imply."""
    columns = {label: chains for label, chains in columns.items() if chains.shape[1] >= FEWEST_DRAWS}
    # The tail ESS below which there is something new to say, where the chains as a whole were found wanting.
    wanted = {
        label: 0 if found.is_problem else FEWEST_ESS
        for found in sorted(known, key=lambda found: found.is_problem)
        if found.code in ("ess", "r_hat", "stuck")
        for label in found.quantities
    }
    sizes, errors = {}, {}
    for label, chains in columns.items():
        limit, enough = ess_limits.get(label, math.inf), wanted.get(label, GOOD_ESS)
        ends = np.quantile(thinned(chains), [TAIL, 1 - TAIL])
        size = min(tail_ess(chains <= ends[0], enough), tail_ess(chains >= ends[1], enough))
        if size < enough:
            sizes[label] = min(size, limit)
        if _has_heavy_tail(chains, limit):
            errors[label] = (ADDED_MEAN_ERRORS / math.sqrt(min(mean_ess(chains), limit)), 1.0)
    return _seldom_visited(sizes) + _heavy(errors)


def _has_heavy_tail(chains: Array, ess_limit: float) -> bool:
    lowest, highest = chains.min(), chains.max()
    if not 0 < highest - lowest < math.inf:
        return False
    squares = np.square((chains - chains.mean()) / (highest - lowest))
    kurtosis = np.square(squares).mean() / squares.mean() ** 2
    # A condition has only two values, and so no tail, however rare one of them is.
    if kurtosis <= ORDINARY_KURTOSIS or np.all((chains == lowest) | (chains == highest)):
        return False
    # Kish's effective number of the squares, as weights, is their number over the kurtosis.
    ess = min(mean_ess(squares), ess_limit)
    if ess / kurtosis < FEWEST_IN_VARIANCE:
        return True
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.sort(np.log(np.abs(chains - np.median(chains))), axis=None)
        # Hill's estimate of the shape, from the very last draws. It is low where a tail ends, as at a bound.
        last = logs[-math.ceil(LAST_DRAWS * max(logs.size / ess, 1)) - 1 :]
        return bool(last[1:].mean() - last[0] > HEAVY_SHAPE / 2 and HEAVY_SHAPE < tail_shape(logs) < math.inf)


def _seldom_visited(sizes: Mapping[str, float]) -> list[Finding]:
    if not sizes:
        return []
    low = sorted(sizes, key=lambda label: sizes[label])
    found = f"The tail ESS is {sizes[low[0]]:.0f} for {low[0]}"
    if bad := [label for label in low if sizes[label] < FEWEST_ESS]:
        text = f"{found}, below {FEWEST_ESS}: limits and outer quantiles of {some_of(bad)} are unreliable."
        return [note("tail_ess", text, *bad)]
    return [note("tail_ess", f"{found}, below {GOOD_ESS}. More draws are advised for limits.", *low)]


def _heavy(errors: Mapping[str, tuple[float, float]]) -> list[Finding]:
    text = (
        f"The mean and rms of {some_of(list(errors))} are unreliable: a few far draws set them, and the variance may "
        "not exist. The median and the intervals stand."
    )
    return [spoiling_moments(note("heavy_tail", text), errors)] if errors else []
