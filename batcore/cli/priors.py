"""Priors as the command line writes them: 0:5, 1.5, normal(0.7,0.3,lower=0) or normal(mu,tau)."""

import inspect
import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from batcore.cli.formula import parse_formula
from batcore.cli.options import assignments
from batcore.errors import ModelError, suggest
from batcore.model import priors
from batcore.model.priors.mapped import map_of

_FORMS: dict[str, Any] = {
    kind.__name__.lower(): kind
    for kind in (
        priors.Uniform,
        priors.LogUniform,
        priors.Normal,
        priors.SplitNormal,
        priors.LogNormal,
        priors.Cauchy,
        priors.StudentT,
        priors.Exponential,
        priors.Gamma,
        priors.Beta,
        priors.Flat,
        priors.Periodic,
        priors.Integer,
    )
}
_NUMBERS_ONLY = ("flat", "periodic", "integer")
_CALL = re.compile(r"([A-Za-z_-]+)\s*\((.*)\)")
_ADVICE = "Give a range such as 0:5, a number that fixes it, or a form such as normal(0.7,0.3)."


def parse_priors(texts: Iterable[str], parameters: Sequence[str]) -> dict[str, Any]:
    """Return a prior for each of a formula's parameters, and for those that these priors name, in the given order."""
    written, parsed = assignments("--prior", texts), {}
    for name, text in written.items():
        try:
            parsed[name] = _prior(text, [*written, *parameters])
        except ModelError as error:
            raise ModelError(f"The prior of {name!r}, {text!r}, is not valid. {error}") from None
    named = {name for prior in parsed.values() if (map := map_of(prior)) for name in map.needs}
    missing = [name for name in parameters if name not in written]
    unused = [name for name in written if name not in parameters and name not in named]
    faults = []
    if missing:
        faults.append(f"There is no prior for {_listed(missing)}. Add one, as in --prior {missing[0]}=0:10.")
    if unused:
        faults.append(
            f"There is a prior for {_listed(unused)}, but the formula's parameters are {_listed(parameters)}."
        )
    if faults:
        raise ModelError(" ".join(faults))
    return parsed


def _prior(text: str, names: Collection[str]) -> Any:
    if call := _CALL.fullmatch("flat()" if text.lower() == "flat" else text):
        return _form(call[1], call[2], names)
    if text.count(":") == 1:
        return priors.Uniform(*(_argument(end, names) for end in text.split(":")))
    if text in names:
        raise ModelError(f"To make two parameters equal, write {text} for both in the formula.")
    if (value := _number(text)) is None:
        raise ModelError(f"{text!r} is not a number. {_ADVICE}")
    return value


def _form(name: str, inside: str, names: Collection[str]) -> priors.Prior:
    key = re.sub("[_-]", "", name.lower())
    if key not in _FORMS:
        raise ModelError(f"There is no form {name!r}. {suggest(key, _FORMS)}")
    accepted = [each for each in inspect.signature(_FORMS[key]).parameters.values() if each.name != "size"]
    parts = [re.split(r"^\s*(\w+)\s*=", part) for part in _split(inside)]
    try:
        given = inspect.Signature(accepted).bind(
            *(part[0] for part in parts if len(part) == 1),
            **dict(part[1:] for part in parts if len(part) > 1),
        )
    except TypeError:
        usage = ", ".join(each.name + "=…" * (each.default is not each.empty) for each in accepted)
        raise ModelError(f"The form is {key}({usage}).") from None
    settings = {}
    for role, text in given.arguments.items():
        settings[role] = _shape(text.strip(), names) if role == "prior" else _argument(text, names)
        if key in _NUMBERS_ONLY and isinstance(settings[role], str):
            raise ModelError(f"The ends of {key}(…) must be numbers, and cannot be a parameter.")
    return _FORMS[key](**settings)


def _split(inside: str) -> list[str]:
    """At the commas that are outside any brackets."""
    depths = np.cumsum([(sign == "(") - (sign == ")") for sign in inside])
    cuts = [-1, *(i for i, sign in enumerate(inside) if sign == "," and not depths[i]), len(inside)]
    return [inside[start + 1 : end] for start, end in itertools.pairwise(cuts)] if inside.strip() else []


def _shape(text: str, names: Collection[str]) -> Any:
    """The third argument of periodic, which is a prior itself."""
    if "periodic" in re.sub("[_-]", "", text.lower()) or not _CALL.fullmatch(text):
        raise ModelError("The third argument of periodic(…) is a shape such as normal(0,0.5).")
    return _prior(text, names)


def _argument(text: str, names: Collection[str]) -> float | str:
    """A number, an infinite end, or the name of a parameter."""
    text = text.strip()
    if (value := float(text) if re.fullmatch("[+-]?inf", text) else _number(text)) is not None:
        return value
    if text in names:
        return text
    if text == "x":
        advice = "A prior cannot depend on the data."
    elif text.isidentifier():
        advice = f"If it is a parameter, give it a prior too, as in --prior {text}=0:10."
    elif set(re.findall(r"\w+", text)) & set(names):
        advice = "An argument may be a parameter's name, but no arithmetic on one. Do that in the formula."
    else:
        advice = _ADVICE
    raise ModelError(f"{text!r} is not a number. {advice}")


def _number(text: str) -> float | None:
    """Read a number, or arithmetic on numbers such as 2*pi."""
    with suppress(ModelError), np.errstate(all="ignore"):
        formula = parse_formula(text)
        has_names = any(isinstance(step, str) for step in formula.steps)
        if not has_names and math.isfinite(value := float(formula(0.0))):
            return value
    return None


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "none"
