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
from batcore.results.marginal import (
    Marginal,
    distance,
    estimates_of,
    is_seldom_passed,
    line_of,
    on_line,
    period_in,
    spread_of,
    value_text,
)
from batcore.results.record import columns_of
from batcore.results.result import Result
from batcore.stats.rounding import format_percent

# The promise is 1 %. The margin is for the Monte Carlo errors being estimates themselves.
FALSE_ALARMS = 0.001
FALSE_ALARMS_OF_CORRELATIONS = 0.0002
NEEDED_SHIFT = 0.25  # In standard deviations. It changes the digits that a paper would print.
# A shift this many errors beyond the threshold shows in 95 % of runs.
POWER = 1.645
MOST_MODES = 8
# Where one value of a whole number holds more than this, the errors of its mean and rms rest on a few visits to others.
NEARLY_CERTAIN = 0.9
# As a share of the period. A mean that is known worse has hardly any direction, and its error is not Gaussian.
WIDEST_ERROR_ON_CIRCLE = 0.02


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
    marginal = line_of(marginal)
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
        sampled = columns_of(result, sampled_only=True) if names else result.names
        if lacking := [name for name in sampled if name not in names]:
            what = ", ".join(lacking[:8]) + ", …" * (len(lacking) > 8)
            raise InputError(f"The results are of different models: {label!r} has {what}, but not all do.")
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

    believed = [result[name] for result in trusted.values()]
    guide = max(believed, key=lambda m: (len(m.separate_modes()), estimates_of(m).usable_ess))
    tails = [level for level in (0.05, 0.95) if not any(is_seldom_passed(m, level) for m in believed)]
    # A tail that spoils one engine's moments is there for all, even for one whose draws do not show it.
    has_moments = all(
        m.moments_reliable
        and max((m.probabilities or {0: 0}).values()) <= NEARLY_CERTAIN
        and not m.mean_error > WIDEST_ERROR_ON_CIRCLE * (period_in(m) or math.inf)
        for m in believed
    )
    moments = {
        "mean": lambda m: (
            guide.mean + distance(guide, guide.mean, m.mean) if period_in(guide) else m.mean,
            m.mean_error,
        ),
        "rms": lambda m: (m.std, m.std_error),
    }
    figures = [figure(*pair) for pair in moments.items()] if has_moments else []
    if guide.probabilities or period_in(guide):
        figures += _shares_below(name, results, believed, [0.16, 0.5, 0.84, *tails])
    else:
        figures += map(quantile, tails if has_moments else [0.16, 0.5, 0.84, *tails])
    # The lightest mode's share follows from the others'.
    for mode in sorted(guide.separate_modes(), key=lambda mode: -mode.probability)[:-1][:MOST_MODES]:

        def share(marginal: Marginal, mode: Any = mode) -> tuple[float, float]:
            above, below = marginal.draws >= mode.lower, marginal.draws <= mode.upper
            inside = above & below if mode.lower <= mode.upper else above | below
            # An engine that never visits the mode has no scatter to show, but is no more precise for that.
            least = math.sqrt(mode.probability * (1 - mode.probability) / marginal.draws.size)
            found = estimates_of(marginal).error_of_mean(inside) or least * math.sqrt(
                marginal.draws.size / estimates_of(marginal).usable_ess
            )
            return float(inside.mean()), max(found, least)

        figures.append(figure(f"share near {value_text(guide, mode.peak)}", share))
    return figures


def _shares_below(
    name: str, results: Mapping[str, Result], believed: list[Marginal], levels: list[float]
) -> list[Figure]:
    """In place of quantiles, which jump for a whole number, and on a circle count from each result's own cut."""
    guide = max(believed, key=lambda m: estimates_of(m).usable_ess)
    placed = {label: on_line(guide, result[name].draws) for label, result in results.items()}
    ends = {line_of(guide).quantile(level): guide.quantile(level) for level in sorted(levels)}
    if guide.probabilities:
        # So that a value which the guide finds certain is tested from both sides.
        ends = {
            end: end for end in sorted({min(ends) - 1, *ends}) if guide.bounds[0] <= end < guide.bounds[1]
        }
    figures = []
    for end, shown in ends.items():
        pooled = float(np.mean([np.mean(on_line(guide, m.draws) <= end) for m in believed]))
        values, errors = {}, {}
        for label, result in results.items():
            below, own = placed[label] <= end, estimates_of(result[name])
            # An engine that seldom passes the value shows too little scatter. One that never moves has no ESS either.
            ess = (
                own.usable_ess if own.std else min(estimates_of(result[other]).usable_ess for other in result)
            )
            values[label] = float(below.mean())
            errors[label] = max(own.error_of_mean(below), math.sqrt(pooled * (1 - pooled) / ess), 1 / ess)
        figures.append(Figure(name, f"share up to {value_text(guide, shown)}", values, errors))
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
