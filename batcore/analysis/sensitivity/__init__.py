"""The verb `sensitivity`."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from batcore.analysis.evidence import evidence
from batcore.analysis.sample import sample
from batcore.analysis.sensitivity.shifts import Reweighter, shifts_between
from batcore.errors import ConvergenceWarning, InputError, UnknownNameError, suggest, warn
from batcore.model.joint_prior import weighted_prior_draws
from batcore.model.model import Model, parameters_of, require_model
from batcore.model.priors import Prior
from batcore.plugin.target import Target
from batcore.results.coverage import Opened, Opening
from batcore.results.evidence import Evidence
from batcore.results.marginal import Marginal, spread_of
from batcore.results.result import Result
from batcore.results.sensitivity import Sensitivity, Variation
from batcore.run.calling import find_backend
from batcore.run.repeats import quietly
from batcore.run.seeds import PRIOR_DRAWS, STARTS, resolve_seed, seed_of_run, stream
from batcore.stats.types import Array

# The new prior's density over the old one's, at draws by name.
Ratio = Callable[[Mapping[str, Array]], Array]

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
    that changes threefold from its lowest quantile to its highest.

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
                label: study.reweighted(label, ratio) for label, ratio in _default_ratios(model, result)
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
        self._model, self._result, self._backend, self._seed = model, result, backend, seed
        self.problems = [f"The result has not converged: {problem}" for problem in result.problems[:1]]
        self._runs = 0

    def under(self, change: Mapping[str, Any]) -> tuple[str, Variation | None]:
        changed = self._model.replace(priors=change)
        label = ", ".join(
            f"{name} ~ {changed.priors[name]!r}"
            if name in changed.priors
            else f"{name} = {changed.fixed[name]}"
            for name in change
        )
        opened = self._opened(change, changed)
        if opened or not self._covers(change):
            return label, self._sampled(label, changed, opened)
        pairs = {name: (self._model.priors[name], changed.priors[name]) for name in change}
        return label, self.reweighted(label, partial(_density_ratio, pairs))

    def reweighted(self, label: str, ratio: Ratio) -> Variation | None:
        weights = ratio(self._reweighter.draws)
        if not weights.any() or weights.mean() ** 2 < _FEWEST_KEPT * np.mean(weights**2):
            self.problems.append(f"Too few draws remain with {label}, so it is left out.")
            return None
        shift, error = math.nan, math.nan
        if not parameters_of(self._model).priors.improper:
            shift, error = self._reweighter.log_mean(weights)
        if self._model.log_prior is not None and not math.isnan(shift):
            # The evidence is divided by the mass that the joint term leaves, and that changes too.
            points, shares = self._prior_draws
            ratios = ratio(parameters_of(self._model).layout.split(points))
            mass = float(shares @ ratios)
            shift -= math.log(mass)
            error = math.hypot(error, float(np.linalg.norm(shares * (ratios / mass - 1))))
        return Variation("reweighted", tuple(self._reweighter.shifts(weights)), shift, error)

    def _covers(self, change: Mapping[str, Any]) -> bool:
        try:
            # The model is left out, since `_opened` has made the search that it would be used for.
            dataclasses.replace(self._result, model=None).reweight(change)
        except InputError:
            return False
        return True

    def _opened(self, change: Mapping[str, Any], changed: Model) -> Opened | None:
        """What the change opens where no draw lies. It is looked for with the full search for peaks."""
        if parameters_of(changed).layout.shapes != parameters_of(self._model).layout.shapes:
            return None
        priors = {name: changed.priors[name] for name in change if name in changed.priors}
        if len(priors) < len(change) or not (opening := Opening(self._result, priors)).exists:
            return None
        target = Target(changed)
        peaks = target.find_peaks(stream(self._seed, STARTS))
        return opening.weigh(changed, [target.unconstrained.to_points(peak.center) for peak in peaks])

    def _new_run(self, changed: Model, seed: int, opened: Opened | None) -> Result:
        settings, parameters = self._settings(), parameters_of(changed)
        # Chains seldom pass between separate modes. Unless told otherwise, use the sampler that weighs them.
        may_switch = (
            self._backend is None and settings["backend"] != "mixture" and not parameters.priors.improper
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
        if "draws" in sampler.keywords:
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
        if unknown := [name for name in change if name not in known]:
            raise UnknownNameError(f"The model has no parameter {unknown[0]!r}. {suggest(unknown[0], known)}")
        model.replace(priors=change)
    return changes


def _default_ratios(model: Model, result: Result) -> Iterator[tuple[str, Ratio]]:
    """A vector's elements are varied together, each by a share of the change."""
    for name, prior in model.priors.items():
        draws = result.draws[name]
        low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
        # A flat prior without ends has no quantiles, so it is tilted over the range of the draws.
        level = prior.cdf if prior.proper else partial(_share_of_range, low, high)
        size = math.prod(prior.shape)
        if prior.proper:
            centre = prior.cdf(result.mode[name] if name in result.mode else np.median(draws, axis=(0, 1)))
            yield f"{name} narrowed", partial(_narrowed, name, level, centre, 0.5 ** (1 / size))
        for word, slope in (("up", 1), ("down", -1)):
            yield f"{name} tilted {word}", partial(_tilted, name, level, slope / math.sqrt(size))


def _share_of_range(low: Array, high: Array, values: Array) -> Array:
    return (values - low) / np.where(high > low, high - low, 1)


def _narrowed(name: str, level: Callable[..., Array], centre: Array, kept: float, draws: Any) -> Array:
    start = centre * (1 - kept)
    levels = level(draws[name])
    return _product(((levels >= start) & (levels <= start + kept)) / kept)


def _tilted(name: str, level: Callable[..., Array], slope: float, draws: Any) -> Array:
    return _product(1 + slope * (level(draws[name]) - 0.5))


def _density_ratio(pairs: Mapping[str, tuple[Prior, Prior]], draws: Mapping[str, Array]) -> Array:
    ratios = [
        np.exp(new.log_density(draws[n]) - old.log_density(draws[n])) for n, (old, new) in pairs.items()
    ]
    return np.prod([_product(ratio) for ratio in ratios], axis=0)


def _product(by_element: Array) -> Array:
    return by_element.reshape(len(by_element), -1).prod(axis=1)


def _pressed_side(marginal: Marginal) -> str | None:
    """A Gaussian posterior presses on a bound that is within about 1.7 standard deviations of its centre."""
    near = [
        np.mean(np.abs(marginal.draws - bound) < 0.1 * spread_of(marginal)) > 0.01
        for bound in marginal.bounds
    ]
    return "both" if all(near) else "lower" if near[0] else "upper" if near[1] else None
