"""The posterior of two quantities, and of all pairs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from batcore.errors import InputError
from batcore.plot import sizes, style, views
from batcore.plot.marginals import draw_marginal, draw_median, quoted, title_of
from batcore.results.joint import region_of
from batcore.results.marginal import Marginal
from batcore.results.result import Result
from batcore.stats.probability import check_probability
from batcore.stats.regions import Region
from batcore.stats.rounding import format_percent

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import GridSpec

PROBABILITIES = (0.68, 0.95)
_DASHES = ("-", "--", ":", "-.")
_MODE: dict[str, Any] = {
    "marker": "o",
    "linestyle": "",
    "mfc": "white",
    "mec": style.RED,
    "mew": 1.5,
    "zorder": 5,
}
_SNUG = {"borderaxespad": 0.1, "columnspacing": 0.9, "handletextpad": 0.4}
_DECADES = 4
_DRAWS = 100_000


def joint(
    result: Result,
    x: str,
    y: str,
    probabilities: float | Iterable[float] = PROBABILITIES,
    *,
    log: bool = False,
    labels: style.Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the joint density of `x` and `y` in colour, with an open circle at the global mode.

    Parameters
    ----------
    probabilities
        What the contours hold. Each bounds a smallest region in two dimensions.
    log
        Whether the colour scale is logarithmic. It then spans four decades.
    labels, ax
        As for `marginal`.

    Examples
    --------
    >>> a, b = np.random.default_rng(1).normal(size=(2, 4, 2000))
    >>> result = bat.Result.from_draws({"a": a, "b": a + b})
    >>> bat.plot.joint(result, "a", "b", log=True).figure.savefig("joint.pdf")
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm, Normalize
    from matplotlib.ticker import LogLocator

    views.require_result(result, "joint")
    first, second = result[x], result[y]
    if first.name == second.name:
        raise InputError(f"joint needs two different quantities, but got {x!r} twice. Use marginal for one.")
    levels = _checked(probabilities)
    region = _region(first, second, _DRAWS)
    # Not the very highest density, which a pole would take out of sight of all the rest.
    top = min(region.density.max(), 1.3 * region.level(0.02)) * 1.001
    shades = np.geomspace(top / 10**_DECADES, top, 25) if log else np.linspace(top / 50, top, 25)
    norm = LogNorm(shades[0], top) if log else Normalize(0, top)
    # The darkest blues are left out, so that the contours show on every shade.
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.03, 0.8, 256)))

    ax = style.axes_for(ax)
    clipped = np.clip(region.density.T, shades[0] / 10, top)
    picture = ax.contourf(region.x, region.y, clipped, shades, cmap=colours, norm=norm, zorder=0)
    picture.set_edgecolor("face")  # Or a PDF viewer shows seams between the shades.
    bar = ax.figure.colorbar(picture, ax=ax, label="Probability density", pad=0.02)
    if log:
        bar.set_ticks(LogLocator())
    else:
        style.scientific(bar.long_axis)

    best = views.best_of(result)
    entries = _draw_contours(ax, region, levels, 1.1)
    if first.name in best and second.name in best:
        entries.append(
            (ax.plot(best[first.name], best[second.name], clip_on=False, **_MODE)[0], "global mode")
        )
    if entries:
        style.add_legend(ax, entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **_SNUG)
    ax.set(xlim=views.span_of(first, best.get(first.name)), ylim=views.span_of(second, best.get(second.name)))
    ax.set(xlabel=views.axis_label(first, labels, 30), ylabel=views.axis_label(second, labels, 30))
    style.scientific(ax.xaxis, ax.yaxis, ticks=5)
    views.whole_ticks(ax.xaxis, first)
    views.whole_ticks(ax.yaxis, second)
    views.flag_unconverged(ax, result)
    return ax


def corner(
    result: Result,
    names: Iterable[str] | None = None,
    probabilities: float | Iterable[float] = PROBABILITIES,
    *,
    labels: style.Labels = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw each quantity's marginal on the diagonal, and the smallest regions of each pair below it.

    Parameters
    ----------
    names
        The quantities, or whole vector parameters. By default the first 20, or 10 if there are over 50.
    probabilities, labels
        As for `joint`.
    fig
        The empty figure or subfigure to draw into, which is returned. By default a new one.

    Examples
    --------
    >>> result = bat.Result.from_draws({"theta": np.random.default_rng(1).normal(size=(4, 2000, 2))})
    >>> len(bat.plot.corner(result).axes)
    3
    """
    views.require_result(result, "corner")
    shown, levels = views.chosen_names(result, names), _checked(probabilities)
    posteriors, best = [result[name] for name in shown], views.best_of(result)
    spans = [views.span_of(posterior, best.get(posterior.name)) for posterior in posteriors]
    ticks = [views.sparse_ticks(posterior, span) for posterior, span in zip(posteriors, spans, strict=True)]
    texts = [views.axis_label(posterior, labels, 18, 3) for posterior in posteriors]

    tick_room = 0.2 + 0.07 * max(len(text) for _, numbers in ticks for text in numbers)
    is_crowded = any(len("  ".join(numbers)) > 20 for _, numbers in ticks)
    label_room = 0.15 + 0.17 * max(text.count("\n") + 1 for text in texts)
    fig = style.figure_for(fig, sizes.corner(len(shown)), layout=None)
    grid = _corner_grid(fig, len(shown), tick_room + label_room)

    draws = _DRAWS if len(shown) <= 6 else _DRAWS // 5
    entries: list[tuple[Artist, str]] = []
    for row, column in np.transpose(np.tril_indices(len(shown))).tolist():
        ax = fig.add_subplot(grid[row, column])
        if row == column:
            _draw_diagonal(ax, posteriors[row], spans[row], labels)
        else:
            entries = _draw_pair(ax, posteriors[column], posteriors[row], levels, best, draws)
            ax.set_ylim(spans[row])
        ax.set_xlim(spans[column])
        is_left, is_lowest = column == 0 < row, row == len(shown) - 1
        ax.set(xticks=[], yticks=[])
        ax.tick_params(labelsize="small")
        if is_left:
            ax.set_yticks(*ticks[row])
            ax.set_ylabel(texts[row])
        if is_lowest:
            ax.set_xticks(*ticks[column])
            ax.set_xlabel(texts[column])
            ax.tick_params("x", labelrotation=90 if is_crowded else 0)
    fig.align_labels()

    remarks = [views.omitted(result, names, shown), "" if result.converged else "not converged"]
    if entries:
        title = "\n".join(filter(None, remarks))
        style.add_legend(fig, entries, loc="upper right", title=title, fontsize="medium", borderaxespad=1.5)
    else:
        views.flag_unconverged(ax, result)
    return fig


