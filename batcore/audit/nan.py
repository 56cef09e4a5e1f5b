"""Points that were rejected because the likelihood was NaN there."""

from batcore.audit.finished import FinishedRun
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, note, problem

# NaN in more of the evaluations than this is no stray step, but a hole in the posterior.
TOLERATED_NAN_SHARE = 0.01


def check(finished: FinishedRun) -> list[Finding]:
    return nan_findings(finished.posterior, finished.evaluations)


def nan_findings(posterior: Posterior, evaluations: int) -> list[Finding]:
    if not posterior.nans:
        return []
    example = (
        f", such as {posterior.layout.describe(posterior.nan_point)}" if posterior.nan_point.size else ""
    )
    text = f"{posterior.nans:,} points were rejected because the likelihood was NaN or +inf there{example}."
    if posterior.model.on_nan == "raise" and posterior.nans > TOLERATED_NAN_SHARE * evaluations:
        return [problem("nan", f'{text} If that is meant, pass on_nan="reject" to Model.')]
    return [note("nan", text)]
