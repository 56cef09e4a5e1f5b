"""Models with dependent, joint, periodic and discrete priors, whose answers are known exactly."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import batcore as bat

GROUPS = np.array([2.1, 3.4, 1.2, 4.0, 2.9])


@dataclass(frozen=True)
class Case:
    """`moments` has each label's mean and rms, and `mode` each name's value and error. None is not checked."""

    likelihood: Callable
    priors: dict
    moments: dict
    log_evidence: float
    mode: dict = field(default_factory=dict)

    def model(self, **keywords):
        return bat.Model(self.likelihood, self.priors, **keywords)


def hierarchy(error, moments, log_evidence):
    priors = {"mu": bat.Normal(0, 10), "tau": (0, 5), "theta": bat.Normal("mu", "tau", size=5)}
    constant = 5 * np.log(error * np.sqrt(2 * np.pi))
    return Case(
        lambda theta: -0.5 * np.sum(((theta - GROUPS) / error) ** 2) - constant, priors, moments, log_evidence
    )


def passing(n):
    return np.log(np.maximum(n * (n - 1) * (n - 2) / 6, 1e-300)) + n * np.log(0.5)


CASES = {
    "masses": Case(
        lambda m1, m2: 0 * m1,
        {"m1": (5, 50), "m2": bat.Uniform(5, "m1")},
        {"m1": (27.5, None), "m2": (16.25, None)},
        0,
    ),
    "hierarchy": hierarchy(1, {"mu": (2.704, 0.764), "tau": (1.082, 0.887)}, -11.203),
    "pinned hierarchy": hierarchy(0.01, {"mu": (2.703, 0.800), "tau": (1.624, 0.780)}, -11.509),
    "fractions": Case(
        lambda p: np.log(21) + 5 * np.log(p[0]) + 2 * np.log(p[2]),
        {"p": bat.Dirichlet([1, 1, 1])},
        {"p[0]": (0.6, None), "p[1]": (0.1, None), "p[2]": (0.3, None)},
        -3.584,
        {"p": ([5 / 7, 0, 2 / 7], None)},
    ),
    "sorted": Case(
        lambda x: 0 * x[0],
        {"x": bat.Ordered(bat.Uniform(0, 1), 3)},
        {f"x[{i}]": ((i + 1) / 4, None) for i in range(3)},
        0,
    ),
    "phase": Case(
        lambda phi: 20 * np.cos(phi - 0.1),
        {"phi": bat.Periodic(0, 2 * np.pi)},
        {"phi": (0.1, None)},
        17.590,
        {"phi": (0.1, 20**-0.5)},
    ),
    "trials": Case(passing, {"n": bat.Integer(3, 20)}, {"n": (6.989, None)}, -2.198),
    # Those that fail are Poisson with the mean 2.5, whatever passed.
    "poisson prior": Case(
        passing,
        {"n": stats.poisson(5)},
        {"n": (5.5, 2.5**0.5)},
        stats.poisson.logpmf(3, 2.5),
        {"n": (5, None)},
    ),
    "correlated": Case(
        lambda a: -0.5 * (a - 1) ** 2 - 0.5 * np.log(2 * np.pi),
        {("a", "b"): bat.MultivariateNormal([0, 0], [[1, 0.8], [0.8, 1]])},
        {"a": (0.5, 0.5**0.5), "b": (0.4, 0.68**0.5)},
        -1.516,
        {"a": (0.5, 0.5**0.5), "b": (0.4, 0.68**0.5)},
    ),
}


def assert_right(result, case):
    """Within 4.5 Monte Carlo errors, and the last digit of the exact figure."""
    assert result.converged
    for label, (mean, std) in case.moments.items():
        found = result[label]
        assert abs(found.mean - mean) < 4.5 * found.mean_error + 1e-3, label
        assert std is None or abs(found.std - std) < 4.5 * found.std_error + 1e-3, label
