"""A likelihood of one flat vector, as emcee and dynesty take it."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from batcore.errors import CompileError, ModelError, warn
from batcore.model.arguments import Arguments, function_name
from batcore.model.black_box import BlackBox, numerical_scope
from batcore.model.layout import Layout
from batcore.model.model import Model
from batcore.plugin.budget import BudgetSpent
from batcore.plugin.imported import MOST_DERIVED
from batcore.plugin.posterior import SPARE_CALLS, Posterior
from batcore.plugin.term import compile_box
from batcore.stats.types import Array

# Compiling one extra value takes about as long as this many calls of a short function.
CALLS_A_COMPILATION = 10_000
# The draws at which a compiled extra value is compared with the function's.
CHECKED_DRAWS = 50


def from_vector(
    function: Callable[..., Any],
    priors: Mapping[Any, Any],
    *,
    args: Iterable[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Model:
    """Make a `Model` of a log-likelihood that takes one flat vector, as those for emcee and dynesty do.

    Parameters
    ----------
    function
        Called as `function(theta, *args, **kwargs)`. It may return further values after the log-likelihood,
        which become the derived quantities `blob0`, `blob1` and so on; a dict gives them its own names. They
        cost one more call for each distinct draw, unless the function compiles.
    priors
        As for `Model`. `theta` holds the parameters in this order, the fixed ones too, with arrays flattened.
        If the function adds a log-prior of its own, both count: give flat priors here.
    args, kwargs
        The function's other arguments, such as the data.
    **settings
        Further keywords of `Model`, such as `name` or `compile`.

    Examples
    --------
    >>> def log_likelihood(theta, x, y):
    ...     slope, offset = theta
    ...     return -0.5 * np.sum((y - slope * x - offset) ** 2)
    >>> data = np.arange(3.0), np.array([1.0, 3.0, 5.0])
    >>> bat.from_vector(log_likelihood, {"slope": (0, 5), "offset": (-5, 5)}, args=data)
    Model(slope ~ Uniform(0, 5), offset ~ Uniform(-5, 5))
    """
    if not callable(function):
        raise ModelError(f"from_vector takes a function of one vector, but got {function!r:.80}.")
    if not isinstance(args, tuple | list) or not isinstance(kwargs, Mapping | None):
        raise ModelError("args must be a tuple, as in args=(data,), and kwargs a dict.")
    keys = priors if isinstance(priors, Mapping) else ()
    names = tuple(name for key in keys for name in (key if isinstance(key, tuple) else (key,)))
    _require_callable_with(function, args, kwargs or {})
    return _VectorModel(_OfVector(function, names, tuple(args), dict(kwargs or {})), priors, **settings)


def count_derived(posterior: Posterior) -> None:
    """Under a budget, make the calls for a model's extra values count, and make none of them twice."""
    model, function = posterior.model, posterior.model.likelihood
    if posterior.limit == math.inf or not (
        isinstance(model, _VectorModel) and isinstance(function, _OfVector)
    ):
        return
    known: dict[bytes, Any] = {}
    box = _extras_box(function, posterior.parameters.layout, model.fixed)

    def call(point: Array) -> Any:
        if (key := point.tobytes()) not in known:
            with posterior.keeping(-SPARE_CALLS):
                posterior.count_direct_calls()
            known[key] = box.call(point, posterior.forgive)
        return known[key]

    def derived(values: Mapping[str, Any]) -> dict[str, Any]:
        try:
            return model.extra_values(values, call) if posterior.calls_a_draw > 1 else {}
        except BudgetSpent:
            warn("The extra values are left out: the evaluations ran out. Allow more.")
            posterior.calls_a_draw = 1
            return {}

    with numerical_scope():
        returned = call(posterior.coordinates.to_user(posterior.screened.best))
    posterior.calls_a_draw = 2 if isinstance(returned, tuple) and returned[1] else 1
    posterior.parameters = dataclasses.replace(posterior.parameters, derived=derived)


def _extras_box(function: "_OfVector", parameters: Layout, fixed: Mapping[str, Any]) -> BlackBox:
    return BlackBox(lambda **values: function.extras(values), parameters, fixed, "likelihood")


def _require_callable_with(
    function: Callable[..., Any], args: Iterable[Any], kwargs: Mapping[str, Any]
) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *args, **kwargs)
    except TypeError as error:
        raise ModelError(
            f"{function_name(function)}{signature} cannot be called with the vector, args and kwargs: {error}. "
            "Give its data as args=(...). If it takes each parameter by name, use Model(function, priors)."
        ) from None


