"""The No-U-Turn sampler for compiled models of up to thousands of parameters."""

from collections.abc import Callable
from typing import Any

from batcore.plugin import hookimpl
from batcore_nuts.sampler import nuts


@hookimpl
def batcore_samplers() -> dict[str, Callable[..., Any]]:
    return {"nuts": nuts}
