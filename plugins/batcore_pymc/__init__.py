"""PyMC's step methods, and models written for PyMC."""

from collections.abc import Callable
from typing import Any

from batcore.plugin import BackendError, Model, hookimpl
from batcore_pymc.sampler import step_method

__all__ = ["from_pymc"]


def from_pymc(model: Any) -> Model:
    """Turn a PyMC model with continuous parameters into a `Model`, which runs on any backend.

    Observed variables and potentials make the likelihood, and the free variables the prior. Results hold the
    variables under their own names, and the deterministic ones that are not much larger than the parameters.
    A variable whose support is no fixed box, such as a simplex, is sampled through the coordinates
    `NAME_free`. The data are copied: after `pm.set_data`, import the model again.

    Raises
    ------
    ModelError
        Naming a discrete variable, or one whose density is random, as with `pm.Minibatch`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as measured:
    ...     y = pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[1.2, 0.7])
    >>> from_pymc(measured)
    Model(mu ~ Normal(0, 10))
    """
    try:
        from batcore_pymc.importing import import_model
    except (ImportError, AttributeError) as error:
        raise BackendError(f"from_pymc needs a PyMC that works as 5.28 and 6.5 do: {error}") from error

    return import_model(model)


@hookimpl
def batcore_samplers() -> dict[str, Callable[..., Any]]:
    return {"pymc": step_method}
