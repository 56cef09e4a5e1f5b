"""Comparing how the quantities vary together, which equal marginals leave open.

Each quantity gives two scores: its rank among the draws of all engines, and that rank's distance from the middle.
Correlations of ranks show a tilt, and those with distances a bend or a funnel. Ranks make them safe from heavy tails.
The Monte Carlo error of a correlation is that of the mean of its influence function, by the delta method.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from batcore.results.cross_validation import Figure
from batcore.results.marginal import estimates_of, on_line
from batcore.results.result import Result
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

# All correlations are compared roughly, and only this many, which differ most, get their errors worked out.
KEPT_FIGURES = 12
# Evenly spaced draws of each engine: enough to see a correlation differ by 0.04, and within 16 megabytes of scores.
MOST_DRAWS, FEWEST_DRAWS, MOST_VALUES = 20_000, 1000, 1_000_000


def comparisons(names: list[str]) -> int:
    return 2 * len(names) * (len(names) - 1)


@single_threaded()
def dependence_figures(
    names: list[str], results: Mapping[str, Result], trusted: Mapping[str, Result], widening: float
) -> list[Figure]:
    """The correlations that differ most between the trusted results. Their errors are multiplied by `widening`."""
    if len(names) < 2:
        return []
    scores = _scores(names, results)
    matrices = {}
    for label, rows in scores.items():
        flat = rows.reshape(len(rows), -1)
        matrices[label] = flat @ flat.T / flat.shape[1]
    # Fisher's transformation gives all correlations about the same error.
    gaps = np.ptp([np.arctanh(0.9999 * matrices[label]) for label in trusted], axis=0)
    first, second = np.triu_indices(len(gaps), 1)
    pairs = np.flatnonzero(first // 2 != second // 2)
    figures = []
    for pair in np.sort(pairs[np.argsort(-gaps[first, second][pairs])[:KEPT_FIGURES]]):
        i, j = first[pair], second[pair]
        values, errors = {}, {}
        for label, rows in scores.items():
            x, y, rho = rows[i], rows[j], float(matrices[label][i, j])
            if x.any() and y.any():
                one, other = (estimates_of(results[label][names[k // 2]]) for k in (i, j))
                error = one.error_of_mean(x * y - rho * (x**2 + y**2) / 2)
                # One effective draw can move a correlation this far, even if none has yet.
                least = 1 / min(one.usable_ess, other.usable_ess, x.size)
                values[label], errors[label] = rho, widening * math.hypot(error, least)
        labels = (f"spread of {names[k // 2]}" if k % 2 else names[k // 2] for k in (i, j))
        figures.append(Figure(" with ".join(labels), "rank correlation", values, errors))
    return figures


def _scores(names: list[str], results: Mapping[str, Result]) -> dict[str, Array]:
    """For each result, standardised scores of shape (2 × names, chains, draws). A constant's are zero."""
    from scipy.stats import rankdata

    size = max(min(MOST_DRAWS, MOST_VALUES // len(names)), FEWEST_DRAWS)
    rows: dict[str, list[Array]] = {label: [] for label in results}
    for name in names:
        parts = [r[name].draws[:, :: math.ceil(r[name].draws.size / size)] for r in results.values()]
        # A circle is cut at the same place for all.
        parts = [on_line(next(iter(results.values()))[name], part) for part in parts]
        ranks = rankdata(np.concatenate([part.ravel() for part in parts]))
        ends = itertools.pairwise(np.cumsum([0, *(part.size for part in parts)]))
        for label, part, (start, stop) in zip(results, parts, ends, strict=True):
            centred = (ranks[start:stop] - (ranks.size + 1) / 2).reshape(part.shape)
            rows[label] += [(s - s.mean()) / (s.std() or 1) for s in (centred, np.abs(centred))]
    return {label: np.array(scores) for label, scores in rows.items()}
