"""The model as a plugin sees it: flat float64 arrays."""

import collections
import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.errors import BackendError, LikelihoodError, ModelError
from batcore.model.black_box import BlackBox, Forgiven
from batcore.model.model import Model, require_model
from batcore.plugin.screening import Screened, screen
from batcore.plugin.spaces import StandardNormal, Unconstrained
from batcore.plugin.term import Pool, Term
from batcore.plugin.toolkit.peaks import Peak, find_peaks
from batcore.plugin.user_gradient import UserGradient
from batcore.stats.derivatives import curvature_scales, numerical_gradient
from batcore.stats.frozen import read_only
from batcore.stats.types import Array

# A likelihood of up to this many operations takes about a microsecond.
CHEAP_OPERATIONS = 4000


@dataclass(frozen=True)
class Traced:
    """`target.compiled`: JAX functions of one point, of shape (dim,), to use within `jax.enable_x64(True)`.

    Outside the priors' ranges `log_posterior` is −∞. Within them either function may give NaN or +∞,
    which the engine must reject. Report what it evaluated with `target.count`.

    Examples
    --------
    >>> import jax
    >>> from batcore.plugin import Target
    >>> compiled = Target(bat.Model(lambda x: -x, {"x": (0, 1)})).compiled
    >>> with jax.enable_x64(True):
    ...     print(compiled.log_posterior(jax.numpy.array([0.25])))
    -0.25
    """

    log_posterior: Callable[[Any], Any]
    log_likelihood: Callable[[Any], Any]


