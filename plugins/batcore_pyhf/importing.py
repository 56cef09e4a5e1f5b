"""From a workspace to a `Model`. pyhf settles what the parameters are; it computes nothing during a run."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyhf

from batcore.plugin import CountFit, Model, ModelError, suggest
from batcore_pyhf.expectation import Expectation
from batcore_pyhf.priors import elements_of, priors_of
from batcore_pyhf.workspace import Spec, measurement_of, read


class ChannelFit(CountFit):
    """The counts of all channels side by side, in pyhf's order."""

    f: Expectation

    def points(self, /, **parameters: Any) -> Any:
        points = super().points(**parameters)
        sections = tuple((name, start - 0.5) for name, start in self.f.starts.items())
        return dataclasses.replace(points, x_error=points.x_error + 0.5, sections=sections)


def import_model(workspace: Any, given: Mapping[Any, Any], measurement_name: str | None) -> Model:
    spec = read(workspace)
    measurement = measurement_of(spec, measurement_name)
    parameters = _parameters(spec, measurement)
    labels = {name: [name] if one.is_scalar else elements_of(name, one) for name, one in parameters.items()}
    if clash := [label for name in labels for label in labels[name] if label != name and label in labels]:
        raise ModelError(f"{clash[0]!r} names both a modifier and a bin of another. Rename either.")

    priors = _with_given(parameters, labels, given)
    names = [name for key in priors for name in _names(key)]
    sizes = {name: len(labels[name]) if labels.get(name, [name]) != [name] else 0 for name in names}
    channels = sorted(spec["channels"], key=lambda channel: channel["name"])
    observed = {observation["name"]: observation["data"] for observation in spec["observations"]}
    _require_possible(channels, observed)
    counts = np.concatenate([observed[channel["name"]] for channel in channels], dtype=float)
    # Asimov data are not whole. With these variances, each of their events has the weight 1.
    variances = counts if np.any(counts % 1) else None
    fit = ChannelFit(
        Expectation(channels, sizes, labels), np.arange(counts.size), counts, variances=variances
    )
    model = Model(fit, priors, name=measurement["name"] or None)
    for name, size in sizes.items():
        shape = model.priors[name].shape if name in model.priors else np.shape(model.fixed[name])
        if shape != (size,) * bool(size):
            wanted = f"{size} bins" if size else "one value"
            raise ModelError(f"The prior of {name!r} has the shape {shape}, but that modifier has {wanted}.")
    return model


def _parameters(spec: Spec, measurement: Spec) -> dict[str, Any]:
    """Return pyhf's parameter sets by name, with the parameter of interest first."""
    config = measurement["config"]
    model = {"channels": spec["channels"], "parameters": config["parameters"]}
    try:
        found = pyhf.Model(model, poi_name=None, validate=False).config
    except Exception as error:
        raise ModelError(_refusal(spec, measurement, error)) from error
    return {name: found.param_set(name) for name in sorted(found.par_order, key=config["poi"].__ne__)}


def _refusal(spec: Spec, measurement: Spec, error: Exception) -> str:
    """pyhf does not say whose settings it refuses, so each modifier is tried alone."""
    for settings in measurement["config"]["parameters"]:
        channels = [
            channel | {"samples": [_with_only(settings["name"], sample) for sample in channel["samples"]]}
            for channel in spec["channels"]
        ]
        if any(sample["modifiers"] for channel in channels for sample in channel["samples"]):
            try:
                pyhf.Model({"channels": channels, "parameters": [settings]}, poi_name=None, validate=False)
            except Exception as own:
                return f"Measurement {measurement['name']!r}, modifier {settings['name']!r}: {own}"
    return f"pyhf refuses the workspace: {type(error).__name__}: {error}"


def _with_only(name: str, sample: Any) -> Any:
    return sample | {"modifiers": [modifier for modifier in sample["modifiers"] if modifier["name"] == name]}


def _with_given(parameters: Mapping[str, Any], labels: Mapping[str, list[str]], given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"priors must be a dict by name, such as {{'mu': (0, 5)}}, but is {given!r}.")
    given = dict(given)
    owner = {label: name for name in labels for label in (name, *labels[name])}
    asked = [name for key in given for name in _names(key)]
    if unknown := [name for name in asked if name not in owner]:
        raise ModelError(f"priors names {unknown[0]!r}, which is no modifier. {suggest(unknown[0], labels)}")
    for name in asked:
        if labels.get(name, [name]) != [name] and name in given and _is_scalar(given[name]):
            given = dict.fromkeys(labels[name], given.pop(name)) | given
    keys = {name: key for key in given for name in _names(key)}
    apart = {owner[name] for name in keys if name not in labels}
    if both := apart & set(keys):
        raise ModelError(f"priors has a vector for {min(both)!r}, and also one of its elements.")
    priors: dict[Any, Any] = {}
    for name, parameter in parameters.items():
        for label, prior in ({name: None} if name in keys else priors_of(name, parameter, apart)).items():
            priors |= {keys[label]: given[keys[label]]} if label in keys else {label: prior}
    return priors


def _names(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


def _is_scalar(prior: Any) -> bool:
    if hasattr(prior, "shape"):
        return not prior.shape
    settings = (
        prior
        if isinstance(prior, tuple)
        else (*getattr(prior, "args", ()), *getattr(prior, "kwds", {}).values())
    )
    return not any(map(np.ndim, settings))


def _require_possible(channels: list[Spec], observed: Mapping[str, Any]) -> None:
    for channel in channels:
        shapes = [sample["data"] for sample in channel["samples"]] + [
            shape
            for sample in channel["samples"]
            for modifier in sample["modifiers"]
            if modifier["type"] == "histosys"
            for shape in modifier["data"].values()
        ]
        if (
            empty := np.flatnonzero(~np.any(shapes, axis=0) & (np.array(observed[channel["name"]]) > 0))
        ).size:
            raise ModelError(
                f"Channel {channel['name']!r} has events in bin {empty[0]}, where every sample is 0. "
                "Add a background, or merge or drop the bin."
            )
