"""Climbing a posterior by the cheapest method that it allows, within a budget of evaluations."""

import functools
import math
from typing import Any

import numpy as np

from batcore.model.likelihoods.residuals import Residuals
from batcore.plugin.posterior import GRADIENT_ABOVE_DIM, Posterior
from batcore.plugin.term import Term
from batcore.stats import least_squares
from batcore.stats.ascent import Climbs, ascend, polish, step_integers
from batcore.stats.derivatives import BatchFunction
from batcore.stats.limited_ascent import ascend_limited, polish_limited
from batcore.stats.types import Array

# A climb ends with this much left to gain: a sixteenth of a standard deviation from its top.
TOLERANCE = 2e-3
# In more dimensions than this, a gradient is so much cheaper than a Jacobian that BFGS wins.
MOST_JACOBIAN_DIM = 30
# The Jacobians of one batch of climbs hold at most this many numbers.
MOST_NUMBERS = 4_000_000
# Residuals come from NumPy, one point at a time. That takes as long as this many compiled calls: cheap, and costly.
RESIDUALS_COST = 40, 10
# The best climbs that ran out of steps, as in a thin curved valley, go on for up to this many times as long.
LONGER = 8
# In more dimensions than this, updating a whole matrix at each step costs more than the steps that it saves.
MOST_DENSE_DIM = 64
# A climb without that matrix has this many steps. One that needs more is, as a rule, going down a funnel's neck.
LIMITED_STEPS = 200


def is_large(posterior: Posterior) -> bool:
    """Whether climbs and curvatures go by gradients alone."""
    return (
        posterior.dim > MOST_DENSE_DIM
        and posterior.has_gradient
        and not posterior.coordinates.is_discrete.any()
    )


