"""Draws that have run off to the end of the floating-point numbers, as they do where a posterior has no finite mass."""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.results.findings import Finding, problem, some_of

# No measured quantity is this large, in any unit.
ABSURD = 1e100


def check(finished: FinishedRun) -> list[Finding]:
    flat, draws = finished.posterior.parameters.priors.improper, finished.result.draws
    if not (names := [name for name in flat if np.abs(draws[name]).max() > ABSURD]):
        return []
    text = f"The draws of {some_of(names)} run off to infinity: with a Flat prior, the posterior cannot be normalised."
    return [problem("runaway", text)]
