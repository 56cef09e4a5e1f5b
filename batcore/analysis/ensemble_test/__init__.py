"""The verb `ensemble_test`: the analysis, repeated on many data sets that are simulated at a chosen truth.

These are the ensemble tests of Caldwell, Kollár and Kröninger (2009, arXiv:0808.2552).
"""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from batcore.analysis.ensemble_test.runs import PILOTS, TEACHERS, Ensemble, Outcome, Plan, model_of, solve_all
from batcore.analysis.ensemble_test.saving import SavedEnsembles
from batcore.analysis.ensemble_test.teaching import can_share, taught
from batcore.analysis.ensemble_test.truths import Truths
from batcore.auto import is_auto
from batcore.errors import ConvergenceWarning, ModelError, warn
from batcore.model.model import Model, as_black_box, parameters_of, require_model
from batcore.model.simulation import require_simulate
from batcore.plugin.options import whole_number
from batcore.plugin.screening import prepare
from batcore.results.ensembles import EnsembleTest
from batcore.results.result import Result
from batcore.run.calling import find_backend
from batcore.run.checkpoint import probe_points
from batcore.run.pool import Pool, open_pool, run_all
from batcore.run.progress import Progress
from batcore.run.repeats import quietly
from batcore.run.seeds import resolve_seed

# Ensembles are solved, shown and saved in waves of about this many seconds. Workers wait at the end of each.
_WAVE_SECONDS, _WAVE_SECONDS_ON_WORKERS = 0.5, 4.0
_TASKS_A_WORKER = 4


def ensemble_test(
    model: Model,
    truth: Mapping[str, Any],
    *,
    nuisances: Result | None = None,
    ensembles: int = 1000,
    backend: str = "auto",
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    chains: int | None = None,
    draws: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> EnsembleTest:
    """Simulate many data sets at a chosen truth, and fit each: for expected limits, coverage and pulls.

    Every ensemble gets a verdict. One that fails is run again more carefully, and is counted if it fails again.

    Parameters
    ----------
    model
        A model with a ready likelihood or `simulate`. Its own data play no part.
    truth
        The true values of some parameters, such as `{"signal": 0}`, by name or by the label of an element.
    nuisances
        The result of a fit to the real data. Each ensemble draws the other parameters from its posterior. Without
        it they are drawn from their priors.
    ensembles
        The number of simulated data sets, at least 10. The first ones are the same however many follow.
    backend
        With "auto", a few full runs teach a proposal that the other ensembles share. Any other sampler makes a
        full run for each.
    seed, workers, executor, progress
        As for `sample`. The workers share the ensembles out, and do not change the numbers.
    checkpoint
        A file that keeps the finished ensembles. The same call goes on from it, also with more `ensembles`.
    chains, draws, options
        For the full runs, as for `sample`.

    Warns
    -----
    ConvergenceWarning
        Once, if any ensemble has not converged.

    Examples
    --------
    >>> model = bat.Model(bat.CountFit(lambda x, s: s + 3, [0], [5]), {"s": (0, 50)})
    >>> test = bat.ensemble_test(model, {"s": 0}, ensembles=300, seed=1)
    >>> print(f"{test.expected_limit('s', 0.9).median:.1f}")
    4.4
    """
    model, ensembles = require_model(model), whole_number("ensembles", ensembles, least=10)
    require_simulate(model)
    if not model.priors:
        raise ModelError("Every parameter of this model is fixed, so there is nothing to fit.")
    sampler, options = find_backend("sampler", backend, options, {}, ensemble_test)
    with contextlib.ExitStack() as stack:
        saved = None if checkpoint is None else stack.enter_context(SavedEnsembles(checkpoint))
        seed = resolve_seed(saved.seed if saved and seed is None else seed)
        truths = Truths(model, truth, nuisances, seed)
        plan = Plan(
            model, truths.fixed, backend, {"chains": chains, "draws": draws, "options": options}, seed
        )
        trial = prepare(model_of(plan, Ensemble(0, truths[0])))
        # One warning that it does not compile is enough.
        plan = replace(plan, model=model if trial.is_compiled else as_black_box(model))
        plan = replace(plan, learnt=trial.coordinates.learnt)
        outcomes = saved.resume(plan, truths, trial.coordinates.to_user(probe_points(trial))) if saved else []
        pool = stack.enter_context(open_pool(workers, executor))
        bar = stack.enter_context(
            contextlib.closing(Progress("ensemble_test", ensembles, progress, "ensembles"))
        )
        stack.enter_context(quietly())
        for end in (PILOTS, TEACHERS, ensembles):
            for wave in _waves(plan, truths, pool, len(outcomes), min(end, ensembles)):
                outcomes += wave
                if saved:
                    saved.add(wave)
                bar.show(len(outcomes))
            lessons = [outcome.lesson for outcome in outcomes[:end]]
            if len(outcomes) < ensembles and (
                can_share(plan, trial, truths, lessons)
                if end == PILOTS and is_auto(sampler)
                else plan.proposal
            ):
                plan = taught(plan, trial, truths, lessons)
    answer = _answer(plan, truths, outcomes[:ensembles])
    if answer.unconverged:
        warn(
            f"{answer.unconverged:,} of the {ensembles:,} ensembles have not converged, even when run again. They "
            "count in the figures, and `.converged` marks them. Sample one simulated data set to see why.",
            ConvergenceWarning,
        )
    return answer


def _waves(plan: Plan, truths: Truths, pool: Pool | None, start: int, end: int) -> Iterator[list[Outcome]]:
    """The clock decides how the ensembles are grouped, and nothing else."""
    size = pool.size if pool else 1
    while start < end:
        began, numbers = time.monotonic(), np.arange(start, min(start + size, end))
        parts = np.array_split(numbers, min(_TASKS_A_WORKER * pool.size, len(numbers)) if pool else 1)
        tasks = [[Ensemble(number, truths[number]) for number in part.tolist()] for part in parts]
        yield [outcome for outcomes in run_all(pool, solve_all, plan, tasks) for outcome in outcomes]
        start += len(numbers)
        factor = (_WAVE_SECONDS_ON_WORKERS if pool else _WAVE_SECONDS) / (time.monotonic() - began + 1e-6)
        size = max(int(size * min(factor, 4)), _TASKS_A_WORKER * pool.size if pool else 1)


def _answer(plan: Plan, truths: Truths, outcomes: list[Outcome]) -> EnsembleTest:
    layout = parameters_of(plan.model).layout
    figures = np.stack([outcome.figures for outcome in outcomes], axis=1)
    return EnsembleTest(
        truth=truths.chosen | truths.fixed,
        converged=np.array([outcome.converged for outcome in outcomes]),
        repeated=np.array([outcome.repeated for outcome in outcomes]),
        backend=plan.backend,
        seed=plan.seed,
        shared=sum(outcome.shared for outcome in outcomes),
        _figures=dict(zip(layout.labels, figures, strict=True)),
        _integers=frozenset(np.compress(layout.is_integer, layout.labels).tolist()),
    )
