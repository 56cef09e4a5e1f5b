"""The statistics of the iterations between two tunings.

The r-value compares the variance between the chains with that within them: Gelman and Rubin, "Inference from
iterative simulation using multiple sequences" (1992).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.plugin import Array


@dataclass
class Window:
    """Sums over the parameters and, as the last column, the log-posterior; about `origin`, to keep their digits."""

    origin: Any = 0.0
    length: int = 0
    sums: Any = 0.0
    products: Any = 0.0
    accepted: Any = 0

    def add(self, points: Array, log_posterior: Array, accepted: Array) -> None:
        values = np.concatenate([points, log_posterior[..., None]], axis=2)
        self.origin = self.origin if self.length else values[-1]
        values = (values - self.origin).transpose(1, 0, 2)
        self.length += len(points)
        with np.errstate(all="ignore"):
            self.sums = self.sums + values.sum(axis=1)
            self.products = self.products + np.tensordot(values, values, axes=([0, 1], [0, 1]))
        self.accepted = self.accepted + accepted.sum(axis=0)

    @property
    def efficiency(self) -> Array:
        """The share of accepted proposals, of shape (steps of an iteration, chains)."""
        return self.accepted / self.length

    @property
    def covariance(self) -> Array:
        """The parameters' covariance within a chain, averaged over the chains."""
        return self._within[:-1, :-1]

    @property
    def r_values(self) -> Array:
        """The paper's r = sqrt(V / W). It is 1 for a single chain, and for a constant such as a flat posterior."""
        means = self.origin + self.sums / self.length
        if len(means) == 1:
            return np.ones(means.shape[1])
        with np.errstate(all="ignore"):
            within, between = np.maximum(np.diag(self._within), 0), means.var(axis=0, ddof=1)
            r = np.sqrt(1 - 1 / self.length + between / within)
        r[-1] = 1.0 if max(within[-1], between[-1]) < 1e-20 else r[-1]
        return np.nan_to_num(r, nan=np.inf, posinf=np.inf)

    @property
    def _within(self) -> Array:
        return (self.products - self.sums.T @ self.sums / self.length) / (
            len(self.sums) * max(self.length - 1, 1)
        )
