"""What the draws show by themselves: R-hat, the effective sample size and the tails."""

from batcore.audit.finished import FinishedRun
from batcore.plugin.contract import Draws
from batcore.results.findings import Finding, problem
from batcore.results.result import Result
from batcore.results.verdict import judge_draws

UNTUNED = "The run ended while the sampler was still tuning, so these are only its latest positions."


def check(finished: FinishedRun) -> list[Finding]:
    return chain_findings(finished.draws, finished.result)


def chain_findings(draws: Draws, result: Result) -> list[Finding]:
    if draws.warmup:
        return [problem("untuned", UNTUNED)]
    return judge_draws(result)
