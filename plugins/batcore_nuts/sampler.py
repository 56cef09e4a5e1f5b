"""The warm-up and the main run.

NUTS follows a Hamiltonian trajectory until that turns back, and draws the next point from along it: Hoffman and Gelman,
arXiv:1111.4246. The warm-up refits the metric at ever longer intervals, each time to the later half of the draws so
far. Chains that began on the same peak pool their draws for that. Afterwards all is frozen, so they are independent.
"""

import itertools
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from batcore.plugin import (
    Array,
    CompileError,
    Draws,
    InputError,
    Target,
    divergence_doubts,
    positive_number,
    requires,
    warm_start,
    whole_number,
)
from batcore_nuts.metric import FEW_DIM, Metric, learn

# The metric is last refitted after this share of the warm-up. The rest tunes the step size to it.
LEARNING_SHARE = 0.8
FIRST_WINDOW, WINDOW_GROWTH = 8, 1.5
# Early in the warm-up a trajectory ends after about this many steps: gradients teach the metric without long ones.
EARLY_SHARE, EARLY_REACH = 0.2, 24.0
FIRST_STEP_SIZE = 0.25
# A prior's tails may be absurd. So a chain starts from the best of some of its draws, pulled this far to its middle.
CANDIDATES, SHRINKAGE = 8, 0.5
# Early in the warm-up a chain is stranded if its log density is this far below the others', for each parameter. To hold
# as much mass, its region would have to be seven times as wide in every direction.
STRANDED_DEPTH = 2.0


@requires("blackjax")
def nuts(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int = 1000,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    warmup: int = 400,
    target_accept: float = 0.85,
    max_tree_depth: int = 10,
) -> Iterator[Draws]:
    """The No-U-Turn sampler, for compiled models of up to thousands of parameters.

    Parameters
    ----------
    warmup
        The steps of each chain that learn the metric and the step size.
    target_accept
        The acceptance rate that the step size is tuned to. A higher one gives shorter steps, and fewer divergences.
    max_tree_depth
        A trajectory is doubled at most this often.

    References
    ----------
    Cabezas et al., "BlackJAX: Composable Bayesian inference in JAX", arXiv:2402.10797.
    """
    from batcore_nuts.kernel import LONGEST_BLOCK, Kernel

    if not positive_number("target_accept", target_accept) < 1:
        raise InputError(f"target_accept must be below 1, but is {target_accept!r}.")
    warmup, depth = whole_number("warmup", warmup, 0), whole_number("max_tree_depth", max_tree_depth)
    target.require_continuous("The backend 'nuts', which follows gradients,")
    if target.compiled is None:
        raise CompileError(
            '"nuts" needs a model that compiles, and a part of this one is a black box. '
            'With compile=True the model says why. "auto" takes black boxes.'
        )
    refits = _refits(warmup)
    with ThreadPoolExecutor(chains) as threads:
        kernel = Kernel(target, target_accept, depth, threads)
        run = dict(state) if state else _begin(target, rng, chains, start, kernel.tuner(FIRST_STEP_SIZE))
        while (done := run["steps"]) < warmup + draws:
            is_warmup = done < warmup
            # Blocks begin short, since the likelihood may be slow.
            length = min(
                done // 2 + FIRST_WINDOW, LONGEST_BLOCK, *(n - done for n in (*refits, warmup) if n > done)
            )
            reach = EARLY_REACH if done < EARLY_SHARE * warmup else np.inf
            z, gradients, figures = _advance(kernel, threads, rng, run, length, is_warmup, reach)
            target.count(figures["n_steps"].sum() + chains, figures.pop("nans").sum())
            if refits and done < refits[-1]:
                _remember(run, z, gradients)
            if start is None and target.dim > FEW_DIM and run["steps"] <= LEARNING_SHARE * warmup / 2:
                _rescue(run, figures["log_density"][:, -1])
            if run["steps"] in refits:
                _refit(run, run["steps"] == refits[-1])
                run["tuners"] = np.array([kernel.tuner(np.exp(tuner[1])) for tuner in run["tuners"]])
            run["divergences"] += 0 if is_warmup else int(figures["diverging"].sum())
            made = chains * max(run["steps"] - warmup, 0)
            yield Draws(
                target.unconstrained.to_points(z),
                log_posterior=figures.pop("log_density") - target.unconstrained.transform(z)[1],
                statistics=figures,
                doubts=divergence_doubts(run["divergences"], made, "target_accept"),
                info={"divergences": run["divergences"], "step_size": figures["step_size"][:, -1]},
                state=dict(run),
                warmup=is_warmup,
            )


