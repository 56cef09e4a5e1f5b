"""All of a result but its arrays, as the JSON text that both file formats hold."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import BatError, FileError
from batcore.model.priors import prior_from_dict
from batcore.results.display import plain
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, from_sentences
from batcore.results.p_value import PValue
from batcore.results.record import Record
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
    return Record(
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


def stored_findings(description: Mapping[str, Any]) -> tuple[Finding, ...]:
    """The key "findings" is optional. Without it there are only the sentences."""
    if "findings" not in description:
        return from_sentences(description.get("problems", ()), description.get("notes", ()))
    return tuple(
        Finding(**_known_fields(Finding, stored | {"quantities": tuple(stored["quantities"])}))
        for stored in description["findings"]
    )


def _as_plain_numbers(numbers: Any) -> Any:
    return numbers.tolist() if isinstance(numbers, np.ndarray | np.generic) else float(numbers)


def _with_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in values.items()}


def _known_fields(kind: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out what the class works out itself, and what a later release added."""
    return {name: value for name, value in stored.items() if name in kind.__dataclass_fields__}
