"""Calling the user's function, one point at a time, and saying clearly what went wrong."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from batcore.errors import LikelihoodError
from batcore.model.arguments import arguments_of
from batcore.model.layout import Layout
from batcore.model.returned import plain_values
from batcore.stats.types import Array

# Which of the function's errors count as NaN: "math" ones are how `math` and LAPACK say what NumPy calls NaN.
Forgiven = Literal["none", "math", "all"]
NAN_ADVICE = 'Narrow the priors, return -inf where the model is impossible, or pass on_nan="reject" to Model.'


class BlackBox:
    """A function of named parameters, as a function of flat points."""

    # Whether a compiler should expect like functions with more or fewer events.
    varies_in_length = False

    def __init__(self, function: Callable[..., Any], layout: Layout, fixed: Mapping[str, Any], role: str):
        self.function, self.layout, self.role = function, layout, role
        arguments = arguments_of(function)
        self.fixed = arguments.select(fixed)
        self.shapes = arguments.select(layout.shapes)
        self._takes_all = len(self.shapes) == len(layout.shapes)

    def values(self, points: Array, forgive: Forgiven = "math") -> Array:
        values = np.empty(len(points))
        with numerical_scope():
            for row, point in enumerate(points):
                returned = self.call(point, forgive)
                if not isinstance(returned, float):
                    returned = self._as_number(returned, point, forgive)
                values[row] = returned
        return values

    def call(self, point: Array, forgive: Forgiven = "none") -> Any:
        parameters = self.layout.named(point)
        if not self._takes_all:
            parameters = {name: parameters[name] for name in self.shapes}
        try:
            return self.function(**parameters, **self.fixed)
        except Exception as error:
            if forgive == "all" or (forgive == "math" and _means_nan(error)):
                return np.nan
            raise LikelihoodError(
                f"The {self.role} raised {type(error).__name__} at {self.layout.describe(point)}: {error}"
            ) from error

    def _as_number(self, returned: Any, point: Array, forgive: Forgiven) -> float:
        if isinstance(returned, tuple | list):
            array = np.empty(len(returned), object)
        else:
            array = np.asarray(plain_values(f"The value of the {self.role}", returned))
        if array.size == 1 and array.dtype.kind in "iuf":
            if forgive == "none" and np.ma.is_masked(returned):
                raise LikelihoodError(
                    f"The {self.role} returned a masked value at {self.layout.describe(point)}. That is NaN, not "
                    f"0: np.ma masks what is undefined, such as the log of a negative number. {NAN_ADVICE}"
                )
            return float(array.item())
        what = f"an array of shape {array.shape}" if array.ndim else repr(returned)
        advice = " Sum the terms with np.sum." if array.ndim else ""
        raise LikelihoodError(
            f"The {self.role} must return one real number, its logarithm, but returned {what} at "
            f"{self.layout.describe(point)}.{advice}"
        )


@contextlib.contextmanager
def numerical_scope() -> Iterator[None]:
    """Silence NumPy's warnings, as NaN is handled, and give a function written in JAX its float64."""
    jax = sys.modules.get("jax")
    with np.errstate(all="ignore"), jax.enable_x64(True) if jax else contextlib.nullcontext():
        yield


def _means_nan(error: Exception) -> bool:
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    return isinstance(error, ValueError) and str(error).startswith(
        ("math domain", "expected a positive input", "expected a nonnegative input")
    )
