"""A model from a probabilistic programming language, whose prior need not be a product."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.black_box import numerical_scope
from batcore.model.model import Model
from batcore.model.priors import Cauchy, Prior, Uniform
from batcore.stats.types import Array

ByName = Callable[[Mapping[str, Any]], Any]

# A derived array with more elements than this, and than twice the parameters, is a prediction for the data.
MOST_DERIVED = 32
DERIVED_AT_ONCE = 4096


class ImportedModel(Model):
    """A `Model` made from another library's joint prior and likelihood.

    A variable whose own prior is no `Prior` gets a wide reference prior, and `log_prior` holds the ratio of
    the two densities. So the joint prior is kept, and backends that need a unit cube work too.

    Parameters
    ----------
    log_likelihood
        A function of one dict, which holds the variables by name, as do the other functions.
    priors
        For each variable, its `Prior`; or else `(lower, upper, draws)`: the ends of its range, and some
        draws of its prior, of shape (n, ...), which place the reference prior.
    log_joint_prior
        The part of the log prior density that the `Prior`s among `priors` do not give.
    is_normalised
        Whether the whole prior is known to integrate to 1. If not, the evidence measures its mass.
    derived
        Returns further quantities to report, by name. Those much larger than the parameters are left out.
    derived_bounds
        `(lower, upper)` for those of them that have a range, so that one which piles up at an end gets a limit.
    jax
        The `jax` module, if the functions are written in it. If not, they run as black boxes.

    Examples
    --------
    >>> from batcore.plugin import ImportedModel
    >>> model = ImportedModel(
    ...     lambda v: -0.5 * v["x"] ** 2,
    ...     {"x": (-np.inf, np.inf, np.array([-2.0, 0.0, 2.0]))},
    ...     log_joint_prior=lambda v: -abs(v["x"]) - np.log(2),
    ... )
    >>> print(f"{model.priors['x'].log_density(3.0) + model.log_prior(x=3.0):.3f}")
    -3.693
    """

    def __init__(
        self,
        log_likelihood: ByName,
        priors: Mapping[str, Prior | tuple[Any, Any, Array]],
        *,
        log_joint_prior: ByName | None = None,
        is_normalised: bool = False,
        derived: ByName | None = None,
        derived_bounds: Mapping[str, tuple[Any, Any]] | None = None,
        jax: Any = None,
        name: str | None = None,
    ):
        if not priors:
            raise ModelError("The model has no free variable to sample.")
        self._references = {
            key: _Reference(*given) for key, given in priors.items() if not isinstance(given, Prior)
        }
        ratio = log_joint_prior and _density_ratio(log_joint_prior, self._references, jax)
        super().__init__(
            _with_keywords(log_likelihood, jax),
            {**priors, **{key: reference.prior for key, reference in self._references.items()}},
            name=name,
            log_prior=_with_keywords(ratio, jax) if ratio else None,
            # So do the libraries that such models come from, and a reference prior reaches far.
            on_nan="reject",
            compile="auto" if jax else False,
        )
        self._log_prior_is_normalised = is_normalised
        self._derive, self._derived_bounds, self._jax = derived, dict(derived_bounds or {}), jax

    def replace(
        self, *, likelihood: Callable[..., Any] | None = None, priors: Mapping[str, Any] | None = None
    ) -> Model:
        """Return a changed copy, as `Model.replace` does. A reference prior can only give way to a number."""
        for key, prior in (priors or {}).items():
            if key in self._references and not isinstance(prior, numbers.Real | np.ndarray):
                raise ModelError(
                    f"The prior of {key!r} is part of the imported model's joint prior. Change it there, and "
                    "import the model again."
                )
        return super().replace(likelihood=likelihood, priors=priors)

    def _derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if self._derive is None:
            return {}
        first, shape = next(iter(self._layout.shapes.items()))
        lead = np.shape(values[first])[: np.ndim(values[first]) - len(shape)]
        points = self._layout.join(values, lead).reshape(-1, self._layout.dim)
        with numerical_scope():
            found = self._derive_in_jax(points) if self._jax else self._derive_in_turn(points)
        # Rounding may put a value just outside.
        found |= {
            key: np.clip(found[key], *ends) for key, ends in self._derived_bounds.items() if key in found
        }
        return {key: _steadied(column).reshape(lead + column.shape[1:])[()] for key, column in found.items()}

    def _derive_at(self, point: Any) -> dict[str, Any]:
        assert self._derive is not None
        found = self._derive({**self._layout.split(point), **self.fixed})
        most = max(MOST_DERIVED, 2 * self._layout.dim)
        return {key: value for key, value in found.items() if 0 < math.prod(np.shape(value)) <= most}

    def _derive_in_turn(self, points: Array) -> dict[str, Array]:
        rows = [self._derive_at(point) for point in points]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def _derive_in_jax(self, points: Array) -> dict[str, Array]:
        jax = self._jax
        size = min(len(points), DERIVED_AT_ONCE)
        # Padded to one shape, the parts need one compilation.
        parts = np.resize(points, (math.ceil(len(points) / size), size, points.shape[1]))
        batched = jax.jit(jax.vmap(self._derive_at))
        found = [jax.device_get(batched(part)) for part in parts]
        return {key: np.concatenate([part[key] for part in found])[: len(points)] for key in found[0]}


class _Reference:
    """Flat within two ends, and else a Cauchy density, whose tails cover nearly any prior's."""

    def __init__(self, lower: Any, upper: Any, draws: Array):
        shape = draws.shape[1:]
        lower, upper = np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
        is_usable = (draws > lower) & (draws < upper) & (np.abs(draws) < 1e150)
        guess = np.clip(0.0, np.where(np.isfinite(lower), lower + 1, -np.inf), upper - 1)
        masked = np.where(is_usable.any(axis=0), np.where(is_usable, draws, np.nan), guess)
        low, self._center, high = np.nanquantile(masked, [0.25, 0.5, 0.75], axis=0)
        self._scale = np.where(high > low, (high - low) / 2, np.maximum(np.abs(self._center) / 2, 1))
        self.prior: Prior
        if np.all(np.isfinite(upper - lower)):
            self.prior, self._scale = Uniform(lower, upper), np.full(shape, np.inf)
            self._center = (lower + upper) / 2
        else:
            self._center = np.clip(self._center, lower, upper)
            self.prior = Cauchy(self._center, self._scale, lower=lower, upper=upper)
        self._top = float(np.sum(self.prior.log_density(self._center)))

    def log_density(self, xp: Any, value: Any) -> Any:
        return self._top - xp.sum(xp.log1p(((value - self._center) / self._scale) ** 2))


def _steadied(values: Array) -> Array:
    """What varies by rounding alone, as a correlation matrix's diagonal does, is a constant."""
    values = values.astype(float)
    with np.errstate(invalid="ignore"):
        is_constant = np.ptp(values, axis=0) < 8 * np.spacing(np.abs(values[0]))
    values[:, is_constant] = np.median(values[:100], axis=0)[is_constant]
    return values


def _density_ratio(log_joint_prior: ByName, references: Mapping[str, _Reference], jax: Any) -> ByName:
    def log_ratio(values: Mapping[str, Any]) -> Any:
        xp = jax.numpy if jax else np
        return log_joint_prior(values) - sum(
            one.log_density(xp, values[key]) for key, one in references.items()
        )

    return log_ratio


def _with_keywords(function: ByName, jax: Any) -> Callable[..., Any]:
    if jax:
        # The compiler takes a jitted function whole, and does not follow it into the other library.
        function = jax.jit(function)

    def with_keywords(**values: Any) -> Any:
        with numerical_scope():
            return function(values)

    return with_keywords
