"""Single events, without bins.

The log-likelihood is the sum of the log density at the events, and the density is normalised by quadrature. Its
value says nothing of the goodness of fit (Heinrich, arXiv:physics/0310167), so events are scored by the A² of
Anderson and Darling, J. Am. Stat. Assoc. 49 (1954) 765.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from batcore.errors import DataError
from batcore.model.likelihoods import checks
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.fit import CurveFit, ScoreSampler, require_possible
from batcore.model.likelihoods.mesh import Axis
from batcore.model.likelihoods.points import Points
from batcore.model.likelihoods.poisson import HUGE, TINY, Counts, log_poisson, possible_means
from batcore.model.likelihoods.quadrature import ORDER, coarseness_problems, refinement, subdivide
from batcore.model.likelihoods.watched import Watched
from batcore.model.units import in_one_unit
from batcore.stats.types import Array

# With eight nodes each, these resolve a peak as narrow as 1/600 of the range even where no events lie.
_DEFAULT_STEPS = 128
# The distribution of A² depends on the number of events by about 0.04 / n in probability.
_MOST_SIMULATED_EVENTS = 200
# An event that was rounded onto a limit would make A² infinite. It is moved inside by this share of the mean gap
# between events, a distance at which one data set in 5,000 has a true event.
_LEAST_SHARE = 1e-4


class _EventData:
    def __init__(self, events: Any, limits: Any, steps: int, extended: bool) -> None:
        (events, limits), unit = in_one_unit({"events": events, "limits": limits}, DataError)
        self.units = unit, None
        self.events = checks.finite_array("events", events, allow_empty=extended)
        checks.require_flat("events", self.events)
        self.limits = lower, upper = _checked_limits(limits)
        is_inside = (self.events >= lower) & (self.events <= upper)
        checks.require("events", self.events, is_inside, f"events must be within the limits {self.limits}")
        self.axis = Axis(self.limits, self.events)
        self.mesh = self.axis.mesh(self.events, steps)
        self.nodes, self.weights = (checks.read_only(rows.ravel()) for rows in self.axis.rule(self.mesh))

    def fine_mesh(self) -> Array:
        return subdivide(self.mesh, refinement(self.mesh.size))


class UnbinnedFit(CurveFit):
    """Events drawn from a density proportional to ``f(x, **parameters)`` between two limits.

    A density that is negative anywhere between the limits is impossible: the log-likelihood is −∞.

    Parameters
    ----------
    f : callable
        Takes an array of positions, then the parameters by name. It need not be normalised.
    events : array_like
        The position of each event.
    limits : (float, float)
        The range in which events were recorded. Either end may be infinite.
    extended : bool
        If true, `f` is in events per unit of x, and its integral ν is the Poisson mean of their number.
        The log-likelihood is then Σ ln f − ν − ln n!, and there may be no events at all.
    steps : int, optional
        `f` is integrated in this many steps of eight Gauss–Legendre nodes, 128 by default, which are
        halved where events crowd. A run reports a problem if a finer rule would change the likelihood.

    Raises
    ------
    DataError
        Naming the first event that is at fault.

    Examples
    --------
    >>> fit = bat.UnbinnedFit(lambda t, tau: np.exp(-t / tau), [0.5, 1.5, 4.0], limits=(0, np.inf))
    >>> print(f"{fit(tau=2):.4f}, {-3 * np.log(2) - 3:.4f}")
    -5.0794, -5.0794
    """

    _measured = "events"

    def __init__(
        self,
        f: Callable[..., Any],
        events: Any,
        limits: Any,
        extended: bool = False,
        *,
        steps: int | None = None,
    ) -> None:
        super().__init__(f)
        self._extended = bool(extended)
        self._steps = checks.check_steps(steps) or _DEFAULT_STEPS
        self._data = Watched(_EventData, events, limits, self._steps, self._extended)

    @property
    def events(self) -> Array:
        """The position of each event."""
        return self._data.get().events

    @property
    def limits(self) -> tuple[float, float]:
        """The range in which events were recorded."""
        return self._data.get().limits

    def __call__(self, /, **parameters: Any) -> float:
        data = self._data.get()
        return self._log_likelihood(data.events, data.nodes, data.weights, parameters)

    def curve(self, x: Any, /, **parameters: Any) -> Array:
        """Return the density at `x`: `f` itself if the fit is extended, and otherwise normalised to 1."""
        norm = 1.0 if self._extended else self._integrals(self._data.get().mesh, parameters).sum()
        return super().curve(x, **parameters) / norm

    def points(self, /, **parameters: Any) -> Points:
        """Return a histogram of the events and its expectation, in the units of `curve`, and the pulls."""
        data = self._data.get()
        reach = (
            (data.events.min(), data.events.max()) if data.events.size else data.axis.to_x(data.mesh[[1, -2]])
        )
        span = np.where(np.isfinite(data.limits), data.limits, reach)
        bins = int(np.clip(2 * data.events.size**0.4, 5, 100))
        counts, edges = np.histogram(data.events, bins, range=tuple(span))
        shares, total = self._cumulative(edges, parameters)
        means = np.diff(shares) * (total if self._extended else data.events.size)
        widths = np.diff(edges)
        label, unit = (
            ("Events per unit x", 1) if self._extended else ("Probability density", data.events.size)
        )
        return Counts(counts).points(edges[:-1] + widths / 2, widths / 2, means, label, unit * widths)

    def problems(self, /, **parameters: Any) -> list[str]:
        """Return a sentence if the integral between the limits is too coarse at these parameters."""
        data = self._data.get()
        nodes, weights = data.axis.rule(data.fine_mesh())
        finer = self._log_likelihood(data.events, nodes.ravel(), weights.ravel(), parameters)
        return coarseness_problems(f"The normalisation of {self!r}", self(**parameters), finer, self._steps)

    @property
    def _scores_likelihood(self) -> bool:  # type: ignore[override]
        return self._extended

    @property
    def _ensemble_cost(self) -> int:
        return 3 * min(self._size + 1, _MOST_SIMULATED_EVENTS)

    def _log_likelihood(self, events: Array, nodes: Array, weights: Array, parameters: Parameters) -> Any:
        at_nodes = self._evaluate(nodes, nodes.shape, parameters)
        integral = np.sum(at_nodes * weights)
        total = np.where(np.min(at_nodes) < 0, -np.inf, 0.0)
        if events.size:
            at_events = self._evaluate(events, events.shape, parameters)
            total = total + np.sum(np.where(at_events < TINY, -np.inf, _safe_log(at_events)))
        if self._extended:
            return total - np.maximum(integral, 0.0) - math.lgamma(events.size + 1)
        is_unusable = np.logical_or(integral < TINY, integral > HUGE)
        return total + np.where(is_unusable, -np.inf, -events.size * _safe_log(integral))

    def _impossible(self, parameters: Parameters) -> Any:
        return self._size > 0 and self._evaluate(self.events, self.events.shape, parameters) < TINY

    def _integrals(self, edges: Array, parameters: Parameters, order: int = ORDER) -> Array:
        """Return the integral of `f` over each step between these edges, which are in the axis's t."""
        nodes, weights = self._data.get().axis.rule(edges, order)
        density = np.asarray(self._evaluate(nodes.ravel(), (nodes.size,), parameters))
        return np.sum(density.reshape(weights.shape) * weights, axis=1)

    def _cumulative(self, x: Array, parameters: Parameters) -> tuple[Array, float]:
        """Return the share of the integral that lies below each x, and the whole integral."""
        data = self._data.get()
        t = data.axis.to_t(x)
        edges = np.union1d(data.mesh, t)
        below = np.append(0, np.cumsum(self._integrals(edges, parameters)))
        return below[np.searchsorted(edges, t)] / max(below[-1], TINY), float(below[-1])

    def _with_data(self, measured: Any) -> Self:
        return type(self)(self.f, measured, self.limits, self._extended, steps=self._steps)

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        data = self._data.get()
        edges = data.fine_mesh()
        # Events are spread evenly within a fine step, so more nodes in it would gain nothing.
        masses = self._integrals(edges, parameters, order=2)
        require_possible(masses, (masses >= 0) & (masses < HUGE), "the integral of f over a step", parameters)
        below = np.append(0, np.cumsum(masses))
        if self._extended:
            size = int(rng.poisson(possible_means(below[-1], parameters)))
        else:
            size = data.events.size
            require_possible(below[-1], below[-1] > 0, "the integral of f", parameters)
        return np.clip(data.axis.to_x(np.interp(rng.uniform(0, below[-1], size), below, edges)), *data.limits)

    def _score(self, parameters: Parameters) -> float:
        """Return −A², plus the log-probability of the number of events if the fit is extended.

        The likelihood itself has no power here: once fitted, it is typical for almost any events.
        """
        shares, total = self._cumulative(np.sort(self.events), parameters)
        score = -float(_anderson_darling(shares))
        return score + float(log_poisson(shares.size, total)) if self._extended else score

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        mean = float(self._integrals(self._data.get().mesh, parameters).sum())
        extended, observed = self._extended, self._size

        def draw_scores(rng: np.random.Generator, size: int) -> Array:
            counts = rng.poisson(mean, size) if extended else np.full(size, observed)
            scores = log_poisson(counts, mean) if extended else np.zeros(size)
            simulated = np.minimum(counts, _MOST_SIMULATED_EVENTS)
            # Under the model the events' cumulative shares are uniform, whatever the curve.
            for count in np.unique(simulated):
                chosen = simulated == count
                scores[chosen] -= _anderson_darling(np.sort(rng.random((chosen.sum(), count))))
            return scores

        return draw_scores


def _checked_limits(limits: Any) -> tuple[float, float]:
    try:
        lower, upper = map(float, limits)
    except (TypeError, ValueError) as error:
        raise DataError(f"limits must be a pair of numbers (lower, upper), but is {limits!r}.") from error
    if not lower < upper:
        raise DataError(f"limits must have lower < upper, but is {lower, upper}.")
    return lower, upper


def _safe_log(values: Any) -> Any:
    return np.log(np.minimum(np.maximum(values, TINY), HUGE))


def _anderson_darling(shares: Array) -> Array:
    """Return A² of sorted cumulative shares, along the last axis. It is 0 for no events."""
    count = shares.shape[-1]
    margin = _LEAST_SHARE / max(count, 1)
    shares = np.clip(shares, margin, 1 - margin)
    weights = (2 * np.arange(count) + 1) / max(count, 1)
    return -count - np.log(shares) @ weights - np.log1p(-shares) @ weights[::-1]
