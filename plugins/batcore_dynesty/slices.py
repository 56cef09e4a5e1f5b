"""dynesty's "rslice" proposal, for its whole queue at once, since a target is fast only on batches.

Along a random direction, an interval is stepped out until both ends lie below the likelihood's level, and shrunk
until a uniform draw from it lies above: Neal, "Slice sampling" (2003), figures 3 and 5. Slices seldom leave a mode, so
the modes' shares of the live points would drift. A jump of our own therefore comes first: see `Walk.jump`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dynesty.internal_samplers import RSliceSampler, SamplerReturn

from batcore.plugin import Array, StudentMixture

# The expansions are shared at random between the two ends, which keeps a slice that is cut short reversible.
MOST_EXPANSIONS = 200
MOST_CONTRACTIONS = 200
# Practical choices, which decide only how many points jump: the most draws for each, and the mixture's size.
JUMPS, COMPONENTS = 24, 8
# Fewer live points than this for each parameter give no useful mixture.
FEWEST_FOR_EACH_DIM = 4


class QueuedSlices(RSliceSampler):
    """Takes `of_batch`, the log-likelihood of points of the cube. The step's tuning stays dynesty's."""

    def prepare_sampler(
        self,
        *,
        loglstar: float,
        points: list[Array],
        axes: list[Array],
        seeds: list[Any],
        nested_sampler: Any,
        **unused: Any,
    ) -> list[SamplerReturn]:
        rng, u, shapes = np.random.default_rng(seeds[0]), np.array(points), np.array(axes)
        walk = Walk(self.input_kwargs["of_batch"], loglstar, u)
        # The points are given different axes only where dynesty's bound has several ellipsoids.
        if np.ptp(shapes, axis=0).any():
            walk.jump(rng, nested_sampler.live_u)
        for _ in range(self.sampler_kwargs["slices"]):
            normal = rng.standard_normal(u.shape)
            directions = self.scale * np.einsum("nij,nj->ni", shapes, normal / _lengths(normal))
            walk.slice(rng, directions / np.maximum(_lengths(directions) / (np.sqrt(u.shape[1]) / 2), 1))
        answers = []
        for point, value, expansions, contractions in zip(u, walk.values, *walk.counts.tolist(), strict=True):
            counts = {"n_expand": expansions, "n_contract": contractions}
            answers.append(
                SamplerReturn(
                    u=point,
                    v=point,
                    logl=value,
                    ncalls=2 * self.sampler_kwargs["slices"] + expansions + contractions,
                    evaluation_history=[],
                    tuning_info=counts | {"expansion_warning_set": False},
                    proposal_stats=counts,
                )
            )
        return answers

    @staticmethod
    def sample(args: SamplerReturn) -> SamplerReturn:
        return args


class Walk:
    """Moves points, in place, within the region where the log-likelihood is above `level`."""

    def __init__(self, log_likelihood: Callable[[Array], Array], level: float, points: Array):
        self._log_likelihood, self._level, self._points = log_likelihood, level, points
        self.values = np.full(len(points), -np.inf)
        self.counts = np.zeros((2, len(points)), dtype=int)

    def jump(self, rng: np.random.Generator, live: Array) -> None:
        """Move to fresh draws from a mixture q of the other live points. Uniform points stay uniform.

        This is slice sampling of the weight 1 / q. A point x takes a height uniformly below 1 / q(x), and goes to the
        first draw that lies in the region and has a weight above that. Given the height, neither the chance to move
        nor the destination depends on x. That needs a q that is not fitted to x, which rules out dynesty's bound.
        """
        others = live[~np.isin(live[:, 0], self._points[:, 0])]
        if len(others) < FEWEST_FOR_EACH_DIM * live.shape[1]:
            return
        mixture = StudentMixture.fit(rng, others, components=COMPONENTS)
        rows = np.arange(len(self._points))
        ceilings = mixture.log_density(self._points) + rng.standard_exponential(len(rows))
        draws = mixture.draw(rng, JUMPS * len(rows))
        is_heavy = mixture.log_density(draws).reshape(JUMPS, -1) < ceilings
        for tried, is_kept in zip(np.split(draws, JUMPS), is_heavy, strict=True):
            taken = rows[is_kept[rows]]
            taken = taken[self._at(tried[taken]) > self._level]
            self._points[taken] = tried[taken]
            rows = np.setdiff1d(rows, taken, assume_unique=True)

    def slice(self, rng: np.random.Generator, directions: Array) -> None:
        n = len(self._points)
        ends = np.array([[0.0], [1.0]]) - rng.random(n)
        allowed = rng.integers(MOST_EXPANSIONS, size=n)
        allowed = np.stack([allowed, MOST_EXPANSIONS - 1 - allowed])
        sides, rows = np.nonzero(allowed)
        while rows.size:
            inside = self._at(self._points[rows] + ends[sides, rows, None] * directions[rows]) > self._level
            sides, rows = sides[inside], rows[inside]
            ends[sides, rows] += 2 * sides - 1
            allowed[sides, rows] -= 1
            self.counts[0] += np.bincount(rows, minlength=n)
            may_go_on = allowed[sides, rows] > 0
            sides, rows = sides[may_go_on], rows[may_go_on]
        rows = np.arange(n)
        for _ in range(MOST_CONTRACTIONS):
            low, high = ends[:, rows]
            steps = low + (high - low) * rng.random(len(rows))
            tried = self._points[rows] + steps[:, None] * directions[rows]
            found = self._at(tried)
            inside = found > self._level
            self._points[rows[inside]], self.values[rows[inside]] = tried[inside], found[inside]
            self.counts[1, rows] += 1
            ends[(steps > 0).astype(int), rows] = steps
            if not (rows := rows[~inside]).size:
                break

    def _at(self, u: Array) -> Array:
        values = np.full(len(u), -np.inf)
        if (in_cube := ((u > 0) & (u < 1)).all(axis=1)).any():
            values[in_cube] = self._log_likelihood(u[in_cube])
        return values


def _lengths(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=1, keepdims=True)
