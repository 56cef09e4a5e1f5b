"""The global maximum of a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from batcore.model.layout import Layout
from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.findings import Finding
from batcore.stats.frozen import freeze
from batcore.stats.rounding import format_value
from batcore.stats.types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Mode(Answer):
    """The highest point of the posterior, in the user's own parameters.

    Attributes
    ----------
    values
        Each parameter's value there, the fixed ones too, so that `f(x, **mode.values)` is the best fit.
    errors, covariance
        The Gaussian approximation from the curvature, for the free parameters; the matrix is in the order
        of `names`. On a bound they are rough: sample, and quote a limit.
    log_posterior, log_likelihood
        The log of likelihood times prior, and the user's own log-likelihood.
    at_bound
        "lower" or "upper" by name, for just those parameters that lie on a bound.
    problems, findings
        Why the answer cannot be trusted, if it cannot: as sentences, and each as a `Finding` with its code.

    Examples
    --------
    >>> mode = bat.find_mode(bat.Model(lambda x: -0.5 * (x + 1) ** 2, {"x": (0, 10)}), seed=1)
    >>> mode.values, mode.at_bound
    ({'x': 0.0}, {'x': 'lower'})
    """

    values: Mapping[str, Any]
    errors: Mapping[str, Any]
    covariance: Array
    log_posterior: float
    log_likelihood: float
    at_bound: Mapping[str, str]
    problems: tuple[str, ...] = ()
    name: str | None = None
    info: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        for name in ("values", "errors", "covariance", "at_bound", "info"):
            object.__setattr__(self, name, freeze(getattr(self, name)))

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each row of `covariance`."""
        return self._layout.labels

    @property
    def converged(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        """Return the mode as plain values."""
        names = "name values errors names covariance log_posterior log_likelihood at_bound converged problems info"
        return plain({name: getattr(self, name) for name in names.split()})

    @property
    def _layout(self) -> Layout:
        return Layout({name: np.shape(error) for name, error in self.errors.items()})

    def _blocks(self) -> list[Block]:
        columns = zip(self.names, self._layout.join(self.values), self._layout.join(self.errors), strict=True)
        rows = [
            [label, format_value(value, error), format_value(error, error), self.at_bound.get(label, "")]
            for label, value, error in columns
        ]
        return [
            Heading(f"Global mode of {self.name}" if self.name else "Global mode"),
            f"log-posterior {self.log_posterior:.3f}, log-likelihood {self.log_likelihood:.3f}",
            *(f"Problem: {problem}" for problem in self.problems),
            Table(["parameter", "value", "error", "at bound"], rows),
        ]
