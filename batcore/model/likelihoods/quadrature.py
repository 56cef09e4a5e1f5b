"""Fixed rules for the fits' integrals, which compile, and the check of a rule against a finer one.

The rule is composite Gauss–Legendre quadrature (Abramowitz and Stegun, 25.4.30). An adaptive rule would choose
its nodes by the parameters, so it would neither compile nor give a smooth likelihood.
"""

from functools import cache

import numpy as np

from batcore.stats.types import Array

# Eight nodes integrate a Gaussian peak to 1e-4 where a step is five standard deviations wide.
ORDER = 8
# A smaller change of the log-likelihood moves no interval by more than a fraction of its own width.
_TOLERANCE = 0.05


def gauss_rule(edges: Array, order: int = ORDER) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes and weights, one row for each step between two edges."""
    nodes, weights = _unit_rule(order)
    widths = np.diff(edges)[:, None]
    return edges[:-1, None] + widths * nodes, widths * weights


def subdivide(edges: Array, parts: int) -> Array:
    """Return the edges with each step cut into equal parts."""
    starts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
    return np.append(starts, edges[-1])


def refinement(steps: int) -> int:
    """Return how many times finer the rule of the check is: as fine as a few milliseconds allow."""
    return max(8, 2**15 // steps)


def coarseness_problems(integral: str, used: float, finer: float, steps: int) -> list[str]:
    """Return a sentence if the log-likelihoods under the rule in use and a finer one differ materially."""
    used, finer = float(used), float(finer)
    if used == finer or abs(used - finer) < _TOLERANCE or np.isnan(used):
        return []
    return [
        f"{integral} is too coarse for this curve: a finer rule changes the log-likelihood by "
        f"{finer - used:.2g}. Give the fit steps={8 * steps} or more; it now takes {steps}."
    ]


@cache
def _unit_rule(order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2
