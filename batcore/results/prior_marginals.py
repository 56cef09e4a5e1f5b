"""The marginals of mapped priors, which have no formula in general, as tables of evenly spaced quantiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batcore.model.linked_priors import LinkedPriors
from batcore.model.priors import Prior
from batcore.model.priors.discrete import Discrete, Integer
from batcore.model.priors.mapped import Described, map_of
from batcore.model.priors.periodic import Periodic
from batcore.stats.types import Array

# 10,000 draws fix a cumulative probability to 0.005. They are made in batches, since each may need a matrix.
_BATCHES, _BATCH = 20, 500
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
        if any(isinstance(prior, Described) for prior in self.priors.values()):
            return {}
        linked, rng = LinkedPriors(self.priors, self.fixed), np.random.default_rng(0)
        improper = set(linked.improper)
        for part in linked.parts:
            if part.map and improper & set(part.map.names_taken(self.priors)):
                improper |= set(part.names)
        points = np.concatenate([linked.draw(rng, _BATCH) for _ in range(_BATCHES)])
        tables = linked.layout.split(np.quantile(points, _DRAWN_LEVELS, axis=0, method="inverted_cdf"))
        return {name: table for name, table in tables.items() if name not in improper}
