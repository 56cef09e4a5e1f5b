"""Driving a sampler, block by block, until it ends or something stops it."""

import contextlib
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from batcore.errors import BackendError, CompileError
from batcore.plugin.budget import BudgetSpent
from batcore.plugin.contract import Draws
from batcore.plugin.posterior import Posterior
from batcore.plugin.stand_ins import ProperTarget
from batcore.plugin.target import Target
from batcore.plugin.verification import agrees_with_user
from batcore.results.findings import Finding, note
from batcore.run.allowance import Allowance
from batcore.run.assembly import equally_weighted, in_user_parameters
from batcore.run.blocks import checked_block
from batcore.run.calling import blaming
from batcore.run.checkpoint import Checkpoint, probe_points
from batcore.run.collection import Collection
from batcore.run.progress import Progress
from batcore.run.request import Request
from batcore.run.seeds import stream
from batcore.run.stopping import EssGoal, next_length, worst_ess
from batcore.stats.frozen import read_only
from batcore.stats.types import Array

# How often a sampler that cannot be stopped from outside is run again for `ess`: each run is up to four times longer.
MOST_REPEATS = 6


@dataclass
class Run:
    """`stopped` is "ess", "max_time", "evaluations" or "callback", or None if the sampler ran to its end."""

    draws: Draws
    evaluations: int
    start: Array | None
    stopped: str | None
    findings: list[Finding] = field(default_factory=list)
    ess: float | None = None  # Of the worst parameter, if the last look was at just these draws.


def run_sampler(
    request: Request,
    posterior: Posterior,
    seed: int,
    start: Array | None,
    checkpoint: Checkpoint | None,
    began: float,
) -> Run:
    """Run, and run again as a black box if the compiled likelihood proves wrong where the run went."""
    run = _run_to_goal(request, posterior, seed, start, checkpoint, began)
    while not agrees_with_user(posterior, some_draws(run.draws.points)):
        if checkpoint:
            raise CompileError(
                f"The draws in {checkpoint.path} rest on that compiled form. Begin anew with compile=False."
            )
        run = _run_to_goal(request, posterior, seed, start, None, began)
    return run


def some_draws(points: Array) -> Array:
    """A dozen draws from all over the run, and each parameter's extremes, where a rare branch would be taken."""
    flat = points[:, :: max(points.shape[1] // 5000, 1)].reshape(-1, points.shape[2])
    rows = [np.linspace(0, len(flat) - 1, 12).astype(int), flat.argmin(axis=0)[:10], flat.argmax(axis=0)[:10]]
    return flat[np.concatenate(rows)]


def _run_to_goal(
    request: Request,
    posterior: Posterior,
    seed: int,
    start: Array | None,
    checkpoint: Checkpoint | None,
    began: float,
) -> Run:
    run = _run_once(request, posterior, seed, start, checkpoint, began, request.asked_draws)
    if request.ess is None:
        return run
    found = run.ess or _worst_ess(request, run.draws, posterior)
    # A sampler that cannot be stopped from outside is run again, for longer.
    for _ in range(MOST_REPEATS if not request.yields and request.draws is None else 0):
        if found >= request.ess:
            break
        length = next_length(run.draws.points.shape[1] * request.thin, found, 1.1 * request.ess)
        run = _run_once(request, posterior, seed, start, checkpoint, began, length)
        found = _worst_ess(request, run.draws, posterior)
    if found < request.ess:
        text = f"The ESS reached is {found:,.0f}, short of the {request.ess:,.0f} that was asked for."
        run.findings.append(note("ess_goal", text))
    return run


def _run_once(
    request: Request,
    posterior: Posterior,
    seed: int,
    start: Array | None,
    checkpoint: Checkpoint | None,
    began: float,
    draws: int | None,
) -> Run:
    rng, collection, before = stream(seed), Collection(request.thin), posterior.evaluations
    given: dict[str, Any] = {
        "chains": request.chains,
        "draws": draws,
        "start": start if start is None else posterior.coordinates.from_user(start),
    }
    if checkpoint:
        given["state"] = checkpoint.resume(request, posterior, seed, start, rng, collection)
    keywords = {name: value for name, value in given.items() if value is not None} | request.options
    goal = (
        EssGoal(request.ess, posterior.coordinates, request.attempt)
        if request.ess and request.yields
        else None
    )
    # Without a checkpoint its probes are kept back too, so that the draws are the same.
    allowance = Allowance(posterior, collection, before, 0 if checkpoint else len(probe_points(posterior)))
    stopped = "ess" if goal and goal.is_over(collection) else None
    total = None if goal else draws or request.sampler.keywords.get("draws")
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(
            contextlib.closing(Progress(request.sampler.name, total, request.progress))
        )
        blocks = stack.enter_context(contextlib.closing(_blocks(request, posterior, rng, keywords)))
        if checkpoint:
            stack.enter_context(checkpoint.saving_on_exit())
        while not stopped:
            allowance.begin_block()
            try:
                raw = next(blocks)
            except StopIteration:
                break
            except BudgetSpent:
                if not collection.has_draws:
                    raise
                stopped = "evaluations"
                break
            chains = request.chains if collection.latest is None else len(collection.latest.points)
            block = checked_block(request.sampler, posterior, raw, chains)
            room = None if draws is None or block.weights is not None else draws - collection.made
            with checkpoint.adding(rng, collection) if checkpoint else contextlib.nullcontext():
                collection.add(block)
            progress.show(collection.made, block.warmup)
            if request.callback and not block.warmup and block.points[:, :room].size:
                answer = request.callback(
                    posterior.parameters.layout.split(
                        read_only(posterior.coordinates.to_user(block.points[:, :room]))
                    )
                )
                stopped = "callback" if isinstance(answer, bool | np.bool_) and answer else None
            if goal and goal.is_over(collection):
                stopped = "ess"
            elif request.max_time and time.perf_counter() - began > request.max_time and collection.has_draws:
                stopped = "max_time"
            elif allowance.is_spent:
                stopped = "evaluations"
    if not collection.has_draws:
        raise BackendError(f"{request.sampler} gave no draws.")
    length = min(goal.due, draws or goal.due) if goal and stopped == "ess" else draws
    ess = goal.found if goal and stopped == "ess" and length == goal.due else None
    notes = (
        [note("stopped_early", f"The run was stopped early, by {stopped}.")]
        if stopped in ("max_time", "evaluations", "callback")
        else []
    )
    return Run(collection.finish(length), posterior.evaluations - before, start, stopped, notes, ess)


def _blocks(
    request: Request, posterior: Posterior, rng: np.random.Generator, keywords: dict[str, Any]
) -> Generator[Any, None, None]:
    with blaming(request.sampler):
        stand_ins = request.attempt.stand_ins if request.attempt else None
        target = ProperTarget(posterior, stand_ins) if stand_ins else Target(posterior)
        answer = request.sampler.function(target, rng, **keywords)
        yield from answer if isinstance(answer, Iterator) else [answer]


def _worst_ess(request: Request, draws: Draws, posterior: Posterior) -> float:
    draws = in_user_parameters(draws, posterior.coordinates)
    draws, limit = equally_weighted(draws, request.draws, request.thin, np.random.default_rng(0))
    return min(limit, worst_ess(np.moveaxis(draws.points, 2, 0), posterior.parameters.periods))
