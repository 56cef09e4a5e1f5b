"""The backend "auto". It needs verdicts and other engines, so it belongs to the core, and the verbs run it."""

from collections.abc import Callable
from typing import Any

from batcore.auto.choice import attempts
from batcore.auto.trying import evidence_by_sampling, sample
from batcore.plugin.hooks import hookimpl
from batcore.plugin.registry import Backend

__all__ = ["is_auto", "sample"]


def is_auto(backend: Backend) -> bool:
    """Another plugin may have taken the name."""
    return backend.function in (attempts, evidence_by_sampling)


@hookimpl
def batcore_samplers() -> dict[str, Callable[..., Any]]:
    return {"auto": attempts}


@hookimpl
def batcore_integrators() -> dict[str, Callable[..., Any]]:
    return {"auto": evidence_by_sampling}
