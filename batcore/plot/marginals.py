"""The posterior of one quantity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.model.priors import Prior
from batcore.model.priors.mapped import map_of
from batcore.plot import formulas, style, views
from batcore.results.interval import Interval
from batcore.results.marginal import (
    LIMIT_PROBABILITY,
    Marginal,
    estimates_of,
    line_of,
    on_line,
    period_in,
    prior_table,
)
from batcore.results.record import layout_of
from batcore.results.result import Result
from batcore.stats.rounding import format_percent
from batcore.stats.types import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Above the curve, so that the legend never hides it.
_HEADROOM = 1.3
_LONGEST_NAME_IN_TITLE = 16
_MOST_PIECES_IN_TITLE = 2
# A prior that is known by its quantiles is averaged over this many, which keeps their noise to 4 %.
_QUANTILES_IN_A_STEP = 7


def marginal(
    result: Result,
    name: str,
    probability: float = 0.68,
    kind: Literal["central", "smallest"] = "central",
    *,
    labels: style.Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one quantity's posterior density, with its interval or limit shaded and given in the title.

    A dashed line marks the median, a diamond the mean and a triangle the global mode.

    Parameters
    ----------
    result, name
        The `Result`, and a label such as "mu" or "theta[2]".
    probability, kind
        The shaded region. Where the mode is at a bound, the 95 % limit stands for a central interval.
    labels
        Text to show instead of names, by name. Unlike a name, it may hold a formula: ``{"mu": "$m_H$"}``.
    ax
        The axes to draw into, which are returned. By default, those of a new figure.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 2000))})
    >>> bat.plot.marginal(result, "x", kind="smallest").figure.savefig("x.pdf")
    """
    views.require_result(result, "marginal")
    style.one_of("kind", kind, ("central", "smallest"))
    posterior = result[name]
    pieces, meaning, statement = quoted(posterior, probability, kind)
    best = views.best_of(result).get(posterior.name)
    span = views.span_of(posterior, best, pieces[0].lower, pieces[-1].upper)

    ax = style.axes_for(ax)
    shading, height, measure = draw_marginal(ax, posterior, pieces, span)
    top = _HEADROOM * height
    entries = [(shading, meaning), (draw_median(ax, posterior, top), "median")]
    marks: dict[str, Any] = {"linestyle": "", "color": style.INK, "clip_on": False, "zorder": 5}
    if span[0] <= (mean := on_line(posterior, posterior.mean)) <= span[1]:
        [diamond] = ax.plot(mean, 0.09 * top, "D", ms=5.5, mfc="white", **marks)
        entries.append((diamond, "mean" if posterior.moments_reliable else "mean (unreliable)"))
    if best is not None:
        entries.append((ax.plot(best, 0.03 * top, "v", ms=7, **marks)[0], "global mode"))
    style.add_legend(ax, entries, loc="upper center", ncols=2)

    _frame(ax, result, posterior, labels, span, top)
    ax.set_ylabel(measure)
    remark = " (unconstrained)" if posterior.unconstrained else ""
    ax.set_title(title_of(posterior, statement, labels, _LONGEST_NAME_IN_TITLE) + remark, size="medium")
    return ax


