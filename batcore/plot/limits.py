"""The expected limit, in the green and yellow bands that journals use."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from batcore.errors import InputError
from batcore.plot import style
from batcore.results.ensembles import BANDS, EnsembleTest, ExpectedLimit
from batcore.results.marginal import LIMIT_PROBABILITY
from batcore.stats.rounding import format_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The inner band's and the outer one's. They differ in lightness, so that they stay apart in grey.
_COLOURS = ("#5cb85c", "#ffe066")
_MOST_BINS = 60


def expected_limit(
    test: EnsembleTest | Mapping[float, EnsembleTest],
    name: str,
    p: float = LIMIT_PROBABILITY,
    *,
    observed: Any = None,
    kind: Literal["upper", "lower"] = "upper",
    labels: style.Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the limits of simulated data sets, with their median and their bands of 68 % and 95 %.

    Parameters
    ----------
    test
        An `EnsembleTest`, for a histogram. Or a dict of them by a number such as a mass, for bands along that.
    name, p, kind
        As for `EnsembleTest.expected_limit`.
    observed
        The limit of the real data; for a dict, one for each test, in its order or by its key.
    labels, ax
        As for `marginal`.

    Examples
    --------
    >>> model = bat.Model(bat.CountFit(lambda x, s: s + 3, [0], [5]), {"s": (0, 50)})
    >>> test = bat.ensemble_test(model, {"s": 0}, ensembles=20, seed=1)
    >>> bat.plot.expected_limit(test, "s", 0.9, observed=6.4).figure.savefig("limit.pdf")
    """
    tests = dict(test) if isinstance(test, Mapping) and test else {0.0: test}
    for place, one in tests.items():
        style.require(one, EnsembleTest, "expected_limit", "ensemble_test")
        if not isinstance(place, numbers.Real):
            raise InputError(f"The keys of the tests must be numbers, such as masses, but one is {place!r}.")
    limits = [one.expected_limit(name, p, kind) for one in tests.values()]  # type: ignore[union-attr]
    seen = None if observed is None else _observed(observed, list(tests))
    ax = style.axes_for(ax)
    label = f"{format_percent(p)} {kind} limit on {style.label_of(name, labels, 24, 1)}"
    if len(tests) == 1:
        entries = _histogram(ax, limits[0], seen)
        ax.set(xlabel=label, ylabel="Ensembles")
    else:
        entries = _along(ax, np.array(list(tests)), limits, seen)
        ax.set(ylabel=label)
    style.scientific(ax.xaxis, ax.yaxis)
    style.add_legend(ax, entries, loc="upper right", ncols=2, columnspacing=1.0)
    if unconverged := sum(limit.unconverged for limit in limits):
        ax.set_title(f"{unconverged:,} ensembles have not converged", color=style.RED, size="small")
    return ax


def _observed(observed: Any, places: list[float]) -> np.ndarray:
    try:
        values = [observed[place] for place in places] if isinstance(observed, Mapping) else observed
        return np.array(values, dtype=float).reshape(len(places))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"observed must be one limit for each test, but is {observed!r}.") from None


def _histogram(ax: Axes, limit: ExpectedLimit, seen: np.ndarray | None) -> list[tuple[Any, str]]:
    bands = [
        (ax.axvspan(*limit.band(p), color=colour, linewidth=0, zorder=-p), _band_label(p))
        for p, colour in zip(BANDS, _COLOURS, strict=True)
    ]
    bins = min(int(2 * np.sqrt(limit.limits.size)), _MOST_BINS)
    counts, edges = np.histogram(limit.limits, bins)
    ax.stairs(counts, edges, color=style.INK, linewidth=0.9)
    # The bands and lines end below the legend.
    top = 1.05 * counts.max()
    shown = np.concatenate([edges, [] if seen is None else seen])
    margin = 0.05 * np.ptp(shown)
    ax.set(xlim=(shown.min() - margin, shown.max() + margin), ylim=(0, top / 0.8))
    for band, _ in bands:
        band.set_height(0.8)
    lines = [(ax.vlines(limit.median, 0, top, style.INK, "--"), "Expected")]
    if seen is not None:
        lines.insert(0, (ax.vlines(seen, 0, top, style.RED, linewidth=1.8), "Observed"))
    return [*lines, *bands]


def _along(
    ax: Axes, places: np.ndarray, limits: list[ExpectedLimit], seen: np.ndarray | None
) -> list[tuple[Any, str]]:
    order = np.argsort(places)
    x, limits = places[order], [limits[index] for index in order]
    entries: list[tuple[Any, str]] = []
    if seen is not None:
        entries.append((ax.plot(x, seen[order], "o-", color=style.INK, ms=3)[0], "Observed"))
    entries.append((ax.plot(x, [limit.median for limit in limits], "--", color=style.INK)[0], "Expected"))
    for p, colour in zip(BANDS, _COLOURS, strict=True):
        lower, upper = np.transpose([tuple(limit.band(p)) for limit in limits])
        entries.append(
            (ax.fill_between(x, lower, upper, color=colour, linewidth=0, zorder=-p), _band_label(p))
        )
    bottom, top = ax.get_ylim()
    ax.set(xlim=(x[0], x[-1]), ylim=(bottom, bottom + (top - bottom) / 0.8))
    return entries


def _band_label(p: float) -> str:
    return f"{format_percent(p)} of ensembles"
