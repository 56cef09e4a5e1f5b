"""The joint density of two quantities from their draws, and its smallest regions.

The draws are parted into clusters at the gaps in either marginal, and each gets a density from copula.py. A region's
edge is a quantile of that density at the draws (Hyndman 1996, The American Statistician 50, 120), so it holds the
right share of them even if the density is poor. Its pieces are the connected parts of a triangulation of the draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from batcore.errors import InputError
from batcore.stats.copula import Cluster
from batcore.stats.density import Density, estimate_density
from batcore.stats.probability import check_probability
from batcore.stats.types import Array

Bounds = tuple[float, float]

# These three limit the time that a region takes.
_MOST_DRAWS = 100_000
_MOST_SPLITS = 3
_MOST_NODES = 4000
# Our own choices: a gap is where a marginal falls below this share of the peaks beside it, and a piece needs
# this many effective draws.
_GAP, _SMALLEST_PIECE = 0.1, 10
# Pairs of whole numbers are counted, and not smoothed, if there are this many effective draws for each pair in range.
_ENOUGH_FOR_A_CELL = 20


@dataclass(frozen=True, eq=False)
class Region:
    """`density[i, j]` is the density at (`x[i]`, `y[j]`). The grids rise, but not evenly."""

    x: Array
    y: Array
    _clusters: Sequence[tuple[float, Callable[[Array, Array], Array]]] = field(repr=False)
    _bounds: tuple[Bounds, Bounds]
    _draws: Array = field(repr=False)
    _ess: float

    @cached_property
    def density(self) -> Array:
        density = self.density_at(self.x[:, None], self.y)
        density.flags.writeable = False
        return density

    def density_at(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the density at any points, also on a ridge that is too thin for the grid."""
        x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        (left, right), (bottom, top) = self._bounds
        allowed = (x >= left) & (x <= right) & (y >= bottom) & (y <= top) & np.isfinite(x) & np.isfinite(y)
        density = np.zeros(x.shape)
        density[allowed] = sum(share * cluster(x[allowed], y[allowed]) for share, cluster in self._clusters)
        return density

    def level(self, probability: float) -> float:
        """Return the density at the edge of the smallest region that holds this share of the draws."""
        check_probability(probability)
        level = np.quantile(self._heights, 1 - probability, method="lower")
        # A hair lower, so that a contour goes round a plateau of that height.
        return max(float(level) * (1 - 1e-9), np.finfo(float).tiny)

    def contains(self, x: ArrayLike, y: ArrayLike, probability: float) -> Array:
        """Say of each point whether it lies in the smallest region."""
        return self.density_at(x, y) >= self.level(probability)

    def pieces(self, probability: float) -> list[tuple[float, tuple[float, float]]]:
        """Return the probability and the peak of each connected piece of the region, the largest first."""
        from scipy.spatial import KDTree

        level = self.level(probability)
        inside = np.flatnonzero(self._heights >= level)
        # A valley that dips below the level by no more than noise does not part two pieces.
        floor = level * (1 - min(0.5, 3 * self._ess**-0.3))
        nodes = np.unique(self._draws[self._heights >= floor], axis=0)
        nodes = nodes[np.random.default_rng(0).permutation(len(nodes))[:_MOST_NODES]]
        centre, scale = nodes.mean(axis=0), np.where(np.ptp(nodes, axis=0), np.ptp(nodes, axis=0), 1)
        points, places = (self._draws[inside] - centre) / scale, (nodes - centre) / scale
        groups = self._connect(nodes, places, floor)
        labels = groups[KDTree(places).query(points)[1]]

        # Islands of a few effective draws go to the nearest real piece.
        counts = np.bincount(labels, minlength=groups.max() + 1)
        is_real = (counts >= min(_SMALLEST_PIECE * len(self._draws) / self._ess, int(counts.max())))[groups]
        labels = groups[is_real][KDTree(places[is_real]).query(points)[1]]
        pieces = []
        for label in np.unique(labels):
            members = inside[labels == label]
            x, y = self._draws[members[np.argmax(self._heights[members])]]
            pieces.append((members.size / len(self._draws), (float(x), float(y))))
        return sorted(pieces, reverse=True)

    @cached_property
    def _heights(self) -> Array:
        return self.density_at(*self._draws.T)

    def _connect(self, nodes: Array, places: Array, floor: float) -> Array:
        """Label the groups of nodes that straight paths join without the density falling below `floor`."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components
        from scipy.spatial import Delaunay

        if len(nodes) < 4:
            return np.zeros(len(nodes), dtype=int)
        triangles = Delaunay(places, qhull_options="QJ").simplices
        start, end = triangles.reshape(-1), np.roll(triangles, 1, axis=1).reshape(-1)
        path = nodes[start] + np.linspace(0.1, 0.9, 5)[:, None, None] * (nodes[end] - nodes[start])
        is_open = np.all(self.density_at(path[..., 0], path[..., 1]) >= floor, axis=0)
        graph = coo_array((np.ones(is_open.sum()), (start[is_open], end[is_open])), shape=(len(nodes),) * 2)
        return connected_components(graph, directed=False)[1]


def estimate_region(
    x: Array,
    y: Array,
    bounds_x: Bounds,
    bounds_y: Bounds,
    ess: float,
    is_whole: tuple[bool, bool] = (False, False),
) -> Region:
    """Estimate the joint density of equally weighted draws, in the order in which they were drawn.

    The bounds may be infinite, and `ess` is the effective number of draws. Along an axis that `is_whole`, the
    density is fitted to draws that are spread over the unit cell around each number.
    """
    x, y = np.asarray(x, dtype=float).reshape(-1), np.asarray(y, dtype=float).reshape(-1)
    if x.size != y.size:
        raise InputError(f"A joint density needs as many draws of each quantity, not {x.size} and {y.size}.")
    stride = max(math.ceil(x.size / _MOST_DRAWS), 1)
    draws = np.column_stack([x[::stride], y[::stride]])
    ess = min(max(ess, 1), len(draws)) if math.isfinite(ess) else len(draws)
    first, second = (
        (low - w / 2, high + w / 2) for (low, high), w in zip((bounds_x, bounds_y), is_whole, strict=True)
    )
    bounds, spread = (
        (first, second),
        draws + np.random.default_rng(0).uniform(-0.5, 0.5, draws.shape) * is_whole,
    )
    if all(is_whole) and np.prod(np.ptp(draws, axis=0) + 1) * _ENOUGH_FOR_A_CELL <= ess:
        return _counted(draws, bounds, ess)
    clusters = [
        (count / len(draws), cluster) for count, cluster in _clusters(spread, bounds, ess, _MOST_SPLITS)
    ]

    size = max(121 // math.isqrt(len(clusters)), 31)
    grids = [
        np.unique(np.concatenate([cluster.axes[axis].grid(size) for _, cluster in clusters]))
        for axis in (0, 1)
    ]
    for grid in grids:
        grid.flags.writeable = False
    return Region(grids[0], grids[1], clusters, bounds, draws, ess)


def _counted(draws: Array, bounds: tuple[Bounds, Bounds], ess: float) -> Region:
    """Each pair's probability, as the density of its cell."""
    edges = [np.arange(column.min() - 0.5, column.max() + 1) for column in draws.T]
    shares = np.pad(np.histogram2d(*draws.T, bins=edges)[0] / len(draws), 1)  # type: ignore[call-overload]

    def density(x: Array, y: Array) -> Array:
        return np.asarray(shares[np.searchsorted(edges[0], x), np.searchsorted(edges[1], y)])

    x, y = (np.add.outer(own, [-1e-3, 1e-3]).ravel() for own in edges)
    return Region(x, y, [(1.0, density)], bounds, draws, ess)


