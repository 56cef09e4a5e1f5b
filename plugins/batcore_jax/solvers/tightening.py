"""Runs the user's own function with SciPy's solvers at tight tolerances, as the reference for the compiled form.

Python's tracing hook sees a solver begin, under whatever name it was imported, and may change its arguments. So no
module is patched, and no other thread notices.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

# A hundred times below the compiled solvers' loosest tolerances, and well above rounding.
TIGHT = 1e-10


def _for_equations(options: dict[str, Any], y0: Any, rtol: float, atol: float) -> None:
    rtol = np.min(rtol if options.get("rtol") is None else options["rtol"])
    atol = atol if options.get("atol") is None else options["atol"]
    tight, scale = min(max(rtol / 100, 1e-13), TIGHT), np.max(np.abs(y0))
    atol = np.minimum(np.multiply(atol, tight / max(rtol, tight)), 1e-3 * tight * scale if scale else np.inf)
    options.update(rtol=tight, atol=atol)


def _solve_ivp(given: Any) -> None:
    _for_equations(given["options"], given["y0"], 1e-3, 1e-6)
    # SciPy's other methods for stiff equations are written in Python, and would take seconds.
    if given["method"] in ("Radau", "BDF") and not {"jac", "jac_sparsity"} & given["options"].keys():
        given["method"] = "LSODA"
    elif given["method"] == "RK23":
        given["method"] = "RK45"


def _odeint(given: Any) -> None:
    _for_equations(given, given["y0"], 1.49012e-8, 1.49012e-8)
    given["mxstep"] = max(given["mxstep"], 50_000)


def _quad(given: Any) -> None:
    given.update(epsabs=0.0, epsrel=min(given["epsrel"], TIGHT) or TIGHT, limit=4 * given["limit"])


def _bracketing(given: Any) -> None:
    xtol = min(given["xtol"], TIGHT**1.5 * abs(given["b"] - given["a"]))
    given.update(xtol=xtol, rtol=min(given["rtol"], 1e-14), maxiter=given["maxiter"] + 100)


def _newton(given: Any) -> None:
    tol = min(given["tol"], TIGHT * (np.max(np.abs(given["x0"])) or 1))
    given.update(tol=tol, rtol=0.0, maxiter=given["maxiter"] + 50)


_CHANGES: dict[str, dict[str, Callable[[Any], None]]] = {
    "scipy.integrate": {"solve_ivp": _solve_ivp, "odeint": _odeint, "quad": _quad},
    "scipy.optimize": {
        **dict.fromkeys(("brentq", "brenth", "ridder", "bisect", "toms748"), _bracketing),
        "newton": _newton,
        "fsolve": lambda given: given.update(xtol=min(given["xtol"], TIGHT)),
        "root": lambda given: given.update(tol=min(given["tol"] or TIGHT, TIGHT)),
    },
}


@contextmanager
def tightened() -> Iterator[None]:
    changes = {
        inspect.unwrap(getattr(sys.modules[module], name)).__code__: change
        for module, solvers in _CHANGES.items()
        if module in sys.modules
        for name, change in solvers.items()
    }

    def on_call(frame: FrameType, event: str, argument: Any) -> None:
        if change := changes.get(frame.f_code):
            given = dict(frame.f_locals)  # Since Python 3.13 that is only a proxy.
            change(given)
            frame.f_locals.update(given)

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(previous)