def _refits(warmup: int) -> list[int]:
    """The numbers of steps after which the metric is refitted."""
    ends = (int(LEARNING_SHARE * warmup / WINDOW_GROWTH**back) for back in itertools.count())
    return sorted(itertools.takewhile(lambda end: end >= FIRST_WINDOW, ends))


def _begin(
    target: Target, rng: np.random.Generator, chains: int, start: Array | None, tuner: Array
) -> dict[str, Any]:
    """In few dimensions the chains start on the peaks. In many, the warm-up finds its way for less than a search."""
    space = target.unconstrained
    if target.dim <= FEW_DIM:
        whitened, positions = warm_start(target, rng, chains, start)
        z = space.from_points(whitened.to_points(positions)[:, 0])
        _, firsts, groups = np.unique(whitened.centers, axis=0, return_index=True, return_inverse=True)
        metrics = [Metric.of_root(whitened.roots[chain]) for chain in firsts]
    else:
        z = space.from_points(target.draw_starts(rng, CANDIDATES * chains) if start is None else start)
        if start is None:
            z = np.where(np.isfinite(space.log_density(SHRINKAGE * z))[:, None], SHRINKAGE * z, z)
            z = z[space.log_density(z).reshape(chains, -1).argmax(axis=1) + CANDIDATES * np.arange(chains)]
        widths = target.local_scales(point := space.to_points(z[0]))
        # The checks after the run will need this compiled, and now a core is free for it.
        target.gradient(point[None])
        ends = space.from_points(np.clip(point + np.outer([-1, 1], widths), target.lower, target.upper))
        groups, metrics = (
            np.zeros(chains, int),
            [Metric.diagonal(np.clip(np.abs(ends - z[0]).min(axis=0), 1e-12, 1))],
        )
    none = np.empty((chains, 0, target.dim))
    return {
        "z": z,
        "tuners": np.tile(tuner, (chains, 1)),
        "groups": groups.ravel(),
        "metrics": [metric._asdict() for metric in metrics],
        "draws": none,
        "gradients": none,
        "steps": 0,
        "divergences": 0,
    }


def _advance(
    kernel: Any,
    threads: Executor,
    rng: np.random.Generator,
    run: dict[str, Any],
    length: int,
    tunes: bool,
    reach: float,
) -> tuple[Array, Array, dict[str, Array]]:
    """Move all chains, each in a thread. Return their points, gradients and figures."""
    from batcore_nuts.kernel import FIGURES

    metrics = [Metric(**metric) for metric in run["metrics"]]
    padded, seeds = [kernel.padded(metric) for metric in metrics], rng.integers(2**63, size=len(run["z"]))

    def advance(z: Array, tuner: Array, group: int, seed: int) -> tuple[Array, ...]:
        steps, gradients, *rest = kernel.advance(z, tuner, padded[group], int(seed), length, tunes, reach)
        return z + metrics[group].moves(steps), metrics[group].slopes(gradients), *rest

    with threadpool_limits(1, "blas"):
        found = list(threads.map(advance, run["z"], run["tuners"], run["groups"], seeds))
    z, gradients, table, tuners = map(np.stack, zip(*found, strict=True))
    run |= {"z": z[:, -1], "tuners": tuners, "steps": run["steps"] + length}
    kinds = {"n_steps": int, "diverging": bool, "met_wall": bool}
    return (
        z,
        gradients,
        {name: table[..., i].astype(kinds.get(name, float)) for i, name in enumerate(FIGURES)},
    )


def _remember(run: dict[str, Any], z: Array, gradients: Array) -> None:
    for name, new in (("draws", z), ("gradients", gradients)):
        run[name] = np.concatenate([run[name], new], axis=1)[:, -(run["steps"] // 2) :]


def _rescue(run: dict[str, Any], heights: Array) -> None:
    """Move stranded chains to the second highest, lest they spoil the metric. The highest may be in a funnel's neck."""
    donor = np.argsort(-heights)[min(1, len(heights) - 1)]
    rows = np.where(
        heights < heights[donor] - STRANDED_DEPTH * run["z"].shape[1], donor, np.arange(len(heights))
    )
    run |= {name: run[name][rows] for name in ("z", "tuners", "draws", "gradients")}


def _refit(run: dict[str, Any], is_last: bool) -> None:
    with threadpool_limits(1, "blas"):
        run["metrics"] = [
            learn(
                run["draws"][run["groups"] == group], run["gradients"][run["groups"] == group], Metric(**old)
            )._asdict()
            for group, old in enumerate(run["metrics"])
        ]
    if is_last:
        run["draws"] = run["gradients"] = run["draws"][:, :0]
