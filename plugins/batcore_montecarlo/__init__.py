"""The integrators: the paper's two kinds of Monte Carlo, bridge sampling, VEGAS, cubature and Laplace's."""

from collections.abc import Callable
from typing import Any

from batcore.plugin import hookimpl
from batcore_montecarlo.bridge import bridge
from batcore_montecarlo.cube import cubature, vegas
from batcore_montecarlo.importance import importance
from batcore_montecarlo.laplace import laplace
from batcore_montecarlo.mean import mean


@hookimpl
def batcore_integrators() -> dict[str, Callable[..., Any]]:
    return {
        "importance": importance,
        "mean": mean,
        "cubature": cubature,
        "vegas": vegas,
        "laplace": laplace,
        "bridge": bridge,
    }
