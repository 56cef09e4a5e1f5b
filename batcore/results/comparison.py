"""The probabilities of rival models."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from batcore.errors import ConvergenceWarning, InputError, UnknownNameError, suggest, warn
from batcore.results.display import Answer, Block, Table, plain
from batcore.results.evidence import Evidence
from batcore.results.p_value import PValue, p_value_text
from batcore.stats.frozen import FrozenDict
from batcore.stats.rounding import format_with_error
from batcore.stats.types import Array


class BayesFactor(Answer, float):
    """The ratio of two models' evidences. It is a float, with an error.

    Examples
    --------
    >>> models = {"a": bat.Model(lambda: -5000.0, {}), "b": bat.Model(lambda: -5003.0, {})}
    >>> factor = bat.compare(models).bayes_factor("a", "b")
    >>> print(f"{factor:.2f} {factor.log_value:.1f}")
    20.09 3.0
    """

    _logs: tuple[float, float]

    def __new__(cls, log_value: float, log_error: float = 0.0) -> Self:
        with np.errstate(over="ignore"):
            self = float.__new__(cls, np.exp(log_value))
        self._logs = float(log_value), float(log_error)
        return self

    def __getnewargs__(self) -> Any:
        return self._logs

    @property
    def value(self) -> float:
        """The ratio."""
        return float(self)

    @property
    def error(self) -> float:
        """Its Monte Carlo error."""
        return self.value * self.log_error if self.log_error else 0.0

    @property
    def log_value(self) -> float:
        """Its natural logarithm, which stays finite where the ratio overflows."""
        return self._logs[0]

    @property
    def log_error(self) -> float:
        """The Monte Carlo error of that logarithm."""
        return self._logs[1]

    def to_dict(self) -> dict[str, Any]:
        """Return the ratio, its logarithm and their errors."""
        return plain({name: getattr(self, name) for name in ("value", "error", "log_value", "log_error")})

    def _blocks(self) -> list[Block]:
        if 0 < self.value < math.inf:
            return [_with_error(self.value, self.error)]
        return [f"exp({_with_error(self.log_value, self.log_error)})"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Answer):
    """The posterior probabilities of a set of models, given that one of them is right.

    Attributes
    ----------
    evidences : dict of Evidence
        Each model's evidence, by name.
    prior : dict of float
        Each model's prior probability.
    p_values : dict of PValue
        The goodness of fit of each model that has one.
    problems : tuple of str
        Why the probabilities cannot be trusted.

    Examples
    --------
    >>> def measured(mu):
    ...     return -0.5 * (mu - 3) ** 2
    >>> models = {"null": bat.Model(measured, {"mu": 0}), "signal": bat.Model(measured, {"mu": (0, 10)})}
    >>> comparison = bat.compare(models, seed=1)
    >>> print(f"{comparison.probabilities['null']:.2f}", comparison.discovery("null", 0.001))
    0.04 False
    """

    evidences: Mapping[str, Evidence]
    prior: Mapping[str, float]
    p_values: Mapping[str, PValue]
    problems: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("evidences", "prior", "p_values"):
            object.__setattr__(self, name, FrozenDict(getattr(self, name)))

    @property
    def probabilities(self) -> dict[str, float]:
        """The posterior probability of each model, by name."""
        return dict(zip(self.evidences, self._probabilities().tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        """The Monte Carlo error of each probability, by name."""
        return {name: self._probability_of([name])[1] for name in self.evidences}

    @property
    def converged(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def bayes_factor(self, a: str, b: str) -> BayesFactor:
        """Return the evidence of model `a` over that of model `b`, which the models' priors do not affect."""
        first, second = self.evidences[self._known(a)], self.evidences[self._known(b)]
        error = 0.0 if a == b else math.hypot(first.error, second.error)
        return BayesFactor(first.log_evidence - second.log_evidence, error)

    def discovery(self, background: str | Iterable[str], threshold: float) -> bool:
        """Return whether the probability of background alone is below `threshold`: the paper's criterion.

        `background` names one model, or several whose probabilities are added. There is a warning if
        Monte Carlo error could change the answer.
        """
        if not isinstance(threshold, numbers.Real) or not 0 < float(threshold) < 1:
            raise InputError(f"threshold must be a probability between 0 and 1, but is {threshold!r}.")
        is_several = isinstance(background, Iterable) and not isinstance(background, str)
        names = [self._known(name) for name in (background if is_several else [background])]
        if not names:
            raise InputError("background must name at least one model.")
        probability, error = self._probability_of(names)
        if self.problems:
            warn(f"This comparison cannot be trusted. {self.problems[0]}", ConvergenceWarning)
        elif abs(probability - threshold) < 3 * error:
            warn(
                f"The background's probability, {format_with_error(probability, error)}, is too close to the "
                f"threshold {threshold:g} to decide. Compute the evidences more precisely.",
                ConvergenceWarning,
            )
        return bool(probability < threshold)

    def to_dict(self) -> dict[str, Any]:
        """Return the probabilities, and what they were made from, as plain values by name."""
        names = ("probabilities", "errors", "prior", "evidences", "p_values", "converged", "problems")
        return plain({name: getattr(self, name) for name in names})

    def _known(self, name: Any) -> str:
        if not isinstance(name, str) or name not in self.evidences:
            raise UnknownNameError(f"There is no model {name!r}. {suggest(name, self.evidences)}")
        return name

    def _probabilities(self) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.array([z.log_evidence + np.log(self.prior[name]) for name, z in self.evidences.items()])
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def _probability_of(self, names: list[str]) -> tuple[float, float]:
        """Return the summed probability of these models and its error, to first order in those of ln Z."""
        probabilities = self._probabilities()
        chosen = np.array([name in names for name in self.evidences])
        inside, outside = probabilities[chosen].sum(), probabilities[~chosen].sum()
        slopes = probabilities * np.where(chosen, outside, -inside)
        changes = [slope * z.error for slope, z in zip(slopes, self.evidences.values(), strict=True) if slope]
        return float(inside), math.hypot(*changes)

    def _blocks(self) -> list[Block]:
        probabilities, errors = self.probabilities, self.errors
        best = max(probabilities, key=probabilities.__getitem__)
        columns = {
            "Model": list(self.evidences),
            "Prior": [f"{self.prior[name]:.3g}" for name in self.evidences],
            "ln Z": [_with_error(z.log_evidence, z.error, "{:.3f}") for z in self.evidences.values()],
            "Bayes factor": [repr(self.bayes_factor(name, best)) for name in self.evidences],
            "Probability": [_with_error(probabilities[name], errors[name]) for name in self.evidences],
        }
        if self.p_values:
            columns["p-value"] = [self._p_value_text(name) for name in self.evidences]
        return [
            Table(list(columns), list(zip(*columns.values(), strict=True)), "Model comparison"),
            f"Bayes factors are against {best}, the most probable. They depend on the parameters' priors.",
            *(
                f"The ln Z of {name} is an approximation, whose bias is not in the errors."
                for name, z in self.evidences.items()
                if z.approximate
            ),
            *(f"Problem: {problem}" for problem in self.problems),
            *(f"The p-value of {name}: {text}" for name, p in self.p_values.items() for text in p.problems),
        ]

    def _p_value_text(self, name: str) -> str:
        p = self.p_values.get(name)
        return "-" if p is None else "see below" if p.problems else p_value_text(p)


def _with_error(value: float, error: float, exact: str = "{:.4g}") -> str:
    return format_with_error(value, error) if error > 1e-9 * abs(value) else exact.format(value)
