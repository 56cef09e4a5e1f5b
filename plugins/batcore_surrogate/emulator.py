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
# prior has 4.3. One whose prior's tail is as long by the same measure, such as a Cauchy, is modelled by z.
DECADES = 5.0
# How fast the chance that a point is possible falls, as it gets nearer to an impossible call than to a possible one.
# It is a half where the distances are as 1 to 2: a wasted call does less harm than a neglected region.
WALL_STEEPNESS, WALL_MARGIN = 10.0, 1 / 3
# A call this deep is as good as impossible. A shallower fit is made if it has this many times fewer calls.
ABYSS, DISTINCT = 1e12, 1.3
# A deeper fit knows more of the outskirts, so it is preferred while its misses in the bulk are about as small.
NEARLY_AS_GOOD, NEGLIGIBLE_MISS = 1.5, 0.05
# A prediction is lowered by this many times what its error exceeds 1, lest draws flock to where little is known.
WARINESS = 2.0
ROWS_AT_ONCE = 128


def quadratic_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def _features(target: Target, z: Array) -> Array:
    """The user's parameters, in which a log-likelihood is as a rule nearer to a quadratic than in z."""
    median, high, far = target.standard_normal.to_points(np.outer([0, 1.645, 3.29], np.ones(target.dim)))
    points = target.standard_normal.to_points(z)
    by_logarithm = (target.lower >= 0) & (high > DECADES * median)
    points[:, by_logarithm] = np.log(np.maximum(points[:, by_logarithm], 1e-300))
    return np.where(~by_logarithm & (far - median > DECADES * (high - median)), z, points)


@dataclass(frozen=True)
class Emulator:
    """Of the log-likelihood times a power, less `best`, which is that of the best call.

    Attributes
    ----------
    center, whitening
        The map from features to the process's coordinates.
    impossible
        The calls that gave −∞, or far less than the process says, in these coordinates.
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

    def __call__(self, target: Target, z: Array, *, walls: bool = True, wary: bool = True) -> Array:
        at = self._whitened(target, z)
        return np.concatenate(
            [self._at(part, walls, wary) for part in np.array_split(at, len(at) // ROWS_AT_ONCE + 1)]
        )

    def most_telling(self, target: Target, z: Array, worths: Array, count: int) -> Array:
        """Those of the points at which calls would teach it most."""
        at = self._whitened(target, z)
        return z[self.process.most_telling(at, worths, count)]

    def _whitened(self, target: Target, z: Array) -> Array:
        return np.clip((_features(target, z) - self.center) @ self.whitening, -1e6, 1e6)

    def _at(self, at: Array, walls: bool, wary: bool) -> Array:
        values, nearest = self.process.predict(at)
        values = np.minimum(values, self.ceiling) - np.square(3 * np.maximum(nearest / self.reach - 1, 0))
        # The errors cost most, and change nothing far below the bulk.
        if wary and (rows := values > -2 * (4 + at.shape[1])).any():
            values[rows] -= WARINESS * np.maximum(self.process.errors(at[rows]) - 1, 0)
        if walls and len(self.impossible):
            good, bad = (
                np.sqrt(squared_distances(at, calls).min(axis=1))
                for calls in (self.process.points, self.impossible)
            )
            values -= np.logaddexp(0, WALL_STEEPNESS * ((good - bad) / (good + bad + 1e-300) - WALL_MARGIN))
        return values


def fit(target: Target, z: Array, values: Array, settings: Array) -> tuple[Emulator, Array]:
    """Fit to calls of which one at least is finite, and return the new settings too.

    `values` have been multiplied by the power. Deep calls pin a tame function down, and mislead the fit of a wild one.
    So there are fits to three depths, each with its row of `settings`, and that which best foresees the bulk is taken.
    """
    dim, terms = target.dim, quadratic_terms(target.dim)
    heights = values + target.standard_normal.log_prior(z)
    best, order = float(values[np.argmax(heights)]), np.argsort(-heights, kind="stable")
    features, values, depths = (
        _features(target, z[order]),
        values[order] - best,
        heights.max() - heights[order],
    )
    # A Gaussian's draws lie dim / 2 below its top.
    bulk, possible = 4 + dim, int((depths < ABYSS).sum())
    near = min(max((depths < bulk).sum(), 3 * dim + 5), possible)
    center, whitening = _whitening(target, features[:near])
    at = np.clip((features - center) @ whitening, -1e6, 1e6)
    counts = np.maximum(
        [(depths < each * bulk).sum() for each in (8, 8, 2)],
        [max(FITTED, 2 * terms), 2 * terms, terms + near // 2],
    )
    fits, settings, last = [], settings.copy(), np.inf
    for row, count in zip(settings, np.minimum(counts, possible), strict=True):
        if DISTINCT * count < last:
            rows = _spread(at[:count] / lengths(row), depths[:count] / bulk, max(FITTED, 2 * terms))
            some, last = rows[:: -(-len(rows) // max(TUNED, 2 * terms))], count
            row[:] = tuned(row, at[some], values[some], depths[some])
            process, misses = Process.through(row, at[rows], values[rows], depths[rows])
            all_misses = process.predict(at[:near])[0] - values[:near]
            all_misses[rows[rows < near]] = misses[rows < near]
            fits.append((np.log1p(np.abs(all_misses)).mean(), count, process))
            if fits[-1][0] < NEGLIGIBLE_MISS:
                break
    fair = NEARLY_AS_GOOD * min(each[0] for each in fits) + NEGLIGIBLE_MISS
    _, count, process = next(each for each in fits if each[0] <= fair)
    # Deep calls that it would put in the bulk are kept away from, as the impossible ones are.
    is_wall = (process.predict(at[count:])[0] > -2 * bulk) & (depths[count:] > 4 * bulk)
    walls = at[count:][is_wall | (depths[count:] >= ABYSS)]
    walls = walls[np.argsort(np.square(walls).sum(axis=1))[:FITTED]]
    scaled = process.points / lengths(process.settings)
    gaps = np.sort(squared_distances(scaled, scaled), axis=1)[:, :2][:, -1]
    reach = 1.5 * float(np.sqrt(np.quantile(gaps, 0.9))) or 1.0
    ceiling = float(values[:count].max()) + 2 + dim / 2
    return Emulator(center, whitening, process, walls, best, reach, ceiling), settings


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
