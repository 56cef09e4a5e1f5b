"""HistFactory workspaces, in pyhf's JSON format."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from batcore.plugin import BackendError, Model, hookimpl, requires

__all__ = ["from_pyhf"]


def from_pyhf(
    workspace: str | os.PathLike[str] | Mapping[str, Any],
    *,
    priors: Mapping[Any, Any] | None = None,
    measurement: str | None = None,
) -> Model:
    """Turn a HistFactory workspace into a `Model`, which runs on any backend.

    The likelihood is that of the channels' counts, and each constraint term becomes a prior within pyhf's
    bounds. A free factor is flat within its bounds, and a fixed parameter stays fixed. The parameters have
    pyhf's names, with the parameter of interest first.

    Parameters
    ----------
    workspace
        The path of a JSON file, its contents as a dict, or a `pyhf.Workspace`. The data are copied.
    priors
        Priors or fixed values by name, which replace the workspace's own, constraints too. A modifier
        that has a parameter for each bin takes one prior for all, a vector, or names such as "staterror[2]".
    measurement
        The name of the measurement. By default the first, as in pyhf.

    Raises
    ------
    ModelError
        Naming the channel, sample or modifier that is malformed.

    Examples
    --------
    >>> signal = {"name": "signal", "data": [3], "modifiers": [{"name": "mu", "type": "normfactor", "data": None}]}
    >>> workspace = {
    ...     "channels": [{"name": "SR", "samples": [signal]}],
    ...     "observations": [{"name": "SR", "data": [5]}],
    ...     "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
    ...     "version": "1.0.0",
    ... }
    >>> from_pyhf(workspace)
    Model('search': mu ~ Uniform(0, 10))
    """
    try:
        from batcore_pyhf.importing import import_model
    except ImportError as error:
        raise BackendError(
            f'from_pyhf needs pyhf ({error}). Install it with `pip install ".[pyhf]"` in a clone of batcore.'
        ) from error

    return import_model(workspace, {} if priors is None else priors, measurement)


@requires("pyhf", extra="pyhf")
def read_workspace(path: Path, name: str | None) -> Model:
    return from_pyhf(path, measurement=name)


@hookimpl
def batcore_readers() -> dict[str, Callable[..., Any]]:
    return {".json": read_workspace}
