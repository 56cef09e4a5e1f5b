"""All the elements of a vector parameter in one picture."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from batcore.plot import sizes, style, views
from batcore.results.folding import labels_named
from batcore.results.marginal import line_of
from batcore.results.result import Result
from batcore.stats.probability import check_probability
from batcore.stats.rounding import format_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def elements(
    result: Result,
    name: str,
    probabilities: float | Iterable[float] = (0.68, 0.95),
    *,
    labels: style.Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median and the central intervals of each element of a vector, against its index.

    The elements of a matrix follow each other row by row. `labels` and `ax` are as for `marginal`.

    Examples
    --------
    >>> theta = np.random.default_rng(1).normal(np.sin(np.arange(200) / 20), 0.3, size=(4, 500, 200))
    >>> bat.plot.elements(bat.Result.from_draws({"theta": theta}), "theta").figure.savefig("theta.pdf")
    """
    from matplotlib.ticker import MaxNLocator

    views.require_result(result, "elements")
    several = probabilities if isinstance(probabilities, Iterable) else [probabilities]
    levels = np.array(sorted({check_probability(probability) for probability in several}))
    wanted = np.r_[0.5, (1 - levels) / 2, (1 + levels) / 2]
    lines = (line_of(result[label]) for label in labels_named(result, name))
    found = np.array([np.quantile(line.draws, wanted, method="inverted_cdf") for line in lines]).T
    medians, (lowers, uppers), count = found[0], np.split(found[1:], 2), found.shape[1]

    ax = style.axes_for(ax, sizes.WIDE)
    index, entries = np.arange(count), []
    # Each element is a bar. Where there are many they touch, or the gaps would shimmer.
    half = 0.35 if count <= 60 else 0.5
    x = np.add.outer(index, [-half, half, half]).ravel()
    for rank in reversed(range(len(levels))):
        low, high = (
            np.outer(end[rank], [1, 1, np.nan if count <= 60 else 1]).ravel() for end in (lowers, uppers)
        )
        bars = ax.fill_between(x, low, high, color=style.PALE if rank else style.FILL, linewidth=0)
        entries.append((bars, f"central {format_percent(levels[rank])}"))
    [dots] = ax.plot(index, medians, ".", color=style.INK, ms=float(np.clip(60 / count**0.5, 1.5, 7)))
    style.add_legend(
        ax, [(dots, "median"), *entries[::-1]], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3
    )
    ax.set(xlim=(-0.7, count - 0.3), xlabel="Element", ylabel=style.label_of(name, labels, 24))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.scientific(ax.yaxis)
    views.flag_unconverged(ax, result)
    return ax
