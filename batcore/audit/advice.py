"""What to try when a run has not converged."""

from batcore.results.findings import SAMPLERS_FAULTS
from batcore.results.result import Result


def advice(result: Result) -> str:
    if not any(
        found.is_problem and found.code in SAMPLERS_FAULTS | {"contradiction"} for found in result.findings
    ):
        return "Another backend would not help."
    is_cut_short = result.info["stopped"] in ("max_time", "callback")
    if result.info["stopped"] == "evaluations" or any(found.code == "budget" for found in result.findings):
        more = "the run more time" if is_cut_short else "more evaluations"
        return f"Allow {more}. With checkpoint=, it goes on from the calls that were made."
    if not all(prior.proper for prior in result.priors.values()):
        check = "Check that the posterior can be normalised with a Flat prior"
        return f"{check}." if _is_auto(result) else f'{check}, and try backend="auto".'
    if not _is_auto(result):
        return 'Try backend="auto", which picks an engine and runs it for as long as it needs.'
    if is_cut_short:
        return "Allow the run more time."
    return (
        "It may help to narrow priors that are far too wide, to sort exchangeable components with Ordered, "
        'to declare a hierarchy as in Normal("mu", "tau"), or to try backend="dynesty".'
    )


def _is_auto(result: Result) -> bool:
    return result.info["backend"] == "auto"
