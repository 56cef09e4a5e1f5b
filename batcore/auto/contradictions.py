"""Whether a run that failed has seen mass that the run which passed has not. The method is our own.

A failed run may well have missed a region, so only the reverse counts: that its chains agree on more draws beyond one
of the other's quantiles than belong there. Their own scatter gives the error, so one stuck chain proves nothing.
"""

import math

import numpy as np

from batcore.results.findings import MODE_FAULTS, Finding, problem, some_of
from batcore.results.record import columns_of
from batcore.results.result import Result
from batcore.stats.diagnostics import mean_ess, thinned
from batcore.stats.types import Array

TAIL = 0.02
# An excess counts from this share of the posterior, which moves a 95 % limit by a fifth of a standard deviation,
# and from this many of its errors, which chance does not reach in thousands of parameters.
APPRECIABLE_SHARE, ALLOWED_ERRORS = 0.02, 6.0
# Chains with these problems are known to be in the wrong place, even where they agree.
KNOWN_FAULTS = {"untuned", "too_short", "stuck", *MODE_FAULTS}


def contradictions(passed: Result, failed: Result, engine: str) -> list[Finding]:
    if any(found.code in KNOWN_FAULTS for found in failed.findings):
        return []
    others, shares = columns_of(failed), {}
    for label, chains in columns_of(passed, sampled_only=True).items():
        for sign in (-1, 1):
            ours, theirs = sign * thinned(chains), sign * thinned(others[label])
            end = np.quantile(ours, 1 - TAIL)
            excess = np.mean(theirs > end) - np.mean(ours > end)
            if excess > APPRECIABLE_SHARE and excess > ALLOWED_ERRORS * math.hypot(
                _error(theirs > end), _error(ours > end)
            ):
                shares[label] = np.mean(theirs > end)
    if not shares:
        return []
    labels = sorted(shares, key=lambda label: -shares[label])
    text = (
        f"The engines contradict each other on {some_of(labels)}: {engine} put {100 * shares[labels[0]]:.0f} % of its "
        f"draws of {labels[0]} in a tail that holds {100 * TAIL:.0f} % of these."
    )
    return [problem("contradiction", text, *labels)]


def _error(is_beyond: Array) -> float:
    if not is_beyond.std():
        return 0.0
    between = is_beyond.mean(axis=1).std() / math.sqrt(max(len(is_beyond) - 1, 1))
    return max(float(is_beyond.std() / math.sqrt(mean_ess(is_beyond.astype(float)))), float(between))
