"""The centre and width of each prior that constrains its parameter: what a pull is measured against."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.model.layout import Layout
from batcore.model.priors import LogUniform, Prior
from batcore.model.priors.base import from_normal
from batcore.model.priors.flat import is_flat
from batcore.model.priors.mapped import is_discrete, map_of, period_of
from batcore.results.prior_marginals import PriorMarginals
from batcore.results.record import Record
from batcore.stats.types import Array

# Moments are sums over these quantiles of a standard normal, which is as far as a file's table of a prior goes.
_GRID = np.linspace(-7, 7, 141)
# A prior that has more of its variance than this share beyond 6 is taken to have none. Student's has it from 3 degrees.
_FAR, _MOST_FAR = 6.0, 0.01
_ONE = np.ones((1, 1))


@dataclass(frozen=True)
class Constraint:
    """Parameters whose prior is independent of all others. `correlation` is None if that is not known to be so."""

    labels: tuple[str, ...]
    centers: Array
    widths: Array
    correlation: Array | None

    def by_label(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.labels, zip(self.centers, self.widths, strict=True), strict=True))


def constraints_of(result: Record) -> list[Constraint]:
    found: dict[tuple[str, ...], Constraint] = {}
    marginals = PriorMarginals(result.priors, result.fixed)
    for name, prior in result.priors.items():
        labels = Layout({name: prior.shape}).labels
        if is_flat(prior) or isinstance(prior, LogUniform) or period_of(prior) or is_discrete(prior):
            continue
        if not map_of(prior):
            centers, widths, correlation = *_moments(prior), _ONE
        elif gaussian := _gaussian(labels, prior.to_dict()["form"]):
            found[gaussian.labels] = gaussian
            continue
        elif (table := marginals.table(name)) is not None:
            centers, widths, correlation = *_moments_of_table(table), None
        else:
            continue
        for label, center, width in zip(labels, np.ravel(centers), np.ravel(widths), strict=True):
            if 0 < width < np.inf:
                found[label,] = Constraint((label,), np.array([center]), np.array([width]), correlation)
    return list(found.values())


def _moments(prior: Prior) -> tuple[Array, Array]:
    grid = np.multiply.outer(_GRID, np.ones(prior.shape))
    with np.errstate(all="ignore"):
        return _mean_and_rms(np.clip(from_normal(prior, grid), prior.lower, prior.upper))


def _moments_of_table(table: Array) -> tuple[Array, Array]:
    """The table lacks the tails, so each is continued as a Gaussian's through the median and its last quantile."""
    from scipy.special import ndtri

    known = ndtri(np.arange(1, len(table) + 1) / (len(table) + 1))
    inside = np.clip(_GRID, known[0], known[-1])
    stretch = np.maximum(np.abs(_GRID) / known[-1], 1)
    columns = table.reshape(len(table), -1).T
    values = [(np.interp(inside, known, one) - np.median(one)) * stretch + np.median(one) for one in columns]
    return _mean_and_rms(np.transpose(values))


def _mean_and_rms(values: Array) -> tuple[Array, Array]:
    weights = np.exp(-0.5 * _GRID**2)
    mean = np.average(values, axis=0, weights=weights)
    variance, far = (
        np.tensordot(weights / weights.sum() * where, (values - mean) ** 2, axes=1)
        for where in (1, abs(_GRID) > _FAR)
    )
    return mean, np.where(far < _MOST_FAR * variance, np.sqrt(variance), np.inf)


def _gaussian(labels: tuple[str, ...], form: list[Any]) -> Constraint | None:
    """A `MultivariateNormal` with constant arguments, whole or taken apart, by the form that a file keeps too."""
    if isinstance(form[0], list):
        labels, form = tuple(form[0]), form[1].get("form", [None])
    if form[0] != "MultivariateNormal" or any(np.asarray(part).dtype.kind != "f" for part in form[1:]):
        return None
    widths = np.sqrt(np.diag(form[2]))
    return Constraint(labels, form[1] + 0 * widths, widths, form[2] / np.outer(widths, widths))
