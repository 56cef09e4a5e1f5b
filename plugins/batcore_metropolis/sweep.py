"""One iteration of the Metropolis algorithm, written once, and the two ways to drive it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from batcore.plugin import Array, Target

# Compiled loops take a few megabytes each.
KEPT_LOOPS = 32


class Chains(NamedTuple):
    """Where all the chains stand, and how many of their proposals gave NaN."""

    points: Any
    log_posterior: Any
    nans: Any


Propose = Callable[[Any, Any, Any], Any]


def along_axis(points: Any, axis: Any, shift: Any) -> Any:
    """Move one parameter of each chain."""
    return points + shift[:, None] * (points.__array_namespace__().arange(points.shape[1]) == axis)


def all_at_once(points: Any, axis: Any, shift: Any) -> Any:
    return points + shift


def sweep(
    scan: Callable[..., Any],
    log_posterior: Callable[[Any], Any],
    propose: Propose,
    chains: Chains,
    randoms: Any,
) -> tuple[Chains, Any]:
    """Make each step of one iteration, in every chain: a pure function of the state and of pre-drawn numbers."""
    xp = chains.points.__array_namespace__()

    def step(chains: Chains, drawn: Any) -> tuple[Chains, Any]:
        axis, shift, log_uniform = drawn
        proposed = propose(chains.points, axis, shift)
        values = log_posterior(proposed)
        is_sound = values < np.inf
        accepted = is_sound & (log_uniform < values - chains.log_posterior)
        points = xp.where(accepted[:, None], proposed, chains.points)
        values = xp.where(accepted, values, chains.log_posterior)
        return Chains(points, values, chains.nans + ~is_sound), (accepted,)

    chains, (accepted,) = scan(step, chains, (xp.arange(len(randoms[1])), *randoms))
    return chains, (chains.points, chains.log_posterior, accepted)


class Driver:
    """Runs many iterations: in one `lax.scan` if the posterior is compiled, and else in a Python loop."""

    def __init__(self, target: Target, propose: Propose, traceable: bool = True):
        self._target, self._propose = target, propose
        self.is_compiled = traceable and target.compiled is not None

    def run(
        self, points: Array, log_posterior: Array, shifts: Array, log_uniforms: Array
    ) -> tuple[Array, Array, Array]:
        """Return the points, log-posteriors and acceptances, each with the iteration as its first axis."""
        chains = Chains(points, log_posterior, np.zeros(len(points), dtype=np.int64))
        if not self.is_compiled:
            iteration = functools.partial(sweep, _loop, self._target.log_posterior, self._propose)
            return tuple(_loop(iteration, chains, (shifts, log_uniforms))[1])  # type: ignore[return-value]
        import jax

        with jax.enable_x64(True):
            chains, history = jax.device_get(self._compiled(chains, (shifts, log_uniforms)))
        self._target.count(log_uniforms.size, chains.nans.sum())
        return tuple(history)  # type: ignore[return-value]

    @functools.cached_property
    def _compiled(self) -> Any:
        import jax

        assert self._target.compiled is not None
        function = self._target.compiled.log_posterior
        is_shared = isinstance(function, jax.tree_util.Partial)
        data, structure = jax.tree.flatten(function if is_shared else jax.tree_util.Partial(function))
        run = (_kept_scan if is_shared else _scan)(structure, self._propose)
        return functools.partial(run, jax.device_put(data))


def _scan(structure: Any, propose: Propose) -> Any:
    """The loop for every posterior of this structure, whatever its data."""
    import jax

    def run(data: list[Any], chains: Chains, randoms: Any) -> Any:
        log_posterior = jax.vmap(jax.tree.unflatten(structure, data))
        return jax.lax.scan(functools.partial(sweep, jax.lax.scan, log_posterior, propose), chains, randoms)

    return jax.jit(run)


_kept_scan = functools.lru_cache(KEPT_LOOPS)(_scan)


def _loop(
    function: Callable[[Any, Any], Any], state: Any, inputs: tuple[Array, ...]
) -> tuple[Any, list[Array]]:
    """`lax.scan` for NumPy."""
    outputs = []
    for row in zip(*inputs, strict=True):
        state, output = function(state, row)
        outputs.append(output)
    return state, [np.array(column) for column in zip(*outputs, strict=True)]
