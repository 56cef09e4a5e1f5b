"""What the integrators do first: find the peaks that they must not miss, and settle their budget.

The climbing is `Target.find_peaks`. Whether it has found all is judged as in Good, "The population frequencies of
species" (1953): the mass of the peaks that were reached just once stands for the mass of those never reached.
"""

import numpy as np

from batcore.plugin import Array, Peak, Target, whole_number

# The starts of a first and a second search, for a cheap likelihood and for a black box.
SEARCHES = (768, 20), (2048, 100)
# The search is complete once the peaks that were reached just once hold less than this: 0.02 in ln Z.
LONE_SHARE = 0.02
# Fewer such peaks than this, each with a tenth of that share, are taken for chance.
FEWEST_LONE_PEAKS = 3
# Far below the error of any integrator.
NEGLIGIBLE_SHARE = 1e-6
# A dip in log density of less than this, a factor of 20, does not part two peaks.
SHALLOW_DIP = 3


def budget(target: Target, evaluations: int | None, defaults: tuple[int, int]) -> int:
    """The user's count of evaluations, or one between the defaults for a cheap likelihood and a black box."""
    return target.affordable(*defaults) if evaluations is None else whole_number("evaluations", evaluations)


def survey(
    target: Target, rng: np.random.Generator, points: Array | None = None
) -> tuple[list[Peak], list[str]]:
    """Return the peaks that hold any mass, and a problem if more are likely to exist."""
    known = (
        None if points is None else points[rng.integers(len(points), size=16 if target.is_compiled else 4)]
    )
    for starts in SEARCHES:
        peaks = target.find_peaks(
            rng, max(target.affordable(*starts) * 4 // max(target.dim, 4), 8), also_from=known
        )
        shares = peak_shares(peaks)
        lone = shares[[peak.climbs == 1 for peak in peaks]]
        peaks = [peak for peak, share in zip(peaks, shares, strict=True) if share > NEGLIGIBLE_SHARE]
        if lone.sum() < LONE_SHARE:
            return peaks, []
        known = target.unconstrained.to_points(np.array([peak.center for peak in peaks[:1]]))
    if np.sum(lone > LONE_SHARE / 10) < FEWEST_LONE_PEAKS or _is_one_ridge(target, peaks):
        return peaks, []
    return peaks, [
        f"The posterior has at least {len(peaks)} modes, and the search for them was still finding new ones."
    ]


def peak_shares(peaks: list[Peak]) -> Array:
    masses = np.exp([peak.log_mass - peaks[0].log_mass for peak in peaks])
    return masses / masses.sum()


def _is_one_ridge(target: Target, peaks: list[Peak]) -> bool:
    """Climbs end anywhere along a ridge or a wall. Such peaks have no deep valley between neighbours."""
    centers = np.array([peak.center for peak in peaks])
    heights = np.array([peak.log_density for peak in peaks])
    distances = np.linalg.norm(centers[:, None] - centers, axis=2) + np.diag(np.full(len(peaks), np.inf))
    nearest = distances.argmin(axis=1)
    halfway = target.unconstrained.log_density((centers + centers[nearest]) / 2)
    dips = np.minimum(heights, heights[nearest]) - halfway
    return bool(np.median(dips) < SHALLOW_DIP)
