"""All of a result but its arrays, as the JSON text that both file formats hold."""

import dataclasses
import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from batcore.errors import BatError, FileError
from batcore.model.priors import prior_from_dict
from batcore.results.display import plain
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, from_sentences, spoiling_moments
from batcore.results.p_value import PValue
from batcore.results.record import Record, columns_of
from batcore.results.tails import judge_tails
from batcore.stats.types import Array
from batcore.version import __version__

FORMAT_VERSION = 1


def describe(result: Record, **extra: Any) -> str:
    """Return the description, with whatever else a format needs to find its arrays again."""
    evidence = result.evidence
    description = {
        "format_version": FORMAT_VERSION,
        "batcore_version": __version__,
        "name": result.name,
        "shapes": {name: values.shape for name, values in result.draws.items()},
        "has_log_posterior": result.log_posterior is not None,
        "mode": result.mode,
        "priors": {name: prior.to_dict() for name, prior in result.priors.items()},
        "fixed": result.fixed,
        "bounds": result.bounds,
        "ess_limits": result.ess_limits,
        "problems": result.problems,
        "notes": result.notes,
        "findings": [dataclasses.asdict(finding) for finding in result.findings],
        "info": plain(result.info),
        # to_dict would turn ln Z = −∞ into None.
        "evidence": evidence
        and evidence.to_dict() | {"log_evidence": evidence.log_evidence, "error": evidence.error},
        "p_value": result.p_value and result.p_value.to_dict(),
    }
    return json.dumps(description | extra, default=_as_plain_numbers)


def parse_description(text: str, source: object) -> dict[str, Any]:
    description: dict[str, Any] = json.loads(text)
    if description["format_version"] > FORMAT_VERSION:
        raise FileError(
            f"{source} has format version {description['format_version']}, written by batcore "
            f"{description.get('batcore_version')}. This is batcore {__version__}, which reads up to version "
            f"{FORMAT_VERSION}. Install a newer release."
        )
    return description


def rebuild(description: Mapping[str, Any], source: object, **arrays: Any) -> Record:
    """Return the result that a description and its arrays make. The verdict is the stored one."""
    evidence, p_value = description["evidence"], description["p_value"]
    try:
        priors = {name: prior_from_dict(prior) for name, prior in description["priors"].items()}
    except BatError as error:
        raise FileError(f"{source} is damaged. {error}") from error
    record = Record(
        **arrays,
        **{key: description[key] for key in ("name", "ess_limits", "info")},
        findings=stored_findings(description),
        mode=_with_arrays(description["mode"]),
        fixed=_with_arrays(description["fixed"]),
        priors=priors,
        bounds={label: (lower, upper) for label, (lower, upper) in description["bounds"].items()},
        evidence=evidence and Evidence(**_known_fields(Evidence, evidence)),
        p_value=p_value and PValue(**_known_fields(PValue, p_value)),
    )
    if "findings" in description:
        return record
    # A file without findings was written before tails were judged.
    tails = judge_tails(columns_of(record), record.ess_limits) if record.converged else []
    return dataclasses.replace(record, findings=(*record.findings, *tails))


def stored_findings(description: Mapping[str, Any]) -> tuple[Finding, ...]:
    """The key "findings" is optional. Without it there are only the sentences."""
    if "findings" not in description:
        return from_sentences(description.get("problems", ()), description.get("notes", ()))
    return tuple(map(_as_finding, description["findings"]))


def checksum(arrays: Iterable[Array]) -> int:
    """Shows whether another program has changed the draws, which a format's own checksums cannot."""
    total = 0
    for values in arrays:
        total = zlib.crc32(np.ascontiguousarray(values, dtype="<f8").data, total)
    return total


def _as_finding(stored: dict[str, Any]) -> Finding:
    finding = Finding(**_known_fields(Finding, stored | {"quantities": tuple(stored["quantities"])}))
    if "errors" not in stored:
        return finding
    return spoiling_moments(finding, dict(zip(finding.quantities, map(tuple, stored["errors"]), strict=True)))


def _as_plain_numbers(numbers: Any) -> Any:
    return numbers.tolist() if isinstance(numbers, np.ndarray | np.generic) else float(numbers)


def _with_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in values.items()}


def _known_fields(kind: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out what the class works out itself, and what a later release added."""
    return {name: value for name, value in stored.items() if name in kind.__dataclass_fields__}
