"""One run of dynesty's static nested sampler, on the prior's unit cube."""

import contextlib
import copy
import itertools
import math
import types
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import dynesty
import numpy as np

from batcore.plugin import Array, BackendError, Integral, Target
from batcore_dynesty.settings import Settings
from batcore_dynesty.slices import QueuedSlices

# By whether the likelihood is compiled.
MOST_PRIOR_DRAWS = {True: 20_000_000, False: 2_000_000}
# Within this of 1, floats no longer resolve the cube. A thousandth of the posterior may lie there.
CUBE_EDGE, EDGE_SHARE = 1e-14, 1e-3


class Outcome(NamedTuple):
    points: Array
    log_posterior: Array
    weights: Array
    integral: Integral


class Run:
    """dynesty is shown only the part of the prior in which the likelihood is not zero."""

    def __init__(self, target: Target, rng: np.random.Generator, settings: Settings):
        self._target, self._settings = target, settings
        live, values, self._log_share, self._share_error = self._first_points(rng)
        # dynesty fits a `bound` that is an object in place, so each run needs its own.
        options = copy.deepcopy(settings.of_sampler)
        is_queued = options["sample"] == "rslice" and "periodic" not in options
        if is_queued:
            slices = options.pop("slices", 3 + target.dim)
            options["sample"] = QueuedSlices(slices=slices, of_batch=lambda u: self._log_likelihood(u))
            # Slices need the bound only for their directions, and updating it is most of a run's time.
            options.setdefault("update_interval", 4.0 * slices)
        options.setdefault("queue_size", max(settings.nlive // 4, 1) if is_queued else 1)
        with _quiet():
            self._sampler = dynesty.NestedSampler(
                lambda u: float(self._log_likelihood(u[None])[0]),
                lambda u: u,
                target.dim,
                nlive=settings.nlive,
                live_points=[live, live.copy(), values],
                rstate=rng,
                pool=types.SimpleNamespace(map=map),
                **options,
            )
            # dynesty divides by this count, which it leaves at zero when it is given the live points.
            self._sampler.ncall = settings.nlive
            if "first_update" not in options and (is_queued or self._log_share < 0):
                # Until it has a bound, dynesty tries points of the whole cube, one at a time.
                self._sampler.update_bound_if_needed(-np.inf, force=True)
        self._iterations = self._sampler.sample(save_bounds=False, **settings.of_run)
        self._log_remainder = math.inf

    def advance(self) -> bool:
        """Replace some of the live points. Return False once the run is over."""
        with _quiet():
            steps = list(itertools.islice(self._iterations, max(self._settings.nlive // 4, 1)))
        self._log_remainder = steps[-1].delta_logz if steps else self._log_remainder
        return bool(steps)

    def live(self) -> tuple[Array, Array]:
        return self._as_draws(self._sampler.live_u, self._sampler.live_logl)

    def finish(self) -> Outcome:
        while self.advance():
            pass
        is_flat = np.ptp(self._sampler.live_logl) == 0
        with _quiet():
            self._sampler.add_final_live(print_progress=False)
            results = self._sampler.results
        weights = results.importance_weights()
        problems = []
        if not is_flat and self._log_remainder > max(10 * self._settings.of_run["dlogz"], 1):
            problems.append("A run was cut short, before it had reached most of the posterior.")
        if (at_edge := weights @ (results.samples_u > 1 - CUBE_EDGE) > EDGE_SHARE).any():
            problems.append(
                f"The posterior of {self._target.names[np.argmax(at_edge)]} lies too far out in its prior's "
                "tail for nested sampling. Widen that prior, or use another backend."
            )
        # dynesty's quadrature leaves out about one live point's volume at each end.
        error = math.hypot(results.logzerr[-1], self._share_error, 1.5 / self._settings.nlive)
        integral = Integral(float(results.logz[-1]) + self._log_share, error, problems)
        return Outcome(*self._as_draws(results.samples_u, results.logl), weights, integral)

    def _log_likelihood(self, u: Array) -> Array:
        return self._target.log_likelihood(self._target.from_unit_cube(u))

    def _as_draws(self, u: Array, log_likelihood: Array) -> tuple[Array, Array]:
        points = self._target.from_unit_cube(u)
        return points, log_likelihood + self._target.log_prior(points)

    def _first_points(self, rng: np.random.Generator) -> tuple[Array, Array, float, float]:
        """Return possible prior draws, their values, the log of their share of all draws, and its error."""
        nlive, dim = self._settings.nlive, self._target.dim
        live, values, tried = np.empty((0, dim)), np.empty(0), 0
        while len(live) < nlive:
            if tried >= MOST_PRIOR_DRAWS[self._target.is_compiled]:
                raise BackendError(
                    f"Nested sampling needs {nlive} prior draws where the likelihood is not zero, and found "
                    f"{len(live)} among {tried:,}. Narrow the priors, or use another backend."
                )
            u = rng.random((min(max(tried, nlive), 100_000), dim))
            found = self._log_likelihood(u)
            live, values = (
                np.concatenate([live, u[found > -np.inf]]),
                np.append(values, found[found > -np.inf]),
            )
            tried += len(u)
        share = len(live) / tried
        return live[:nlive], values[:nlive], math.log(share), math.sqrt((1 - share) / len(live))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="dynesty|scipy.cluster")
        yield
