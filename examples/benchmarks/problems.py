"""Hard posteriors whose answers are known exactly, each written in plain NumPy."""

import json
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import batcore as bat

PROJECT = Path(__file__).resolve().parents[2]
SHARED = PROJECT.parent / "shared"
SPECTRUM = (
    SHARED / "reference" / "spectrum.txt"
    if SHARED.is_dir()
    else PROJECT / "tests" / "data" / "drawn_spectrum.txt"
)
PAPER_MODELS = runpy.run_path(str(PROJECT / "examples" / "paper.py"))["MODELS"]


def forget_compilations():
    """A timed run pays for compiling its model, as a user's first run does."""
    from batcore_jax import lowering

    lowering._kept_program.cache_clear()  # noqa: SLF001 - users have no need of it


@dataclass(frozen=True)
class Problem:
    """`log_likelihood(x, xp)` takes all the parameters as one vector, so that other tools can be given it too."""

    name: str
    log_likelihood: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    means: np.ndarray
    stds: np.ndarray
    log_evidence: float

    def model(self, **keywords: Any) -> bat.Model:
        priors = {"x": bat.Uniform(self.lower, self.upper)}
        return bat.Model(lambda x: self.log_likelihood(x, np), priors, name=self.name, **keywords)


def on_a_grid(name: str, log_likelihood: Callable[..., Any], lower: float, upper: float) -> Problem:
    """A problem in two dimensions, with answers from the midpoint rule."""
    edges = np.linspace(lower, upper, 1501)
    grid = np.array(np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2))
    values = log_likelihood(grid, np)
    total = special.logsumexp(values)
    weights = np.exp(values - total)
    means = (grid * weights).sum(axis=(1, 2))
    stds = np.sqrt((grid**2 * weights).sum(axis=(1, 2)) - means**2)
    return Problem(
        name, log_likelihood, np.full(2, lower), np.full(2, upper), means, stds, total - np.log(values.size)
    )


def egg_box() -> Problem:
    """Eighteen separate modes."""
    return on_a_grid("egg-box", lambda x, xp: (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5, 0, 10 * np.pi)


def shells() -> Problem:
    """Two thin rings."""

    def log_likelihood(x: Any, xp: Any) -> Any:
        left, right = (-0.5 * ((xp.hypot(x[0] - center, x[1]) - 2) / 0.1) ** 2 for center in (-3.5, 3.5))
        return xp.logaddexp(left, right) - 0.5 * np.log(2 * np.pi * 0.1**2)

    return on_a_grid("shells", log_likelihood, -6, 6)


def rosenbrock(dim: int = 10) -> Problem:
    """A curved valley. Only neighbours are coupled, so a transfer matrix gives the answers."""

    def link(a: Any, b: Any) -> Any:
        return -(100 * (b - a**2) ** 2 + (1 - a) ** 2)

    grid = np.linspace(-5, 5, 2001)
    transfer = np.exp(link(grid[:, None], grid)) * (grid[1] - grid[0]) / 10
    forward, backward = [np.full(grid.size, (grid[1] - grid[0]) / 10)], [np.ones(grid.size)]
    for _ in range(dim - 1):
        forward.append(forward[-1] @ transfer)
        backward.insert(0, transfer @ backward[0])
    marginals = np.array(forward) * np.array(backward) / forward[-1].sum()
    means = marginals @ grid
    stds = np.sqrt(marginals @ grid**2 - means**2)
    ends = np.full(dim, 5.0)
    return Problem(
        "Rosenbrock",
        lambda x, xp: xp.sum(link(x[:-1], x[1:])),
        -ends,
        ends,
        means,
        stds,
        np.log(forward[-1].sum()),
    )


def funnel(dim: int = 10) -> Problem:
    """Neal's funnel: x[0] is N(0, 3), and is the log of the others' variance."""

    def log_likelihood(x: Any, xp: Any) -> Any:
        return -0.5 * (x[0] ** 2 / 9 + xp.sum(x[1:] ** 2) * xp.exp(-x[0]) + (dim - 1) * x[0])

    ends = np.r_[12.0, np.full(dim - 1, 30.0)]
    v = np.linspace(-12, 12, 24_001)
    cut = 30 / np.exp(v / 2)
    inside = special.erf(cut / np.sqrt(2))
    density = np.exp(-(v**2) / 18) * (np.sqrt(2 * np.pi) * inside) ** (dim - 1)
    weights = density / density.sum()
    variance = np.exp(v) * (1 - 2 * cut * np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi) / inside)
    mean = weights @ v
    stds = np.sqrt(np.r_[weights @ v**2 - mean**2, np.full(dim - 1, weights @ variance)])
    log_evidence = np.log(np.trapezoid(density, v)) - np.log(2 * ends).sum()
    return Problem("funnel", log_likelihood, -ends, ends, np.r_[mean, np.zeros(dim - 1)], stds, log_evidence)


def gaussian(dim: int) -> Problem:
    """Neighbours correlated by 0.9, widths from 0.1 to 1, and a box of at least 8 widths to each side."""
    stds, means = np.geomspace(0.1, 1, dim), np.linspace(-2, 2, dim)
    covariance = 0.9 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim))) * np.outer(stds, stds)
    precision = np.linalg.inv(covariance)
    log_evidence = 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1] - dim * np.log(20)
    ends = np.full(dim, 10.0)
    return Problem(
        f"Gaussian, {dim}-D",
        lambda x, xp: -0.5 * (x - means) @ precision @ (x - means),
        -ends,
        ends,
        means,
        stds,
        log_evidence,
    )


@dataclass(frozen=True)
class PaperProblem(Problem):
    """One of the paper's models, which batcore is given as a user would write it."""

    label: str
    data: tuple[np.ndarray, ...]

    def model(self, **keywords: Any) -> bat.Model:
        curve, priors = PAPER_MODELS[self.label]
        return bat.Model(bat.GraphFit(curve, *self.data), priors, name=self.name, **keywords)


def paper(label: str) -> PaperProblem:
    """On the paper's own data where ../shared has them, and else on data drawn from its formula."""
    exact = json.loads(SPECTRUM.with_suffix(".json").read_text())[label]
    x, y, errors = np.loadtxt(SPECTRUM, unpack=True)
    priors = PAPER_MODELS[label][1]

    def log_likelihood(point: Any, xp: Any) -> Any:
        p = {name: point[index] for index, name in enumerate(priors)}
        curve = p["A"] + p.get("B", 0) * x + p.get("C", 0) * x**2
        if "D" in p:
            curve = curve + p["D"] / (p["sigma"] * np.sqrt(2 * np.pi)) * xp.exp(
                -0.5 * ((x - p["mu"]) / p["sigma"]) ** 2
            )
        return -0.5 * xp.sum(((y - curve) / errors) ** 2) - constant

    constant = np.log(errors * np.sqrt(2 * np.pi)).sum()
    lower, upper = np.array(list(priors.values()), dtype=float).T
    means, stds = (np.array([exact["marginals"][name][part] for name in priors]) for part in ("mean", "std"))
    return PaperProblem(
        f"model {label}",
        log_likelihood,
        lower,
        upper,
        means,
        stds,
        exact["log_evidence"],
        label,
        (x, y, errors),
    )
