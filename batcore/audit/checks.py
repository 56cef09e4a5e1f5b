"""The one list of what is checked after a run. docs/not-converged.md explains each finding."""

from collections.abc import Callable

from batcore.audit import (
    beyond_prior,
    budget,
    chains,
    cut_off,
    engine,
    far_tails,
    integrals,
    missed_modes,
    nan,
    no_logarithm,
    no_maximum,
    noise,
    runaway,
    skipped_nan,
    solver_tolerance,
    wrong_sign,
)
from batcore.audit.finished import FinishedRun
from batcore.plugin.budget import BudgetSpent
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, distinct, note
from batcore.stats.types import Array

# In this order: the later ones spend evaluations, and may use what the earlier ones found.
CHECKS: tuple[Callable[[FinishedRun], list[Finding]], ...] = (
    chains.check,
    engine.check,
    runaway.check,
    budget.check,
    missed_modes.check,
    cut_off.check,
    far_tails.check,
    nan.check,
    integrals.check,
    solver_tolerance.check,
    skipped_nan.check,
    noise.check,
    wrong_sign.check,
    no_logarithm.check,
    no_maximum.check,
    beyond_prior.check,
)


def audit(finished: FinishedRun) -> tuple[Finding, ...]:
    for check in CHECKS:
        try:
            finished.findings += check(finished)
        except BudgetSpent:
            example = ", such as that for missed modes" * (check is missed_modes.check)
            text = f"The evaluations ran out before all checks were made{example}."
            finished.findings.append(note("not_searched", text))
    return distinct(finished.findings)


def likelihood_findings(posterior: Posterior, best: Array) -> list[Finding]:
    """The problems of the user's model, for the verbs that have a best point but no draws."""
    findings = [
        *integrals.integral_findings(posterior, best[None]),
        *beyond_prior.beyond_findings(posterior, best[None]),
        *skipped_nan.skipped_findings(posterior, best[None]),
        *noise.noise_findings(posterior, best[None], noise.TOLERATED_ELSEWHERE),
        *(wrong_sign.sign_findings(posterior, best) or no_logarithm.logarithm_findings(posterior, best)),
    ]
    return [finding for finding in findings if finding.is_problem]
