"""Running until the worst parameter has enough effective draws.

The ESS grows in proportion to the draws, so each look at it says how many more are needed. The next look is then due
at that length: at least a tenth further, and at most four times as far, since an early estimate is rough.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from batcore.model.coordinates import Coordinates
from batcore.run.assembly import chains_ess
from batcore.run.collection import Collection
from batcore.run.request import Attempt
from batcore.stats.circle import best_cut, wrapped
from batcore.stats.diagnostics import bulk_ess
from batcore.stats.types import Array

# If this many times the draws have not doubled the ESS, the chains are stuck and more will not help.
FUTILE_GROWTH = 50
# Of each chain, before the first look.
FEWEST_DRAWS = 200
# An attempt with fewer effective draws than this when its patience ends is given up: another engine is the better
# hope. Later the bar rises, but more slowly than the ESS of chains that mix.
PROMISING_ESS = 150


class EssGoal:
    """Looks at the ESS after numbers of draws that follow from the draws alone, so a seed fixes where it stops."""

    def __init__(self, ess: float, coordinates: Coordinates, attempt: Attempt | None = None):
        self.ess, self._coordinates, self._attempt = ess, coordinates, attempt
        self.due, self.found = 0, 0.0
        self._mark = (0, 0.0)

    def is_over(self, collection: Collection) -> bool:
        """Say whether to stop. The run then ends at `due` draws."""
        if not collection.parts:
            return False
        if collection.is_weighted:
            weights = np.concatenate([part["weights"] for part in collection.parts], axis=1)
            # Resampling leaves half of the weights' ESS, or more.
            return bool(chains_ess(weights) >= 2 * self.ess * collection.thin)
        chains, _, dim = collection.parts[0]["points"].shape
        least = self._attempt.least if self._attempt else FEWEST_DRAWS
        self.due = self.due or max(math.ceil(self.ess / chains), least) * collection.thin
        while collection.made >= self.due:
            found = self._worst(collection, dim)
            if self._ends(found, collection):
                return True
            if found >= 2 * self._mark[1] + 1e-9 or not self._mark[0]:
                self._mark = (self.due, found)
            elif self.due > FUTILE_GROWTH * max(self._mark[0], 10_000):
                return True
            self.due = next_length(self.due, found, self.ess)
        return False

    def _worst(self, collection: Collection, dim: int) -> float:
        columns: Any = (collection.column(index, self.due) for index in range(dim))
        if self._coordinates.is_mapped:
            columns = np.moveaxis(self._coordinates.to_user(np.stack(list(columns), axis=2)), 2, 0)
        self.found = worst_ess(columns, self._coordinates.parameters.periods)
        return self.found

    def _ends(self, found: float, collection: Collection) -> bool:
        if self._attempt is None:
            return found >= self.ess
        spent = self.due / collection.thin / self._attempt.patience
        if found < self.ess:
            return spent >= 1 and found < PROMISING_ESS * math.sqrt(spent)
        # An engine's doubts may be those of a short run, so they are given until the patience ends.
        return spent >= 1 or not (collection.latest and collection.latest.doubts)


def worst_ess(columns: Iterable[Array], periods: Array) -> float:
    """A circle is cut away from its draws. A whole number that the data leave one value has no ESS to wait for."""
    sizes, size = [], 0
    for chains, period in zip(columns, periods, strict=True):
        size = chains.size
        if np.ptp(chains) or chains.flat[0] % 1:
            opened = wrapped(chains, best_cut(chains, period), period) if period else chains
            sizes.append(float(np.nan_to_num(bulk_ess(opened))))
    return min(sizes, default=size)


def next_length(draws: int, found: float, wanted: float) -> int:
    return math.ceil(draws * min(max(1.05 * wanted / max(found, 1), 1.1), 4))
