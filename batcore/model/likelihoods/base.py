"""What all ready likelihoods share, and their sums."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.arguments import Arguments, arguments_of, function_name
from batcore.model.likelihoods.points import Points
from batcore.stats.types import Array

Parameters = Mapping[str, Any]


class Likelihood:
    """A log-likelihood that holds its data, such as a `GraphFit`. Call it with the parameters as keywords.

    It adds with ``+`` to another, or to a plain function, sharing parameters by name. It follows the
    arrays that it was given: change one in place, and the next call checks and uses the new values.

    Examples
    --------
    >>> fit = bat.CountFit(lambda x, s: s + 1, [0], [3]) + (lambda s: -0.5 * (s - 2) ** 2)
    >>> print(isinstance(fit, bat.Likelihood), len(fit.terms), f"{fit(s=2):.3f}")
    True 2 -1.496
    """

    _arguments: Arguments

    def __call__(self, /, **parameters: Any) -> float:
        """Return the log-likelihood, with all its constants."""
        raise NotImplementedError

    @property
    def terms(self) -> tuple[Callable[..., Any], ...]:
        """The parts of a sum, in the order of addition; otherwise this likelihood alone."""
        return (self,)

    def simulate(self, rng: np.random.Generator, /, **parameters: Any) -> "Likelihood":
        """Return the same kind of likelihood on new data, drawn at these parameters."""
        raise NotImplementedError

    def curve(self, x: Any, /, **parameters: Any) -> Array:
        """Return the fitted curve at `x`."""
        raise NotImplementedError

    def points(self, /, **parameters: Any) -> Points:
        """Return the data with their errors, the expectation at these parameters, and the pulls."""
        raise NotImplementedError

    def problems(self, /, **parameters: Any) -> list[str]:
        """Return a sentence for each numerical integral that is too coarse at these parameters."""
        return []

    def __add__(self, other: Any) -> "Likelihood":
        return Sum(self, other) if callable(other) else NotImplemented

    def __radd__(self, other: Any) -> "Likelihood":
        if callable(other):
            return Sum(other, self)
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented


class Sum(Likelihood):
    """Independent data sets in one likelihood. Each term is given the parameters that it names."""

    def __init__(self, *parts: Callable[..., Any]) -> None:
        self._terms = tuple(term for part in parts for term in terms_of(part))
        self._term_arguments = tuple(arguments_of(term) for term in self._terms)
        self._arguments = reduce(or_, self._term_arguments)

    @property
    def terms(self) -> tuple[Callable[..., Any], ...]:
        return self._terms

    def __call__(self, /, **parameters: Any) -> float:
        total: Any = 0.0
        for term, arguments in zip(self._terms, self._term_arguments, strict=True):
            total = total + term(**arguments.select(parameters))
        return total

    def simulate(self, rng: np.random.Generator, /, **parameters: Any) -> "Sum":
        for term in self._terms:
            if not isinstance(term, Likelihood):
                raise ModelError(
                    f"The term {function_name(term)} of this sum is a plain function, whose data cannot be "
                    "simulated. Write it as a ready likelihood or as a prior, or give the Model simulate=."
                )
        return Sum(*(fit.simulate(rng, **parameters) for fit in self._fits))

    def curve(self, x: Any, /, **parameters: Any) -> Array:
        return self._only_fit().curve(x, **parameters)

    def points(self, /, **parameters: Any) -> Points:
        return self._only_fit().points(**parameters)

    def problems(self, /, **parameters: Any) -> list[str]:
        return [problem for fit in self._fits for problem in fit.problems(**parameters)]

    def __repr__(self) -> str:
        return " + ".join(
            repr(term) if isinstance(term, Likelihood) else function_name(term) for term in self._terms
        )

    @property
    def _fits(self) -> list[Likelihood]:
        return [term for term in self._terms if isinstance(term, Likelihood)]

    def _only_fit(self) -> Likelihood:
        if len(self._fits) != 1:
            raise ModelError(
                f"This sum has {len(self._fits)} curves: {self!r}. Choose one with term=, or from .terms."
            )
        return self._fits[0]


def terms_of(likelihood: Callable[..., Any]) -> tuple[Callable[..., Any], ...]:
    return likelihood.terms if isinstance(likelihood, Likelihood) else (likelihood,)