class _OfVector:
    """The function, with its parameters by name."""

    def __init__(
        self,
        function: Callable[..., Any],
        names: tuple[str, ...],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ):
        self.function, self.names, self.args, self.kwargs = function, names, args, kwargs
        self.__name__, self._arguments = function_name(function), Arguments(names)

    def __call__(self, /, **parameters: Any) -> Any:
        return self.parts(parameters)[0]

    def parts(self, parameters: Mapping[str, Any]) -> tuple[Any, ...]:
        theta = np.concatenate([np.ravel(1.0 * parameters[name]) for name in self.names])
        returned = self.function(theta, *self.args, **self.kwargs)
        return tuple(returned) if isinstance(returned, tuple) and returned else (returned,)

    def extras(self, parameters: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        value, *rest = self.parts(parameters)
        found: dict[str, Any] = {}
        for index, extra in enumerate(rest):
            found |= (
                {str(key): extra[key] for key in extra}
                if isinstance(extra, dict)
                else {f"blob{index}": extra}
            )
        return value, found

    def element(self, name: str, index: int, /, **parameters: Any) -> Any:
        extra = self.extras(parameters)[1].get(name)
        # Where a point is impossible, a function often returns None or one number in place of its extra values.
        return np.nan if extra is None or np.size(extra) <= index else 1.0 * np.ravel(extra)[index]


class _VectorModel(Model):
    def _derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return self.extra_values(values)

    def extra_values(
        self, values: Mapping[str, Any], call: Callable[[Array], Any] | None = None
    ) -> dict[str, Any]:
        """`call` takes the place of the function, at a flat point."""
        if not isinstance(function := self.likelihood, _OfVector):
            return {}
        first, shape = next(iter(self._layout.shapes.items()))
        lead = np.shape(values[first])[: np.ndim(values[first]) - len(shape)]
        points = self._layout.join(values, lead).reshape(-1, self._layout.dim)
        extras = _Extras(function, self._layout, self.fixed, points, call)
        if not extras.layout.dim:
            return {}
        # A Markov chain stays where it is at most steps.
        is_new = np.r_[True, np.any(points[1:] != points[:-1], axis=1)]
        table = extras.at(points[is_new], self.compile is not False and not call)[np.cumsum(is_new) - 1]
        found = extras.layout.split(table.reshape(*lead, -1))
        if spoilt := [name for name, column in found.items() if not np.isfinite(column).all()]:
            warn(f"The extra value {spoilt[0]!r} is left out: it is missing, NaN or infinite at some draws.")
        return {name: column[()] for name, column in found.items() if name not in spoilt}


class _Extras:
    """The extra values that can be derived quantities, as the first possible one of some points shows them."""

    def __init__(
        self,
        function: _OfVector,
        parameters: Layout,
        fixed: Mapping[str, Any],
        points: Array,
        call: Callable[[Array], Any] | None,
    ):
        self._function, self._parameters, self._fixed = function, parameters, fixed
        self._returned = call or functools.partial(
            _extras_box(function, parameters, fixed).call, forgive="math"
        )
        tried = (self._call(point) for point in np.roll(points, len(points) // 2, axis=0))
        found = next((extras for extras in tried if extras is not None), {})
        most, shapes = max(MOST_DERIVED, 2 * parameters.dim), {}
        for name, extra in found.items():
            try:
                array = np.asarray(extra)
            except ValueError:
                array = np.empty(0)
            if name in function.names or array.dtype.kind not in "biuf" or not 0 < array.size <= most:
                warn(
                    f"The extra value {name!r} is left out. A derived quantity is a number, or an array of up to "
                    f"{most} numbers, and has no parameter's name."
                )
            else:
                shapes[name] = array.shape
        self.layout = Layout(shapes)

    def at(self, points: Array, may_compile: bool) -> Array:
        table = np.full((len(points), self.layout.dim), np.nan)
        if may_compile and len(points) > CALLS_A_COMPILATION * self.layout.dim:
            with contextlib.suppress(CompileError):
                table = self._compiled(points)
        # The function itself has the last word wherever there is no number yet.
        left = ~np.isfinite(table).all(axis=1)
        table[left] = self._in_turn(points[left])
        return table

    def _call(self, point: Array) -> dict[str, Any] | None:
        """None where the model is impossible. A weighted run holds such points, with no weight."""
        with numerical_scope():
            returned = self._returned(point)
        return returned[1] if isinstance(returned, tuple) and np.all(returned[0] > -np.inf) else None

    def _in_turn(self, points: Array) -> Array:
        table = np.zeros((len(points), self.layout.dim))
        for row, point in zip(table, points, strict=True):
            if (found := self._call(point)) is not None:
                for name, at in self.layout.slices.items():
                    values = np.ravel(found.get(name, np.nan))
                    row[at] = (
                        values if values.size == row[at].size and values.dtype.kind in "biuf" else np.nan
                    )
        return table

    def _compiled(self, points: Array) -> Array:
        columns = []
        for name, shape in self.layout.shapes.items():
            for index in range(math.prod(shape)):
                element = functools.partial(self._function.element, name, index)
                columns.append(
                    compile_box(BlackBox(element, self._parameters, self._fixed, name)).values(points)
                )
        table, rows = np.column_stack(columns), np.linspace(0, len(points) - 1, CHECKED_DRAWS, dtype=int)
        true = self._in_turn(points[rows])
        is_same = np.abs(table[rows] - true) <= 1e-9 * np.abs(true) + 1e-6 * true.std(axis=0)
        if not np.all(is_same | np.isnan(table[rows])):
            raise CompileError("an extra value differs when compiled.")
        return table
