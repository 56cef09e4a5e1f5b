"""Minuit as an optimiser, through iminuit: James and Roos, Computer Physics Communications 10, 343 (1975).

MIGRAD is a quasi-Newton descent, and HESSE takes the curvature by finite differences. Both work in units of each
parameter's width, since on large scales Minuit can report a minimum without having moved.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.plugin import (
    Array,
    InputError,
    Model,
    Optimum,
    Rescaled,
    Target,
    hookimpl,
    positive_number,
    requires,
    whole_number,
)

__all__ = ["from_minuit"]

# A limit this many widths away is never met, and Minuit's transformation for it would only cost digits.
FARTHEST_LIMIT = 1e4


def from_minuit(minuit: Any, *, priors: Mapping[Any, Any] | None = None, **settings: Any) -> Model:
    """Turn an `iminuit.Minuit` into a `Model`, whose log-likelihood is −cost / (2 errordef).

    iminuit's costs drop constants, which changes no posterior but does change an evidence. `LeastSquares` and
    `ExtendedBinnedNLL` become a `GraphFit` and a `CountFit` where they can, which have their constants. For any
    other cost, `compare` takes only evidences that lack the same constant.

    Parameters
    ----------
    minuit
        The fit, before or after MIGRAD. Fixed parameters stay fixed, and the others are flat within their limits.
    priors
        Priors for any of the parameters, as for `Model`, in place of their limits or fixed values. An evidence
        needs one for each parameter that lacks a limit.
    **settings
        Further keywords of `Model`, such as `name` or `compile`.

    Examples
    --------
    >>> from iminuit import Minuit
    >>> fit = Minuit(lambda mu, width: ((mu - 3) / width) ** 2, mu=1, width=0.5)
    >>> fit.limits["mu"], fit.fixed["width"] = (0, 10), True
    >>> from_minuit(fit)
    Model(mu ~ Uniform(0, 10), width = 0.5)
    """
    from batcore_minuit.importing import import_fit

    return import_fit(minuit, priors, settings)


@requires("iminuit")
def minuit(
    target: Target,
    rng: np.random.Generator,
    *,
    start: Array,
    strategy: int = 1,
    tolerance: float = 0.001,
    max_evaluations: int | None = None,
) -> Optimum:
    """Minuit's MIGRAD, then HESSE for the errors.

    Parameters
    ----------
    strategy
        0 is the fastest and 2 the most careful.
    tolerance
        MIGRAD stops when its estimated distance to the minimum is below 0.001 times this.
    max_evaluations
        The most evaluations for each start. By default Minuit chooses.
    """
    from iminuit import Minuit

    if strategy not in (0, 1, 2):
        raise InputError(f"strategy must be 0, 1 or 2, but is {strategy!r}.")
    space = Rescaled(target, start)
    fit = Minuit(space.cost, np.zeros(target.dim))
    fit.errordef, fit.print_level = Minuit.LIKELIHOOD, 0
    fit.errors, fit.strategy, fit.tol = 0.5, strategy, positive_number("tolerance", tolerance)
    lower = np.where(np.abs(space.lower) < FARTHEST_LIMIT, space.lower, -np.inf)
    upper = np.where(np.abs(space.upper) < FARTHEST_LIMIT, space.upper, np.inf)
    fit.limits = list(zip(lower, upper, strict=True))
    calls = None if max_evaluations is None else whole_number("max_evaluations", max_evaluations)
    fit.migrad(ncall=calls, iterate=5 if calls is None else 1)
    problems = (
        [f"Minuit reached its limit of calls, after {fit.nfcn}."]
        if calls and fit.fmin.has_reached_call_limit
        else []
    )
    # An invalid minimum is usual against a constraint or along a flat direction, and in a thin valley so is reaching
    # Minuit's own limit of calls. The core checks the point itself.
    covariance = None
    if fit.valid and fit.hesse().accurate and not fit.fmin.has_parameters_at_limit:
        covariance = np.array(fit.covariance) * np.outer(space.scales, space.scales)
    return Optimum(space.to_point(np.array(fit.values)), covariance, problems)


@hookimpl
def batcore_optimizers() -> dict[str, Callable[..., Any]]:
    return {"minuit": minuit}
