"""What a check of a backend found."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

from batcore.results.display import Answer, Block, Heading, Table, plain

Outcome = Literal["passed", "failed", "declined"]


@dataclass(frozen=True)
class Finding:
    """One comparison with an exact answer.

    Attributes
    ----------
    kind, problem, quantity
        The kind of backend, the problem that it was given, and what was compared.
    outcome
        "passed", "failed", or "declined" where the backend said that it could not do the problem.
    detail
        What was found, and how far off it is.

    Examples
    --------
    >>> bat.testing.check_backend("scipy").findings[0].problem
    'a mode at a bound'
    """

    kind: str
    problem: str
    quantity: str
    outcome: Outcome
    detail: str


@dataclass(frozen=True, repr=False, eq=False)
class BackendCheck(Answer):
    """The answer of `check_backend`. It prints what failed, and by how much.

    Attributes
    ----------
    name
        The backend's name.
    findings
        Every comparison that was made.

    Examples
    --------
    >>> check = bat.testing.check_backend("minuit")
    >>> check.passed, check.failures
    (True, ())
    """

    name: str
    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that failed."""
        return tuple(finding for finding in self.findings if finding.outcome == "failed")

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def __bool__(self) -> bool:
        # Otherwise `assert check_backend(name)` could never fail.
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict and every finding as plain values."""
        findings = [dataclasses.asdict(finding) for finding in self.findings]
        return plain({"name": self.name, "passed": self.passed, "findings": findings})

    def _blocks(self) -> list[Block]:
        outcomes: dict[tuple[str, str], list[str]] = {}
        for finding in self.findings:
            outcomes.setdefault((finding.kind, finding.problem), []).append(finding.outcome)
        rows = [
            [*key, "FAILED" if "failed" in found else min(found), f"{found.count('passed')} of {len(found)}"]
            for key, found in outcomes.items()
        ]
        verdict = "passed" if self.passed else f"failed {len(self.failures)} of {len(self.findings)} checks"
        remarks = [
            f"{finding.outcome.capitalize()} on {finding.problem}, {finding.quantity}: {finding.detail}"
            for finding in self.findings
            if finding.outcome != "passed"
        ]
        table = Table(["Kind", "Problem", "Outcome", "Checks passed"], rows, labels=3)
        return [Heading(f"The backend {self.name!r} {verdict}."), table, *remarks]
