"""What a run of the surrogate has gone without, and the calls that it has passed over."""

from batcore.audit.finished import FinishedRun
from batcore.results.findings import Finding, note


def check(finished: FinishedRun) -> list[Finding]:
    posterior = finished.posterior
    if not posterior.plan.is_surrogate:
        return []
    text = (
        f"The budget of {posterior.plan.limit:,} evaluations limited the search for missed modes. A narrow one, far "
        "from the draws, may have gone unseen."
    )
    failures = [note("nan", f"{posterior.failure} Such calls count as -inf.")] if posterior.failure else []
    return [note("budget", text), *failures]
