"""Independent runs of nested sampling, and what they say together.

A run keeps replacing the lowest of its live points by a prior draw of higher likelihood. Each step shrinks the prior
volume by a known factor on average, which gives ln Z and the points' weights: Skilling, "Nested sampling for general
Bayesian computation" (2006).
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from batcore.plugin import Array, Draws, Integral, Target, requires, whole_number

if TYPE_CHECKING:
    from batcore_dynesty.run import Outcome

# Runs whose ln Z scatter so widely less often than this have not found the same posterior.
RAREST_SCATTER = 1e-4


@requires("dynesty", "batcore_dynesty.guard", extra="dynesty")
def nested_sampler(
    target: Target, rng: np.random.Generator, *, chains: int = 4, draws: int | None = None, **options: Any
) -> Iterator[Draws]:
    """dynesty's nested sampling, with one independent run for each chain.

    Parameters
    ----------
    draws
        If a run gives fewer weighted draws than this, each chain gets further runs.
    **options
        Those of `dynesty.NestedSampler` and its `run_nested`, such as `nlive`, `sample`, `bound` and `dlogz`.

    References
    ----------
    Speagle, "dynesty: A Dynamic Nested Sampling Package for Estimating Bayesian Posteriors and Evidences",
    arXiv:1904.02180.
    """
    from batcore_dynesty.run import Run
    from batcore_dynesty.settings import read_settings

    settings = read_settings(target.dim, options)
    target.require_proper("Nested sampling")
    integrals: list[Integral] = []
    made = 0
    while made < (draws or 1):
        runs = [Run(target, child, settings) for child in rng.spawn(chains)]
        while any([run.advance() for run in runs]):  # noqa: C419
            points, values = map(np.array, zip(*(run.live() for run in runs), strict=True))
            yield Draws(points, log_posterior=values, warmup=True)
        outcomes = [run.finish() for run in runs]
        integrals += [outcome.integral for outcome in outcomes]
        evidence = _combined(integrals)
        points, values, weights = _padded(rng, outcomes)
        made += points.shape[1]
        yield Draws(
            points,
            log_posterior=values,
            weights=weights,
            evidence=evidence,
            doubts=evidence.problems,
            info={"nlive": settings.nlive, "log_evidences": [run.log_evidence for run in integrals]},
        )


@requires("dynesty", "batcore_dynesty.guard", extra="dynesty")
def nested_integrator(
    target: Target, rng: np.random.Generator, *, chains: int = 4, **options: Any
) -> Integral:
    """dynesty's nested sampling, averaged over independent runs.

    `chains` is the number of runs. The other options are those of the sampler.
    """
    from batcore_dynesty.run import Run
    from batcore_dynesty.settings import read_settings

    settings = read_settings(target.dim, options)
    target.require_proper("Nested sampling")
    children = rng.spawn(whole_number("chains", chains))
    return _combined([Run(target, child, settings).finish().integral for child in children])


def _combined(runs: list[Integral]) -> Integral:
    """The mean ln Z, with the runs' own errors or their scatter, whichever is larger."""
    from scipy.special import chdtrc

    values, count = np.array([run.log_evidence for run in runs]), len(runs)
    variance = float(np.mean([run.error**2 for run in runs]))
    problems = [problem for run in runs for problem in run.problems]
    if count > 1:
        scatter = float(values.var(ddof=1))
        if chdtrc(count - 1, (count - 1) * scatter / variance) < RAREST_SCATTER:
            problems.append(
                f"The runs disagree: ln Z ranges from {values.min():.2f} to {values.max():.2f}, "
                f"with errors of {math.sqrt(variance):.2f}. Raise nlive."
            )
        variance = max(variance, scatter)
    return Integral(float(values.mean()), math.sqrt(variance / count), tuple(dict.fromkeys(problems)))


def _padded(rng: np.random.Generator, outcomes: list["Outcome"]) -> tuple[Array, Array, Array]:
    """Shuffle each run, and repeat some of its points with no weight to make the lengths equal."""
    length = max(len(outcome.weights) for outcome in outcomes)
    chains = []
    for points, values, weights, _ in outcomes:
        order = rng.permutation(length)
        rows = order % len(weights)
        chains.append((points[rows], values[rows], np.where(order == rows, weights[rows], 0.0)))
    points, values, weights = map(np.array, zip(*chains, strict=True))
    return points, values, weights
