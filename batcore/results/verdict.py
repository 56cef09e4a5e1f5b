"""The judgement that the draws of every engine get alike."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from batcore.results.findings import Finding, note, problem, some_of
from batcore.results.record import Record, columns_of, discrete_labels
from batcore.results.tails import judge_tails
from batcore.stats import diagnostics
from batcore.stats.diagnostics import FEWEST_DRAWS, FEWEST_ESS, GOOD_ESS, GOOD_R_HAT, WORST_R_HAT
from batcore.stats.types import Array

# A whole number whose draws span no more than this has no tail, however rare its outer values are.
FEW_STEPS = 5


def judge_draws(record: Record) -> list[Finding]:
    """All that the draws show by themselves. A derived quantity gets only the notes on its tails."""
    columns = columns_of(record)
    # Without priors, a constant among others is a fixed parameter and no stuck chain.
    sampled = columns_of(record, sampled_only=True) or {
        label: c for label, c in columns.items() if np.ptp(c) > 0
    }
    discrete = discrete_labels(record)
    found = judge(sampled or columns, record.ess_limits, discrete)
    tailed = {label: c for label, c in columns.items() if label not in discrete or np.ptp(c) > FEW_STEPS}
    return found + judge_tails(tailed, record.ess_limits, found)


def judge(
    columns: Mapping[str, Array], ess_limits: Mapping[str, float], discrete: Collection[str] = ()
) -> list[Finding]:
    """Return what R-hat and the ESS say about the chains of each label."""
    r_hats, sizes, stuck = {}, {}, []
    for label, chains in columns.items():
        if chains.shape[1] < FEWEST_DRAWS:
            text = f"With {chains.shape[1]} draws in each chain, convergence cannot be judged."
            return [problem("too_short", text)]
        if label in discrete and not np.ptp(diagnostics.thinned(chains)):
            # The data may leave a whole number only one value, and all chains agree on it.
            continue
        r_hats[label] = diagnostics.r_hat(chains)
        sizes[label] = min(diagnostics.bulk_ess(diagnostics.thinned(chains)), ess_limits.get(label, math.inf))
        if sizes[label] < 2 * GOOD_ESS:
            # Near a threshold, use the very figure that the summary prints.
            sizes[label] = min(diagnostics.bulk_ess(chains), ess_limits.get(label, math.inf))
        if math.isnan(r_hats[label]) or math.isnan(sizes[label]):
            stuck.append(label)
            del r_hats[label], sizes[label]
    found = [problem("stuck", f"The chains never moved in {some_of(stuck)}.", *stuck)] if stuck else []
    return found + _disagreement(r_hats) + _few_draws(sizes)


def _disagreement(r_hats: Mapping[str, float]) -> list[Finding]:
    high = sorted((label for label in r_hats if r_hats[label] > GOOD_R_HAT), key=lambda label: -r_hats[label])
    if not high:
        return []
    found = f"R-hat is {r_hats[high[0]]:.3f} for {high[0]}"
    if bad := [label for label in high if r_hats[label] > WORST_R_HAT]:
        return [problem("r_hat", f"The chains disagree: {found}, above {WORST_R_HAT}{_also(bad[1:])}.", *bad)]
    return [note("r_hat", f"{found}, above {GOOD_R_HAT}. More draws are advised.", *high)]


def _few_draws(sizes: Mapping[str, float]) -> list[Finding]:
    low = sorted((label for label in sizes if sizes[label] < GOOD_ESS), key=lambda label: sizes[label])
    if not low:
        return []
    found = f"ESS is {sizes[low[0]]:.0f} for {low[0]}"
    if bad := [label for label in low if sizes[label] < FEWEST_ESS]:
        text = f"There are too few effective draws: the {found}, below {FEWEST_ESS}{_also(bad[1:])}."
        return [problem("ess", text, *bad)]
    return [note("ess", f"The {found}, below {GOOD_ESS}. More draws are advised.", *low)]


def _also(labels: list[str]) -> str:
    return f" (also for {some_of(labels)})" if labels else ""
