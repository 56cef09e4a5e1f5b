"""NumPyro's No-U-Turn sampler, and models written for NumPyro."""

from collections.abc import Callable
from typing import Any

from batcore.plugin import BackendError, Model, hookimpl
from batcore_numpyro.sampler import nuts

__all__ = ["from_numpyro"]


def from_numpyro(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Turn a NumPyro model with continuous parameters into a `Model`, which runs on any backend.

    Observed sites and factors make the likelihood, and the other sites the prior. Results hold the sites
    under their own names, and the deterministic ones that are not much larger than the parameters. A site
    whose support is no fixed box, such as a simplex, is sampled through the coordinates `NAME_free`.

    Parameters
    ----------
    function, *args, **kwargs
        The model and its arguments, as `MCMC.run` would be given them.

    Raises
    ------
    ModelError
        Naming a discrete site, or a plate that subsamples.

    Examples
    --------
    >>> import numpyro, numpyro.distributions as dist
    >>> def measured(y):
    ...     numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 10)), 1), obs=y)
    >>> from_numpyro(measured, np.array([1.2, 0.7]))
    Model('measured': mu ~ Normal(0, 10))
    """
    try:
        from batcore_numpyro.importing import import_model
    except (ImportError, AttributeError) as error:
        raise BackendError(f"from_numpyro needs a NumPyro that works as 0.22 does: {error}") from error

    return import_model(function, args, kwargs)


@hookimpl
def batcore_samplers() -> dict[str, Callable[..., Any]]:
    return {"numpyro": nuts}
