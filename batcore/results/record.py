"""What a result holds. Summaries, bands, reweighting and files work on this, and `Result` offers them to users."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from batcore.errors import InputError, UnknownNameError, suggest
from batcore.model.layout import Layout
from batcore.model.model import Model
from batcore.model.priors import Prior
from batcore.model.priors.mapped import is_discrete, period_of
from batcore.results.discrete_marginal import DiscreteMarginal
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, added_errors, from_sentences
from batcore.results.marginal import Marginal, correlated_part, line_of
from batcore.results.p_value import PValue
from batcore.results.periodic_marginal import PeriodicMarginal
from batcore.results.prior_marginals import PriorMarginals
from batcore.results.weighted import Weighted
from batcore.stats.frozen import freeze
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array

_VALUES_AT_ONCE = 500_000  # Four megabytes, so that correlations need no second copy of the draws.


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """The fields of a `Result`, which describes them. Users see every public name here; the core's are below."""

    draws: Mapping[str, Array]
    _: KW_ONLY
    log_posterior: Array | None = None
    mode: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    info: Mapping[str, Any] = field(default_factory=dict)
    evidence: Evidence | None = None
    p_value: PValue | None = None
    weighted: Weighted | None = None
    statistics: Mapping[str, Array] = field(default_factory=dict)
    priors: Mapping[str, Prior] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    name: str | None = None
    model: Model | None = None
    ess_limits: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in fields_of(self).items():
            object.__setattr__(self, name, tuple(value) if name == "findings" else freeze(value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An old pickle has sentences in place of findings.
        stored = from_sentences(state.pop("problems", ()), state.pop("notes", ()))
        self.__dict__.update({"findings": stored} | state)

    @property
    def problems(self) -> tuple[str, ...]:
        """The sentences of the findings that make `converged` false."""
        return tuple(finding.sentence for finding in self.findings if finding.is_problem)

    @property
    def notes(self) -> tuple[str, ...]:
        """The sentences of the findings that only advise."""
        return tuple(finding.sentence for finding in self.findings if not finding.is_problem)

    @property
    def converged(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each scalar quantity, such as "mu" or "theta[2]"."""
        return self._layout.labels

    def __getitem__(self, label: str) -> Marginal:
        if label not in self._marginals:
            self._marginals[label] = self._marginal(label)
        return self._marginals[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    @cached_property
    def _layout(self) -> Layout:
        return layout_of(self)

    @cached_property
    def _marginals(self) -> dict[str, Marginal]:
        return {}

    @cached_property
    def _prior_marginals(self) -> PriorMarginals:
        return PriorMarginals(self.priors, self.fixed)

    def _marginal(self, label: str) -> Marginal:
        elements = self._layout.elements
        if label not in elements and str(label).replace(", ", ",") in elements:
            return self[label.replace(", ", ",")]
        if label in self.fixed:
            raise UnknownNameError(f"{label!r} is fixed at {self.fixed[label]}, so it has no marginal.")
        if label not in elements:
            reason = (
                "is a vector: ask for one element"
                if label in self.draws
                else "is no parameter of this result"
            )
            raise UnknownNameError(f"{label!r} {reason}. {suggest(label, elements)}")
        name, index = elements[label]
        lower, upper = self.bounds.get(label, (-math.inf, math.inf))
        limit = self.ess_limits.get(label, math.inf)
        draws, prior = _element(self.draws[name], index), self.priors.get(name)
        kind = PeriodicMarginal if period_of(prior) else DiscreteMarginal if is_discrete(prior) else Marginal
        errors = added_errors(self.findings, label)
        return kind(label, draws, (lower, upper), prior, index, limit, errors, (self._prior_marginals, name))


def _element(values: Any, index: tuple[int, ...]) -> Array:
    return values[:, :, *index]


def fields_of(record: Record) -> dict[str, Any]:
    return {part.name: getattr(record, part.name) for part in dataclasses.fields(record)}


def shape_of(record: Record) -> tuple[int, int]:
    """The number of chains, and of draws in each."""
    return next(iter(record.draws.values())).shape[:2]


def layout_of(record: Record) -> Layout:
    return Layout({name: values.shape[2:] for name, values in record.draws.items()})


def columns_of(record: Record, sampled_only: bool = False) -> dict[str, Array]:
    """The chains of each label, with circles cut open. A quantity counts as sampled if it has a prior."""
    return {
        label: line_of(record[label]).draws
        if period_of(record.priors.get(name))
        else _element(record.draws[name], index)
        for label, (name, index) in layout_of(record).elements.items()
        if name in record.priors or not sampled_only
    }


def discrete_labels(record: Record) -> set[str]:
    return {
        label
        for label, (name, _) in layout_of(record).elements.items()
        if is_discrete(record.priors.get(name))
    }


def mode_by_label(record: Record) -> dict[str, float]:
    return {
        label: float(np.asarray(record.mode[name])[index])
        for label, (name, index) in layout_of(record).elements.items()
        if name in record.mode
    }


def model_of(record: Record, purpose: str) -> Model:
    if record.model is None:
        raise InputError(f"{purpose} needs the model, which this result lacks. Use load(path, model=model).")
    return record.model


@single_threaded()
def correlation_of(record: Record, labels: Sequence[str] | None = None) -> Array:
    columns, (chains, length) = (
        [correlated_part(record[label]) for label in labels or record.names],
        shape_of(record),
    )
    means = np.array([column.mean() for column in columns])
    products = np.zeros((len(columns), len(columns)))
    step = max(_VALUES_AT_ONCE // (len(columns) * chains), 1)
    for start in range(0, length, step):
        part = np.array([column[:, start : start + step].ravel() for column in columns]) - means[:, None]
        products += part @ part.T
    with np.errstate(invalid="ignore", divide="ignore"):
        spreads = np.sqrt(np.diag(products))
        return np.clip(products / spreads / spreads[:, None], -1, 1)
