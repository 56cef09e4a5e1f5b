"""The draws of a run, and all that follows from them."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from batcore.errors import DataError, InputError, UnknownNameError, suggest
from batcore.model.layout import Layout
from batcore.model.model import Model
from batcore.model.priors import Prior
from batcore.results.band import Band, make_band
from batcore.results.display import Answer, Block, plain
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, from_sentences
from batcore.results.foreign_draws import checked_bounds, checked_draws
from batcore.results.joint import Joint
from batcore.results.marginal import Marginal
from batcore.results.p_value import PValue
from batcore.results.propagation import at_each_draw
from batcore.results.reweighting import reweight
from batcore.results.summary import LIMIT_PROBABILITY, PROBABILITIES, Summary
from batcore.results.verdict import judge
from batcore.results.weighted import Weighted
from batcore.stats.frozen import freeze, seal
from batcore.stats.probability import check_probability
from batcore.stats.threads import single_threaded
from batcore.stats.types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Result(Answer):
    """A sampled posterior. `result[name]` is one parameter's `Marginal`.

    It comes from `sample`, `load` or `Result.from_draws`; the constructor is not public.

    Attributes
    ----------
    draws
        Equally weighted draws by name, each of shape (chains, draws, ...).
    log_posterior
        The log of likelihood times prior at each draw; None where it is not known.
    mode
        The global mode by name, with the fixed parameters: the best draw, polished.
    findings
        Each `Finding` of the checks. `problems`, `notes` and `converged` follow from them.
    info
        The backend, seed, options, versions, evaluations and seconds, and the engine's own figures.
    evidence, p_value
        The `Evidence`, if the engine gave one, and the `PValue`; or those given to `attach`.
    weighted
        The `Weighted` originals, if the draws were resampled from any.
    statistics
        The engine's figures for each draw, by name.
    priors, fixed, bounds, name
        The model's priors and fixed values by name, each label's range, and the model's name.
    model
        The `Model`. It is None for a loaded result, unless `load` was given one.
    ess_limits
        By label, the ESS that resampled draws cannot exceed.

    Examples
    --------
    >>> result = bat.sample(bat.Model(lambda s: -s, {"s": (0, 50)}), seed=1)
    >>> print(result.converged, f"{result['s'].upper_limit(0.9):.1f}")
    True 2.3
    """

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
        for name in (
            "draws",
            "log_posterior",
            "mode",
            "info",
            "statistics",
            "priors",
            "fixed",
            "bounds",
            "ess_limits",
        ):
            object.__setattr__(self, name, freeze(getattr(self, name)))
        object.__setattr__(self, "findings", tuple(self.findings))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An old pickle has sentences in place of findings.
        stored = from_sentences(state.pop("problems", ()), state.pop("notes", ()))
        self.__dict__.update({"findings": stored} | state)

    @classmethod
    def from_draws(
        cls,
        draws: Mapping[str, Any],
        *,
        bounds: Mapping[str, Any] | None = None,
        log_posterior: Any = None,
        name: str | None = None,
    ) -> "Result":
        """Give draws that were made elsewhere the same verdict and report.

        Parameters
        ----------
        draws
            Arrays by name, of shape (chains, draws, ...). A one-dimensional array is one chain.
        bounds
            `(lower, upper)` by name or label, where there are any. Limits need them.
        log_posterior
            Its value at each draw. The best draw then stands for the global mode.
        name
            What reports call the posterior.
        """
        arrays, log_posterior = checked_draws(draws, log_posterior)
        result = cls(arrays, log_posterior=log_posterior, name=name)
        best = (
            () if log_posterior is None else np.unravel_index(np.argmax(log_posterior), log_posterior.shape)
        )
        columns = result._columns()
        # A constant among others is a fixed parameter, not a stuck chain.
        findings = judge({label: c for label, c in columns.items() if np.ptp(c) > 0} or columns, {})
        return dataclasses.replace(
            result,
            bounds=checked_bounds(bounds or {}, result._layout, columns),
            mode={name: values[best] for name, values in arrays.items()} if best else {},
            findings=tuple(findings),
        )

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

    def summary(
        self,
        probabilities: float | Iterable[float] = PROBABILITIES,
        *,
        limit_probability: float = LIMIT_PROBABILITY,
    ) -> Summary:
        """Return the verdict, modes, means, rms, correlations, and central and smallest intervals, as text.

        Where a marginal's mode is at a bound, the limit at `limit_probability` stands for its intervals.
        """
        levels = probabilities if isinstance(probabilities, Iterable) else [probabilities]
        return Summary(self, tuple(map(check_probability, levels)), check_probability(limit_probability))

    def joint(self, x: str, y: str) -> Joint:
        """Return the joint posterior of two quantities, with its smallest regions."""
        return Joint(self[x], self[y])

    @single_threaded()
    def correlation(self) -> Array:
        """Return the matrix of correlation coefficients, in the order of `names`."""
        columns = list(self._columns().values())
        means = np.array([column.mean() for column in columns])
        products = np.zeros((len(columns), len(columns)))
        step = max(500_000 // (len(columns) * self._shape[0]), 1)
        for start in range(0, self._shape[1], step):
            part = np.array([column[:, start : start + step].ravel() for column in columns]) - means[:, None]
            products += part @ part.T
        with np.errstate(invalid="ignore", divide="ignore"):
            spreads = np.sqrt(np.diag(products))
            return np.clip(products / spreads / spreads[:, None], -1, 1)

    def derive(self, /, **functions: Callable[..., Any]) -> "Result":
        """Return a result that also holds these functions of the parameters, with no approximation.

        Each takes any of the parameters by name, and earlier derived quantities, as in
        `result.derive(ratio=lambda a, b: a / b)`.
        """
        result = self
        for name, function in functions.items():
            if name in result.draws or name in result.fixed:
                raise InputError(f"The result already has {name!r}. Give the derived quantity another name.")
            values = result._evaluate(function, repr(name))
            mode = dict(result.mode)
            if all(known in mode for known in result.draws):
                at_mode = {known: np.asarray(mode[known])[None] for known in result.draws}
                mode[name] = at_each_draw(function, at_mode, result.fixed)[0]
            limits = dict(result.ess_limits)
            if limits:
                limits |= dict.fromkeys(Layout({name: values.shape[2:]}).labels, max(limits.values()))
            result = dataclasses.replace(
                result, draws={**result.draws, name: seal(values)}, mode=mode, ess_limits=limits
            )
        return result

    def probability(self, function: Callable[..., Any]) -> float:
        """Return the posterior probability that a condition holds, as in `result.probability(lambda mu: mu < 10)`.

        For its Monte Carlo error, `derive` the same function and read `mean_error`.
        """
        values = self._evaluate(function, "The condition")
        if values.ndim != 2 or not np.all((values == 0) | (values == 1)):
            raise InputError("The condition must return one True or False for each set of parameters.")
        return float(values.mean())

    def band(
        self,
        x: Any,
        probability: float = 0.68,
        kind: Literal["central", "smallest"] = "central",
        *,
        function: Callable[..., Any] | None = None,
        term: int | None = None,
    ) -> Band:
        """Return the region that holds the fitted curve at each `x`, from up to 50,000 evenly spaced draws.

        The curve is the ready likelihood's, that of one `term` of a sum, or `function(x, **parameters)`.
        """
        return make_band(self, x, probability, kind, function, term)

    def reweight(self, priors: Mapping[str, Any]) -> "Result":
        """Return the posterior under other priors for some parameters, without sampling again.

        Raises
        ------
        InputError
            If the draws do not cover a new prior: it reaches beyond the old one, or too few draws remain.
        """
        return reweight(self, priors)

    def attach(self, *, evidence: Evidence | None = None, p_value: PValue | None = None) -> "Result":
        """Return a result that also holds these answers for its model, to be saved, compared and reported."""
        for name, given, kind in (("evidence", evidence, Evidence), ("p_value", p_value, PValue)):
            if given is not None and not isinstance(given, kind):
                raise InputError(f"{name} must be what bat.{name} returns, but is {type(given).__name__}.")
        return dataclasses.replace(self, evidence=evidence or self.evidence, p_value=p_value or self.p_value)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ: an `InferenceData` for version 0.x, and a `DataTree` for 1.x."""
        from batcore.results.storage import to_arviz

        return to_arviz(self)

    def save(self, path: str | os.PathLike[str], *, append: bool = False) -> None:
        """Write the result as netCDF, or as ROOT if the path ends in ".root". `load` reads it back.

        With `append`, a ROOT file keeps the rows of earlier runs in its summary tree.
        """
        from batcore.results.storage import save_result

        save_result(self, path, append=append)

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict and all the standard figures as plain values, without the draws."""
        return self._figures(PROBABILITIES, LIMIT_PROBABILITY)

    def _figures(self, probabilities: tuple[float, ...], limit_probability: float) -> dict[str, Any]:
        names = (
            "name",
            "converged",
            "problems",
            "notes",
            "mode",
            "fixed",
            "names",
            "evidence",
            "p_value",
            "info",
        )
        return plain(
            {name: getattr(self, name) for name in names}
            | {
                "parameters": {
                    label: self[label]._figures(probabilities, limit_probability) for label in self.names
                },
                "findings": [dataclasses.asdict(finding) for finding in self.findings],
                "correlation": self.correlation(),
                "priors": {name: repr(prior) for name, prior in self.priors.items()},
            }
        )

    def _blocks(self) -> list[Block]:
        return self.summary()._blocks()

    @cached_property
    def _layout(self) -> Layout:
        return Layout({name: values.shape[2:] for name, values in self.draws.items()})

    @cached_property
    def _marginals(self) -> dict[str, Marginal]:
        return {}

    @property
    def _shape(self) -> tuple[int, int]:
        return next(iter(self.draws.values())).shape[:2]

    @property
    def _mode_by_label(self) -> dict[str, float]:
        elements = self._layout.elements.items()
        return {
            label: float(np.asarray(self.mode[n])[index]) for label, (n, index) in elements if n in self.mode
        }

    def _column(self, label: str) -> Array:
        name, index = self._layout.elements[label]
        where: Any = (..., *index)
        return self.draws[name][where]

    def _columns(self, sampled_only: bool = False) -> dict[str, Array]:
        return {
            label: self._column(label)
            for label, (name, _) in self._layout.elements.items()
            if name in self.priors or not sampled_only
        }

    def _marginal(self, label: str) -> Marginal:
        elements = self._layout.elements
        if label not in elements and str(label).replace(", ", ",") in elements:
            return self[label.replace(", ", ",")]
        if label in self.fixed:
            raise UnknownNameError(f"{label!r} is fixed at {self.fixed[label]}, so it has no marginal.")
        if label not in elements:
            kind = (
                "is a vector: ask for one element"
                if label in self.draws
                else "is no parameter of this result"
            )
            raise UnknownNameError(f"{label!r} {kind}. {suggest(label, elements)}")
        name, index = elements[label]
        lower, upper = self.bounds.get(label, (-math.inf, math.inf))
        limit = self.ess_limits.get(label, math.inf)
        return Marginal(label, self._column(label), (lower, upper), self.priors.get(name), index, limit)

    def _evaluate(self, function: Callable[..., Any], what: str) -> Array:
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()}
        values = at_each_draw(function, flat, self.fixed)
        if not (finite := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
            where = self._layout.describe(
                self._layout.join({n: v[np.argmin(finite)] for n, v in flat.items()})
            )
            raise DataError(f"{what} is NaN or infinite at {(~finite).sum():,} draws, such as {where}.")
        return values.reshape(*self._shape, *values.shape[1:])

    def _require_model(self, purpose: str) -> Model:
        if self.model is None:
            raise InputError(
                f"{purpose} needs the model, which this result lacks. Use load(path, model=model)."
            )
        return self.model
