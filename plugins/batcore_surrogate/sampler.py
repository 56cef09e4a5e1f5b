"""Importance sampling from an emulator of the log-likelihood.

The first part of the budget teaches a cheap model (`learning`, `emulator`), as in VBMC (Acerbi 2018, arXiv:1810.05558)
and GPry (El Gammal et al. 2023, arXiv:2211.02045). Unlike theirs, it gives only a proposal. That is frozen
(`proposal`), and the rest of the budget goes on true calls at its draws, whose weights alone give the result.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from typing import Any, get_args, get_type_hints

import numpy as np
from threadpoolctl import threadpool_limits

from batcore.plugin import Array, Draws, InputError, Integral, StudentMixture, Target, WeightSums, weights_ess
from batcore_surrogate import learning, process
from batcore_surrogate.emulator import Emulator, quadratic_terms
from batcore_surrogate.learning import Calls
from batcore_surrogate.proposal import Proposal, advantage, freeze

# Learning takes at most this share of the budget, in about this many rounds. The last quarter is at full power.
LEARNING_SHARE, ROUNDS = 0.5, 20
# This share of a round's calls is chosen where the emulator is unsure. The rest is drawn.
CHOSEN_SHARE = 0.4
# It ends sooner, but not before half of that, once the emulator foresees two rounds to this rms in ln L. Such an
# error costs a tenth of the effective draws.
GOOD_ERROR = 0.3
# Calls go out in batches of at least the first size while it learns, and of the second afterwards.
SMALLEST_BATCH, WEIGHTED_BATCH = 24, 128
# A call weighs too much if it has this many times the mean weight. Such calls may hold this share of the posterior.
HEAVY, HEAVY_SHARE = 30.0, 0.02
# The weights' tail is judged if calls of this many mean weights, which the emulator put this much too low in ln L,
# hold this share of the posterior.
RAISED, UNFORESEEN, UNFORESEEN_SHARE = 3.0, 0.5, 0.005


@dataclass
class Run:
    """All that a checkpoint holds of the sampler.

    Attributes
    ----------
    lessons, learnt
        The calls that this spell of learning may take, and has taken. A larger budget begins another spell.
    errors
        The rms by which the emulator missed each round of this spell at the full power.
    log_weights, log_worths, misses
        Of the weighted calls. Those of a later and better proposal are worth more.
    seen_shares, seen_log_weights
        Of the calls that it learnt from: their shares of the posterior, and the weights that they would have now.
    log_unit
        About ln Z. The weights are handed over in this unit.
    left
        The calls that the budget had left after the last batch.
    """

    calls: Calls
    mixture: StudentMixture
    settings: Array
    lessons: int
    left: int
    learnt: int = 0
    power: float = 0.0
    errors: list[float] = field(default_factory=list)
    is_learning: bool = True
    proposal: Proposal | None = None
    log_unit: float = 0.0
    log_worth: float = 0.0
    misses: Array = field(default_factory=lambda: np.empty(0))
    log_weights: Array = field(default_factory=lambda: np.empty(0))
    seen_shares: Array = field(default_factory=lambda: np.empty(0))
    seen_log_weights: Array = field(default_factory=lambda: np.empty(0))
    log_worths: Array = field(default_factory=lambda: np.empty(0))


def surrogate(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int | None = None,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    evaluations: int = 3000,
) -> Iterator[Draws]:
    """For slow likelihoods: learns a cheap model, and weights its draws by true calls. It gives ln Z.

    Parameters
    ----------
    draws
        How many are resampled from the weighted calls: by default as many as are effective.
    evaluations
        The most calls of the likelihood, all checks included.
    """
    target.require_proper("The backend 'surrogate'")

    def calls_left() -> int:
        # The core holds the budget, unless this function is called directly.
        known = target.evaluations_left
        return int(known) if known < math.inf else evaluations - target.evaluations

    left = calls_left()
    run = _restored(Run, state) if state else _begun(target, left, start)
    if left > run.left + WEIGHTED_BATCH:
        _extend(run, left - run.left)
    while (left := calls_left()) >= chains:
        if run.is_learning and (run.learnt >= run.lessons or _has_learnt(run)):
            _freeze(target, rng, run)
        if run.is_learning:
            block = _learn(target, rng, run, left, chains)
        else:
            block = _weigh(target, rng, run, max(min(WEIGHTED_BATCH, left) // chains, 1), chains)
        run.left = calls_left()
        yield replace(block, state=asdict(run))


def _begun(target: Target, left: int, start: Array | None) -> Run:
    lessons, needed = int(LEARNING_SHARE * left), 2 * quadratic_terms(target.dim) + SMALLEST_BATCH
    if lessons < needed:
        raise InputError(
            f"Too few evaluations are left for a surrogate of {target.dim} parameters. Allow at least "
            f"{math.ceil(1.2 * (needed - lessons) / LEARNING_SHARE):,} more; {1000 + 400 * target.dim:,} in all "
            "would be a fair budget."
        )
    space, nothing = target.standard_normal, np.empty((0, target.dim))
    first = learning.prior(target.dim) if start is None else learning.around(space.from_points(start))
    return Run(
        Calls(nothing, np.empty(0), np.empty(0, bool), first),
        first,
        np.tile(process.in_full(process.USUAL, target.dim), (3, 1)),
        lessons,
        left,
    )


def _extend(run: Run, more: int) -> None:
    """Spend a part of a larger budget on learning, from the weighted calls too."""
    if not run.is_learning:
        run.is_learning, run.lessons, run.learnt, run.errors = True, 0, 0, []
    run.lessons += int(LEARNING_SHARE * more)


def _has_learnt(run: Run) -> bool:
    is_due = run.proposal is not None or run.learnt >= run.lessons / 2
    return is_due and len(run.errors) >= 2 and max(run.errors[-2:]) < GOOD_ERROR


def _learn(target: Target, rng: np.random.Generator, run: Run, left: int, chains: int) -> Draws:
    calls, space, model = run.calls, target.standard_normal, None
    size = max(run.lessons // ROUNDS, SMALLEST_BATCH)
    if calls.values.max(initial=-np.inf) > -np.inf:
        run.power = learning.next_power(calls, run.power, (0.75 * run.lessons - run.learnt) / size)
        with threadpool_limits(1, "blas"):
            model, run.settings, run.mixture = learning.next_round(
                target, rng, calls, run.power, run.settings, run.mixture
            )
    else:
        size = max(2 * size, 3 * quadratic_terms(target.dim) // 2)
    size, chosen = min(size, left), calls.z[:0]
    if model:
        with threadpool_limits(1, "blas"):
            chosen = learning.telling_points(target, rng, model, calls, run.power, int(CHOSEN_SHARE * size))
    z = run.mixture.draw(rng, size - len(chosen))
    with target.exploring():
        values, chosen_values = np.split(space.log_likelihood(np.concatenate([z, chosen])), [len(z)])
    run.errors = (
        [*run.errors, _error(target, model, run.mixture, z, values)] if model and run.power == 1 else []
    )
    calls.add(z, values, run.mixture)
    calls.add(chosen, chosen_values, None)
    run.learnt += size
    best = np.argsort(-calls.values)[np.arange(chains) % len(calls.values)]
    points = space.to_points(calls.z[best])
    heights = calls.values[best] + target.log_prior(points)
    return Draws(points[:, None], log_posterior=heights[:, None], warmup=True)


def _error(target: Target, model: Emulator, mixture: StudentMixture, z: Array, values: Array) -> float:
    """The rms of the emulator's misses, over the calls where either it or the likelihood puts mass."""
    z, values = z[values > -np.inf], values[values > -np.inf]
    if len(z) < 2:
        return math.inf
    foreseen, volumes = (
        model(target, z, walls=False),
        target.standard_normal.log_prior(z) - mixture.log_density(z),
    )
    weights = sum(
        np.exp(np.minimum(each - np.quantile(each, 0.8), 0))
        for each in (foreseen + volumes, values + volumes)
    )
    misses = values - foreseen
    misses = np.clip(misses - misses[np.argmax(values + volumes)], -10, 10)
    return math.sqrt(np.cov(misses, aweights=weights, ddof=0))


