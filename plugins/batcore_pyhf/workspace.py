"""Reading a workspace, and naming the place of each fault. pyhf lets some pass, and gives others only a number."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyhf

from batcore.plugin import ModelError, suggest

Spec = Mapping[str, Any]

_VERSION = "1.0.0"
_DATA_OF = {
    "histosys": '{"lo_data": [...], "hi_data": [...]}',
    "lumi": 'null, and the name "lumi"',
    "normfactor": "null",
    "normsys": '{"lo": number, "hi": number}',
    "shapefactor": "null",
    "shapesys": "a number for each bin",
    "staterror": "a number for each bin",
}
_NAMED_LISTS = ("channels", "samples", "modifiers", "observations", "measurements", "parameters")


def read(workspace: Any) -> Spec:
    """Return the workspace as plain values, with every fault of its channels refused."""
    if isinstance(workspace, str | os.PathLike):
        spec = _parsed(Path(workspace).expanduser())
    elif isinstance(workspace, Mapping):
        try:
            spec = json.loads(json.dumps(dict(workspace), default=lambda array: array.tolist()))
        except (AttributeError, TypeError, ValueError) as error:
            raise ModelError(f"The workspace holds something that JSON cannot: {error}.") from None
    else:
        raise ModelError(
            f"from_pyhf takes a path, a dict or a pyhf.Workspace, but was given {type(workspace).__name__}."
        )
    _check_form(spec)
    _check_channels(spec)
    _check_sharing(spec)
    return spec


def measurement_of(spec: Spec, name: str | None) -> Spec:
    by_name = {measurement["name"]: measurement for measurement in spec["measurements"]}
    if name is not None and name not in by_name:
        raise ModelError(f"The workspace has no measurement {name!r}. {suggest(name, by_name)}")
    _require_distinct("The workspace", "measurement", spec["measurements"])
    measurement = spec["measurements"][0] if name is None else by_name[name]
    where, config = f"Measurement {measurement['name']!r}", measurement["config"]
    _require_distinct(where, "parameter", config["parameters"])
    types = {modifier["name"]: modifier["type"] for _, _, modifier in modifiers_of(spec)}
    if config["poi"] and config["poi"] not in types:
        raise ModelError(
            f"{where}: the parameter of interest {config['poi']!r} is no modifier. If the workspace has only "
            f'backgrounds, apply a signal patch, or set "poi" to "". {suggest(config["poi"], types)}'
        )
    lumi: Spec = next((given for given in config["parameters"] if given["name"] == "lumi"), {})
    missing = [key for key in ("auxdata", "bounds", "inits", "sigmas") if len(lumi.get(key, ())) != 1]
    if missing and types.get("lumi") == "lumi":
        raise ModelError(f"{where} must give the modifier 'lumi' one value each of {', '.join(missing)}.")
    return measurement


def modifiers_of(spec: Spec) -> list[tuple[Spec, Spec, Spec]]:
    return [
        (channel, sample, modifier)
        for channel in spec["channels"]
        for sample in channel["samples"]
        for modifier in sample["modifiers"]
    ]


def _parsed(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not valid JSON: {error}.") from None


def _check_form(spec: Any) -> None:
    if not isinstance(spec, dict) or "channels" not in spec:
        is_patch = isinstance(spec, list) or (isinstance(spec, dict) and "patches" in spec)
        advice = " If it is a patch, apply it to its workspace with pyhf first." * is_patch
        raise ModelError(f'This is no HistFactory workspace, since it has no "channels".{advice}')
    try:
        pyhf.schema.validate(spec, "workspace.json", version=_VERSION)
    except pyhf.exceptions.InvalidSpecification as error:
        path = list(error.parent.absolute_path)
        if "modifiers" in path[:-1]:
            path = path[: path.index("modifiers") + 2]
        place, item = _follow(spec, path)
        reason = f"{error.parent.message[-200:]}."
        if path[-2:-1] == ["modifiers"] and isinstance(item, dict):
            kind = str(item.get("type"))
            reason = f"its type {kind!r} is unknown. {suggest(kind, _DATA_OF)}"
            if kind in _DATA_OF:
                reason = f'a {kind} has only "name", "type" and "data", which is {_DATA_OF[kind]}.'
        raise ModelError(f"The workspace is malformed{' in ' * bool(place)}{place}: {reason}") from None


def _follow(spec: Any, path: list[Any]) -> tuple[str, Any]:
    """Return the place that a path leads to, by names, and what is there."""
    parts: list[str] = []
    item = spec
    for before, key in zip([None, *path], path, strict=False):
        item = item[key]
        if before in _NAMED_LISTS:
            name = item.get("name") if isinstance(item, dict) else None
            parts[-1] = f"{before[:-1]} " + (repr(name) if isinstance(name, str) else f"number {key + 1}")
        elif isinstance(key, int):
            parts[-1] += f"[{key}]"
        else:
            parts.append(key)
    return ", ".join(parts), item


def _check_channels(spec: Spec) -> None:
    _require_distinct("The workspace", "channel", spec["channels"])
    _require_distinct("The workspace", "observation", spec["observations"])
    observed = {observation["name"]: observation["data"] for observation in spec["observations"]}
    for channel in spec["channels"]:
        where = f"Channel {channel['name']!r}"
        if channel["name"] not in observed:
            raise ModelError(f"{where} has no observation. {suggest(channel['name'], observed)}")
        bins = len(observed[channel["name"]])
        _check_values(f"{where}: the observation", observed[channel["name"]], bins, least=0)
        _require_distinct(where, "sample", channel["samples"])
        for sample in channel["samples"]:
            in_sample = f"{where}, sample {sample['name']!r}"
            _check_values(f"{in_sample}: data", sample["data"], bins)
            first: dict[tuple[str, str], Spec] = {}
            for modifier in sample["modifiers"]:
                place = f"{in_sample}, modifier {modifier['name']!r}"
                if first.setdefault((modifier["name"], modifier["type"]), modifier) != modifier:
                    raise ModelError(f"{place} is given twice, with different data.")
                _check_modifier(place, modifier, bins)


def _check_modifier(where: str, modifier: Spec, bins: int) -> None:
    kind, data = modifier["type"], modifier["data"]
    if not modifier["name"]:
        raise ModelError(f"{where} needs a name.")
    if kind in ("shapesys", "staterror"):
        _check_values(f"{where}: data", data, bins, least=0)
    for key, values in data.items() if isinstance(data, dict) else ():
        if kind == "histosys":
            _check_values(f"{where}: {key}", values, bins)
        elif not 0 < values < 1e300:
            raise ModelError(f"{where}: {key} is {values}, but must be a finite factor above 0.")


def _check_values(what: str, values: list[float], bins: int, least: float = -np.inf) -> None:
    if len(values) != bins:
        raise ModelError(f"{what} has {len(values)} bins, but the channel's observation has {bins}.")
    for index, value in enumerate(values):
        if not (abs(value) < 1e300 and value >= least):
            rule = "finite" if least < 0 else "finite, and not negative"
            raise ModelError(f"{what} is {value} in bin {index}, but must be {rule}.")


def _check_sharing(spec: Spec) -> None:
    uses: dict[str, dict[tuple[str, str, str], int]] = {}
    for channel, sample, modifier in modifiers_of(spec):
        use = modifier["type"], channel["name"], sample["name"]
        uses.setdefault(modifier["name"], {})[use] = len(sample["data"])
    if not uses:
        raise ModelError("The workspace has no modifier, and so no parameter to fit.")
    for name, bins in uses.items():
        kinds, channels, samples = map(set, zip(*bins, strict=True))
        if len(kinds) > 1 and kinds != {"normsys", "histosys"}:
            fault = f"has the types {' and '.join(sorted(kinds))}, which cannot share a parameter"
        elif kinds == {"shapesys"} and len(bins) > 1:
            fault = "is a shapesys, which only one sample of one channel can have"
        elif kinds == {"shapefactor"} and len(set(bins.values())) > 1:
            fault = "is a shapefactor that is shared by channels with different numbers of bins"
        elif kinds == {"staterror"} and len(bins) != len(channels) * len(samples):
            fault = "is a staterror that is shared by channels in which different samples have it"
        else:
            continue
        places = "; ".join(f"channel {channel!r}, sample {sample!r}" for _, channel, sample in list(bins)[:4])
        raise ModelError(f"The modifier {name!r} {fault}. It is in {places}{'; …' * (len(bins) > 4)}.")


def _require_distinct(where: str, kind: str, items: list[Spec]) -> None:
    for name, count in Counter(item["name"] for item in items).items():
        if count > 1:
            raise ModelError(f"{where} has the {kind} {name!r} {count} times.")
