"""The cheap model of the log-likelihood, and the choice of the calls that it is fitted to.

Calls far below the best get large errors, so that the fit is spent where the mass is ("noise shaping", Huggins et al.
2023, arXiv:2303.09519). Regions of −∞ are kept out of the fit, and told by the nearest calls, where GPry (El Gammal et
al. 2023, arXiv:2211.02045) uses a support vector machine. Points here are in `target.standard_normal`.
"""

from dataclasses import dataclass

import numpy as np

from batcore.plugin import Array, Target
from batcore_surrogate.process import Process, lengths, squared_distances, tuned

# The most calls in a fit, and in the tuning of its settings, unless the quadratic needs more. Work grows as the cube.
FITTED, TUNED = 600, 300
# A positive parameter whose prior's 95 % quantile is this many medians is modelled by its logarithm. An exponential
# prior has 4.3.
DECADES = 5.0
# How fast the chance that a point is possible falls, as it gets nearer to an impossible call than to a possible one.
# It is a half where the distances are as 1 to 2: a wasted call does less harm than a neglected region.
WALL_STEEPNESS, WALL_MARGIN = 10.0, 1 / 3
ROWS_AT_ONCE = 250


def quadratic_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def _features(target: Target, z: Array) -> Array:
    """The user's parameters, in which a log-likelihood is as a rule nearer to a quadratic than in z."""
    median, high = target.standard_normal.to_points(np.outer([0, 1.645], np.ones(target.dim)))
    points = target.standard_normal.to_points(z)
    by_logarithm = (target.lower >= 0) & (high > DECADES * median)
    points[:, by_logarithm] = np.log(np.maximum(points[:, by_logarithm], 1e-300))
    return points


@dataclass(frozen=True)
class Emulator:
    """Of the log-likelihood times a power, less `best`, which is that of the best call.

    Attributes
    ----------
    center, whitening
        The map from features to the process's coordinates.
    impossible
        The calls that gave −∞, in these coordinates.
    reach, ceiling
        The distance from the fitted calls, and the value, beyond which it is not believed.
    """

    center: Array
    whitening: Array
    process: Process
    impossible: Array
    best: float
    reach: float
    ceiling: float

    def __call__(self, target: Target, z: Array, *, walls: bool = True) -> Array:
        at = self._whitened(target, z)
        return np.concatenate(
            [self._at(part, walls) for part in np.array_split(at, len(at) // ROWS_AT_ONCE + 1)]
        )

    def most_telling(self, target: Target, z: Array, worths: Array, count: int) -> Array:
        """Those of the points at which calls would teach it most."""
        at = self._whitened(target, z)
        return z[self.process.most_telling(at, worths, count)]

    def _whitened(self, target: Target, z: Array) -> Array:
        return np.clip((_features(target, z) - self.center) @ self.whitening, -1e6, 1e6)

    def _at(self, at: Array, walls: bool) -> Array:
        values, nearest = self.process.predict(at)
        values = np.minimum(values, self.ceiling) - np.square(3 * np.maximum(nearest / self.reach - 1, 0))
        if walls and len(self.impossible):
            good, bad = (
                np.sqrt(squared_distances(at, calls).min(axis=1))
                for calls in (self.process.points, self.impossible)
            )
            values -= np.logaddexp(0, WALL_STEEPNESS * ((good - bad) / (good + bad + 1e-300) - WALL_MARGIN))
        return values


def fit(target: Target, z: Array, values: Array, settings: Array) -> Emulator:
    """Fit to calls of which one at least is finite. `values` have been multiplied by the power."""
    dim, terms = target.dim, quadratic_terms(target.dim)
    heights = values + target.standard_normal.log_prior(z)
    depths, values = heights.max() - heights, values - (best := float(values[np.argmax(heights)]))
    order = np.argsort(depths, kind="stable")[: np.isfinite(depths).sum()]
    # A Gaussian's draws lie dim / 2 below its top. Far deeper calls matter only if they are not foreseen.
    bulk, deepest = 4 + dim, 25 + 3 * dim
    features = _features(target, z)
    center, whitening = _whitening(target, features[order[: max((depths < bulk).sum(), 3 * dim + 5)]])
    at = np.clip((features - center) @ whitening, -1e6, 1e6)
    count = max((depths < deepest).sum(), 2 * terms, FITTED)
    rows, deep = order[:count], order[count:]
    rows = rows[_spread(at[rows] / lengths(settings), depths[rows] / bulk, max(FITTED, 2 * terms))]
    is_impossible, values, depths = depths == np.inf, np.maximum(values, -1e100), np.minimum(depths, 1e100)
    some = rows[:: -(-len(rows) // max(TUNED, 2 * terms))]
    settings = tuned(settings, at[some], values[some], depths[some])
    process = Process.through(settings, at[rows], values[rows], depths[rows])
    if (deep := deep[process.predict(at[deep])[0] > -2 * bulk][:TUNED]).size:
        rows = np.concatenate([rows, deep])
        process = Process.through(settings, at[rows], values[rows], depths[rows])
    scaled = at[rows] / lengths(settings)
    gaps = np.sort(squared_distances(scaled, scaled), axis=1)[:, : min(2, len(rows))][:, -1]
    impossible = at[is_impossible]
    impossible = impossible[np.argsort(np.square(impossible).sum(axis=1))[:FITTED]]
    reach = 1.5 * float(np.sqrt(np.quantile(gaps, 0.9))) or 1.0
    ceiling = float(values[rows].max()) + 2 + dim / 2
    return Emulator(center, whitening, process, impossible, best, reach, ceiling)


def _whitening(target: Target, features: Array) -> tuple[Array, Array]:
    center, widths = features.mean(axis=0), features.std(axis=0)
    if len(features) <= target.dim + 1 or not widths.all():
        low, high = _features(target, np.outer([-1.0, 1.0], np.ones(target.dim)))
        return center, np.diag(2 / (high - low))
    scaled = (features - center) / widths
    root = np.linalg.cholesky(scaled.T @ scaled / len(scaled) + 1e-12 * np.eye(target.dim))
    return center, np.linalg.inv(root).T / widths[:, None]


def _spread(points: Array, depths: Array, count: int) -> Array:
    """Up to `count` rows, each as far as can be from those before it. Deep ones must be further apart."""
    if len(points) <= count:
        return np.arange(len(points))
    rows, room, worth = [0], np.full(len(points), np.inf), 1 / (1 + depths) ** 2
    sizes = np.square(points).sum(axis=1)
    while len(rows) < count:
        np.minimum(room, worth * (sizes + sizes[rows[-1]] - 2 * (points @ points[rows[-1]])), out=room)
        room[rows[-1]] = -np.inf
        rows.append(int(np.argmax(room)))
    return np.sort(rows)
