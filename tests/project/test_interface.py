"""The released interface, one fact a line in interface.txt. Run this file to append what is new."""

import dataclasses
import functools
import importlib
import inspect
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import batcore as bat
from batcore.cli import main as command
from batcore.results.display import Answer

RECORD = Path(__file__).with_name("interface.txt")
TABLE = RECORD.parents[1] / "data" / "drawn_spectrum.txt"
MODULES = ["batcore", "batcore.plot", "batcore.plugin", "batcore.testing", "batcore_pymc", "batcore_numpyro"]
MODULES += ["batcore_minuit", "batcore_pyhf"]

# Users and plugins are handed these, as they are the answers, and never call their constructors.
HANDED_OUT = {
    "Columns",
    "Finding",
    "Likelihood",
    "Peak",
    "Points",
    "Prior",
    "StandardNormal",
    "Traced",
    "Unconstrained",
}


def public_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def is_ours(thing):
    return (inspect.isclass(thing) or inspect.isfunction(thing)) and thing.__module__.startswith("batcore")


def members(kind):
    inherited = [vars(base) for base in kind.__mro__ if base.__module__.startswith("batcore")]
    return {name: getattr(kind, name) for names in inherited for name in names if not name.startswith("_")}


def arguments(owner, function):
    """One line for each argument, so that adding an optional one removes no line."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    required = {
        p.name: {p.POSITIONAL_ONLY: "_", p.KEYWORD_ONLY: f"{p.name}="}.get(p.kind, p.name)
        for p in parameters
        if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }
    yield f"{owner}({', '.join(required.values())})"
    for position, p in enumerate(parameters):
        place = {p.KEYWORD_ONLY: "keyword", p.VAR_KEYWORD: "any keyword"}.get(p.kind, f"position {position}")
        if not p.name.startswith("_") and p.name not in required:
            yield f"{owner}: {p.name}{'' if p.default is p.empty else f'={p.default!r}'}, {place}"


def keys(value, path):
    """The keys of nested JSON. Those that the user or the model chose are written as *."""
    if isinstance(value, list):
        yield from (line for item in value for line in keys(item, path))
    elif isinstance(value, dict):
        for key, item in value.items():
            is_chosen = key in ("mu", "k", "one", "two") or path.endswith(("variations", "options"))
            yield (inner := f"{path}.{'*' if is_chosen else key}")
            if key != "versions":
                yield from keys(item, inner)


@functools.cache
def facts_of_objects():
    """What no signature shows: attributes that are set at run time, and the keys of each answer's JSON."""
    fit = bat.GraphFit(lambda x, mu, k: mu + k * x, [0, 1, 2, 3], [0.0, 2.0, 1.0, 3.0], sigma=1)
    model = bat.Model(fit, {"mu": (-5, 5), "k": (0, 5)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bat.ConvergenceWarning)
        result = bat.sample(model, "mixture", draws=2000, seed=1)
        ratio = bat.likelihood_ratio(
            model, model.replace(priors={"k": 0}), "k", [0, 1, 4], evaluations=2000, seed=1
        )
    p_value = bat.p_value(model, mode=result, seed=1)
    comparison = bat.compare({"one": result.attach(p_value=p_value), "two": result.attach(p_value=p_value)})
    answers = [
        result.attach(p_value=p_value),
        result.joint("mu", "k"),
        result.band([0.0]),
        ratio,
        comparison,
        comparison.bayes_factor("one", "two"),
        bat.find_mode(model, start=result, seed=1),
        bat.cross_validate({"one": result, "two": result}),
        bat.sensitivity(model, result, priors={"k": (0, 4)}, seed=1),
        bat.Calibration(
            {"mu": np.linspace(0.005, 0.995, 100)}, pulls={"mu": np.zeros(100)}, backend="mixture"
        ),
        bat.backends(),
        bat.ensemble_test(model, {"k": 0}, ensembles=10, backend="mixture", draws=2000, seed=1),
        bat.testing.BackendCheck("one", (bat.testing.Finding("sampler", "a", "b", "passed", ""),)),
    ]
    target = bat.plugin.Target(model)
    objects = [model, model.priors["mu"], fit, target, bat.plugin.Rescaled(target, np.ones(2))]
    objects += [bat.plugin.Whitened(target, np.zeros((1, 2)), np.eye(2)[None]), bat.read_table(TABLE)]
    return [
        *(line for answer in answers for line in keys(answer.to_dict(), f"JSON {type(answer).__name__}")),
        *(
            f"attribute {type(o).__name__}.{name}"
            for o in objects
            for name in [
                *vars(o),
                *(n for n, member in vars(type(o)).items() if getattr(member, "fset", None)),
            ]
            if not name.startswith("_")
        ),
    ]


def facts():
    yield from facts_of_objects()
    for name, thing in public_names():
        yield name
        if not is_ours(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
            continue
        if name.startswith("batcore.plugin.") and getattr(bat, thing.__name__, None) is thing:
            continue
        is_handed_out = inspect.isclass(thing) and (
            issubclass(thing, Answer) or ".results." in thing.__module__ or thing.__name__ in HANDED_OUT
        )
        if not is_handed_out and not getattr(thing, "_is_protocol", False):
            yield from arguments(name, thing)
        if inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
            for member, value in members(thing).items():
                yield from (
                    arguments(f"{name}.{member}", value)
                    if inspect.isfunction(value) or inspect.ismethod(value)
                    else [f"{name}.{member}"]
                )
    for backend in bat.backends():
        yield f"{backend.kind} {backend.name}"
        yield from (f"{backend.kind} {backend.name}: {option}" for option in backend.options)
    for name, subcommand in command.commands.items():
        yield f"command {name}"
        yield from (f"command {name}: {flag}" for parameter in subcommand.params for flag in parameter.opts)


def test_nothing_recorded_is_removed_or_changed(offer):
    assert sorted(set(RECORD.read_text().splitlines()) - set(facts())) == []


def test_everything_public_is_recorded(offer):
    assert sorted(set(facts()) - set(RECORD.read_text().splitlines())) == []


def test_everything_public_has_a_docstring_with_an_example():
    ours = [(name, thing) for name, thing in public_names() if is_ours(thing)]
    assert [name for name, thing in ours if ">>>" not in (thing.__doc__ or "")] == []
    kinds = (property, functools.cached_property)
    methods = [
        (f"{name}.{member}", value)
        for name, thing in ours
        if inspect.isclass(thing)
        for member, value in members(thing).items()
    ]
    assert [
        name
        for name, value in methods
        if (callable(value) or isinstance(value, kinds)) and not inspect.getdoc(value)
    ] == []


@pytest.mark.parametrize("use", ["import batcore", "from batcore import *; backends()"])
def test_importing_loads_no_heavy_library(use):
    heavy = {"jax", "arviz", "arviz_stats", "matplotlib", "scipy.stats", "xarray", "pymc", "emcee", "iminuit"}
    printed = subprocess.run(
        [sys.executable, "-c", f"{use}; import sys; print(*sys.modules)"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert heavy & set(printed.stdout.split()) == set()


if __name__ == "__main__":
    recorded = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("".join(f"{line}\n" for line in dict.fromkeys([*recorded, *facts()])))
