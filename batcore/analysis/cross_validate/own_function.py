"""Checking a result against the user's own function, which no engine and no compiled form can have spoilt.

First the stored log-posterior must be the function's value. Then each draw takes one Metropolis step under it.
If the draws follow it, detailed balance makes every accepted step as likely as its reverse, so neither the
log-posterior nor any parameter may drift. This test is our own. It also sees a region that all the engines left out,
if that borders on the draws: steps go in, and none come back.
"""

import functools
import math
import statistics

import numpy as np

from batcore.model.model import Model, parameters_of
from batcore.results.marginal import estimates_of
from batcore.results.record import shape_of
from batcore.results.result import Result
from batcore.stats.circle import shortest, wrapped
from batcore.stats.types import Array

# Each costs two calls of the function. A black box gets no more than this share of the calls that its run made.
MOST_DRAWS, FEWEST_DRAWS, SHARE_OF_EVALUATIONS = 1000, 20, 0.025
# A log-posterior that is off by this changes the density by 1 %. Less can be rounding, as in single precision.
TOLERANCE, RELATIVE_TOLERANCE = 0.01, 1e-6
FALSE_ALARMS = 1e-4  # For one result.
# Steps are this multiple of the difference of two draws, over the root of the dimension: ter Braak's 2.38 / √2
# (2006, Statistics and Computing 16, 239), and a third of that for posteriors that are far from Gaussian.
STEP_SIZES = (1.7, 0.6)


def contradiction(result: Result, model: Model, rng: np.random.Generator) -> str | None:
    """Say how the draws contradict the function; "" if they do not; None if the function's values are random."""
    parameters = parameters_of(model)
    layout = parameters.layout
    function = functools.partial(parameters.log_posterior, model.log_prior, model.likelihood, forgive="all")

    def draws_at(rows: Array) -> Array:
        at = np.unravel_index(rows, shape_of(result))
        return layout.join({name: result.draws[name][at] for name in layout.shapes}, rows.shape)

    size, n = math.prod(shape_of(result)), _affordable_draws(result, layout.labels)
    extremes = [
        pick(result[label].draws) for label in layout.labels[:FEWEST_DRAWS] for pick in (np.argmin, np.argmax)
    ]
    rows = np.concatenate([np.linspace(0, size - 1, n).astype(int), extremes])
    points = draws_at(rows)
    values = function(points)
    if not np.allclose(function(points[:3]), values[:3], rtol=1e-12, atol=TOLERANCE / 100):
        return None
    stored = values if result.log_posterior is None else result.log_posterior.ravel()[rows]
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isfinite(values), stored - values, np.inf)
        # An engine may leave out a constant, which matters only to an evidence.
        has_own_evidence = result.evidence is not None and "compiled" in result.info
        gaps = np.abs(gaps - (0 if has_own_evidence else np.median(gaps)))
    if not (gaps < TOLERANCE + RELATIVE_TOLERANCE * np.abs(values)).all():
        worst = np.argmax(gaps)
        return (
            f"At {layout.describe(points[worst], digits=6)} it gives the log-posterior {values[worst]:.8g}"
            + (f", and the run has {stored[worst]:.8g}." if np.isfinite(values[worst]) else ".")
        )

    steps = draws_at(rng.integers(size, size=n)) - draws_at(rng.integers(size, size=n))
    circles = np.flatnonzero(parameters.periods)
    starts, periods = parameters.priors.lower[circles], parameters.periods[circles]
    steps[:, circles] = shortest(steps[:, circles], periods)
    steps *= rng.choice(STEP_SIZES, (n, 1)) / math.sqrt(layout.dim)
    # Rounded at random, which keeps a step as likely as its reverse and lets small ones count.
    is_whole = layout.is_integer
    steps[:, is_whole] = np.floor(steps[:, is_whole] + rng.random((n, is_whole.sum())))
    moved = points[:n] + steps
    moved[:, circles] = wrapped(moved[:, circles], starts, periods)
    gains = function(moved) - values[:n]
    accepted = gains > -rng.standard_exponential(n)
    # Bounded, and odd in the step. So their sum over the root of their squares has tails no heavier than a Gaussian's.
    scales = np.median(np.abs(steps), axis=0) + 1e-300
    changes = np.tanh(np.column_stack([gains / 2, steps / scales / 2])[accepted])
    drifts = changes.sum(axis=0) / np.sqrt(np.square(changes).sum(axis=0) + 1e-300)
    worst = np.argmax(np.abs(drifts))
    if abs(drifts[worst]) < -statistics.NormalDist().inv_cdf(FALSE_ALARMS / 2 / drifts.size):
        return ""
    what, way = ("the log-posterior", *layout.labels)[worst], "up" if drifts[worst] > 0 else "down"
    return f"A Metropolis step under it moves {what} {way}, by {abs(drifts[worst]):.1f} standard errors."


def _affordable_draws(result: Result, labels: tuple[str, ...]) -> int:
    """At most every second effective draw, so that they are nearly independent."""
    most = min(MOST_DRAWS, *(estimates_of(result[label]).usable_ess / 2 for label in labels))
    if result.info.get("compiled") is False:
        most = min(most, SHARE_OF_EVALUATIONS * result.info.get("evaluations", math.inf))
    return max(int(most), FEWEST_DRAWS)
