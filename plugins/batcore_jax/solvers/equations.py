"""Ordinary differential equations, by diffrax's methods and its control of the step size.

The explicit method is that of Tsitouras, Comput. Math. Appl. 62 (2011) 770. If the user's method copes with stiff
equations, a solve that proves stiff begins again with the implicit one of Kværnø, BIT 44 (2004) 489.

Only the loop around diffrax's steps is ours. `diffeqsolve` holds calls back into Python, and so cannot be one kernel:
with diffrax 0.7 it took twice as long for a predator and its prey, and 13 times as long for a stiff decay chain. Over a
batch of 64 it took as long and 2.4 times as long, but then every solve waits for the hardest, and for both methods.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from batcore_jax.solvers.bodies import Solver
from batcore_jax.solvers.stages import GAVE_UP, Stage, staged

# The loosest relative tolerance. It leaves ln L right to 0.01 for a thousand data that are good to one part in 10⁴.
LOOSEST = 1e-8
# The absolute tolerance is that of a component this much smaller than the largest at the start, if not less.
SMALL_COMPONENT = 1e-3
# By whether the method is implicit. Either takes some tens of milliseconds for a few equations.
MOST_STEPS = {False: 100_000, True: 5000}
# Stiffness is looked for this often. The explicit method is stable up to a step of 3.5 decay times, and a step of more
# than one is far too long for the tolerance, unless that component has died out.
STIFFNESS_PERIOD, STIFF_STEP = 32, 1.0
# An implicit solve takes about as long as this many explicit steps.
STEPS_WORTH_SWITCHING = 3000
# Up to this many equations, elimination within the kernel beats a call to LAPACK.
FEW_EQUATIONS = 24
# Measured on small systems: the calls of the body in a solve, and the operations that the method adds to each call,
# in all and for each equation. A method for stiff equations is taken to need its implicit stage now and then.
TYPICAL_CALLS, OVERHEAD, OVERHEAD_OF_EQUATION, STIFF_FACTOR = 800, 100, 20, 2


class _State(NamedTuple):
    count: Any
    time: Any
    end: Any
    y: Any
    of_method: Any
    of_control: Any
    saved: Any
    table: Any
    is_stiff: Any


@dataclass(frozen=True)
class Equations(Solver):
    """From the two ends of the time span, the times, the first state and the tolerances, gives a state for each time.

    The times lie within the span, in its order. The body takes the time and the state.
    """

    size: int
    may_be_stiff: bool

    @property
    def cost(self) -> int:
        call = self.body.cost + OVERHEAD + OVERHEAD_OF_EQUATION * self.size
        return TYPICAL_CALLS * call * (STIFF_FACTOR if self.may_be_stiff else 1)

    @property
    def is_reversible(self) -> bool:
        return True

    def __call__(self, *arrays: Any) -> Any:
        return self._staged(*arrays)

    @cached_property
    def _staged(self) -> Stage:
        kinds = (False, True) if self.may_be_stiff else (False,)
        return staged([partial(self._solve, is_implicit) for is_implicit in kinds], one_by_one=True)

    def _solve(
        self,
        is_implicit: bool,
        first: Any,
        last: Any,
        times: Any,
        y0: Any,
        rtol: Any,
        atol: Any,
        longest: Any,
        *inputs: Any,
    ) -> Any:
        # Time runs from 0 to 1, whichever way the user's does.
        span = last - first
        shares = (times - first) / jnp.where(span == 0, 1, span)
        is_sound = jnp.all((shares >= 0) & (shares <= 1)) & jnp.all(jnp.diff(shares) >= 0)

        def rate(share: Any, y: Any, _: Any = None) -> Any:
            return span * jnp.broadcast_to(self.body([first + share * span, y], inputs)[0].ravel(), y.shape)

        rtol, atol, longest = jax.lax.stop_gradient((*_bettered(rtol, atol, y0), longest / abs(span)))

        def method_for(y: Any, step: Any) -> Any:
            allowed = jax.lax.stop_gradient((atol + rtol * abs(y)) / step)
            return _implicit(allowed) if is_implicit else diffrax.Tsit5(scan_kind="lax")

        method = method_for(y0, 1.0)
        term, control = diffrax.ODETerm(rate), diffrax.PIDController(rtol, atol)
        order, goals = method.error_order(term), jax.lax.stop_gradient(shares)

        def limited(time: Any, end: Any, saved: Any) -> Any:
            end = jnp.minimum(end, jnp.minimum(time + longest, 1.0))
            # The implicit method's interpolation is of low order, so its steps end at the times that are asked for.
            goal = goals[saved]
            return jnp.where(goal > time, jnp.minimum(end, goal), end) if is_implicit else end

        def advance(state: _State) -> _State:
            time, end = state.time, limited(state.time, state.end, state.saved)
            y, error, dense, of_method, _ = method_for(state.y, end - time).step(
                term, time, end, state.y, None, state.of_method, False
            )
            error = jnp.where(jnp.isfinite(error) & jnp.isfinite(y), error, np.inf)
            is_kept, next_time, next_end, _, of_control, _ = control.adapt_step_size(
                time, end, state.y, y, None, error, order, state.of_control
            )
            # A step that was cut short says nothing against the length that was planned.
            next_end = jnp.where(
                is_kept & (end < state.end), jnp.maximum(next_end, end + state.end - time), next_end
            )
            curve = method.interpolation_cls(t0=time, t1=end, **dense)
            saved, table = jax.lax.while_loop(
                lambda at: is_kept & (at[0] < len(times)) & (goals[at[0]] <= end),
                lambda at: (
                    at[0] + 1,
                    jax.lax.dynamic_update_index_in_dim(at[1], curve.evaluate(shares[at[0]]), at[0], 0),
                ),
                (state.saved, state.table),
            )
            is_stiff = state.is_stiff
            if self.may_be_stiff and not is_implicit:
                is_due = (state.count % STIFFNESS_PERIOD == 0) & (
                    (end - time) * STEPS_WORTH_SWITCHING < 1 - time
                )
                is_stiff = jax.lax.cond(
                    is_due, lambda: _is_stiff(rate, time, end, state.y, error), lambda: False
                )
            y, of_method = jax.tree.map(
                partial(jnp.where, is_kept), (y, of_method), (state.y, state.of_method)
            )
            return _State(
                state.count + 1, next_time, next_end, y, of_method, of_control, saved, table, is_stiff
            )

        def goes_on(state: _State) -> Any:
            has_steps = (state.count < MOST_STEPS[is_implicit] + len(times)) & (state.end > state.time)
            return is_sound & has_steps & (state.saved < len(times)) & ~state.is_stiff

        zero = jnp.zeros(())
        end, of_control = control.init(term, zero, 1.0, y0, None, None, method.func, order)
        end, table = jax.lax.stop_gradient(end), jnp.zeros((len(times), self.size))
        start = _State(1, zero, end, y0, method.init(term, zero, end, y0, None), of_control, 0, table, False)
        state = jax.lax.while_loop(goes_on, advance, start)
        return jnp.where(state.saved == len(times), state.table, jnp.where(state.is_stiff, GAVE_UP, np.nan))


def _bettered(rtol: Any, atol: Any, y0: Any) -> tuple[Any, Any]:
    """Tolerances that are nowhere looser than the user's."""
    tight, scale = jnp.minimum(rtol, LOOSEST), jnp.max(abs(y0))
    atol = jnp.minimum(atol * tight / rtol, jnp.where(scale > 0, SMALL_COMPONENT * tight * scale, np.inf))
    return tight, jnp.maximum(atol, 1e-100)


