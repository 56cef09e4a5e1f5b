"""SciPy's tools for several dimensions: grids, sparse matrices, kernel estimates, distances."""

from itertools import product
from typing import Any

import numpy as np

from batcore_jax.proxy import Array
from batcore_jax.rules import rule, ufuncs
from batcore_jax.rules.creation import asarray, finite
from batcore_jax.rules.interpolation import interval, lookup
from batcore_jax.rules.movement import with_zeros
from batcore_jax.rules.special import logsumexp
from batcore_jax.trace import refuse
from batcore_jax.values import fail_if


@rule("scipy.interpolate", "RegularGridInterpolator.__call__")
def on_grid(table: Any, xi: Any) -> Any:
    values = np.asarray(table.values)
    if table.method != "linear" or values.ndim != len(table.grid):
        refuse("only linear interpolation of single numbers on a grid can be compiled")
    if isinstance(xi, tuple):
        coordinates = list(np.broadcast_arrays(*map(asarray, xi)))
    else:
        points = asarray(xi)
        coordinates = list(
            np.moveaxis(points.reshape(-1, values.ndim) if points.ndim == 1 else points, -1, 0)
        )
    cells, shares, outside, undefined = [], [], np.False_, np.False_
    for axis, x in zip(table.grid, coordinates, strict=True):
        cells.append(interval(axis, x))
        shares.append((x - lookup(axis, cells[-1])) / lookup(np.diff(axis), cells[-1]))
        outside, undefined = outside | (x < axis[0]) | (x > axis[-1]), undefined | np.isnan(x)
    total = 0.0
    for corner in product((0, 1), repeat=values.ndim):
        position, weight = 0, 1.0
        for length, cell, share, upper in zip(values.shape, cells, shares, corner, strict=True):
            position, weight = position * length + cell + upper, weight * (share if upper else 1 - share)
        total = total + weight * lookup(values.ravel(), position)
    if table.bounds_error:
        fail_if(outside | undefined, ValueError("A point is outside the grid."))
    return total if table.fill_value is None else np.where(outside & ~undefined, table.fill_value, total)


@rule("scipy.sparse", "sparray.dot", "spmatrix.dot")
def sparse_product(matrix: Any, other: Any) -> Any:
    entries, other = matrix.tocoo(), asarray(other)
    if other.shape[:1] != matrix.shape[1:]:
        refuse(f"it multiplies a sparse matrix of shape {matrix.shape} by an array of shape {other.shape}")
    terms = entries.data.reshape(-1, *(1,) * (other.ndim - 1)) * other[entries.col]
    result = Array(np.zeros((matrix.shape[0], *other.shape[1:]), terms.dtype))
    ufuncs.at(np.add, result, entries.row, terms)
    return result


@rule("scipy.stats", "gaussian_kde.logpdf")
def kde_log_density(kde: Any, x: Any) -> Any:
    whiten = np.linalg.inv(np.linalg.cholesky(kde.covariance))
    points = whiten @ finite(x, float).reshape(kde.d, -1)
    distances = np.sum((points[:, :, None] - (whiten @ kde.dataset)[:, None]) ** 2, axis=0)
    constant = np.sum(np.log(np.diag(whiten))) - 0.5 * kde.d * np.log(2 * np.pi)
    return logsumexp(np.log(kde.weights) - 0.5 * distances, axis=1) + constant


@rule("scipy.stats", "gaussian_kde.__call__", "gaussian_kde.evaluate", "gaussian_kde.pdf")
def kde_density(kde: Any, points: Any) -> Any:
    return np.exp(kde_log_density(kde, points))


@rule("scipy.spatial", "cdist")
def cdist(XA: Any, XB: Any, metric: Any = "euclidean") -> Any:
    if metric not in ("euclidean", "sqeuclidean", "cityblock"):
        refuse(f"the metric {metric!r} cannot be compiled")
    offsets = asarray(XA)[:, None] - asarray(XB)
    total = np.sum(abs(offsets) if metric == "cityblock" else offsets**2, axis=-1)
    return np.sqrt(total) if metric == "euclidean" else total


@rule("scipy.spatial", "pdist")
def pdist(X: Any, metric: Any = "euclidean") -> Any:
    return cdist(X, X, metric)[np.triu_indices(len(X), 1)]


@rule("scipy.spatial", "squareform")
def squareform(X: Any) -> Any:
    from scipy.spatial import distance

    return with_zeros(distance.squareform, X)
