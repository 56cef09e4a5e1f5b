"""Regression by a Gaussian process: a quadratic, a quartic for a curved ridge, a smooth rest, and ripples.

The sizes and lengths of these maximise the marginal likelihood (Rasmussen and Williams 2006, "Gaussian Processes for
Machine Learning", section 5.4). Points are whitened, so that their spread is about 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batcore.plugin import Array

# The prior width of the quadratic's terms: wide enough to leave them free.
QUADRATIC = 30.0
# The settings are the logs of: the sizes of the quartic, of the smooth rest and of the ripples; a value's error as a
# share of its depth below the best; and the rest's length along each coordinate.
USUAL, LOWEST, HIGHEST = np.log(
    [[0.3, 3.0, 0.1, 0.02, 2.0], [1e-4, 0.01, 0.01, 1e-4, 0.15], [1e4, 1e4, 10.0, 0.5, 100.0]]
)
# Tuning begins at the last fit's settings or at one of these, for a quartic, a smooth and a rough function.
FRESH = np.log([[30.0, 0.1, 0.02, 0.001, 3.0], [1.0, 100.0, 0.05, 0.01, 4.0], [0.01, 5.0, 0.1, 0.1, 1.5]])
TUNING_STEPS = 12
# This share of a variance is added to it, to outweigh the rounding of a Cholesky factor.
ROUNDING = 1e-12


def in_full(settings: Array, dim: int) -> Array:
    """With the one length repeated for each coordinate."""
    return np.repeat(settings, [1, 1, 1, 1, dim])


def lengths(settings: Array) -> Array:
    return np.exp(settings[4:])


def squared_distances(these: Array, those: Array) -> Array:
    squares = these @ (-2 * those.T)
    squares += np.square(these).sum(axis=1)[:, None]
    squares += np.square(those).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


@dataclass(frozen=True)
class Process:
    """`pulls` are the values at the points, times the inverse of their covariance."""

    settings: Array
    points: Array
    depths: Array
    pulls: Array

    @classmethod
    def through(cls, settings: Array, points: Array, values: Array, depths: Array) -> tuple["Process", Array]:
        """The process, and by how much it would miss each value if that were left out."""
        from scipy.linalg import cho_solve, lapack

        root = _factor(settings, points, depths)[0]
        pulls = cho_solve((root, True), values, check_finite=False)
        return cls(settings, points, depths, pulls), pulls / np.square(
            lapack.dtrtri(root, lower=True)[0]
        ).sum(axis=0)

    def predict(self, at: Array) -> tuple[Array, Array]:
        """The values, and the distance from each place to the nearest point in units of the lengths."""
        squares, products, nearest = _kernels(self.settings, at, self.points)
        quartic, smooth = np.exp(2 * self.settings[:2])
        values = QUADRATIC**2 * (products @ self.pulls) + smooth * (squares @ self.pulls)
        return values + quartic * (np.square(products, out=products) @ self.pulls), nearest

    def errors(self, at: Array) -> Array:
        """The standard deviation of the prediction at each place."""
        from scipy.linalg.blas import dtrmm

        sizes, products = np.exp(2 * self.settings[:2]), np.square(1 + np.square(at).mean(axis=1))
        whole = QUADRATIC**2 * products + sizes[0] * products**2 + sizes[1]
        explained = dtrmm(1.0, self._inverse_root, _covariance(self.settings, at, self.points).T, lower=True)
        return np.sqrt(np.maximum(whole - np.einsum("in,in->n", explained, explained), 0))

    @cached_property
    def _inverse_root(self) -> Array:
        from scipy.linalg import lapack

        return lapack.dtrtri(_factor(self.settings, self.points, self.depths)[0], lower=True)[0]

    def most_telling(self, at: Array, worths: Array, count: int) -> list[int]:
        """The rows at which log(1 + the uncertainty) times the worth is largest, each given those before it."""
        from scipy.linalg import solve_triangular

        root, known = _factor(self.settings, self.points, self.depths)[0], len(self.points)
        explained, whole = np.zeros((known + count, len(at))), _covariance(self.settings, at, at)
        explained[:known] = solve_triangular(
            root, _covariance(self.settings, self.points, at), lower=True, check_finite=False
        )
        variances, floors = np.diag(whole) - np.square(explained).sum(axis=0), ROUNDING * np.diag(whole)
        rows: list[int] = []
        for new in explained[known:]:
            variances = np.maximum(variances, floors)
            scores = worths * np.log1p(np.sqrt(variances))
            scores[rows] = -1
            rows.append(row := int(np.argmax(scores)))
            shared = whole[row] - explained[:, row] @ explained
            new[:] = shared / np.sqrt(variances[row] + np.exp(2 * self.settings[2]) + floors[row])
            variances -= new**2
        return rows


def tuned(settings: Array, points: Array, values: Array, depths: Array) -> Array:
    from scipy.linalg import lapack, solve_triangular
    from scipy.optimize import minimize

    n, dim = points.shape

    def misfit(root: Array) -> float:
        white = solve_triangular(root, values, lower=True, check_finite=False)
        return float(white @ white / 2 + np.log(root.diagonal()).sum())

    def cost(trial: Array) -> tuple[float, Array]:
        root, quartic, smooth = _factor(trial, points, depths)
        inverse = lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        pulls = inverse @ values
        excess = inverse - np.outer(pulls, pulls)
        parts, scaled = excess * smooth, points / lengths(trial)
        of_errors = np.exp(2 * trial[2:4]) * [np.trace(excess), excess.diagonal() @ depths**2]
        of_lengths = parts.sum(axis=1) @ scaled**2 - (scaled * (parts @ scaled)).sum(axis=0)
        slopes = np.r_[(excess * quartic).sum(), parts.sum(), of_errors, of_lengths]
        # A weak prior keeps what the points do not determine near its usual value.
        drift = (trial - in_full(USUAL, dim)) / 2
        return (misfit(root) + drift @ drift / 2) / n, (slopes + drift / 2) / n

    starts = [settings, *(in_full(each, dim) for each in FRESH)]
    start = min(starts, key=lambda trial: misfit(_factor(trial, points, depths)[0]))
    bounds = np.transpose([in_full(LOWEST, dim), in_full(HIGHEST, dim)])
    options = {"maxfun": TUNING_STEPS, "ftol": 1e-3}
    return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def _kernels(settings: Array, these: Array, those: Array) -> tuple[Array, Array, Array]:
    """The smooth and the quadratic kernel at unit size, and the distance of each of these to the nearest of those."""
    squares = squared_distances(these / lengths(settings), those / lengths(settings))
    nearest = np.sqrt(squares.min(axis=1))
    # Beyond this the kernel is nothing, and exp would be slowed by underflow.
    np.minimum(squares, 100, out=squares)
    squares *= -0.5
    products = these @ (those.T / those.shape[1])
    products += 1
    return np.exp(squares, out=squares), np.square(products, out=products), nearest


def _covariance(settings: Array, these: Array, those: Array) -> Array:
    quadratic, quartic, smooth = _parts(settings, these, those)
    return quadratic + quartic + smooth


def _parts(settings: Array, these: Array, those: Array) -> tuple[Array, Array, Array]:
    """The covariances of the quadratic, the quartic and the smooth rest."""
    smooth, products, _ = _kernels(settings, these, those)
    sizes = np.exp(2 * settings[:2])
    return QUADRATIC**2 * products, sizes[0] * products**2, sizes[1] * smooth


def _factor(settings: Array, points: Array, depths: Array) -> tuple[Array, Array, Array]:
    """The Cholesky factor of the values' covariance, and the quartic's and the smooth rest's parts of that."""
    parts = _parts(settings, points, points)
    covariance, (ripples, share) = parts[0] + parts[1] + parts[2], np.exp(2 * settings[2:4])
    covariance[np.diag_indices(len(points))] += ripples + share * depths**2 + ROUNDING * covariance.diagonal()
    return np.linalg.cholesky(covariance), parts[1], parts[2]
