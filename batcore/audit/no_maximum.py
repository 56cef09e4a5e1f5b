"""A hierarchy whose joint density grows without end as its spread shrinks, so that it has no global mode."""

from batcore.audit.finished import FinishedRun
from batcore.results.findings import Finding, note


def check(finished: FinishedRun) -> list[Finding]:
    if finished.is_cut_short or not finished.posterior.coordinates.has_collapsed(finished.mode):
        return []
    text = "The joint density has no maximum: it grows as a spread shrinks to 0. So the global mode means nothing."
    return [note("no_maximum", f"{text} The other figures stand.")]
