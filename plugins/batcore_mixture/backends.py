"""The sampler and the integrator.

Both learn a mixture of Student-t densities that is close to the posterior (`learning`), and freeze it. The sampler
then proposes from it (`chains`), and the integrator takes the mean importance weight of its draws.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from batcore.plugin import (
    Array,
    Draws,
    InputError,
    Integral,
    Target,
    WeightSums,
    weighted_draws,
    whole_number,
)
from batcore_mixture.chains import WALKERS, IndependenceChains, LocalWalkers
from batcore_mixture.learning import NO_PARTICLES, Learner, Learnt
from batcore_mixture.moves import evaluate
from batcore_mixture.stored import from_plain, to_plain

LOCAL_STEPS = 600
LOCAL_TUNING_BLOCKS = 4


@dataclass
class Run:
    """All that a checkpoint holds of the sampler."""

    learnt: Learnt = field(default_factory=Learnt)
    chains: IndependenceChains | LocalWalkers | None = None
    sums: WeightSums = field(default_factory=WeightSums)
    tuning: int = 0  # The blocks of tuning that are left.
    made: int = 0
    accepted: float = 0.0


def sample(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int | None = None,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    particles: int | None = None,
    components: int = 32,
    local_moves: bool | None = None,
    tempering: bool = True,
) -> Iterator[Draws]:
    """Tempering, then independence chains from a fitted mixture: fast, weighs separate modes, and gives ln Z.

    Parameters
    ----------
    draws
        By default 200,000; fewer above five parameters or for a costly likelihood, and 5,120 for a black box.
    particles
        How many each fit tempers: by default at least 1,500, or some hundreds for a black box.
        More find narrower modes.
    components
        The most components of the mixture.
    local_moves
        Whether the chains also make local moves. By default they do if the mixture fits badly.
    tempering
        False skips it if a Gaussian on the one peak that the search found fits. That saves most evaluations.
    """
    if local_moves not in (None, True, False):
        raise InputError(f"local_moves must be True, False or None, but is {local_moves!r}.")
    run: Run = from_plain(Run, state or {})
    learner, learnt = _learner(target, rng, run.learnt, particles, components, start), run.learnt
    learner.tempers = tempering
    space = target.standard_normal
    while learnt.stage != "done":
        learner.step()
        shown = learnt.cloud[np.arange(chains) % len(learnt.cloud.z)]
        points = space.to_points(shown.z)
        values = shown.log_likelihood + target.log_prior(points)
        yield Draws(points[:, None], log_posterior=values[:, None], state=to_plain(run), warmup=True)

    is_local = learnt.fits_badly if local_moves is None else local_moves
    mixture = learnt.mixture if is_local else learnt.proposal(target)
    walkers = WALKERS[target.is_compiled] if is_local else 1
    if run.chains is None:
        firsts = learnt.cloud[rng.integers(len(learnt.cloud.z), size=chains * walkers)]
        learnt.cloud = NO_PARTICLES
        if start is not None:
            firsts = evaluate(target, np.repeat(space.from_points(start), walkers, axis=0))
        if is_local:
            run.chains, run.tuning = LocalWalkers(firsts, learnt.step), LOCAL_TUNING_BLOCKS
        else:
            run.chains, run.tuning = IndependenceChains.begin(target, mixture, firsts), int(start is not None)
    while run.made < (draws or _default_draws(target, walkers)):
        block, acceptance = run.chains.advance(target, rng, mixture, run.sums, tunes=run.tuning > 0)
        if run.tuning:
            run.tuning -= 1
            yield replace(block, state=to_plain(run), warmup=True)
            continue
        run.made += block.points.shape[1]
        run.accepted += acceptance * block.points.shape[1]
        yield replace(
            block,
            state=to_plain(run),
            evidence=run.sums.integral(),
            info={
                "acceptance": run.accepted / run.made,
                "components": len(learnt.mixture.shares),
                "ridges": len(learnt.ridges.each) if learnt.ridges else 0,
                "local_moves": is_local,
            },
            problems=learnt.problems,
            doubts=run.chains.doubts(run.sums),
        )


def integrate(
    target: Target,
    rng: np.random.Generator,
    *,
    evaluations: int | None = None,
    particles: int | None = None,
    components: int = 32,
) -> Integral:
    """Tempering, then importance sampling from a fitted mixture: the surest with separate modes.

    Parameters
    ----------
    evaluations
        The size of the final sample, which alone gives ln Z: by default as large as the sampler's.
    particles, components
        As for the sampler.
    """
    evaluations = (
        4 * _default_draws(target, 1) if evaluations is None else whole_number("evaluations", evaluations)
    )
    learnt, sums = Learnt(), WeightSums()
    learner = _learner(target, rng, learnt, particles, components, None)
    while learnt.stage != "done":
        learner.step()
    for done in range(0, evaluations, batch := 400_000 // max(target.dim, 5)):
        sums.add(weighted_draws(target, rng, learnt.proposal(target), min(batch, evaluations - done))[1])
    integral = sums.integral()
    return replace(integral, problems=[*integral.problems, *learnt.problems])


def _learner(
    target: Target,
    rng: np.random.Generator,
    learnt: Learnt,
    particles: int | None,
    components: int,
    start: Array | None,
) -> Learner:
    target.require_proper("The backend 'mixture'")
    if particles is None:
        particles = min(max(300 * target.dim, 1500), 4000) if target.is_compiled else 150 + 50 * target.dim
    particles = whole_number("particles", particles, 4 * target.dim + 20)
    return Learner(target, rng, learnt, particles, whole_number("components", components), start)


def _default_draws(target: Target, walkers: int) -> int:
    if walkers > 1:
        return LOCAL_STEPS * walkers
    return target.affordable(min(max(1_000_000 // target.dim, 20_000), 200_000), 5120)
