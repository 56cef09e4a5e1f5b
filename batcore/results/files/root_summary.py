"""The summary tree of a ROOT file: one row for each run, so that runs can be compared."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.results.record import Record, mode_by_label, shape_of
from batcore.stats.types import Array

_PERCENTILES = (5, 10, 16, 84, 90, 95)
# The number of pairs grows as the square, and so does uproot's time to write a tree of many branches.
_MOST_FEATURED = 50


def featured(result: Record) -> list[str]:
    """Return the labels that get branches in the summary, and histograms in pairs. Scalars go first."""
    chosen = sorted(result.names, key=lambda label: label not in result.draws)[:_MOST_FEATURED]
    return [label for label in result.names if label in chosen]


def with_row(earlier: Mapping[str, Array], result: Record, branches: Mapping[str, str]) -> dict[str, Array]:
    """Return the tree's branches with this run added. A figure that a run lacks is NaN."""
    runs = len(earlier.get("run", ()))
    row = {"run": runs, **_run_figures(result), **_parameter_figures(result, branches)}
    return {
        name: np.array([*earlier.get(name, [math.nan] * runs), row.get(name, math.nan)])
        for name in {**earlier, **row}
    }


def _run_figures(result: Record) -> dict[str, Any]:
    evidence, p_value, seed = result.evidence, result.p_value, result.info.get("seed")
    return {
        "model": result.name or "",
        "backend": str(result.info.get("backend", "")),
        "seed": seed if isinstance(seed, int) and seed < 2**63 else -1,
        "chains": shape_of(result)[0],
        "draws": shape_of(result)[1],
        "converged": result.converged,
        # A row has no room for the problems, so a figure that has any is left out.
        "log_evidence": float(evidence.log_evidence) if evidence and evidence.converged else math.nan,
        "log_evidence_error": float(evidence.error) if evidence and evidence.converged else math.nan,
        "p_value": float(p_value.value) if p_value and not p_value.problems else math.nan,
    }


def _parameter_figures(result: Record, branches: Mapping[str, str]) -> dict[str, float]:
    row: dict[str, float] = {}
    mode = mode_by_label(result)
    for label in featured(result):
        marginal = result[label]
        # No suffix has an underscore, so two quantities cannot come to share a branch.
        figures = {
            "mode": mode.get(label, math.nan),
            "peak": marginal.mode,
            "mean": marginal.mean,
            "std": marginal.std,
            "median": marginal.median,
            **{f"q{percent:02}": marginal.quantile(percent / 100) for percent in _PERCENTILES},
            "ess": marginal.ess,
            "rhat": marginal.r_hat,
            "reliable": marginal.moments_reliable,
        }
        row |= {f"{branches[label]}_{suffix}": float(value) for suffix, value in figures.items()}
    return row
