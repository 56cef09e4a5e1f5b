"""Where the search for peaks begins its climbs. Any choice is valid: a poor one only makes the search longer."""

import numpy as np

from batcore.plugin.posterior import Posterior
from batcore.stats.types import Array

# A range that reaches zero is searched down to this share of its far end. Climbs go further by themselves.
SMALLEST_SHARE = 1e-4
# A hop draws up to this many coordinates anew: a peak's position, width and height, or a wave's three.
MOST_REDRAWN = 3
# So many of a hop's best candidates are tested for a valley between them and their parent.
TESTED_CANDIDATES = 4


def wide_draws(posterior: Posterior, rng: np.random.Generator, n: int) -> Array:
    """Prior draws. In half of them, some or all of the parameters are spread evenly over their decades instead.

    A flat prior from 1 to 1,000 puts 1 % of its draws below 10, but its author may think that as likely as any.
    """
    priors, points = posterior.priors, posterior.draw_prior(rng, n)
    if posterior.coordinates.is_mapped:
        # What was learnt of the coordinates must not narrow the search for what was missed.
        points[::4] = posterior.coordinates.draw(rng, len(points[::4]))
    least, low, high, most = priors.from_normal(np.outer([-6.0, -3.0, 3.0, 6.0], np.ones(posterior.dim)))
    far = np.maximum(np.abs(low), np.abs(high))
    near = np.maximum(np.maximum(least, -most), 0)
    near = np.where(near > SMALLEST_SHARE**2 * far, near, SMALLEST_SHARE * far)
    some = points[1::2]
    by_decade = priors.keep_inside(np.copysign(near * (far / near) ** rng.random(some.shape), some))
    points[1::2] = np.where(rng.random(some.shape) < rng.choice([0.5, 1.0], (len(some), 1)), by_decade, some)
    return points


def fresh_starts(posterior: Posterior, rng: np.random.Generator, n: int, most_draws: int) -> Array:
    """Half are any draws, and most others the best of many, which lead to broad peaks.

    A few are the best of very many. A narrow peak that matters is high, so one draw near it stands out.
    """
    many = posterior.affordable(32 * n, 16 * n)
    very_many = posterior.affordable(512 * n // max(posterior.dim // 4, 1), 32 * n)
    points = wide_draws(posterior, rng, max(min(max(many, very_many), most_draws), n))
    values = posterior.log_posterior(points)
    ranked = [*np.argsort(-values)[: max(n // 16, 1)], *np.argsort(-values[:many])[: n // 2]]
    chosen = [
        row for row in dict.fromkeys([*ranked, *range(min(many, len(points)))]) if values[row] > -np.inf
    ]
    return points[chosen[:n]]


def hops(posterior: Posterior, rng: np.random.Generator, parents: Array, tries: int) -> Array:
    """From each parent, the best of some tries in which a few parameters are drawn anew and the others kept.

    With the rest of a fit in place, such a scan finds a period, or the bump that a peak has missed. The best try
    often lies on the parent's own slope, so one is preferred that has a valley between itself and the parent.
    """
    n, dim = parents.shape
    is_redrawn = rng.random((n, dim)).argsort(axis=1) < rng.integers(1, MOST_REDRAWN + 1, (n, 1))
    drawn = wide_draws(posterior, rng, n * tries).reshape(n, tries, dim)
    tried = np.where(is_redrawn[:, None], drawn, parents[:, None])
    values = posterior.log_posterior(tried.reshape(-1, dim)).reshape(n, tries)
    rows, order = np.arange(n)[:, None], np.argsort(-values, axis=1)
    # Ever further down the ranks, since the parent's slope may hold many of the best.
    order = order[:, np.geomspace(1, tries, TESTED_CANDIDATES + 1)[:-1].astype(int) - 1]
    halfway = posterior.log_posterior((tried[rows, order] + parents[:, None]).reshape(-1, dim) / 2)
    is_apart = halfway.reshape(order.shape) < values[rows, order]
    chosen = np.where(
        is_apart.any(axis=1), order[rows[:, 0], is_apart.argmax(axis=1)], rng.integers(tries, size=n)
    )
    return tried[rows[:, 0], chosen]
