"""The ranges of the parameters in cobaya's YAML file. That file also holds code, which is never run."""

import math
from pathlib import Path
from typing import Any

from batcore.errors import FileError
from batcore.io.chains.run import Run
from batcore.io.chains.text import settings_lines
from batcore.io.opening import reading

_UNBOUNDED = (-math.inf, math.inf)


def read_into(run: Run, path: Path) -> None:
    """Give the run its bounds and its derived names, and say if its sampler makes no Markov chain."""
    import yaml

    with reading(path, "cobaya's settings"):
        # This loader makes only text, lists and dicts, whatever tags the file has.
        settings = yaml.load("\n".join(settings_lines(path)), yaml.BaseLoader)
    parameters = settings.get("params") if isinstance(settings, dict) else None
    if not isinstance(parameters, dict):
        raise FileError(f"{path} lacks the block 'params' that cobaya writes. Copy it again, or remove it.")
    sampler = settings.get("sampler")
    if isinstance(sampler, dict) and "polychord" in sampler:
        run.is_ordered = False
    for name in run.chains[0].values if run.chains else ():
        entry = parameters.get(name)
        # A pair of numbers is short for a flat prior.
        entry = {"prior": entry} if isinstance(entry, list) else entry if isinstance(entry, dict) else {}
        is_sampled = isinstance(entry.get("prior"), dict | list)
        if name in parameters and not is_sampled:
            run.derived.add(name)
        try:
            run.bounds[name] = _support(entry["prior"]) if is_sampled else _ends(entry, _UNBOUNDED)
        except (TypeError, ValueError, KeyError):
            run.notes.append(f"The range of {name} in {path.name} is not understood, and is left out.")


def _support(prior: Any) -> tuple[float, float]:
    from scipy import stats

    if isinstance(prior, list):
        lower, upper = map(_number, prior)
        return lower, upper
    if "min" in prior or "max" in prior:
        return _ends(prior, (0.0, 1.0) if prior.get("dist", "uniform") == "uniform" else _UNBOUNDED)
    family = vars(stats)[prior.get("dist", "uniform")]
    if not isinstance(family, stats.rv_continuous):
        raise ValueError("no distribution")
    lower, upper = family.support(**{key: _number(value) for key, value in prior.items() if key != "dist"})
    return float(lower), float(upper)


def _ends(entry: dict[str, Any], defaults: tuple[float, float]) -> tuple[float, float]:
    lower, upper = (
        default if entry.get(key, "") in ("", "null", "~") else _number(entry[key])
        for key, default in zip(("min", "max"), defaults, strict=True)
    )
    return lower, upper


def _number(text: Any) -> float:
    return float(str.lower(text).replace(".inf", "inf"))