class Climber:
    """Climbs `posterior.unconstrained`, and counts what that costs.

    Attributes
    ----------
    budget
        No step begins once `spent` has reached it.
    """

    def __init__(self, posterior: Posterior, budget: float = math.inf):
        self._posterior, self.budget = posterior, budget
        self._before, self._surcharge = posterior.evaluations, 0
        self._residuals = Residuals(posterior.model, posterior.coordinates)
        self._residuals_term = Term(self._residuals, False, posterior.pool)
        # The user's own budget counts plain calls.
        self._cost = (
            1
            if posterior.search_budget or not posterior.is_compiled
            else posterior.affordable(*RESIDUALS_COST)
        )
        self._is_discrete = posterior.coordinates.is_discrete
        suits = (
            posterior.dim <= MOST_JACOBIAN_DIM or not posterior.has_gradient
        ) and not self._is_discrete.any()
        self.has_residuals = bool(self._residuals.size) and posterior.likelihood is not None and suits

    @property
    def spent(self) -> int:
        return self._posterior.evaluations - self._before + self._surcharge

    @property
    def prefers_residuals(self) -> bool:
        """Gauss–Newton takes about a fifth of the calls of BFGS, but they are never compiled."""
        return self.has_residuals and not self._posterior.is_compiled

    def climb(self, starts: Array, by_residuals: bool) -> Climbs:
        """Climb from each start, and from the best for as long as they need."""
        dim, space = self._posterior.dim, self._posterior.unconstrained
        if self._is_discrete.any():
            starts = space.from_points(self._in_cells(space.to_points(starts)))
        steps = 25 + 3 * dim if by_residuals or not self._posterior.is_compiled else 50 + 5 * dim
        climbs = self._fit(starts, steps) if by_residuals else self._ascend(starts, None, steps)
        best = np.argsort(-climbs.values)[: np.clip(len(starts) // 6, 4, 12)]
        if self.has_residuals and (rows := best[climbs.unfinished[best]]).size:
            climbs[rows] = self._fit(climbs.points[rows], LONGER * steps)
        if (rows := best[climbs.unfinished[best]]).size and not is_large(self._posterior):
            more = steps if self.has_residuals else LONGER * steps
            climbs[rows] = self._ascend(climbs.points[rows], climbs.roots[rows], more)
        for row in best[:4] if self._is_discrete.any() else ():
            self._step_integers(climbs, row, steps)
        return climbs

    def climb_with(self, starts: Array, held: Array, steps: int) -> Climbs:
        """Climb with the coordinates that `held` marks kept as they are."""
        return self._ascend(starts, None, steps, held)

    def misfits(self, z: Array) -> bool:
        """Whether the residuals here are too large for their errors: χ² is five standard deviations high."""
        if not self.has_residuals:
            return False
        size = self._residuals.size
        return bool(np.square(self._terms(z[None])[0, 1:]).sum() > size + 5 * math.sqrt(2 * size))

    def highest_point(self, candidates: Array, function: BatchFunction | None = None) -> tuple[Array, float]:
        """Polish the best few candidates, within the bounds, and return the best point and its value."""
        posterior, priors = self._posterior, self._posterior.priors
        function, candidates = function or posterior.log_posterior, self._in_cells(candidates)
        steps = 60 + 4 * posterior.dim if posterior.is_compiled else 25 + 3 * posterior.dim

        def refit(starts: Array) -> tuple[Array, float]:
            if is_large(posterior):
                gradient, ranges = (
                    self._gradient_of(function, starts[0]),
                    (priors.lower, priors.upper, priors.scale),
                )
                return polish_limited(function, gradient, starts, *ranges, steps=2 * LIMITED_STEPS)
            return polish(
                function,
                starts,
                priors.lower,
                priors.upper,
                priors.scale,
                steps=steps,
                held=self._is_discrete,
            )

        with posterior.exploring():
            values = function(candidates)
            order = np.argsort(-values)[: 4 if posterior.is_compiled else 2]
            point, value = refit(candidates[order[values[order] >= values.max() - 3 - posterior.dim]])
            return step_integers(function, self._in_cells(point), value, self._is_discrete, refit)

    def without_jacobian(self, z: Array) -> Array:
        """Move peaks towards the maxima in the user's parameters, which a thin valley can put far from them."""
        if self.has_residuals:
            z = self._fit(z, 100, with_jacobian=False, tolerance=1e-7).points
        return self._posterior.unconstrained.to_points(z)

    def _in_cells(self, points: Array) -> Array:
        return np.where(self._is_discrete, np.round(points), points)

    def _step_integers(self, climbs: Climbs, row: int, steps: int) -> None:
        space = self._posterior.unconstrained

        def refit(points: Array) -> tuple[Array, float]:
            found = self._ascend(space.from_points(points), None, steps)
            return space.to_points(found.points[np.argmax(found.values)]), float(found.values.max())

        start = space.to_points(climbs.points[row])
        point, climbs.values[row] = step_integers(
            self._posterior.log_posterior, start, climbs.values[row], self._is_discrete, refit
        )
        climbs.points[row] = space.from_points(point)

    def _may_go_on(self) -> bool:
        return self.spent < self.budget

    def _ascend(self, starts: Array, roots: Array | None, steps: int, held: Any = False) -> Climbs:
        posterior, space = self._posterior, self._posterior.unconstrained
        if is_large(posterior):
            return ascend_limited(
                space.log_density,
                space.gradient,
                starts,
                steps=LIMITED_STEPS,
                tolerance=TOLERANCE,
                held=held,
                may_go_on=self._may_go_on,
            )
        is_worthwhile = posterior.dim > GRADIENT_ABOVE_DIM or posterior.is_costly
        gradient = space.gradient if posterior.prefers_gradient and is_worthwhile else None
        return ascend(
            space.log_density,
            starts,
            roots=roots,
            held=self._is_discrete | held,
            steps=steps,
            tolerance=TOLERANCE,
            gradient=gradient,
            may_go_on=self._may_go_on,
        )

    def _gradient_of(self, function: BatchFunction, start: Array) -> BatchFunction:
        """It may differ from the log-posterior by a Jacobian. As a rule, few coordinates change that."""
        posterior, priors = self._posterior, self._posterior.priors
        steps = 1e-6 * priors.scale

        def rest(points: Array) -> Array:
            return function(points) - posterior.log_posterior(points)

        shifted = start + np.diag(np.where(start + 1e3 * steps < priors.upper, 1e3, -1e3) * steps)
        with np.errstate(invalid="ignore"):
            columns = np.flatnonzero(np.abs(rest(shifted) - rest(start[None])) > 1e-9)
        moves = np.diag(steps)[columns]

        def gradient(points: Array) -> Array:
            slopes = posterior.gradient(points)
            if columns.size:
                sides = rest((points[:, None, None] + np.stack([-moves, moves])).reshape(-1, posterior.dim))
                rises = np.diff(sides.reshape(len(points), 2, -1), axis=1)[:, 0]
                slopes[:, columns] += rises / (2 * steps[columns])
            return slopes

        return gradient

    def _fit(
        self, starts: Array, steps: int, with_jacobian: bool = True, tolerance: float = TOLERANCE
    ) -> Climbs:
        priors, space = self._posterior.priors, self._posterior.unconstrained

        def log_prior(z: Array) -> Array:
            points, log_jacobian = space.transform(z)
            return priors.log_density(priors.keep_inside(points)) + with_jacobian * log_jacobian

        fit = functools.partial(least_squares.fit, self._terms, log_prior, has_rest=self._residuals.has_rest)
        batches = np.array_split(
            starts, min(math.ceil(starts.size * self._residuals.size / MOST_NUMBERS), len(starts))
        )
        return Climbs.join(
            [fit(part, steps=steps, tolerance=tolerance, may_go_on=self._may_go_on) for part in batches]
        )

    def _terms(self, z: Array) -> Array:
        self._posterior.require_room(len(z))
        self._posterior.evaluations += len(z)
        self._surcharge += (self._cost - 1) * len(z)
        return self._residuals_term.values(self._posterior.unconstrained.to_points(np.nan_to_num(z)), "all")
