"""The evidence that goes with the draws of `auto`."""

import contextlib
import math
from dataclasses import replace

from batcore.audit.judged_run import Job
from batcore.plugin.budget import BudgetSpent
from batcore.plugin.contract import Integral
from batcore.plugin.registry import registry
from batcore.plugin.target import Target
from batcore.results.result import Result
from batcore.run.calling import checked_integral
from batcore.run.given_starts import posterior_points
from batcore.run.normalising import MOST_IMPORTANCE_DIM, as_evidence
from batcore.run.seeds import EVIDENCE, stream

# Bridge sampling's default for a black box, and the fewest draws of either kind that it takes.
BRIDGE_CALLS, FEWEST_FOR_A_BRIDGE = 4000, 100


def with_evidence(result: Result, job: Job) -> Result:
    """The engine's own, if that is sound; else by bridge sampling from the draws; else by importance sampling."""
    posterior, own = job.posterior, result.evidence
    if own and not result.converged:
        # It was made before the engines were compared.
        own = replace(own, problems=tuple(dict.fromkeys([*own.problems, *result.problems])))
    is_wanted = result.converged and result.info.get("stopped") not in ("max_time", "callback")
    if is_wanted and not posterior.priors.improper and not (own and own.converged):
        names = ["bridge"] * (not posterior.coordinates.is_discrete.any())
        for name in names + ["importance"] * (posterior.dim <= MOST_IMPORTANCE_DIM):
            with contextlib.suppress(BudgetSpent):
                integral = _integral(name, result, job)
                if not (own and integral.problems):
                    own = as_evidence(posterior, integral, job.seed, {"backend": name, "seed": job.seed}, [])
                if not integral.problems:
                    break
    return replace(result, evidence=own)


def _integral(name: str, result: Result, job: Job) -> Integral:
    integrator = registry().find("integrator", name, ours=True)
    points = job.posterior.coordinates.from_user(posterior_points(job.model, result))
    options, left = {}, job.posterior.limit - job.posterior.evaluations
    if name == "bridge" and left < len(points) + BRIDGE_CALLS:
        # It calls the likelihood at half of the draws, and at a few more to fit its proposal.
        points = points[:: math.ceil(len(points) / max(left / 2, 1))]
        options["evaluations"] = int(left / 2)
        if min(len(points), left / 2) < FEWEST_FOR_A_BRIDGE:
            raise BudgetSpent
    found = integrator.function(Target(job.posterior), stream(job.seed, EVIDENCE), points=points, **options)
    return checked_integral(integrator, found)
