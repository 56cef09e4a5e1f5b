"""A posterior that lies where a prior from `as_prior` is only a guess, for lack of earlier draws."""

from batcore.audit.finished import FinishedRun
from batcore.model.linked_priors import LinkedPriors
from batcore.model.priors.earlier import FEWEST_BEYOND, Fitted
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, note, problem, some_of
from batcore.stats.types import Array

# With these shares out there, so is a 95 % limit, and an end of the central 68 % interval.
NOTED_SHARE, TOLERATED_SHARE = 0.05, 0.16
POINTS = 2000


def check(finished: FinishedRun) -> list[Finding]:
    return beyond_findings(finished.posterior, finished.typical_points(POINTS))


def beyond_findings(posterior: Posterior, points: Array) -> list[Finding]:
    priors, findings = posterior.parameters.priors, []
    for part in priors.parts if isinstance(priors, LinkedPriors) else ():
        if not isinstance(part.map, Fitted):
            continue
        share = part.map.unknown_share(
            part.joined(priors.layout.split(posterior.coordinates.to_user(points)))
        )
        if share > NOTED_SHARE:
            labels = [label for label, (name, _) in priors.layout.elements.items() if name in part.names]
            what = "The best point" if len(points) == 1 else f"{100 * share:.0f} % of the posterior"
            text = (
                f"{what} lies where the run behind {part.prior!r} had fewer than {FEWEST_BEYOND} effective draws, "
                f"so the prior of {some_of(labels)} is a guess there."
            )
            findings.append((problem if share > TOLERATED_SHARE else note)("beyond_prior", text, *labels))
    return findings
