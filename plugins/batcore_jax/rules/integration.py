"""SciPy's adaptive integrals and differential equations. diffrax loads with the first equation that is met."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.foreign import real
from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Proxy, wrap
from batcore_jax.rules.creation import asarray
from batcore_jax.solvers.bodies import of_callback, solved
from batcore_jax.solvers.calls import (
    Outcome,
    as_passed,
    as_tuple,
    number,
    reals,
    require_defaults,
    solver_rule,
)
from batcore_jax.solvers.integrals import Integral
from batcore_jax.trace import refuse
from batcore_jax.values import is_traced, plain

_IS_FOR_STIFF = {"RK23": False, "RK45": False, "DOP853": False, "Radau": True, "BDF": True, "LSODA": True}
# SciPy's defaults.
_QUAD_TOLERANCE, _ODEINT_TOLERANCE = 1.49e-8, 1.49012e-8
# We do not extrapolate, and so take more rules at a singularity or a jump than SciPy takes intervals.
_RULES_OF_INTERVAL = 20
_STEPS = "it uses the steps that solve_ivp chose; give t_eval, or take the last state alone"


@solver_rule("scipy.integrate", "quad")
def quad(
    func: Any, a: Any, b: Any, args: Any = (), full_output: Any = 0, epsabs: Any = _QUAD_TOLERANCE,
    epsrel: Any = _QUAD_TOLERANCE, limit: int = 50, points: Any = None, **others: Any,
) -> tuple[Proxy, Proxy]:  # fmt: skip
    require_defaults("quad", full_output=full_output, **others)
    body, inputs = of_callback(lambda x: func(as_passed(x[0]), *as_tuple(args)), ())
    ends = [number(a), number(b)]
    limits = record.join(ends)
    if points is not None:
        low, high = map(wrap, ends)
        shares = np.sort(np.clip(np.nan_to_num((asarray(points, float) - low) / (high - low)), 0, 1))
        limits = record.join([ends[0], reals(low + shares * (high - low)), ends[1]])
    is_infinite = any(not is_traced(end) and np.isinf(plain(end)) for end in (a, b))
    operation = Integral(body, _RULES_OF_INTERVAL * max(plain(limit), 50), is_infinite or points is not None)
    found = solved(operation, [limits, number(epsabs), number(epsrel), *inputs], (2,))
    value, error = (record.take(found, np.array(k)) for k in range(2))
    Outcome(value)
    return Proxy(value, is_python=True), Proxy(error, is_python=True)


def _equations(
    rate: Callable[[Any, Any], Any],
    span: Any,
    y0: Any,
    may_be_stiff: bool,
    rtol: Any,
    atol: Any,
    longest: Any,
) -> Callable[[Any], Node]:
    """Trace the equations now, and return a function that solves them at some times."""
    from batcore_jax.solvers.equations import Equations

    start = reals(y0)
    if len(start.shape) != 1:
        refuse("the first state of a differential equation must be a vector")
    body, inputs = of_callback(lambda x: rate(*map(as_passed, x)), (), start.shape)
    operation, ends = Equations(body, start.size, may_be_stiff), [number(end) for end in span]
    # SciPy raises a relative tolerance to this, too.
    inputs = [start, reals(np.maximum(np.min(rtol), 2.3e-14)), reals(atol), number(longest), *inputs]
    return lambda times: solved(operation, [*ends, reals(times), *inputs], (len(times), start.size))


@solver_rule("scipy.integrate", "odeint")
def odeint(
    func: Any, y0: Any, t: Any, args: Any = (), Dfun: Any = None, col_deriv: Any = 0, full_output: Any = 0, *,
    rtol: Any = None, atol: Any = None, tcrit: Any = None, hmax: Any = 0.0, tfirst: bool = False,
    ml: Any = None, mu: Any = None, h0: Any = 0.0, mxstep: Any = 0, printmessg: Any = 0,
) -> Array:  # fmt: skip
    require_defaults("odeint", full_output=full_output, tcrit=tcrit)
    times = asarray(t, float)
    solve = _equations(
        lambda time, y: func(time, y, *args) if tfirst else func(y, time, *args),
        (times[0], times[-1]),
        np.atleast_1d(asarray(y0)),
        True,
        _ODEINT_TOLERANCE if rtol is None else rtol,
        _ODEINT_TOLERANCE if atol is None else atol,
        hmax or np.inf,
    )
    Outcome(states := solve(times))
    return Array(states)


@solver_rule("scipy.integrate", "solve_ivp")
def solve_ivp(
    fun: Any, t_span: Any, y0: Any, method: Any = "RK45", t_eval: Any = None, dense_output: bool = False,
    events: Any = None, vectorized: bool = False, args: Any = None, *, rtol: Any = 1e-3, atol: Any = 1e-6,
    max_step: Any = np.inf, first_step: Any = None, jac: Any = None, jac_sparsity: Any = None,
    lband: Any = None, uband: Any = None,
) -> "_Solution":  # fmt: skip
    require_defaults("solve_ivp", events=events)
    name = method if isinstance(method, str) else real(method).__name__
    if name not in _IS_FOR_STIFF:
        refuse(f"solve_ivp with the method {name!r} cannot be compiled")
    first, last = t_span
    extra = () if args is None else tuple(args)
    solve = _equations(
        lambda time, y: fun(time, y[:, None] if vectorized else y, *extra),
        (first, last), y0, _IS_FOR_STIFF[name], rtol, atol, max_step,
    )  # fmt: skip
    return _Solution(solve, first, last, t_eval, dense_output)


class _Solution:
    """What `solve_ivp` returns. Only what is read is solved for."""

    message = "<the solver's message>"
    t_events = y_events = None

    def __init__(
        self, solve: Callable[[Any], Node], first: Any, last: Any, times: Any, is_dense: bool
    ) -> None:
        self._solve, self._ends = solve, (first, last)
        self._times = asarray([last] if times is None else times, float).copy()
        self._has_times = times is not None
        self.sol = self._between if is_dense else None

    @cached_property
    def _states(self) -> tuple[Array, Outcome]:
        states = self._solve(self._times)
        return Array(states).T, Outcome(states)

    @property
    def y(self) -> Any:
        states = self._states[0]
        return states if self._has_times else _LastStep(states)

    @property
    def t(self) -> Any:
        return self._times if self._has_times else _LastStep(self._times)

    @property
    def success(self) -> Any:
        return self._states[1].succeeded()

    @property
    def status(self) -> Any:
        return np.where(self.success, 0, -1)[()]

    def _between(self, t: Any) -> Any:
        times = np.ravel(asarray(t, float))
        first, last = self._ends
        order = np.argsort(times * (last - first))
        Outcome(states := self._solve(times[order]))
        states = Array(states)[np.argsort(order)].T
        return states if asarray(t).ndim else states[:, 0]

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        refuse(f"the {name} of solve_ivp cannot be compiled")


class _LastStep:
    """An array with a column for each of SciPy's steps, of which only the last is known."""

    def __init__(self, column: Any) -> None:
        self._column = column

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) < self._column.ndim:
            return _LastStep(self._column[index])
        if not isinstance(index[-1], int) or index[-1] != -1:
            refuse(_STEPS)
        return self._column[index]

    def __len__(self) -> int:
        return len(self._column) if self._column.ndim > 1 else refuse(_STEPS)

    def __iter__(self) -> Any:
        return map(_LastStep, self._column) if self._column.ndim > 1 else refuse(_STEPS)

    def __getattr__(self, name: str) -> Any:
        refuse(_STEPS)
