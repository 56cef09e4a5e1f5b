"""A result as ArviZ's groups, and back. The netCDF file holds these groups."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import DataError, FileError
from batcore.io.netcdf import Group
from batcore.model.priors.mapped import is_discrete
from batcore.results.files.description import (
    checksum,
    describe,
    parse_description,
    rebuild,
    stored_findings,
    stored_priors,
)
from batcore.results.findings import distinct, note
from batcore.results.foreign_draws import divergence_findings, judged_draws
from batcore.results.record import Record, columns_of, discrete_labels, shape_of
from batcore.results.verdict import judge, judge_draws
from batcore.results.weighted import Weighted
from batcore.stats.frozen import seal
from batcore.version import __version__

GROUPS = ("posterior", "sample_stats", "weighted_posterior", "weighted_stats")
_DESCRIPTION = "batcore_description"


def as_groups(result: Record) -> dict[str, Group]:
    library = {"inference_library": "batcore", "inference_library_version": __version__}
    arrays = {
        "posterior": result.draws,
        "sample_stats": {**result.statistics, **_lp(result.log_posterior)},
    }
    if weighted := result.weighted:
        arrays["weighted_posterior"] = weighted.draws
        arrays["weighted_stats"] = {"weight": weighted.weights, **_lp(weighted.log_posterior)}
    groups = {name: Group(content, library) for name, content in arrays.items() if content}
    text = describe(result, checksum=_checksum(result.draws, result.log_posterior))
    return groups | {"posterior": Group(result.draws, library | {_DESCRIPTION: text})}


def from_groups(groups: Mapping[str, Group], source: object) -> Record:
    attributes = groups["posterior"].attributes if "posterior" in groups else {}
    description = parse_description(attributes[_DESCRIPTION], source) if _DESCRIPTION in attributes else {}
    arrays = {
        name: {key: seal(values) for key, values in groups[name].arrays.items()} if name in groups else {}
        for name in GROUPS
    }
    draws, statistics = arrays["posterior"], arrays["sample_stats"]
    if not draws:
        raise FileError(
            f"{source} is no saved result: it has no group 'posterior' with the dimensions chain and draw."
        )
    # ArviZ keeps the description when it cuts, joins or edits chains, which outdates the verdict in it.
    if not _is_as_saved(draws, statistics, description):
        return _from_elsewhere(draws, statistics, attributes, description, source)

    weighted = None
    if figures := arrays["weighted_stats"]:
        weighted = Weighted(arrays["weighted_posterior"], figures["weight"], figures.get("lp"))
    record = rebuild(
        description,
        source,
        draws={name: draws[name] for name in description["shapes"]},
        log_posterior=statistics.pop("lp") if description["has_log_posterior"] else None,
        statistics=statistics,
        weighted=weighted,
    )
    if "checksum" in description or not record.converged or _still_holds(record):
        return record
    return _from_elsewhere(draws, statistics, attributes, description, source)


def _checksum(draws: Mapping[str, Any], log_posterior: Any) -> int:
    return checksum([*draws.values(), *_lp(log_posterior).values()])


def _is_as_saved(
    draws: Mapping[str, Any], statistics: Mapping[str, Any], description: Mapping[str, Any]
) -> bool:
    if description.get("shapes") != {name: list(values.shape) for name, values in draws.items()}:
        return False
    ordered = {name: draws[name] for name in description["shapes"]}
    log_posterior = statistics.get("lp", np.empty(0)) if description["has_log_posterior"] else None
    if log_posterior is not None and log_posterior.shape != next(iter(draws.values())).shape[:2]:
        return False
    if "checksum" in description:
        return bool(description["checksum"] == _checksum(ordered, log_posterior))
    return all(np.isfinite(draws[name]).all() for name in description["priors"] or draws)


def _still_holds(record: Record) -> bool:
    """Without a checksum an edit cannot be ruled out, so the draws must earn the stored "converged" again."""
    for label, (lower, upper) in record.bounds.items():
        if not lower <= record[label].draws.min() <= record[label].draws.max() <= upper:
            return False
    return not any(finding.is_problem for finding in judge_draws(record))


def _lp(log_posterior: Any) -> dict[str, Any]:
    return {} if log_posterior is None else {"lp": log_posterior}


def _from_elsewhere(
    draws: Mapping[str, Any],
    statistics: Mapping[str, Any],
    attributes: Mapping[str, Any],
    description: Mapping[str, Any],
    source: object,
) -> Record:
    """Judge another program's draws. Its `lp` includes Jacobians, so it cannot give the mode."""
    known = description.get("bounds", {})
    bounds = {
        label: ends for label, ends in known.items() if label in draws or label.rpartition("[")[0] in draws
    }
    # Resampled draws that were cut are worth that much less.
    saved = math.prod(next(iter(description.get("shapes", {}).values()), [1])[:2])
    kept = min(math.prod(next(iter(draws.values())).shape[:2]) / saved, 1)
    limits = {label: kept * limit for label, limit in description.get("ess_limits", {}).items()}
    try:
        result = judged_draws(draws, bounds, name=description.get("name"), ess_limits=limits)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None
    described = description.get("priors", {})
    if any(prior.get("period") or prior.get("is_discrete") for prior in described.values()):
        # Without its prior, a circle would get a seam and a whole number would lose its probabilities.
        left = {name: prior for name, prior in described.items() if name in draws}
        priors = stored_priors({**description, "priors": left}, draws, source)
        whole = {name: seal(draws[name].astype(int)) for name in priors if is_discrete(priors[name])}
        result = dataclasses.replace(
            result, draws={**result.draws, **whole}, priors=priors, fixed=description["fixed"]
        )
        result = dataclasses.replace(result, findings=tuple(judge_draws(result)))
    # Fewer draws do not cure what the run itself found, such as a missed mode.
    findings = [
        *(found for found in stored_findings(description) if found.is_problem or found.code == "far_tail"),
        *result.findings,
    ]
    if description:
        # Elsewhere a constant counts as a fixed parameter, but these are known to have been free.
        free = Record({name: draws[name] for name in description["priors"] if name in draws})
        findings += judge(
            {label: c for label, c in columns_of(free).items() if np.ptp(c) == 0}, {}, discrete_labels(result)
        )
        text = "Another program has changed these draws since they were saved, so they were judged again."
        findings.append(note("imported", text))
    findings += divergence_findings(statistics)
    return dataclasses.replace(
        result,
        findings=distinct(findings),
        statistics={
            name: values for name, values in statistics.items() if values.shape[:2] == shape_of(result)
        },
        info={"backend": str(attributes.get("inference_library", "arviz"))},
    )
