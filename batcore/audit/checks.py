"""The one list of what is checked after a run. docs/not-converged.md explains each finding."""

from collections.abc import Callable

from batcore.audit import chains, engine, far_tails, integrals, missed_modes, nan
from batcore.audit.finished import FinishedRun
from batcore.results.findings import Finding

# In this order: the later ones spend evaluations, and may use what the earlier ones found.
CHECKS: tuple[Callable[[FinishedRun], list[Finding]], ...] = (
    chains.check,
    engine.check,
    missed_modes.check,
    far_tails.check,
    nan.check,
    integrals.check,
)


def audit(finished: FinishedRun) -> tuple[Finding, ...]:
    for check in CHECKS:
        finished.findings += check(finished)
    return tuple(finished.findings)
