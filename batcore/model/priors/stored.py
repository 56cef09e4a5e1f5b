"""How a prior that rests on a function is kept in a file: as a table of its quantiles."""

from typing import Any

import numpy as np

from batcore.model.priors.base import Prior, from_normal
from batcore.stats.types import Array

# The quantiles of a standard normal at which the table is made. They are part of the file format.
NORMAL_GRID = np.linspace(-7, 7, 561)


def describe_by_quantiles(prior: Prior) -> dict[str, Any]:
    grid = np.broadcast_to(NORMAL_GRID.reshape(-1, *[1] * len(prior.shape)), (NORMAL_GRID.size, *prior.shape))
    with np.errstate(all="ignore"):
        quantiles = np.clip(from_normal(prior, grid), prior.lower, prior.upper)
    return {
        **Prior.to_dict(prior),
        "kind": "Stored",
        "text": repr(prior),
        "quantiles": quantiles.tolist(),
        "log_densities": np.clip(prior.log_density(quantiles), -1e3, 1e3).tolist(),
    }


class Stored(Prior):
    """A `Custom` or SciPy prior that was read from a file. It interpolates the stored table."""

    def __init__(self, text: str, quantiles: Any, log_densities: Any, lower: Any, upper: Any, size: Any):
        super().__init__(lower, upper, size)
        self._text = text
        self._quantiles = np.array(quantiles, dtype=float).reshape(NORMAL_GRID.size, *self.shape)
        self._log_densities = np.array(log_densities, dtype=float).reshape(self._quantiles.shape)
        self._grid = np.broadcast_to(NORMAL_GRID, self._quantiles.T.shape).T

    def _look_up(self, keys: Array, among: Array, values: Array) -> Array:
        keys = np.broadcast_to(keys, np.broadcast_shapes(np.shape(keys), self.shape))
        found = np.empty(keys.shape)
        for index in np.ndindex(self.shape):
            found[..., *index] = np.interp(keys[..., *index], among[:, *index], values[:, *index])
        return found

    def _log_density(self, x: Any) -> Any:
        return self._look_up(x, self._quantiles, self._log_densities)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        z = self._look_up(x, self._quantiles, self._grid)
        return ndtr(z), ndtr(-z)

    def _from_tails(self, below: Array, above: Array) -> Array:
        from scipy.special import ndtri

        return self._look_up(
            np.where(below < above, ndtri(below), -ndtri(above)), self._grid, self._quantiles
        )

    def to_dict(self) -> dict[str, Any]:
        table = {"quantiles": self._quantiles.tolist(), "log_densities": self._log_densities.tolist()}
        return {**super().to_dict(), "text": self._text, **table}

    def __repr__(self) -> str:
        return self._text
