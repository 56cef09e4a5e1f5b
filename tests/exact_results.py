"""Results of the models in prior_cases.py, made from independent draws of their exact posteriors."""

import dataclasses

import numpy as np

import batcore as bat
from batcore.model.model import parameters_of
from batcore.plugin import Draws
from batcore.results.verdict import judge_draws
from batcore.run.assembly import as_result
from prior_cases import CASES, GROUPS, passing

SHAPE = (4, 2000)


def result_of(model, **draws):
    parameters = parameters_of(model)
    lead = next(iter(draws.values())).shape[:2]
    points = parameters.layout.join(draws, lead)
    flat = points.reshape(-1, points.shape[-1])
    values = parameters.log_posterior(None, model.likelihood, flat, "all")
    made = Draws(points, log_posterior=values.reshape(lead))
    result = as_result(made, made, np.inf, parameters)
    return dataclasses.replace(result, model=model, findings=tuple(judge_draws(result)))


def hierarchy(rng, error):
    """Given tau, which is drawn from a fine grid, all else is Gaussian."""
    grid = np.linspace(0.0005, 4.9995, 5000)
    variances = grid**2 + error**2
    precision, pull = 5 / variances + 0.01, GROUPS.sum() / variances
    weights = (
        np.exp((pull**2 / precision - GROUPS @ GROUPS / variances) / 2) / variances**2.5 / precision**0.5
    )
    at = rng.choice(grid.size, SHAPE, p=weights / weights.sum())
    mu, share = rng.normal((pull / precision)[at], precision[at] ** -0.5), (grid**2 / variances)[at, None]
    theta = rng.normal(share * GROUPS + (1 - share) * mu[..., None], error * share**0.5)
    return {"mu": mu, "tau": grid[at], "theta": theta}


def trials(rng):
    weights = np.exp(passing(np.arange(3, 21)))
    return {"n": 3 + rng.choice(18, SHAPE, p=weights / weights.sum())}


EXACT = {
    "masses": lambda rng: {"m1": (m1 := rng.uniform(5, 50, SHAPE)), "m2": rng.uniform(5, m1)},
    "hierarchy": lambda rng: hierarchy(rng, 1),
    "pinned hierarchy": lambda rng: hierarchy(rng, 0.01),
    "fractions": lambda rng: {"p": rng.dirichlet([6, 1, 3], SHAPE)},
    "sorted": lambda rng: {"x": np.sort(rng.random((*SHAPE, 3)))},
    "phase": lambda rng: {"phi": rng.vonmises(0.1, 20, SHAPE) % (2 * np.pi)},
    "trials": trials,
    "poisson prior": lambda rng: {"n": 3 + rng.poisson(2.5, SHAPE)},
    "correlated": lambda rng: {"a": (a := rng.normal(0.5, 0.5**0.5, SHAPE)), "b": rng.normal(0.8 * a, 0.6)},
}


def exact(case, seed=1):
    return result_of(CASES[case].model(), **EXACT[case](np.random.default_rng(seed)))


def mixed(lower=0.0, seed=1, shift=0.0):
    """A phase with its seam at `lower`, a whole number, a certain one, and a quantity that follows the first two."""
    rng = np.random.default_rng(seed)
    phi, n = rng.vonmises(0.1 + shift, 20, SHAPE), trials(rng)["n"]
    model = bat.Model(
        lambda phi, n, k, y: (
            20 * np.cos(phi - 0.1) + passing(n) - 99 * k - (y - 5 * np.sin(phi) - n / 2) ** 2 / 2
        ),
        {
            "phi": bat.Periodic(lower, lower + 2 * np.pi),
            "n": bat.Integer(3, 20),
            "k": bat.Integer(0, 3),
            "y": (-50, 50),
        },
    )
    y = rng.normal(5 * np.sin(phi) + n / 2)
    return result_of(model, phi=lower + (phi - lower) % (2 * np.pi), n=n, k=0 * n, y=y)
