"""A result as ArviZ's groups, and back. The netCDF file holds these groups."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import DataError, FileError
from batcore.io.netcdf import Group
from batcore.results.files.description import describe, parse_description, rebuild, stored_findings
from batcore.results.findings import distinct, problem
from batcore.results.foreign_draws import judged_draws
from batcore.results.record import Record, shape_of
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
    return groups | {"posterior": Group(result.draws, library | {_DESCRIPTION: describe(result)})}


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
    # ArviZ keeps the description when it cuts or joins chains, which outdates the verdict in it.
    if description.get("shapes") != {name: list(values.shape) for name, values in draws.items()}:
        return _from_elsewhere(draws, statistics, attributes, description, source)

    weighted = None
    if figures := arrays["weighted_stats"]:
        weighted = Weighted(arrays["weighted_posterior"], figures["weight"], figures.get("lp"))
    return rebuild(
        description,
        source,
        draws={name: draws[name] for name in description["shapes"]},
        log_posterior=statistics.pop("lp") if description["has_log_posterior"] else None,
        statistics=statistics,
        weighted=weighted,
    )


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
    try:
        result = judged_draws(draws, bounds, name=description.get("name"))
    except DataError as error:
        raise DataError(f"{source}: {error}") from None
    # Fewer draws do not cure what the run itself found, such as a missed mode.
    findings = [*(found for found in stored_findings(description) if found.is_problem), *result.findings]
    if divergences := np.count_nonzero(statistics.get("diverging", 0)):
        text = f"The sampler diverged at {divergences:,} draws, so it may have missed a region."
        findings.append(problem("divergences", text))
    return dataclasses.replace(
        result,
        findings=distinct(findings),
        ess_limits=description.get("ess_limits", {}),
        statistics={
            name: values for name, values in statistics.items() if values.shape[:2] == shape_of(result)
        },
        info={"backend": str(attributes.get("inference_library", "arviz"))},
    )
