"""BlackJAX's NUTS and its tuning of the step size, compiled once for all chains, blocks and metrics."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc.metrics import default_metric

from batcore.plugin import Array, CompileError, Target
from batcore_nuts.keys import SPLITMIX
from batcore_nuts.metric import FEW_DIM, MOST_DIRECTIONS, Metric

LONGEST_BLOCK = 100
# Compiled arrays have fixed shapes, so a metric's axes are padded to the next of these numbers.
RANKS = (0, FEW_DIM, 128, MOST_DIRECTIONS)
# The figures of each step. Those that reach the user have ArviZ's names.
FIGURES = (
    "log_density",
    "energy",
    "n_steps",
    "acceptance_rate",
    "step_size",
    "diverging",
    "met_wall",
    "nans",
)


class Kernel:
    """Advances one chain. Its state is its point in `target.unconstrained`, and the five numbers of its tuner."""

    def __init__(self, target: Target, target_accept: float, max_tree_depth: int, threads: Executor):
        self._target, self._depth = target, max_tree_depth
        self._ranks = sorted({min(rank, target.dim) for rank in RANKS[target.dim <= FEW_DIM :]})
        self._tune = dual_averaging_adaptation(target_accept)[1]
        ones = np.ones(target.dim)
        with jax.enable_x64(True):
            example = (ones, self.tuner(1.0), self.padded(Metric.diagonal(ones)), 0, 0, True, 1.0)
            try:
                lowered = jax.jit(self._traced_advance).lower(*example)
            except (TypeError, ValueError, NotImplementedError) as error:
                raise CompileError(
                    f'"nuts" needs a gradient, and JAX has none of this model: {error}'
                ) from error
        # The caller looks for starts meanwhile.
        self._compiled = threads.submit(_compile, lowered)

    @staticmethod
    def tuner(step_size: float) -> Array:
        """A new `DualAveragingAdaptationState`, which tries steps about this size."""
        return np.array([np.log(step_size), np.log(step_size), 1.0, 0.0, np.log(2 * step_size)])

    def padded(self, metric: Metric) -> Any:
        """The metric as `advance` takes it: with a table of axes for each rank, and the index of the one in use."""
        count, dim = metric.axes.shape
        used = int(np.searchsorted(self._ranks, count))
        tables = [(np.zeros((rank, dim)), np.zeros(rank)) for rank in self._ranks]
        tables[used][0][:count], tables[used][1][:count] = metric.axes, metric.stretches - 1
        with jax.enable_x64(True):
            return jax.device_put((metric.scales, tables, used))

    def advance(
        self, z: Array, tuner: Array, metric: Any, seed: int, length: int, tunes: bool, reach: float
    ) -> tuple[Array, Array, Array, Array]:
        """Return the steps from `z` and the gradients, both in the metric's units; their `FIGURES`; and the tuner.

        A trajectory also ends once it has gone as far as `reach` steps in a straight line.
        """
        with jax.enable_x64(True):
            tuner, rows = jax.device_get(
                self._compiled.result()(z, tuner, metric, seed, length, tunes, reach)
            )
        steps, gradients, figures = np.split(rows[:length], [len(z), 2 * len(z)], axis=1)
        return steps, gradients, figures, tuner

    def _log_density(self, z: Any) -> Any:
        assert self._target.compiled is not None
        point, log_jacobian = self._target.unconstrained.transform(z)
        return self._target.compiled.log_posterior(point) + log_jacobian

    def _traced_advance(
        self, z: Any, tuner: Any, metric: Any, seed: Any, length: Any, tunes: Any, reach: Any
    ) -> Any:
        scales, tables, used = metric

        def stretched(w: Any) -> Any:
            return jax.lax.switch(used, [lambda w, t=t: w + (t[1] * (t[0] @ w)) @ t[0] for t in tables], w)

        @jax.jit
        def evaluate(z: Any) -> tuple[Any, Any]:
            value, gradient = jax.value_and_grad(self._log_density)(z)
            # BlackJAX rejects NaN. Any force that depends on the position alone leaves the sampler exact.
            return jnp.where(value < jnp.inf, value, jnp.nan), jnp.where(
                jnp.isfinite(gradient), gradient, 0.0
            )

        def in_units(w: Any) -> tuple[Any, Any]:
            value, gradient = evaluate(z + scales * stretched(w))
            return value, stretched(scales * gradient)

        log_density, key = _with_gradient(in_units), jax.random.key(seed, impl=SPLITMIX)
        transition, plain = blackjax.nuts.build_kernel(), default_metric(jnp.ones(len(z)))

        def ends(left: Any, right: Any, total: Any) -> Any:
            return plain.check_turning(left, right, total) | (total @ total > reach**2 * len(z))

        unit = plain._replace(check_turning=ends)

        def step(index: Any, carried: Any) -> Any:
            state, tuner, rows = carried
            size = jnp.exp(jnp.where(tunes, tuner[0], tuner[1]))
            state, info = transition(
                jax.random.fold_in(key, index), state, log_density, size, unit, self._depth
            )
            tuned = jnp.stack(self._tune(DualAveragingAdaptationState(*tuner), info.acceptance_rate))
            # A trajectory that meets a wall ends there, which BlackJAX calls a divergence. That one biases nothing.
            last = jnp.stack(
                [info.trajectory_leftmost_state.logdensity, info.trajectory_rightmost_state.logdensity]
            )
            met_wall = ~jnp.isfinite(last).all()
            figures = [state.logdensity, info.energy, info.num_integration_steps, info.acceptance_rate, size]
            figures += [info.is_divergent & ~met_wall, met_wall, jnp.isnan(last).any()]
            row = jnp.concatenate([state.position, state.logdensity_grad, jnp.array(figures, float)])
            return state, jnp.where(tunes, tuned, tuner), rows.at[index].set(row)

        rows = jnp.zeros((LONGEST_BLOCK, 2 * len(z) + len(FIGURES)))
        first = blackjax.nuts.init(jnp.zeros(len(z)), log_density)
        return jax.lax.fori_loop(0, length, step, (first, tuner, rows))[1:]


def _with_gradient(evaluate: Callable[[Any], tuple[Any, Any]]) -> Callable[[Any], Any]:
    function = jax.custom_vjp(lambda w: evaluate(w)[0])
    function.defvjp(evaluate, lambda gradient, cotangent: (cotangent * gradient,))
    return function


def _compile(lowered: Any) -> Any:
    with jax.enable_x64(True):
        try:
            # XLA's older code generator takes two thirds of the time. Not every version has it.
            return lowered.compile({"xla_cpu_use_fusion_emitters": False})
        except jax.errors.JaxRuntimeError:
            return lowered.compile()
