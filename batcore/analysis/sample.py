"""The verb `sample`."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.analysis.evidence import as_evidence
from batcore.audit import far_tails, missed_modes
from batcore.audit.advice import advice
from batcore.audit.integrals import likelihood_problems
from batcore.audit.nan import nan_findings
from batcore.errors import CompileError, ConvergenceWarning, warn
from batcore.model.model import Model, require_model
from batcore.plugin.target import Target
from batcore.results.display import plain
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, note, problem
from batcore.results.result import Result
from batcore.run.assembly import equally_weighted, judged_result
from batcore.run.calling import find_backend, import_libraries
from batcore.run.checkpoint import Checkpoint
from batcore.run.driver import Run, run_sampler
from batcore.run.given_starts import chains_in, start_points
from batcore.run.pool import open_pool
from batcore.run.record import run_info
from batcore.run.request import Request
from batcore.run.seeds import resolve_seed, stream
from batcore.stats.types import Array

OWN_KEYWORDS = (
    "chains",
    "draws",
    "thin",
    "ess",
    "max_time",
    "start",
    "search_modes",
    "progress",
    "callback",
    "checkpoint",
    "workers",
    "executor",
    "seed",
)


def sample(
    model: Model,
    backend: str = "metropolis",
    *,
    chains: int | None = None,
    draws: int | None = None,
    thin: int = 1,
    ess: float | None = None,
    max_time: float | None = None,
    start: Any = None,
    search_modes: bool = True,
    progress: bool | None = None,
    callback: Callable[[Mapping[str, Any]], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> Result:
    """Draw from the posterior, and judge whether the draws can be trusted.

    Parameters
    ----------
    model
        The model.
    backend
        The sampler: "metropolis", "mixture", "emcee", "numpyro", "pymc", "dynesty" or a plugin's.
    chains, draws
        The number of independent chains, and of draws in each after tuning. The defaults are the backend's.
    thin
        Keep every nth of the draws.
    ess
        Run until the worst parameter has this many effective draws. `draws`, if given, is then the most.
    max_time
        Stop with the draws there are, at the first block that ends after this many seconds.
    start
        Where the chains begin: a dict by name, with one value for all chains or one for each; a list of
        dicts; a `Mode`; or a `Result`.
    search_modes
        Look for modes and far tails that the chains missed, with a small share of the evaluations.
    progress
        Whether to show a bar. By default a long run shows one in a terminal or a notebook.
    callback
        Called with each block of draws, as arrays by name of shape (chains, n, ...). Returning True stops the run.
    checkpoint
        A file that the run saves to as it goes. The same call resumes it, and more `draws` extend it.
    workers, executor
        Evaluate the likelihood in this many local processes, or through a `concurrent.futures.Executor` or
        a Dask `Client`. The numbers do not depend on them.
    seed
        The same seed gives the same numbers on the same machine and versions. Left out, one is chosen, and
        recorded in `result.info`.
    options, **backend_options
        The backend's own options, as a dict or as keywords.

    Warns
    -----
    ConvergenceWarning
        Once, if `converged` is false, saying why and what to try.

    Examples
    --------
    >>> model = bat.Model(lambda x: -0.5 * (x + 1) ** 2, {"x": (0, 10)})
    >>> print(f"{bat.sample(model, seed=1)['x'].upper_limit(0.95):.1f}")
    1.4
    """
    model = require_model(model)
    sampler, options = find_backend("sampler", backend, options, backend_options, OWN_KEYWORDS)
    chains = chains_in(model, start) if chains is None and "chains" not in options else chains
    request = Request(
        sampler, options, model._layout.dim, chains, draws, thin, ess, max_time, callback, progress
    )
    if start is not None:
        request.require("start")
    import_libraries(model.compile is not False)
    began = time.perf_counter()
    with contextlib.ExitStack() as stack:
        saved = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint, request))
        seed = resolve_seed(saved.seed if saved and seed is None else seed)
        starts = (
            None if start is None else start_points(model, start, request.expected_chains, stream(seed, 1))
        )
        target = Target(model, _pool=stack.enter_context(open_pool(workers, executor)), _start=starts)
        run = run_sampler(request, target, seed, starts, saved, began)
        while not target._agrees_with_user(_some_draws(run.draws.points)):
            if saved:
                raise CompileError(
                    f"The draws in {saved.path} rest on that compiled form. Begin anew with compile=False."
                )
            run = run_sampler(request, target, seed, starts, None, began)
        result, has_modes = _conclude(request, target, run, seed, search_modes, began)
    if not result.converged:
        warn(
            f"The run has not converged. {' '.join(result.problems)} {advice(result, has_modes)}",
            ConvergenceWarning,
        )
    return result


def _some_draws(points: Array) -> Array:
    """A dozen draws from all over the run, and each parameter's extremes, where a rare branch would be taken."""
    flat = points[:, :: max(points.shape[1] // 5000, 1)].reshape(-1, points.shape[2])
    rows = [np.linspace(0, len(flat) - 1, 12).astype(int), flat.argmin(axis=0)[:10], flat.argmax(axis=0)[:10]]
    return flat[np.concatenate(rows)]


def _conclude(
    request: Request, target: Target, run: Run, seed: int, search_modes: bool, began: float
) -> tuple[Result, bool]:
    model, rng = target._model, stream(seed, 3)
    draws, ess_limit = equally_weighted(run.draws, request.draws, request.thin, rng)
    result = judged_result(draws, run.draws, ess_limit, model.priors, model.fixed, model)
    problems, notes = nan_findings(target)
    own = [*(problem("nan", text) for text in problems), *(note("nan", text) for text in notes)]
    point = model._layout.join(result.mode)
    peaks, missed, far = np.empty((0, target.dim)), list[Finding](), list[Finding]()
    assert draws.log_posterior is not None
    # Whoever set a time limit, or stopped the tuning, wants the answer now.
    if (
        not draws.warmup
        and (run.stopped != "max_time" or target.is_compiled)
        and np.isfinite(draws.log_posterior).all()
    ):
        if search_modes:
            peaks, missed = missed_modes.search(
                target, rng, draws.points, draws.log_posterior, run.evaluations
            )
            if result.converged and not missed:
                far = far_tails.findings(target, rng, result, draws.points, run.evaluations)
        point, _ = missed_modes.highest_point(target, np.concatenate([point[None], peaks]))
    elif search_modes:
        text = "The run was cut short, so the mode is the best draw, and missed modes were not looked for."
        own.append(note("not_searched", text))
    tried = np.concatenate([point[None], _some_draws(draws.points)[:12:3]])
    own += [problem("coarse_integral", text) for text in likelihood_problems(target, tried)]
    settings = {**request.sampler.options, **request.options}
    options = {name: value for name, value in settings.items() if name not in ("chains", "draws", "start")}
    info = run_info(request.sampler, target, seed, options, 0.0)
    evidence = None
    if model.log_evidence is not None:
        evidence = Evidence(model.log_evidence, 0.0, name=model.name, info={"backend": "analytic"})
    elif draws.evidence is not None and not target._priors.improper:
        evidence = as_evidence(
            target,
            draws.evidence,
            seed,
            {"backend": info["backend"], "seed": seed},
            [found.sentence for found in (*result.findings, *missed, *own) if found.is_problem],
        )
    shape = {"chains": result._shape[0], "draws": result._shape[1], "thin": request.thin}
    info |= {**shape, "stopped": run.stopped, "incomplete": False, "start": plain(run.start)}
    mode = model._layout.named(point)
    result = dataclasses.replace(
        result,
        mode={**mode, **model._derived(mode), **model.fixed},
        findings=(
            *result.findings,
            *missed,
            *run.notes,
            *(f for f in far if f.is_problem),
            *own,
            *(f for f in far if not f.is_problem),
        ),
        evidence=evidence,
        info={**plain(draws.info), **info, "seconds": time.perf_counter() - began},
    )
    return result, bool(missed) or len(peaks) > 1
