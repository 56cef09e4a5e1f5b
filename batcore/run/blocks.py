"""Checking each block of draws that a sampler gives."""

import dataclasses
from typing import Any

import numpy as np

from batcore.errors import BackendError
from batcore.plugin.contract import Draws
from batcore.plugin.posterior import Posterior
from batcore.plugin.registry import Backend
from batcore.run.calling import checked_integral, sentences
from batcore.stats.types import Array


def checked_block(sampler: Backend, posterior: Posterior, block: Any, chains: int | None) -> Draws:
    """Return the block with arrays of its own and its log-posterior, or say how it is malformed."""

    def refuse(what: str) -> BackendError:
        return BackendError(f"{sampler} gave malformed Draws: {what}.")

    def array(name: str, values: Any, dtype: Any = float) -> Array:
        try:
            found = np.array(values, dtype=dtype)
        except (TypeError, ValueError):
            raise refuse(f"{name} is not an array of numbers") from None
        if found.dtype.kind not in "biuf":
            raise refuse(f"{name} is not an array of numbers")
        if name != "points" and found.shape != points.shape[:2]:
            raise refuse(f"{name} has the shape {found.shape}, not {points.shape[:2]}")
        return found

    if not isinstance(block, Draws):
        raise BackendError(f"{sampler} must return or yield Draws, but gave {type(block).__name__}.")
    points = array("points", block.points)
    if (
        points.ndim != 3
        or points.shape[2] != posterior.dim
        or not len(points)
        or chains not in (None, len(points))
    ):
        raise refuse(
            f"points has the shape {points.shape}, not ({chains or 'chains'}, draws, {posterior.dim})"
        )
    if not (inside := posterior.priors.contains(points)).all():
        where = posterior.layout.describe(points[~inside][0])
        raise refuse(f"a point is not finite, or outside the priors' ranges: {where}")
    weights = None if block.weights is None else array("weights", block.weights)
    if weights is not None and not np.all((weights >= 0) & (weights < np.inf)):
        raise refuse("a weight is negative or not finite")
    if block.log_posterior is None:
        log_posterior = posterior.log_posterior(points.reshape(-1, posterior.dim)).reshape(points.shape[:2])
    else:
        log_posterior = array("log_posterior", block.log_posterior)
    problems = sentences(block.problems)
    impossible = ~np.isfinite(log_posterior) & (True if weights is None else weights > 0)
    if impossible.any() and not block.warmup:
        problems += ("Some draws lie where the posterior is zero.",)
    return dataclasses.replace(
        block,
        points=points,
        log_posterior=np.where(log_posterior < np.inf, log_posterior, -np.inf),
        weights=weights,
        evidence=None if block.evidence is None else checked_integral(sampler, block.evidence),
        statistics={
            str(name): array(f"the statistic {name!r}", v, None) for name, v in block.statistics.items()
        },
        problems=problems,
        doubts=sentences(block.doubts),
    )
