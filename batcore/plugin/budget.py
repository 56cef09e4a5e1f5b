"""What a run may spend on calls of the likelihood, and what it is expected to."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from batcore.errors import BatError, warn
from batcore.model.black_box import BlackBox, Forgiven
from batcore.stats.types import Array

LONG_RUN_SECONDS = 600.0
# A run is foretold at once from two calls that each take this long, or from one that takes the second time. Quicker
# ones wait for the attempt to compile.
SLOW_SECONDS, VERY_SLOW_SECONDS = 1.0, 3.0


class BudgetSpent(BatError):
    """A batch would have taken the evaluations beyond `Posterior.limit`, and was not evaluated."""


@dataclass
class Plan:
    """What a verb knows of its run before the first call.

    Attributes
    ----------
    limit
        The user's `evaluations`.
    is_surrogate
        Whether the surrogate is to spend them, which takes a call that raises as one that gives −∞.
    expected
        The fewest calls of a black box that the run will make. It is 0 once the user has been told of them.
    """

    limit: float = math.inf
    is_surrogate: bool = False
    expected: float = 0
    durations: list[float] = field(default_factory=list)

    def foretell(self, seconds_a_call: float, workers: int, may_compile: bool = False, made: int = 0) -> None:
        """Warn, once, of a run that will take long, although it has `made` some calls already."""
        calls = min(self.expected, self.limit) - made
        if (seconds := calls * seconds_a_call / workers) <= LONG_RUN_SECONDS:
            return
        way_out = (
            ""
            if self.limit < math.inf
            else 'backend="surrogate" with evaluations=3000 needs far fewer calls. '
        )
        warn(
            f"This run will take {_in_words(seconds)}{' or more' * (self.expected < self.limit)}"
            f"{', unless the likelihood compiles' * may_compile}: it needs {calls:,.0f} calls, and one takes "
            f"{seconds_a_call:.2g} s. {way_out}In sample, workers= shares them out, and checkpoint= saves the run as "
            "it goes."
        )
        self.expected = 0

    def time_call(self, seconds: float, workers: int, may_compile: bool) -> None:
        self.durations.append(seconds)
        if min(self.durations) > (SLOW_SECONDS if len(self.durations) > 1 else VERY_SLOW_SECONDS):
            self.foretell(min(self.durations), workers, may_compile)


class Metered(BlackBox):
    """The likelihood for those who call it directly, and not in the batches that `Posterior` counts."""

    def __init__(self, box: BlackBox, before: Callable[[], None], after: Callable[[float], None]):
        super().__init__(box.function, box.layout, box.fixed, box.role)
        self._before, self._after = before, after

    def call(self, point: Array, forgive: Forgiven = "none") -> Any:
        self._before()
        began = time.perf_counter()
        returned = super().call(point, forgive)
        self._after(time.perf_counter() - began)
        return returned


def _in_words(seconds: float) -> str:
    unit, length = next(
        pair for pair in (("days", 86400), ("hours", 3600), ("minutes", 60)) if seconds >= 2 * pair[1]
    )
    return f"{float(f'{seconds / length:.2g}'):,g} {unit}"
