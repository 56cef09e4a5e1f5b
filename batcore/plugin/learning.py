"""What is learnt of a mapped model before its run: where to cut each circle, and how far the data pin each group.

Both only choose coordinates, so neither can change the posterior. They are the same for every seed.
"""

import contextlib
import math
from typing import Any

import numpy as np

from batcore.model.coordinates import Coordinates, Learnt, MappedCoordinates
from batcore.model.linked_priors import Part
from batcore.model.priors.dependent import Shifted
from batcore.plugin.budget import BudgetSpent
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.climbing import Climber
from batcore.plugin.toolkit.search import search
from batcore.stats.derivatives import along_axes
from batcore.stats.types import Array

# A short climb is enough, since a Newton step from its end is exact for a Gaussian measurement.
CLIMBS, STEPS = 2, 60
# The step of that Newton step's differences, in units of the prior's width.
DIFFERENCE = 0.05
# A group is pinned if the data's precision exceeds this many times the prior's. Far below, it is left alone.
PINNED, UNINFORMED = 1.0, 0.01
SEAM_PLACES = 64
# Of a budget of evaluations.
SHARE_FOR_LEARNING = 0.15


def has_lessons(coordinates: Coordinates) -> bool:
    return isinstance(coordinates, MappedCoordinates) and bool(_circles(coordinates) or _groups(coordinates))


def learn(posterior: Posterior) -> Learnt:
    """From the posterior in coordinates that have learnt nothing."""
    coordinates = posterior.coordinates
    assert isinstance(coordinates, MappedCoordinates)
    kept = (1 - SHARE_FOR_LEARNING) * posterior.limit if posterior.limit < math.inf else 0
    learnt: dict[str, Any] = {}
    with (
        posterior.exploring(),
        np.errstate(all="ignore"),
        posterior.keeping(kept),
        contextlib.suppress(BudgetSpent),
    ):
        learnt |= _turns(posterior, _circles(coordinates))
        learnt |= _pins(posterior, coordinates)
    return learnt


def _circles(coordinates: MappedCoordinates) -> list[Part]:
    return [part for part in coordinates.linked.parts if part.map and part.map.period]


def _groups(coordinates: MappedCoordinates) -> list[Part]:
    """The lowest level of each hierarchy. The levels above meet the data only through it."""
    linked = coordinates.linked
    return [
        part
        for part in linked.parts
        if isinstance(part.map, Shifted) and not linked.parents & set(part.names)
    ]


def _turns(posterior: Posterior, circles: list[Part]) -> Learnt:
    """Each seam goes where it is furthest from the peaks. The old seam may have cut one in two: no matter."""
    if not circles:
        return {}
    peaks = search(posterior, np.random.default_rng(0)).peaks
    # Light peaks count for more than their mass, since a seam through one would still hinder a chain.
    weights = np.exp([0.3 * (peak.log_mass - peaks[0].log_mass) for peak in peaks])
    places = posterior.layout.split(
        posterior.unconstrained.to_points(np.array([peak.center for peak in peaks]))
    )
    learnt = {}
    for part in circles:
        assert part.map and part.map.period
        turns = np.arange(SEAM_PLACES) / SEAM_PLACES
        gaps = (places[part.key][..., None] - part.map.lower) / part.map.period - turns
        nearness = np.tensordot(weights, np.exp(4 * np.cos(2 * np.pi * gaps)), 1)
        learnt[part.key] = {"turn": np.asarray(part.map.period * turns[nearness.argmin(axis=-1)])}
    return learnt


def _pins(posterior: Posterior, coordinates: MappedCoordinates) -> Learnt:
    """Read the likelihood as a Gaussian measurement of each group, from its slope and curvature near its top."""
    if not (groups := _groups(coordinates)):
        return {}
    screened, space = posterior.screened, posterior.unconstrained
    starts = space.from_points(screened.points[np.argsort(-screened.values)[:CLIMBS]])
    climbs = Climber(posterior).climb_with(starts, coordinates.is_discrete, STEPS)
    point = space.to_points(climbs.points[np.argmax(climbs.values)])
    values, learnt = coordinates.at_batch(point[None])[0], {}
    for part in groups:
        assert isinstance(part.map, Shifted)
        columns = posterior.layout.slices[part.key]
        slopes, bends = _slopes_and_bends(posterior, point, columns)
        if bends.max() > PINNED:
            prior = part.map.stretch(*coordinates.linked.arguments(part.map, values))
            location, scale = (
                np.broadcast_to(v, (1, *part.map.shape)).ravel() for v in (prior.location, prior.scale)
            )
            precision = bends / scale**2
            pull = slopes / scale + precision * (location + scale * point[columns])
            learnt[part.key] = {
                "precision": precision.reshape(part.map.shape),
                "pull": pull.reshape(part.map.shape),
            }
    return learnt


def _slopes_and_bends(posterior: Posterior, point: Array, columns: slice) -> tuple[Array, Array]:
    assert posterior.likelihood is not None
    sides = [along_axes(point[None], point[None] + sign * DIFFERENCE)[0, columns] for sign in (-1, 1)]
    posterior.require_room(1 + 2 * len(sides[0]))
    values = posterior.likelihood.values(np.concatenate([point[None], *sides]), "all")
    posterior.evaluations += len(values)
    below, above = values[1:].reshape(2, -1) - values[0]
    bends = -(below + above) / DIFFERENCE**2
    is_usable = (bends > UNINFORMED) & (bends < np.inf)
    return np.where(is_usable, (above - below) / (2 * DIFFERENCE), 0), np.where(is_usable, bends, 0)
