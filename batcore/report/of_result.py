"""The report of one sampled posterior."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from batcore import plot
from batcore.plot import formulas, sizes
from batcore.plot.chains import worst_mixed
from batcore.plot.fits import ready_terms
from batcore.report.document import Asymmetric, Document, Gallery, Picture, settings_table
from batcore.report.formats import latex_table, latex_text
from batcore.report.systematics import ranking_of
from batcore.results.display import Block, Heading, Table, blocks_of, plain
from batcore.results.folding import featured, folding_of
from batcore.results.interval import interval_text
from batcore.results.marginal import (
    LIMIT_PROBABILITY,
    PROBABILITIES,
    Marginal,
    estimates_of,
    is_seldom_passed,
    line_of,
)
from batcore.results.record import columns_of, mode_by_label
from batcore.results.result import Result
from batcore.results.summary import run_title, verdict_lines
from batcore.stats.rounding import format_percent, format_value

# These keep a report of any number of parameters to seconds. Its files always hold them all.
_MOST_MARGINALS, _MOST_PRIORS, _MOST_IN_CORNER, _MOST_TRACES, _MOST_FITS = 36, 12, 7, 8, 8
_MOST_VECTORS = 8
_QUOTED = 0.68


def document_of_result(result: Result) -> Document:
    verdict, *reasons = shown = verdict_lines(result)
    details = [b for b in blocks_of(result) if not (isinstance(b, Heading) or b in shown)]
    impact_blocks, impact_galleries = ranking_of(result)
    (in_full, groups), mode = folding_of(result), mode_by_label(result)
    headline = [[name, *_statement(result[name])] for name in in_full]
    headline += [
        [name, f"{len(labels):,} elements", "each is in summary.csv"] for name, labels in groups.items()
    ]
    return Document(
        title=run_title(result),
        verdict=verdict,
        standing="good" if result.converged else "bad",
        reasons=reasons,
        results=[
            Table(["parameter", "result", "meaning"], headline, labels=3),
            Heading("In detail"),
            *details,
            *(blocks_of(result.p_value) if result.p_value else []),
            *impact_blocks,
        ],
        galleries=[
            *_fits(result),
            *impact_galleries,
            *_vectors(result, groups),
            _marginals(result),
            *_pairs(result),
            *_priors(result),
            _traces(result),
        ],
        settings=settings_of(result),
        records=[record_of(result, name, mode) for name in result.names],
        latex=latex_table(
            LATEX_HEADER, [latex_row(result, name, mode) for name in result.names], latex_remarks(result)
        ),
    )


def settings_of(result: Result, title: str = "The run") -> list[Block]:
    rows = [[name, repr(prior)] for name, prior in result.priors.items()]
    rows += [[name, f"fixed at {np.asarray(value).tolist()}"] for name, value in result.fixed.items()]
    blocks: list[Block] = [Table(["parameter", "prior"], rows, "Priors", labels=2)] if rows else []
    if result.model and result.model.log_prior:
        blocks.append("The model has a joint log_prior term besides these.")
    if terms := ready_terms(result):
        blocks.append(f"Data: {', '.join(map(repr, terms.values()))}")
    return blocks + settings_table(title, result.info) or ["These draws were made elsewhere."]


def record_of(result: Result, name: str, mode: Mapping[str, float]) -> dict[str, Any]:
    posterior = result[name]
    record = {
        "parameter": name,
        "global_mode": mode.get(name),
        "marginal_mode": posterior.mode,
    }
    record |= {
        key: getattr(posterior, key) for key in ("median", "mean", "mean_error", "std", "ess", "r_hat")
    }
    for probability in PROBABILITIES:
        percent = f"{100 * probability:g}"
        record[f"central_{percent}_lower"], record[f"central_{percent}_upper"] = posterior.central_interval(
            probability
        )
        record[f"smallest_{percent}"] = str(
            [list(piece) for piece in posterior.smallest_intervals(probability)]
        )
    percent = f"{100 * LIMIT_PROBABILITY:g}"
    record |= {
        f"lower_limit_{percent}": posterior.lower_limit(),
        f"upper_limit_{percent}": posterior.upper_limit(),
    }
    record |= {key: getattr(posterior, key) for key in ("at_bound", "unconstrained")}
    return plain(record | {"converged": result.converged, "moments_reliable": posterior.moments_reliable})


LATEX_HEADER = ("Parameter", "Global mode", "Median, central 68 %", "Smallest 68 %")


def latex_row(result: Result, name: str, mode: Mapping[str, float]) -> list[str]:
    posterior, best = result[name], mode.get(name)
    if posterior.at_bound:
        relation, limit = formulas.limit(posterior)
        value = formulas.number(limit, estimates_of(posterior).width)
        estimate = f"${relation} {value}$ ({latex_text(_limit_name(posterior))})"
    else:
        estimate = f"${formulas.estimate(posterior, _QUOTED)}$"
    digits = 0 if posterior.probabilities else estimates_of(posterior).width
    return [
        latex_text(name),
        "--" if best is None else f"${formulas.number(best, digits)}$",
        estimate + (" (unconstrained)" if posterior.unconstrained else ""),
        f"${formulas.region(posterior.smallest_intervals(_QUOTED), estimates_of(posterior).width)}$",
    ]


def latex_remarks(result: Result) -> list[str]:
    return [] if result.converged else verdict_lines(result)[:1]


def _limit_name(posterior: Marginal) -> str:
    level = LIMIT_PROBABILITY if posterior.bound_reached == "lower" else 1 - LIMIT_PROBABILITY
    return f"{format_percent(LIMIT_PROBABILITY)} limit" + ", unreliable" * is_seldom_passed(posterior, level)


def _statement(posterior: Marginal) -> list[str]:
    """Return the one figure to quote, and what it means."""
    width, percent = estimates_of(posterior).width, format_percent(_QUOTED)
    if posterior.at_bound:
        relation, limit = formulas.limit(posterior)
        return [f"{relation} {format_value(limit, width)}", _limit_name(posterior)]
    caveat = "unconstrained: " if posterior.unconstrained else ""
    if len(pieces := posterior.smallest_intervals(_QUOTED)) > 1 or posterior.probabilities:
        return [
            " and ".join(interval_text(piece, width) for piece in pieces),
            f"{caveat}smallest {percent} region",
        ]
    median, (lower, upper) = posterior.median, line_of(posterior).central_interval(_QUOTED)
    above, below = format_value(upper - median, width), format_value(median - lower, width)
    centre = format_value(median, width)
    figure = f"{centre} ± {above}" if above == below else Asymmetric(f"{centre} +{above} −{below}")
    return [figure, f"{caveat}median, central {percent}"]


def in_axes(caption: str, draw: Callable[..., object], size: tuple[float, float] = sizes.SINGLE) -> Picture:
    return Picture(caption, lambda fig: draw(ax=fig.add_subplot()), size)


def _part(shown: int, total: int, which: str = "") -> str:
    return f" These are {which and f'the {which} '}{shown} of {total}." if shown < total else ""


def _fits(result: Result) -> list[Gallery]:
    terms = ready_terms(result)
    pictures = [
        Picture(repr(terms[term]), lambda fig, term=term: plot.fit(result, term=term, fig=fig), sizes.fit(1))  # type: ignore[misc]
        for term in list(terms)[:_MOST_FITS]
    ]
    remark = "The line is the curve at the global mode." + _part(len(pictures), len(terms)) if terms else ""
    if result.p_value and result.p_value.density.size:
        pictures.append(in_axes("Goodness of fit", partial(plot.p_value, result.p_value)))
    return [Gallery("Fit", remark, pictures)] if pictures else []


def _vectors(result: Result, folded: Iterable[str]) -> list[Gallery]:
    names = [name for name in folded if name in result.draws]
    pictures = [
        replace(in_axes(name, partial(plot.elements, result, name), sizes.WIDE), is_wide=True)
        for name in names[:_MOST_VECTORS]
    ]
    return (
        [Gallery("Vectors", "Each element's intervals." + _part(len(pictures), len(names)), pictures)]
        if names
        else []
    )


def _marginals(result: Result) -> Gallery:
    pictures = []
    for name in featured(result)[:_MOST_MARGINALS]:
        is_split = len(result[name].smallest_intervals(_QUOTED)) > 1
        draw = partial(plot.marginal, result, name, _QUOTED, "smallest" if is_split else "central")
        pictures.append(in_axes(name, draw))
    remark = "Each quantity, with the others integrated out." + _part(len(pictures), len(result.names))
    return Gallery("Marginals", remark, pictures)


def _pairs(result: Result) -> list[Gallery]:
    total = len(result.names)
    if total < 2:
        return []
    strengths = np.nan_to_num(np.abs(result.correlation() - np.eye(total))).max(axis=0)
    names = [result.names[index] for index in sorted(np.argsort(-strengths, kind="stable")[:_MOST_IN_CORNER])]
    caption = "Smallest regions of each pair." + _part(len(names), total, "most correlated")
    pictures = [
        Picture(
            caption, lambda fig: plot.corner(result, names, fig=fig), sizes.corner(len(names)), None, True
        ),
        in_axes("Correlation coefficients", partial(plot.correlation, result), sizes.matrix(result.names)),
    ]
    return [Gallery("Pairs", "", pictures)]


def _priors(result: Result) -> list[Gallery]:
    names = columns_of(result, sampled_only=True)
    shown = [name for name in featured(result) if name in names][:_MOST_PRIORS]
    pictures = [in_axes(name, partial(plot.prior_posterior, result, name)) for name in shown]
    remark = "Where the two are alike, the data have said little." + _part(len(pictures), len(names))
    return [Gallery("Prior and posterior", remark, pictures)] if pictures else []


def _traces(result: Result) -> Gallery:
    names = worst_mixed(result, _MOST_TRACES)
    caption = "Chains that have converged look alike." + _part(len(names), len(result.names), "worst mixed")
    picture = Picture(
        caption, lambda fig: plot.trace(result, names, fig=fig), sizes.trace(len(names)), is_wide=True
    )
    return Gallery("Chains", "", [picture])
