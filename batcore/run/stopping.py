"""Running until the worst parameter has enough effective draws.

The ESS grows in proportion to the draws, so each look at it says how many more are needed. The next look is then due
at that length: at least a tenth further, and at most four times as far, since an early estimate is rough.
"""

import math

import numpy as np

from batcore.run.assembly import chains_ess
from batcore.run.collection import Collection
from batcore.stats.diagnostics import bulk_ess

# If this many times the draws have not doubled the ESS, the chains are stuck and more will not help.
FUTILE_GROWTH = 50


class EssGoal:
    """Looks at the ESS after numbers of draws that follow from the draws alone, so a seed fixes where it stops."""

    def __init__(self, ess: float):
        self.ess = ess
        self.due = 0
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
        self.due = self.due or max(math.ceil(self.ess / chains), 200) * collection.thin
        while collection.made >= self.due:
            found = min(float(np.nan_to_num(bulk_ess(collection.column(i, self.due)))) for i in range(dim))
            if found >= self.ess:
                return True
            if found >= 2 * self._mark[1] + 1e-9 or not self._mark[0]:
                self._mark = (self.due, found)
            elif self.due > FUTILE_GROWTH * max(self._mark[0], 10_000):
                return True
            self.due = next_length(self.due, found, self.ess)
        return False


def next_length(draws: int, found: float, wanted: float) -> int:
    return math.ceil(draws * min(max(1.05 * wanted / max(found, 1), 1.1), 4))
