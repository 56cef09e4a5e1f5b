"""The statistics of `cross_validate`: which figures are compared, and what counts as a difference."""

import itertools
import math
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.analysis.cross_validate.dependence import comparisons, dependence_figures
from batcore.errors import InputError
from batcore.results.cross_validation import CrossValidation, Figure
from batcore.results.marginal import Marginal, estimates_of, is_seldom_passed, spread_of
from batcore.results.record import columns_of
from batcore.results.result import Result
from batcore.stats.rounding import format_percent, format_value

# The promise is 1 %. The margin is for the Monte Carlo errors being estimates themselves.
FALSE_ALARMS = 0.001
FALSE_ALARMS_OF_CORRELATIONS = 0.0002
NEEDED_SHIFT = 0.25  # In standard deviations. It changes the digits that a paper would print.
# A shift this many errors beyond the threshold shows in 95 % of runs.
POWER = 1.645
MOST_MODES = 8


def compare_results(results: Mapping[str, Result], failures: Mapping[str, str]) -> CrossValidation:
    converged = {label: result for label, result in results.items() if result.converged}
    names = _shared_names(results)
    figures = [figure for name in names for figure in _figures(name, results, converged or results)]
    evidences = {
        label: r.evidence
        for label, r in results.items()
        if r.evidence and r.evidence.converged and not r.evidence.approximate
    }
    if len(evidences) > 1:
        values, errors = (
            {label: getattr(e, part) for label, e in evidences.items()} for part in ("log_evidence", "error")
        )
        figures.append(Figure("evidence", "ln Z", values, errors))
    pairs = list(itertools.combinations(converged, 2))
    threshold = _threshold(FALSE_ALARMS, len(pairs) * len(figures))
    # The correlations are many. They must pass a higher bar of their own, so that the other figures lose no power.
    bar = _threshold(FALSE_ALARMS_OF_CORRELATIONS, len(pairs) * comparisons(names))
    figures += dependence_figures(names, results, converged or results, max(bar / threshold, 1))
    largest = {frozenset(pair): max(abs(figure.difference(*pair)) for figure in figures) for pair in pairs}
    shift = max((detectable_shift(label, converged, threshold) for label in converged), default=math.inf)
    verdict: Any = "agree" if shift <= NEEDED_SHIFT else "inconclusive"
    return CrossValidation(
        "disagree" if any(size > threshold for size in largest.values()) else verdict,
        _outliers(list(converged), largest, threshold),
        tuple(label for label in results if label not in converged),
        failures,
        results,
        threshold,
        shift,
        tuple(figures),
    )


def _threshold(false_alarms: float, count: int) -> float:
    """Bonferroni's: in standard errors, what chance exceeds this often in any of so many comparisons."""
    return -statistics.NormalDist().inv_cdf(false_alarms / 2 / max(count, 1))


def detectable_shift(label: str, results: Mapping[str, Result], threshold: float) -> float:
    """The shift in this engine's least precise mean that would show beside the most precise other engine."""
    shifts = [0.0] if len(results) > 1 else [math.inf]
    for name in _shared_names(results) if len(results) > 1 else ():
        errors = {other: relative_error(result[name]) for other, result in results.items()}
        shifts.append((threshold + POWER) * math.hypot(errors.pop(label), min(errors.values())))
    return max(shifts)


def relative_error(marginal: Marginal) -> float:
    """How well the marginal's position is known, in units of its width."""
    error = marginal.mean_error if marginal.moments_reliable else marginal.quantile_error(0.5)
    return float(np.nan_to_num(error / spread_of(marginal), nan=1.0)) if marginal.std else 0.0


def _shared_names(results: Mapping[str, Result]) -> list[str]:
    """Derived quantities may differ between the results, but no parameter may be missing."""
    if not results:
        return []
    names = [
        name for name in next(iter(results.values())).names if all(name in r.names for r in results.values())
    ]
    for label, result in results.items():
        if (
            lacking := [name for name in columns_of(result, sampled_only=True) if name not in names]
            or not names
        ):
            what = "its parameters" if lacking is True else ", ".join(lacking)
            raise InputError(
                f"The results are of different models: not all of them have {what}, as {label!r} has."
            )
    return names


def _figures(name: str, results: Mapping[str, Result], trusted: Mapping[str, Result]) -> list[Figure]:
    marginals = {label: result[name] for label, result in results.items()}

    def figure(statistic: str, measure: Any) -> Figure:
        found = {label: measure(marginal) for label, marginal in marginals.items()}
        return Figure(
            name, statistic, *({label: pair[part] for label, pair in found.items()} for part in (0, 1))
        )

    def quantile(level: float) -> Figure:
        return figure(
            f"{format_percent(level)} quantile", lambda m: (m.quantile(level), m.quantile_error(level))
        )

    # A tail that spoils one engine's moments is there for all, even for one whose draws do not show it.
    if all(result[name].moments_reliable for result in trusted.values()):
        figures = [
            figure("mean", lambda m: (m.mean, m.mean_error)),
            figure("rms", lambda m: (m.std, m.std_error)),
        ]
    else:
        figures = [quantile(0.16), quantile(0.5), quantile(0.84)]
    figures += [
        quantile(level)
        for level in (0.05, 0.95)
        if not any(is_seldom_passed(result[name], level) for result in trusted.values())
    ]
    guide = max(
        (result[name] for result in trusted.values()),
        key=lambda m: (len(m.separate_modes()), estimates_of(m).usable_ess),
    )
    # The lightest mode's share follows from the others'.
    for mode in sorted(guide.separate_modes(), key=lambda mode: -mode.probability)[:-1][:MOST_MODES]:

        def share(marginal: Marginal, mode: Any = mode) -> tuple[float, float]:
            inside = (marginal.draws >= mode.lower) & (marginal.draws <= mode.upper)
            # An engine that never visits the mode has no scatter to show, but is no more precise for that.
            least = math.sqrt(mode.probability * (1 - mode.probability) / marginal.draws.size)
            found = estimates_of(marginal).error_of_mean(inside) or least * math.sqrt(
                marginal.draws.size / estimates_of(marginal).usable_ess
            )
            return float(inside.mean()), max(found, least)

        figures.append(figure(f"share near {format_value(mode.peak, estimates_of(guide).width)}", share))
    return figures


def _outliers(
    labels: list[str], largest: Mapping[frozenset[str], float], threshold: float
) -> tuple[str, ...]:
    """Take out the engine that differs most from the rest, until those left agree and are still a majority."""
    left = list(labels)
    while True:
        sizes = {a: sorted(largest[frozenset((a, b))] for b in left if b != a) for a in left}
        if not any(size > threshold for row in sizes.values() for size in row):
            return tuple(label for label in labels if label not in left)
        worst = max(left, key=lambda a: (sum(size > threshold for size in sizes[a]), sum(sizes[a])))
        # One disagreement alone does not say which of the two is off.
        if 2 * (len(left) - 1) <= len(labels) or sizes[worst][-2] < 0.7 * threshold:
            return ()
        left.remove(worst)
