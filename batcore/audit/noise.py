"""A likelihood that is itself a Monte Carlo estimate, and so differs from call to call.

Noise of one size everywhere leaves a Metropolis chain's posterior right (Andrieu and Roberts, Ann. Statist. 37
(2009) 697). But it multiplies the likelihood by exp(σ²/2) on average, and a chain sticks wherever it was lucky.
"""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.plugin.steadiness import ROUNDING
from batcore.results.findings import Finding, note, problem
from batcore.stats.types import Array

# Chains are most efficient near this rms in ln L, and stick beyond it (Doucet et al., Biometrika 102 (2015) 295).
TOLERATED_BY_CHAINS = 1.0
# This rms shifts ln Z by 0.05, as much as a coarse integral may. It also hides a mode to within one error.
TOLERATED_ELSEWHERE = 0.3
# Less than this is the jitter of an ordinary numerical routine, and not worth a note.
NEGLIGIBLE = 1e-6
# 24 values, at up to 3 points, give the rms to 15 %.
CALLS, POINTS = 24, 3


def check(finished: FinishedRun) -> list[Finding]:
    return noise_findings(finished.posterior, finished.typical_points(POINTS), TOLERATED_BY_CHAINS)


def noise_findings(posterior: Posterior, points: Array, tolerated: float) -> list[Finding]:
    points, variance = points[:POINTS], 0.0
    for term in posterior.terms:
        if term.compiled is not None or not len(points):
            continue
        first, second = term.box.values(points[[0, 0]], "all")
        if np.isclose(first, second, rtol=ROUNDING, atol=0):
            continue
        posterior.count_direct_calls(CALLS if term is posterior.likelihood else 0)
        values = term.values(np.repeat(points, CALLS // len(points), axis=0), "all").reshape(len(points), -1)
        finite = [row[np.isfinite(row)] for row in values]
        variances = [np.var(row, ddof=1) for row in finite if row.size > 1]
        variance += float(np.mean(variances)) if variances else 0.0
    if (rms := variance**0.5) < NEGLIGIBLE:
        return []
    text = (
        f"The log-likelihood is noisy: at one point it varies by {rms:.2g} (rms) from call to call. That raises "
        f"ln Z by about {variance / 2:.2g}, and favours the regions where the noise is largest."
    )
    if rms > tolerated:
        return [problem("noise", f"{text} Bring it below {tolerated:g} with more simulated events.")]
    return [note("noise", text)]
