"""A posterior under other priors, from the draws that there are.

Each draw is weighted by the new prior over the old one, and the draws are resampled (Smith and Gelfand 1992, The
American Statistician 46, 84). That is valid only where the draws cover the new posterior, so it is refused otherwise.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from batcore.errors import InputError
from batcore.model.model import Model, parameters_of
from batcore.model.priors import Prior
from batcore.model.priors.mapped import Described, is_discrete, period_of
from batcore.results.coverage import Opening
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, distinct, note
from batcore.results.marginal import estimates_of
from batcore.results.prior_change import PriorChange, coordinates_for, log_posterior_of
from batcore.results.record import Record, layout_of, shape_of
from batcore.results.verdict import judge_draws
from batcore.results.weighted import Weighted
from batcore.stats.ascent import polish
from batcore.stats.diagnostics import FEWEST_ESS, mean_ess, weights_ess
from batcore.stats.frozen import seal
from batcore.stats.types import Array
from batcore.stats.weights import HEAVIEST_TAIL, resample, tail_shape

AnyRecord = TypeVar("AnyRecord", bound=Record)


def reweight(result: AnyRecord, given: Mapping[Any, Any]) -> AnyRecord:
    change = PriorChange(result, given)
    new, model, (chains, length) = change.priors, change.model, shape_of(result)
    log_ratio, ess_limits = covered_log_ratio(change)
    weights = np.exp(log_ratio - log_ratio.max())
    # Resampled as one series, so that chains which the new prior favours count for more.
    picked = np.unravel_index(
        resample(weights.ravel(), weights.size, 0.5).reshape(chains, length), weights.shape
    )
    log_posterior = None if result.log_posterior is None else result.log_posterior + log_ratio
    unchecked = _check_opening(change) if new else []
    # A prior that depends on a changed one may have another range now.
    priors = model.priors if model else {name: _outdated(old) for name, old in result.priors.items()} | new
    bounds = dict(result.bounds)
    for label, (name, index) in layout_of(result).elements.items():
        if name in priors:
            lower, upper = (float(np.asarray(end)[index]) for end in (priors[name].lower, priors[name].upper))
            bounds[label] = (lower, upper)
    changed = dataclasses.replace(
        result,
        draws={name: seal(values[picked]) for name, values in result.draws.items()},
        log_posterior=None if log_posterior is None else seal(log_posterior[picked]),
        statistics={},
        weighted=Weighted(result.draws, weights / weights.sum(), log_posterior),
        bounds=bounds,
        priors=priors,
        model=model,
        mode=_new_mode(result, model, log_posterior),
        evidence=_new_evidence(result, log_ratio, weights),
        p_value=None,
        ess_limits=ess_limits,
    )
    # The run's own problems stand, and make new ones of the same draws redundant.
    judged = [finding for finding in judge_draws(changed) if result.converged or not finding.is_problem]
    kept = [finding for finding in result.findings if finding.code not in ("heavy_tail", "tail_ess")]
    origin = f"Reweighted to {change.text}."
    findings = distinct([*kept, note("reweighted", origin), *unchecked, *judged])
    return dataclasses.replace(changed, findings=findings)


def covered_log_ratio(change: PriorChange) -> tuple[Array, dict[str, float]]:
    """The log of each draw's weight, and the ESS that is left by label; or an `InputError` if they will not do."""
    result = change.result
    change.require_covered()
    log_ratio = change.log_ratio(result.draws) if change.priors else np.zeros(shape_of(result))
    return log_ratio, _remaining_ess(result, log_ratio, list(change.priors))


def _outdated(prior: Prior) -> Prior:
    """A file's table of a prior's marginal does not hold once a prior that it may depend on has changed."""
    if isinstance(prior, Described) and not (period_of(prior) or is_discrete(prior)):
        prior = copy.copy(prior)
        prior.quantiles = None
    return prior


def _check_opening(change: PriorChange) -> list[Finding]:
    opening, names, model = Opening(change), ", ".join(map(repr, change.priors)), change.model
    if not opening.exists:
        return []
    if model is None:
        text = (
            f"The new prior of {names} is far above the old one where no draw lies. Without the model, a mode there "
            "cannot be ruled out: use load(path, model=model)."
        )
        return [note("reweighted", text)]
    if opened := opening.weigh():
        raise InputError(
            f"The draws do not cover the new prior of {names}: it puts {100 * opened.share:.0f} % of the posterior or "
            f"more near {parameters_of(model).layout.describe(opened.point, digits=4)}, where none of them lies. "
            "Sample again with the new prior."
        )
    return []


def _remaining_ess(result: Record, log_ratio: Array, names: list[str]) -> dict[str, float]:
    kept = weights_ess(log_ratio) / log_ratio.size if np.isfinite(log_ratio).any() else 0.0
    limits = {label: estimates_of(result[label]).usable_ess * kept for label in result.names}
    changed = [limits[label] for label, (name, _) in layout_of(result).elements.items() if name in names]
    # Weights that are nearly equal are harmless, whatever the shape of their tail.
    heavy = 0 < kept < 0.7 and tail_shape(log_ratio.ravel()) > HEAVIEST_TAIL
    if heavy or (kept < 0.5 and min(changed) < FEWEST_ESS) or not np.isfinite(log_ratio).any(axis=1).all():
        raise InputError(
            f"The draws do not cover the new prior of {', '.join(map(repr, names))}: it puts the posterior where "
            f"few of them lie, about {min(changed):.0f} effective ones. Sample again with the new prior."
        )
    return limits


def _new_mode(result: Record, model: Model | None, log_posterior: Array | None) -> dict[str, Any]:
    if log_posterior is None:
        return {}
    best = np.unravel_index(np.argmax(log_posterior), log_posterior.shape)
    mode = {name: values[best] for name, values in result.draws.items()}
    if model is None:
        return {**mode, **result.fixed}
    coordinates, layout = coordinates_for(result, model), parameters_of(model).layout
    priors, start = coordinates.priors, coordinates.from_user(layout.join(mode)[None])
    function = functools.partial(log_posterior_of, model, coordinates, has_jacobian=False)
    point, _ = polish(function, start, priors.lower, priors.upper, priors.scale, steps=50)
    # A derived quantity's function is not kept, so its value at the new mode is not known.
    return coordinates.values_at(point)


def _new_evidence(result: Record, log_ratio: Array, weights: Array) -> Evidence | None:
    """With a joint prior term, the mass that it leaves would change too, and is not known here."""
    old = result.evidence
    if old is None or result.info.get("joint_prior", True):
        return None
    spread = float(weights.std() / weights.mean())
    size = min(mean_ess(weights), *result.ess_limits.values(), math.inf) if spread > 1e-12 else 1.0
    return dataclasses.replace(
        old,
        log_evidence=old.log_evidence + float(np.log(weights.mean()) + log_ratio.max()),
        error=math.hypot(old.error, spread / math.sqrt(size)),
    )