def _corner_grid(fig: Figure, size: int, margin: float) -> GridSpec:
    """Leave `margin` inches for the labels by hand: a layout engine takes minutes over hundreds of panels."""
    inches = np.divide(fig.bbox.size, fig.dpi)
    (left, bottom), (right, top) = np.minimum(margin / inches, 0.4), np.maximum(1 - 0.4 / inches, 0.8)
    return fig.add_gridspec(
        size, size, left=left, bottom=bottom, right=right, top=top, wspace=0.06, hspace=0.06
    )


def _checked(probabilities: float | Iterable[float]) -> list[float]:
    several = probabilities if isinstance(probabilities, Iterable) else [probabilities]
    return sorted({check_probability(probability) for probability in several})


def _region(first: Marginal, second: Marginal, most_draws: int) -> Region:
    return region_of(first, second, math.ceil(first.draws.size / most_draws))


def _draw_contours(ax: Axes, region: Region, levels: list[float], width: float) -> list[tuple[Artist, str]]:
    from matplotlib.lines import Line2D

    entries: list[tuple[Artist, str]] = []
    for index, probability in enumerate(levels):
        dashes = _DASHES[index % len(_DASHES)]
        look: dict[str, Any] = {"colors": style.INK, "linewidths": width, "linestyles": dashes}
        ax.contour(region.x, region.y, region.density.T, [region.level(probability)], **look)
        entries.append((Line2D([], [], color=style.INK, lw=width, ls=dashes), format_percent(probability)))
    return entries


def _draw_diagonal(ax: Axes, posterior: Marginal, span: views.Span, labels: style.Labels) -> None:
    pieces, _, statement = quoted(posterior, 0.68, "central")
    top = 1.1 * draw_marginal(ax, posterior, pieces, span)[1]
    draw_median(ax, posterior, top)
    # Set to the left, where a long title runs into the empty half of the figure.
    ax.set_title(title_of(posterior, statement, labels, room=12), size="small", loc="left", y=1)
    ax.set_ylim(0, top)


def _draw_pair(
    ax: Axes, first: Marginal, second: Marginal, levels: list[float], best: dict[str, float], draws: int
) -> list[tuple[Artist, str]]:
    region = _region(first, second, draws)
    for probability in reversed(levels):
        colour = style.FILL if probability == levels[0] else style.PALE
        level = region.level(probability)
        ax.contourf(
            region.x, region.y, np.minimum(region.density.T, 2 * level), [level, 3 * level], colors=colour
        )
    entries = _draw_contours(ax, region, levels, 0.8)
    if first.name in best and second.name in best:
        mark = ax.plot(best[first.name], best[second.name], clip_on=False, ms=5, **_MODE)[0]
        entries.append((mark, "global mode"))
    return entries
