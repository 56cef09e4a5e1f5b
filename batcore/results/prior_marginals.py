"""The marginals of mapped priors, which have no formula in general, as tables of evenly spaced quantiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batcore.model.linked_priors import LinkedPriors
from batcore.model.priors import Prior
from batcore.model.priors.discrete import Discrete, Integer
from batcore.model.priors.mapped import Described, is_open, map_of
from batcore.model.priors.periodic import Periodic
from batcore.stats.types import Array

# 10,000 draws fix a cumulative probability to 0.005. They are made in batches, since each may need a matrix.
_BATCHES, _BATCH = 20, 500
# The draws of a longer vector whose covariance depends on parameters would take minutes, so no table is made.
_LONGEST_PROCESS = 100
FEWEST_QUANTILES = 99
_DRAWN_LEVELS, _EXACT_LEVELS = (
    np.arange(1, FEWEST_QUANTILES + 1) / (FEWEST_QUANTILES + 1),
    np.arange(1, 1000) / 1000,
)


@dataclass(frozen=True, eq=False)
class PriorMarginals:
    """Row i of a table with n rows is the quantile at (i + 1) / (n + 1).

    Its other axes are the parameter's. It has none if all elements have the same marginal.
    """

    priors: Mapping[str, Prior]
    fixed: Mapping[str, Any]

    def table(self, name: str) -> Array | None:
        """None for a separate prior, and for a marginal that is improper or was not stored."""
        prior = self.priors.get(name)
        if isinstance(prior, Described):
            return prior.quantiles
        if isinstance(prior, Periodic | Integer | Discrete):
            levels = _EXACT_LEVELS.reshape(-1, *[1] * len(prior.shape))
            return np.asarray(prior.quantile(levels)).reshape(len(levels), -1)[:, 0]
        return self._drawn.get(name) if map_of(prior) else None

    @cached_property
    def _drawn(self) -> dict[str, Array]:
        if any(isinstance(prior, Described) or _is_costly(prior) for prior in self.priors.values()):
            return {}
        linked, rng = LinkedPriors(self.priors, self.fixed), np.random.default_rng(0)
        improper = set(linked.improper)
        for part in linked.parts:
            if part.map and improper & set(part.map.names_taken(self.priors)):
                improper |= set(part.names)
        points = np.concatenate([linked.draw(rng, _BATCH) for _ in range(_BATCHES)])
        points.sort(axis=0)
        tables = linked.layout.split(points[(_DRAWN_LEVELS * len(points)).astype(int)])
        return {name: table for name, table in tables.items() if name not in improper}


def _is_costly(prior: Prior) -> bool:
    map = map_of(prior)
    return bool(map and is_open(map.arguments.get("covariance")) and np.prod(map.shape) > _LONGEST_PROCESS)
