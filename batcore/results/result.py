"""The draws of a run, and all that follows from them."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from batcore.errors import DataError, InputError
from batcore.model.arguments import arguments_of
from batcore.model.layout import Layout
from batcore.model.priors import Prior
from batcore.model.propagation import at_each_draw
from batcore.results.band import Band, make_band
from batcore.results.display import Answer, Block, blocks_of
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, added_errors, note, some_of, spoiling_moments
from batcore.results.folding import labels_named
from batcore.results.foreign_draws import judged_draws
from batcore.results.impacts import Impacts, impacts_of
from batcore.results.joint import Joint
from batcore.results.marginal import LIMIT_PROBABILITY, PROBABILITIES
from batcore.results.next_prior import next_prior
from batcore.results.p_value import PValue
from batcore.results.record import (
    Record,
    columns_of,
    correlation_of,
    fields_of,
    layout_of,
    shape_of,
)
from batcore.results.reweighting import reweight
from batcore.results.summary import Summary, result_figures
from batcore.results.tails import judge_tails
from batcore.stats.frozen import seal
from batcore.stats.probability import check_probability
from batcore.stats.types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Result(Record, Answer):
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
        Each `Finding` of the checks.
    problems, notes, converged
        The sentences of the findings. Any problem makes `converged` false; notes only advise.
    names
        The label of each scalar quantity, such as "mu" or "theta[2]".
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
        return cls(**fields_of(judged_draws(draws, bounds or {}, log_posterior, name)))

    def summary(
        self,
        probabilities: float | Iterable[float] = PROBABILITIES,
        *,
        limit_probability: float = LIMIT_PROBABILITY,
        names: str | Iterable[str] | None = None,
    ) -> Summary:
        """Return the verdict, modes, means, rms, correlations, and central and smallest intervals, as text.

        Where a marginal's mode is at a bound, the limit at `limit_probability` stands for its intervals.
        Of more than 50 quantities, long vectors are folded into a row each. `names` shows the chosen quantities, or
        whole vectors, in full.
        """
        levels = probabilities if isinstance(probabilities, Iterable) else [probabilities]
        labels = None if names is None else tuple(dict.fromkeys(labels_named(self, names)))
        return Summary(
            self, tuple(map(check_probability, levels)), check_probability(limit_probability), labels
        )

    def joint(self, x: str, y: str) -> Joint:
        """Return the joint posterior of two quantities, with its smallest regions."""
        return Joint(self[x], self[y])

    def correlation(self) -> Array:
        """Return the matrix of correlation coefficients, in the order of `names`."""
        return correlation_of(self)

    def impacts(self, name: str) -> Impacts:
        """Return each other parameter's pull and constraint, and how far it moves `name`, the largest first."""
        return impacts_of(self, name)

    def derive(self, /, **functions: Callable[..., Any]) -> "Result":
        """Return a result that also holds these functions of the parameters, with no approximation.

        Each takes any of the parameters by name, and earlier derived quantities, as in
        `result.derive(ratio=lambda a, b: a / b)`.
        """
        result = self
        for name, function in functions.items():
            if name in result.draws or name in result.fixed:
                raise InputError(f"The result already has {name!r}. Give the derived quantity another name.")
            values = _evaluate(result, function, repr(name))
            mode = dict(result.mode)
            if all(known in mode for known in result.draws):
                at_mode = {known: np.asarray(mode[known])[None] for known in result.draws}
                mode[name] = at_each_draw(function, at_mode, result.fixed)[0]
            labels, limits = Layout({name: values.shape[2:]}).labels, dict(result.ess_limits)
            if limits:
                limits |= dict.fromkeys(labels, max(limits.values()))
            derived = dataclasses.replace(
                result, draws={**result.draws, name: seal(values)}, mode=mode, ess_limits=limits
            )
            columns = columns_of(Record({name: values}))
            found = [*judge_tails(columns, limits), *_inherited(result, function, columns)]
            result = dataclasses.replace(derived, findings=(*result.findings, *found))
        return result

    def probability(self, function: Callable[..., Any]) -> float:
        """Return the posterior probability that a condition holds, as in `result.probability(lambda mu: mu < 10)`.

        For its Monte Carlo error, `derive` the same function and read `mean_error`.
        """
        values = _evaluate(self, function, "The condition")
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
            If the draws do not cover a new prior: it reaches beyond the old one, too few draws remain, or it
            opens a mode where there are none. To look for that, the model's likelihood is called.
        """
        return reweight(self, priors)

    def as_prior(self, *names: str) -> Prior:
        """Return the posterior of these parameters as a smooth prior, with its correlations, bounds and modes.

        One name gives a prior of that parameter's shape. Several give one for a tuple of names, as in
        `{("a", "b"): result.as_prior("a", "b")}`. A label such as "theta[2]", or a derived quantity, will do.

        Raises
        ------
        InputError
            For periodic parameters, whole numbers, several elements of a `Dirichlet` or an `Ordered`, or too few draws.
        """
        return next_prior(self, names)

    def attach(self, *, evidence: Evidence | None = None, p_value: PValue | None = None) -> "Result":
        """Return a result that also holds these answers for its model, to be saved, compared and reported."""
        for name, given, kind in (("evidence", evidence, Evidence), ("p_value", p_value, PValue)):
            if given is not None and not isinstance(given, kind):
                raise InputError(f"{name} must be what bat.{name} returns, but is {type(given).__name__}.")
        return dataclasses.replace(self, evidence=evidence or self.evidence, p_value=p_value or self.p_value)

    def to_arviz(self, *, pointwise: bool = False) -> Any:
        """Return the draws for ArviZ: an `InferenceData` for version 0.x, and a `DataTree` for 1.x.

        `pointwise` adds what `arviz.loo` and the predictive plots need: each measured value, its log-likelihood, and
        a prediction of it at each draw. That takes ready likelihoods, and thins all groups to at most 20,000 draws.
        """
        from batcore.results.files.storage import to_arviz

        return to_arviz(self, pointwise)

    def save(self, path: str | os.PathLike[str], *, append: bool = False) -> None:
        """Write the result as netCDF, or as ROOT if the path ends in ".root". `load` reads it back.

        With `append`, a ROOT file keeps the rows of earlier runs in its summary tree.
        """
        from batcore.results.files.storage import save_result

        save_result(self, path, append=append)

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict and all the standard figures as plain values, without the draws."""
        return result_figures(self, PROBABILITIES, LIMIT_PROBABILITY)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary())


