"""The paper's standard output."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from batcore.results.display import Answer, Block, Heading, Table, as_text
from batcore.stats.rounding import format_percent, format_value

if TYPE_CHECKING:
    from batcore.results.marginal import Marginal
    from batcore.results.result import Result

PROBABILITIES = (0.68, 0.9)
LIMIT_PROBABILITY = 0.95
WIDEST_MATRIX = 12
LISTED_CORRELATIONS = 15
FAR_MODE = 5  # In units of the rms.
LISTED_MODES = 6
PIECES_IN_A_ROW = 4


class Summary(Answer, str):
    """The text of `result.summary()`. It is a `str` that also shows as tables in a notebook.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 5000))})
    >>> "Converged" in result.summary()
    True
    """

    _arguments: tuple["Result", tuple[float, ...], float]
    _parts: list[Block]

    def __new__(
        cls, result: "Result", probabilities: tuple[float, ...], limit_probability: float
    ) -> "Summary":
        parts = summary_blocks(result, probabilities, limit_probability)
        summary = str.__new__(cls, as_text(parts))
        summary._arguments, summary._parts = (result, probabilities, limit_probability), parts
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, with the intervals of this summary."""
        result, probabilities, limit_probability = self._arguments
        return result._figures(probabilities, limit_probability)

    def _blocks(self) -> list[Block]:
        return self._parts


def summary_blocks(result: "Result", probabilities: Sequence[float], limit_probability: float) -> list[Block]:
    marginals = [result[label] for label in result.names]
    blocks: list[Block] = [Heading(run_title(result)), *verdict_lines(result)]
    blocks += marginal_blocks(marginals, result._mode_by_label, probabilities, limit_probability)
    if len(marginals) > 1:
        blocks.append(correlation_table(result.names, result.correlation()))
    if result.fixed:
        values = (
            f"{name} = {np.array2string(np.asarray(v), threshold=8) if np.ndim(v) else v}"
            for name, v in result.fixed.items()
        )
        blocks.append(f"Fixed: {', '.join(values)}")
    if result.evidence is not None:
        blocks += result.evidence._lines()
    return blocks


def run_title(result: "Result") -> str:
    chains, draws = result._shape
    parts = [str(result.info["backend"])] if "backend" in result.info else []
    parts.append(f"{chains} chain{'s' * (chains != 1)} of {draws:,} draws")
    if result.info.get("seed") is not None:
        parts.append(f"seed {result.info['seed']}")
    return f"{result.name or 'Posterior'}: {', '.join(parts)}"


def verdict_lines(result: "Result") -> list[str]:
    verdict = "Converged." if result.converged else "NOT CONVERGED: do not quote these numbers."
    return [
        verdict,
        *(f"Problem: {text}" for text in result.problems),
        *(f"Note: {text}" for text in result.notes),
    ]


def marginal_blocks(
    marginals: Sequence["Marginal"],
    mode: Mapping[str, float],
    probabilities: Sequence[float],
    limit_probability: float,
) -> list[Block]:
    header = [
        "parameter",
        "global mode",
        "marginal mode",
        "median",
        "mean",
        "rms",
        "MC error",
        "ESS",
        "R-hat",
    ]
    rows = [_figures_row(marginal, mode.get(marginal.name, math.nan)) for marginal in marginals]
    if not mode:
        header, rows = header[:1] + header[2:], [row[:1] + row[2:] for row in rows]
    intervals = [
        row for marginal in marginals for row in _interval_rows(marginal, probabilities, limit_probability)
    ]
    blocks: list[Block] = [
        Table(header, rows),
        Table(["parameter", "probability", "central interval", "smallest intervals"], intervals, labels=4),
    ]
    blocks += [line for marginal in marginals if (line := _modes_line(marginal))]
    if far := [m.name for m in marginals if abs(mode.get(m.name, m.mean) - m.mean) > FAR_MODE * m.std > 0]:
        blocks.append(
            f"The global mode lies far from the draws of {', '.join(far)}: the density is highest where there is "
            "little probability."
        )
    if loose := [marginal.name for marginal in marginals if marginal.unconstrained]:
        blocks.append(f"Unconstrained by the data, being close to the prior: {', '.join(loose)}.")
    return blocks


def correlation_table(names: Sequence[str], matrix: Any) -> Table:
    def text(value: float) -> str:
        return format_value(value, 0.1)

    if len(names) <= WIDEST_MATRIX:
        return Table(
            ["correlation", *names],
            [[name, *map(text, row)] for name, row in zip(names, matrix, strict=True)],
        )
    pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda p: -abs(np.nan_to_num(matrix[p])))
    rows = [[names[i], names[j], text(matrix[i, j])] for i, j in pairs[:LISTED_CORRELATIONS]]
    return Table(["parameter", "with", "correlation"], rows, "The strongest correlations", labels=2)


def _modes_line(marginal: "Marginal") -> str | None:
    modes = marginal.separate_modes()
    if len(modes) < 2:
        return None
    listed, lead = modes, f"{marginal.name} has {len(modes)} separate modes"
    if len(modes) > LISTED_MODES:
        listed = sorted(modes, key=lambda mode: -mode.probability)[:LISTED_MODES]
        lead += ", of which the largest are"
    shares = (
        f"{_share(m.probability, m.error)} near {format_value(m.peak, marginal._width)}" for m in listed
    )
    return f"{lead}: {', '.join(shares)}."


def _share(probability: float, error: float) -> str:
    return (
        f"{format_value(100 * probability, 100 * error, 1)} ± {format_value(100 * error, 100 * error, 1)} %"
    )


def _figures_row(marginal: "Marginal", global_mode: float) -> list[str]:
    places = (global_mode, marginal.mode, marginal.median, marginal.mean, marginal.std)
    return [
        marginal.name,
        *(format_value(value, marginal._width) for value in places),
        format_value(marginal.mean_error, marginal.mean_error, 1),
        f"{marginal.ess:,.0f}" if math.isfinite(marginal.ess) else "-",
        format_value(marginal.r_hat, 0.01),
    ]


def _interval_rows(
    marginal: "Marginal", probabilities: Sequence[float], limit_probability: float
) -> list[list[str]]:
    width = marginal._width
    if side := marginal.bound_reached:
        level = limit_probability if side == "lower" else 1 - limit_probability
        limit, error = marginal.quantile(level), marginal.quantile_error(level)
        text = f"{marginal.name} {'<' if side == 'lower' else '>'} {format_value(limit, width)}"
        remark = f"limit: mode at the {side} bound (MC error {format_value(error, error, 1)})"
        return [[marginal.name, format_percent(limit_probability), text, remark]]
    rows: list[list[str]] = []
    for p in probabilities:
        pieces = [piece._text(width) for piece in marginal.smallest_intervals(p)]
        first, *more = (
            " and ".join(pieces[begin : begin + PIECES_IN_A_ROW])
            for begin in range(0, len(pieces), PIECES_IN_A_ROW)
        )
        central = marginal.central_interval(p)._text(width)
        rows.append(["" if rows else marginal.name, format_percent(p), central, first])
        rows += [["", "", "", f"and {text}"] for text in more]
    return rows
