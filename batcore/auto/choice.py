"""The rules by which `auto` picks its engines. docs/choosing.md says them in words.

They look at the model and never at a clock, so a seed fixes the run. Their thresholds are practical choices: each
engine is exact, so a poor choice costs only time.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.plugin.stand_ins import stand_ins_around
from batcore.plugin.toolkit.peaks import Peak
from batcore.plugin.toolkit.search import search
from batcore.run.request import Attempt
from batcore.stats.types import Array

# Up to the first number of parameters `mixture` leads; up to the second it leads where gradients are no guide; and
# beyond the third it is not tried.
FEW_DIM, MIDDLING_DIM, MOST_MIXTURE_DIM = 12, 40, 120
# A second peak this far below the heaviest, in log mass, holds under 1 % as much.
MINOR_LOG_MASS = 5.0
# The search of a slow likelihood begins with this many climbs. It makes more while it is in doubt.
FEWEST_STARTS = 8
PROBES = 16
# The least draws of each of `mixture`'s chains, for a cheap likelihood. A solver has taken seconds to compile, so it
# draws for about as long again: for as long as the second number of cheap draws would take.
DRAWS, SOLVER_DRAWS = 20_000, 750_000
# A black box with fewer evaluations than `mixture` needs goes to the surrogate, up to this many parameters.
FEW_EVALUATIONS, MOST_SURROGATE_DIM = 20_000, 25


def attempts(
    posterior: Posterior,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int | None = None,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    evaluations: int | None = None,
) -> Iterator[Attempt]:
    """Picks an engine for the model, runs it until the numbers are precise, and tries another if it fails.

    Parameters
    ----------
    draws
        By default, as many as give each parameter 1,000 effective draws or more.
    evaluations
        The most evaluations of the likelihood, for all engines and checks together.
    """
    rules, dim = _Rules(posterior, rng, start), posterior.dim
    size = f"{dim:,} parameter{'s' * (dim > 1)}"
    is_frugal = not posterior.is_compiled and posterior.plan.limit <= FEW_EVALUATIONS
    if is_frugal and dim <= MOST_SURROGATE_DIM and not posterior.priors.improper:
        yield Attempt("surrogate", "the model is a black box with a small budget of evaluations", {}, 1, 1)
    elif obstacle := rules.obstacle_to_gradients():
        if dim <= MOST_MIXTURE_DIM:
            yield rules.mixture(f"the model has {size} and {obstacle}")
            yield rules.mixture("more particles find narrower modes", is_thorough=True)
        yield rules.metropolis(f"the model has {size} and {obstacle}")
    elif dim <= FEW_DIM or (dim <= MIDDLING_DIM and (obstacle := rules.roughness())):
        yield rules.mixture(
            f"the model has {size} and {obstacle}" if obstacle else f"the model has only {size}"
        )
        yield rules.nuts("gradients follow shapes that a mixture fits badly", is_thorough=True)
        yield rules.mixture("more particles find narrower modes", is_thorough=True)
    else:
        yield rules.nuts(f"the model has {size} and a gradient")
        yield rules.nuts("shorter steps and a longer warm-up follow tighter curves", is_thorough=True)
        if dim <= MOST_MIXTURE_DIM:
            yield rules.mixture("it weighs separate modes, and passes steps and walls")
        elif obstacle := rules.obstacle_to_gradients():
            yield rules.metropolis(f"the model has {size} and {obstacle}")


class _Rules:
    def __init__(self, posterior: Posterior, rng: np.random.Generator, start: Array | None):
        self._posterior, self._rng, self._start = posterior, rng, start
        self._peaks: list[Peak] = []
        self._doubt: str | None = None
        # A black box may be quick, for all that is known.
        self._is_slow = posterior.is_costly and posterior.is_compiled

    def obstacle_to_gradients(self) -> str | None:
        posterior = self._posterior
        if posterior.coordinates.is_discrete.any():
            return "whole numbers among them"
        if not posterior.is_compiled:
            return "is a black box"
        return None if all(term.traced() and term.has_gradient for term in posterior.terms) else "no gradient"

    def roughness(self) -> str | None:
        """What makes gradients a poor guide."""
        posterior, peaks = self._posterior, self._found_peaks()
        if len(peaks) > 1 and peaks[1].log_mass > peaks[0].log_mass - MINOR_LOG_MASS:
            return "separate modes"
        z = peaks[0].center + self._rng.standard_normal((PROBES, posterior.dim)) @ peaks[0].root.T
        with posterior.exploring():
            values = posterior.log_likelihood(points := posterior.unconstrained.to_points(z))
            if np.mean(values == -np.inf) > 0.25:
                return "a wall beside its peak"
            if (is_level := ~posterior.likelihood_gradient(points).any(axis=0)).any():
                others = np.where(is_level, posterior.draw_prior(self._rng, PROBES), points)
                return "steps" if np.any(posterior.log_likelihood(others) != values) else None
        return None

    def mixture(self, reason: str, is_thorough: bool = False) -> Attempt:
        posterior, effort = self._posterior, 4 if is_thorough else 1
        # Between the engine's defaults for a cheap likelihood and for a black box.
        particles = posterior.affordable(min(max(300 * posterior.dim, 1500), 4000), 150 + 50 * posterior.dim)
        options = {
            "particles": effort * particles,
            "tempering": is_thorough or not posterior.is_costly,
        }
        if self._is_slow:
            # A search takes half of all the evaluations here, so one that is sure is not repeated.
            self._found_peaks()
            posterior.shared_search.is_enough = not (is_thorough or self._doubt)
        stand_ins = stand_ins_around(posterior, self._found_peaks()) if posterior.priors.improper else None
        least = min(posterior.affordable(SOLVER_DRAWS if posterior.has_solver else DRAWS, 200), DRAWS)
        patience = posterior.affordable(DRAWS, 5120)
        return Attempt("mixture", reason, options, least, effort * patience, stand_ins)

    def nuts(self, reason: str, is_thorough: bool = False) -> Attempt:
        options = {"warmup": 1000, "target_accept": 0.97} if is_thorough else {}
        return Attempt(
            "nuts", reason, options, self._posterior.affordable(1000, 500), 2000 if is_thorough else 1000
        )

    def metropolis(self, reason: str) -> Attempt:
        steps = self._posterior.affordable(20_000, 2000)
        return Attempt("metropolis", reason, {"tune_every": 100, "max_prerun": steps}, 500, steps)

    def _found_peaks(self) -> list[Peak]:
        """The engine that follows is handed these, and so spared its own search."""
        posterior, shared = self._posterior, self._posterior.shared_search
        if not self._peaks:
            survey = search(posterior, self._rng, FEWEST_STARTS if self._is_slow else None, self._start)
            self._peaks, self._doubt = survey.peaks, survey.doubt
            if shared.is_allowed:
                shared.peaks, shared.is_made = self._peaks, True
        return self._peaks
