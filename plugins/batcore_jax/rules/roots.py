"""SciPy's root finders."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Proxy, wrap
from batcore_jax.rules.creation import asarray
from batcore_jax.solvers import roots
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
from batcore_jax.trace import refuse
from batcore_jax.values import fail_if, plain

# SciPy's defaults.
_BRACKET_TOLERANCE, _NEWTON_TOLERANCE, _SYSTEM_TOLERANCE, _SYSTEM_STEPS = 2e-12, 1.48e-8, 1.49012e-8, 200
_BRACKETING = ("brentq", "brenth", "ridder", "bisect")


def _root(
    method: Callable[..., Any],
    rows: Callable[[Any], Sequence[Any]],
    starts: Sequence[Node],
    limits: Sequence[Any],
) -> Node:
    """`rows` gives the function and any derivatives. `limits` are the two tolerances and the most steps."""
    shape = starts[0].shape

    def stacked(variables: list[Node]) -> Any:
        found = [asarray(row) for row in rows(as_passed(variables[0]))]
        found = [
            row.reshape(shape) if row.size == starts[0].size else np.broadcast_to(row, shape) for row in found
        ]
        return np.concatenate([np.ravel(row) for row in found]) if len(found) > 1 else found[0]

    body, inputs = of_callback(stacked, shape)
    operation = roots.Root(body, method, plain(limits[2]), starts[0].size)
    return solved(operation, [*starts, *map(number, limits[:2]), *inputs], shape)


class _Report:
    """SciPy's account of a search, as far as it does not count steps."""

    message = flag = "<the solver's message>"

    def __init__(self, root: Node) -> None:
        self.root = self.x = as_passed(root)
        self._outcome = Outcome(root)

    @property
    def converged(self) -> Any:
        return self._outcome.succeeded()

    success = converged

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        refuse(f"the {name} of a root finder cannot be compiled")


def _bracketed(f: Any, a: Any, b: Any, args: Any, limits: Sequence[Any]) -> Node:
    root = _root(roots.brent, lambda x: [f(x, *as_tuple(args))], [number(a), number(b)], limits)
    fail_if(np.isnan(Proxy(root)), ValueError("f(a) and f(b) must have different signs"))
    return root


@solver_rule("scipy.optimize", *_BRACKETING)
def brentq(
    f: Any, a: Any, b: Any, args: Any = (), xtol: Any = _BRACKET_TOLERANCE, rtol: Any = 0.0, maxiter: int = 100,
    full_output: bool = False, disp: bool = True,
) -> Any:  # fmt: skip
    root = _bracketed(f, a, b, args, (xtol, rtol, maxiter))
    return (as_passed(root), _Report(root)) if full_output else as_passed(root)


def _from_start(method: Any, rows: Callable[[Any], Any], x0: Any, x1: Any, limits: Sequence[Any]) -> Node:
    start = asarray(x0) * 1.0
    if x1 is None or start.size > 1:
        offset = 1e-4 if start.size == 1 else np.finfo(float).eps ** 0.33
        x1 = start * (1 + offset) + np.where(start >= 0, offset, -offset)
    return _root(method, rows, [reals(start), reals(x1)], limits)


@solver_rule("scipy.optimize", "newton")
def newton(
    func: Any, x0: Any, fprime: Any = None, args: Any = (), tol: Any = _NEWTON_TOLERANCE, maxiter: int = 50,
    fprime2: Any = None, x1: Any = None, rtol: Any = 0.0, full_output: bool = False, disp: bool = True,
) -> Any:  # fmt: skip
    require_defaults("newton of an array", full_output=full_output and asarray(x0).size > 1)
    functions = [func] if fprime is None else [f for f in (func, fprime, fprime2) if f is not None]
    method = roots.secant if fprime is None else roots.newton
    root = _from_start(method, lambda x: [f(x, *args) for f in functions], x0, x1, (tol, rtol, maxiter))
    if disp:
        fail_if(np.all(np.isnan(wrap(root))), RuntimeError("Failed to converge."))
    report = _Report(root)
    return (wrap(root), report) if full_output else wrap(root)


@solver_rule("scipy.optimize", "root_scalar")
def root_scalar(
    f: Any, args: Any = (), method: Any = None, bracket: Any = None, fprime: Any = None, fprime2: Any = None,
    x0: Any = None, x1: Any = None, xtol: Any = None, rtol: Any = None, maxiter: Any = None,
) -> _Report:  # fmt: skip
    args, fprime, fprime2 = as_tuple(args), fprime or None, fprime2 or None
    without_bracket = "halley" if fprime and fprime2 else "newton" if fprime or x1 is None else "secant"
    method = (method or ("brentq" if bracket is not None else without_bracket)).lower()
    if method in (*_BRACKETING, "toms748"):
        a, b = bracket
        return _Report(_bracketed(f, a, b, args, (xtol or _BRACKET_TOLERANCE, rtol or 0.0, maxiter or 100)))
    count = {"secant": 1, "newton": 2 if fprime else 1, "halley": 3}[method]

    def rows(x: Any) -> Any:
        if fprime is True or fprime2 is True:
            return f(x, *args)[:count]
        return [function(x, *args) for function in (f, fprime, fprime2)[:count]]

    limits = xtol or _NEWTON_TOLERANCE, rtol or 0.0, maxiter or 50
    return _Report(_from_start(roots.secant if method == "secant" else roots.newton, rows, x0, x1, limits))


def _of_system(function: Callable[[Any], Any], x0: Any, xtol: Any) -> Node:
    start = reals(np.ravel(asarray(x0)))
    return _root(roots.damped_newton, lambda x: [function(x)], [start, start], (xtol, 0.0, _SYSTEM_STEPS))


@solver_rule("scipy.optimize", "fsolve")
def fsolve(
    func: Any, x0: Any, args: Any = (), fprime: Any = None, full_output: Any = 0, col_deriv: Any = 0,
    xtol: Any = _SYSTEM_TOLERANCE, maxfev: Any = 0,
) -> Any:  # fmt: skip
    root = _of_system(lambda x: func(x, *as_tuple(args)), x0, xtol)
    report = _Report(root)
    if not full_output:
        return Array(root)
    # Unlike `converged`, the flag is handed over unasked, so it does not show that the user sees to a failure.
    return Array(root), report, np.where(np.any(np.isnan(Array(root))), 5, 1)[()], report.message


@solver_rule("scipy.optimize", "root")
def root(
    fun: Any, x0: Any, args: Any = (), method: str = "hybr", jac: Any = None, tol: Any = None
) -> _Report:
    require_defaults("root", method=method != "hybr")

    def function(x: Any) -> Any:
        found = fun(x, *as_tuple(args))
        return found[0] if jac is True else found

    return _Report(_of_system(function, x0, tol or _SYSTEM_TOLERANCE))