def prior_posterior(
    result: Result, name: str, *, labels: style.Labels = None, ax: Axes | None = None
) -> Axes:
    """Draw one parameter's prior and posterior densities, to show what the data have added.

    The prior is the parameter's own, without the model's joint `log_prior` term. One that depends on other
    parameters, or is joint, is shown by its marginal. `labels` and `ax` are as for `marginal`.

    Raises
    ------
    InputError
        If the quantity has no prior, as a derived one has none.

    Examples
    --------
    >>> result = bat.sample(bat.Model(lambda x: -x**2, {"x": bat.Normal(1, 2)}), draws=5000, seed=1)
    >>> bat.plot.prior_posterior(result, "x").get_xlabel()
    'x'
    """
    views.require_result(result, "prior_posterior")
    posterior = result[name]
    whole, index = layout_of(result).elements[posterior.name]
    if (prior := result.priors.get(whole)) is None:
        raise InputError(f"{name!r} has no prior: it is derived, or its draws were made elsewhere.")

    span = lower, upper = views.span_of(posterior)
    table, bounds = prior_table(posterior), line_of(posterior).bounds
    if table is not None:
        ends = table = np.sort(on_line(posterior, table))
    elif prior.proper and not map_of(prior):
        ends = prior.quantile(np.reshape([0.005, 0.995], (-1, *[1] * len(prior.shape))))[:, *index]
    else:
        ends = None
    if ends is not None:
        # As much of the prior as leaves the posterior wide enough to see.
        reach = 4 * (upper - lower)
        span = views.padded(
            min(lower, max(ends[0], lower - reach)), max(upper, min(ends[-1], upper + reach)), bounds
        )
        span = views.with_room_for_bars(posterior, span)

    ax = style.axes_for(ax)
    filled, top, measure = draw_marginal(ax, posterior, [Interval(*span, 1.0)], span)
    entries, x = [(filled, "posterior")], np.linspace(*span, 400)
    if table is not None or not map_of(prior):
        density = (
            _own_density(prior, index, x, top) if table is None else _tabled_density(posterior, table, x)
        )
        [line] = ax.plot(x, density, "--", color=style.RED)
        entries.append((line, "prior" if prior.proper else "prior (improper: any height)"))
        top = max(top, float(np.quantile(density, 0.99, method="lower")))
    title = None if len(entries) > 1 else "prior: improper, or not stored"
    style.add_legend(ax, entries, loc="upper center", ncols=2, title=title)
    _frame(ax, result, posterior, labels, span, 1.2 * top)
    ax.set_ylabel(measure)
    return ax


def _own_density(prior: Prior, index: tuple[int, ...], x: Array, top: float) -> Array:
    by_element = x.reshape(-1, *[1] * len(prior.shape))
    return np.exp(prior.log_density(by_element)[:, *index]) if prior.proper else top / 10 + 0 * x


def _tabled_density(posterior: Marginal, table: Array, x: Array) -> Array:
    """Of a whole number, steps. Of any other, a line through the mean densities between some of the quantiles."""
    if posterior.probabilities:
        edges = table[::_QUANTILES_IN_A_STEP]
        edges = np.unique(np.r_[edges - 0.5, edges + 0.5] if np.ptp(table) < table.size / 20 else edges + 0.5)
        heights = np.diff(np.searchsorted(table, edges) / table.size) / np.diff(edges)
        return np.r_[0, heights, 0][np.searchsorted(edges, x)]
    lower, upper = line_of(posterior).bounds
    if period_in(posterior):
        # The table leaves out the seam, which is one of the quantiles.
        table = np.sort(np.append(table, on_line(posterior, posterior.bounds[0])))
    ranks = np.unique(np.r_[0, 1 : table.size : _QUANTILES_IN_A_STEP, table.size - 2, table.size - 1])
    edges = table[ranks]
    steps = np.maximum(np.diff(edges), 1e-300)
    heights = np.diff(ranks) / (table.size + 1) / steps
    # The table leaves out the last of each tail. Towards a bound that is near, the density goes on.
    ends = edges[0] - 3 * steps[0], edges[-1] + 3 * steps[-1]
    return np.interp(
        x,
        np.r_[ends[0], edges[:-1] + steps / 2, ends[1]],
        np.r_[heights[0] * (ends[0] < lower), heights, heights[-1] * (ends[1] > upper)],
    ) * ((x >= lower) & (x <= upper))


