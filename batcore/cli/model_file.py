"""Finding the model in a user's file: a Python script, or another format that a plugin reads."""

import runpy
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from batcore.cli.options import assignments
from batcore.cli.priors import parse_priors
from batcore.errors import BatError, FileError, ModelError, UnknownNameError, suggest
from batcore.io.opening import kind_of, read_bytes
from batcore.model.model import Model
from batcore.plugin.registry import registry


def has_reader(path: Path) -> bool:
    """Whether a plugin reads models from such files, as from a workspace."""
    return any(reader.name == path.suffix.lower() for reader in registry().of_kind("reader"))


def load_model(path: Path, name: str | None) -> Model:
    """Run the file, and return its only model, or the one with that variable, key or name."""
    if has_reader(path):
        return registry().find("reader", path.suffix.lower()).function(path, name)
    models = _models(_run(path))
    if not models:
        raise ModelError(
            f"{path} defines no model. Assign one at its top level, outside any "
            '`if __name__ == "__main__":`, as in model = bat.Model(likelihood, priors).'
        )
    named = [model for model in models.values() if name is None or model.name == name]
    candidates = [models[name]] if name in models else list({id(model): model for model in named}.values())
    if not candidates:
        raise UnknownNameError(f"{path} has no model {name!r}. {suggest(name, models)}")
    if len(candidates) > 1:
        raise ModelError(f"{path} defines several models: {', '.join(models)}. Choose one with --model.")
    return candidates[0]


def with_priors(model: Model, texts: Sequence[str]) -> Model:
    """Return the model with the priors that --prior gives to some of its scalar parameters."""
    shapes = {name: prior.shape for name, prior in model.priors.items()}
    shapes |= {name: np.shape(value) for name, value in model.fixed.items()}
    names = list(assignments("--prior", texts))
    for name in names:
        if name not in shapes:
            raise UnknownNameError(f"--prior names {name!r}, which is no parameter. {suggest(name, shapes)}")
        if shapes[name]:
            raise ModelError(f"{name!r} is a vector, whose prior can be changed only in Python.")
    return model.replace(priors=parse_priors(texts, names)) if names else model


def _run(path: Path) -> dict[str, Any]:
    if kind_of(read_bytes(path, 8)) or path.suffix.lower() in (".csv", ".tsv", ".dat"):
        raise FileError(
            f"{path} is not a Python file. "
            "To fit a table use `batcore fit`, and for a saved result `batcore report`."
        )
    # As under `python model.py`, the file imports its neighbours, and does not see our arguments.
    sys.path.insert(0, str(path.resolve().parent))
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        # Under a name that no worker can import, its functions are sent to the workers whole.
        return runpy.run_path(str(path), run_name="__batcore_model__")
    except BatError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(f"Running {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments


def _models(namespace: Mapping[str, Any]) -> dict[str, Model]:
    models: dict[str, Model] = {}
    for variable, value in namespace.items():
        if isinstance(value, dict) and not variable.startswith("__"):
            models |= {str(key): item for key, item in value.items() if isinstance(item, Model)}
        elif isinstance(value, list | tuple):
            models |= {f"{variable}[{at}]": item for at, item in enumerate(value) if isinstance(item, Model)}
    return models | {variable: value for variable, value in namespace.items() if isinstance(value, Model)}
