"""Pulls, constraints and impacts of the other parameters on one quantity μ, from the draws alone.

Holding θ one posterior width from its mean moves μ by cov(μ, θ) / σ_posterior(θ): that is the impact. Only the terms
cov(μ, θ) / σ_prior(θ) add in quadrature, so they break down μ's variance (Pinto and others, arXiv:2307.04007). Both
are exact for a Gaussian posterior, and are the linear part otherwise.

The Monte Carlo errors are those of a jackknife over stretches of the chains. It also takes out the noise that squaring
adds to each share, which a hundred parameters would make a tenth of the variance.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from batcore.errors import InputError, UnknownNameError, suggest
from batcore.model.priors.mapped import map_of
from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.marginal import line_of
from batcore.results.prior_widths import Constraint, constraints_of
from batcore.results.record import Record, columns_of
from batcore.stats.rounding import format_value, format_with_error
from batcore.stats.types import Array

# Enough to know an error to an eighth, and few enough that each of a converged run outlasts its autocorrelation.
_STRETCHES = 32
# Noise that reaches this share of the largest impact upsets the top of the ranking.
_NOTABLE_NOISE = 0.25


@dataclass(frozen=True)
class Impact:
    """One parameter's entry in `Impacts`, which describes its fields."""

    name: str
    impact: float
    error: float
    pull: float | None
    constraint: float | None
    share: float | None


@dataclass(frozen=True, repr=False, eq=False)
class Impacts(Answer):
    """How the other parameters bear on one quantity. Iterate for them, the largest impact first, or index by name.

    Each entry has:

    - `.name`, the parameter's label;
    - `.impact`, how far the quantity moves when that parameter rises by its posterior rms, with a Monte Carlo
      `.error`;
    - `.pull`, the posterior mean less the prior mean, and `.constraint`, the posterior rms, both over the prior's rms;
    - `.share`, the fraction of the quantity's variance that comes from that prior.

    The last three are None for a prior that is flat, or has no rms.

    Attributes
    ----------
    name, variance
        The quantity, and its posterior variance.
    from_priors, from_data
        The two parts of that variance. The quantity's own prior counts among the priors.
    from_priors_error, from_data_error
        Their Monte Carlo errors.
    noise
        Monte Carlo noise alone seldom makes any of the impacts larger than this.
    problems, notes
        The run's problems, and what limits these figures.

    Examples
    --------
    >>> fit = bat.GraphFit(lambda x, mu, shift: mu + shift, [0], [5], sigma=3)
    >>> model = bat.Model(fit, {"mu": (-30, 40), "shift": bat.Normal(0, 4)})
    >>> impacts = bat.sample(model, "mixture", seed=1).impacts("mu")
    >>> print(f"{impacts['shift'].impact:.0f} {impacts.from_data**0.5:.0f}")
    -4 3
    """

    name: str
    entries: tuple[Impact, ...]
    variance: float
    from_priors: float
    from_data: float
    from_priors_error: float
    from_data_error: float
    noise: float
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    def __iter__(self) -> Iterator[Impact]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, name: str | int) -> Impact:
        if isinstance(name, int):
            return self.entries[name]
        by_name = {entry.name: entry for entry in self}
        if name not in by_name:
            raise UnknownNameError(
                f"There is no impact of {name!r} on {self.name!r}. {suggest(name, by_name)}"
            )
        return by_name[name]

    def to_dict(self) -> dict[str, Any]:
        """Return the answer as plain values."""
        return plain(asdict(self))

    def _blocks(self) -> list[Block]:
        largest = abs(self.entries[0].impact)
        rows = [
            [
                entry.name,
                *(
                    format_value(value, 0.1) if value is not None else "-"
                    for value in (entry.pull, entry.constraint)
                ),
                format_value(entry.impact, min(10 * entry.error, largest)),
                format_value(entry.error, entry.error, 1),
                "-" if entry.share is None else f"{format_value(100 * entry.share, 1)} %",
            ]
            for entry in self
        ]
        parts = [
            _part("priors", self.from_priors, self.from_priors_error),
            _part("data", self.from_data, self.from_data_error),
        ]
        rms = math.sqrt(self.variance)
        parts.append(["total", format_value(self.variance, self.variance, 3), format_value(rms, rms, 3)])
        return [
            Heading(f"Impacts on {self.name}"),
            *(f"NOT CONVERGED: {problem}" for problem in self.problems),
            *(f"Note: {note}" for note in self.notes),
            Table(["parameter", "pull", "constraint", "impact", "MC error", "share of variance"], rows),
            Table(["source", "variance", "rms"], parts),
        ]


def _part(source: str, variance: float, error: float) -> list[str]:
    if variance < 2 * error:
        most = math.sqrt(max(variance, 0) + 2 * error)
        return [source, format_with_error(variance, error), f"< {format_value(most, most)}"]
    rms = math.sqrt(variance)
    return [source, format_with_error(variance, error), format_value(rms, 5 * error / (rms or 1))]


