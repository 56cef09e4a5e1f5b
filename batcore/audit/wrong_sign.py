"""χ², or −ln L, given as the log-likelihood.

The check is our own. Such a function is a bowl, so the posterior is pressed against the ends of the priors. That
alone is common and right, as for a limit. So the function must also curve upwards, on average and at that end, and
have its lowest point inside the ranges. No concave or monotonic log-likelihood does. The tests are in the order of
their cost, and most models pass the first without a call.
"""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.model.likelihoods.statistic import Statistic
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, problem
from batcore.stats.types import Array

# A mode is pressed against an end if less than this share of the prior lies beyond it.
PRESSED = 0.05
# The ranges are explored up to this share of the prior from each end, which is finite for any prior.
MARGIN = 1e-4
# Changes of ln L: half a unit is one standard deviation, and 0.02 a fifth of one.
MATERIAL, VISIBLE = 0.5, 0.02
# A sum of absolute residuals has straight walls, so the tests of curving upwards allow this factor.
NOT_QUITE_STRAIGHT = 1.1
# The slope at an end is taken over this share of the way there, and the wall is climbed in this many steps.
STEP, WALL_STEPS = 0.002, 8
# The search for the lowest point takes about four line searches in each parameter, and looks at this many.
CALLS_A_PARAMETER, MOST_PARAMETERS = 40, 12


def check(finished: FinishedRun) -> list[Finding]:
    return [] if finished.is_cut_short else sign_findings(finished.posterior, finished.mode)


def sign_findings(posterior: Posterior, mode: Array) -> list[Finding]:
    if not Statistic(posterior.model.likelihood).plain_terms:
        return []
    with posterior.exploring(), np.errstate(all="ignore"):
        bottom = _bottom_of_bowl(posterior, mode)
    if bottom is None:
        return []
    text = (
        "The log-likelihood seems to have the wrong sign: it is lowest inside the priors' ranges, near "
        f"{posterior.layout.describe(bottom, digits=3)}, and rises ever faster towards their ends. If the "
        "function returns a chi-square, multiply it by -0.5; if the negative log-likelihood, by -1."
    )
    return [problem("wrong_sign", text)]


def _bottom_of_bowl(posterior: Posterior, mode: Array) -> Array | None:
    """Return the lowest point if the log-likelihood is a bowl. Lengths are in shares of each prior."""
    from scipy.special import ndtr

    priors, draws = posterior.priors, posterior.screened.points

    def shares(point: Array) -> Array:
        return np.clip(ndtr(priors.to_normal(point)), MARGIN, 1 - MARGIN)

    def along(start: Array, axis: int, places: list[float]) -> Array:
        moved = np.tile(start, (len(places), 1))
        moved[:, axis] = places
        return posterior.log_likelihood(priors.from_unit_cube(moved))

    def steepens(axis: int) -> bool:
        # The slope at the very end is at least the mean slope from the middle. On a peak it is 0.
        end, near, middle = along(top, axis, [0.5 + part * (top[axis] - 0.5) for part in (1, 1 - STEP, 0)])
        return bool((end - near) / STEP * NOT_QUITE_STRAIGHT > end - middle > 0)

    top = shares(mode)
    pressed = np.flatnonzero(np.minimum(top, 1 - top) < PRESSED)[:MOST_PARAMETERS]
    if not pressed.size:
        return None
    values = posterior.screened.values - priors.log_density(draws)
    # By Jensen's inequality, a concave function is at least as high at the mean point as on average.
    if not values.mean() - posterior.log_likelihood(draws.mean(axis=0)[None])[0] > MATERIAL:
        return None
    if not any(map(steepens, pressed)):
        return None

    axes = np.union1d(pressed, np.arange(posterior.dim)[: MOST_PARAMETERS - pressed.size])
    bottom, lowest = _descend(posterior, shares(draws[values.argmin()]), axes)
    # A true log-likelihood can have a pit, as where a width is 0, or ripples. A bowl's wall stays below the chord.
    parts = np.linspace(0, 1, WALL_STEPS + 1)[1:]
    wall = posterior.log_likelihood(priors.from_unit_cube(bottom + np.outer(parts, top - bottom))) - lowest
    if not np.all((wall <= NOT_QUITE_STRAIGHT * parts * wall[-1]) & (np.diff(wall, prepend=0) > -MATERIAL)):
        return None
    rises = np.array([along(bottom, axis, [MARGIN, 1 - MARGIN]) - lowest for axis in axes])
    is_inside = rises[rises.max(axis=1) > MATERIAL].min(axis=1) > VISIBLE
    # A best fit may lie on a bound, as for a signal that is absent. Then the values must be like those of a χ².
    is_like_chi2 = 0 <= lowest < np.median(values) / 2
    is_bowl = is_inside.any() and (is_inside.all() or is_like_chi2)
    return priors.from_unit_cube(bottom) if is_bowl else None


def _descend(posterior: Posterior, start: Array, axes: Array) -> tuple[Array, float]:
    from scipy.optimize import minimize

    seen: list[tuple[Array, float]] = []

    def height(places: Array) -> float:
        shares = start.copy()
        shares[axes] = places
        value = float(posterior.log_likelihood(posterior.priors.from_unit_cube(shares[None]))[0])
        seen.append((shares, value if value > -np.inf else np.inf))
        # A χ² spans many decades, which would mislead the parabolas of a line search.
        return float(np.arcsinh(min(seen[-1][1] - seen[0][1], 1e300)))

    # Under a budget, a rough bottom is better than no room for the tests that follow.
    room = posterior.limit - posterior.evaluations - WALL_STEPS - 2 * axes.size - 1
    options = {"maxfev": int(max(min(CALLS_A_PARAMETER * axes.size, room), 1))}
    minimize(height, start[axes], method="Powell", bounds=[(MARGIN, 1 - MARGIN)] * axes.size, options=options)
    return min(seen, key=lambda pair: pair[1])
