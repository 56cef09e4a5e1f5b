"""The paper's standard output."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batcore.results.display import Answer, Block, Heading, Table, as_text, blocks_of, plain
from batcore.results.findings import Finding
from batcore.results.folding import folded_blocks, folding_of
from batcore.results.marginal import marginal_blocks, marginal_figures
from batcore.results.record import Record, correlation_of, mode_by_label, shape_of
from batcore.stats.rounding import format_value

WIDEST_MATRIX = 12
SLOW_SECONDS = 60
LISTED_CORRELATIONS = 15


class Summary(Answer, str):
    """The text of `result.summary()`. It is a `str` that also shows as tables in a notebook.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 5000))})
    >>> "Converged" in result.summary()
    True
    """

    _arguments: tuple[Record, tuple[float, ...], float, Sequence[str] | None]
    _parts: list[Block]

    def __new__(
        cls,
        result: Record,
        probabilities: tuple[float, ...],
        limit_probability: float,
        labels: Sequence[str] | None = None,
    ) -> "Summary":
        parts = summary_blocks(result, probabilities, limit_probability, labels)
        self = str.__new__(cls, as_text(parts))
        self._arguments, self._parts = (result, probabilities, limit_probability, labels), parts
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def to_dict(self) -> dict[str, Any]:
        """Return the whole result as plain values, with the intervals of this summary."""
        return result_figures(*self._arguments[:3])

    def _blocks(self) -> list[Block]:
        return self._parts


def result_figures(
    result: Record, probabilities: Sequence[float], limit_probability: float
) -> dict[str, Any]:
    names = "name converged problems notes mode fixed names evidence p_value info"
    return plain(
        {name: getattr(result, name) for name in names.split()}
        | {
            "parameters": {
                label: marginal_figures(result[label], probabilities, limit_probability)
                for label in result.names
            },
            "findings": [
                {part.name: getattr(found, part.name) for part in dataclasses.fields(Finding)}
                for found in result.findings
            ],
            "correlation": correlation_of(result),
            "priors": {name: repr(prior) for name, prior in result.priors.items()},
        }
    )


def summary_blocks(
    result: Record, probabilities: Sequence[float], limit_probability: float, labels: Sequence[str] | None
) -> list[Block]:
    in_full, groups = (labels, {}) if labels else folding_of(result)
    blocks: list[Block] = [Heading(run_title(result)), *verdict_lines(result)]
    if marginals := [result[label] for label in in_full]:
        blocks += marginal_blocks(marginals, mode_by_label(result), probabilities, limit_probability)
    blocks += folded_blocks(result, groups)
    if len(names := labels or result.names) > 1:
        blocks.append(correlation_table(names, correlation_of(result, names)))
    if result.fixed:
        values = (
            f"{name} = {np.array2string(np.asarray(v), threshold=8) if np.ndim(v) else v}"
            for name, v in result.fixed.items()
        )
        blocks.append(f"Fixed: {', '.join(values)}")
    if result.evidence is not None:
        blocks += blocks_of(result.evidence)[1:]
    return blocks


def run_title(result: Record) -> str:
    chains, draws = shape_of(result)
    parts = [str(result.info["backend"])] if "backend" in result.info else []
    parts.append(f"{chains} chain{'s' * (chains != 1)} of {draws:,} draws")
    if result.info.get("seed") is not None:
        parts.append(f"seed {result.info['seed']}")
    return f"{result.name or 'Posterior'}: {', '.join(parts)}"


def verdict_lines(result: Record) -> list[str]:
    verdict = "Converged." if result.converged else "NOT CONVERGED: do not quote these numbers."
    return [
        verdict,
        *(f"Problem: {text}" for text in result.problems),
        *(f"Note: {text}" for text in result.notes),
        *_about_engine(result.info),
    ]


def _about_engine(info: Mapping[str, Any]) -> list[str]:
    """No finding, since those do not depend on the clock."""
    if info.get("backend") == "auto":
        return [f"The engine is {info['engine']}, because {info['reason']}."] if "reason" in info else []
    is_slow = (
        "backend" in info and info["backend"] != "surrogate" and (info.get("seconds") or 0) > SLOW_SECONDS
    )
    return [f'The run took {info["seconds"]:,.0f} s. backend="auto" is often much faster.'] if is_slow else []


def correlation_table(names: Sequence[str], matrix: Any) -> Table:
    def text(value: float) -> str:
        return format_value(value, 0.1)

    if len(names) <= WIDEST_MATRIX:
        return Table(
            ["correlation", *names],
            [[name, *map(text, row)] for name, row in zip(names, matrix, strict=True)],
        )
    pairs = np.transpose(np.triu_indices(len(names), 1))
    order = np.argsort(-np.abs(np.nan_to_num(matrix[*pairs.T])), kind="stable")
    rows = [[names[i], names[j], text(matrix[i, j])] for i, j in pairs[order[:LISTED_CORRELATIONS]]]
    return Table(["parameter", "with", "correlation"], rows, "The strongest correlations", labels=2)
