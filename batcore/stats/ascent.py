"""Climbing from many starts at once, by the quasi-Newton method BFGS.

Each climb keeps a square root of its inverse curvature (Brodlie, Gourlay and Greenstadt, "Rank-one and rank-two
corrections to positive definite matrices expressed in product form", 1973). Differences are taken along that root's
columns, and rescale them (Coope, "A conjugate direction implementation of the BFGS algorithm with automatic scaling",
1989), so a thin valley costs them no precision. SciPy's optimisers call their function one point at a time. Here all
the climbs share each call, so that a compiled likelihood, or a pool of workers, gets one large batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.stats.derivatives import BatchFunction
from batcore.stats.types import Array

# A climb that met an impossible point this few steps before its end is taken to have ended against a wall.
WALL_MEMORY = 8
# The lengths that are tried for each move, as multiples of the expected best.
LENGTHS = np.array([2.5, 1.0, 0.3])
# The most by which one measurement of the curvature may stretch or shrink a column.
_MOST_RESCALING = 3.0
# A whole number is moved by 1, 2, 4 and so on, so that a wide range takes few moves.
_STEP_DOUBLINGS, _MOST_WHOLE_STEPS = 16, 60


@dataclass
class Climbs:
    """Where each climb stands. `roots @ roots.mT` are rough inverse curvatures."""

    points: Array
    values: Array
    roots: Array
    blocked: Array
    unfinished: Array

    def __setitem__(self, rows: Array, other: "Climbs") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values

    @staticmethod
    def join(parts: list["Climbs"]) -> "Climbs":
        return Climbs(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def ascend(
    function: BatchFunction,
    starts: Array,
    *,
    steps: int,
    tolerance: float,
    roots: Array | None = None,
    held: Any = False,
    gradient: BatchFunction | None = None,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Climbs:
    """Maximise a log density without bounds, until less than `tolerance` is left to gain.

    The function must have its features within a few units. A climb stays in the span of its given `roots`, and
    leaves the coordinates that `held` marks as they are. In a slanted valley that is over 1 / sqrt(tolerance) times
    as long as it is wide, a climb may end on the floor, short of the top. `find_mode` goes on from there.
    """
    (n, dim), points = starts.shape, starts.copy()
    values = function(points)
    active = np.isfinite(values)
    calm, since_wall, fraction = np.zeros(n, dtype=int), np.full(n, steps + WALL_MEMORY), np.ones(n)
    slopes = np.zeros((n, dim))

    def probe(rows: Array, roots: Array) -> tuple[Array, Array]:
        if gradient:
            return np.vecmat(finite(gradient(points[rows])), roots), np.ones((len(rows), dim))
        # A large value has a large rounding error, which a longer step outweighs.
        step = math.sqrt(tolerance) / 4 + 1e-6 * np.sqrt(np.abs(values[rows]))
        return _differences(function, points[rows], values[rows], roots, step)

    with np.errstate(all="ignore"):
        rows = np.flatnonzero(active)
        if roots is None:
            roots = np.tile(np.eye(dim), (n, 1, 1))
            first, bends = _differences(
                function, points[rows], values[rows], roots[rows], np.full(len(rows), 1e-4)
            )
            roots[rows] /= np.sqrt(np.maximum(np.maximum(np.abs(bends), np.abs(first)), 1e-2))[:, None]
        roots = roots * np.logical_not(held)
        slopes[rows] = probe(rows, roots[rows])[0]
        for _ in range(steps):
            if not (rows := np.flatnonzero(active)).size or not may_go_on():
                break
            here, reach = points[rows], 2 + np.abs(points[rows])
            move = np.matvec(roots[rows], slopes[rows])
            share = fraction[rows] / np.maximum(LENGTHS[0] * (np.abs(move) / reach).max(axis=1), 1)
            tried = here[:, None] + finite(share[:, None, None] * LENGTHS[:, None] * move[:, None])
            found = function(tried.reshape(-1, dim)).reshape(len(rows), -1)
            best, top = found.argmax(axis=1), found.max(axis=1)
            gain, expected = top - values[rows], share * np.square(slopes[rows]).sum(axis=1)
            since_wall[rows] = np.where(np.isfinite(found[:, 1]), since_wall[rows] + 1, 0)
            # One small gain may be the fault of the metric, as on a ridge; three in a row are the top.
            calm[rows] = np.where(np.maximum(gain, expected) > tolerance, 0, calm[rows] + 1)
            active[rows], better = calm[rows] < 3, gain > 0
            fraction[rows] = np.where(better, np.minimum(fraction[rows] * 4, 1), fraction[rows] / 30)
            moved = rows[better]
            points[moved], values[moved] = tried[better, best[better]], top[better]
            if not (kept := better & active[rows]).any():
                continue
            moved, taken = rows[kept], (share * LENGTHS[best])[kept, None] * slopes[rows[kept]]
            new_slopes, bends = probe(moved, roots[moved])
            scales = np.where(bends > 0, np.clip(bends**-0.5, 1 / _MOST_RESCALING, _MOST_RESCALING), 1.0)
            root, slope = _updated(
                roots[moved] * scales[:, None],
                taken / scales,
                (slopes[moved] - new_slopes) * scales,
                new_slopes * scales,
            )
            grows = scales == _MOST_RESCALING
            # A flat direction is no wider than a few times the function's features.
            scales = 1 / np.maximum((np.abs(root) / (5 * reach[kept, :, None])).max(axis=1), 1)
            roots[moved], slopes[moved] = root * scales[:, None], slope * scales
            # While a column is far too short, small gains say nothing.
            calm[moved[(grows & (scales == 1)).any(axis=1)]] = 0
    return Climbs(points, values, roots, since_wall < WALL_MEMORY, active)


def polish(
    function: BatchFunction,
    starts: Array,
    lower: Array,
    upper: Array,
    scale: Array,
    *,
    steps: int,
    held: Any = False,
) -> tuple[Array, float]:
    """Return the highest maximum that the starts lead to within the bounds, and its value."""
    unfold, _, folded = fold(starts, lower, upper, scale)

    def folded_function(t: Array) -> Array:
        return function(unfold(t))

    climbs = ascend(folded_function, folded, steps=steps, tolerance=1e-9, held=held)
    best = int(np.argmax(climbs.values))
    top = climbs.points[best]
    if climbs.blocked[best]:
        top = _slide(folded_function, top, steps)
    candidates = np.concatenate([unfold(top[None]), starts])
    values = function(candidates)
    return snap_to_bounds(function, candidates[np.argmax(values)], float(values.max()), lower, upper, scale)


def step_integers(
    function: BatchFunction,
    point: Array,
    value: float,
    marked: Array,
    refit: Callable[[Array], tuple[Array, float]],
) -> tuple[Array, float]:
    """Move the marked coordinates by whole steps while that gains. `refit` climbs the others from the best moves."""
    steps = np.outer(2.0 ** np.arange(_STEP_DOUBLINGS), [-1, 1]).ravel()
    moves = (steps[:, None, None] * np.eye(len(point))[marked]).reshape(-1, len(point))
    for _ in range(_MOST_WHOLE_STEPS if len(moves) else 0):
        values = function(point + moves)
        best = np.argsort(-values)[:4]
        if not (best := best[values[best] > -np.inf]).size:
            break
        found, height = refit(point + moves[best])
        if not height > value + 1e-6:
            break
        point, value = found, height
    return point, value


def snap_to_bounds(
    function: BatchFunction, point: Array, value: float, lower: Array, upper: Array, scale: Array
) -> tuple[Array, float]:
    """Put each coordinate that is hard by a bound exactly on it, unless that is worse."""
    nearest = np.where(point - lower < upper - point, lower, upper)
    for column in np.flatnonzero((np.abs(point - nearest) < 1e-4 * scale) & (point != nearest)):
        trial = point.copy()
        trial[column] = nearest[column]
        found = float(function(trial[None])[0])
        if found >= value - 1e-10:
            point, value = trial, found
    return point, value


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _differences(
    function: BatchFunction, points: Array, values: Array, roots: Array, steps: Array
) -> tuple[Array, Array]:
    """The slope, and minus the second derivative, along each column of each root. A wall hides the latter."""
    n, dim = points.shape
    lengths = np.abs(roots).max(axis=1)
    # Short enough to be local, and long enough to move the point.
    shortest = 1e-13 * np.abs(points).max(axis=1, keepdims=True, initial=1e-100)
    steps = finite(np.clip(steps[:, None] * lengths, shortest, 1e-3) / lengths) + (lengths == 0)
    moves = roots.mT * steps[:, :, None]
    sides = points[:, None] + np.stack([-moves, moves])
    rises = function(sides.reshape(-1, dim)).reshape(2, n, dim) - values[:, None]
    possible, rises = np.isfinite(rises), finite(rises)
    slopes = (rises[1] - rises[0]) / (steps * np.maximum(possible.sum(axis=0), 1))
    return slopes, np.where(possible.all(axis=0), -rises.sum(axis=0) / steps**2, 0)


def _updated(roots: Array, move: Array, fall: Array, slopes: Array) -> tuple[Array, Array]:
    """BFGS's update of the roots and of the slopes along them, from a move and the fall of the slopes over it.

    Where the density curves upwards it has no answer, and longer steps are tried.
    """
    bend, square = np.vecdot(move, fall)[:, None], np.vecdot(move, move)[:, None]
    change = finite(np.where(bend > 0, move / np.sqrt(square) / np.sqrt(bend) - fall / bend, move / square))
    roots = roots + np.matvec(roots, move)[:, :, None] * change[:, None]
    return finite(roots), finite(slopes + change * np.vecdot(move, slopes)[:, None])


def fold(
    points: Array, lower: Array, upper: Array, scale: Array
) -> tuple[BatchFunction, BatchFunction, Array]:
    """Coordinates without bounds in which a maximum on a bound is an ordinary one, as Minuit's are.

    Returns the map from them, its derivative, and the coordinates of the points.
    """
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    both, neither = has_lower & has_upper, ~has_lower & ~has_upper
    origin = np.where(has_lower, lower, np.where(has_upper, upper, points[0]))
    unit = np.where(both, np.where(both, upper, 1) - origin, np.where(has_upper, -scale, scale))

    def unfold(t: Array) -> Array:
        return np.clip(origin + unit * np.where(neither, t, np.where(both, np.sin(t), t) ** 2), lower, upper)

    def slopes(t: Array) -> Array:
        return unit * np.where(neither, 1, np.where(both, np.sin(2 * t), 2 * t))

    reach = (points - origin) / unit
    root = np.sqrt(np.maximum(reach, 1e-24))
    return (
        unfold,
        slopes,
        np.where(neither, reach, np.where(both, np.arcsin(np.minimum(root, 1 - 1e-14)), root)),
    )


def _slide(function: BatchFunction, start: Array, steps: int) -> Array:
    """Follow a wall, such as a constraint, against which a gradient is no guide, by an evolution strategy.

    A cloud moves to its best quarter and takes their spread about its old centre, so it stretches along its way.
    """
    rng, dim = np.random.default_rng(0), len(start)
    center, root = start, 1e-2 * np.eye(dim)
    best, top = start, function(start[None])[0]
    for _ in range(2 * steps):
        cloud = center + rng.standard_normal((16 + 8 * dim, dim)) @ root.T
        values = function(cloud)
        elite = np.argsort(-values)[: len(cloud) // 4]
        elite = elite[np.isfinite(values[elite])]
        if len(elite) < 2:
            center, root = best, root / 3
            continue
        if values[elite[0]] > top:
            best, top = cloud[elite[0]], values[elite[0]]
        if top - values[elite[-1]] < 1e-8:
            break
        spread = np.vstack([root.T * np.sqrt(0.5), (cloud[elite] - center) * np.sqrt(0.6 / len(elite))])
        center, root = cloud[elite].mean(axis=0), np.linalg.qr(spread).R.T
    return best
