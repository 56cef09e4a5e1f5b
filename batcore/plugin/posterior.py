"""The core's hold on a model during a run. Plugins see it through a `Target`."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.black_box import Forgiven
from batcore.model.coordinates import Coordinates
from batcore.model.model import Model, varies_in_length
from batcore.plugin.budget import BudgetSpent, Metered, Plan
from batcore.plugin.spaces import Unconstrained
from batcore.plugin.term import Pool, Term
from batcore.plugin.user_gradient import UserGradient
from batcore.stats.derivatives import curvature_scales, numerical_gradient
from batcore.stats.types import Array

# A likelihood of up to this many operations takes about a microsecond.
CHEAP_OPERATIONS = 4000
# One that takes over this many times as long is costly, and so is any black box.
COSTLY = 20
# In more dimensions than this, compiling any gradient costs less than differences do.
GRADIENT_ABOVE_DIM = 12
# The best point of a batch is remembered if the batch is larger than this, so not a single chain's step.
LARGE_BATCH = 32
# Of a budget: the share for each search for peaks, and the calls that are kept for the derived quantities of modes.
SHARE_FOR_A_SEARCH, SPARE_CALLS = 0.07, 4


@dataclass(frozen=True)
class Screened:
    """Prior draws, and the user's starts, at which the posterior is not zero."""

    points: Array
    values: Array

    @property
    def best(self) -> Array:
        return self.points[np.argmax(self.values)]


@dataclass
class SharedSearch:
    """Whether an engine may use the search for peaks that all share, whether it asked to, and what it got.

    `is_made` says that the core has searched already, so that the next engine to ask gets those peaks.
    `is_enough` says that the check for missed modes is to go by them, and climb only from the draws.
    """

    is_allowed: bool = True
    was_asked: bool = False
    peaks: Sequence[Any] = ()
    is_made: bool = False
    is_enough: bool = False


