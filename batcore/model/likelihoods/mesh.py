"""Steps for integrating a density between limits that may be infinite, short where the events crowd.

The mesh is our own. It depends on the events alone, never on the parameters, so the integral is a fixed weighted
sum that compiles and is smooth. A density that fits is narrow only where events crowd; `UnbinnedFit.problems`
checks that against a finer mesh.
"""

import numpy as np

from batcore.model.likelihoods.quadrature import ORDER, gauss_rule
from batcore.stats.types import Array

# Leaves steps of 1e-9 of their first width, whose nodes are still distinct in float64.
_MOST_HALVINGS = 30
# A step and its two neighbours hold three shares of evenly spread events, so four mark a crowd. Up to ten
# events may lie together by chance.
_CROWDED_SHARES, _LEAST_CROWD = 4, 10


class Axis:
    """A coordinate t with finite ends: x itself, or an arctangent of x where a limit is infinite."""

    def __init__(self, limits: tuple[float, float], events: Array) -> None:
        self._is_finite = bool(np.isfinite(limits).all())
        landmarks = np.append(events, [limit for limit in limits if np.isfinite(limit)])
        self._centre = float(np.median(landmarks)) if landmarks.size else 0.0
        self._scale = (float(np.ptp(np.quantile(landmarks, [0.1, 0.9]))) if landmarks.size else 0.0) or 1.0
        self.ends = self.to_t(np.array(limits))

    def to_t(self, x: Array) -> Array:
        return x if self._is_finite else np.arctan((x - self._centre) / self._scale)

    def to_x(self, t: Array) -> Array:
        return t if self._is_finite else self._centre + self._scale * np.tan(t)

    def rule(self, edges: Array, order: int = ORDER) -> tuple[Array, Array]:
        """Return nodes and weights in x, one row for each step between two edges in t."""
        t, weights = gauss_rule(edges, order)
        return self.to_x(t), weights if self._is_finite else weights * self._scale / np.cos(t) ** 2

    def mesh(self, events: Array, steps: int) -> Array:
        """Return edges in t: equal steps, halved while they hold far more than their share of events.

        A step counts its neighbours' events too, so steps shrink gradually and resolve a peak's tails.
        """
        t = np.unique(self.to_t(events))
        crowd = max(_LEAST_CROWD, _CROWDED_SHARES * t.size / steps)
        edges = np.linspace(self.ends[0], self.ends[1], steps + 1)
        for _ in range(_MOST_HALVINGS):
            widths = np.diff(edges)
            nearby = np.searchsorted(t, edges[1:] + widths) - np.searchsorted(t, edges[:-1] - widths)
            if nearby.max() <= crowd:
                break
            edges = np.union1d(edges, (edges[:-1] + widths / 2)[nearby > crowd])
        return edges
