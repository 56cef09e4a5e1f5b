"""One run of one sampler, from its first block to its verdict."""

import dataclasses
import time
from dataclasses import dataclass

from batcore.audit.checks import audit
from batcore.audit.finished import FinishedRun
from batcore.model.model import Model
from batcore.plugin.contract import Draws
from batcore.plugin.posterior import Posterior
from batcore.plugin.vector import count_derived
from batcore.results.display import plain
from batcore.results.findings import Finding
from batcore.results.result import Result
from batcore.run.assembly import as_result, equally_weighted, in_user_parameters
from batcore.run.checkpoint import Checkpoint
from batcore.run.driver import run_sampler
from batcore.run.normalising import analytic_evidence, as_evidence
from batcore.run.record import run_info
from batcore.run.request import Request
from batcore.run.seeds import RESAMPLING_AND_CHECKS, stream
from batcore.stats.types import Array


@dataclass(frozen=True)
class Job:
    """What `sample` has prepared for any engine. `visited` holds points that earlier runs reached."""

    model: Model
    posterior: Posterior
    seed: int
    starts: Array | None
    checkpoint: Checkpoint | None
    search_modes: bool
    began: float
    visited: tuple[Array, ...] = ()


def judged_run(request: Request, job: Job) -> Result:
    posterior = job.posterior
    count_derived(posterior)
    run = run_sampler(request, posterior, job.seed, job.starts, job.checkpoint, job.began)
    rng, evaluations = stream(job.seed, RESAMPLING_AND_CHECKS), posterior.evaluations
    even, ess_limit = equally_weighted(run.draws, request.draws, request.thin, rng)
    result = as_result(*_as_reported(even, run.draws, posterior), ess_limit, posterior.parameters)
    wants_search = job.search_modes and not request.is_surrogate
    finished = FinishedRun(posterior, run, even, result, rng, wants_search, evaluations, job.visited)
    return dataclasses.replace(
        _answer(finished, audit(finished), request, job.seed, job.began), model=job.model
    )


def _as_reported(even: Draws, originals: Draws, posterior: Posterior) -> tuple[Draws, Draws]:
    reported = in_user_parameters(even, posterior.coordinates)
    return reported, reported if originals is even else in_user_parameters(originals, posterior.coordinates)


def _answer(
    finished: FinishedRun, findings: tuple[Finding, ...], request: Request, seed: int, began: float
) -> Result:
    """The result with its verdict, its polished mode, its evidence and the record of its run."""
    posterior, draws, run = finished.posterior, finished.draws, finished.run
    model, parameters = posterior.model, posterior.parameters
    mode = parameters.layout.named(posterior.coordinates.to_user(finished.mode))
    mode |= parameters.derived(mode)
    info = run_info(request.sampler, posterior, seed, request.settings, 0.0)
    evidence = analytic_evidence(model)
    if evidence is None and draws.evidence is not None and not posterior.priors.improper:
        problems = [found.sentence for found in findings if found.is_problem and found.code != "far_tail"]
        evidence = as_evidence(
            posterior, draws.evidence, seed, {"backend": info["backend"], "seed": seed}, problems
        )
    chains, length, _ = draws.points.shape
    info |= {"chains": chains, "draws": length, "thin": request.thin}
    info |= {"stopped": run.stopped, "incomplete": False, "start": plain(run.start)}
    return dataclasses.replace(
        finished.result,
        mode={**mode, **model.fixed},
        findings=findings,
        evidence=evidence,
        name=model.name,
        info={**plain(draws.info), **info, "seconds": time.perf_counter() - began},
    )
