"""The verb `cross_validate`."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from batcore.analysis.cross_validate.agreement import NEEDED_SHIFT, POWER, compare_results, relative_error
from batcore.analysis.cross_validate.own_function import contradiction
from batcore.analysis.sample import sample
from batcore.errors import (
    BackendError,
    BatWarning,
    CompileError,
    ConvergenceWarning,
    InputError,
    LikelihoodError,
    suggest,
    warn,
)
from batcore.model.model import Model, require_model
from batcore.plugin.posterior import SharedSearch
from batcore.plugin.registry import registry
from batcore.results.cross_validation import CrossValidation
from batcore.results.result import Result
from batcore.run.pool import open_pool
from batcore.run.seeds import resolve_seed, stream

# An engine whose run was too short to decide is run once more, up to this many times as long.
LONGEST_RERUN = 12
# A short run's errors are rough, so the longer one is this much longer than they call for.
MARGIN = 1.6
# Sets the random stream that checks an engine's draws apart from the engine's own.
CHECK_OF_DRAWS = 1


def cross_validate(
    model: Model | Mapping[str, Result],
    backends: Iterable[str] | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> CrossValidation:
    """Sample one model with several engines, and say whether they agree.

    Means, widths, tail quantiles, the shares of separate modes, correlations and evidences are compared in units of
    their Monte Carlo errors. So that the engines cannot agree on a fault that they share, each one's draws are checked
    against the model's own function, and one starts without the search for peaks. An engine that crashes is listed,
    and the others go on.

    Parameters
    ----------
    model
        The model; or results that exist already, as a dict by label.
    backends
        Two or more samplers. By default "metropolis" and "mixture".
    chains, draws
        For every engine. Without `draws`, one whose run is too short to decide is run again, up to 12 times as long.
    options
        Further keywords of `sample` for some of the engines, as in `{"emcee": {"draws": 50_000}}`.
    seed, workers, executor
        As for `sample`. Each engine gets a seed of its own from `seed`.

    Examples
    --------
    >>> model = bat.Model(lambda s: 3 * np.log(s) - s, {"s": (0, 30)})
    >>> bat.cross_validate(model, ["metropolis", "mixture"], draws=20_000, seed=1).verdict
    'agree'
    """
    if isinstance(model, Mapping):
        if backends is not None or len(model) < 2 or not all(isinstance(r, Result) for r in model.values()):
            raise InputError("Give a model and backends, or else a dict of two or more results by label.")
        answer = compare_results({str(label): result for label, result in model.items()}, {})
        return _with_own_function(answer, 0 if seed is None else resolve_seed(seed))
    model, seed = require_model(model), resolve_seed(seed)
    calls = _calls(backends, options or {}, {"chains": chains, "draws": draws}, seed)
    results: dict[str, Result] = {}
    errors: dict[str, Exception] = {}
    is_independent: dict[str, bool] = {}
    kept_from_search: set[str] = set()
    with open_pool(workers, executor) as pool, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")

        def run(label: str, **changes: Any) -> None:
            search = SharedSearch(is_allowed=label not in kept_from_search)
            try:
                results[label] = sample(model, executor=pool, _search=search, **calls[label] | changes)
                errors.pop(label, None)
            except Exception as error:
                errors[label] = error
            else:
                is_given = any(calls[label].get(name) is not None for name in ("start", "checkpoint"))
                is_independent[label] = not (is_given or (search.was_asked and search.is_allowed))
            if (
                search.was_asked
                and not search.is_allowed
                and not (label in results and results[label].converged)
            ):
                # The engine needs the search here. Its verdict is worth more than its independence.
                kept_from_search.remove(label)
                run(label, **changes)

        *first, last = calls
        for label in first:
            run(label)
        if not any(is_independent.values()):
            kept_from_search.add(last)
        run(last)
        if not results and all(
            isinstance(e, LikelihoodError | InputError | CompileError) for e in errors.values()
        ):
            raise next(iter(errors.values()))
        failures = {label: f"{type(error).__name__}: {error}" for label, error in errors.items()}
        answer = compare_results(results, failures)
        if longer := _longer_runs(answer, calls):
            for label, length in longer.items():
                run(label, draws=length)
            answer = compare_results(results, failures)
    # The answer itself says who has not converged. Any other warning is given once, not once for each engine.
    for warning in {
        str(w.message): w
        for w in caught
        if issubclass(w.category, BatWarning) and w.category is not ConvergenceWarning
    }.values():
        warn(str(warning.message), warning.category)  # type: ignore[arg-type]
    independent = tuple(label for label in results if is_independent[label])
    return _with_own_function(dataclasses.replace(answer, independent=independent), seed)


def _with_own_function(answer: CrossValidation, seed: int) -> CrossValidation:
    found = {
        label: contradiction(result, result.model, stream(seed, index, CHECK_OF_DRAWS))
        for index, (label, result) in enumerate(answer.results.items())
        if result.converged and result.model is not None
    }
    against = tuple(
        f"{label} contradicts the model's own function. {text}" for label, text in found.items() if text
    )
    return dataclasses.replace(
        answer,
        verdict="disagree" if against else answer.verdict,
        contradictions=against,
        _confirmed=tuple(label for label, text in found.items() if text == ""),
    )


def _calls(
    backends: Iterable[str] | None,
    options: Mapping[str, Mapping[str, Any]],
    common: Mapping[str, Any],
    seed: int,
) -> dict[str, dict[str, Any]]:
    """The keywords of `sample`, by label. A backend that is named twice runs twice, with two seeds."""
    names = (
        ["metropolis", "mixture"]
        if backends is None
        else [backends]
        if isinstance(backends, str)
        else list(backends)
    )
    if len(names) < 2:
        raise InputError(f"Cross-validation needs two or more backends, but got {names}.")
    known = {backend.name for backend in registry().of_kind("sampler")} | set(registry().broken)
    for name in names:
        if name not in known:
            raise BackendError(f"There is no sampler named {name!r}. {suggest(name, sorted(known))}")
    for name, keywords in options.items():
        if name not in names or not isinstance(keywords, Mapping):
            raise InputError(
                f"options must map backends to dicts, but has {name!r}: {keywords!r}. {suggest(name, names)}"
            )
    calls = {}
    for index, name in enumerate(names):
        label = f"{name} {names[: index + 1].count(name)}" if names.count(name) > 1 else name
        own_seed = resolve_seed(stream(seed, index))
        calls[label] = {"backend": name, "seed": own_seed, **common, **options.get(name, {})}
    return calls


def _longer_runs(answer: CrossValidation, calls: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    """The draws that each engine needs for a decision, where that is more than it made, and within the limit."""
    limit = NEEDED_SHIFT / (answer.threshold + POWER)
    errors = {label: max(relative_error(r[name]) for name in r.names) for label, r in answer.results.items()}
    lengths = {}
    for label, result in answer.results.items():
        best = min((error for other, error in errors.items() if other != label), default=math.inf)
        # Beside a precise engine this one may use up the limit. Beside a rough one, each gets half.
        factor = errors[label] ** 2 / max(limit**2 - best**2, limit**2 / 2)
        is_free = not any(calls[label].get(name) for name in ("draws", "ess", "max_time"))
        holds_up = answer.verdict == "inconclusive" or (answer.verdict == "agree" and not result.converged)
        if is_free and holds_up and 0.8 < factor <= 1.5 * LONGEST_RERUN:
            made = result.info["draws"] * result.info["thin"]
            lengths[label] = math.ceil(min(MARGIN * factor, LONGEST_RERUN) * made)
    return lengths
