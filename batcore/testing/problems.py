"""Small posteriors whose means, widths, modes and evidences are known exactly."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from batcore.model.model import Model, parameters_of
from batcore.model.priors import Beta, Dirichlet, Gamma, Integer, Normal, Periodic
from batcore.model.priors.mapped import map_of


class Exact(NamedTuple):
    mean: float
    std: float
    mode: float


@dataclass(frozen=True)
class Problem:
    """`exact` has an entry for each parameter, in order, and then for each derived quantity."""

    name: str
    model: Model
    exact: Mapping[str, Exact]
    log_evidence: float
    derived: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    is_gaussian: bool = False

    @property
    def is_mapped(self) -> bool:
        """Whether its priors are of the kinds that came after the first release. A backend may decline these."""
        return any(map(map_of, self.model.priors.values()))

    @property
    def is_discrete(self) -> bool:
        return bool(parameters_of(self.model).layout.integers)


def problems() -> list[Problem]:
    separate = [_bound(), _correlation(), _priors(), _constraint(), _scales(), _black_box()]
    return [*separate, _hierarchy(), _fractions(), _circle(), _whole_numbers()]


def _log_normal(x: Any, mean: Any, std: float) -> Any:
    return -0.5 * ((x - mean) / std) ** 2 - math.log(std * math.sqrt(2 * math.pi))


def _above_zero(mean: float) -> tuple[float, float, float]:
    """The mass, the mean and the standard deviation of the positive part of a normal of unit width."""
    mass = math.erfc(-mean / math.sqrt(2)) / 2
    shift = math.exp(_log_normal(0, mean, 1)) / mass
    return mass, mean + shift, math.sqrt(1 - shift * (mean + shift))


def _bound() -> Problem:
    mass, mean, std = _above_zero(-1)
    model = Model(lambda x: _log_normal(-1, x, 1), {"x": (0, 10)})
    return Problem("a mode at a bound", model, {"x": Exact(mean, std, 0)}, math.log(mass / 10))


def _correlation() -> Problem:
    model = Model(
        lambda x, y: _log_normal(x, 1, 1) + _log_normal(y, x - 3, 0.4), {"x": (-6, 8), "y": (-10, 6)}
    )
    exact = {"x": Exact(1, 1, 1), "y": Exact(-2, math.hypot(1, 0.4), -2), "x − y": Exact(3, 0.4, 3)}
    return Problem(
        "correlation", model, exact, -math.log(14 * 16), {"x − y": lambda x, y: x - y}, is_gaussian=True
    )


def _priors() -> Problem:
    """Conjugate pairs: a measurement, three counted events, and two passes in three trials."""

    def likelihood(mu: Any, rate: Any, share: Any, events: int) -> Any:
        counted = events * np.log(rate) - rate - math.lgamma(events + 1)
        return _log_normal(2, mu, 1) + counted + np.log(3 * share**2 * (1 - share))

    model = Model(likelihood, {"mu": Normal(0, 1), "rate": Gamma(2, 1), "share": Beta(2, 5), "events": 3})
    exact = {
        "mu": Exact(1, math.sqrt(0.5), 1),
        "rate": Exact(2.5, math.sqrt(5) / 2, 2),
        "share": Exact(0.4, math.sqrt(0.24 / 11), 3 / 8),
    }
    # The negative binomial and the beta-binomial probabilities of those counts.
    return Problem(
        "non-flat priors", model, exact, _log_normal(2, 0, math.sqrt(2)) + math.log(1 / 8 * 5 / 28)
    )


def _constraint() -> Problem:
    """The gap (b − a) / √2 is a normal about 1 that is cut at zero, and the sum is independent of it."""
    mass, gap, gap_std = _above_zero(1)
    half = math.sqrt(0.5)
    model = Model(
        lambda a, b: _log_normal(a, -half, 1) + _log_normal(b, half, 1),
        {"a": (-7, 7), "b": (-7, 7)},
        log_prior=lambda a, b: 0.0 if a < b else -np.inf,
    )
    std = half * math.hypot(1, gap_std)
    exact = {"a": Exact(-half * gap, std, -half), "b": Exact(half * gap, std, half)}
    return Problem("a constraint", model, exact, math.log(2 * mass / 14**2))


def _scales() -> Problem:
    model = Model(
        lambda tiny, huge, sharp: (
            _log_normal(tiny, 3e-25, 1e-26) + _log_normal(huge, 1e10, 1e8) + _log_normal(sharp, 83.633, 0.001)
        ),
        {"tiny": (0, 1e-24), "huge": (0, 2e10), "sharp": (83, 84)},
    )
    exact = {
        "tiny": Exact(3e-25, 1e-26, 3e-25),
        "huge": Exact(1e10, 1e8, 1e10),
        "sharp": Exact(83.633, 0.001, 83.633),
    }
    return Problem("extreme scales", model, exact, -math.log(1e-24 * 2e10), is_gaussian=True)


def _black_box() -> Problem:
    """A Julian date, which float32 would round to a quarter of a day."""
    date = 2459000.4
    model = Model(lambda day: _log_normal(day, date, 0.05), {"day": (2459000, 2459001)}, compile=False)
    return Problem("a black box", model, {"day": Exact(date, 0.05, date)}, 0.0, is_gaussian=True)


def _hierarchy() -> Problem:
    """Before it is measured as 3 ± 0.5, theta has the variance 2; so the measurement has 2.25."""
    model = Model(lambda theta: _log_normal(3, theta, 0.5), {"mu": Normal(0, 1), "theta": Normal("mu", 1)})
    exact = {"mu": Exact(4 / 3, math.sqrt(5) / 3, 4 / 3), "theta": Exact(8 / 3, math.sqrt(2) / 3, 8 / 3)}
    return Problem("a hierarchy", model, exact, _log_normal(3, 0, 1.5))


def _fractions() -> Problem:
    """The posterior is Dirichlet([8, 5, 7])."""
    model = Model(
        lambda p, q, r: 6 * np.log(p) + 3 * np.log(q) + 5 * np.log(r), {("p", "q", "r"): Dirichlet([2, 2, 2])}
    )
    alpha = {"p": 8, "q": 5, "r": 7}
    exact = {
        name: Exact(a / 20, math.sqrt(a * (20 - a) / 21) / 20, (a - 1) / 17) for name, a in alpha.items()
    }
    log_evidence = sum(map(math.lgamma, alpha.values())) - math.lgamma(20) + math.lgamma(6)
    return Problem("fractions", model, exact, log_evidence)


def _circle() -> Problem:
    """A third of the peak is beyond the seam."""
    model = Model(lambda angle: _log_normal((angle + 170) % 360, 180, 20), {"angle": Periodic(0, 360)})
    return Problem("a circle", model, {"angle": Exact(10, 20, 10)}, -math.log(360))


def _whole_numbers() -> Problem:
    """n is the number of heads among four coins, and x is n / 2 ± 1."""
    log_chances = np.log([1, 4, 6, 4, 1]) - math.log(16)
    model = Model(lambda n, x: log_chances[n] + _log_normal(x, n / 2, 1), {"n": Integer(0, 4), "x": (-7, 9)})
    exact = {"n": Exact(2, 1, 2), "x": Exact(1, math.sqrt(1.25), 1)}
    return Problem("whole numbers", model, exact, -math.log(5 * 16))
