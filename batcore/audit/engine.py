"""What the engine said of its run, and how the run ended."""

from batcore.audit.finished import FinishedRun
from batcore.plugin.contract import Draws
from batcore.results.findings import Finding, problem


def check(finished: FinishedRun) -> list[Finding]:
    return engine_findings(finished.draws) + finished.run.findings


def engine_findings(draws: Draws) -> list[Finding]:
    return [problem("engine", sentence) for sentence in (*draws.problems, *draws.doubts)]