def _freeze(target: Target, rng: np.random.Generator, run: Run) -> None:
    calls, old = run.calls, run.proposal
    if calls.values.max() == -np.inf:
        raise InputError(
            f"The likelihood was -inf, or failed, at all {len(calls.z):,} calls. Narrow the priors or give start=."
        )
    with threadpool_limits(1, "blas"):
        model, _, mixture = learning.next_round(target, rng, calls, 1.0, run.settings, run.mixture)
        error = float(np.mean(run.errors[-3:])) if run.errors else math.inf
        run.proposal, run.power, run.is_learning = (
            freeze(target, rng, calls, model, mixture, error),
            1.0,
            False,
        )
        masses = calls.values + calls.log_volumes(target)
        total = float(max(np.logaddexp.reduce(masses), calls.values.max() - 250))
        heights = calls.values + target.standard_normal.log_prior(calls.z)
        run.seen_shares = np.exp(masses - total)
        run.seen_log_weights = heights - run.proposal.log_density(target, calls.z)
        if old:
            run.log_worth += advantage(target, rng, run.proposal, old)
        else:
            run.log_unit = total


def _weigh(target: Target, rng: np.random.Generator, run: Run, length: int, chains: int) -> Draws:
    assert run.proposal is not None
    space, proposal = target.standard_normal, run.proposal
    with threadpool_limits(1, "blas"):
        z, is_broad = proposal.draw(target, rng, chains * length)
        volumes = space.log_prior(z) - proposal.log_density(target, z)
        foreseen = proposal.model(target, z, walls=False) + proposal.model.best
    values = np.empty(len(z))
    values[~is_broad] = space.log_likelihood(z[~is_broad])
    # A call that fails far from the posterior says nothing against the run.
    with target.exploring():
        values[is_broad] = space.log_likelihood(z[is_broad])
    log_weights, points = values + volumes + run.log_worth, space.to_points(z)
    run.misses = np.concatenate([run.misses, values - foreseen])
    # A larger budget would learn from these too.
    run.calls.add(z, values, None)
    run.log_weights = np.concatenate([run.log_weights, log_weights])
    run.log_worths = np.concatenate([run.log_worths, np.full(len(z), run.log_worth)])
    integral = _integral(run, proposal)
    return Draws(
        points.reshape(chains, length, -1),
        log_posterior=(values + target.log_prior(points)).reshape(chains, length),
        weights=np.exp(np.clip(log_weights - run.log_unit, -300, 300)).reshape(chains, length)
        * (values > -np.inf).reshape(chains, length),
        evidence=integral,
        doubts=integral.problems or _thin_spots(run, integral.log_evidence),
        info={
            "learning_calls": len(run.calls.z) - len(run.misses),
            "weighted_calls": len(run.misses),
            "efficiency": weights_ess(run.log_weights) / len(run.misses),
        },
    )


