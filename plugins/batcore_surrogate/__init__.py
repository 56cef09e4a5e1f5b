"""A sampler for slow likelihoods, which keeps within a budget of calls."""

from collections.abc import Callable
from typing import Any

from batcore.plugin import hookimpl
from batcore_surrogate.sampler import surrogate


@hookimpl
def batcore_samplers() -> dict[str, Callable[..., Any]]:
    return {"surrogate": surrogate}
