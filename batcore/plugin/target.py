"""The model as a plugin sees it: flat float64 arrays."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.errors import BackendError, ModelError
from batcore.model.model import Model
from batcore.plugin.posterior import Posterior
from batcore.plugin.screening import prepare
from batcore.plugin.spaces import StandardNormal, Unconstrained
from batcore.plugin.term import Term
from batcore.plugin.toolkit.peaks import Peak
from batcore.plugin.toolkit.search import search
from batcore.stats.frozen import read_only
from batcore.stats.types import Array


@dataclass(frozen=True)
class Traced:
    """`target.compiled`: JAX functions of one point, of shape (dim,), to use within `jax.enable_x64(True)`.

    Outside the priors' ranges `log_posterior` is −∞. Within them either function may give NaN or +∞,
    which the engine must reject. Report what it evaluated with `target.count`. `differentiate` is the
    compiler's: see `CompiledFunction`.

    Where a function is a `jax.tree_util.Partial`, its leaves are the data. An engine that passes those to its jitted
    code as arguments can use that code again for any function of an equal tree structure.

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
    differentiate: Callable[[Callable[[Any, Any], Any], int], Callable[[Array, int], Array]]


class Target:
    """A model's posterior on flat vectors of its free parameters. Batches have the shape (n, dim).

    Where a prior is periodic, discrete or joint, or depends on other parameters, the vectors hold free coordinates
    that the core maps to the user's parameters. A plugin need not know.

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

    Examples
    --------
    >>> from batcore.plugin import Target
    >>> target = Target(bat.Model(lambda x: -x, {"x": (0, 1)}))
    >>> target.log_posterior(np.array([[0.5], [2.0]]))
    array([-0.5, -inf])
    """

    def __init__(self, model: Model | Posterior):
        # The core prepares the posterior itself, and keeps it to judge the run by.
        self._posterior = model if isinstance(model, Posterior) else prepare(model)
        self._priors = self._posterior.priors
        self.names, self.dim = self._priors.layout.labels, self._priors.layout.dim
        self.lower, self.upper = read_only(self._priors.lower), read_only(self._priors.upper)
        self.scale = read_only(self._priors.scale)

    @property
    def evaluations(self) -> int:
        """The number of points at which the likelihood, or its gradient, has been evaluated."""
        return self._posterior.evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._posterior.evaluations = count

    @property
    def evaluations_left(self) -> float:
        """How many more a sampler may make, where the core holds a budget for it; else infinity."""
        posterior = self._posterior
        return (posterior.limit - posterior.reserved - posterior.evaluations) / posterior.calls_a_draw

    @property
    def is_compiled(self) -> bool:
        """Whether the likelihood is compiled, so that large batches are cheap."""
        return self._posterior.is_compiled

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` is compiled or the user's, and not numerical."""
        return self._posterior.has_gradient

    @property
    def prefers_gradient(self) -> bool:
        """Whether a method that can do without `gradient` gains by it. That of a small model's solver is too dear."""
        return self._posterior.prefers_gradient

    @property
    def is_costly(self) -> bool:
        """Whether evaluations take most of a run's time, as with any black box."""
        return self._posterior.is_costly

    @functools.cached_property
    def compiled(self) -> Traced | None:
        """The posterior as JAX functions, or None if some part of it is a black box."""
        terms = self._posterior.terms
        traces = [trace for term in terms if (trace := term.traced())]
        if len(traces) < len(terms):
            return None
        priors = [] if self._priors.is_constant else [self._prior_term()]
        binders = {term.partial for term in terms + priors}
        bind = binders.pop() if len(binders) == 1 else functools.partial
        prior = priors[0].traced() if priors else bind(_constant, float(self._priors.log_density_by_name()))
        if prior is None:
            return None
        compiler: Any = terms[-1].compiled
        likelihood = bind(_log_likelihood, traces)
        posterior = bind(_log_posterior, likelihood, prior, self.lower, self.upper)
        return Traced(posterior, likelihood, lambda *given: compiler.differentiate(*given))

    @property
    def unconstrained(self) -> Unconstrained:
        """The posterior in coordinates without bounds."""
        return self._posterior.unconstrained

    @functools.cached_property
    def standard_normal(self) -> StandardNormal:
        """The posterior in coordinates in which the prior is a standard normal. Needs proper priors."""
        self.require_proper("This backend")
        return StandardNormal(self._priors, self.log_likelihood, self._posterior.likelihood_gradient)

    def log_prior(self, points: Array) -> Array:
        """Return the log density of the separate priors."""
        return self._priors.log_density(self._batch(points))

    def log_likelihood(self, points: Array) -> Array:
        """Return the log-likelihood plus the joint prior term; −∞, unevaluated, outside the ranges."""
        return self._posterior.log_likelihood(self._batch(points))

    def log_posterior(self, points: Array) -> Array:
        """Return `log_prior` plus `log_likelihood`."""
        return self._posterior.log_posterior(self._batch(points))

    def gradient(self, points: Array) -> Array:
        """Return the gradient of `log_posterior`: the compiled one, else the user's, else a numerical one."""
        return self._posterior.gradient(self._batch(points))

    def draw_prior(self, rng: np.random.Generator, n: int) -> Array:
        """Return n draws from the separate priors; for a `Flat` one, from its starting range."""
        return self._posterior.draw_prior(rng, n)

    def draw_starts(self, rng: np.random.Generator, n: int) -> Array:
        """Return n prior draws at which the posterior is not zero."""
        found = np.empty((0, self.dim))
        for size in (n, 4 * n, 40 * n, 400 * n):
            points = self.draw_prior(rng, size)
            found = np.concatenate([found, points[np.isfinite(self.log_posterior(points))]])
            if len(found) >= n:
                return found[:n]
        known = self._posterior.screened.points
        return np.concatenate([found, known[rng.permutation(max(n, len(known))) % len(known)]])[:n]

    def from_unit_cube(self, u: Array) -> Array:
        """Map points of the unit cube to the prior, through each quantile function. Needs proper priors."""
        self.require_proper("This backend")
        return self._priors.from_unit_cube(np.clip(np.asarray(u, dtype=float), 1e-300, 1 - 2**-53))

    def require_proper(self, purpose: str) -> None:
        """Raise `ModelError`, naming the parameter and the purpose, if a prior is `Flat`."""
        self._priors.require_proper(purpose)

    def require_continuous(self, purpose: str) -> None:
        """Raise `ModelError`, naming the parameters and the purpose, if any is a whole number."""
        if names := sorted(self._posterior.parameters.layout.integers):
            raise ModelError(
                f"{purpose} needs continuous parameters, but {', '.join(map(repr, names))} takes whole numbers. "
                'Use backend="auto", "mixture" or "metropolis".'
            )

    def local_scales(self, point: Array) -> Array:
        """Return each parameter's width near a point, with the others held: the units for an optimiser."""
        return self._posterior.local_scales(point)

    def find_peaks(
        self, rng: np.random.Generator, starts: int | None = None, *, also_from: Array | None = None
    ) -> list[Peak]:
        """Return the maxima of `unconstrained`, heaviest first.

        The search climbs from `starts` draws and any given points, and goes on while it is in doubt.
        There may be none, as for the engine that `cross_validate` starts without this search.
        """
        shared = self._posterior.shared_search
        shared.was_asked = True
        if not shared.is_made:
            shared.peaks = search(self._posterior, rng, starts, also_from).peaks if shared.is_allowed else []
        shared.is_made = False
        return list(shared.peaks)

    def affordable(self, if_cheap: int, if_black_box: int) -> int:
        """Return a default number of evaluations between these two, by what the likelihood costs.

        It follows from the compiled form's size and not from a clock, so a seed still fixes the run.
        """
        return self._posterior.affordable(if_cheap, if_black_box)

    def count(self, evaluations: int, nans: int = 0) -> None:
        """Record the evaluations that an engine made through `compiled`, and how many gave NaN or +∞."""
        self._posterior.evaluations += int(evaluations)
        self._posterior.nans += int(nans)

    def exploring(self) -> contextlib.AbstractContextManager[None]:
        """Return a context for a search that strays far. Within it the likelihood's errors are −∞, and not counted."""
        return self._posterior.exploring()

    def _prior_term(self) -> Term:
        prior = self._posterior.term(self._priors.log_density_by_name, "prior")
        prior.try_compiling()
        prior.check(self._posterior.screened.points[:16], "math", relative=1e-9)
        return prior

    def _batch(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise BackendError(
                f"A target takes points of shape (n, {self.dim}), but was given {points.shape}."
            )
        return points


def _constant(value: Any, point: Any) -> Any:
    return value


def _log_likelihood(traces: list[Callable[[Any], Any]], point: Any) -> Any:
    total = traces[0](point)
    for trace in traces[1:]:
        total = point.__array_namespace__().where(total == -np.inf, total, total + trace(point))
    return total


def _log_posterior(
    log_likelihood: Callable[[Any], Any], prior: Callable[[Any], Any], lower: Any, upper: Any, point: Any
) -> Any:
    xp, density = point.__array_namespace__(), prior(point)
    possible = xp.all((point >= lower) & (point <= upper)) & (density > -np.inf)
    return xp.where(possible, density + log_likelihood(point), -np.inf)
