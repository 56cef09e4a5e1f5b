"""The verb `check_backend`."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from batcore.errors import BackendError, BatError, ConvergenceWarning, suggest
from batcore.plugin.registry import KINDS, registry
from batcore.run.calling import find_backend
from batcore.run.seeds import resolve_seed
from batcore.testing.problems import Problem, problems
from batcore.testing.report import BackendCheck, Finding
from batcore.testing.trials import TRIALS, Line, Trial, judged

# An integrator may say that it cannot do this many of the problems with separate priors.
# A wrong answer is never allowed.
MOST_DECLINED = 2


def check_backend(
    name: str,
    *,
    kind: str | None = None,
    seed: int | None = 0,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> BackendCheck:
    """Run a backend on problems with exact answers, and say what it gets wrong.

    The problems have a mode at a bound, correlation, non-flat priors, a constraint, extreme scales and a
    black box. One is run again to check the seeding. Means, widths and ln Z must be within 4.5 of their
    Monte Carlo errors, and an `approximate` ln Z within 0.25. Optimisers start three standard deviations
    away, and must come within 0.05 of one.

    Four more have a hierarchy, fractions, a circle and whole numbers. A backend may decline any of these,
    by a refusal or by not converging. It fails only by a wrong answer that it does not doubt, or by a crash.

    Parameters
    ----------
    name
        An installed or registered backend.
    kind
        "sampler", "optimizer", "integrator" or "compiler". By default, every kind that has this name.
    seed, options, **backend_options
        As for `sample`.

    Examples
    --------
    >>> print(bat.testing.check_backend("minuit"))
    The backend 'minuit' passed.
    ...
    """
    seed, findings = resolve_seed(seed), []
    for each in _kinds(name, kind):
        backend, merged = find_backend(each, name, options, backend_options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = list(_findings(TRIALS[each](backend, merged), seed))
        optional = [problem.name for problem in problems() if problem.is_mapped]
        declined = [f for f in found if f.outcome == "declined" and f.problem not in optional]
        if len(declined) > MOST_DECLINED:
            found = [dataclasses.replace(f, outcome="failed") if f in declined else f for f in found]
        findings += found
    return BackendCheck(name, tuple(findings))


def _kinds(name: str, kind: str | None) -> list[str]:
    if kind is not None and kind not in KINDS:
        raise BackendError(f"There is no kind of backend named {kind!r}. {suggest(kind, KINDS)}")
    backends = [backend for backend in registry().backends if backend.kind in KINDS]
    kinds = (
        [kind] if kind else [each for each in KINDS if (each, name) in {(b.kind, b.name) for b in backends}]
    )
    if not kinds:
        broken = "".join(
            f" The plugin {key!r} failed to load: {why}" for key, why in registry().broken.items()
        )
        names = sorted({backend.name for backend in backends})
        raise BackendError(f"There is no backend named {name!r}. {suggest(name, names)}{broken}")
    return kinds


def _findings(trial: Trial, seed: int) -> Iterator[Finding]:
    first = None
    for problem in filter(trial.takes, problems()):
        try:
            numbers, lines = trial.run(problem, seed)
        except BatError as error:
            # The core wraps a crash in a BackendError, with the crash as its cause. An engine that was written
            # before there were whole numbers cannot refuse them, and may stumble over their steps.
            is_excused = problem.is_discrete or (problem.is_mapped and not error.__cause__)
            lines = [("the run", "declined", str(error)) if is_excused else trial.of_error(error)]
        else:
            first = first or (problem, numbers)
        yield from (Finding(trial.backend.kind, problem.name, *line) for line in lines)
    if first:
        try:
            lines = _seeding(trial, *first, seed)
        except BatError as error:
            lines = [("the run", "failed", str(error))]
        yield from (Finding(trial.backend.kind, "seeding", *line) for line in lines)


def _seeding(trial: Trial, problem: Problem, numbers: Any, seed: int) -> list[Line]:
    def global_state() -> str:
        return repr(np.random.get_state())  # noqa: NPY002

    before = global_state()
    repeats = np.array_equal(numbers, trial.run(problem, seed)[0], equal_nan=True)
    lines = [
        judged(
            "the same seed", repeats, "it gave other numbers. Draw only from `rng`, or seed the engine by it."
        ),
        judged("NumPy's global state", global_state() == before, "the run changed it."),
    ]
    if trial.backend.kind == "sampler":
        differs = not np.array_equal(numbers, trial.run(problem, seed + 1)[0])
        lines.append(judged("another seed", differs, "it gave the same draws. Seed the engine by `rng`."))
    return lines
