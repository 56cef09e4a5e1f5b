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
from batcore.plugin.toolkit.climbing import Climber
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
    dim, space, before = posterior.dim, posterior.unconstrained, posterior.evaluations
    budget = posterior.search_budget or posterior.affordable(*BUDGET_FOR_EACH_PARAMETER) * min(
        dim + 1, MANY_PARAMETERS
    )
    climber = Climber(posterior, budget)
    size = starts or max(
        posterior.affordable(*FIRST_STARTS) * MANY_PARAMETERS // max(dim, MANY_PARAMETERS), 4
    )
    # A climb takes some 30 calls for each parameter, and the first round must leave room for its best to finish.
    size = min(size, max(budget // (100 * min(dim, MANY_PARAMETERS)), 2))
    given = np.empty((0, dim)) if also_from is None else also_from
    with posterior.exploring():
        fresh = np.concatenate(
            [posterior.screened.best[None], fresh_starts(posterior, rng, size, budget // 4)]
        )
        # The given points are no independent witnesses: they may all come from one run.
        lines = np.concatenate([np.full(len(given), -1), np.arange(len(fresh))])
        climbs = climber.climb(space.from_points(np.concatenate([given, fresh])), climber.prefers_residuals)
        earlier_best = -np.inf
        while True:
            peaks = distinct_peaks(posterior, climbs, lines)
            top = max(peaks, key=lambda peak: peak.log_density)
            arrivals = max(top.climbs, len(set(lines[climbs.values > top.log_density - SAME_HEIGHT])))
            if ladder := rungs(posterior, rng, Climber(posterior), top):
                return Survey(ladder, arrivals, posterior.evaluations - before, top)
            is_alone = arrivals == len(set(lines[climbs.values > -np.inf]))
            is_settled = is_alone or top.log_density < earlier_best + SAME_HEIGHT
            in_doubt = arrivals < ENOUGH_ARRIVALS or (not is_alone and climber.misfits(top.center))
            may_lack_peaks = climber.spent < SHARE_FOR_OTHER_PEAKS * budget and _may_lack_peaks(peaks, climbs)
            size = min(
                size * (2 if may_lack_peaks else 1), (budget - climber.spent) * len(lines) // climber.spent
            )
            if is_local or size < 2 or (is_settled and not in_doubt and not may_lack_peaks):
                return Survey(peaks, arrivals, posterior.evaluations - before)
            earlier_best = top.log_density
            # Where BFGS has left doubt, every other round is a smaller one by Gauss–Newton.
            takes_turn = (
                in_doubt and climber.has_residuals and not climber.prefers_residuals and rng.random() < 0.5
            )
            count = min(size, FIRST_STARTS[1] * 2) if takes_turn else size
            points, new_lines = _next_starts(
                posterior, rng, climbs, lines, count, (budget - climber.spent) // 4
            )
            more = climber.climb(space.from_points(points), takes_turn or climber.prefers_residuals)
            climbs, lines = Climbs.join([climbs, more]), np.concatenate([lines, new_lines])


def _next_starts(
    posterior: Posterior, rng: np.random.Generator, climbs: Climbs, lines: Array, count: int, most_draws: int
) -> tuple[Array, Array]:
    """Half are fresh, and half are hops from the best point of each of the best lines. Return them and their lines."""
    order = np.argsort(-climbs.values)[: np.isfinite(climbs.values).sum()]
    leaders = order[np.sort(np.unique(lines[order], return_index=True)[1])]
    parents = np.resize(leaders[: 2 * ENOUGH_ARRIVALS], count // 2)
    tries = max(min(posterior.affordable(*TRIES_IN_A_HOP), most_draws // len(parents)), 1)
    hopped = hops(posterior, rng, posterior.unconstrained.to_points(climbs.points[parents]), tries)
    fresh = fresh_starts(posterior, rng, count - len(parents), most_draws)
    return np.concatenate([hopped, fresh]), np.concatenate(
        [lines[parents], len(lines) + np.arange(len(fresh))]
    )


def _may_lack_peaks(peaks: list[Peak], climbs: Climbs) -> bool:
    shares = np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks])
    luck = shares @ np.exp([-peak.climbs / ENOUGH_ARRIVALS for peak in peaks]) / shares.sum()
    return bool(
        luck > LUCKY_SHARE or len(np.unique(climbs.values.round(1))) > RUGGED_SHARE * len(climbs.values)
    )
