"""The one global search, for `find_mode`, the engines' starts and the check for missed modes.

It is multistart with monotonic basin hopping (Leary, "Global optimization on funneling landscapes", 2000). Each round
climbs from fresh starts, and from hops off the best points so far. A fresh start founds a line, and a hop stays in its
parent's line, so the lines that reach a peak are independent witnesses of it. The search ends when several lines have
reached the best value, a round has not bettered it, and little mass was found by luck: as in Good's rule ("The
population frequencies of species", 1953), what was found once stands for what was not found.
"""

from dataclasses import dataclass

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import Climber, is_large
from batcore.plugin.toolkit.funnels import rungs
from batcore.plugin.toolkit.peaks import SAME_HEIGHT, Peak, distinct_peaks
from batcore.plugin.toolkit.starting_points import fresh_starts, hops
from batcore.stats.ascent import Climbs
from batcore.stats.types import Array

# Each pair is for a cheap compiled likelihood and for a black box; `Posterior.affordable` goes between them.
FIRST_STARTS = 64, 16
BUDGET_FOR_EACH_PARAMETER = 400_000, 15_000
TRIES_IN_A_HOP = 256, 32
# Beyond this many parameters the default budget no longer grows, and the first round has fewer starts.
MANY_PARAMETERS = 12
# Once the best value is sure, further peaks are looked for with up to this share of the budget.
SHARE_FOR_OTHER_PEAKS = 0.15
# So many lines that reach the best value end the search. With a single one, it says that it is not sure.
ENOUGH_ARRIVALS = 3
# If this share of the mass was found by luck, about as much has probably not been found.
LUCKY_SHARE = 0.03
# With this many different heights for each climb, as in a search for a period, most peaks have not been seen.
RUGGED_SHARE = 0.25


@dataclass(frozen=True)
class Survey:
    """The peaks, heaviest first; how many lines reached the best value; and the evaluations made.

    Where the density has no maximum, `neck` is where the best climb ended, and the peaks are those of `funnels`.
    """

    peaks: list[Peak]
    arrivals: int
    evaluations: int
    neck: Peak | None = None

    @property
    def doubt(self) -> str | None:
        if self.arrivals > 1 or self.neck:
            return None
        return (
            f"The search for peaks reached its best value only once in {self.evaluations:,} evaluations, "
            "so a higher peak may exist. Raise search_evaluations=, narrow the priors or give a start."
        )


def search(
    posterior: Posterior,
    rng: np.random.Generator,
    starts: int | None = None,
    also_from: Array | None = None,
    *,
    is_local: bool = False,
) -> Survey:
    """Search from `starts` fresh starts and the given points, and go on while in doubt, unless `is_local`."""
    before = posterior.evaluations
    # In hundreds of dimensions a hop finds next to nothing, so further rounds are left to the user's own budget.
    is_local = is_local or (is_large(posterior) and not posterior.search_budget)
    with posterior.exploring():
        run = _Search(posterior, rng, starts, also_from)
        while True:
            peaks = distinct_peaks(posterior, run.climbs, run.lines)
            top = max(peaks, key=lambda peak: peak.log_density)
            ladder = rungs(posterior, rng, Climber(posterior), top)
            if posterior.coordinates.for_mode and posterior.coordinates.has_collapsed(
                posterior.unconstrained.to_points(top.center)
            ):
                ladder = [top]
            if ladder or is_local or not run.goes_on(peaks, top):
                spent = posterior.evaluations - before
                return Survey(ladder or peaks, run.arrivals(top), spent, top if ladder else None)


