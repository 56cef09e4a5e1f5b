"""SciPy's `minimize` as an optimiser, in units of each parameter's width.

The default is the bounded quasi-Newton method of Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound
constrained optimization" (1995).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.plugin import (
    Array,
    InputError,
    Optimum,
    Rescaled,
    Target,
    hookimpl,
    positive_number,
    requires,
    suggest,
    whole_number,
)

# Those that keep to bounds, and whether each uses a gradient.
METHODS = {"L-BFGS-B": True, "SLSQP": True, "TNC": True, "Nelder-Mead": False, "Powell": False}


@requires("scipy.optimize")
def minimize(
    target: Target,
    rng: np.random.Generator,
    *,
    start: Array,
    method: str = "L-BFGS-B",
    tolerance: float = 1e-10,
    max_evaluations: int = 100_000,
) -> Optimum:
    """SciPy's local optimisers, in units of each parameter's width.

    Parameters
    ----------
    method
        "L-BFGS-B", "SLSQP", "TNC", "Nelder-Mead" or "Powell".
    tolerance
        SciPy's `tol`.
    max_evaluations
        The most evaluations for each start, not counting those of the gradient.
    """
    import scipy.optimize

    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    space, max_evaluations = Rescaled(target, start), whole_number("max_evaluations", max_evaluations)
    limit = {"L-BFGS-B": "maxfun", "TNC": "maxfun", "SLSQP": "maxiter"}.get(method, "maxfev")
    options: dict[str, Any] = {limit: max_evaluations}
    if method == "Nelder-Mead":
        inwards = np.where(target.upper - start > start - target.lower, 0.5, -0.5)
        options["initial_simplex"] = np.vstack([np.zeros(target.dim), np.diag(inwards)])
    found = scipy.optimize.minimize(
        space.cost,
        np.zeros(target.dim),
        method=method,
        jac=space.gradient if METHODS[method] else None,
        bounds=scipy.optimize.Bounds(space.lower, space.upper),
        tol=positive_number("tolerance", tolerance),
        options=options,
    )
    # A failed line search is usual at the very top, or against a constraint. The core checks the point itself.
    ran_out = not found.success and found.nfev >= max_evaluations
    return Optimum(
        space.to_point(found.x),
        problems=[f"SciPy reached its limit of {max_evaluations} calls."] if ran_out else [],
    )


@hookimpl
def batcore_optimizers() -> dict[str, Callable[..., Any]]:
    return {"scipy": minimize}
