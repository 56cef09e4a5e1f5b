"""What the checks look at."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from batcore.plugin.budget import BudgetSpent
from batcore.plugin.contract import Draws
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import Climber
from batcore.results.findings import Finding, note
from batcore.results.result import Result
from batcore.run.allowance import checking_calls
from batcore.run.driver import Run
from batcore.stats.types import Array


@dataclass
class FinishedRun:
    """A run that awaits its verdict.

    Attributes
    ----------
    draws, result
        The equally weighted draws, as flat points and by name.
    wants_search
        Whether the user lets the checks spend evaluations on looking for what the chains missed.
    evaluations
        How many had been made when the checks began.
    visited
        Points that earlier runs on this posterior reached.
    peaks
        The peaks that a check has found, as points.
    findings
        What the earlier checks found.
    """

    posterior: Posterior
    run: Run
    draws: Draws
    result: Result
    rng: np.random.Generator
    wants_search: bool
    evaluations: int
    visited: tuple[Array, ...] = ()
    peaks: list[Array] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @cached_property
    def is_cut_short(self) -> bool:
        """Whoever set a time limit on a black box, or stopped the tuning, wants the answer now."""
        assert self.draws.log_posterior is not None
        is_late = self.run.stopped == "max_time" and not self.posterior.is_compiled
        return self.draws.warmup or is_late or not np.isfinite(self.draws.log_posterior).all()

    def typical_points(self, count: int) -> Array:
        """Evenly spaced draws from all chains."""
        points = self.draws.points.reshape(-1, self.posterior.dim)
        return points[np.linspace(len(points) - 1, 0, count, endpoint=False).astype(int)]

    @cached_property
    def mode(self) -> Array:
        """The global mode: the best draw or peak, polished."""
        posterior, coordinates = self.posterior, self.posterior.coordinates
        best = coordinates.from_user(posterior.parameters.layout.join(self.result.mode))
        seen = [(-np.inf, best)]

        def in_user_parameters(points: Array) -> Array:
            values = posterior.log_posterior(points)
            is_possible = values > -np.inf
            values[is_possible] -= coordinates.log_jacobian(points[is_possible])
            values = np.where(values < np.inf, values, -np.inf)
            if values.max(initial=-np.inf) > seen[-1][0]:
                seen.append((values.max(), points[np.argmax(values)].copy()))
            return values

        if not self.is_cut_short:
            try:
                with posterior.keeping(checking_calls(posterior)):
                    return Climber(posterior).highest_point(
                        np.array([best, *self.peaks]), in_user_parameters
                    )[0]
            except BudgetSpent:
                text = (
                    "The evaluations ran out while the mode was being polished, so it is the best point seen."
                )
                self.findings.append(note("budget", text))
        return seen[-1][1]
