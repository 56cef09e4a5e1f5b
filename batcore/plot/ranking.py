"""The pulls of the systematics, ranked by their impact."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from batcore.errors import InputError
from batcore.plot import formulas, sizes, style, views
from batcore.results.impacts import Impact
from batcore.results.marginal import LIMIT_PROBABILITY, Marginal
from batcore.results.result import Result
from batcore.stats.rounding import format_percent, format_with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 20
_VISIBLE = 0.03  # Of half the axis.


def impacts(
    result: Result,
    name: str,
    *,
    most: int = MOST_ROWS,
    labels: style.Labels = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the parameters that move one quantity most: their pulls and constraints, beside their impacts.

    The figures are those of `Result.impacts`. A parameter that has no pull shows its mean and rms instead.
    Hatching covers the impacts that Monte Carlo noise alone could make.

    Parameters
    ----------
    result, name
        A `Result`, and the quantity.
    most
        How many parameters to show.
    labels, fig
        As for `corner`.

    Examples
    --------
    >>> fit = bat.GraphFit(lambda x, mu, shift: mu + shift, [0], [5], sigma=3)
    >>> result = bat.sample(bat.Model(fit, {"mu": (-30, 40), "shift": bat.Normal(0, 4)}), draws=5000, seed=1)
    >>> bat.plot.impacts(result, "mu").savefig("impacts.pdf")
    """
    views.require_result(result, "impacts")
    if not isinstance(most, numbers.Integral) or most < 1:
        raise InputError(f"most must be a whole number of at least 1, but is {most!r}.")
    found = result.impacts(name)
    shown, quantity = found.entries[:most], style.label_of(found.name, labels, 24, 1)
    fig = style.figure_for(fig, sizes.ranking([entry.name for entry in shown]))
    left, right = fig.subplots(1, 2, sharey=True)
    for ax in (left, right):
        for row in range(1, len(shown), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
        ax.axvline(0, color=style.GREY, linewidth=0.7)
        ax.tick_params("y", length=0)
    _draw_pulls(left, result, shown)
    _draw_impacts(right, shown, found.noise)
    names = [style.label_of(entry.name, labels, sizes.LONGEST_RANKED, 1) for entry in shown]
    left.set_yticks(range(len(shown)), names, size="small")
    left.set_ylim(len(shown) - 0.5, -0.5)
    right.set_xlabel(f"Impact on {quantity}")
    title = f"{quantity} {'= ' * (not result[name].at_bound)}{_estimate(result[name])}"
    left.set_title(title + f"\nFirst {len(shown)} of {len(found)}" * (len(shown) < len(found)), size="small")
    views.flag_unconverged(right, result)
    return fig


def _estimate(posterior: Marginal) -> str:
    if not posterior.at_bound:
        return format_with_error(posterior.mean, posterior.std).replace("-", "−")
    relation, limit = formulas.limit(posterior)
    return f"${relation} {formulas.number(limit, posterior.std)}$ ({format_percent(LIMIT_PROBABILITY)})"


def _draw_pulls(ax: Axes, result: Result, shown: Sequence[Impact]) -> None:
    reach = 2.0
    for row, entry in enumerate(shown):
        if entry.pull is None or entry.constraint is None:
            box = {"facecolor": "0.95" if row % 2 else "white", "linewidth": 0, "pad": 1}
            ax.text(0, row, _estimate(result[entry.name]), ha="center", va="center", size="small", bbox=box)
        else:
            ax.errorbar(
                entry.pull, row, xerr=entry.constraint, fmt="o", color=style.INK, ms=4, capsize=2, zorder=3
            )
            reach = max(reach, abs(entry.pull) + entry.constraint)
    for edge in (-1, 1):
        ax.axvline(edge, color=style.GREY, linewidth=0.7, linestyle="--")
    ax.set(xlim=(-1.1 * reach, 1.1 * reach), xlabel=r"Pull, $(\hat\theta - \theta_0)\,/\,\Delta\theta$")
    style.scientific(ax.xaxis, ticks=5)


def _draw_impacts(ax: Axes, shown: Sequence[Impact], noise: float) -> None:
    shifts = np.array([entry.impact for entry in shown])
    entries: list[tuple[Any, str]] = [
        (
            ax.barh(range(len(shown)), sign * shifts, 0.7, color=colour, zorder=2),
            rf"$\hat\theta {mark} \Delta\hat\theta$",
        )
        for sign, mark, colour in ((1, "+", style.BLUE), (-1, "-", style.FILL))
    ]
    reach = 1.15 * max(abs(shifts[0]), noise) or 1.0
    if noise > _VISIBLE * reach:
        veil: dict[str, Any] = {
            "facecolor": (1, 1, 1, 0.5),
            "edgecolor": style.GREY,
            "hatch": "///",
            "linewidth": 0,
            "zorder": 3,
        }
        entries.append((ax.axvspan(-noise, noise, **veil), "MC noise"))
    ax.set_xlim(-reach, reach)
    style.scientific(ax.xaxis, ticks=5)
    style.add_legend(
        ax,
        entries,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        columnspacing=0.8,
        handlelength=1.0,
        handletextpad=0.4,
        borderaxespad=0.1,
    )
