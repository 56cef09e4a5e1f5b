"""A posterior under other priors, from the draws that there are.

Each draw is weighted by the new prior over the old one, and the draws are resampled (Smith and Gelfand 1992, The
American Statistician 46, 84). That is valid only where the draws cover the new posterior, so it is refused otherwise.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from batcore.errors import InputError, UnknownNameError, suggest
from batcore.model.model import Model, parameters_of
from batcore.model.priors import Prior, as_prior
from batcore.results.coverage import Opening
from batcore.results.evidence import Evidence
from batcore.results.findings import Finding, distinct, note
from batcore.results.marginal import estimates_of
from batcore.results.record import Record, layout_of, shape_of
from batcore.results.verdict import judge_draws
from batcore.results.weighted import Weighted
from batcore.stats.ascent import polish
from batcore.stats.diagnostics import FEWEST_ESS, mean_ess, weights_ess
from batcore.stats.frozen import seal
from batcore.stats.types import Array
from batcore.stats.weights import HEAVIEST_TAIL, resample, tail_shape

AnyRecord = TypeVar("AnyRecord", bound=Record)

NEGLIGIBLE_MASS = 1e-9  # Of a new prior outside the old one's range: no more than rounding leaves there.


def reweight(result: AnyRecord, given: Mapping[str, Any]) -> AnyRecord:
    new = {name: _covered_prior(result, name, prior) for name, prior in given.items()}
    chains, length = shape_of(result)
    log_ratio = np.zeros((chains, length))
    for name, prior in new.items():
        change = prior.log_density(result.draws[name]) - result.priors[name].log_density(result.draws[name])
        log_ratio += change.reshape(chains, length, -1).sum(axis=2)
    ess_limits = _remaining_ess(result, log_ratio, list(new))
    weights = np.exp(log_ratio - log_ratio.max())
    # Resampled as one series, so that chains which the new prior favours count for more.
    picked = np.unravel_index(
        resample(weights.ravel(), weights.size, 0.5).reshape(chains, length), weights.shape
    )
    log_posterior = None if result.log_posterior is None else result.log_posterior + log_ratio
    model = None if result.model is None else result.model.replace(priors=new)
    unchecked = _check_opening(result, new, model) if new else []
    bounds = dict(result.bounds)
    for label, (name, index) in layout_of(result).elements.items():
        if name in new:
            bounds[label] = tuple(float(np.asarray(end)[index]) for end in (new[name].lower, new[name].upper))  # type: ignore[assignment]
    changed = dataclasses.replace(
        result,
        draws={name: seal(values[picked]) for name, values in result.draws.items()},
        log_posterior=None if log_posterior is None else seal(log_posterior[picked]),
        statistics={},
        weighted=Weighted(result.draws, weights / weights.sum(), log_posterior),
        bounds=bounds,
        priors={**result.priors, **new},
        model=model,
        mode=_new_mode(result, model, log_posterior),
        evidence=_new_evidence(result, log_ratio, weights),
        p_value=None,
        ess_limits=ess_limits,
    )
    # The run's own problems stand, and make new ones of the same draws redundant.
    judged = [finding for finding in judge_draws(changed) if result.converged or not finding.is_problem]
    kept = [finding for finding in result.findings if finding.code not in ("heavy_tail", "tail_ess")]
    origin = f"Reweighted to {', '.join(f'{name} ~ {prior!r}' for name, prior in new.items())}."
    findings = distinct([*kept, note("reweighted", origin), *unchecked, *judged])
    return dataclasses.replace(changed, findings=findings)


def _check_opening(result: Record, new: Mapping[str, Prior], model: Model | None) -> list[Finding]:
    opening, names = Opening(result, new), ", ".join(map(repr, new))
    if not opening.exists:
        return []
    if model is None:
        text = (
            f"The new prior of {names} is far above the old one where no draw lies. Without the model, a mode there "
            "cannot be ruled out: use load(path, model=model)."
        )
        return [note("reweighted", text)]
    if opened := opening.weigh(model):
        raise InputError(
            f"The draws do not cover the new prior of {names}: it puts {100 * opened.share:.0f} % of the posterior or "
            f"more near {parameters_of(model).layout.describe(opened.point, digits=4)}, where none of them lies. "
            "Sample again with the new prior."
        )
    return []


def _covered_prior(result: Record, name: str, given: Any) -> Prior:
    if name not in result.priors:
        raise UnknownNameError(f"The result has no prior for {name!r}. {suggest(name, result.priors)}")
    old, new = result.priors[name], as_prior(name, given)
    if new.shape != old.shape:
        raise InputError(f"{name!r} has the shape {old.shape}, but its new prior has {new.shape}. Use size=.")
    if new.proper:
        quantiles = new.quantile(np.linspace(0.001, 0.999, 999).reshape(-1, *[1] * len(new.shape)))
        outside = np.max(new.cdf(old.lower) + 1 - new.cdf(old.upper))
        covered = outside <= NEGLIGIBLE_MASS and np.isfinite(old.log_density(quantiles)).all()
    else:
        covered = np.all((new.lower >= old.lower) & (new.upper <= old.upper))
    if not covered:
        raise InputError(
            f"The draws do not cover the new prior of {name!r}: {new!r} reaches where {old!r} is zero. "
            "Cut it with lower= and upper=, or sample again with it."
        )
    return new


def _remaining_ess(result: Record, log_ratio: Array, names: list[str]) -> dict[str, float]:
    kept = weights_ess(log_ratio) / log_ratio.size
    limits = {label: estimates_of(result[label]).usable_ess * kept for label in result.names}
    changed = [limits[label] for label, (name, _) in layout_of(result).elements.items() if name in names]
    # Weights that are nearly equal are harmless, whatever the shape of their tail.
    heavy = kept < 0.7 and tail_shape(log_ratio.ravel()) > HEAVIEST_TAIL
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
    parameters = parameters_of(model)
    priors, layout = parameters.priors, parameters.layout
    function = functools.partial(parameters.log_posterior, model.log_prior, model.likelihood, forgive="all")
    point, _ = polish(function, layout.join(mode)[None], priors.lower, priors.upper, priors.scale, steps=50)
    # A derived quantity's function is not kept, so its value at the new mode is not known.
    return {**layout.named(point), **result.fixed}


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
