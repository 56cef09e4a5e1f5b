"""The integrators that work on a unit cube: SciPy's cubature and VEGAS.

Cubature splits the region where its rule's error is largest (Genz and Malik, 1980). VEGAS learns a density along each
axis and samples from it (Lepage, arXiv:2009.05112). The change of variables in `Integrand` is our own, and exact.
"""

import math
from typing import Any

import numpy as np

from batcore.plugin import (
    Array,
    BackendError,
    Integral,
    Target,
    WeightSums,
    mixture_around,
    positive_number,
    requires,
    whole_number,
)
from batcore_montecarlo.survey import budget, peak_shares, survey

MOST_CUBATURE_DIM = 6
# For a cheap likelihood, and for a black box.
CUBATURE_EVALUATIONS = 5_000_000, 300_000
VEGAS_EVALUATIONS = 1_000_000, 50_000
# Above this relative error, the methods' estimates of their own errors are not relied on.
WORST_ERROR = 0.02
# Each map costs an evaluation for every point. A peak below the default tolerance is left to the prior's map.
MOST_MAPS, LEAST_MAPPED_SHARE = 32, 1e-4
# Sound passes of VEGAS scatter so widely only once in 10,000 runs.
RAREST_SCATTER = 1e-4


class Integrand:
    """The evidence as an integral over the unit cube in which no peak is narrow.

    Both methods would step over a narrow peak of the prior's own cube, and claim a small error. So the cube is
    mapped onto each peak, and onto the prior, by Cauchy's quantiles, whose tails reach all scales.
    With q the mixture of those maps' densities, the integrand is the mixture of posterior / q at a point's images.
    """

    def __init__(self, target: Target, rng: np.random.Generator):
        self._space = target.standard_normal
        peaks, self.problems = survey(target, rng)
        peaks = peaks[: min(int(np.sum(peak_shares(peaks) > LEAST_MAPPED_SHARE)), MOST_MAPS)]
        around = mixture_around(target, peaks)
        self._shares = np.r_[0.9 * around.shares, 0.1]
        self._centers = np.vstack([around.centers, np.zeros(target.dim)])
        self._roots = np.concatenate([around.roots, np.eye(target.dim)[None]])
        self._inverses, self._log_volumes = np.linalg.inv(self._roots), np.linalg.slogdet(self._roots)[1]
        self.log_unit = float(np.logaddexp.reduce([peak.log_mass for peak in peaks]))
        self.cost = len(self._shares)

    def __call__(self, u: Array) -> Array:
        u = np.clip(u, 1e-15, 1 - 1e-15)
        images = np.tan(np.pi * (u - 0.5)) @ self._roots.mT + self._centers[:, None]
        z = images.reshape(-1, u.shape[1])
        log_mixture = np.full(len(z), -np.inf)
        for share, center, inverse, log_volume in zip(
            self._shares, self._centers, self._inverses, self._log_volumes, strict=True
        ):
            log_map = -np.log(np.pi * (1 + ((z - center) @ inverse.T) ** 2)).sum(axis=1) - log_volume
            log_mixture = np.logaddexp(log_mixture, math.log(share) + log_map)
        log_weights = self._space.log_likelihood(z) + self._space.log_prior(z) - log_mixture - self.log_unit
        return self._shares @ np.exp(np.minimum(log_weights, 300)).reshape(self.cost, -1)

    def integral(self, value: float, error: float, problems: list[str]) -> Integral:
        if not value > 0:
            return Integral(-math.inf, math.inf, ["The integral came out as zero or less."])
        if not error < WORST_ERROR * value:
            problems = [
                f"The integral's error is still {100 * error / value:.0f} %. Allow more evaluations.",
                *problems,
            ]
        return Integral(self.log_unit + math.log(value), error / value, [*problems, *self.problems])


@requires("scipy.integrate")
def cubature(
    target: Target, rng: np.random.Generator, *, tolerance: float = 1e-4, evaluations: int | None = None
) -> Integral:
    """SciPy's adaptive cubature, for up to 6 parameters. Its error is the rule's own estimate.

    Parameters
    ----------
    tolerance
        The error of ln Z to aim for.
    evaluations
        About the most to spend on that: by default 5,000,000, down to 300,000 for a black box.
    """
    from scipy.integrate import cubature as integrate

    dim = target.dim
    if dim > MOST_CUBATURE_DIM:
        raise BackendError(
            f'cubature takes up to {MOST_CUBATURE_DIM} parameters, not {dim}. Use backend="importance".'
        )
    tolerance = positive_number("tolerance", tolerance)
    evaluations = budget(target, evaluations, CUBATURE_EVALUATIONS)
    integrand = Integrand(target, rng)
    rule, nodes = ("gk15", 15**dim) if dim <= 3 else ("genz-malik", 2**dim + 2 * dim * (dim + 1) + 1)
    # A subdivision makes 2^dim regions, and each is evaluated about two and a half times, in calls of its own.
    subdivisions = max(int(evaluations / (2**dim * 2.5 * max(nodes * integrand.cost, 500))), 1)

    def near_the_faces(v: Array) -> Array:
        """A peak's far skirt lies by the cube's faces, where the rule's own nodes are too sparse to see it."""
        return integrand(v**2 * (3 - 2 * v)) * (6 * v * (1 - v)).prod(axis=1)

    function = near_the_faces if dim <= 3 else integrand
    found = integrate(
        function, np.zeros(dim), np.ones(dim), rule=rule, rtol=tolerance, max_subdivisions=subdivisions
    )
    return integrand.integral(float(found.estimate), max(float(found.error), 1e-12), [])


@requires("vegas", extra="vegas")
def vegas(
    target: Target, rng: np.random.Generator, *, evaluations: int | None = None, iterations: int = 10
) -> Integral:
    """Lepage's VEGAS, from the `vegas` package.

    Parameters
    ----------
    evaluations
        About how many give ln Z: by default 1,000,000, down to 50,000 for a black box.
        Half as many again adapt the grid.
    iterations
        The number of passes that they are split into, whose results are checked against each other.
    """
    import vegas as engine

    evaluations = budget(target, evaluations, VEGAS_EVALUATIONS)
    iterations = whole_number("iterations", iterations, 2)
    integrand, sums = Integrand(target, rng), WeightSums()
    size = max(evaluations // (iterations * integrand.cost), 50)
    integrator = engine.Integrator([[0, 1]] * target.dim, ran_array_generator=rng.random)
    integrator(
        engine.lbatchintegrand(lambda u: integrand(u)), nitn=max(iterations // 2, 2), neval=size, alpha=0.3
    )
    # With the grid frozen the passes are unbiased, and their points are a weighted sample whose tail can be judged.
    integrator.set(adapt=False)
    terms: list[Any] = []

    def recorded(u: Array, jac: Array) -> Array:
        terms.append((values := integrand(u)) * jac.prod(axis=1))
        return values

    found = integrator(engine.lbatchintegrand(recorded), nitn=iterations, neval=size, uses_jac=True)
    with np.errstate(divide="ignore"):
        sums.add(np.log(np.concatenate(terms)))
    problems = list(sums.integral().problems)
    if found.Q < RAREST_SCATTER:
        problems.append(
            f"The passes of VEGAS disagree: chi² is {found.chi2:.0f} for {found.dof} degrees of freedom."
        )
    return integrand.integral(float(found.mean), float(found.sdev), problems)