class _Search:
    """All the climbs so far, and the line of each. Making one runs the first round."""

    def __init__(
        self, posterior: Posterior, rng: np.random.Generator, starts: int | None, given: Array | None
    ):
        self._posterior, self._rng, dim = posterior, rng, posterior.dim
        default = posterior.affordable(*BUDGET_FOR_EACH_PARAMETER) * min(dim + 1, MANY_PARAMETERS)
        self._climber = Climber(posterior, budget := posterior.search_budget or default)
        self._usual = max(
            posterior.affordable(*FIRST_STARTS) * MANY_PARAMETERS // max(dim, MANY_PARAMETERS), 4
        )
        # A climb takes some 30 calls for each parameter, and the first round must leave room for its best to finish.
        self._size = min(starts or self._usual, max(budget // (100 * min(dim, MANY_PARAMETERS)), 2))
        self._earlier_best = -np.inf
        given = np.empty((0, dim)) if given is None else given
        fresh = np.concatenate(
            [posterior.screened.best[None], fresh_starts(posterior, rng, self._size, budget // 4)]
        )
        # The given points are no independent witnesses: they may all come from one run.
        self.lines = np.concatenate([np.full(len(given), -1), np.arange(len(fresh))])
        self.climbs = self._climb(np.concatenate([given, fresh]), False)

    def arrivals(self, top: Peak) -> int:
        return max(top.climbs, len(set(self.lines[self.climbs.values > top.log_density - SAME_HEIGHT])))

    def goes_on(self, peaks: list[Peak], top: Peak) -> bool:
        """Make another round, if one is called for and the budget allows it."""
        climber, arrivals = self._climber, self.arrivals(top)
        is_alone = arrivals == len(set(self.lines[self.climbs.values > -np.inf]))
        # Residuals that are too large for their errors leave room for a far better peak.
        in_doubt = arrivals < ENOUGH_ARRIVALS or (not is_alone and climber.misfits(top.center))
        has_risen = not is_alone and top.log_density > self._earlier_best + SAME_HEIGHT
        self._earlier_best, count = top.log_density, self._size
        # Where BFGS has left doubt, every other round is a smaller one by Gauss–Newton.
        by_residuals = (
            in_doubt and climber.has_residuals and not climber.prefers_residuals and self._rng.random() < 0.5
        )
        if by_residuals:
            count = min(count, 2 * FIRST_STARTS[1])
        elif climber.spent < SHARE_FOR_OTHER_PEAKS * climber.budget and _may_lack_peaks(peaks, self.climbs):
            count = self._size = 2 * count
        elif not in_doubt:
            count = min(count, self._usual, 2 * FIRST_STARTS[1]) if has_risen else 0
        left = int(climber.budget - climber.spent)
        if (count := min(count, left * len(self.lines) // climber.spent)) < 2:
            return False
        points, lines = self._next_starts(count, left // 4)
        self.climbs = Climbs.join([self.climbs, self._climb(points, by_residuals)])
        self.lines = np.concatenate([self.lines, lines])
        return True

    def _climb(self, points: Array, by_residuals: bool) -> Climbs:
        z = self._posterior.unconstrained.from_points(points)
        return self._climber.climb(z, by_residuals or self._climber.prefers_residuals)

    def _next_starts(self, count: int, most_draws: int) -> tuple[Array, Array]:
        """Return starts and their lines. Half are hops from the tops of the best lines, and half are fresh."""
        posterior, climbs, lines = self._posterior, self.climbs, self.lines
        order = np.argsort(-climbs.values)[: np.isfinite(climbs.values).sum()]
        leaders = order[np.sort(np.unique(lines[order], return_index=True)[1])]
        parents = np.resize(leaders[: 2 * ENOUGH_ARRIVALS], count // 2)
        tries = max(min(posterior.affordable(*TRIES_IN_A_HOP), most_draws // len(parents)), 1)
        hopped = hops(posterior, self._rng, posterior.unconstrained.to_points(climbs.points[parents]), tries)
        fresh = fresh_starts(posterior, self._rng, count - len(parents), most_draws)
        return np.concatenate([hopped, fresh]), np.concatenate(
            [lines[parents], len(lines) + np.arange(len(fresh))]
        )


def _may_lack_peaks(peaks: list[Peak], climbs: Climbs) -> bool:
    shares = np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks])
    luck = shares @ np.exp([-peak.climbs / ENOUGH_ARRIVALS for peak in peaks]) / shares.sum()
    return bool(
        luck > LUCKY_SHARE or len(np.unique(climbs.values.round(1))) > RUGGED_SHARE * len(climbs.values)
    )