class Target:
    """A model's posterior on flat vectors of its free parameters. Batches have the shape (n, dim).

    To a plugin the prior is the product of the separate priors, and the model's joint `log_prior` is part
    of the likelihood. No method returns NaN: it is counted, and becomes −∞.

    Making a target compiles the likelihood, and screens it at prior draws.

    Attributes
    ----------
    names, dim
        The label of each column, such as "mu" or "theta[2]", and their number.
    lower, upper
        The ends of each column's range, which may be infinite.
    scale
        Half the width of each prior's central 68 % interval.
    evaluations
        The number of points at which the likelihood, or its gradient, has been evaluated.

    Examples
    --------
    >>> from batcore.plugin import Target
    >>> target = Target(bat.Model(lambda x: -x, {"x": (0, 1)}))
    >>> target.log_posterior(np.array([[0.5], [2.0]]))
    array([-0.5, -inf])
    """

    def __init__(self, model: Model, *, _pool: Pool | None = None, _start: Array | None = None):
        self._model = require_model(model)
        self._priors = model._separate
        self.names, self.dim = model._layout.labels, model._layout.dim
        if not self.dim:
            raise ModelError("Every parameter of this model is fixed. Give at least one of them a prior.")
        self.lower, self.upper = read_only(self._priors.lower), read_only(self._priors.upper)
        self.scale = read_only(self._priors.scale)
        self.evaluations = 0
        self._nans, self._nan_point = 0, np.empty(0)
        self._forgive: Forgiven = "math"
        self._recent_best: collections.deque[Array] = collections.deque(maxlen=4)
        self._likelihood: Term | None = self._term(model.likelihood, "likelihood", _pool)
        self._joint = None if model.log_prior is None else self._term(model.log_prior, "log_prior", None)
        self._screened: Screened = screen(self, _start)
        self._user_gradient = None if model.gradient is None else UserGradient(self)

    @property
    def is_compiled(self) -> bool:
        """Whether the likelihood is compiled, so that large batches are cheap."""
        return all(term.compiled is not None for term in self._terms)

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` is compiled or the user's, and not numerical."""
        return self._user_gradient is not None or (
            self.is_compiled and all(t.has_gradient for t in self._terms)
        )

    @functools.cached_property
    def compiled(self) -> Traced | None:
        """The posterior as JAX functions, or None if some part of it is a black box."""
        traces = [trace for term in self._terms if (trace := term.traced())]
        if len(traces) < len(self._terms):
            return None
        if self._priors.is_constant:
            constant = float(self._priors.log_density_by_name())
            return _assemble(traces, lambda point: constant, self.lower, self.upper)
        prior = self._term(self._priors.log_density_by_name, "prior", None)
        prior.try_compiling()
        prior.check(self._screened.points[:16], "math", relative=1e-9)
        trace = prior.traced()
        return _assemble(traces, trace, self.lower, self.upper) if trace else None

    @functools.cached_property
    def unconstrained(self) -> Unconstrained:
        """The posterior in coordinates without bounds."""
        return Unconstrained(self, self._priors)

    @functools.cached_property
    def standard_normal(self) -> StandardNormal:
        """The posterior in coordinates in which the prior is a standard normal. Needs proper priors."""
        self.require_proper("This backend")
        return StandardNormal(self, self._priors)

    def log_prior(self, points: Array) -> Array:
        """Return the log density of the separate priors."""
        return self._priors.log_density(self._batch(points))

    def log_likelihood(self, points: Array) -> Array:
        """Return the log-likelihood plus the joint prior term; −∞, unevaluated, outside the ranges."""
        points = self._batch(points)
        return self._add_terms(points, np.where(self._priors.contains(points), 0.0, -np.inf))

    def log_posterior(self, points: Array) -> Array:
        """Return `log_prior` plus `log_likelihood`."""
        points = self._batch(points)
        return self._add_terms(points, self._priors.log_density(points))

    def gradient(self, points: Array) -> Array:
        """Return the gradient of `log_posterior`: the compiled one, else the user's, else a numerical one."""
        points = self._batch(points)
        total = self._likelihood_gradient(points) + self._priors.gradient(points)
        return np.nan_to_num(total, nan=0.0, posinf=0.0, neginf=0.0)

    def draw_prior(self, rng: np.random.Generator, n: int) -> Array:
        """Return n draws from the separate priors; for a `Flat` one, from its starting range."""
        return self._priors.from_normal(rng.standard_normal((n, self.dim)))

    def draw_starts(self, rng: np.random.Generator, n: int) -> Array:
        """Return n prior draws at which the posterior is not zero."""
        found = np.empty((0, self.dim))
        for size in (n, 4 * n, 40 * n, 400 * n):
            points = self.draw_prior(rng, size)
            found = np.concatenate([found, points[np.isfinite(self.log_posterior(points))]])
            if len(found) >= n:
                return found[:n]
        known = self._screened.points
        return np.concatenate([found, known[rng.permutation(max(n, len(known))) % len(known)]])[:n]

    def from_unit_cube(self, u: Array) -> Array:
        """Map points of the unit cube to the prior, through each quantile function. Needs proper priors."""
        self.require_proper("This backend")
        return self._priors.from_unit_cube(np.clip(np.asarray(u, dtype=float), 1e-300, 1 - 2**-53))

    def require_proper(self, purpose: str) -> None:
        """Raise `ModelError`, naming the parameter and the purpose, if a prior is `Flat`."""
        self._priors.require_proper(purpose)

    def local_scales(self, point: Array) -> Array:
        """Return each parameter's width near a point, with the others held: the units for an optimiser."""
        widest = np.maximum(self.scale, np.abs(point - self._priors.center))
        with self._exploring():
            return curvature_scales(self.log_posterior, point, widest, self.lower, self.upper)

    def find_peaks(
        self, rng: np.random.Generator, starts: int | None = None, *, also_from: Array | None = None
    ) -> list[Peak]:
        """Climb from prior draws and any given points; return the maxima of `unconstrained`, heaviest first."""
        with self._exploring():
            return find_peaks(self, rng, starts, also_from)

    def affordable(self, if_cheap: int, if_black_box: int) -> int:
        """Return a default number of evaluations between these two, by what the likelihood costs.

        It follows from the compiled form's size and not from a clock, so a seed still fixes the run.
        """
        if not self.is_compiled:
            return if_black_box
        cost = sum(term.compiled.cost for term in self._terms if term.compiled)
        return max(if_cheap * CHEAP_OPERATIONS // max(cost, CHEAP_OPERATIONS), min(if_black_box, if_cheap))

    def count(self, evaluations: int, nans: int = 0) -> None:
        """Record the evaluations that an engine made through `compiled`, and how many gave NaN or +∞."""
        self.evaluations += int(evaluations)
        self._nans += int(nans)

    @property
    def _terms(self) -> list[Term]:
        """The joint prior comes first, since the likelihood is not asked where that is −∞."""
        return [term for term in (self._joint, self._likelihood) if term]

    @functools.cached_property
    def _gradient_steps(self) -> Array:
        return 1e-4 * self.local_scales(self._screened.best)

    def _term(self, function: Callable[..., Any], role: str, pool: Pool | None) -> Term:
        return Term(
            BlackBox(function, self._model._layout, self._model.fixed, role), self._model.compile, pool
        )

    def _batch(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise BackendError(
                f"A target takes points of shape (n, {self.dim}), but was given {points.shape}."
            )
        return points

    def _add_terms(self, points: Array, total: Array, terms: list[Term] | None = None) -> Array:
        for term in self._terms if terms is None else terms:
            possible = total > -np.inf
            rows = slice(None) if possible.all() else possible
            asked = points[rows]
            if not len(asked):
                break
            values = term.values(asked, self._forgive)
            self.evaluations += len(asked) if term is self._likelihood else 0
            if not (sound := values < np.inf).all():
                self._nans, self._nan_point = self._nans + int((~sound).sum()), asked[np.argmin(sound)].copy()
                values = np.where(sound, values, -np.inf)
            total[rows] += values
        if len(points) > 32 and total.max() > -np.inf:
            self._recent_best.append(points[np.argmax(total)].copy())
        return total

    def _likelihood_gradient(self, points: Array) -> Array:
        """The gradient of `log_likelihood`; zero where the likelihood may not be asked."""
        total = np.zeros(points.shape)
        allowed = np.where(self._priors.contains(points), 0.0, -np.inf)
        rows = np.isfinite(self._add_terms(points, allowed, [self._joint] if self._joint else []))
        points = points[rows]
        for term in self._terms:
            found = term.gradients(points)
            if found is None and term is self._likelihood and self._user_gradient:
                found = self._user_gradient(points)
            self.evaluations += len(points) if found is not None and term is self._likelihood else 0
            found = np.full(points.shape, np.nan) if found is None else found
            if (unknown := ~np.isfinite(found).all(axis=1)).any():
                found[unknown] = self._numerical_gradient(term, points[unknown], self._gradient_steps)
            total[rows] += found
        return total

    def _numerical_gradient(self, term: Term, points: Array, steps: Array) -> Array:
        def function(shifted: Array) -> Array:
            allowed = np.zeros(len(shifted))
            if self._joint and term is not self._joint:
                allowed[self._add_terms(shifted, allowed.copy(), [self._joint]) == -np.inf] = -np.inf
            return self._add_terms(shifted, allowed, [term])

        return numerical_gradient(function, points, steps, self.lower, self.upper)

    @contextlib.contextmanager
    def _exploring(self) -> Iterator[None]:
        """A search strays far from the posterior. What fails out there says nothing about the run."""
        before = self._forgive, self._nans, self._nan_point
        self._forgive = "all"
        try:
            yield
        finally:
            self._forgive, self._nans, self._nan_point = before

    def _agrees_with_user(self, points: Array) -> bool:
        """Compare the compiled terms with the user's functions at posterior draws, and drop any that differ."""
        if all([term.check(points, "math", relative=1e-9) for term in self._terms]):  # noqa: C419
            return True
        self.__dict__.pop("compiled", None)
        return False

    def _user_log_likelihood(self, point: Array) -> float:
        if self._likelihood is None:
            raise LikelihoodError("This target holds the prior alone.")
        return float(self._likelihood.box.values(point[None])[0])

    def _prior_only(self) -> "Target":
        """The target whose evidence is the prior mass that the joint term leaves."""
        other = copy.copy(self)
        for cached in ("compiled", "unconstrained", "standard_normal", "_gradient_steps"):
            other.__dict__.pop(cached, None)
        other._recent_best = collections.deque(maxlen=4)
        other._likelihood = other._user_gradient = None
        other._screened = Screened(self._screened.points, other.log_posterior(self._screened.points))
        return other


def _assemble(
    traces: list[Callable[[Any], Any]], prior: Callable[[Any], Any], lower: Array, upper: Array
) -> Traced:
    def log_likelihood(point: Any) -> Any:
        total = traces[0](point)
        for trace in traces[1:]:
            total = point.__array_namespace__().where(total == -np.inf, total, total + trace(point))
        return total

    def log_posterior(point: Any) -> Any:
        xp, density = point.__array_namespace__(), prior(point)
        possible = xp.all((point >= lower) & (point <= upper)) & (density > -np.inf)
        return xp.where(possible, density + log_likelihood(point), -np.inf)

    return Traced(log_posterior, log_likelihood)
