"""What every verb does before and after it calls a backend."""

import contextlib
import functools
import platform
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from batcore.errors import BackendError, BatError, InputError
from batcore.model.arguments import arguments_of
from batcore.model.black_box import numerical_scope
from batcore.model.likelihoods.base import Likelihood
from batcore.plugin.options import whole_number
from batcore.plugin.registry import Backend, registry
from batcore.plugin.target import Target
from batcore.results.display import plain
from batcore.stats.types import Array
from batcore.version import __version__

T = TypeVar("T")

# NaN in more of the evaluations than this is no stray step, but a hole in the posterior.
TOLERATED_NAN_SHARE = 0.01


def resolve_seed(seed: Any) -> int:
    """Return the seed as a number that can be recorded, choosing one if there is none."""
    if seed is None:
        return secrets.randbits(31)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    return whole_number("seed", seed, least=0)


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """Return the random stream for one purpose, which no other use of the seed disturbs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def find_backend(
    kind: str,
    name: str,
    options: Mapping[str, Any] | None,
    keywords: Mapping[str, Any],
    own: tuple[str, ...] = (),
) -> tuple[Backend, dict[str, Any]]:
    """Return the backend, and its options from both places. `own` are the verb's keywords, for suggestions."""
    backend = registry().find(kind, name)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict by name, but is {options!r}.")
    if twice := set(options or {}) & set(keywords):
        raise InputError(f"The option {min(twice)!r} is given both as a keyword and in options.")
    merged = {**(options or {}), **keywords}
    backend.check_options(merged, own)
    return backend, merged


@contextlib.contextmanager
def blaming(backend: Backend) -> Iterator[None]:
    """Name the plugin in any error that is not one of ours."""
    try:
        yield
    except (BatError, Warning):
        raise
    except Exception as error:
        raise BackendError(f"{backend} failed with {type(error).__name__}: {error}") from error


def until_agreed(target: Target, run: Callable[[], T], visited: Callable[[T], Array]) -> T:
    """Run, and run again as a black box if the compiled likelihood proves wrong where the run went."""
    answer = run()
    while not target._agrees_with_user(visited(answer)):
        answer = run()
    return answer


def likelihood_problems(target: Target, points: Array) -> list[str]:
    """Ask a ready likelihood whether its numerical integrals hold at these points."""
    model = target._model
    if not isinstance(model.likelihood, Likelihood):
        return []
    for point in points:
        with numerical_scope():
            parameters = arguments_of(model.likelihood).select({**model._layout.named(point), **model.fixed})
            if found := model.likelihood.problems(**parameters):
                return list(found)
    return []


def nan_findings(target: Target) -> tuple[list[str], list[str]]:
    """Return the problems and the notes that points rejected for NaN give."""
    if not target._nans:
        return [], []
    example = (
        f", such as {target._model._layout.describe(target._nan_point)}" if target._nan_point.size else ""
    )
    text = f"{target._nans:,} points were rejected because the likelihood was NaN or +inf there{example}."
    if target._model.on_nan == "raise" and target._nans > TOLERATED_NAN_SHARE * target.evaluations:
        return [f'{text} If that is meant, pass on_nan="reject" to Model.'], []
    return [], [text]


def run_info(
    backend: Backend, target: Target, seed: int, options: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """What is needed to repeat a run."""
    engines = [*backend.engine, *(["jax"] if target.is_compiled else [])]
    return {
        "backend": backend.name,
        "seed": seed,
        "options": plain(options),
        "compiled": target.is_compiled,
        "evaluations": target.evaluations,
        "nan_rejections": target._nans,
        "joint_prior": target._joint is not None,
        "seconds": seconds,
        "versions": versions(*(engine.partition(".")[0] for engine in engines)),
    }


def versions(*engines: str) -> dict[str, str]:
    modules = {name: sys.modules.get(name) for name in ("numpy", "scipy", *engines)}
    found = {
        name: str(module.__version__)
        for name, module in modules.items()
        if module and hasattr(module, "__version__")
    }
    return {"python": platform.python_version(), "batcore": __version__, **found}


@functools.cache
def import_libraries(compiles: bool) -> None:
    """Import what a run needs before its clock starts, since imports are paid once and not for each run."""
    import arviz_stats.base  # noqa: F401
    import scipy.special  # noqa: F401

    for compiler in registry().of_kind("compiler") if compiles else ():
        with contextlib.suppress(BackendError):
            compiler.import_engine()


def sentences(problems: Any) -> tuple[str, ...]:
    """A plugin's problems. One sentence alone must not fall apart into its letters."""
    return (problems,) if isinstance(problems, str) else tuple(map(str, problems or ()))
