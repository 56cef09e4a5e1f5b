"""Draws that were made elsewhere: checked, and judged like our own."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from batcore.errors import DataError, UnknownNameError, suggest
from batcore.model.layout import Layout
from batcore.results.findings import Finding, problem
from batcore.results.record import Record, columns_of, layout_of
from batcore.results.tails import judge_tails
from batcore.results.verdict import judge_draws
from batcore.stats.types import Array


def judged_draws(
    draws: Mapping[str, Any],
    bounds: Mapping[str, Any],
    log_posterior: Any = None,
    name: str | None = None,
    ess_limits: Mapping[str, float] | None = None,
    sampled: Collection[str] | None = None,
) -> Record:
    """See `Result.from_draws`. If the `sampled` names are given, the others get only the notes on their tails."""
    arrays, log_posterior = _checked_draws(draws, log_posterior)
    record = Record(arrays, log_posterior=log_posterior, name=name, ess_limits=ess_limits or {})
    best = () if log_posterior is None else np.unravel_index(np.argmax(log_posterior), log_posterior.shape)
    columns = columns_of(record)
    derived = {name: values for name, values in arrays.items() if sampled and name not in sampled}
    judged = dataclasses.replace(record, draws={name: arrays[name] for name in arrays if name not in derived})
    return dataclasses.replace(
        record,
        bounds=_checked_bounds(bounds, layout_of(record), columns),
        mode={name: values[best] for name, values in arrays.items()} if best else {},
        findings=(*judge_draws(judged), *judge_tails(columns_of(Record(derived)), record.ess_limits)),
    )


def divergence_findings(statistics: Mapping[str, Array]) -> list[Finding]:
    count = np.count_nonzero(statistics.get("diverging", 0))
    text = f"The sampler diverged at {count:,} draws, so it may have missed a region."
    return [problem("divergences", text)] if count else []


def _checked_draws(draws: Mapping[str, Any], log_posterior: Any) -> tuple[dict[str, Array], Array | None]:
    if not hasattr(draws, "items") or not len(draws):
        raise DataError("Give the draws as a dict of arrays by name, with at least one entry.")
    arrays = {str(name): _as_chains(str(name), values) for name, values in draws.items()}
    others = {} if log_posterior is None else {"log_posterior ": _as_chains("log_posterior", log_posterior)}
    shapes = {name.strip(): values.shape[:2] for name, values in (arrays | others).items()}
    if len(set(shapes.values())) > 1:
        raise DataError(f"All arrays must begin with the same (chains, draws), but they have {shapes}.")
    return arrays, next(iter(others.values()), None)


def _checked_bounds(
    bounds: Mapping[str, Any], layout: Layout, columns: Mapping[str, Array]
) -> dict[str, tuple[float, float]]:
    checked = {}
    for key, ends in bounds.items():
        labels = [label for label, (name, _) in layout.elements.items() if key in (name, label)]
        if not labels:
            raise UnknownNameError(
                f"There are bounds for {key!r}, but no draws. {suggest(key, layout.shapes)}"
            )
        try:
            lower, upper = (
                np.broadcast_to(np.ravel(default if end is None else end).astype(float), len(labels))
                for end, default in zip(ends, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise DataError(f"The bounds of {key!r} must be (lower, upper), but are {ends!r}.") from None
        for label, low, high in zip(labels, lower.tolist(), upper.tolist(), strict=True):
            least, most = columns[label].min(), columns[label].max()
            if not low <= least <= most <= high:
                raise DataError(
                    f"The draws of {label!r} run from {least:g} to {most:g}, outside its bounds {ends}."
                )
            checked[label] = (low, high)
    return checked


def _as_chains(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The draws of {name!r} are not an array of numbers.") from None
    if not array.ndim or not array.size:
        raise DataError(f"The draws of {name!r} must have the shape (chains, draws, ...), not {array.shape}.")
    if not (finite := np.isfinite(array)).all():
        position = [int(index) for index in np.argwhere(~finite)[0]]
        raise DataError(f"The draws of {name!r} hold {array[*position]} at {position}.")
    return np.atleast_2d(array)
