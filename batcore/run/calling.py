"""Finding a backend, calling it, and checking what it returns."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from batcore.errors import BackendError, BatError, InputError
from batcore.plugin.contract import Integral
from batcore.plugin.options import whole_number
from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import Backend, registry
from batcore.plugin.verification import agrees_with_user
from batcore.stats.types import Array

T = TypeVar("T")


def find_backend(
    kind: str,
    name: str,
    options: Mapping[str, Any] | None,
    keywords: Mapping[str, Any],
    verb: Callable[..., Any] | None = None,
) -> tuple[Backend, dict[str, Any]]:
    """Return the backend, and its options from both places. A misspelt one may be the `verb`'s own keyword."""
    backend = registry().find(kind, name)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict by name, but is {options!r}.")
    if twice := set(options or {}) & set(keywords):
        raise InputError(f"The option {min(twice)!r} is given both as a keyword and in options.")
    merged = {**(options or {}), **keywords}
    own = [name for name in getattr(verb, "__kwdefaults__", {}) if name != "options" and name[0] != "_"]
    backend.check_options(merged, own)
    return backend, merged


def search_budget(backend: Backend, options: dict[str, Any], given: Any) -> int | None:
    """The user's `search_evaluations`. A backend that has an option of that name is given it instead."""
    if given is not None and "search_evaluations" in backend.options:
        options["search_evaluations"] = given
        return None
    return None if given is None else whole_number("search_evaluations", given, least=50)


@contextlib.contextmanager
def blaming(backend: Backend) -> Iterator[None]:
    """Name the plugin in any error that is not one of ours."""
    try:
        yield
    except (BatError, Warning):
        raise
    except Exception as error:
        raise BackendError(f"{backend} failed with {type(error).__name__}: {error}") from error


def until_agreed(posterior: Posterior, run: Callable[[], T], visited: Callable[[T], Array]) -> T:
    """Run, and run again as a black box if the compiled likelihood proves wrong where the run went."""
    answer = run()
    while not agrees_with_user(posterior, visited(answer)):
        answer = run()
    return answer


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


def checked_integral(backend: Backend, integral: Any) -> Integral:
    if not isinstance(integral, Integral):
        raise BackendError(f"{backend} must give an Integral, but gave {type(integral).__name__}.")
    value, error, problems = (
        float(integral.log_evidence),
        float(integral.error),
        sentences(integral.problems),
    )
    if not problems and not (math.isfinite(value) and 0 <= error < math.inf):
        problems = (f"{backend} gave ln Z = {value} with the error {error}.",)
    return Integral(value, error, problems, approximate=bool(integral.approximate))
