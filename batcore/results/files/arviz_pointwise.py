"""ArviZ's groups for checking a model: the pointwise log-likelihood, the observed data and predictive draws."""

import dataclasses
import math
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.io.netcdf import Group, as_dataset
from batcore.model.black_box import numerical_scope
from batcore.model.likelihoods import GraphFit, UnbinnedFit
from batcore.model.likelihoods.fit import Fit, data_set_of
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import parameters_of
from batcore.model.pointwise import pointwise, predicted
from batcore.results.record import Record, model_of, shape_of

# Each draw costs calls of the user's function, and for events an integral. Stan's whole default run has 4,000.
MOST_DRAWS, MOST_DRAWS_OF_EVENTS, FEWEST_DRAWS = 20_000, 4000, 1000
MOST_VALUES = 20_000_000  # 160 megabytes in each group.


def with_pointwise(result: Record) -> tuple[Record, dict[str, Any]]:
    """Return the result, thinned if it is long, and the further datasets for those same draws."""
    import xarray as xr

    model = model_of(result, "A pointwise log-likelihood")
    fits = [fit for fit in Statistic(model.likelihood).fits if data_set_of(fit).values.size]
    if not fits:
        raise ModelError(
            "A pointwise log-likelihood needs a ready likelihood with data, such as GraphFit or CountFit. A plain "
            "function returns only the sum over its data."
        )
    result, parameters = _thinned(result, fits), parameters_of(model)
    shape = shape_of(result)
    points = parameters.layout.join(result.draws, shape).reshape(-1, parameters.layout.dim)
    draws = [parameters.values_at(point) for point in points]
    rng = np.random.default_rng(0)
    observed, terms, new = {}, {}, {}
    with numerical_scope():
        for index, fit in enumerate(fits):
            data, by_point, draw = data_set_of(fit), pointwise(fit, draws[0]), predicted(fit)
            name = data.name if len(fits) == 1 else f"{data.name}_{index}"
            terms[name] = np.reshape([by_point(values) for values in draws], (*shape, -1))
            new[name] = np.reshape([draw(rng, values) for values in draws], (*shape, -1))
            # ArviZ tells counts from measurements by their type.
            is_whole = not (np.any(data.values % 1) or np.any(new[name] % 1))
            kind = int if is_whole and not isinstance(fit, GraphFit | UnbinnedFit) else float
            new[name] = new[name].astype(kind, copy=False)
            observed[name] = ([f"{name}_dim_0"], data.values.ravel().astype(kind))
    if len(fits) > 1:
        # `arviz.loo` takes one variable, and the plot of its PIT looks for the same name in the other groups.
        new["all"] = np.concatenate(list(new.values()), axis=2)
        observed["all"] = (["all_dim_0"], np.concatenate([values for _, values in observed.values()]))
        terms = {"all": np.concatenate(list(terms.values()), axis=2)}
    coordinates = {axes[0]: np.arange(values.size) for axes, values in observed.values()}
    return result, {
        "log_likelihood": as_dataset(Group(terms, {})),
        "posterior_predictive": as_dataset(Group(new, {})),
        "observed_data": xr.Dataset(observed, coordinates),
    }


def _thinned(result: Record, fits: list[Fit]) -> Record:
    most = MOST_DRAWS_OF_EVENTS if any(isinstance(fit, UnbinnedFit) for fit in fits) else MOST_DRAWS
    most = max(min(most, MOST_VALUES // sum(data_set_of(fit).values.size for fit in fits)), FEWEST_DRAWS)
    step = math.ceil(math.prod(shape_of(result)) / most)
    return dataclasses.replace(
        result,
        draws={name: values[:, ::step] for name, values in result.draws.items()},
        log_posterior=None if result.log_posterior is None else result.log_posterior[:, ::step],
        statistics={name: values[:, ::step] for name, values in result.statistics.items()},
    )
