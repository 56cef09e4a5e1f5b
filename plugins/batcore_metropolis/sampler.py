"""The Metropolis algorithm as in Caldwell, Kollár and Kröninger, arXiv:0808.2552.

A chain proposes a symmetric step, and takes it with the probability min(1, ratio of the posteriors). A pre-run tunes
the steps until the chains agree, and the main run keeps them fixed.
"""

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from batcore.plugin import Array, Draws, InputError, Target, positive_number, suggest, whole_number
from batcore_metropolis.proposals import Multivariate, OneAtATime, State, UsersOwn
from batcore_metropolis.window import Window

PROPOSALS = ("flat", "multivariate")
COMPILED_BLOCK = 1000
LONGEST_PYTHON_BLOCK = 50

Proposal = OneAtATime | Multivariate | UsersOwn


def metropolis(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 5,
    draws: int = 100_000,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    proposal: str | Callable[..., Any] = "flat",
    min_prerun: int = 500,
    max_prerun: int = 1_000_000,
    tune_every: int = 1000,
    efficiency: tuple[float, float] = (0.1, 0.5),
    r_tolerance: float = 0.1,
) -> Iterator[Draws]:
    """The paper's Metropolis algorithm, one parameter at a time.

    Parameters
    ----------
    proposal
        "flat" is the paper's. "multivariate" is a Student-t step with the covariance learnt in the pre-run.
        A function `proposal(rng, point)`, which returns the flat point to try next, must be symmetric.
    min_prerun, max_prerun
        The fewest and the most iterations of the pre-run.
    tune_every
        The iterations between two tunings, over which the efficiencies and r-values are measured.
    efficiency
        The range that the share of accepted proposals is tuned into, for each chain and parameter.
    r_tolerance
        The pre-run goes on until r − 1 is below this, for every parameter and for the posterior.

    References
    ----------
    Caldwell, Kollár and Kröninger, "BAT - The Bayesian Analysis Toolkit", arXiv:0808.2552.
    """
    min_prerun, max_prerun = whole_number("min_prerun", min_prerun, 0), whole_number("max_prerun", max_prerun)
    tune_every = whole_number("tune_every", tune_every, 2)
    r_tolerance = positive_number("r_tolerance", r_tolerance)
    _check(proposal, efficiency, min_prerun, max_prerun)
    run = (
        dict(state)
        if state
        else _first_state(target, target.draw_starts(rng, chains) if start is None else start)
    )
    first: Proposal = (
        UsersOwn(target, rng, proposal) if callable(proposal) else OneAtATime(target, efficiency)
    )
    later = Multivariate(target, efficiency) if proposal == "multivariate" else first

    while "prerun" not in run:
        kind, window = later if "covariance" in run else first, Window(**run["window"])
        left = min(tune_every - window.length, max_prerun - run["iterations"])
        points, values, accepted = _advance(kind, rng, run, min(left, _block_length(kind, run)))
        window.add(points, values, accepted)
        if len(points) == left:
            is_tuned = kind.tune(run, window)
            if is_tuned and kind is not later:
                Multivariate.begin(run, window)
            is_ready = is_tuned and kind is later and np.all(window.r_values - 1 < r_tolerance)
            if (is_ready and run["iterations"] >= min_prerun) or run["iterations"] == max_prerun:
                run["prerun"] = _prerun_report(target, run, window, r_tolerance, bool(is_ready))
            window = Window()
        run["window"] = vars(window)
        yield Draws(points.swapaxes(0, 1), log_posterior=values.T, state=run, warmup=True)

    kind, report = later if "covariance" in run else first, run["prerun"]
    while (made := run["iterations"] - report["info"]["prerun"]) < draws:
        points, values, accepted = _advance(kind, rng, run, _block_length(kind, run))
        run["accepted"] += float(accepted.mean(axis=(1, 2)).sum())
        info = report["info"] | {"acceptance": run["accepted"] / (made + len(points))}
        yield Draws(
            points.swapaxes(0, 1), log_posterior=values.T, state=run, info=info, problems=report["problems"]
        )


def _check(proposal: Any, efficiency: Any, min_prerun: int, max_prerun: int) -> None:
    if not callable(proposal) and proposal not in PROPOSALS:
        raise InputError(
            f"proposal must be a function or a name, but is {proposal!r}. {suggest(proposal, PROPOSALS)}"
        )
    is_pair = np.shape(efficiency) == (2,) and all(isinstance(end, numbers.Real) for end in efficiency)
    if not (is_pair and 0 <= efficiency[0] < efficiency[1] <= 1):
        raise InputError(
            f"efficiency must be a range within 0 and 1, such as (0.1, 0.5), but is {efficiency!r}."
        )
    if min_prerun > max_prerun:
        raise InputError(f"min_prerun, {min_prerun:,}, must not be above max_prerun, {max_prerun:,}.")


def _first_state(target: Target, points: Array) -> State:
    # The first steps span the prior: its range, or four of its scales if it has no ends.
    widths = np.where(np.isfinite(target.upper - target.lower), target.upper - target.lower, 4 * target.scale)
    return {
        "points": points,
        "log_posterior": target.log_posterior(points),
        "widths": np.repeat(widths[:, None], len(points), axis=1),
        "iterations": 0,
        "accepted": 0.0,
        "window": {},
    }


def _block_length(kind: Proposal, run: State) -> int:
    """A black box may be slow, so its blocks are a hundredth of the run so far, which is all that a kill can lose."""
    return (
        COMPILED_BLOCK if kind.driver.is_compiled else min(run["iterations"] // 100 + 1, LONGEST_PYTHON_BLOCK)
    )


def _advance(
    kind: Proposal, rng: np.random.Generator, run: State, iterations: int
) -> tuple[Array, Array, Array]:
    shifts = kind.shifts(rng, run, iterations)
    log_uniforms = -rng.standard_exponential(shifts.shape[:3])
    points, values, accepted = kind.driver.run(run["points"], run["log_posterior"], shifts, log_uniforms)
    run |= {"points": points[-1], "log_posterior": values[-1], "iterations": run["iterations"] + iterations}
    return points, values, accepted


def _prerun_report(target: Target, run: State, window: Window, r_tolerance: float, is_ready: bool) -> State:
    # A parameter may itself be named "log_posterior".
    labels = (*target.names, "log_posterior" + "_" * ("log_posterior" in target.names))
    r_values = dict(zip(labels, window.r_values.tolist(), strict=True))
    efficiencies = np.broadcast_to(window.efficiency, run["widths"].shape)
    info = {
        "prerun": run["iterations"],
        "efficiency": dict(zip(target.names, efficiencies.tolist(), strict=True)),
        "r_value": r_values,
    }
    worst = max(r_values, key=lambda label: r_values[label])
    why = (
        f"r is {r_values[worst]:.3g} for {worst}"
        if r_values[worst] - 1 >= r_tolerance
        else "the proposal is not tuned"
    )
    problem = f"The pre-run reached its limit of {run['iterations']:,} iterations, and {why}."
    return {"info": info, "problems": [] if is_ready else [problem]}
