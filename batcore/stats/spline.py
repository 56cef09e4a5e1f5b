"""A quadratic spline through noisy points, with only as many knots as they call for.

Knots are added one by one where they gain most, and those that no longer pay are then taken out, as in Friedman's
adaptive regression splines (1991, Annals of Statistics 19, 1).
"""

from collections.abc import Callable

import numpy as np

from batcore.stats.types import Array

_MOST_TERMS = 40
_PARABOLA = 3
# What a knot must gain in chi-squared. Noise gains as much at one given place in 1 % of fits.
_KNOT_COST = 7.0

Variance = Callable[[Array], Array]


def fit_spline(
    x: Array, y: Array, weights: Array, variance: Variance, knots: Array, grid: Array
) -> tuple[Array, Array, float]:
    """Fit by least squares, with `weights` on the residuals, and choose among `knots`.

    `variance(columns)` gives the variance of the product of `weights * y` with each column, so the noise
    may be correlated. Returns the spline on `grid`, a column for each of its independent errors there,
    and its gain in chi-squared over a constant, less the cost of its knots.
    """
    points = np.concatenate([x, grid])[:, None]
    # Each hinge opens outwards, which keeps it far from parallel to the parabola.
    hinges = np.maximum((points - knots) * np.where(knots < np.median(x), -1, 1), 0) ** 2
    terms = np.hstack([points ** np.arange(min(x.size, _PARABOLA)), hinges])
    columns, data = weights[:, None] * terms[: x.size], weights * y
    chosen = _grow(columns, data, variance)

    while True:
        basis, triangle = np.linalg.qr(columns[:, chosen])
        inverse = np.linalg.inv(triangle)
        duals = basis @ inverse[_PARABOLA:].T
        losses = (data @ duals) ** 2 / variance(duals)
        if losses.min(initial=np.inf) >= _KNOT_COST:
            break
        del chosen[_PARABOLA + int(np.argmin(losses))]

    on_grid = terms[x.size :, chosen] @ inverse
    overlaps, variances = data @ basis, variance(basis)
    gain = np.sum(overlaps[1:] ** 2 / variances[1:]) - _KNOT_COST * losses.size
    return on_grid @ overlaps, on_grid * np.sqrt(variances), float(gain)


def _grow(columns: Array, data: Array, variance: Variance) -> list[int]:
    """Take the parabola, and then always the column that gains most once the chosen are projected out."""
    columns = columns.copy()
    negligible = 1e-14 * np.sum(columns**2, axis=0)
    chosen: list[int] = []
    gains: list[float] = []
    for step in range(min(*columns.shape, _MOST_TERMS)):
        norms = np.sum(columns**2, axis=0)
        gain = np.zeros(norms.size)
        np.divide((data @ columns) ** 2, variance(columns), out=gain, where=norms > negligible)
        best = step if step < _PARABOLA else int(np.argmax(gain))
        gains.append(gain[best])
        # A sharp feature pays only after several knots, so look one past a poor one.
        if norms[best] <= negligible[best] or (step > _PARABOLA and sum(gains[-2:]) < _KNOT_COST):
            break
        chosen.append(best)
        columns -= np.outer(columns[:, best], columns[:, best] @ columns / norms[best])
    return chosen
