"""The numerical integrals within a ready likelihood."""

from batcore.model.arguments import arguments_of
from batcore.model.black_box import numerical_scope
from batcore.model.likelihoods.base import Likelihood
from batcore.plugin.target import Target
from batcore.stats.types import Array


def likelihood_problems(target: Target, points: Array) -> list[str]:
    """Ask a ready likelihood whether its numerical integrals hold at these points."""
    model = target._model
    if not isinstance(model.likelihood, Likelihood):
        return []
    for point in points:
        with numerical_scope():
            parameters = arguments_of(model.likelihood).select({**model._layout.named(point), **model.fixed})
            if found := model.likelihood.problems(**parameters):
                return list(found)
    return []
