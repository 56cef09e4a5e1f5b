"""What an answer records of its run, so that it can be repeated."""

import platform
import sys
from collections.abc import Mapping
from typing import Any

from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import Backend
from batcore.results.display import plain
from batcore.version import __version__


def run_info(
    backend: Backend, posterior: Posterior, seed: int, options: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """What is needed to repeat a run."""
    engines = [*backend.engine, *(["jax"] if posterior.is_compiled else [])]
    return {
        "backend": backend.name,
        "seed": seed,
        "options": plain(options),
        "compiled": posterior.is_compiled,
        "evaluations": posterior.evaluations,
        "nan_rejections": posterior.nans,
        "joint_prior": posterior.model.log_prior is not None,
        "seconds": seconds,
        "versions": versions(*(engine.partition(".")[0] for engine in engines)),
    }


def versions(*engines: str) -> dict[str, str]:
    modules = {name: sys.modules.get(name) for name in ("numpy", "scipy", *engines)}
    found = {
        name: str(module.__version__)
        for name, module in modules.items()
        if module and hasattr(module, "__version__")
    }
    return {"python": platform.python_version(), "batcore": __version__, **found}
