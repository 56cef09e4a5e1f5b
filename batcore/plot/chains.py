"""The course of the chains, and how the quantities vary together."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from batcore.plot import sizes, style, views
from batcore.results.marginal import estimates_of, line_of
from batcore.results.record import correlation_of, shape_of
from batcore.results.result import Result
from batcore.stats.rounding import format_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_IN_A_PANEL = 5000
_MOST_NUMBERED, _MOST_NAMED = 12, 40


def trace(
    result: Result,
    names: Iterable[str] | None = None,
    *,
    labels: style.Labels = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw each quantity, and the log-posterior, against the number of the draw.

    The chains stand side by side, so that one that is stuck or apart shows at a glance. Long ones are
    thinned.

    Parameters
    ----------
    names
        The quantities, or whole vector parameters. By default the 20 with the lowest ESS, or 10 of over 50.
    labels, fig
        As for `corner`.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 2000))})
    >>> bat.plot.trace(result).axes[0].get_ylabel()
    'x'
    """
    views.require_result(result, "trace")
    shown = (
        worst_mixed(result, views.most_panels(result)) if names is None else views.chosen_names(result, names)
    )
    rows = [
        (
            style.label_of(name, labels, 14, 3),
            line_of(result[name]).draws,
            f"ESS {format_value(result[name].ess, 10)}, R-hat {format_value(result[name].r_hat, 0.01)}",
        )
        for name in shown
    ]
    if names is None and result.log_posterior is not None:
        rows.append(("ln posterior", result.log_posterior, ""))

    chains, length = shape_of(result)
    kept = np.arange(0, length, math.ceil(chains * length / _POINTS_IN_A_PANEL))
    fig = style.figure_for(fig, sizes.trace(len(rows)))
    axes = fig.subplots(len(rows), squeeze=False)[:, 0]
    for ax, (label, draws, figures) in zip(axes, rows, strict=True):
        for chain in range(chains):
            colour = style.INK if chain % 2 else style.BLUE
            x = chain + 0.5 + kept / length
            ax.plot(x, draws[chain, kept], color=colour, linewidth=0.4, alpha=0.85, rasterized=True)
        ax.set(xlim=(0.5, chains + 0.5), xticks=[], ylabel=label)
        ax.set_title(figures, loc="right", size="small", pad=3)
        style.scientific(ax.yaxis, ticks=3)
    axes[-1].set_xticks(range(1, chains + 1, math.ceil(chains / 16)))
    axes[-1].set_xlabel(f"Chain, each of {length:,} draws from left to right")
    views.flag_unconverged(axes[0], result)
    if remark := views.omitted(result, names, shown):
        fig.suptitle(remark, size="medium")
    fig.align_ylabels()
    return fig


def worst_mixed(result: Result, count: int) -> list[str]:
    """Return the labels with the lowest ESS, in their usual order."""
    worst = set(sorted(result.names, key=lambda name: estimates_of(result[name]).usable_ess)[:count])
    return [name for name in result.names if name in worst]


def correlation(
    result: Result, names: Iterable[str] | None = None, *, labels: style.Labels = None, ax: Axes | None = None
) -> Axes:
    """Draw the matrix of correlation coefficients.

    Up to 12 quantities have their coefficients written in, and up to 40 their negative signs. `names` are
    the quantities, by default all; `labels` and `ax` are as for `marginal`.

    Examples
    --------
    >>> a, b = np.random.default_rng(1).normal(size=(2, 4, 2000))
    >>> ax = bat.plot.correlation(bat.Result.from_draws({"a": a, "b": a + b}))
    >>> [text.get_text() for text in ax.texts]
    ['1', '0.7...', '0.7...', '1']
    """
    views.require_result(result, "correlation")
    shown = list(result.names) if names is None else views.chosen_names(result, names)
    matrix = correlation_of(result, shown)
    size = len(shown)
    ticks = range(0, size, math.ceil(size / _MOST_NAMED))
    texts = [style.label_of(shown[tick], labels, 22, 1) for tick in ticks]
    longest = max(map(len, texts))

    ax = style.axes_for(ax, sizes.matrix(shown))
    picture = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest", aspect="auto")
    ax.figure.colorbar(picture, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label="Correlation", ticks=[-1, 0, 1])
    ax.set_xticks(ticks, texts, rotation=90 if longest > 5 or size > _MOST_NUMBERED else 0)
    ax.set_yticks(ticks, texts)
    ax.tick_params(length=0, labelsize="small" if size > _MOST_NUMBERED else "medium")
    if size <= _MOST_NAMED:
        for (row, column), value in np.ndenumerate(matrix):
            if text := _cell_text(value, row == column, size):
                colour = "white" if abs(value) > 0.6 else style.INK
                ax.text(column, row, text, ha="center", va="center", color=colour, size="small")
    if not result.converged:
        ax.set_title("not converged", color=style.RED, size="small")
    return ax


def _cell_text(value: float, is_diagonal: bool, size: int) -> str:
    if size > _MOST_NUMBERED:
        # In grey, the colours of the two signs look alike.
        return "−" if value < -0.1 else ""
    if math.isnan(value):
        return ""
    return "1" if is_diagonal else format_value(value, 0.1).replace("-", "−")
