"""All of a result but its arrays, as the JSON text that both file formats hold."""

import dataclasses
import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from batcore.errors import BatError, FileError
from batcore.model.layout import Layout
from batcore.model.priors import Prior, prior_from_dict
from batcore.model.priors.mapped import Described, is_discrete, period_of
from batcore.results.display import plain
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, from_sentences, spoiling_moments
from batcore.results.p_value import PValue
from batcore.results.prior_marginals import FEWEST_QUANTILES, PriorMarginals
from batcore.results.record import Record, columns_of
from batcore.results.tails import judge_tails
from batcore.stats.types import Array
from batcore.version import __version__

FORMAT_VERSION = 2
_KINDS_OF_VERSION_2 = ("Described", "StudentT")


def version_for(priors: Mapping[str, Mapping[str, Any]]) -> int:
    """The oldest format that holds these descriptions of priors, so that older releases read all that they can."""
    return 2 if any(prior["kind"] in _KINDS_OF_VERSION_2 for prior in priors.values()) else 1


def describe(result: Record, **extra: Any) -> str:
    """Return the description, with whatever else a format needs to find its arrays again."""
    evidence = result.evidence
    priors = {name: prior.to_dict() for name, prior in result.priors.items()}
    marginals = PriorMarginals(result.priors, result.fixed)
    if tables := {name: table for name in priors if (table := marginals.table(name)) is not None}:
        extra["prior_quantiles"] = tables
    description = {
        "format_version": version_for(priors),
        "batcore_version": __version__,
        "name": result.name,
        "shapes": {name: values.shape for name, values in result.draws.items()},
        "has_log_posterior": result.log_posterior is not None,
        "mode": result.mode,
        "priors": priors,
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
    priors = stored_priors(description, arrays["draws"], source)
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


def stored_priors(
    description: Mapping[str, Any], draws: Mapping[str, Array], source: object
) -> dict[str, Prior]:
    """The priors of a description. Those that decide how draws are summed up are checked against the draws."""
    try:
        priors = {name: prior_from_dict(prior) for name, prior in description["priors"].items()}
    except BatError as error:
        raise FileError(f"{source} is damaged. {error}") from error
    for name, prior in priors.items():
        if not isinstance(prior, Described):
            continue
        if name not in draws or draws[name].shape[2:] != prior.shape:
            raise FileError(
                f"{source} is damaged: the prior of {name!r} does not have the shape of its draws."
            )
        if is_discrete(prior) and np.any(draws[name] % 1):
            raise FileError(
                f"{source} is damaged or was edited: the draws of {name!r} are not whole numbers."
            )
        labels = Layout({name: prior.shape}).labels
        ends = np.column_stack([np.ravel(prior.lower), np.ravel(prior.upper)]).tolist()
        if period_of(prior) and [description["bounds"].get(label) for label in labels] != ends:
            raise FileError(f"{source} is damaged: the bounds of {name!r} are not those of its circle.")
        if (stored := description.get("prior_quantiles", {}).get(name)) is not None:
            prior.quantiles = table = np.array(stored, dtype=float)
            is_table = table.ndim and len(table) >= FEWEST_QUANTILES and table.shape[1:] in ((), prior.shape)
            if not (is_table and np.isfinite(table).all() and np.all(np.diff(table, axis=0) >= 0)):
                raise FileError(
                    f"{source} is damaged: the quantiles of the prior of {name!r} are no rising table."
                )
    return priors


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
