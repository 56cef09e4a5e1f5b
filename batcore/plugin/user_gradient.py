"""The gradient that the user wrote, on flat points."""

from collections.abc import Mapping

import numpy as np

from batcore.errors import LikelihoodError
from batcore.model.black_box import numerical_scope
from batcore.model.coordinates import Coordinates
from batcore.model.model import Model, parameters_of
from batcore.stats.types import Array


class UserGradient:
    def __init__(self, model: Model, coordinates: Coordinates):
        assert model.gradient is not None
        self._coordinates = coordinates
        self._box = parameters_of(model).box(model.gradient, "gradient")
        self._needed = parameters_of(model).box(model.likelihood).shapes

    def __call__(self, points: Array) -> Array:
        with numerical_scope():
            found = [self._at(point) for point in self._coordinates.to_user(points)]
            if self._coordinates.is_mapped:
                found = [
                    slopes @ self._coordinates.derivatives(at)
                    for slopes, at in zip(found, points, strict=True)
                ]
        return np.where(self._coordinates.is_discrete, 0, np.reshape(found, points.shape))

    def _at(self, point: Array) -> Array:
        layout = self._box.layout
        returned = self._box.call(point, "math")
        if isinstance(returned, float) and np.isnan(returned):
            return np.full(layout.dim, np.nan)
        if not isinstance(returned, Mapping):
            raise LikelihoodError(f"The gradient must return a dict by parameter name, not {returned!r}.")
        for name, shape in self._needed.items():
            if name not in returned or np.shape(returned[name]) != shape:
                raise LikelihoodError(f"The gradient must give a derivative of shape {shape} for {name!r}.")
        return layout.join({name: returned[name] if name in self._needed else 0.0 for name in layout.shapes})