def quoted(posterior: Marginal, probability: float, kind: str) -> tuple[list[Interval], str, str]:
    """Return the region to shade, what it is called, and the statement that follows the name in a title."""
    central, percent = line_of(posterior).central_interval(probability), format_percent(probability)
    if kind == "smallest":
        pieces, stated = (
            marginal.smallest_intervals(probability) for marginal in (line_of(posterior), posterior)
        )
        if len(stated) > _MOST_PIECES_IN_TITLE:
            return pieces, f"smallest {percent}", f"in {len(stated)} intervals"
        return (
            pieces,
            f"smallest {percent}",
            rf"$\in\,{formulas.region(stated, estimates_of(posterior).width)}$",
        )
    if posterior.at_bound:
        (relation, limit), percent = formulas.limit(posterior), format_percent(LIMIT_PROBABILITY)
        ends = (posterior.bounds[0], limit) if relation == "<" else (limit, posterior.bounds[1])
        value = formulas.number(limit, estimates_of(posterior).width)
        value = value if value.replace(".", "").isdigit() else f"${value}$"
        return [Interval(*ends, LIMIT_PROBABILITY)], f"{percent} limit", f"{relation} {value} ({percent})"
    return [central], f"central {percent}", f"= ${formulas.estimate(posterior, probability)}$"


def title_of(posterior: Marginal, statement: str, labels: style.Labels, room: int) -> str:
    """Return "name = value", or the value alone where the name, which the axis has too, would not fit."""
    label = style.label_of(posterior.name, labels)
    if len(label) <= room or label.startswith("$"):
        return f"{label} {statement}"
    return statement.removeprefix("= ")


def draw_marginal(
    ax: Axes, posterior: Marginal, pieces: Sequence[Interval], span: views.Span
) -> tuple[Artist, float, str]:
    """Draw a curve, or a bar at each of few values. Return the shading, the height and what that measures."""
    if (few := views.few_values(posterior)) is None:
        return _draw_density(ax, posterior, pieces), views.height_of(posterior, span), "Probability density"
    values, shares = few
    inside = np.any([(values >= lower) & (values <= upper) for lower, upper in pieces], axis=0)
    colours = np.where(inside, style.FILL, "white").tolist()
    width = min((span[1] - span[0]) / 8, 0.8) if posterior.probabilities else (span[1] - span[0]) / 50
    bars = ax.bar(values, shares, width, color=colours, edgecolor=style.INK, linewidth=0.8)
    return bars[int(np.argmax(inside))], float(shares.max()), "Probability"


def _draw_density(ax: Axes, posterior: Marginal, pieces: Sequence[Interval]) -> Artist:
    """Draw the curve, shade the pieces under it, and return the shading."""
    density = estimates_of(posterior).density
    x, y = density.x, density.y
    for lower, upper in pieces:
        inside = np.concatenate([[lower], x[(x > lower) & (x < upper)], [upper]])
        heights = np.concatenate(
            [np.interp([lower], x, y), y[(x > lower) & (x < upper)], np.interp([upper], x, y)]
        )
        shading = ax.fill_between(inside, heights, color=style.FILL, linewidth=0)
    ax.plot(x, y, color=style.INK, linewidth=1.2)
    return shading


def draw_median(ax: Axes, posterior: Marginal, top: float) -> Artist:
    """Draw the line up to the curve, or far enough to be seen if the median lies in a valley."""
    density = estimates_of(posterior).density
    curve = float(np.interp(posterior.median, density.x, density.y))
    curve = (posterior.probabilities or {}).get(int(posterior.median), curve)
    height = float(np.clip(curve, top / 5, top))
    return ax.plot([posterior.median] * 2, [0, height], "--", color=style.INK, linewidth=1)[0]


def _frame(
    ax: Axes, result: Result, posterior: Marginal, labels: style.Labels, span: views.Span, top: float
) -> None:
    ax.set(xlim=span, ylim=(0, top), ylabel="Probability density")
    ax.set_xlabel(views.axis_label(posterior, labels, 36, 3))
    style.scientific(ax.xaxis, ax.yaxis)
    views.whole_ticks(ax.xaxis, posterior)
    views.flag_unconverged(ax, result)
