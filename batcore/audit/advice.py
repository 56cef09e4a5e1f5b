"""What to try when a run has not converged."""

from batcore.results.findings import SAMPLERS_FAULTS
from batcore.results.result import Result


def advice(result: Result) -> str:
    if not any(
        found.is_problem and found.code in SAMPLERS_FAULTS | {"contradiction"} for found in result.findings
    ):
        return "Another backend would not help."
    if "surrogate" in (result.info["backend"], result.info.get("engine")) and not result.info["stopped"]:
        return (
            "Allow more evaluations. With checkpoint=, a larger budget goes on from the calls that were made."
        )
    if not all(prior.proper for prior in result.priors.values()):
        check = "Check that the posterior can be normalised with a Flat prior"
        return f"{check}." if _is_auto(result) else f'{check}, and try backend="auto".'
    if not _is_auto(result) and result.info["backend"] != "surrogate":
        return 'Try backend="auto", which picks an engine and runs it for as long as it needs.'
    if result.info["stopped"] in ("max_time", "callback", "evaluations"):
        return "Allow the run more time or evaluations."
    return (
        "It may help to narrow priors that are far too wide, to sort exchangeable components with Ordered, "
        'to declare a hierarchy as in Normal("mu", "tau"), or to try backend="dynesty".'
    )


def _is_auto(result: Result) -> bool:
    return result.info["backend"] == "auto"
