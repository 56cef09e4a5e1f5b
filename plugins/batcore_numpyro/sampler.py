"""The warm-up and the main run of NumPyro's No-U-Turn sampler.

It follows a Hamiltonian trajectory until that turns back, and draws the next point from along it: Hoffman and Gelman,
arXiv:1111.4246. The chains move in the coordinates of `warm_start`, so the parameters' scales do not matter.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from batcore.plugin import (
    Array,
    Draws,
    InputError,
    Target,
    Whitened,
    divergence_doubts,
    positive_number,
    requires,
    warm_start,
    whole_number,
)

# In more dimensions than this, a warm-up is too short to learn a whole covariance matrix.
MOST_DIM_FOR_DENSE_MASS = 20


@requires("numpyro", "batcore_numpyro.guard", extra="numpyro")
def nuts(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int = 2000,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    num_warmup: int = 1000,
    target_accept_prob: float = 0.9,
    max_tree_depth: int = 10,
    dense_mass: bool | None = None,
    step_size: float = 1.0,
    adapt_step_size: bool = True,
    adapt_mass_matrix: bool = True,
    regularize_mass_matrix: bool = True,
) -> Iterator[Draws]:
    """NumPyro's No-U-Turn sampler.

    The options are those of `numpyro.infer.NUTS` and `MCMC`. By default the mass matrix is dense for up to
    20 parameters. `step_size` is in units of the posterior's width.

    References
    ----------
    Phan, Pradhan and Jankowiak, "Composable Effects for Flexible and Accelerated Probabilistic Programming
    in NumPyro", arXiv:1912.11554.
    """
    target.require_continuous("The backend 'numpyro', which follows gradients,")
    from batcore_numpyro.kernel import Kernel

    if not positive_number("target_accept_prob", target_accept_prob) < 1:
        raise InputError(f"target_accept_prob must be below 1, but is {target_accept_prob!r}.")
    num_warmup = whole_number("num_warmup", num_warmup, 0)
    settings = {
        "num_warmup": num_warmup,
        "target_accept_prob": target_accept_prob,
        "max_tree_depth": whole_number("max_tree_depth", max_tree_depth),
        "dense_mass": target.dim <= MOST_DIM_FOR_DENSE_MASS if dense_mass is None else bool(dense_mass),
        "step_size": positive_number("step_size", step_size),
        "adapt_step_size": adapt_step_size,
        "adapt_mass_matrix": adapt_mass_matrix,
        "regularize_mass_matrix": regularize_mass_matrix,
    }
    if state:
        run, space = dict(state), Whitened(target, state["centers"], state["roots"])
        kernel = Kernel(target, space, settings)
    else:
        space, positions = warm_start(target, rng, chains, start)
        kernel = Kernel(target, space, settings)
        begun = [kernel.begin(rng, w, chain) for chain, (w,) in enumerate(positions)]
        run = {"centers": space.centers, "roots": space.roots, "chains": begun, "steps": 0, "divergences": 0}

    while (done := run["steps"]) < num_warmup + draws:
        is_warmup = done < num_warmup
        length = min(kernel.block_length(done), num_warmup - done if is_warmup else np.inf)
        ends, records = zip(
            *(kernel.advance(now, chain, int(length)) for chain, now in enumerate(run["chains"])), strict=True
        )
        statistics = {name: np.stack([record[name] for record in records]) for name in records[0]}
        w, values = statistics.pop("position"), statistics.pop("log_density")
        run |= {"chains": list(ends), "steps": done + w.shape[1]}
        run["divergences"] += 0 if is_warmup else int(statistics["diverging"].sum())
        made = chains * max(run["steps"] - num_warmup, 0)
        yield Draws(
            space.to_points(w),
            log_posterior=space.to_log_posterior(w, values),
            statistics=statistics,
            doubts=divergence_doubts(run["divergences"], made, "target_accept_prob"),
            info={"divergences": run["divergences"], "step_size": statistics["step_size"][:, -1]},
            state=run,
            warmup=is_warmup,
        )
