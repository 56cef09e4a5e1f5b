"""The parameters at which each data set of an ensemble test is simulated."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.errors import ConvergenceWarning, InputError, ModelError, UnknownNameError, suggest, warn
from batcore.model.joint_prior import weighted_prior_draws
from batcore.model.model import Model, parameters_of
from batcore.results.mode import Mode
from batcore.results.result import Result
from batcore.run.seeds import PRIOR_DRAWS, stream
from batcore.stats.types import Array

# Truths are drawn this many at a time, so that an ensemble's does not depend on how many follow it.
BLOCK = 500


class Truths:
    """Checks what the user gave, and draws the rest.

    Attributes
    ----------
    chosen, columns
        The values of free parameters that the user gave, by label; and their places in a flat point.
    fixed
        Those of parameters that the model holds fixed. They change the simulation alone.
    """

    def __init__(self, model: Model, truth: Any, nuisances: Any, seed: int):
        self._model, self._seed, self._priors = model, seed, parameters_of(model).priors
        self._layout = layout = self._priors.layout
        self.chosen: dict[str, float] = {}
        self.fixed: dict[str, Any] = {}
        self._read(truth)
        self.columns = [layout.labels.index(label) for label in self.chosen]
        self._check_chosen()
        free = dict.fromkeys(name for label, (name, _) in layout.elements.items() if label not in self.chosen)
        self._posterior = {} if nuisances is None else self._draws_of(nuisances, list(free))
        if flat := [name for name in self._priors.improper if name in free and nuisances is None]:
            raise ModelError(
                f"The prior of {', '.join(map(repr, flat))} is Flat, so no true value can be drawn from it. "
                "Give the value in truth, or give nuisances=, the result of a fit to the real data."
            )
        self.block = functools.lru_cache(maxsize=2)(self._block)

    def __getitem__(self, index: int) -> Array:
        return self.block(index // BLOCK)[index % BLOCK]

    def _block(self, number: int) -> Array:
        rng = stream(self._seed, PRIOR_DRAWS, number)
        if self._posterior or self._model.log_prior is None or len(self.columns) == self._layout.dim:
            return self._draw(rng, BLOCK)
        points, weights = weighted_prior_draws(self._model, rng, 20 * BLOCK, self._draw)
        return points[rng.choice(len(points), BLOCK, p=weights)]

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        given = {}
        if self._posterior:
            rows = rng.integers(len(next(iter(self._posterior.values()))), size=n)
            given = {name: draws[rows] for name, draws in self._posterior.items()}
        chosen, is_chosen = np.zeros((2, n, self._layout.dim))
        chosen[:, self.columns], is_chosen[:, self.columns] = list(self.chosen.values()), 1
        marks = self._layout.split(is_chosen)
        values = {name: part for name, part in self._layout.split(chosen).items() if marks[name].any()}
        partly = [name for name in values if not marks[name].all()]
        given |= {name: part for name, part in values.items() if name not in partly}
        # An array's other elements are drawn first, with the same random numbers. One such array may depend on another.
        for name in partly * len(partly):
            others = {key: part for key, part in given.items() if key != name or self._posterior}
            drawn = self._layout.split(self._priors.draw(copy.deepcopy(rng), n, others))[name]
            given[name] = np.where(marks[name], values[name], drawn)
        return self._priors.draw(rng, n, given)

    def _read(self, truth: Any) -> None:
        layout, model = self._layout, self._model
        truth = truth.values if isinstance(truth, Mode) else truth
        if not isinstance(truth, Mapping):
            raise InputError(f'truth must be a dict such as {{"signal": 0}}, but is {truth!r}.')
        # A mode is a natural truth, and holds derived quantities too.
        is_whole = all(name in truth for name in layout.shapes)
        for name, value in truth.items():
            if name in layout.shapes:
                labels = layout.labels[layout.slices[name]]
                values = _numbers(name, value, layout.shapes[name]).ravel().tolist()
                self.chosen |= zip(labels, values, strict=True)
            elif name in layout.labels:
                self.chosen[name] = float(_numbers(name, value, ()))
            elif name in model.fixed:
                _numbers(name, value, np.shape(model.fixed[name]))
                self.fixed[name] = value
            elif not is_whole:
                raise UnknownNameError(
                    f"truth names {name!r}, which is not a parameter. "
                    f"{suggest(name, [*layout.shapes, *model.fixed])}"
                )

    def _check_chosen(self) -> None:
        for (label, value), column in zip(self.chosen.items(), self.columns, strict=True):
            lower, upper = self._priors.lower[column], self._priors.upper[column]
            # No signal at all is a fair truth, even for a prior that is flat in the logarithm.
            if not lower <= value <= upper and value != 0:
                raise InputError(
                    f"The true {label} = {value:g} lies outside its prior, from {lower:g} to {upper:g}, "
                    "so no fit could find it. Widen the prior, or check the value's unit."
                )
            if self._layout.is_integer[column] and value != round(value):
                raise InputError(f"{label} is a whole number, but its true value is {value:g}.")

    def _draws_of(self, result: Any, names: list[str]) -> Mapping[str, Array]:
        if not isinstance(result, Result):
            raise InputError(
                f"nuisances must be the Result of a fit, but is {type(result).__name__}. "
                "Values that are the same in every ensemble belong in truth."
            )
        shapes = self._layout.shapes
        for name in names:
            if name not in result.draws or result.draws[name].shape[2:] != shapes[name]:
                raise InputError(
                    f"The result given as nuisances has no draws of {name!r} with the shape {shapes[name]}. "
                    "Give a result of this model, or give that value in truth."
                )
        if not result.converged:
            warn("The result given as nuisances has not converged.", ConvergenceWarning)
        return {name: np.reshape(result.draws[name], (-1, *shapes[name])) for name in names}


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        wanted = f"numbers of the shape {shape}" if shape else "one number"
        raise InputError(f"The true value of {name!r} must be {wanted}, but is {value!r}.") from None
    if not np.isfinite(values).all():
        raise InputError(f"The true value of {name!r} must be finite, but is {value!r}.")
    return values