def _clusters(
    draws: Array, bounds: tuple[Bounds, Bounds], ess: float, splits: int
) -> list[tuple[int, Cluster]]:
    """Part the draws wherever either marginal all but vanishes, so that each cluster has its own scales."""
    marginals = [estimate_density(draws[:, axis], *bounds[axis], ess) for axis in (0, 1)]
    for axis, marginal in enumerate(marginals):
        if splits and (gaps := _gaps(marginal)):
            # With the cuts as their bounds, neighbours that touch leave no seam between them.
            lowers, uppers = [bounds[axis][0], *np.nextafter(gaps, np.inf)], [*gaps, bounds[axis][1]]
            clusters = []
            for span in zip(lowers, uppers, strict=True):
                part = draws[(draws[:, axis] >= span[0]) & (draws[:, axis] <= span[1])]
                within = (bounds[0], span) if axis else (span, bounds[1])
                clusters += (
                    _clusters(part, within, ess * len(part) / len(draws), splits - 1) if part.size else []
                )
            return clusters
    return [(len(draws), Cluster(draws[:, 0], draws[:, 1], marginals[0], marginals[1], ess))]


def _gaps(marginal: Density) -> list[float]:
    def height(value: float) -> float:
        return float(np.interp(value, marginal.x, marginal.y))

    return [
        cut
        for (_, cut, left, _), (_, _, right, _) in pairwise(marginal.modes())
        if height(cut) < _GAP * min(height(left), height(right))
    ]
