"""A mode's errors, checked against the posterior before they are quoted.

A curvature describes one point. It gives a false error where the likelihood has ripples or a cusp, or a valley whose
floor is level. One error along a principal axis should lower the log-posterior by ½, so that is tried. Where it falls
by more, the step may just have left a curved valley, and the other axes are fitted again, as Minuit's MINOS does
(James and Roos, Comput. Phys. Commun. 10 (1975) 343).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.peaks import whole_widths
from batcore.results.findings import Finding, problem
from batcore.stats.ascent import ascend
from batcore.stats.derivatives import curvature
from batcore.stats.types import Array

# The falls that confirm an optimiser's errors outright: they are then right to 5 %.
EXACT_FALLS = 0.45, 0.55
# The falls that errors may give, and still be right within a factor of 2 on the mean of both sides.
USABLE_FALLS = 0.125, 2.0
# A side that falls by less than this is level, as beside a step, and a steep other side does not make up for it.
LEVEL = 0.02
# An axis that is too short grows by up to this factor at a time, this often.
MOST_GROWTH, GROWINGS = 4.0, 12
# The steps of the curvature, in errors: one that stays within a curved valley, and one that strides over ripples.
FINE_STEP, WIDE_STEP = 0.003, 1.0
# A side with less room than this, in errors, before a bound says nothing about the error.
LEAST_ROOM = 0.3
# Where one error away is far too low, this share of an error is tried too.
NEARER = 0.15
# A parameter is named in a combination if it has this share of the largest part in it.
NAMED_SHARE = 0.2


@dataclass(frozen=True)
class _Trial:
    """Principal axes, one error long, as columns; and the fall along each, NaN where it cannot be measured."""

    axes: Array
    falls: Array

    def passes(self, least: float, most: float) -> bool:
        return not np.any((self.falls < least) | (self.falls > most))


def checked_covariance(
    posterior: Posterior, point: Array, given: Array | None
) -> tuple[Array, list[Finding]]:
    """Return the optimiser's covariance if it holds; else one that does; else a widened one, with any problem."""
    with posterior.exploring(), np.errstate(all="ignore"):
        return _Check(posterior, point).covariance(given)


