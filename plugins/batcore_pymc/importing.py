"""From a PyMC model to a `Model`."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import IntervalTransform
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.replace import graph_replace

from batcore.plugin import Array, Flat, ImportedModel, Model, ModelError
from batcore_pymc.graphs import IN_PYTHON, ByName, InJax, evaluate, in_pytensor, is_random
from batcore_pymc.priors import box_of, fixed_ends, is_improper, same_prior

PRIOR_DRAWS = 200


def import_model(original: Any) -> Model:
    _refuse_unfit(original)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", module="pymc|pytensor")
        return _imported(original)


def _imported(original: Any) -> Model:
    frozen = freeze_dims_and_data(_without_initial_values(original))
    # A copy of a model lists its variables in another order.
    in_order = [frozen[rv.name] for rv in original.free_RVs]
    boxes = {rv.name: box_of(rv, frozen.rvs_to_transforms[rv]) for rv in in_order}
    boxed = [frozen[name] for name, box in boxes.items() if box]
    model = remove_value_transforms(frozen, boxed) if boxed else frozen
    variables = {name if box else f"{name}_free": model[name] for name, box in boxes.items()}
    if taken := [name for name, rv in variables.items() if name != rv.name and name in model.named_vars]:
        raise ModelError(f"The name {taken[0]!r} is needed for another variable's coordinates. Rename it.")
    first = dict(zip(variables, evaluate(_typical(model, list(variables.values()))), strict=True))

    priors: dict[str, Any] = {
        name: prior
        for name, rv in variables.items()
        if (box := boxes[rv.name]) and (prior := same_prior(rv, first[name].shape, box))
    }
    others = {name: rv for name, rv in variables.items() if name not in priors}
    for name, draws in _prior_draws(model, others, first).items():
        lower, upper = boxes[others[name].name] or (-np.inf, np.inf)
        is_flat = is_improper(others[name]) and not np.all(np.isfinite(upper - lower))
        priors[name] = (
            Flat(lower=lower, upper=upper, size=draws.shape[1:]) if is_flat else (lower, upper, draws)
        )

    data = [*model.observed_RVs, *model.potentials]
    reported = [rv for rv in variables.values() if not boxes[rv.name]] + model.deterministics
    reported = dict(zip((rv.name for rv in reported), model.replace_rvs_by_values(reported), strict=True))
    reported = {name: graph for name, graph in reported.items() if not is_random([graph])}
    outputs = [
        [_log_density(model, data)],
        [_log_density(model, list(others.values()))],
        [*reported.values()] or [pt.zeros(())],
    ]
    inputs = {name: model.rvs_to_values[rv] for name, rv in variables.items()}
    functions: list[ByName]
    try:
        functions, is_jax = [InJax(inputs, part, first) for part in outputs], True
    except (NotImplementedError, TypeError, IndexError):
        # An operation without a JAX form, such as the user's own, or one whose shape depends on values.
        functions, is_jax = [in_pytensor(inputs, part) for part in outputs], False
    likelihood, joint_prior, derived = functions
    names = list(reported)
    return ImportedModel(
        lambda values: likelihood(values)[0],
        {name: priors[name] for name in variables},
        log_joint_prior=(lambda values: joint_prior(values)[0]) if others else None,
        is_normalised=all(_keeps_mass(frozen, frozen[rv.name]) for rv in others.values()),
        derived=(lambda values: dict(zip(names, derived(values), strict=True))) if names else None,
        derived_bounds={
            rv.name: fixed_ends(rv, frozen.rvs_to_transforms[rv]) for rv in in_order if not boxes[rv.name]
        },
        jax=jax if is_jax else None,
        name=original.name or None,
    )


def _refuse_unfit(model: Any) -> None:
    if not isinstance(model, pm.Model):
        raise ModelError(f"from_pymc takes a pymc.Model, but was given {type(model).__name__}.")
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise ModelError(
            f"{', '.join(map(repr, discrete))} is discrete, and parameters must be continuous. Sum it out of "
            "the model, as pm.Mixture does."
        )
    if single := [rv.name for rv in model.free_RVs if rv.dtype != "float64"]:
        raise ModelError(f"{single[0]!r} is not float64. Build the model with PyTensor's floatX='float64'.")


def _without_initial_values(model: Any) -> Any:
    """PyMC cannot copy a model that has any, and the chains find their own starts."""
    initial_values = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(initial_values))
    try:
        return model.copy()
    finally:
        model.rvs_to_initial_values.update(initial_values)


def _log_density(model: Any, variables: list[Any]) -> Any:
    terms = model.logp(variables, sum=False) if variables else []
    for variable, term in zip(variables, terms, strict=True):
        if is_random([term]):
            raise ModelError(
                f"The density of {variable.name!r} is random, as with pm.Minibatch or pm.Simulator. "
                "It must be a function of the parameters alone."
            )
    return sum((term.sum() for term in terms), pt.constant(0.0, dtype="float64"))


def _typical(model: Any, variables: list[Any], transformed: bool = True) -> list[Any]:
    """PyMC's own initial point."""
    found = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={},
        return_transformed=transformed,
    )
    by_variable = dict(zip(model.free_RVs, found, strict=True))
    return [by_variable[rv] for rv in variables]


def _prior_draws(model: Any, variables: Mapping[str, Any], first: Mapping[str, Array]) -> dict[str, Array]:
    """Draws in the coordinates that are sampled. What cannot be drawn from stays at its initial point."""
    if not variables:
        return {}
    outputs = [
        transform.forward(rv, *rv.owner.inputs) if (transform := model.rvs_to_transforms[rv]) else rv.copy()
        for rv in variables.values()
    ]
    if improper := [rv for rv in model.free_RVs if is_improper(rv)]:
        held = evaluate(_typical(model, improper, transformed=False))
        outputs = graph_replace(
            outputs, dict(zip(improper, map(pt.constant, held), strict=True)), strict=False
        )
    try:
        draws = pm.draw(outputs, PRIOR_DRAWS, random_seed=0, mode=IN_PYTHON)
    except (NotImplementedError, ValueError, np.linalg.LinAlgError):
        return {name: first[name][None] for name in variables}
    return dict(zip(variables, draws, strict=True))


def _keeps_mass(model: Any, variable: Any) -> bool:
    """Whether the density is known to integrate to 1. A transform that the user adds may cut it short."""
    transform = model.rvs_to_transforms[variable]
    if transform is None or isinstance(transform, type(pm.distributions.transforms.simplex)):
        return not is_improper(variable)
    return isinstance(transform, IntervalTransform) and isinstance(
        variable.owner.op, pm.Uniform | pm.TruncatedNormal
    )
