"""Hard nonlinear regressions: NIST's certified ones, and others of their kinds on simulated data.

Each parameter's range runs from a tenth of the smaller of two starting values to ten times the larger.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import cos, exp, pi, sin

import batcore as bat

NIST = Path(__file__).resolve().parents[3] / "shared" / "reference" / "nist"
FORMS = ("compiled", "black box", "plain function")


def two_bumps(x, b):
    return b[0] * exp(-b[1] * x) + sum(h * exp(-(((x - at) / w) ** 2)) for h, at, w in (b[2:5], b[5:8]))


def three_decays(x, b):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def cubic_ratio(x, b):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def two_cycles(x, b):
    return b[0] + sum(
        c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in (b[1:4], b[4:7])
    )


CERTIFIED = {
    "Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Gauss1": two_bumps,
    "Lanczos3": three_decays,
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "Thurber": cubic_ratio,
}

# The curve, x, the true parameters, and the error of y.
SIMULATED = {
    "power law": (
        lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
        np.linspace(7, 12, 150),
        [-2400, 45, 0.9],
        2e-3,
    ),
    "narrow line": (
        lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        np.linspace(400, 500, 35),
        [1.6, 4, 452],
        7e-3,
    ),
    "two cycles": (two_cycles, np.arange(1.0, 170), [10, 45, -1.5, 0.6, 27, 0.3, 1.4], 2.0),
    "close bumps": (two_bumps, np.arange(1.0, 250), [99, 0.011, 100, 112, 23, 74, 148, 20], 2.5),
    "expansion": (
        cubic_ratio,
        np.geomspace(14, 850, 200),
        [1.1, -0.12, 4e-3, -1.4e-6, -5.8e-3, 2.4e-4, -1.2e-7],
        0.08,
    ),
    "enzyme": (
        lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        np.geomspace(0.06, 4, 11),
        [0.19, 0.2, 0.12, 0.14],
        6e-3,
    ),
    "growth": (
        lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
        np.arange(1.0, 16),
        [700, 5.3, 0.76, 1.3],
        28.0,
    ),
    "step": (
        lambda x, b: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
        -np.geomspace(460, 4900, 25),
        [0.2, -6e-6, 1200, -180],
        5e-3,
    ),
    "fast wave": (
        lambda x, b: b[0] * sin(b[1] * x + b[2]) + b[3],
        np.linspace(0, 10, 80) ** 1.5,
        [1.5, 7, 0.5, 3],
        0.5,
    ),
    "ringing": (
        lambda x, b: b[0] * exp(-x / b[1]) * cos(b[2] * x) + b[3] * exp(-x / b[4]),
        np.linspace(0, 8, 120),
        [2, 3, 9, 5, 0.7],
        0.1,
    ),
    "close decays": (three_decays, np.linspace(0, 1.15, 24), [0.1, 1, 0.9, 3, 1.5, 5], 1e-6),
}


@dataclass(frozen=True)
class Regression:
    """`best` and `errors` are the certified values; for simulated data, those of a fit that began at the truth."""

    name: str
    curve: Callable
    x: np.ndarray
    y: np.ndarray
    sigma: float
    starts: np.ndarray
    best: np.ndarray
    errors: np.ndarray

    def model(self, form="compiled"):
        """As a plain function, the likelihood hides its residuals too."""
        ends = np.concatenate([self.starts / 10, self.starts * 10])
        fit = bat.GraphFit(self.curve, self.x, self.y, self.sigma)
        likelihood = (lambda b: fit(b=b)) if form == "plain function" else fit
        return bat.Model(
            likelihood, {"b": bat.Uniform(ends.min(axis=0), ends.max(axis=0))}, compile=form == "compiled"
        )

    def excess_chi2(self, b):
        found, least = (
            np.square((self.curve(self.x, one) - self.y) / self.sigma).sum() for one in (b, self.best)
        )
        return found - least


def certified(name):
    text = (NIST / f"{name}.dat").read_text()
    table = np.array(
        [line.split() for line in re.findall(r"^ +b\d+ += (.*)$", text, re.MULTILINE)], dtype=float
    ).T
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
    sigma = float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1])
    return Regression(name, CERTIFIED[name], x, y, sigma, table[:2], table[2], table[3])


def simulated(name):
    from scipy.optimize import least_squares

    curve, x, truth, sigma = SIMULATED[name]
    rng, truth = np.random.default_rng(1), np.array(truth, dtype=float)
    y, starts = rng.normal(curve(x, truth), sigma), truth * 3 ** rng.uniform(-1, 1, (2, len(truth)))
    ends = np.concatenate([starts / 10, starts * 10]) / truth
    bounds, tight = (ends.min(axis=0), ends.max(axis=0)), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    found = least_squares(
        lambda u: (curve(x, u * truth) - y) / sigma, np.ones(len(truth)), bounds=bounds, **tight
    )
    errors = np.abs(truth) * np.linalg.norm(np.linalg.pinv(found.jac), axis=1)
    return Regression(name, curve, x, y, sigma, starts, found.x * truth, errors)


def every():
    return [*map(certified, CERTIFIED if NIST.is_dir() else ()), *map(simulated, SIMULATED)]
