"""The verb `sensitivity`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from batcore.analysis.evidence import evidence
from batcore.analysis.sample import sample
from batcore.analysis.sensitivity.defaults import Ratio, default_ratios
from batcore.analysis.sensitivity.shifts import Reweighter, shifts_between
from batcore.auto import is_auto
from batcore.errors import ConvergenceWarning, InputError, UnknownNameError, suggest, warn
from batcore.model.joint_prior import weighted_prior_draws
from batcore.model.model import Model, parameters_of, require_model
from batcore.model.priors import Prior, as_prior
from batcore.plugin.screening import prepare
from batcore.plugin.target import Target
from batcore.results.coverage import Opened, Opening
from batcore.results.evidence import Evidence
from batcore.results.marginal import Marginal, period_in, spread_of
from batcore.results.prior_change import PriorChange, key_text, names_in
from batcore.results.result import Result
from batcore.results.reweighting import covered_log_ratio
from batcore.results.sensitivity import Sensitivity, Variation
from batcore.run.calling import find_backend
from batcore.run.repeats import quietly
from batcore.run.seeds import PRIOR_DRAWS, STARTS, resolve_seed, seed_of_run, stream
from batcore.stats.types import Array

_FEWEST_KEPT = 0.02  # Kish's share of the draws that weights must leave.
_NEARLY_ALL = 0.99  # With this share in an opened mode, the old one moves no limit.
_PRIOR_DRAWS = 10_000


def sensitivity(
    model: Model,
    result: Result,
    *,
    priors: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    backend: str | None = None,
    seed: int | None = None,
) -> Sensitivity:
    """Show how far each median, interval, limit and ln Z moves under other priors.

    By default each parameter's prior is varied three ways, by reweighting the draws. It is narrowed to the
    half of its probability that lies about the posterior's mode; and it is tilted up, and down, by a factor
    that changes threefold from its lowest quantile to its highest. A joint or dependent prior is varied
    given what it depends on, and the quantiles of a periodic one count from the far side of the draws.
    Of a discrete parameter, the mean and rms are shown.

    Parameters
    ----------
    model
        The model.
    result
        Its posterior, from `sample`.
    priors
        In place of the defaults: new priors by name, which are changed together, or a list of such dicts.
        The draws are reweighted if they cover the change. Otherwise, as for a wider range or a prior that
        opens another mode, the model is sampled again.
    backend
        The sampler for that: by default the one that made `result`, with as many draws, but
        "mixture" where a mode is opened or that one does not converge.
    seed
        As for `sample`.

    Warns
    -----
    ConvergenceWarning
        If `result`, or a new run, has not converged.

    Examples
    --------
    >>> model = bat.Model(lambda s: -s, {"s": (0, 50)})
    >>> study = bat.sensitivity(model, bat.sample(model, seed=1))
    >>> print(study.at_bound, f"{study.variations['s narrowed'].log_evidence_shift:.1f}")
    {'s': 'lower'} 0.7
    """
    study = _Study(require_model(model), result, backend, resolve_seed(seed))
    with quietly():
        if priors is None:
            variations = {
                label: study.reweighted(label, ratio, is_normalised)
                for label, ratio, is_normalised in default_ratios(model, result)
            }
        else:
            variations = dict(study.under(change) for change in _checked_changes(model, priors))
    if study.problems:
        warn(f"The shifts cannot all be trusted. {' '.join(study.problems)}", ConvergenceWarning)
    sides = {label: _pressed_side(result[label]) for label in parameters_of(model).layout.labels}
    return Sensitivity(
        {label: variation for label, variation in variations.items() if variation},
        {label: side for label, side in sides.items() if side},
        tuple(study.problems),
    )


class _Study:
    def __init__(self, model: Model, result: Result, backend: str | None, seed: int) -> None:
        if not isinstance(result, Result):
            raise InputError(f"result must be the Result of sample(model), but is {type(result).__name__}.")
        if not _same_priors(model, result):
            raise InputError(f"The result was not sampled under the priors of {model!r}.")
        if result.model is not model:
            result = dataclasses.replace(result, model=model, priors=model.priors)
        self._model, self._result, self._backend, self._seed = model, result, backend, seed
        self.problems = [f"The result has not converged: {problem}" for problem in result.problems[:1]]
        self._runs = 0

    def under(self, given: Mapping[Any, Any]) -> tuple[str, Variation | None]:
        changed = self._model.replace(priors=given)
        label = ", ".join(
            f"{key} = {changed.fixed[key]}"
            if key in changed.fixed
            else f"{key_text(key)} ~ {changed.priors[key] if key in changed.priors else as_prior(key[0], prior)!r}"
            for key, prior in given.items()
        )
        is_alike = parameters_of(changed).layout.shapes == parameters_of(self._model).layout.shapes
        if not is_alike or any(key in changed.fixed for key in given):
            return label, self._sampled(label, changed, None)
        change = PriorChange(self._result, given)
        if (opened := self._opened(change, changed)) or not _is_covered(change):
            return label, self._sampled(label, changed, opened)
        return label, self.reweighted(label, lambda draws: np.exp(change.log_ratio(draws)))

    def reweighted(self, label: str, ratio: Ratio, is_normalised: bool = True) -> Variation | None:
        weights = ratio(self._reweighter.draws)
        if not weights.any() or weights.mean() ** 2 < _FEWEST_KEPT * np.mean(weights**2):
            self.problems.append(f"Too few draws remain with {label}, so it is left out.")
            return None
        shift, error = math.nan, math.nan
        if not parameters_of(self._model).priors.improper:
            shift, error = self._reweighter.log_mean(weights)
        if (self._model.log_prior is not None or not is_normalised) and not math.isnan(shift):
            # The evidence is divided by the mass that the joint term leaves, and that changes too.
            points, shares = self._prior_draws
            ratios = ratio(parameters_of(self._model).layout.split(points))
            mass = float(shares @ ratios)
            shift -= math.log(mass)
            error = math.hypot(error, float(np.linalg.norm(shares * (ratios / mass - 1))))
        return Variation("reweighted", tuple(self._reweighter.shifts(weights)), shift, error)

    def _opened(self, change: PriorChange, changed: Model) -> Opened | None:
        """What the change opens where no draw lies. It is looked for with the full search for peaks."""
        if not (opening := Opening(change)).exists:
            return None
        posterior = prepare(changed)
        peaks = Target(posterior).find_peaks(stream(self._seed, STARTS))
        points = (posterior.unconstrained.to_points(peak.center) for peak in peaks)
        return opening.weigh(map(posterior.coordinates.to_user, points))

    def _new_run(self, changed: Model, seed: int, opened: Opened | None) -> Result:
        settings, parameters = self._settings(), parameters_of(changed)
        # Chains seldom pass between separate modes. Unless told otherwise, use the sampler that weighs them.
        may_switch = (
            self._backend is None
            and settings["backend"] not in ("mixture", "auto")
            and not parameters.priors.improper
        )
        if opened:
            settings = {"backend": "mixture"} if may_switch else settings
            if "start" in find_backend("sampler", settings["backend"], None, {})[0].keywords:
                # With chains in both places, a sampler that cannot weigh them is found out.
                far = parameters.layout.named(opened.point)
                near = {name: self._result.draws[name][0, -1] for name in changed.priors}
                settings["start"] = far if opened.share > _NEARLY_ALL else [far, near, far, near]
        new = sample(changed, seed=seed, **settings)
        return sample(changed, "mixture", seed=seed) if may_switch and not (opened or new.converged) else new

    def _sampled(self, label: str, changed: Model, opened: Opened | None) -> Variation:
        self._runs += 1
        seed = seed_of_run(self._seed, self._runs)
        new = self._new_run(changed, seed, opened) if changed.priors else None
        problems = list(new.problems) if new else []
        shift, error = math.nan, math.nan
        if not (parameters_of(self._model).priors.improper or parameters_of(changed).priors.improper):
            before, after = self._evidence, evidence(changed, result=new, seed=seed)
            shift, error = after.log_evidence - before.log_evidence, math.hypot(before.error, after.error)
            problems += [*before.problems, *after.problems]
        self.problems += [f"With {label}: {problem}" for problem in problems[:1]]
        return Variation("sampled", tuple(shifts_between(self._result, new)) if new else (), shift, error)

    def _settings(self) -> dict[str, Any]:
        """Return what makes a new run like the result's."""
        info = self._result.info
        if self._backend not in (None, info.get("backend")) or "backend" not in info:
            return {"backend": self._backend or "metropolis"}
        sampler, _ = find_backend("sampler", info["backend"], None, {})
        settings = {"backend": info["backend"]}
        if "draws" in sampler.keywords and not is_auto(sampler):
            settings |= {"draws": info["draws"] * info["thin"], "thin": info["thin"]}
        return settings

    @cached_property
    def _reweighter(self) -> Reweighter:
        return Reweighter(self._result)

    @cached_property
    def _prior_draws(self) -> tuple[Array, Array]:
        return weighted_prior_draws(self._model, stream(self._seed, PRIOR_DRAWS), _PRIOR_DRAWS)

    @cached_property
    def _evidence(self) -> Evidence:
        return self._result.evidence or evidence(self._model, result=self._result, seed=self._seed)


