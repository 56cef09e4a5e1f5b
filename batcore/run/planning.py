"""The plan of a run: its budget of calls, and how many a black box will need."""

import math
from collections.abc import Mapping
from typing import Any

from batcore.plugin.budget import LONG_RUN_SECONDS, Plan
from batcore.plugin.options import whole_number
from batcore.plugin.registry import Backend
from batcore.run.request import Request

# The backends whose `evaluations` the core enforces, and the fewest that each takes. Any other's is its own.
FEWEST_EVALUATIONS = {"auto": 1000, "surrogate": 400}
# No other sampler or integrator needs fewer calls at its defaults, nor a search for the mode fewer a parameter.
FEWEST_CALLS, FEWEST_TO_CLIMB = 20_000, 300
# A short trajectory of a Hamiltonian sampler has this many steps, and its tuning this many draws.
LEAPS, TUNING_DRAWS = 7, 500


def limit_of(backend: Backend, options: Mapping[str, Any]) -> float:
    if not (backend.gives_way and backend.name in FEWEST_EVALUATIONS):
        return math.inf
    given = options.get("evaluations", backend.options["evaluations"])
    if given is None and backend.name == "auto":
        return math.inf
    return whole_number("evaluations", given, FEWEST_EVALUATIONS[backend.name])


def plan_of(request: Request) -> Plan:
    limit, is_brief = (
        limit_of(request.sampler, request.options),
        (request.max_time or math.inf) <= LONG_RUN_SECONDS,
    )
    expected = limit if request.is_surrogate else _expected_calls(request)
    return Plan(limit, request.is_surrogate, 0 if is_brief else expected)


def _expected_calls(request: Request) -> int:
    name, chains = request.sampler.name, request.expected_chains or 1
    draws = request.draws or request.sampler.keywords.get("draws")
    if not draws or request.ess or request.callback:
        return FEWEST_CALLS
    if name in ("numpyro", "pymc"):
        return chains * (draws + TUNING_DRAWS) * LEAPS * (2 * request.dim + 1)
    return chains * draws * (request.dim if name == "metropolis" else 1) + FEWEST_TO_CLIMB * request.dim