def _inherited(result: Record, function: Callable[..., Any], columns: Mapping[str, Array]) -> list[Finding]:
    """A far tail that the draws lack is lacking in a function of them too, unless that is a mere condition."""
    takes, far = (
        arguments_of(function).accepts,
        [found for found in result.findings if found.code == "far_tail"],
    )
    spoilt = {
        label: errors
        for label, (name, _) in (layout_of(result).elements if far else {}).items()
        if takes(name) and (errors := added_errors(far, label))
    }
    labels = [label for label, chains in columns.items() if spoilt and not np.isin(chains, (0, 1)).all()]
    if not labels:
        return []
    text = f"The mean and rms of {some_of(labels)} are unreliable, because of the far tail in {some_of(list(spoilt))}."
    return [spoiling_moments(note("far_tail", text), dict.fromkeys(labels, max(spoilt.values())))]


def _evaluate(result: Record, function: Callable[..., Any], what: str) -> Array:
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in result.draws.items()}
    values = at_each_draw(function, flat, result.fixed)
    if not (finite := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
        layout = layout_of(result)
        where = layout.describe(layout.join({n: v[np.argmin(finite)] for n, v in flat.items()}))
        raise DataError(f"{what} is NaN or infinite at {(~finite).sum():,} draws, such as {where}.")
    return values.reshape(*shape_of(result), *values.shape[1:])
