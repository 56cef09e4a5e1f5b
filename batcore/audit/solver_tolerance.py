"""A solver whose tolerance, as the user set it, would have moved the result.

The compiled form solves more precisely, and has been compared with SciPy at a tight tolerance. So the run is right, but
the user's own function disagrees with it, as would a run with `compile=False`.
"""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.results.findings import Finding, note

# An error in ln L of this rms moves a mean by at most this share of its rms, and ln Z by at most this much.
TOLERATED = 0.05
POINTS = 12


def check(finished: FinishedRun) -> list[Finding]:
    terms = [term for term in finished.posterior.terms if term.has_solver]
    if not terms:
        return []
    points = finished.typical_points(POINTS)
    errors = sum((term.by_user(points, "all") - term.values(points) for term in terms), np.zeros(len(points)))
    errors = errors[np.isfinite(errors)]
    if not errors.size or (rms := float(np.sqrt(np.mean(errors**2)))) <= TOLERATED:
        return []
    text = (
        f"The tolerance of a solver in your function is too loose: at the draws, it changes ln L by {rms:.2g} (rms). "
        "This run solved more precisely, but one with compile=False would not."
    )
    return [note("solver_tolerance", text)]
