"""A likelihood as a sum of squares and a rest, which lets a search take Gauss–Newton steps."""

from typing import Any

import numpy as np

from batcore.model.arguments import arguments_of
from batcore.model.black_box import BlackBox, Forgiven, numerical_scope
from batcore.model.coordinates import Coordinates
from batcore.model.likelihoods.base import terms_of
from batcore.model.likelihoods.fit import Fit, data_set_of
from batcore.model.model import Model
from batcore.stats.types import Array


class Residuals(BlackBox):
    """Its `values` are rows: the rest, then the residuals. Their log-likelihood is rest − ½ Σ residuals².

    Attributes
    ----------
    size
        The number of residuals. A plain function, or an unbinned fit, has none and is all rest.
    has_rest
        Whether the rest depends on the parameters. The joint `log_prior` is part of it.
    """

    def __init__(self, model: Model, coordinates: Coordinates):
        self._squares, self._plain, self.size = [], [], 0
        joint = coordinates.joint_term(model.log_prior)
        self.has_rest, self._joint = joint is not None, joint and (joint, arguments_of(joint))
        self._of_data = coordinates.of_free(self._data_row)
        for term in terms_of(model.likelihood):
            # A subclass that changes the likelihood has other residuals than those it inherits.
            is_ours = isinstance(term, Fit) and type(term).__call__.__module__.startswith("batcore.")
            if is_ours and (data := data_set_of(term)).residuals:  # type: ignore[arg-type]
                self._squares.append(data.residuals)
                self.size += data.values.size
                self.has_rest |= data.has_rest
            else:
                self._plain.append((term, arguments_of(term)))
                self.has_rest = True
        super().__init__(self._row, coordinates.layout, model.fixed, "likelihood")

    def values(self, points: Array, forgive: Forgiven = "all") -> Array:
        rows = np.empty((len(points), 1 + self.size))
        with numerical_scope():
            for row, point in zip(rows, points, strict=True):
                row[:] = self.call(point, forgive)
        return rows

    def _row(self, /, **parameters: Any) -> Any:
        rest = self._joint[0](**self._joint[1].select(parameters)) if self._joint else 0.0
        if not rest > -np.inf:
            return np.nan
        row = self._of_data(**parameters)
        row[0] += rest
        return row

    def _data_row(self, /, **parameters: Any) -> Array:
        parts = [residuals(parameters) for residuals in self._squares]
        rest = sum(own for _, own in parts) + sum(f(**takes.select(parameters)) for f, takes in self._plain)
        return np.concatenate([rest, *(pulls for pulls, _ in parts)], axis=None)
