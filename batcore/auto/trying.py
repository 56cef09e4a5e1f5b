"""Running the engines that `auto` picks, one after another, until a verdict holds.

Trying until something passes could hide a fault. So what a failed run has seen is held against the next: the search
for missed modes climbs from where its chains went, and its draws are compared with the new ones.
"""

import contextlib
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batcore.audit.judged_run import Job, judged_run
from batcore.auto.choice import attempts
from batcore.auto.contradictions import contradictions
from batcore.auto.integral import with_evidence
from batcore.errors import CompileError
from batcore.plugin.budget import BudgetSpent
from batcore.plugin.registry import registry
from batcore.results.display import plain
from batcore.results.evidence import Evidence
from batcore.results.findings import MODE_FAULTS, SAMPLERS_FAULTS, distinct, note
from batcore.results.result import Result
from batcore.run.checkpoint import Checkpoint
from batcore.run.given_starts import posterior_points
from batcore.run.request import Attempt, Request
from batcore.run.seeds import CHOICE, seed_of_run, stream
from batcore.run.stopping import FEWEST_DRAWS
from batcore.stats.types import Array

# This many effective draws give a mean to 3 % of the standard deviation, and a 95 % limit to 7 %.
ESS = 1000
# A run that was given up with less than this share of them is rough, and the next engine is tried.
ROUGH_SHARE = 0.4
# The next search for missed modes climbs from this many draws of a failed run.
REMEMBERED_DRAWS = 12


class _Tried(NamedTuple):
    attempt: Attempt
    result: Result

    @property
    def problems(self) -> set[str]:
        return {found.code for found in self.result.findings if found.is_problem}

    @property
    def ess(self) -> float:
        """Of the worst quantity, if the run fell short."""
        if not any(found.code in ("ess_goal", "ess") for found in self.result.findings):
            return math.inf
        return float(np.nanmin([self.result[label].ess for label in self.result.names], initial=math.inf))


def sample(request: Request, job: Job) -> Result:
    posterior = job.posterior
    start = None if job.starts is None else posterior.coordinates.from_user(job.starts)
    tried: list[_Tried] = []
    for index, attempt in enumerate(attempts(posterior, stream(job.seed, CHOICE), start=start)):
        try:
            tried.append(_try(attempt, index, request, replace(job, visited=_visited(tried, job))))
        except BudgetSpent:
            if not tried:
                raise
            break
        except CompileError:
            if attempt.engine != "nuts" or not _can_do_without_gradient(job):
                raise
            continue
        finally:
            posterior.shared_search.is_made = False
        # A checkpoint may have named the surrogate where the rules name others. It leaves them no evaluations.
        if posterior.plan.is_surrogate or _is_final(tried[-1], request):
            break
    return _answer(tried, request, job)


def evidence_by_sampling(job: Job, result: Result | None, *, evaluations: int | None = None) -> Evidence:
    """Samples with "auto", unless there is a `result=`, and integrates by the method that suits the model.

    Parameters
    ----------
    evaluations
        The most evaluations of the likelihood.
    """
    if result is not None and result.converged:
        result = with_evidence(replace(result, evidence=None), job)
    else:
        sampler = registry().find("sampler", "auto", ours=True)
        result = sample(Request(sampler, {"evaluations": evaluations}, job.posterior.dim), job)
    problems = result.problems or ("No method gave an integral for this model.",)
    return result.evidence or Evidence(math.nan, math.inf, problems, name=job.model.name)


def _try(attempt: Attempt, index: int, request: Request, job: Job) -> _Tried:
    """A later attempt has a seed of its own, and a checkpoint beside the first."""
    with contextlib.ExitStack() as stack:
        if index:
            path = f"{job.checkpoint.path}.{index + 1}" if job.checkpoint else None
            saved = stack.enter_context(Checkpoint(path, request)) if path else None
            job = replace(job, seed=seed_of_run(job.seed, index), checkpoint=saved)
        # A cheap mixture's further draws cost nothing.
        if request.ess and (attempt.engine == "nuts" or job.posterior.is_costly):
            attempt = replace(attempt, least=min(attempt.least, FEWEST_DRAWS))
        attempt = (job.checkpoint.attempt if job.checkpoint else None) or attempt
        if attempt.engine == "surrogate":
            job.posterior.plan.is_surrogate, job.posterior.forgive = True, "all"
        own = replace(
            request,
            sampler=registry().find("sampler", attempt.engine, ours=True),
            options=dict(attempt.options),
            chains=request.expected_chains,
            ess=request.ess or (None if request.draws or job.posterior.plan.is_surrogate else ESS),
            attempt=attempt,
        )
        return _Tried(attempt, judged_run(own, job))


def _can_do_without_gradient(job: Job) -> bool:
    """Whether the model has turned out to have none, so that the rules now name another engine."""
    posterior = job.posterior
    if not posterior.is_compiled:
        return job.model.compile is not True and not job.checkpoint
    return any(term.gradients(posterior.screened.best[None]) is None for term in posterior.terms)


def _is_final(tried: _Tried, request: Request) -> bool:
    """Whether the user has stopped the run, or no other engine can do better."""
    info = tried.result.info
    is_stopped = info["stopped"] in ("callback", "evaluations") or info["seconds"] > (
        request.max_time or math.inf
    )
    is_rough = not request.draws and tried.ess < ROUGH_SHARE * min(request.ess or ESS, ESS)
    return is_stopped or bool(tried.problems - SAMPLERS_FAULTS) or not (tried.problems or is_rough)


def _visited(tried: list[_Tried], job: Job) -> tuple[Array, ...]:
    some = (posterior_points(job.model, each.result) for each in tried)
    points = [each[np.linspace(0, len(each) - 1, REMEMBERED_DRAWS).astype(int)] for each in some]
    return tuple(job.posterior.coordinates.from_user(np.concatenate(points))) if points else ()


def _answer(tried: list[_Tried], request: Request, job: Job) -> Result:
    """The best run, held against all the others. One that came before a mode was found has not been checked for it."""
    first = max((index for index, each in enumerate(tried) if each.problems & MODE_FAULTS), default=0)
    attempt, result = max(reversed(tried[first:]), key=lambda each: (not each.problems, each.ess))
    findings = list(result.findings)
    for other, failed in tried:
        if failed is not result:
            why = failed.problems[0] if failed.problems else "It gave fewer effective draws."
            findings.append(note("other_attempt", f"{other.engine} was tried too. {why}"))
            findings += contradictions(result, failed, other.engine) if result.converged else []
    result = with_evidence(replace(result, findings=distinct(findings)), job)
    info = {
        "backend": "auto",
        "engine": attempt.engine,
        "reason": attempt.reason,
        "engine_options": result.info["options"],
        "options": plain(request.settings),
        "seed": job.seed,
        "evaluations": job.posterior.evaluations,
        "seconds": time.perf_counter() - job.began,
    }
    return replace(result, info={**result.info, **info})
