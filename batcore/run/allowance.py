"""Sharing a budget of evaluations between a sampler and the checks that follow it."""

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.run.collection import Collection

# Of the evaluations that are left when a sampler begins. The rest is for the checks.
SHARE_FOR_DRAWS = 0.85
# The surrogate ends by itself, and leaves only these: for the checks of the function, and to polish the mode, for each
# parameter but no more than this share.
CHECKING_CALLS, POLISHING_CALLS, SHARE_FOR_POLISHING = 40, 40, 0.06


def checking_calls(posterior: Posterior) -> int:
    return CHECKING_CALLS + 2 * posterior.dim


class Allowance:
    """What one run may spend, if `before` evaluations came before it and `kept` more are to be left over."""

    def __init__(self, posterior: Posterior, collection: Collection, before: int, kept: int):
        self._posterior, self._collection, self._spent = posterior, collection, before
        polishing = int(min(POLISHING_CALLS * posterior.dim, SHARE_FOR_POLISHING * posterior.limit))
        self._kept = kept + checking_calls(posterior) + polishing
        share = np.inf if posterior.plan.is_surrogate else SHARE_FOR_DRAWS
        self._allowed = before + share * (posterior.limit - before)

    def begin_block(self) -> None:
        owed = self._owed()
        self._spent, self._posterior.reserved = self._posterior.evaluations + owed, self._kept + owed

    @property
    def is_spent(self) -> bool:
        """The next block is taken to cost as much as the last."""
        after_next = 2 * (self._posterior.evaluations + self._owed()) - self._spent
        return bool(self._collection.made and after_next > self._allowed)

    def _owed(self) -> int:
        """The calls that the derived quantities of the draws so far will take: one for each draw that is new."""
        if self._posterior.calls_a_draw == 1:
            return 0
        parts = (part["points"] for part in self._collection.parts)
        return sum(len(points) + int(np.diff(points, axis=1).any(axis=2).sum()) for points in parts)
