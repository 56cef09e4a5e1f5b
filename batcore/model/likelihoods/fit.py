"""One data set and its prediction: what `p_value` needs of it, and how the user's curve is called."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from batcore.errors import InputError, ModelError
from batcore.model.arguments import arguments_of, function_name
from batcore.model.likelihoods.base import Likelihood, Parameters
from batcore.model.likelihoods.checks import label_of
from batcore.model.returned import plain_values
from batcore.model.units import in_unit
from batcore.stats.types import Array

# Given a generator and a number, draws that many data sets and returns the score of each.
ScoreSampler = Callable[[np.random.Generator, int], Array]
_VALUES_AT_ONCE = 2**18  # Two megabytes.


@dataclass(frozen=True)
class DataSet:
    """One ready likelihood as the verbs see it. These are not its public names, so that they may change.

    A data set's score says how well it suits the parameters: the lower, the worse. It is the
    log-likelihood, as in the paper, unless that has no power for the kind of data.
    """

    fit: "Fit"
    # The fit's attribute that holds the measured values, and the column of a table that replaces them.
    name: str
    # The work of one simulated score, in units of one Poisson count.
    cost: int
    # Whether the score has a log-likelihood in it.
    scores_likelihood: bool
    with_values: Callable[[Any], "Fit"]
    score: Callable[[Parameters], float]
    # The score of each row of an array, which holds the measured values of one data set, flattened.
    scores: Callable[[Array, Parameters], Array]
    score_sampler: Callable[[Parameters], ScoreSampler]
    # χ² where that has exactly the χ² distribution, and otherwise None.
    exact_chi2: Callable[[Parameters], float | None]
    # Whether the named parameter moves the errors and not the curve, and so can hide a misfit.
    is_error_scale: Callable[[str, Parameters], bool]
    # Which of the values the prediction cannot have given.
    impossible: Callable[[Parameters], Any]
    # The units in which the positions and the values are held, where they were given one.
    units: tuple[Any, Any]
    # One residual for each value, and a rest: the log-likelihood is rest − ½ Σ residuals². None if it has no such form.
    residuals: Callable[[Parameters], tuple[Array, float]] | None
    # Whether that rest depends on the parameters.
    has_rest: bool

    @property
    def values(self) -> Array:
        return getattr(self.fit, self.name)

    def never_possible(self, draws: Iterable[Parameters]) -> str | None:
        """Return a sentence on the first value that the prediction rules out at every one of these draws."""
        always = np.ones(self.values.shape, dtype=bool)
        for parameters in draws:
            always &= self.impossible(parameters)
            if not always.any():
                return None
        return (
            f"In {self.fit!r}, {label_of(self.name, always)} is {self.values[always][0]:g}, which the prediction "
            "rules out at every prior draw: it is 0 there, or outside its range. Add a background, or leave "
            f"out the {always.sum()} such value{'s' * int(always.sum() > 1)}."
        )


def data_set_of(fit: "Fit") -> DataSet:
    return fit._data_set()  # noqa: SLF001 - the core's one way in; a public method would be a promise


class Fit(Likelihood):
    """The likelihood of one data set. `DataSet` says what the methods that a subclass overrides are for."""

    _measured: str
    _scores_likelihood = True
    # The checked data, in a `Watched`. They have `units`: those of the positions and of the values, or None.
    _data: Any

    def simulate(self, rng: np.random.Generator, /, **parameters: Any) -> Self:
        """Return the same kind of likelihood on new data, drawn at these parameters."""
        return self._with_data(self._draw(np.random.default_rng(rng), parameters))

    def _data_set(self) -> DataSet:
        return DataSet(
            fit=self,
            name=self._measured,
            cost=self._ensemble_cost,
            scores_likelihood=self._scores_likelihood,
            with_values=self._with_data,
            score=self._score,
            scores=self._scores,
            score_sampler=self._score_sampler,
            exact_chi2=self._exact_chi2,
            is_error_scale=self._is_error_scale,
            impossible=self._impossible,
            units=self._data.get().units,
            residuals=getattr(self, "_residuals", None),
            has_rest=self._has_rest,
        )

    def _positions(self, x: Any) -> Array:
        unit = self._data.get().units[0]
        return np.asarray(in_unit("x", x, "" if unit is None else unit, InputError), dtype=float)

    @property
    def _size(self) -> int:
        return int(getattr(self, self._measured).size)

    @property
    def _has_rest(self) -> bool:
        return False

    @property
    def _ensemble_cost(self) -> int:
        return self._size

    def _with_data(self, measured: Any) -> Self:
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        raise NotImplementedError

    def _score(self, parameters: Parameters) -> float:
        return float(self(**parameters))

    def _scores(self, data_sets: Array, parameters: Parameters) -> Array:
        shape = getattr(self, self._measured).shape
        return np.array(
            [data_set_of(self._with_data(row.reshape(shape))).score(parameters) for row in data_sets]
        )

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        raise NotImplementedError

    def _exact_chi2(self, parameters: Parameters) -> float | None:
        return None

    def _is_error_scale(self, name: str, parameters: Parameters) -> bool:
        return False

    def _impossible(self, parameters: Parameters) -> Any:
        return False


class CurveFit(Fit):
    """A fit of the user's function ``f(x, **parameters)``."""

    def __init__(self, f: Callable[..., Any]) -> None:
        if not callable(f):
            raise ModelError(
                f"The first argument of {type(self).__name__} must be a function f(x, **parameters), "
                f"but is of type {type(f).__name__}."
            )
        self.f = f
        self._arguments = self._f_arguments = arguments_of(f, skip=1)

    def curve(self, x: Any, /, **parameters: Any) -> Array:
        """Return the fitted curve at `x`."""
        x = self._positions(x)
        returned = self.f(x, **self._f_arguments.select(parameters))
        values = np.asarray(plain_values(f"What {function_name(self.f)} returns", returned), dtype=float)
        return values if values.ndim else np.full(x.shape, values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({function_name(self.f)}, {self._size} {self._measured})"

    def _evaluate(self, x: Array, shape: tuple[int, ...], parameters: Parameters) -> Any:
        return shaped(self.f(x, **self._f_arguments.select(parameters)), shape, self.f)


def shaped(values: Any, shape: tuple[int, ...], function: Callable[..., Any]) -> Any:
    """Return a function's values as an array of this shape. They may be a compiler's proxies."""
    values = plain_values(f"What {function_name(function)} returns", values)
    found = tuple(getattr(values, "shape", ()))
    if found == shape:
        return values
    # Anything else would broadcast against the data, and give a wrong sum without an error.
    if values is None or found not in ((), (1,)):
        returned = "None" if values is None else f"shape {found}"
        raise ModelError(
            f"{function_name(function)} must return one number, or one for each x, which is shape {shape} "
            f"here, but returned {returned}."
        )
    return values + np.zeros(shape)


def in_blocks(sampler: ScoreSampler, values: int) -> ScoreSampler:
    """Return a sampler that needs little memory, from one that holds so many `values` for each data set."""
    step = max(_VALUES_AT_ONCE // values, 1)
    return lambda rng, size: np.concatenate(
        [sampler(rng, min(step, size - at)) for at in range(0, size, step)]
    )


def axis_of(x: Array, data: Array) -> tuple[Array, bool]:
    """Return where the points go on a plot's axis, and whether that is x itself."""
    if x.ndim == data.ndim == 1:
        return x, True
    return np.arange(data.size, dtype=float), False


def require_possible(values: Any, is_possible: Any, what: str, parameters: Parameters) -> Array:
    """Return a prediction from which data can be drawn, or say why none can."""
    if not np.all(is_possible):
        where = ", ".join(f"{name}={value}" for name, value in parameters.items())
        first = np.asarray(values)[~np.asarray(is_possible)][0]
        raise ModelError(
            f"No data can be drawn at {where}: {what} is {first:g}. Rule this out in the priors."
        )
    return np.asarray(values, dtype=float)
