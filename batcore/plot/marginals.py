"""The posterior of one quantity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.plot import formulas, style, views
from batcore.results.interval import Interval
from batcore.results.marginal import LIMIT_PROBABILITY, Marginal, estimates_of
from batcore.results.record import layout_of, mode_by_label
from batcore.results.result import Result
from batcore.stats.rounding import format_percent

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Above the curve, so that the legend never hides it.
_HEADROOM = 1.3
_LONGEST_NAME_IN_TITLE = 16
_MOST_PIECES_IN_TITLE = 2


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
    best = mode_by_label(result).get(posterior.name)
    span = views.span_of(posterior, best, pieces[0].lower, pieces[-1].upper)

    ax = style.axes_for(ax)
    shading, height, measure = draw_marginal(ax, posterior, pieces, span)
    top = _HEADROOM * height
    entries = [(shading, meaning), (draw_median(ax, posterior, top), "median")]
    marks: dict[str, Any] = {"linestyle": "", "color": style.INK, "clip_on": False, "zorder": 5}
    if span[0] <= posterior.mean <= span[1]:
        [diamond] = ax.plot(posterior.mean, 0.09 * top, "D", ms=5.5, mfc="white", **marks)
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

    The prior is the parameter's own, without the model's joint `log_prior` term. `labels` and `ax` are
    as for `marginal`.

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
    by_element = (-1, *[1] * len(prior.shape))
    if prior.proper:
        # As much of the prior as leaves the posterior wide enough to see.
        first, last = prior.quantile(np.reshape([0.005, 0.995], by_element))[:, *index]
        reach = 4 * (upper - lower)
        span = views.padded(
            min(lower, max(first, lower - reach)), max(upper, min(last, upper + reach)), posterior.bounds
        )
    top = views.height_of(posterior, span)
    x = np.linspace(*span, 400)
    density = (
        np.exp(prior.log_density(x.reshape(by_element))[:, *index]) if prior.proper else top / 10 + 0 * x
    )

    ax = style.axes_for(ax)
    filled = _draw_density(ax, posterior, [Interval(*span, 1.0)])
    [line] = ax.plot(x, density, "--", color=style.RED)
    entries = [(filled, "posterior"), (line, "prior" if prior.proper else "prior (improper: any height)")]
    style.add_legend(ax, entries, loc="upper center", ncols=2)
    _frame(
        ax, result, posterior, labels, span, 1.2 * max(top, float(np.quantile(density, 0.99, method="lower")))
    )
    return ax


def quoted(posterior: Marginal, probability: float, kind: str) -> tuple[list[Interval], str, str]:
    """Return the region to quote, what it is called, and the statement that follows the name in a title."""
    central, percent = posterior.central_interval(probability), format_percent(probability)
    if kind == "smallest":
        pieces = posterior.smallest_intervals(probability)
        if len(pieces) > _MOST_PIECES_IN_TITLE:
            return pieces, f"smallest {percent}", f"in {len(pieces)} intervals"
        return (
            pieces,
            f"smallest {percent}",
            rf"$\in\,{formulas.region(pieces, estimates_of(posterior).width)}$",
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
    bars = ax.bar(values, shares, (span[1] - span[0]) / 50, color=colours, edgecolor=style.INK, linewidth=0.8)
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
    curve = np.interp(posterior.median, density.x, density.y)
    height = float(np.clip(curve, top / 5, top))
    return ax.plot([posterior.median] * 2, [0, height], "--", color=style.INK, linewidth=1)[0]


def _frame(
    ax: Axes, result: Result, posterior: Marginal, labels: style.Labels, span: views.Span, top: float
) -> None:
    ax.set(xlim=span, ylim=(0, top), ylabel="Probability density")
    ax.set_xlabel(style.label_of(posterior.name, labels, 36, 3))
    style.scientific(ax.xaxis, ax.yaxis)
    views.flag_unconverged(ax, result)