def _is_stiff(rate: Any, time: Any, end: Any, y: Any, error: Any) -> Any:
    """The error of a step that stability limits lies along the fastest decay, so that is where the rate is probed."""
    change = rate(time, y + error) - rate(time, y)
    return (end - time) * jnp.max(abs(change)) > STIFF_STEP * jnp.max(abs(error))


def _implicit(allowed: Any) -> Any:
    """The method, whose equations for the stages' rates are solved to a small share of these errors."""
    linear = _Elimination() if len(allowed) <= FEW_EQUATIONS else lineax.LU()
    return diffrax.Kvaerno5(scan_kind="lax", root_finder=_Chord(0.0, allowed, linear_solver=linear))


class _Chord(diffrax.VeryChord):
    """Ends once a correction is small. diffrax asks that they also shrink, which rounding errors do not."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return state.diffsize < self.kappa, state.result


class _Elimination(lineax.AbstractLinearSolver):
    """Gauss-Jordan inversion with partial pivoting. Unlike LAPACK's, it can be part of a kernel."""

    def init(self, operator: Any, options: Any) -> Any:
        matrix = operator.as_matrix()
        rows = jnp.arange(len(matrix))

        def eliminate(k: Any, both: Any) -> Any:
            pivot = jnp.argmax(jnp.where(rows >= k, abs(both[:, k]), -1))
            row = both[pivot] / both[pivot, k]
            both = jnp.where((rows == pivot)[:, None], both[k], both)
            return jnp.where((rows == k)[:, None], row, both - both[:, k, None] * row)

        return jax.lax.fori_loop(0, len(rows), eliminate, jnp.hstack([matrix, jnp.eye(len(rows))]))[
            :, len(rows) :
        ]

    def compute(self, state: Any, vector: Any, options: Any) -> Any:
        return jnp.sum(state * vector, axis=1), lineax.RESULTS.successful, {}

    def transpose(self, state: Any, options: Any) -> Any:
        return state.T, options

    def conj(self, state: Any, options: Any) -> Any:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
