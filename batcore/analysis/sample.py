"""The verb `sample`."""

import contextlib
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from batcore import auto
from batcore.audit.advice import advice
from batcore.audit.judged_run import Job, judged_run
from batcore.errors import ConvergenceWarning, warn
from batcore.model.model import Model, parameters_of, require_model
from batcore.plugin.posterior import SharedSearch
from batcore.plugin.screening import prepare
from batcore.results.result import Result
from batcore.run.calling import find_backend, import_libraries, search_budget
from batcore.run.checkpoint import Checkpoint
from batcore.run.given_starts import chains_in, start_points
from batcore.run.planning import plan_of
from batcore.run.pool import open_pool
from batcore.run.request import Request
from batcore.run.seeds import STARTS, resolve_seed, stream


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
    search_evaluations: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Mapping[str, Any]], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    _search: SharedSearch | None = None,
    **backend_options: Any,
) -> Result:
    """Draw from the posterior, and judge whether the draws can be trusted.

    Parameters
    ----------
    model
        The model.
    backend
        "auto", which picks an engine and the length of the run; or one sampler: "metropolis", "mixture", "nuts",
        "surrogate", "emcee", "numpyro", "pymc", "dynesty" or a plugin's.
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
        Look for modes and far tails that the chains missed.
    search_evaluations
        About the most evaluations that each search for peaks may make. It stops sooner once it is sure.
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
    sampler, options = find_backend("sampler", backend, options, backend_options, sample)
    budget = search_budget(sampler, options, search_evaluations)
    chains = chains_in(model, start) if chains is None and "chains" not in options else chains
    request = Request(
        sampler,
        options,
        parameters_of(model).layout.dim,
        chains,
        draws,
        thin,
        ess,
        max_time,
        callback,
        progress,
    )
    if start is not None:
        request.require("start")
    plan = plan_of(request)
    import_libraries(model.compile is not False)
    began = time.perf_counter()
    with contextlib.ExitStack() as stack:
        saved = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint, request))
        seed = resolve_seed(saved.seed if saved and seed is None else seed)
        starts = (
            None
            if start is None
            else start_points(model, start, request.expected_chains, stream(seed, STARTS))
        )
        pool = stack.enter_context(open_pool(workers, executor))
        posterior = (saved and saved.screened_posterior(model, pool, plan)) or prepare(
            saved.in_stored_form(model) if saved else model,
            pool,
            starts,
            learnt=saved.learnt if saved else None,
            plan=plan,
        )
        posterior.search_budget = budget or posterior.search_budget
        posterior.shared_search = _search or posterior.shared_search
        job = Job(model, posterior, seed, starts, saved, search_modes, began)
        result = auto.sample(request, job) if auto.is_auto(sampler) else judged_run(request, job)
    if not result.converged:
        warn(f"The run has not converged. {' '.join(result.problems)} {advice(result)}", ConvergenceWarning)
    return result