def _integral(run: Run, proposal: Proposal) -> Integral:
    sums = WeightSums()
    sums.add(run.log_weights)
    # Thinning leaves many equal weights and a few larger ones, which no Pareto distribution fits. So their tail is
    # judged only where the emulator has failed to foresee it.
    weights, ratios = _shares_and_ratios(run)
    if weights[(ratios > RAISED) & (run.misses > UNFORESEEN)].sum() < UNFORESEEN_SHARE:
        sums.tail = -math.inf
    found = sums.integral()
    return replace(
        found,
        log_evidence=found.log_evidence - math.log(np.exp(run.log_worths).mean()),
        error=math.hypot(found.error, proposal.kept_error),
    )


def _shares_and_ratios(run: Run) -> tuple[Array, Array]:
    """Each weighted call's share of the posterior, and its weight over the mean of its proposal's."""
    shares, worths = (
        np.exp(run.log_weights - max(np.logaddexp.reduce(run.log_weights), -1e300)),
        np.exp(run.log_worths),
    )
    return shares, shares * worths.sum() / worths


def _thin_spots(run: Run, log_evidence: float) -> list[str]:
    """Whether the weighted calls, or those that it learnt from, have met mass that the proposal hardly covers."""
    weights, ratios = _shares_and_ratios(run)
    share = max(
        weights[ratios > HEAVY].sum(),
        run.seen_shares[run.seen_log_weights > log_evidence + math.log(HEAVY)].sum(),
    )
    if share <= HEAVY_SHARE:
        return []
    return [f"About {100 * share:.0f} % of the posterior lies where the surrogate's draws seldom reach."]


def _restored(kind: Any, stored: Any) -> Any:
    """The inverse of `asdict`."""
    kind = next((each for each in (kind, *get_args(kind)) if is_dataclass(each)), None)
    if kind is None or stored is None:
        return stored
    kinds = get_type_hints(kind)
    return kind(**{name: _restored(kinds[name], value) for name, value in stored.items()})
