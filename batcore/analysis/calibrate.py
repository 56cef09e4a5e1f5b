"""The verb `calibrate`: simulation-based calibration (Talts et al. 2018, arXiv:1804.06788).

Parameters that are drawn from the prior, with data simulated from them, are a draw of that data's posterior. So their
rank among the sampler's draws is uniform. The log-likelihood is ranked too (Modrák et al. 2023, arXiv:2211.02383).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batcore.analysis.sample import sample
from batcore.auto import is_auto
from batcore.errors import BatError, ConvergenceWarning, ModelError, warn
from batcore.model.black_box import BlackBox
from batcore.model.joint_prior import weighted_prior_draws
from batcore.model.model import Model, as_black_box, parameters_of, require_model
from batcore.model.simulation import require_simulate, simulated_likelihood
from batcore.plugin.options import whole_number
from batcore.results.calibration import Calibration
from batcore.results.marginal import distance, estimates_of, on_line, period_in
from batcore.run.calling import find_backend
from batcore.run.given_starts import posterior_points
from batcore.run.pool import open_pool, run_all
from batcore.run.repeats import quietly
from batcore.run.seeds import CALIBRATION, PRIOR_DRAWS, resolve_seed, seed_of_run, stream
from batcore.stats.types import Array

# Each truth is ranked among this many draws, spread over the run so as to be nearly independent.
_RANKED_DRAWS = 99
_TRIAL_DRAWS, _MOST_DRAWS = 1_000, 30_000
# Well above what the ranks need, since other data sets will be harder than the trial's.
_WANTED_ESS = 1_000
_LOG_LIKELIHOOD = "(log-likelihood)"


@dataclass(frozen=True)
class _Plan:
    model: Model
    backend: str
    keywords: Mapping[str, Any]
    seed: int


@dataclass(frozen=True)
class _Outcome:
    ranks: Array
    pulls: Array
    converged: bool
    compiled: bool
    ess: float


def calibrate(
    model: Model,
    backend: str = "metropolis",
    *,
    ensembles: int = 100,
    chains: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> Calibration:
    """Check that the analysis recovers known parameters: simulation-based calibration.

    Each ensemble draws parameters from the prior, simulates data from them, and samples the posterior. If the
    likelihood describes the simulation and the sampler works, the truth is like one more posterior draw.

    Parameters
    ----------
    model
        A model with proper priors, and with a ready likelihood or `simulate`. Its own data play no part.
    backend
        The sampler to test.
    ensembles
        The number of simulated data sets, at least 10. Each costs one short run.
    chains, draws
        The size of each run. By default it has the backend's chains, and the 1,000 to 30,000 draws that a
        trial run shows to be worth about 1,000 independent ones.
    seed, workers, executor, options, **backend_options
        As for `sample`. The workers share the ensembles out.

    Warns
    -----
    ConvergenceWarning
        If more than a fifth of the runs did not converge.

    Examples
    --------
    >>> model = bat.Model(bat.CountFit(lambda x, s: s, [0], [3]), {"s": (0, 20)})
    >>> bat.calibrate(model, ensembles=10, seed=1).ranks["s"].shape
    (10,)
    """
    model, seed = require_model(model), resolve_seed(seed)
    ensembles = whole_number("ensembles", ensembles, least=10)
    require_simulate(model)
    parameters_of(model).priors.require_proper("Calibration")
    if not model.priors:
        raise ModelError("Every parameter of this model is fixed, so there is nothing to calibrate.")
    sampler, options = find_backend("sampler", backend, options, backend_options, calibrate)
    ess = _WANTED_ESS if is_auto(sampler) and draws is None and "draws" not in options else None
    plan = _Plan(model, backend, {"chains": chains, "draws": draws, "ess": ess, "options": options}, seed)
    trial, *items = enumerate(_truths(model, stream(seed, PRIOR_DRAWS), ensembles + 1))
    with open_pool(workers, executor) as pool, quietly():
        chooses_draws = not (draws or ess) and "draws" in sampler.keywords and "draws" not in options
        outcomes = run_all(pool, _run, _after_trial(plan, trial, chooses_draws), items)
    labels = parameters_of(model).layout.labels
    answer = Calibration(
        ranks=dict(zip((*labels, _LOG_LIKELIHOOD), np.transpose([o.ranks for o in outcomes]), strict=True)),
        pulls=dict(zip(labels, np.transpose([o.pulls for o in outcomes]), strict=True)),
        backend=backend,
        unconverged=sum(not outcome.converged for outcome in outcomes),
    )
    if answer.unconverged > ensembles / 5:
        warn(
            f"{answer.unconverged} of the {ensembles} runs did not converge, so the calibration says "
            "more about their length than about the model. Ask for more draws, or try another backend.",
            ConvergenceWarning,
        )
    return answer


def _truths(model: Model, rng: np.random.Generator, count: int) -> Array:
    if model.log_prior is None:
        return weighted_prior_draws(model, rng, count)[0]
    points, weights = weighted_prior_draws(model, rng, 20 * count)
    return points[rng.choice(len(points), count, p=weights)]


def _after_trial(plan: _Plan, trial: tuple[int, Array], chooses_draws: bool) -> _Plan:
    """Learn from one run whether the likelihood compiles, and how long the runs must be."""

    def with_draws(plan: _Plan, draws: int) -> _Plan:
        return replace(plan, keywords={**plan.keywords, "draws": draws}) if chooses_draws else plan

    outcome = _run(with_draws(plan, _TRIAL_DRAWS), trial)
    if not outcome.compiled:
        plan = replace(plan, model=as_black_box(plan.model))
    return with_draws(plan, min(_TRIAL_DRAWS * math.ceil(_WANTED_ESS / outcome.ess), _MOST_DRAWS))


def _run(plan: _Plan, item: tuple[int, Array]) -> _Outcome:
    index, truth = item
    rng, layout = stream(plan.seed, CALIBRATION, index), parameters_of(plan.model).layout
    try:
        likelihood = simulated_likelihood(plan.model, rng, parameters_of(plan.model).values_at(truth))
        model = plan.model.replace(likelihood=likelihood)
        with quietly():
            result = sample(
                model,
                plan.backend,
                seed=seed_of_run(plan.seed, index),
                search_modes=False,
                progress=False,
                **plan.keywords,
            )
    except BatError as error:
        error.add_note(f"This was ensemble {index} of the calibration, drawn at {layout.describe(truth)}.")
        raise
    points = posterior_points(model, result)
    rows = np.linspace(0, len(points) - 1, min(_RANKED_DRAWS, len(points))).astype(int)
    ranked = np.vstack([truth, points[rows]])
    # Without the log-likelihood, a sampler that ignored the data and returned the prior would pass.
    ranked = np.column_stack([ranked, BlackBox(likelihood, layout, model.fixed, "likelihood").values(ranked)])
    with np.errstate(all="ignore"):
        # A whole number that is certain, and right, has no pull.
        pulls = np.nan_to_num(
            (points.mean(axis=0) - truth) / points.std(axis=0), posinf=np.inf, neginf=-np.inf
        )
    for column, marginal in enumerate(result[label] for label in layout.labels):
        if period_in(marginal):
            ranked[:, column] = on_line(marginal, ranked[:, column])
            pulls[column] = distance(marginal, truth[column], marginal.mean) / marginal.std
    below, tied = np.sum(ranked < ranked[0], axis=0), np.sum(ranked == ranked[0], axis=0)
    # A random place among the ties, of which the truth is one, makes the ranks exactly uniform.
    ranks = (below + np.maximum(tied, 1) * rng.uniform(1e-9, 1 - 1e-9, below.size)) / len(ranked)
    # Only the trial's is needed, and it costs a good part of a short run.
    ess = min(estimates_of(result[label]).usable_ess for label in layout.labels) if index == 0 else math.nan
    return _Outcome(ranks, pulls, result.converged, bool(result.info["compiled"]), ess)
