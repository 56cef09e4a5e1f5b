"""Pictures of the answers that test a model or an engine."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from batcore.errors import InputError, UnknownNameError, suggest
from batcore.plot import sizes, style, views
from batcore.results.calibration import Calibration
from batcore.results.cross_validation import CrossValidation
from batcore.results.likelihood_ratio import LikelihoodRatio
from batcore.results.marginal import on_line_of
from batcore.results.p_value import PValue, p_value_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def p_value(p: PValue, /, *, log: bool = False, ax: Axes | None = None) -> Axes:
    """Draw the distribution of the statistic, ln f* in the paper, with a line at the observed value.

    The shaded tail is the p-value. With `log` the density has a logarithmic scale. `ax` is as for `marginal`.

    Examples
    --------
    >>> fit = bat.GraphFit(lambda x, a: a, [0, 1, 2, 3], [0.0, 2.0, 1.0, 3.0], sigma=1)
    >>> bat.plot.p_value(bat.p_value(bat.Model(fit, {"a": (0, 5)}), seed=1)).get_title()
    'p = 0.287'
    """
    style.require(p, PValue, "p_value", "bat.p_value")
    if not p.density.size:
        raise InputError(" ".join(["This p-value holds no distribution to draw.", *p.problems]))
    ax = style.axes_for(ax)
    tail = ax.stairs(p.density, np.fmin(p.edges, p.observed), fill=True, color=style.FILL, linewidth=0)
    whole = ax.stairs(p.density, p.edges, color=style.INK, linewidth=1.2)
    line = ax.axvline(p.observed, ymax=0.82, color=style.RED, linewidth=2)
    source = f"{p.ensembles:,} ensembles" if p.ensembles else "exact"
    entries = [(whole, source), (line, "observed"), (tail, "p-value")]
    style.add_legend(ax, entries, loc="upper center", ncols=3, columnspacing=1.0, handlelength=1.4)

    style.scientific(ax.xaxis, ax.yaxis)
    lowest, highest = p.density[p.density > 0].min(), p.density.max()
    if log:
        ax.set(yscale="log", ylim=(lowest / 2, highest * max(highest / lowest, 10) ** 0.25))
    else:
        ax.set_ylim(0, 1.25 * highest)
    statistic = f"{p.statistic}, less that of the data" if p.predictive else p.statistic
    ax.set(xlabel=style.literal(statistic[:1].upper() + statistic[1:]), ylabel="Probability density")
    value = p_value_text(p) if p.is_upper_limit else f"= {p_value_text(p)}"
    ax.set_title(f"p {value}{' (not to be trusted)' if p.problems else ''}", size="medium")
    return ax


def likelihood_ratio(
    r: LikelihoodRatio, /, cut: float = 0.1, *, labels: style.Labels = None, ax: Axes | None = None
) -> Axes:
    """Draw R against the parameter, and hatch the values at which it is below `cut`.

    The band is the Monte Carlo error. `labels` and `ax` are as for `marginal`.

    Examples
    --------
    >>> model = bat.Model(bat.CountFit(lambda x, s: s + 2, [0], [0]), {"s": (0, 50)})
    >>> bat.plot.likelihood_ratio(bat.likelihood_ratio(model, 0, "s", [0, 1, 2, 3])).get_yscale()
    'log'
    """
    style.require(r, LikelihoodRatio, "likelihood_ratio", "bat.likelihood_ratio")
    disfavoured = r.disfavoured(cut)
    order = np.argsort(r.values)
    values, logs, errors = r.values[order], r.log_ratio[order], r.log_error[order]
    # Far below the cut nothing more is to be learnt, and a double ends near exp(700).
    below, ratio, above = (np.exp(np.clip(logs + side * errors, -300, 300)) for side in (-1, 0, 1))
    bottom, top = max(min(np.nanmin(ratio), cut) / 2, cut / 1e3), max(np.nanmax(ratio), 1, cut)

    ax = style.axes_for(ax)
    ax.fill_between(values, below, above, color=style.FILL, linewidth=0)
    ax.plot(values, ratio, color=style.INK, marker="o" if values.size <= 30 else "", ms=3)
    ax.axhline(1, color=style.GREY, linewidth=0.8)
    entries: list[tuple[Any, str]] = [(ax.axhline(cut, color=style.RED, ls="--", lw=1), f"R = {cut:g}")]
    hatch: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.75", "hatch": "///", "lw": 0, "zorder": 0}
    spans = [ax.axvspan(lower, upper, ymax=0.86, **hatch) for lower, upper in disfavoured]
    entries += [(span, "disfavoured") for span in spans[:1]]
    style.add_legend(ax, entries, loc="upper center", ncols=2)

    style.scientific(ax.xaxis)
    if values[0] > 0 and values[-1] > 100 * values[0] and np.median(values) < values[-1] / 10:
        ax.set_xscale("log")
    ax.margins(x=0)
    ax.set(yscale="log", ylim=(bottom, top * (top / bottom) ** 0.22))
    ax.set(xlabel=style.label_of(r.name, labels), ylabel="Likelihood ratio R")
    if r.problems:
        ax.set_title("not to be trusted", color=style.RED, size="small")
    return ax


def engines(
    cross_validation: CrossValidation,
    /,
    names: Iterable[str] | None = None,
    *,
    labels: style.Labels = None,
    fig: Figure | None = None,
) -> Figure:
    """Overlay the marginals that the engines found, under the verdict.

    `names`, `labels` and `fig` are as for `corner`.

    Examples
    --------
    >>> draws = np.random.default_rng(1).normal(size=(2, 4, 2000))
    >>> results = {label: bat.Result.from_draws({"x": x}) for label, x in zip("ab", draws)}
    >>> bat.plot.engines(bat.cross_validate(results)).get_suptitle()
    'Verdict: agree'
    """
    style.require(cross_validation, CrossValidation, "engines", "bat.cross_validate")
    results = cross_validation.results
    if not results:
        raise InputError("No engine gave a result, so there is nothing to draw.")
    first = next(iter(results.values()))
    shown = views.chosen_names(first, names)

    fig = style.figure_for(fig, sizes.panels(len(shown)))
    lines = {}
    for ax, name in zip(style.panels(fig, len(shown)), shown, strict=True):
        posteriors = {label: result[name] for label, result in results.items() if name in result.names}
        guide = next(iter(posteriors.values()))
        posteriors = {label: on_line_of(guide, posterior) for label, posterior in posteriors.items()}
        ends = np.array([views.span_of(posterior) for posterior in posteriors.values()])
        span, top = (ends.min(), ends.max()), 0.0
        for label, posterior in posteriors.items():
            look = style.series(list(results).index(label))
            x, y, height = views.outline(posterior, span)
            [lines[label]], top = ax.plot(x, y, linewidth=1.4, **look), max(top, 1.1 * height)
        ax.set(xlim=span, ylim=(0, top), yticks=[], xlabel=views.axis_label(guide, labels, 24))
        style.scientific(ax.xaxis, ticks=4)
        views.whole_ticks(ax.xaxis, guide)

    remarks = dict.fromkeys(cross_validation.outliers, " (outlier)")
    remarks |= dict.fromkeys(cross_validation.unconverged, " (not converged)")
    entries = [
        (line, style.literal(str(label), 24, 1) + remarks.get(label, "")) for label, line in lines.items()
    ]
    _head_and_foot(fig, f"Verdict: {cross_validation.verdict}", views.omitted(first, names, shown), entries)
    fig.supylabel("Probability density", size="medium")
    return fig


def calibration(
    c: Calibration,
    /,
    names: Iterable[str] | None = None,
    *,
    labels: style.Labels = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the ranks of the true values, which are flat for a right analysis.

    A cup means that the posterior is too narrow, a cap that it is too wide, and a slope that it is biased.
    `names` are the quantities, by default the 20 that fit worst; `labels` and `fig` are as for `corner`.

    Examples
    --------
    >>> c = bat.Calibration({"mu": np.linspace(0.005, 0.995, 100)}, pulls={}, backend="metropolis")
    >>> bat.plot.calibration(c).get_suptitle()
    'Calibration of metropolis: passed'
    """
    from scipy.stats import binom

    style.require(c, Calibration, "calibration", "bat.calibrate")
    worst = sorted(c.ranks, key=c.p_values.__getitem__)[: views.MOST_PANELS]
    shown = [name for name in c.ranks if name in worst]
    if names is not None:
        shown = [names] if isinstance(names, str) else list(names)
    for name in shown or [""]:
        if name not in c.ranks:
            raise UnknownNameError(f"{name!r} was not calibrated. {suggest(name, c.ranks)}")

    edges = np.linspace(0, 1, int(np.clip(c.ensembles // 15, 4, 20)) + 1)
    fewest, most = binom.interval(0.99, c.ensembles, edges[1])
    fig = style.figure_for(fig, sizes.panels(len(shown)))
    for ax, name in zip(style.panels(fig, len(shown)), shown, strict=True):
        counts = np.histogram(c.ranks[name], edges)[0]
        band = ax.axhspan(fewest, most, color=style.PALE, linewidth=0, zorder=0)
        ax.axhline(c.ensembles * edges[1], color=style.BLUE, linestyle="--", linewidth=0.8)
        steps = ax.stairs(counts, edges, baseline=None, color=style.INK, linewidth=1.4)
        ax.set(xlim=(0, 1), ylim=(0, 1.15 * max(most, counts.max())))
        ax.set_xlabel(f"Rank of {style.label_of(name, labels, 22)}")
        ax.set_title(f"p = {c.p_values[name]:.2g}", loc="right", size="small")

    title = f"Calibration of {style.literal(c.backend, 24, 1)}: {'passed' if c.passed else 'FAILED'}"
    remark = (
        f"the worst {len(shown)} of {len(c.ranks)}" if names is None and len(shown) < len(c.ranks) else ""
    )
    _head_and_foot(fig, title, remark, [(steps, "ranks"), (band, "99 % range of a bin if all is well")])
    fig.supylabel("Ensembles", size="medium")
    return fig


def _head_and_foot(fig: Figure, title: str, remark: str, entries: list[tuple[Any, str]]) -> None:
    fig.suptitle(f"{title} ({remark})" if remark else title, size="medium")
    columns = max(int(fig.bbox.width / fig.dpi / (0.6 + 0.07 * max(len(text) for _, text in entries))), 2)
    style.add_legend(fig, entries, loc="outside lower center", ncols=columns, handlelength=2.6)
