"""A model's parameters, as the core works with them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from batcore.model.black_box import BlackBox, Forgiven
from batcore.model.layout import Layout
from batcore.model.linked_priors import LinkedPriors
from batcore.model.priors.mapped import period_of
from batcore.model.separate_priors import SeparatePriors
from batcore.stats.types import Array


@dataclass(frozen=True)
class ParameterSpace:
    """The user's parameters as flat points, and the way from a point to the values that the user's functions take.

    Attributes
    ----------
    priors, fixed
        The free parameters' priors, and the other parameters' values.
    derived
        Gives the further quantities to report, from values by name that may have leading axes.
    is_normalised
        Whether the whole prior, with any joint term, is known to integrate to 1.
    derived_bounds
        The ends of each element's range, for those further quantities that are known to have any.
    """

    priors: SeparatePriors | LinkedPriors
    fixed: Mapping[str, Any]
    derived: Callable[[Mapping[str, Any]], dict[str, Any]] = lambda values: {}
    is_normalised: bool = True
    derived_bounds: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.priors.layout

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        ends = zip(self.priors.lower.tolist(), self.priors.upper.tolist(), strict=True)
        return dict(zip(self.layout.labels, ends, strict=True))

    def bounds_with_derived(self, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, tuple[float, float]]:
        """Also those of the further quantities that a result holds, with these shapes."""
        layout = Layout({name: shapes[name] for name in self.derived_bounds if name in shapes})
        ends = (layout.join({n: pair[side] for n, pair in self.derived_bounds.items()}) for side in (0, 1))
        return self.bounds | dict(
            zip(layout.labels, zip(*(end.tolist() for end in ends), strict=True), strict=True)
        )

    @property
    def periods(self) -> Array:
        """For each column the length of its circle, or 0."""
        return self.layout.join({name: period_of(prior) or 0.0 for name, prior in self.priors.priors.items()})

    def values_at(self, point: Array) -> dict[str, Any]:
        """Every parameter by name, the fixed ones too."""
        return {**self.layout.named(point), **self.fixed}

    def box(self, function: Callable[..., Any], role: str = "likelihood") -> BlackBox:
        """One of the user's functions, as a function of flat points."""
        return BlackBox(function, self.layout, self.fixed, role)

    def log_posterior(
        self,
        log_prior: Callable[..., Any] | None,
        likelihood: Callable[..., Any],
        points: Array,
        forgive: Forgiven,
    ) -> Array:
        """The log-posterior from the user's own functions, for a few points, where compiling would not pay."""
        total = self.priors.log_density(points)
        for role, function in (("log_prior", log_prior), ("likelihood", likelihood)):
            if function is not None:
                possible = total > -np.inf
                total[possible] += self.box(function, role).values(points[possible], forgive)
        return np.where(total < np.inf, total, -np.inf)
