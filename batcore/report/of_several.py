"""The reports that set several models, or several engines, side by side."""

import re
from functools import partial
from typing import Any, Literal

from batcore import plot
from batcore.plot import sizes, views
from batcore.report.document import Document, Gallery, Picture, settings_table
from batcore.report.formats import latex_table, latex_text
from batcore.report.of_result import LATEX_HEADER, in_axes, latex_row, record_of, settings_of
from batcore.results.comparison import Comparison
from batcore.results.cross_validation import CrossValidation
from batcore.results.display import Block, Table, blocks_of, plain
from batcore.results.record import mode_by_label
from batcore.stats.rounding import format_value

_VERDICTS: dict[str, tuple[str, Literal["good", "doubtful", "bad"]]] = {
    "agree": ("The engines agree.", "good"),
    "inconclusive": ("Inconclusive: the engines have not been shown to agree.", "doubtful"),
    "disagree": ("The engines DISAGREE: do not quote these numbers.", "bad"),
}


def document_of_comparison(comparison: Comparison) -> Document:
    probabilities = comparison.probabilities
    best = max(probabilities, key=probabilities.__getitem__)
    problems = [f"Problem: {problem}" for problem in comparison.problems]
    blocks = [block for block in blocks_of(comparison) if block not in problems]
    table = next(block for block in blocks if isinstance(block, Table))
    pictures = [
        in_axes(f"Model {name}", partial(plot.p_value, p))
        for name, p in comparison.p_values.items()
        if p.density.size
    ]
    chance = format_value(probabilities[best], max(min(1 - probabilities[best], 0.1), 1e-9))
    warning = "NOT CONVERGED: do not quote these probabilities."
    return Document(
        title=f"Comparison of {len(probabilities)} models",
        verdict=warning if problems else f"The most probable model is {best}, with probability {chance}.",
        standing="bad" if problems else "good",
        reasons=[*problems, "The probabilities hold only if one of these models is right."],
        results=blocks,
        galleries=[Gallery("Goodness of fit", "", pictures)] if pictures else [],
        settings=[
            block
            for name, evidence in comparison.evidences.items()
            for block in settings_table(f"The evidence of {name}", evidence.info)
        ],
        records=[_model_record(comparison, name, best) for name in probabilities],
        latex=latex_table(
            table.header,
            [[latex_text(name), *map(latex_figure, cells)] for name, *cells in table.rows],
            [warning] * bool(problems),
        ),
    )


def _model_record(comparison: Comparison, name: str, best: str) -> dict[str, Any]:
    evidence, p = comparison.evidences[name], comparison.p_values.get(name)
    record = {
        "model": name,
        "prior": comparison.prior[name],
        "log_evidence": evidence.log_evidence,
        "log_evidence_error": evidence.error,
        "log_bayes_factor": comparison.bayes_factor(name, best).log_value,
        "probability": comparison.probabilities[name],
        "probability_error": comparison.errors[name],
        "p_value": None if p is None or p.problems else p.value,
        "p_value_is_upper_limit": None if p is None or p.problems else p.is_upper_limit,
        "converged": evidence.converged,
    }
    return plain(record)


def latex_figure(text: str) -> str:
    """Set a cell such as "2.0e-05 ± 1.1e-07" as a formula. A cell in words stays text."""
    if not any(map(str.isdigit, text)):
        return latex_text(text)
    text = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", text)
    return "${}$".format(text.replace("±", r"\pm").replace("exp", r"\exp").replace("%", r"\,\%"))


def document_of_cross_validation(validation: CrossValidation) -> Document:
    results, blocks = validation.results, blocks_of(validation)
    verdict, standing = _VERDICTS[validation.verdict]
    galleries = []
    if results:
        size = sizes.panels(min(len(next(iter(results.values())).names), views.MOST_PANELS))
        picture = Picture(
            "Each engine's marginals", lambda fig: plot.engines(validation, fig=fig), size, is_wide=True
        )
        galleries.append(Gallery("Engines", "", [picture]))
    settings: list[Block] = []
    for label, result in results.items():
        settings += [block for block in settings_of(result, f"The run of {label}") if block not in settings]
    pairs = [(str(label), result, name) for label, result in results.items() for name in result.names]
    modes = {label: mode_by_label(result) for label, result in results.items()}
    remarks = [verdict, *(f"Not converged: {label}" for label in validation.unconverged)]
    return Document(
        title=f"Cross-validation of {', '.join(map(str, results)) or 'no engine'}",
        verdict=verdict,
        standing=standing,
        reasons=[block for block in blocks if isinstance(block, str)],
        results=[block for block in blocks if isinstance(block, Table)],
        galleries=galleries,
        settings=settings,
        records=[
            {"engine": label, **record_of(result, name, modes[label]), "verdict": validation.verdict}
            for label, result, name in pairs
        ],
        latex=latex_table(
            ["Engine", *LATEX_HEADER],
            [[latex_text(label), *latex_row(result, name, modes[label])] for label, result, name in pairs],
            remarks,
            labels=2,
        ),
    )
