import math

import numpy as np
import pytest
from scipy import signal, stats

import batcore as bat
from batcore.plugin import Draws, Target
from batcore.plugin.screening import prepare, without_data
from batcore.run.nested_mass import nested_mass
from batcore_montecarlo.bridge import bridge
from engines.checking import ERRORS, sample_quietly


def log_normal(x, mean, std):
    return np.sum(-0.5 * ((x - mean) / std) ** 2 - np.log(std) - 0.5 * np.log(2 * np.pi))


def chains(rng, shape, correlation):
    """Standard normal draws, correlated along the second axis."""
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= math.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize(("dim", "correlation"), [(2, 0.0), (2, 0.9), (30, 0.5)])
def test_the_error_covers_at_its_rate_and_there_is_no_bias(dim, correlation):
    # Each likelihood is a Gamma density, which leaves less than 1e-20 of its mass outside the prior.
    model = bat.Model(lambda x: np.sum(2 * np.log(x) - x - np.log(2)), {"x": bat.Uniform(0, 60, size=dim)})
    target, rng, pulls = Target(model), np.random.default_rng(1), []
    for _ in range(runs := 40):
        points = stats.gamma.ppf(
            stats.norm.cdf(chains(rng, (4, 600 if dim > 2 else 1500, dim), correlation)), 3
        )
        found = bridge(target, rng, points=points.reshape(-1, dim), evaluations=2000)
        assert not found.problems
        pulls.append((found.log_evidence + dim * np.log(60)) / found.error)
    assert abs(np.mean(pulls)) < ERRORS / math.sqrt(runs)
    assert abs(np.std(pulls) - 1) < ERRORS / math.sqrt(2 * runs)


def test_a_poor_overlap_is_a_problem():
    # A thin spherical shell, which no Gaussian comes near.
    rng = np.random.default_rng(1)
    model = bat.Model(lambda x: -0.5e10 * (np.sqrt(np.sum(x**2)) - 1) ** 2, {"x": bat.Normal(0, 1, size=3)})
    points = rng.standard_normal((2000, 3))
    points *= rng.normal(1, 1e-5, (2000, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    assert "overlaps too little" in bridge(Target(model), rng, points=points).problems[0]


def test_it_needs_converged_draws_of_this_posterior(offer):
    def model(mean):
        return bat.Model(lambda x: log_normal(x, mean, 1.0), {"x": (-10, 10)}, compile=False)

    offer(apart=lambda target, rng, *, by=0: Draws(rng.normal(by * np.arange(4.0), 1, (1, 500, 4)).T))
    with pytest.raises(bat.InputError, match="result="):
        bat.evidence(model(0), "bridge")
    good = bat.sample(model(0), "apart", seed=1)
    found = bat.evidence(model(0), "bridge", result=good, seed=1)
    assert abs(found.log_evidence + np.log(20)) < ERRORS * found.error
    with pytest.warns(bat.ConvergenceWarning, match="another posterior"):
        bat.evidence(model(0.3), "bridge", result=good, seed=1)
    with pytest.warns(bat.ConvergenceWarning, match="rests on have not converged"):
        bat.evidence(model(0), "bridge", result=sample_quietly(model(0), "apart", by=1), seed=1)


def mass_of(log_prior):
    priors = {"mu": bat.Normal(0, 5), "tau": (0, 3), "theta": bat.Uniform(-100, 100, size=40)}
    model = bat.Model(lambda theta: -np.sum(theta**2), priors, log_prior=log_prior)
    return nested_mass(without_data(prepare(model)), np.random.default_rng(1))


def test_the_mass_of_a_hierarchy_with_a_prior_on_its_spread():
    found = mass_of(lambda mu, tau, theta: log_normal(theta, mu, tau) - tau)
    exact = -40 * np.log(200) + np.log((1 - np.exp(-3)) / 3)
    assert not found.problems and abs(found.log_evidence - exact) < ERRORS * found.error < 0.4


@pytest.mark.slow
def test_a_mass_that_gaussians_miss_is_a_problem():
    def two_kinds(mu, tau, theta):
        return np.sum(np.logaddexp(*(-0.5 * ((theta - mu - s) / tau) ** 2 - np.log(tau) for s in (-20, 20))))

    assert mass_of(two_kinds).problems