def _is_covered(change: PriorChange) -> bool:
    try:
        covered_log_ratio(change)
    except InputError:
        return False
    return True


def _same_priors(model: Model, result: Result) -> bool:
    def ranges(priors: Mapping[str, Prior]) -> dict[str, str]:
        return {name: repr(prior) for name, prior in priors.items()}

    return ranges(model.priors) == ranges(result.priors)


def _checked_changes(model: Model, priors: Any) -> list[Mapping[str, Any]]:
    changes = list(priors) if isinstance(priors, list | tuple) else [priors]
    if not changes or not all(isinstance(change, Mapping) and change for change in changes):
        raise InputError(
            f"priors must be a dict of new priors by name, or a list of such, but is {priors!r:.80}."
        )
    known = [*model.priors, *model.fixed]
    for change in changes:
        if unknown := [name for key in change for name in names_in(key) if name not in known]:
            raise UnknownNameError(f"The model has no parameter {unknown[0]!r}. {suggest(unknown[0], known)}")
        model.replace(priors=change)
    return changes


def _pressed_side(marginal: Marginal) -> str | None:
    """A Gaussian posterior presses on a bound that is within about 1.7 standard deviations of its centre."""
    if period_in(marginal):
        return None
    near = [
        np.mean(np.abs(marginal.draws - bound) < 0.1 * spread_of(marginal)) > 0.01
        for bound in marginal.bounds
    ]
    return "both" if all(near) else "lower" if near[0] else "upper" if near[1] else None