class _Check:
    """Works on the parameters that the posterior depends on. Any other keeps the width of its prior."""

    def __init__(self, posterior: Posterior, point: Array):
        self._posterior, self._point = posterior, point
        priors = posterior.priors
        self._room = point - priors.lower, priors.upper - point
        self._widest = np.maximum(priors.scale, np.abs(point - priors.center))
        self._scales = posterior.local_scales(point)
        self._is_discrete = posterior.coordinates.is_discrete
        if self._is_discrete.any():
            self._scales[self._is_discrete] = whole_widths(posterior, point)
        self._top = float(posterior.log_posterior(point[None])[0])
        self._is_free = np.minimum(*self._room) > 0

    def covariance(self, given: Array | None) -> tuple[Array, list[Finding]]:
        if given is not None and self._trial(self._principal_axes(given), refits=False).passes(*EXACT_FALLS):
            return given, []
        tried = []
        for covariance in self._candidates(given):
            tried.append((covariance, trial := self._trial(self._principal_axes(covariance), refits=True)))
            if trial.passes(*USABLE_FALLS):
                return covariance, []
        # Errors that are too large, as against a constraint, mislead nobody.
        for covariance, trial in tried:
            if trial.passes(USABLE_FALLS[0], np.inf):
                return covariance, []
        return self._widened(*tried[0])

    def _candidates(self, given: Array | None) -> Iterator[Array]:
        fine = self._measured(FINE_STEP)
        yield from (covariance for covariance in (fine, given) if covariance is not None)
        wide = self._measured(WIDE_STEP)
        yield np.diag(self._scales**2) if wide is None else wide

    def _measured(self, step: float) -> Array | None:
        """The inverse curvature, measured along its own axes until they settle, and just inside any bound."""
        log_posterior, priors = self._posterior.log_posterior, self._posterior.priors
        root, columns = np.diag(self._scales * ~self._is_discrete), np.arange(len(self._point))
        for turn in range(6):
            reach = 2.02 * step * np.abs(root).max(axis=1)
            shrink = min(1.0, float(np.min((priors.upper - priors.lower) / (2 * reach + 1e-300))))
            inside = np.clip(self._point, priors.lower + shrink * reach, priors.upper - shrink * reach)
            bends = curvature(log_posterior, inside, shrink * step * root) / (shrink * step) ** 2
            if not np.isfinite(bends).all():
                return None
            if not turn:
                columns = columns[(np.diag(bends) > 1e-3) & ~self._is_discrete]
                root, bends = root[:, columns], bends[np.ix_(columns, columns)]
            if not columns.size:
                break
            sizes, axes = np.linalg.eigh(bends)
            # On a flat top a whole correction overshoots for ever, so the later turns make half of it.
            root = root @ axes / np.maximum(np.abs(sizes), 1e-4) ** (0.5 if turn < 3 else 0.25)
            # No axis is longer than the priors are wide.
            excess = (np.abs(root) / self._widest[:, None]).max(axis=0)
            root /= np.maximum(excess, 1)
            if np.all((excess > 1) | (np.abs(np.log(np.abs(sizes))) < 1)):
                break
        others = np.where(np.isin(np.arange(len(root)), columns), 0, self._scales**2)
        return root @ root.T + np.diag(others)

    def _trial(self, axes: Array, refits: bool) -> _Trial:
        falls = self._falls(axes, 1.0, refits)
        if refits and np.any(falls > USABLE_FALLS[1]):
            # A level valley that bends away may end at a bound before one error is reached.
            nearer = self._falls(axes, NEARER, refits)
            falls = np.where((falls > USABLE_FALLS[1]) & (nearer < USABLE_FALLS[0]), nearer, falls)
        return _Trial(axes, falls)

    def _falls(self, axes: Array, reach: float, refits: bool) -> Array:
        """The mean fall on the two sides at `reach` errors, or as far as the bounds allow, scaled to one error."""
        directions = np.concatenate([np.eye(axes.shape[1]), -np.eye(axes.shape[1])])
        moves = directions @ axes.T
        room = np.where(moves > 0, self._room[1], self._room[0]) / np.abs(moves)
        shares = np.minimum(0.99 * np.nanmin(room, axis=1, initial=np.inf), reach)
        steps = directions * shares[:, None]

        def height(steps: Array) -> Array:
            return self._posterior.log_posterior(self._point + steps @ axes.T) - self._top

        heights = height(steps)
        if refits and (rows := np.flatnonzero(-heights > EXACT_FALLS[1] * shares**2)).size:
            across = 0.1 * np.eye(axes.shape[1]) * (directions[rows] == 0)[:, None]
            heights[rows] = ascend(
                height, steps[rows], steps=100, tolerance=2e-3 * reach**2, roots=across
            ).values
        is_known = (np.isfinite(heights) & (shares > LEAST_ROOM * reach)).reshape(2, -1)
        falls = (-heights / shares**2).reshape(2, -1)
        least = np.min(falls, axis=0, where=is_known, initial=np.inf)
        return np.where(least < LEVEL, least, np.sum(falls, axis=0, where=is_known) / is_known.sum(axis=0))

    def _principal_axes(self, covariance: Array) -> Array:
        """Those of the correlations, with the parameters on a bound held, and those left out that only priors limit."""
        errors = np.sqrt(np.diag(covariance))
        correlation, held = covariance / errors / errors[:, None], ~self._is_free
        correlation = (
            correlation
            - correlation[:, held] @ np.linalg.pinv(correlation[np.ix_(held, held)]) @ correlation[held]
        )
        used = self._is_free & (self._scales < self._widest) & ~self._is_discrete
        sizes, directions = np.linalg.eigh(correlation[np.ix_(used, used)])
        axes = np.zeros((len(errors), used.sum()))
        axes[used] = errors[used, None] * directions * np.sqrt(np.abs(sizes))
        return axes

    def _widened(self, covariance: Array, trial: _Trial) -> tuple[Array, list[Finding]]:
        """Lengthen each axis until the posterior falls. One parameter that never does gets its prior's width."""
        first, is_short = trial.axes, trial.falls < USABLE_FALLS[0]
        for _ in range(GROWINGS):
            room = (self._widest[:, None] / np.abs(trial.axes)).min(axis=0)
            factors = np.minimum(np.minimum(np.sqrt(0.5 / np.abs(trial.falls)), MOST_GROWTH), room)
            if not (grows := is_short & (trial.falls < USABLE_FALLS[0]) & (factors > 1.01)).any():
                break
            trial = self._trial(trial.axes * np.where(grows, factors, 1), refits=True)
        findings, labels = [], np.array(self._posterior.layout.labels)
        for axis in trial.axes.T[is_short & ~(trial.falls >= USABLE_FALLS[0])]:
            parts = np.abs(axis) / self._scales
            if len(named := np.flatnonzero(parts >= NAMED_SHARE * parts.max())[:6]) > 1:
                changes = " and ".join(
                    f"{labels[i]} by {axis[i] * np.sign(axis[named[0]]):+.2g}" for i in named
                )
                text = (
                    f"The data do not fix a combination of {' and '.join(labels[named])}: the fit stays as good "
                    f"along a valley that begins by changing {changes}. "
                    "Their errors are those of their priors, roughly."
                )
                findings.append(problem("undetermined", text, *labels[named].tolist()))
        return covariance + trial.axes @ trial.axes.T - first @ first.T, findings[:3]
