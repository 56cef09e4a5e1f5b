"""The data beside the fitted curve."""

from __future__ import annotations

import dataclasses
import math
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.model.likelihoods import Likelihood, Points, TemplateFit
from batcore.model.likelihoods.base import terms_of
from batcore.plot import sizes, style, views
from batcore.results.band import Band
from batcore.results.record import model_of, shape_of
from batcore.results.result import Result
from batcore.stats.probability import check_probability
from batcore.stats.rounding import format_percent
from batcore.stats.types import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Enough for a band to be steady to a line's width. The pieces of a smallest one need more.
_DRAWS = {"central": 10_000, "smallest": 25_000}
_MOST_ERROR_BARS = 1000
_MOST_LEVEL_NAMES = 4


def fit(
    result: Result,
    probability: float = 0.68,
    kind: Literal["central", "smallest"] = "central",
    *,
    term: int | None = None,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Any:
    """Draw the data, the curve at the global mode and its band, above the residuals.

    The residuals are in standard deviations; for counts they are the signed roots of the deviances.

    Parameters
    ----------
    result
        The `Result` of a model with a ready likelihood. Each such term of a sum gets its own panels.
    probability, kind
        The band, as in `Result.band`.
    term
        The position in the sum of the one term to draw.
    ax
        Axes to draw into, without the residuals. They are returned instead of a figure.
    fig
        The empty figure or subfigure to draw into, which is returned. By default a new one.

    Raises
    ------
    InputError
        If the result has no model, or its likelihood is a plain function.

    Examples
    --------
    >>> line = bat.GraphFit(lambda x, a: a * x, [1, 2, 3], [2.1, 3.9, 6.2], sigma=0.2)
    >>> result = bat.sample(bat.Model(line, {"a": (0, 5)}), draws=5000, seed=1)
    >>> bat.plot.fit(result).savefig("fit.pdf")
    """
    views.require_result(result, "fit")
    style.one_of("kind", kind, _DRAWS)
    check_probability(probability)
    terms = _chosen_terms(result, term)
    if ax is not None:
        if fig is not None or len(terms) > 1:
            raise InputError(f"ax takes one curve: leave out fig, and choose a term= from {list(terms)}.")
        [(index, likelihood)] = terms.items()
        _draw_fit(style.axes_for(ax), result, likelihood, index, probability, kind)
        return ax

    rows, columns = sizes.grid_of(len(terms), 2)
    fig = style.figure_for(fig, sizes.fit(len(terms)))
    grid = fig.add_gridspec(2 * rows, columns, height_ratios=[3.4, 1] * rows)
    for place, (index, likelihood) in enumerate(terms.items()):
        row, column = divmod(place, columns)
        above = fig.add_subplot(grid[2 * row, column])
        below = fig.add_subplot(grid[2 * row + 1, column], sharex=above)
        points = _draw_fit(above, result, likelihood, index, probability, kind)
        _draw_residuals(below, points)
        below.set_xlabel(above.get_xlabel())
        below.tick_params("x", labelrotation=90 * (len(points.sections) > _MOST_LEVEL_NAMES))
        above.set_xlabel("")
        above.tick_params(labelbottom=False)
        above.xaxis.get_offset_text().set_visible(False)
        if len(terms) > 1:
            above.set_title(style.literal(f"Term {index}: {likelihood!r}", 50), size="medium")
    return fig


def ready_terms(result: Result) -> dict[int, Likelihood]:
    """Return the terms that hold data, by their position in the sum."""
    terms = terms_of(result.model.likelihood) if result.model else ()
    return {index: term for index, term in enumerate(terms) if isinstance(term, Likelihood)}


def _chosen_terms(result: Result, term: int | None) -> dict[int, Likelihood]:
    model_of(result, "A plot of the fit")
    terms = ready_terms(result)
    if not terms:
        raise InputError(
            "This likelihood is a plain function, so its data are not known. Use a ready one, such as "
            "GraphFit, or draw result.band(x, function=f) over your own data."
        )
    if term is not None and term not in terms:
        raise InputError(
            f"term must be the position of a ready likelihood, one of {list(terms)}, not {term!r}."
        )
    return terms if term is None else {term: terms[term]}


def _draw_fit(
    ax: Axes, result: Result, likelihood: Likelihood, term: int, probability: float, kind: Any
) -> Points:
    best = {name: result.mode[name] for name in (*result.priors, *result.fixed)}
    points = likelihood.points(**best)
    entries = [(_draw_data(ax, points), "data")]
    if (x := _curve_positions(likelihood, points, best)) is None:
        marks = ax.plot(points.x, points.expected, "_", color=style.RED, ms=9, mew=2, zorder=4)
        entries.append((marks[0], "best fit"))
    else:
        entries.append((ax.plot(x, likelihood.curve(x, **best), color=style.RED, zorder=4)[0], "best fit"))
        step = math.ceil(math.prod(shape_of(result)) / _DRAWS[kind])
        thinned = dataclasses.replace(
            result, draws={name: result.draws[name][:, ::step] for name in result.priors}
        )
        band = thinned.band(x, probability, kind, term=term)
        entries.append((_draw_band(ax, band), f"{kind} {format_percent(probability)}"))

    lower, upper = ax.get_ylim()
    ax.set(xlabel="x" if points.has_curve else "Data point", ylabel=points.label)
    ax.set_ylim(lower, upper + 0.12 * (upper - lower))
    style.scientific(ax.xaxis, ax.yaxis)
    if points.sections:
        _mark_sections(ax, points)
    style.add_legend(ax, entries, loc="upper center", ncols=3, columnspacing=1.2)
    views.flag_unconverged(ax, result)
    return points


def _mark_sections(ax: Axes, points: Points) -> None:
    names, starts = zip(*points.sections, strict=True)
    edges = np.array([*starts, points.x[-1] + points.x_error[-1]])
    for edge in edges[1:-1]:
        ax.axvline(edge, ymax=0.88, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.set(xlabel="Bins", xlim=edges[[0, -1]])
    ax.set_xticks((edges[1:] + edges[:-1]) / 2, [style.literal(name, 16) for name in names])


def _curve_positions(likelihood: Likelihood, points: Points, best: dict[str, Any]) -> Array | None:
    """Return where to draw the curve, or None if it has values only at the data."""
    if not points.has_curve or not points.x.size:
        return None
    lower, upper = points.x - points.x_error, points.x + points.x_error
    if isinstance(likelihood, TemplateFit) or points.sections:
        return np.column_stack([lower + 1e-6 * points.x_error, upper - 1e-6 * points.x_error]).reshape(-1)
    # Errors on x may reach beyond where the curve is defined; the data themselves cannot.
    for start, stop in ((lower.min(), upper.max()), (points.x.min(), points.x.max())):
        # Half of the positions follow the data, which may crowd at one end of a range of many decades.
        x = np.union1d(np.linspace(start, stop, 150), np.quantile(points.x, np.linspace(0, 1, 101)))
        try:
            with np.errstate(all="ignore"):
                curve = likelihood.curve(x, **best)
        except Exception:  # The user's function may hold arrays as long as the data, or index by x.
            continue
        if x.size > 1 and x.size != points.x.size and curve.shape == x.shape and np.isfinite(curve).all():
            return x
    return None


def _dots(points: Points) -> dict[str, Any]:
    size = points.x.size
    return {
        "color": style.INK,
        "ms": float(np.clip(28 / math.sqrt(size or 1), 1, 4)),
        "rasterized": size > 5000,
    }


def _draw_data(ax: Axes, points: Points) -> Any:
    if points.x.size > _MOST_ERROR_BARS:
        return ax.plot(points.x, points.observed, "o", mew=0, **_dots(points))[0]
    return ax.errorbar(
        points.x,
        points.observed,
        yerr=np.maximum([points.below, points.above], 0),
        xerr=points.x_error if np.any(points.x_error) else None,
        fmt="o",
        ecolor=style.GREY,
        elinewidth=0.7,
        **_dots(points),
    )


def _draw_band(ax: Axes, band: Band) -> Artist:
    """Shade each stretch of x that has the same number of pieces, up to halfway to the next stretch."""
    halfway = np.concatenate([band.x[:1], (band.x[1:] + band.x[:-1]) / 2, band.x[-1:]])
    for _, run in groupby(range(band.x.size), key=lambda index: len(band.intervals[index])):
        indices = list(run)
        x = [halfway[indices[0]], *band.x[indices], halfway[indices[-1] + 1]]
        for pieces in zip(
            *(band.intervals[index] for index in [indices[0], *indices, indices[-1]]), strict=True
        ):
            lower, upper = zip(*pieces, strict=True)
            shading = ax.fill_between(x, lower, upper, color=style.FILL, linewidth=0.4, zorder=1)
    return shading


def _draw_residuals(ax: Axes, points: Points) -> None:
    ax.axhspan(-1, 1, color="0.9", linewidth=0)
    ax.axhline(0, color=style.RED, linewidth=1)
    ax.plot(points.x, points.pulls, "o", **_dots(points))
    reach = 1.15 * np.abs(points.pulls[np.isfinite(points.pulls)]).max(initial=2.5)
    ax.set(ylim=(-reach, reach), ylabel="Residual / σ")
