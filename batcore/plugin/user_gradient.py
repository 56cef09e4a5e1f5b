"""The gradient that the user wrote, on flat points."""

from collections.abc import Mapping

import numpy as np

from batcore.errors import LikelihoodError
from batcore.model.black_box import numerical_scope
from batcore.model.model import Model, parameters_of
from batcore.stats.types import Array


class UserGradient:
    def __init__(self, model: Model):
        assert model.gradient is not None
        self._box = parameters_of(model).box(model.gradient, "gradient")
        self._needed = parameters_of(model).box(model.likelihood).shapes

    def __call__(self, points: Array) -> Array:
        with numerical_scope():
            return np.reshape([self._at(point) for point in points], points.shape)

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
