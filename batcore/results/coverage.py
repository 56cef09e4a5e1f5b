"""Whether a new prior opens a region that the draws never reached, such as a second mode.

The method is our own. Where the new prior over the old one is far higher than at any draw, no draw lies, so weights
cannot show what is there. The likelihood is therefore tried at draws of the new prior, the best are climbed from, and
importance sampling measures the mass of that region. It is set against an upper bound on the mass where the draws
are: ln Z is the mean log-posterior plus the entropy, and no density has more entropy than the Gaussian of its
covariance. So the share errs low, and a prior that opens nothing is not refused. All this is done in the model's
free coordinates, where a density has no constraint but its ranges.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from batcore.model.coordinates import Coordinates
from batcore.model.priors import Cauchy
from batcore.model.separate_priors import SeparatePriors
from batcore.results.marginal import estimates_of
from batcore.results.prior_change import PriorChange, coordinates_for, log_posterior_of
from batcore.stats.ascent import polish
from batcore.stats.derivatives import curvature_scales
from batcore.stats.student_mixture import StudentMixture
from batcore.stats.types import Array

# A point is opened if the ratio of the priors there is this many times the highest at a draw.
OPENED_RATIO = 2.0
# An opened share of the posterior above this moves a 95 % limit visibly.
APPRECIABLE_SHARE = 0.02
# These keep the search to a few thousand calls of the likelihood.
TRIED_POINTS, CLIMBS, CLIMB_STEPS, WEIGHING_POINTS = 600, 6, 30, 100
NEIGHBOURS = 21  # A climb starts only from the best of this many adjacent points.
# A Flat prior cannot be drawn from, so a Cauchy density this many times as wide as the old prior stands in.
FLAT_REACH = 10


class Opened(NamedTuple):
    """The least share of the new posterior that lies where no draw does, and a point there."""

    share: float
    point: Array


class Opening:
    """The region that new priors, by name, open beyond the draws of a result."""

    def __init__(self, change: PriorChange) -> None:
        self._change, self._result, self._rng = change, change.result, np.random.default_rng(0)
        self._log_ratios = change.log_ratio(change.result.draws).ravel()
        if change.is_mapped:
            free = self._coordinates.priors.priors
            parts = getattr(self._coordinates.parameters.priors, "parts", ())
            keys = {name: part.key for part in parts for name in part.names}
            priors = {(key := keys.get(name, name)): free[key] for name in change.priors}
            self._old = SeparatePriors(priors)
        else:
            priors = change.priors
            self._old = SeparatePriors({name: change.result.priors[name] for name in priors})
        scales, centers = (self._old.layout.split(x) for x in (self._old.scale, self._old.center))
        self._proposal = SeparatePriors(
            {
                name: prior
                if prior.proper
                else Cauchy(centers[name], FLAT_REACH * scales[name], lower=prior.lower, upper=prior.upper)
                for name, prior in priors.items()
            }
        )
        self._tried = _draw(self._proposal, self._rng)

    @property
    def exists(self) -> bool:
        """Whether the new priors reach such a region, and keep some draws to measure it against."""
        if not np.isfinite(self._log_ratios).any():
            return False
        if not self._change.is_mapped:
            return bool(self._contains(self._proposal.layout.split(self._tried)).any())
        points = self._reweighted_draws()[:TRIED_POINTS]
        points[:, self._own_columns] = self._tried
        return bool(self._contains(self._by_name(points)).any())

    def weigh(self, peaks: Iterable[Array] = ()) -> Opened | None:
        """Return what lies there, if it matters. It needs the model. `peaks` are points to try too."""
        model, coordinates = self._change.model, self._coordinates
        assert model is not None
        priors, peaks = coordinates.priors, [coordinates.from_user(peak[None])[0] for peak in peaks]
        density = functools.partial(log_posterior_of, model, coordinates, has_jacobian=True)

        def opened(points: Array) -> Array:
            values, inside = np.full(len(points), -np.inf), priors.contains(points)
            if inside.any():
                inside[inside] = self._contains(self._by_name(points[inside]))
                values[inside] = density(points[inside])
            return values

        draws = self._reweighted_draws()
        fit = StudentMixture.fit(self._rng, draws, components=1)
        seen = density(draws[:WEIGHING_POINTS]).mean() + self._most_entropy(draws)

        points, log_proposal = self._first_points(fit)
        values = opened(points)
        masses = [(_log_mean(values - log_proposal), points[np.argmax(values)])]
        tops = [
            polish(density, points[[row]], priors.lower, priors.upper, priors.scale, steps=CLIMB_STEPS)[0]
            for row in self._local_bests(values)[:CLIMBS]
        ]
        for top in [*tops, *peaks]:
            if opened(top[None])[0] > -np.inf:
                # A second mode is often shaped like the first. If not, its own widths serve.
                scales = curvature_scales(density, top, priors.scale, priors.lower, priors.upper)
                around = StudentMixture(
                    np.full(2, 0.5), np.array([top, top]), np.array([fit.roots[0], np.diag(scales)])
                )
                near = around.draw(self._rng, WEIGHING_POINTS)
                masses.append((_log_mean(opened(near) - around.log_density(near)), top))
        log_mass, where = max(masses, key=lambda pair: pair[0])
        share = math.exp(log_mass - np.logaddexp(log_mass, seen)) if math.isfinite(seen) else 0.0
        return Opened(share, coordinates.to_user(where)) if share >= APPRECIABLE_SHARE else None

    @functools.cached_property
    def _coordinates(self) -> Coordinates:
        assert self._change.model is not None
        return coordinates_for(self._result, self._change.model)

    @property
    def _own_columns(self) -> Array:
        layout = self._coordinates.layout
        return np.concatenate([np.arange(layout.dim)[layout.slices[key]] for key in self._proposal.priors])

    def _by_name(self, points: Array) -> dict[str, Array]:
        return self._coordinates.parameters.layout.split(self._coordinates.to_user(points))

    def _most_entropy(self, draws: Array) -> float:
        labels = self._coordinates.parameters.layout.labels
        covariance = 2 * math.pi * math.e * np.atleast_2d(np.cov(draws.T))
        dim, ess = (
            draws.shape[1],
            min(len(draws), *(estimates_of(self._result[label]).usable_ess for label in labels)),
        )
        # The determinant of n draws falls short by about dim² / 2n in its logarithm. That of the diagonal never does.
        full = np.linalg.slogdet(covariance)[1] + dim**2 / ess if ess > 4 * dim else math.inf
        return float(min(full, np.log(np.diag(covariance)).sum())) / 2

    def _local_bests(self, values: Array) -> Array:
        """The rows that beat their neighbours, best first. The very best all lie at the foot of the known mode."""
        from scipy.ndimage import maximum_filter1d

        widened_most = np.argmax(self._proposal.scale / self._old.scale)
        rows = np.argsort(np.resize(self._tried[:, widened_most], len(values)))
        rows = rows[(values[rows] == maximum_filter1d(values[rows], NEIGHBOURS)) & (values[rows] > -np.inf)]
        return rows[np.argsort(-values[rows])]

    def _contains(self, values: Mapping[str, Array]) -> Array:
        return self._change.log_ratio(values) > np.nanmax(self._log_ratios) + math.log(OPENED_RATIO)

    def _reweighted_draws(self) -> Array:
        """A thousand of the draws under the new priors, in no order, in the free coordinates."""
        weights = np.nan_to_num(np.exp(self._log_ratios - np.nanmax(self._log_ratios)))
        rows = self._rng.choice(weights.size, 1000, p=weights / weights.sum())
        coordinates, layout = self._coordinates, self._coordinates.parameters.layout
        flat = {name: self._result.draws[name].reshape(-1, *shape) for name, shape in layout.shapes.items()}
        points = coordinates.from_user(layout.join({name: v[rows] for name, v in flat.items()}, rows.shape))
        # A whole number's coordinate fills the cell around it.
        points[:, coordinates.is_discrete] += self._rng.uniform(
            -0.5, 0.5, (rows.size, coordinates.is_discrete.sum())
        )
        return points

    def _first_points(self, fit: StudentMixture) -> tuple[Array, Array]:
        """The tried values, with the other parameters once near their draws and once from their priors."""
        layout, own, free = self._coordinates.layout, self._own_columns, self._coordinates.priors.priors
        rest = np.setdiff1d(np.arange(layout.dim), own)
        log_proposal = self._proposal.log_density(self._tried)
        if not rest.size:
            return self._tried[:, np.argsort(own)], log_proposal
        root = np.linalg.qr(fit.roots[0][rest].T).R.T
        near = StudentMixture(np.ones(1), fit.centers[:, rest], root[None])
        others = SeparatePriors(
            {key: prior for key, prior in free.items() if key not in self._proposal.priors}
        )
        points = np.empty((2 * TRIED_POINTS, layout.dim))
        points[:, own] = np.tile(self._tried, (2, 1))
        points[:, rest] = np.concatenate([near.draw(self._rng, TRIED_POINTS), _draw(others, self._rng)])
        densities = np.logaddexp(near.log_density(points[:, rest]), others.log_density(points[:, rest]))
        return points, np.tile(log_proposal, 2) + densities - math.log(2)


def _draw(priors: SeparatePriors, rng: np.random.Generator) -> Array:
    """A Latin hypercube, which leaves no wide gap in any one parameter."""
    from scipy.special import ndtri

    levels = np.tile((np.arange(TRIED_POINTS)[:, None] + 0.5) / TRIED_POINTS, priors.layout.dim)
    return priors.from_normal(ndtri(rng.permuted(levels, axis=0)))


def _log_mean(log_weights: Array) -> float:
    """Without the largest weight, so that one lucky point raises no alarm."""
    return float(np.logaddexp.reduce(np.sort(log_weights)[:-1]) - math.log(log_weights.size))