class Posterior:
    """Evaluates a model at batches of flat points, and counts the evaluations and the NaNs.

    Get one from `screening.prepare`, which compiles the terms and tries them out.

    Attributes
    ----------
    parameters, coordinates
        The user's parameters; and the free coordinates, in which all points here are given.
    likelihood, joint
        The user's likelihood and joint `log_prior`, each a `Term`. To an engine they are one function.
    nans, nan_point
        How many points were rejected for NaN or +∞, and the latest of them.
    recent_best
        The best points of the last few batches: where an integrator, which returns no draws, has been.
    search_budget
        The evaluations that the user allows each search for peaks, if not the default.
    limit
        The evaluations that may be made in all. Where there is a limit, direct calls of the likelihood count too.
    reserved, calls_a_draw
        Those of them that a sampler must leave; and what each of its draws costs, derived quantities included.
    failure
        The first error of the likelihood that the screening has passed over.
    """

    screened: Screened
    search_budget: int | None = None
    reserved, calls_a_draw = 0, 1
    failure: str | None = None

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        pool: Pool | None,
        has_data: bool = True,
        plan: Plan | None = None,
    ):
        self.model, self.parameters, self.coordinates = model, coordinates.parameters, coordinates
        self.priors, self.layout = coordinates.priors, coordinates.layout
        self.dim, self.pool = self.layout.dim, pool
        if not self.dim:
            raise ModelError("Every parameter of this model is fixed. Give at least one of them a prior.")
        self.evaluations, self.nans, self.nan_point = 0, 0, np.empty(0)
        self.recent_best: collections.deque[Array] = collections.deque(maxlen=4)
        self.likelihood = (
            self.term(coordinates.of_free(model.likelihood), "likelihood", pool) if has_data else None
        )
        joint = coordinates.joint_term(model.log_prior)
        self.joint = None if joint is None else self.term(joint, "log_prior")
        self.user_gradient = UserGradient(model, coordinates) if model.gradient and has_data else None
        self.shared_search = SharedSearch()
        self.plan = plan or Plan()
        self.limit = self.plan.limit - SPARE_CALLS
        self.forgive: Forgiven = "all" if self.plan.is_surrogate else "math"
        if self.limit < math.inf:
            self.search_budget = int(SHARE_FOR_A_SEARCH * self.plan.limit)
        if self.likelihood and plan:
            self.likelihood.box = Metered(self.likelihood.box, self.count_direct_calls, self._time_call)

    @property
    def terms(self) -> list[Term]:
        """The joint prior comes first, since the likelihood is not asked where that is −∞."""
        return [term for term in (self.joint, self.likelihood) if term]

    @property
    def is_compiled(self) -> bool:
        return all(term.compiled is not None for term in self.terms)

    @property
    def is_costly(self) -> bool:
        """Whether evaluations, and not compiling or an engine's own work, take most of a run's time."""
        return self.affordable(COSTLY, 0) == 0

    @property
    def has_gradient(self) -> bool:
        return self.user_gradient is not None or (
            self.is_compiled and all(t.has_gradient for t in self.terms)
        )

    @property
    def has_solver(self) -> bool:
        return any(term.has_solver for term in self.terms)

    @property
    def prefers_gradient(self) -> bool:
        """A solver's gradient takes seconds to compile, and in few dimensions then costs as much as differences do."""
        return self.has_gradient and not (self.has_solver and self.dim <= GRADIENT_ABOVE_DIM)

    @functools.cached_property
    def unconstrained(self) -> Unconstrained:
        return Unconstrained(self.priors, self.log_posterior, self.gradient)

    def term(self, function: Callable[..., Any], role: str, pool: Pool | None = None) -> Term:
        box = self.coordinates.box(function, role)
        box.varies_in_length = role == "likelihood" and varies_in_length(self.model)
        return Term(box, self.model.compile, pool)

    def log_likelihood(self, points: Array) -> Array:
        return self._add_terms(points, np.where(self.priors.contains(points), 0.0, -np.inf), self.terms)

    def log_posterior(self, points: Array) -> Array:
        return self._add_terms(points, self.priors.log_density(points), self.terms)

    def gradient(self, points: Array) -> Array:
        total = self.likelihood_gradient(points) + self.priors.gradient(points)
        return np.nan_to_num(total, nan=0.0, posinf=0.0, neginf=0.0)

    def likelihood_gradient(self, points: Array) -> Array:
        """The gradient of `log_likelihood`; zero where the likelihood may not be asked."""
        total = np.zeros(points.shape)
        allowed = np.where(self.priors.contains(points), 0.0, -np.inf)
        rows = np.isfinite(self._add_terms(points, allowed, [self.joint] if self.joint else []))
        points = points[rows]
        self.require_room(len(points))
        for term in self.terms:
            found = term.gradients(points)
            if found is None and term is self.likelihood and self.user_gradient:
                found = self.user_gradient(points)
            self.evaluations += len(points) if found is not None and term is self.terms[-1] else 0
            found = np.full(points.shape, np.nan) if found is None else found
            if (unknown := ~np.isfinite(found).all(axis=1)).any():
                found[unknown] = self.numerical_gradient(term, points[unknown], self._gradient_steps)
            total[rows] += found
        return total

    def numerical_gradient(self, term: Term, points: Array, steps: Array) -> Array:
        def function(shifted: Array) -> Array:
            allowed = np.zeros(len(shifted))
            if self.joint and term is not self.joint:
                allowed[self._add_terms(shifted, allowed.copy(), [self.joint]) == -np.inf] = -np.inf
            return self._add_terms(shifted, allowed, [term])

        return numerical_gradient(function, points, steps, self.priors.lower, self.priors.upper)

    def require_room(self, evaluations: int) -> None:
        if self.evaluations + evaluations > self.limit:
            raise BudgetSpent("The evaluations ran out before there were any draws. Allow more.")

    def count_direct_calls(self, calls: int = 1) -> None:
        if self.limit < math.inf:
            # A compiled form must be compared with the function, and has spared it nearly all its calls.
            if self.likelihood and self.likelihood.compiled is None:
                self.require_room(calls)
            self.evaluations += calls

    @contextlib.contextmanager
    def keeping(self, evaluations: float) -> Iterator[None]:
        """Within this, so many of the evaluations that are left cannot be spent."""
        before, self.limit = self.limit, self.limit - evaluations
        try:
            yield
        finally:
            self.limit = before

    def draw_prior(self, rng: np.random.Generator, n: int) -> Array:
        return self.priors.draw(rng, n)

    def local_scales(self, point: Array) -> Array:
        priors = self.priors
        widest = np.maximum(priors.scale, np.abs(point - priors.center))
        with self.exploring():
            return curvature_scales(self.log_posterior, point, widest, priors.lower, priors.upper)

    def affordable(self, if_cheap: int, if_black_box: int) -> int:
        if not self.is_compiled:
            return if_black_box
        cost = sum(term.compiled.cost for term in self.terms if term.compiled)
        return max(if_cheap * CHEAP_OPERATIONS // max(cost, CHEAP_OPERATIONS), min(if_black_box, if_cheap))

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """A search strays far from the posterior. What fails out there says nothing about the run."""
        before = self.forgive, self.nans, self.nan_point
        self.forgive = "all"
        try:
            yield
        finally:
            self.forgive, self.nans, self.nan_point = before

    @property
    def workers(self) -> int:
        return self.pool.size if self.pool else 1

    def _time_call(self, seconds: float) -> None:
        if not hasattr(self, "screened") and not self.is_compiled:
            self.plan.time_call(seconds, self.workers, self.model.compile is not False)

    @functools.cached_property
    def _gradient_steps(self) -> Array:
        return 1e-4 * self.local_scales(self.screened.best)

    def _add_terms(self, points: Array, total: Array, terms: list[Term]) -> Array:
        for term in terms:
            possible = total > -np.inf
            rows = slice(None) if possible.all() else possible
            asked = points[rows]
            if not len(asked):
                break
            self.require_room(len(asked))
            values = term.values(asked, self.forgive)
            self.evaluations += len(asked) if term is self.terms[-1] else 0
            if not (sound := values < np.inf).all():
                self.nans, self.nan_point = self.nans + int((~sound).sum()), asked[np.argmin(sound)].copy()
                values = np.where(sound, values, -np.inf)
            total[rows] += values
        if len(points) > LARGE_BATCH and total.max() > -np.inf:
            self.recent_best.append(points[np.argmax(total)].copy())
        return total