def impacts_of(result: Record, name: str) -> Impacts:
    marginal = line_of(result[name])
    name, scale = marginal.name, float(np.std(marginal.draws))
    # Draws that were made elsewhere do not say which quantities are parameters.
    labels = list(columns_of(result, sampled_only=bool(result.priors)))
    if not set(labels) - {name}:
        raise InputError(f"There is no other parameter that could have an impact on {name!r}.")
    if not scale > 0 or marginal.draws.size < 2 * _STRETCHES:
        raise InputError(f"The draws of {name!r} are all alike, or too few to show impacts.")

    own = (marginal.draws.ravel() - marginal.draws.mean()) / scale
    mean, variance, _ = _moments(own, own)
    means, variances, covariances = np.stack(
        [_moments(own, line_of(result[label]).draws.ravel()) for label in labels], axis=-1
    )
    impacts = np.divide(covariances, np.sqrt(variances), out=np.zeros_like(variances), where=variances > 0)
    constraints = constraints_of(result)
    parts = _parts_of_variance(constraints, labels, covariances)
    from_priors = sum(parts.values(), np.zeros(_STRETCHES + 1))

    # Resampled draws look more independent than they are.
    seeming_ess = 1 / _jackknife(mean, 1.0)[1] ** 2
    inflation = max(seeming_ess / result.ess_limits.get(name, math.inf), 1.0)
    widths = {label: pair for one in constraints for label, pair in one.by_label().items()}
    entries = []
    for at, label in enumerate(labels):
        center, width = widths.get(label, (math.nan, math.nan))
        relative = (means[0, at] - center) / width, math.sqrt(variances[0, at]) / width
        pull, constraint = map(float, relative) if label in widths else (None, None)
        share = _jackknife(parts[label], inflation)[0] if label in parts else None
        error = _jackknife(impacts[:, at], inflation)[1]
        entries.append(Impact(label, float(scale * impacts[0, at]), scale * error, pull, constraint, share))
    prior_part, prior_error = _jackknife(from_priors, inflation)
    entries = sorted((entry for entry in entries if entry.name != name), key=lambda entry: -abs(entry.impact))
    # The largest of n Gaussian errors passes this about one time in twenty.
    noise = float(np.median([entry.error for entry in entries])) * math.sqrt(4 + 2 * math.log(len(entries)))
    notes = _notes(result, name, [label for label in labels if label not in parts])
    if noise > _NOTABLE_NOISE * abs(entries[0].impact):
        notes += (
            f"Impacts below {format_value(noise, noise)} may be Monte Carlo noise. More draws lower that.",
        )
    return Impacts(
        name,
        tuple(entries),
        variance=scale**2,
        from_priors=scale**2 * prior_part,
        from_data=scale**2 * (1 - prior_part),
        from_priors_error=scale**2 * prior_error,
        from_data_error=scale**2 * _jackknife(variance - from_priors, inflation)[1],
        noise=noise,
        problems=result.problems,
        notes=notes,
    )


def _moments(own: Array, other: Array) -> Array:
    """Return the mean and variance of `other`, and its covariance with `own`: of all draws, then less each stretch."""
    center = other.mean()
    other = other - center
    starts = np.linspace(0, own.size, _STRETCHES, endpoint=False).astype(int)
    terms = (np.ones(own.size), own, other, other * other, own * other)
    sums = np.array([np.add.reduceat(term, starts) for term in terms])
    sums = sums.sum(axis=1, keepdims=True) - np.column_stack([np.zeros(len(terms)), sums])
    own_mean, mean, square, product = sums[1:] / sums[0]
    return np.array([center + mean, np.maximum(square - mean**2, 0), product - own_mean * mean])


def _jackknife(values: Array, inflation: float) -> tuple[float, float]:
    """Return a figure without its bias, and its error, from its values as `_moments` orders them."""
    factor = (_STRETCHES - 1) * inflation
    return float(values[0] - factor * (values[1:].mean() - values[0])), math.sqrt(factor * values[1:].var())


def _parts_of_variance(
    constraints: list[Constraint], labels: list[str], covariances: Array
) -> dict[str, Array]:
    position = {label: at for at, label in enumerate(labels)}
    parts: dict[str, Array] = {}
    for one in constraints:
        if one.correlation is not None:
            shifts = covariances[:, [position[label] for label in one.labels]].T / one.widths[:, None]
            parts |= dict(zip(one.labels, shifts * np.linalg.solve(one.correlation, shifts), strict=True))
    return parts


def _notes(result: Record, name: str, without_share: list[str]) -> tuple[str, ...]:
    notes = []
    if result[name].at_bound:
        notes.append(f"{name} peaks at a bound. The impacts are shifts of its mean, and not of its limit.")
    if not result[name].moments_reliable:
        notes.append(f"The rms of {name} is unreliable, and so are these figures.")
    joint = [whole for whole, prior in result.priors.items() if map_of(prior)]
    joint = [whole for whole in joint if any(label.partition("[")[0] == whole for label in without_share)]
    if uncounted := [repr(whole) for whole in joint] + ["log_prior"] * bool(result.info.get("joint_prior")):
        notes.append(f"These priors have no share, and count as data: {', '.join(uncounted)}.")
    return tuple(notes)
