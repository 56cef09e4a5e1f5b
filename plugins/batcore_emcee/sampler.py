"""The warm-up and the main run of emcee (Foreman-Mackey et al., arXiv:1202.3665).

Each walker of an ensemble steps along directions that the other walkers give, so the moves adapt to any linear
correlation. One ensemble's walkers depend on each other, so each chain is an ensemble of its own.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from batcore.plugin import Array, Draws, StudentMixture, Target, Whitened, requires, warm_start, whole_number
from batcore_emcee.coordinates import Coordinates

# By whether the likelihood is compiled.
LONGEST_BLOCK = {True: 100, False: 10}
# Fewer steps than this cannot tell a stuck walker from an unlucky one.
STEPS_TO_JUDGE = 200
# A tenth of a healthy ensemble's acceptance.
LOWEST_ACCEPTANCE = 0.02
# A walker is stuck if it moves less than this share as often as its ensemble's median: a practical choice.
STUCK_SHARE = 0.05

State = dict[str, Any]


@requires("emcee", "batcore_emcee.guard", extra="emcee")
def ensemble_sampler(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int | None = None,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    nwalkers: int | None = None,
    moves: Any = None,
    warmup: int | None = None,
    thin_by: int = 1,
) -> Iterator[Draws]:
    """emcee's affine-invariant ensembles, one for each chain.

    Parameters
    ----------
    draws
        The draws of all of one chain's walkers together. By default each makes 600, or 100 a parameter.
    nwalkers
        The walkers in each ensemble. By default 64, or 4 a parameter.
    moves
        As for `emcee.EnsembleSampler`. By default, a mix of `DEMove` and `StretchMove`. Where the
        ensembles begin on different peaks, an `MHMove` that jumps between those is added.
    warmup
        The steps before the first draw. By default 300, or 60 a parameter.
    thin_by
        The steps from one draw of a walker to its next.

    References
    ----------
    Foreman-Mackey, Hogg, Lang and Goodman, "emcee: The MCMC Hammer", arXiv:1202.3665.
    """
    from batcore_emcee.ensembles import Ensembles, weighted_moves

    dim, thin_by, moves = target.dim, whole_number("thin_by", thin_by), weighted_moves(moves)
    walkers = max(64, 4 * dim) if nwalkers is None else whole_number("nwalkers", nwalkers, max(2 * dim, 4))
    warmup = max(300, 60 * dim) if warmup is None else whole_number("warmup", warmup, 0)
    steps = warmup + (max(600, 100 * dim) if draws is None else math.ceil(draws / walkers))
    space = Coordinates(target)
    run = dict(state) if state else _first_state(space, *warm_start(target, rng, chains, start, walkers))
    jump = None
    # Other moves never let a mode's last walker leave, nor a first one enter. But chains that the user put in
    # place are left there.
    if start is None and (count := len(run["centers"])) > 1:
        jump = functools.partial(
            space.jump, StudentMixture(np.full(count, 1 / count), run["centers"], run["roots"])
        )
    ensembles = Ensembles(space.log_density, (chains, walkers, dim), moves, jump)
    ensembles.restore_moves(run.get("moves", []))
    # Stranded walkers are moved in the first half of the warm-up, and the second half forgets it.
    rescues = (warmup // 4, warmup // 2)

    while (done := run["steps"]) < steps:
        is_warmup = done < warmup
        ends = [done + min(done // 50 + 1 + 9 * target.is_compiled, LONGEST_BLOCK[target.is_compiled])]
        length = min(ends + [end for end in (*rescues, warmup) if end > done]) - done
        path, values = ensembles.advance(
            rng, run["positions"], run["values"], length, 1 if is_warmup else thin_by
        )
        moved = np.diff(path, axis=1, prepend=run["positions"][:, None]).any(axis=3)
        run |= {
            "positions": path[:, -1].copy(),
            "values": values[:, -1].copy(),
            "moves": ensembles.states_of_moves(),
            "steps": done + length,
            "tallied": run["tallied"] + length,
            "moved": run["moved"] + moved.sum(axis=1),
            "heights": run["heights"] + values.sum(axis=1),
        }
        info = {"nwalkers": walkers, "warmup": warmup, "acceptance": run["moved"].mean() / run["tallied"]}
        doubts = [] if is_warmup else _doubts(run)
        if run["steps"] in rescues:
            _rescue(rng, run)
        if run["steps"] in (*rescues, warmup):
            run |= _empty_tally(run["values"])
        positions = path.reshape(chains, -1, dim)
        yield Draws(
            space.to_points(positions),
            log_posterior=values.reshape(chains, -1) - space.log_jacobian(positions),
            statistics={"accepted": moved.reshape(chains, -1)},
            doubts=doubts,
            info=info,
            state=run,
            warmup=is_warmup,
            walkers=walkers,
        )


def _first_state(space: Coordinates, whitened: Whitened, w: Array) -> State:
    positions = space.from_points(whitened.to_points(w))
    values = space.log_density(positions)
    centers, distinct = np.unique(whitened.centers, axis=0, return_index=True)
    peaks = {"centers": centers, "roots": whitened.roots[distinct]}
    return {**peaks, "positions": positions, "values": values, "steps": 0, **_empty_tally(values)}


def _empty_tally(values: Array) -> State:
    """Each walker's count of moves, and its sum of log densities."""
    return {"tallied": 0, "moved": np.zeros(values.shape, dtype=int), "heights": np.zeros(values.shape)}


def _stranded(run: State) -> Array:
    """The walkers that hardly move, or that stay far below the rest of their ensemble."""
    heights, moved, dim = run["heights"] / run["tallied"], run["moved"], run["positions"].shape[2]
    low, middle, high = np.quantile(heights, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    # A Gaussian's log density varies by sqrt(dim / 2), so allow about three times that and a margin. Other shapes
    # vary more, which the quartiles show.
    is_deep = heights < middle - np.maximum(5 + 2 * math.sqrt(dim), 4 * (high - low))
    return is_deep | (moved < STUCK_SHARE * np.median(moved, axis=1, keepdims=True))


def _rescue(rng: np.random.Generator, run: State) -> None:
    """Put each stranded walker where a sound one of its ensemble is."""
    for positions, values, stranded in zip(run["positions"], run["values"], _stranded(run), strict=True):
        hosts = rng.choice(np.flatnonzero(~stranded), stranded.sum()) if not stranded.all() else stranded
        positions[stranded], values[stranded] = positions[hosts], values[hosts]


def _doubts(run: State) -> list[str]:
    if run["tallied"] < STEPS_TO_JUDGE:
        return []
    if (acceptance := run["moved"].mean(axis=1).min() / run["tallied"]) < LOWEST_ACCEPTANCE:
        return [f"An ensemble accepted only {100 * acceptance:.1f} % of its proposals."]
    if (stranded := _stranded(run)).any():
        return [
            f"{stranded.sum()} of {stranded.size} walkers are stuck, or stranded far below the others. "
            "Raise warmup."
        ]
    return []
