"""Which quantities a plot shows, over what range, and with what warning."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from batcore.plot import style
from batcore.plot.style import RED, Labels, label_of, require
from batcore.results.folding import MOST_IN_FULL, featured, labels_named
from batcore.results.marginal import Marginal, estimates_of, line_of, on_line, period_in
from batcore.results.record import mode_by_label
from batcore.results.result import Result
from batcore.stats.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Span = tuple[float, float]

MOST_PANELS = 20
_MOST_IF_LARGE = 10
_MOST_BARS = 40
_MOST_WHOLE_BARS = 150  # Of a discrete parameter. More would be thinner than their outlines.


def require_result(result: Result, plot: str) -> None:
    require(result, Result, plot, "sample")


def most_panels(result: Result) -> int:
    return MOST_PANELS if len(result.names) <= MOST_IN_FULL else _MOST_IF_LARGE


def chosen_names(result: Result, names: str | Iterable[str] | None) -> list[str]:
    """Return the labels that were asked for, a vector standing for its elements; by default the first few.

    Of a large result, those that its summary shows in full come before the first elements of what it folds.
    """
    return featured(result)[: most_panels(result)] if names is None else labels_named(result, names)


def omitted(result: Result, names: object, shown: Sequence[str]) -> str:
    """Return a remark if the default choice left some quantities out."""
    is_cut = names is None and len(shown) < len(result.names)
    return f"{len(shown)} of {len(result.names)} quantities; choose others with names=" if is_cut else ""


def best_of(result: Result) -> dict[str, float]:
    """Return the global mode by label, each value on its quantity's line. A meaningless one is left out."""
    if any(finding.code == "no_maximum" for finding in result.findings):
        return {}
    return {label: on_line(result[label], value) for label, value in mode_by_label(result).items()}


def axis_label(marginal: Marginal, labels: Labels, *room: int) -> str:
    """A periodic quantity's axis may run past its seam, so it names the period."""
    period = period_in(marginal)
    return label_of(marginal.name, labels, *room) + (f" (mod {period:.4g})" if period else "")


def span_of(marginal: Marginal, *marks: float | None) -> Span:
    """Return a range that shows every mode and every mark, but not the whole of a heavy tail."""
    marginal = line_of(marginal)
    core, most = marginal.smallest_intervals(0.95), marginal.smallest_intervals(0.998)
    reach = (core[-1].upper - core[0].lower) / 2
    points = [max(most[0].lower, core[0].lower - reach), min(most[-1].upper, core[-1].upper + reach)]
    points += [peak for *_, peak, share in estimates_of(marginal).density.modes() if share > 0.01]
    points += [mark for mark in marks if mark is not None and np.isfinite(mark)]
    return with_room_for_bars(marginal, padded(min(points), max(points), marginal.bounds))


def with_room_for_bars(marginal: Marginal, span: Span) -> Span:
    return (np.ceil(span[0]) - 0.7, np.floor(span[1]) + 0.7) if marginal.probabilities else span


def padded(lower: float, upper: float, bounds: Span) -> Span:
    """Add a margin, which ends on a bound if one is near."""
    width = upper - lower or abs(lower) or 1.0
    return (
        bounds[0] if lower - bounds[0] < 0.15 * width else lower - 0.05 * width,
        bounds[1] if bounds[1] - upper < 0.15 * width else upper + 0.05 * width,
    )


def height_of(marginal: Marginal, span: Span) -> float:
    """Return the highest density worth showing: a pole or a spike is cut where it gets too thin to see."""
    ordered, density = estimates_of(marginal).ordered, estimates_of(marginal).density
    counts = np.diff(ordered.searchsorted(np.linspace(*span, 151), "left"), prepend=0)[1:]
    # One value with a probability of its own would dwarf all the rest.
    fullest = 2 * np.sort(counts)[-2] if density.draws.atoms.size else counts.max()
    binned = fullest / ordered.size / ((span[1] - span[0]) / 150)
    highest = float(density.y.max())
    return min(highest, 2 * binned) if binned else highest


def few_values(marginal: Marginal) -> tuple[Array, Array] | None:
    """Return the values and their probabilities, if there are as few as a count or a condition has."""
    ordered = estimates_of(marginal).ordered
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    if starts.size > (_MOST_WHOLE_BARS if marginal.probabilities else min(_MOST_BARS, ordered.size / 10)):
        return None
    return ordered[starts], np.diff(starts, append=ordered.size) / ordered.size


def outline(marginal: Marginal, span: Span) -> tuple[Array, Array, float]:
    """Return the density as a line, which for a whole number has a step at each value, and the height to show."""
    if marginal.probabilities and (few := few_values(marginal)):
        values, shares = few
        heights = np.outer(shares, [0, 1, 1, 0]).ravel()
        x = np.add.outer(values, [-0.5, -0.5, 0.5, 0.5]).ravel()
        # Between neighbours the line does not return to the axis.
        is_inner = (heights == 0) & (np.searchsorted(x, x, "right") - np.searchsorted(x, x) == 4)
        return x[~is_inner], heights[~is_inner], float(shares.max())
    density = estimates_of(marginal).density
    return density.x, density.y, height_of(marginal, span)


def sparse_ticks(marginal: Marginal, span: Span) -> tuple[Sequence[float], Sequence[str]]:
    if not marginal.probabilities or span[1] - span[0] > 5:
        return style.sparse_ticks(span)
    values = range(int(np.ceil(span[0])), int(np.floor(span[1])) + 1)
    return values, [str(value).replace("-", "−") for value in values]


def whole_ticks(axis: Axis, marginal: Marginal) -> None:
    from matplotlib.ticker import MaxNLocator

    if marginal.probabilities:
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def flag_unconverged(ax: Axes, result: Result) -> None:
    """Keep a picture from travelling without the verdict of its run."""
    if not result.converged:
        look: dict[str, Any] = {"color": RED, "size": "small", "rotation": 90, "ha": "right", "va": "center"}
        ax.text(0.99, 0.5, "not converged", transform=ax.transAxes, **look)
