"""The tuning and the main run of one of PyMC's step methods.

The default is the No-U-Turn sampler (Hoffman and Gelman, arXiv:1111.4246). PyMC sees one flat variable, in the
coordinates of `warm_start`, whose density is a call of the target.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from batcore.plugin import (
    Array,
    Draws,
    Target,
    Whitened,
    divergence_doubts,
    requires,
    warm_start,
    whole_number,
)

# By whether the likelihood is compiled.
LONGEST_BLOCK = {True: 100, False: 25}


@requires("pymc", "batcore_pymc.guard", extra="pymc")
def step_method(
    target: Target,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int = 1000,
    start: Array | None = None,
    state: Mapping[str, Any] | None = None,
    step: str | type = "NUTS",
    tune: int = 1000,
    **step_options: Any,
) -> Iterator[Draws]:
    """PyMC's No-U-Turn sampler, or another of its step methods.

    Parameters
    ----------
    step
        "NUTS", "HamiltonianMC", "Metropolis", "DEMetropolisZ" or "Slice", or that class.
    tune
        The steps before the first draw.
    **step_options
        The step method's own, such as `target_accept`, which is 0.9 for NUTS unless given. Lengths are in
        units of the posterior's width.

    References
    ----------
    Abril-Pla et al., "PyMC: a modern, and comprehensive probabilistic programming framework in Python",
    PeerJ Computer Science 9, e1516 (2023).
    """
    target.require_continuous("The backend 'pymc', which follows gradients,")
    from batcore_pymc.stepper import Stepper, step_class

    method, tune = step_class(step, step_options), whole_number("tune", tune, 0)
    if state:
        run, space = dict(state), Whitened(target, state["centers"], state["roots"])
        stepper = Stepper(space, method, step_options)
    else:
        space, positions = warm_start(target, rng, chains, start)
        stepper = Stepper(space, method, step_options)
        begun = [stepper.begin(w) for (w,) in positions]
        run = {"centers": space.centers, "roots": space.roots, "chains": begun, "steps": 0, "divergences": 0}

    while (done := run["steps"]) < tune + draws:
        is_warmup = done < tune
        length = min(
            done // 4 + 10 if target.is_compiled else done // 50 + 1, LONGEST_BLOCK[target.is_compiled]
        )
        length = min(length, tune - done) if is_warmup else length
        ends, records = zip(
            *(stepper.advance(rng, now, i, length, done == tune) for i, now in enumerate(run["chains"])),
            strict=True,
        )
        statistics = {name: np.stack([record[name] for record in records]) for name in records[0]}
        w, values = statistics.pop("position"), statistics.pop("log_density")
        run |= {"chains": list(ends), "steps": done + length}
        run["divergences"] += 0 if is_warmup else int(np.sum(statistics.get("diverging", 0)))
        yield Draws(
            space.to_points(w),
            log_posterior=space.to_log_posterior(w, values),
            statistics=statistics,
            doubts=divergence_doubts(
                run["divergences"], chains * max(run["steps"] - tune, 0), "target_accept"
            ),
            info={"step": method.__name__}
            | ({"divergences": run["divergences"]} if "diverging" in statistics else {}),
            state=run,
            warmup=is_warmup,
        )
