"""The report of an ensemble test."""

from functools import partial
from typing import Any

from batcore import plot
from batcore.report.document import Document, Gallery, settings_table
from batcore.report.formats import latex_table, latex_text
from batcore.report.of_result import in_axes
from batcore.report.of_several import latex_figure
from batcore.results.display import Table, blocks_of, plain
from batcore.results.ensembles import BANDS, SHOWN_LIMITS, EnsembleTest, searched_names


def document_of_ensembles(test: EnsembleTest) -> Document:
    heading, verdict, *blocks = blocks_of(test)
    tables = [block for block in blocks if isinstance(block, Table)]
    pictures = [
        in_axes(f"{100 * p:.0f} % upper limit on {name}", partial(plot.expected_limit, test, name, p))
        for name in searched_names(test)
        for p in SHOWN_LIMITS
    ]
    settings = {name: getattr(test, name) for name in ("backend", "seed", "truth", "ensembles", "shared")}
    return Document(
        title=getattr(heading, "text", ""),
        verdict=str(verdict),
        standing="bad" if test.unconverged else "good",
        reasons=[block for block in blocks if isinstance(block, str)],
        results=tables,
        galleries=[Gallery("Expected limits", "", pictures)] if pictures else [],
        settings=settings_table("The test", settings),
        records=[_record(test, name) for name in test.names],
        latex=latex_table(
            tables[0].header,
            [[latex_text(name), *map(latex_figure, cells)] for name, *cells in tables[0].rows],
            [str(verdict)] * bool(test.unconverged),
        ),
    )


def _record(test: EnsembleTest, name: str) -> dict[str, Any]:
    record = {"name": name, "truth": test.truth.get(name)}
    record |= {f"coverage_{100 * p:.0f}": test.coverage(name, p) for p in BANDS}
    record |= {"pull_mean": test.pulls[name].mean(), "pull_std": test.pulls[name].std()}
    for p in SHOWN_LIMITS:
        limit, stem = test.expected_limit(name, p), f"upper_limit_{100 * p:.0f}"
        record[f"{stem}_median"] = limit.median
        for share in BANDS:
            ends = (f"{stem}_band_{100 * share:.0f}_{end}" for end in ("lower", "upper"))
            record |= zip(ends, limit.band(share), strict=True)
    return plain(record | {"unconverged": test.unconverged})
