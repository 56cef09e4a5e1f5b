"""From a NumPyro model to a `Model`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.initialization import init_to_uniform
from numpyro.infer.util import compute_log_probs
from numpyro.ops.provenance import eval_provenance

from batcore.plugin import BackendError, Flat, ImportedModel, Model, ModelError, Prior
from batcore_numpyro.priors import box_of, ends_of, same_prior, unwrapped

PRIOR_DRAWS = 400

Site = dict[str, Any]


def import_model(function: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Model:
    if not callable(function):
        raise ModelError(f"from_numpyro takes the model's function, but was given {function!r}.")
    _check_provenance()
    with jax.enable_x64(True):
        program = _Program(functools.partial(function, *args, **kwargs))
        priors = program.priors()
    return ImportedModel(
        program.log_likelihood,
        priors,
        log_joint_prior=program.log_joint_prior if program.in_joint_prior else None,
        is_normalised=all(map(_is_plain, program.latent.values())),
        derived=program.derived if program.reported else None,
        derived_bounds=program.fixed_ends,
        jax=jax,
        name=getattr(function, "__name__", None),
    )


class _Program:
    """A model with its arguments, and what one run of it showed about its sites."""

    def __init__(self, model: Callable[[], Any]):
        self._model = model
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
        sites: dict[str, Site] = handlers.trace(started).get_trace()
        _refuse_unfit(sites)
        samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
        self.latent = {name: site for name, site in samples.items() if not site["is_observed"]}
        self._observed = [name for name in samples if name not in self.latent]
        has_parents, has_moving_support, *end_moves = self._dependences()
        self._boxes = {
            name: None if has_moving_support[name] else box_of(site["fn"].support)
            for name, site in self.latent.items()
        }
        self._free = {name: f"{name}_free" for name, box in self._boxes.items() if box is None}
        self.fixed_ends: dict[str, Any] = {
            name: tuple(
                sign * np.inf if moves[name] else np.asarray(end, dtype=float)
                for sign, moves, end in zip(
                    (-1, 1), end_moves, ends_of(sites[name]["fn"].support), strict=True
                )
            )
            for name in self._free
        }
        if taken := sites.keys() & self._free.values():
            raise ModelError(f"The name {min(taken)!r} is needed for another site's coordinates. Rename it.")
        self._own = {
            name: prior
            for name, site in self.latent.items()
            if self._boxes[name] and not has_parents[name] and _is_plain(site)
            if (prior := same_prior(site["fn"], np.shape(site["value"])))
        }
        self.in_joint_prior = [name for name in self.latent if name not in self._own]
        self.reported = [*self._free, *(name for name in sites if sites[name]["type"] == "deterministic")]

    def priors(self) -> dict[str, Any]:
        draws = self._prior_draws() if self.in_joint_prior else {}
        priors: dict[str, Prior | tuple[Any, ...]] = {}
        for name, site in self.latent.items():
            lower, upper = self._boxes[name] or (-np.inf, np.inf)
            if name in self._own:
                priors[name] = self._own[name]
            elif _is_improper(site) and not np.all(np.isfinite(upper - lower)):
                priors[self._free.get(name, name)] = Flat(
                    lower=lower, upper=upper, size=draws[name].shape[1:]
                )
            else:
                priors[self._free.get(name, name)] = (lower, upper, draws[name])
        return priors

    def log_likelihood(self, values: Mapping[str, Any]) -> Any:
        terms = self._run(values)[0]
        return sum((terms[name] for name in self._observed), jnp.zeros(()))

    def log_joint_prior(self, values: Mapping[str, Any]) -> Any:
        terms, sites = self._run(values)
        total = sum(terms[name] for name in self.in_joint_prior)
        for name, free in self._free.items():
            transform = biject_to(sites[name]["fn"].support)
            total += jnp.sum(transform.log_abs_det_jacobian(values[free], sites[name]["value"]))
        return total

    def derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        sites = self._run(values)[1]
        return {name: sites[name]["value"] for name in self.reported}

    def _run(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Site]]:
        def constrained(site: Site) -> Any:
            if site["type"] == "sample" and site["name"] in self._free:
                return biject_to(site["fn"].support)(jnp.asarray(values[self._free[site["name"]]]))
            return None

        model = handlers.seed(self._model, 0)
        model = handlers.substitute(model, substitute_fn=constrained) if self._free else model
        return compute_log_probs(model, (), {}, {name: jnp.asarray(value) for name, value in values.items()})

    def _dependences(self) -> list[dict[str, bool]]:
        """Whether each site's distribution, its support, its lower end and its upper end depend on other sites."""

        def settings(**values: Any) -> list[dict[str, list[Any]]]:
            sites = handlers.trace(handlers.substitute(handlers.seed(self._model, 0), values)).get_trace()
            return [
                {name: jax.tree.leaves(sites[name]["fn"]) for name in self.latent},
                {name: jax.tree.leaves(sites[name]["fn"].support) for name in self.latent},
                *({name: [ends_of(sites[name]["fn"].support)[i]] for name in self.latent} for i in (0, 1)),
            ]

        found = eval_provenance(settings, **{name: site["value"] for name, site in self.latent.items()})
        return [{name: any(sources) for name, sources in part.items()} for part in found]

    def _prior_draws(self) -> dict[str, Any]:
        """Draws in the coordinates that are sampled. An improper site stays where it began."""
        held = {name: site["value"] for name, site in self.latent.items() if _is_improper(site)}

        def draw(key: Any) -> dict[str, Any]:
            sites = handlers.trace(handlers.substitute(handlers.seed(self._model, key), held)).get_trace()
            return {name: sites[name]["value"] for name in self.in_joint_prior} | {
                name: biject_to(sites[name]["fn"].support).inv(sites[name]["value"]) for name in self._free
            }

        return jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), PRIOR_DRAWS)))


def _check_provenance() -> None:
    """`eval_provenance` is internal to NumPyro. If it missed a dependence, a hierarchical prior would be frozen."""
    try:
        found = eval_provenance(lambda a, b: [jax.jit(jnp.add)(a, b), 2 * b, jnp.ones(2)], a=1.0, b=1.0)
    except Exception as error:
        found = error
    if found != [{"a", "b"}, {"b"}, set()]:
        raise BackendError(
            f"from_numpyro needs a NumPyro that works as 0.22 does: eval_provenance gave {found!r}."
        )


def _is_improper(site: Site) -> bool:
    return isinstance(unwrapped(site["fn"]), dist.ImproperUniform)


def _is_plain(site: Site) -> bool:
    """Whether the site adds a normalised density: neither scaled, masked nor improper."""
    is_masked = isinstance(unwrapped(site["fn"]), dist.MaskedDistribution)
    return site["scale"] is None and not is_masked and not _is_improper(site)


def _refuse_unfit(sites: Mapping[str, Site]) -> None:
    for name, site in sites.items():
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            raise ModelError(
                f"The site {name!r} is discrete, and parameters must be continuous. Sum it out of the model, "
                "or give it with obs=."
            )
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ModelError(
                f"The plate {name!r} subsamples, which makes the likelihood random. Use all rows."
            )
