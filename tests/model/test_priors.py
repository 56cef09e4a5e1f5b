import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import batcore as bat
from batcore.model.priors import as_prior, prior_from_dict
from batcore.model.separate_priors import SeparatePriors

WITH_SCIPY_TWIN = [
    (bat.Uniform(-1, 3), stats.uniform(-1, 4)),
    (bat.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    (bat.Normal(2, 3), stats.norm(2, 3)),
    (bat.Normal(0, 1, lower=9, upper=12), stats.truncnorm(9, 12)),
    (bat.Normal(0, 1, upper=-9), stats.truncnorm(-np.inf, -9)),
    (bat.LogNormal(1, 0.5), stats.lognorm(0.5, scale=math.e)),
    (bat.Cauchy(1, 2), stats.cauchy(1, 2)),
    (bat.Cauchy(0, 2, lower=0), stats.halfcauchy(0, 2)),
    (bat.Exponential(3, upper=6), stats.truncexpon(2, scale=3)),
    (bat.Gamma(0.5, 2), stats.gamma(0.5, scale=2)),
    (bat.Beta(2, 5), stats.beta(2, 5)),
    (bat.Tabulated([0, 1, 4], [0, 7, 0]), stats.triang(0.25, scale=4)),
    (bat.Custom(lambda x: math.log(x) - x, 0, np.inf), stats.gamma(2)),
    (bat.Custom(lambda x: -0.5 * ((x - 83.6) / 1e-3) ** 2, -np.inf, np.inf), stats.norm(83.6, 1e-3)),
    (as_prior("x", stats.t(3, 1, 2)), stats.t(3, 1, 2)),
    (as_prior("x", stats.Normal(mu=1, sigma=2)), stats.norm(1, 2)),
]
ALL = [prior for prior, _ in WITH_SCIPY_TWIN] + [
    bat.SplitNormal(1, 0.5, 2),
    bat.SplitNormal(1, 2, 0.5, lower=0),
]


@pytest.mark.parametrize(
    ("prior", "twin"), WITH_SCIPY_TWIN, ids=lambda p: repr(p) if isinstance(p, bat.Prior) else ""
)
def test_matches_scipy(prior, twin):
    q = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    x = twin.ppf(q)
    assert prior.log_density(x) == pytest.approx(twin.logpdf(x), abs=1e-4)
    assert prior.cdf(x) == pytest.approx(q, rel=1e-4)
    assert twin.sf(prior.quantile(q)) == pytest.approx(1 - q, rel=1e-4)


@pytest.mark.parametrize("prior", ALL[-2:], ids=repr)
def test_split_normal_is_normalised_and_has_its_two_widths(prior):
    area = integrate.quad(lambda x: np.exp(prior.log_density(x)), max(prior.lower, -30), 30, points=[1])[0]
    assert area == pytest.approx(1)
    below, above = prior.to_dict()["below"], prior.to_dict()["above"]
    assert prior.log_density(1) - prior.log_density([1 - below / 4, 1 + above / 4]) == pytest.approx(1 / 32)
    assert prior.cdf(2) == pytest.approx(
        integrate.quad(lambda x: np.exp(prior.log_density(x)), max(prior.lower, -30), 2)[0]
    )


@given(st.sampled_from(ALL), st.floats(-5, 5))
def test_the_map_from_a_standard_normal_has_an_inverse(prior, z):
    priors = SeparatePriors({"x": prior})
    assert priors.to_normal(priors.from_normal(np.array([z]))) == pytest.approx(z, abs=1e-5)


def test_far_tails_keep_their_digits():
    assert bat.Exponential(1)._from_normal(np.array([20.0])) == pytest.approx(-stats.norm.logsf(20))


@pytest.mark.parametrize(
    "prior", [*ALL, bat.Normal([0, 1], 2, lower=0), as_prior("x", stats.norm([0, 5]))], ids=repr
)
def test_survives_being_stored(prior):
    restored = prior_from_dict(json.loads(json.dumps(prior.to_dict())))
    x = prior.quantile(np.array([0.02, 0.5, 0.9]).reshape(-1, *[1] * len(prior.shape)))
    assert repr(restored) == repr(prior)
    assert restored.cdf(x) == pytest.approx(prior.cdf(x), abs=1e-4)
    assert restored.log_density(x) == pytest.approx(prior.log_density(x), abs=1e-3)


def test_is_zero_outside_its_range_without_asking_the_function():
    prior = bat.Custom(lambda x: math.log(x - 1), 1.5, 3)
    assert prior.log_density([0.0, 4.0]).tolist() == [-np.inf, -np.inf]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bat.Uniform(1, 1), "no valid range"),
        (lambda: bat.Uniform(0, np.nan), "no valid range"),
        (lambda: bat.Uniform(0, np.inf), "use Flat"),
        (lambda: bat.Uniform(["0"], 1), "needs a number"),
        (lambda: bat.LogUniform(0, 1), "above zero"),
        (lambda: bat.Normal(0, -1), "std > 0"),
        (lambda: bat.Normal(np.nan, 1), "finite mean"),
        (lambda: bat.Normal([0, 1], 1, size=3), "shapes"),
        (lambda: bat.Normal(0, 1, lower=100), "no probability left"),
        (lambda: bat.Flat(lower=0, upper=1), "use Uniform"),
        (lambda: bat.Tabulated([0, 2, 1], [1, 1, 1]), r"x\[2\]"),
        (lambda: bat.Tabulated([0, 1], [1, -1]), r"density\[1\]"),
        (lambda: bat.Custom(lambda x: -np.log(x), 0, 1), "cannot be normalised"),
        (lambda: bat.Custom(lambda x: -np.log(x), 1, np.inf), "cannot be normalised"),
        (lambda: bat.Custom(np.log, -1, 1), "gives nan"),
        (lambda: as_prior("n", stats.poisson([3, 4])), "'n'.*is a vector"),
        (lambda: as_prior("x", stats.gamma), "with its parameters"),
        (lambda: as_prior("x", [0, 1]), "Give a tuple"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(bat.ModelError, match=message):
        make()


@pytest.mark.parametrize("pair", [((0, 1), (5, 6)), ([0, 1], [5, 6])])
def test_two_pairs_are_read_as_ends_with_a_warning(pair):
    with pytest.warns(bat.BatWarning, match=r"Uniform\(\[0, 1\], \[5, 6\]\).*Uniform\(\[0, 5\], \[1, 6\]\)"):
        prior = bat.Model(lambda x: 0.0, {"x": pair}).priors["x"]
    assert (list(prior.lower), list(prior.upper)) == ([0, 1], [5, 6])


def test_two_pairs_with_one_reading_get_no_warning():
    for pair in [((0, 0), (5, 6)), ((0, 1), (1, 2)), (np.array([0, 1]), np.array([5, 6]))]:
        assert list(bat.Model(lambda x: 0.0, {"x": pair}).priors["x"].lower) == list(pair[0])
    with pytest.raises(bat.ModelError, match=r"write Uniform\(\[0, 0\], \[1, 6\]\)"):
        bat.Model(lambda x: 0.0, {"x": ((0, 1), (0, 6))})


def test_a_masked_argument_is_refused():
    with pytest.raises(bat.ModelError, match="mean, but got a masked"):
        bat.Normal(np.ma.masked_invalid([1, np.nan]), 1)


@pytest.mark.parametrize(
    "log_density",
    [
        stats.gaussian_kde([-1.0, 1.0], bw_method=0.5**0.5).logpdf,
        lambda x: np.atleast_1d(np.logaddexp(-((x - 1) ** 2) / 2, -((x + 1) ** 2) / 2)),
        lambda x: np.logaddexp(-((x - 1) ** 2) / 2, -((x + 1) ** 2) / 2).reshape(-1, 1),
        lambda x: np.logaddexp.reduce(-((x[:, None] - [-1, 1]) ** 2) / 2, axis=1),
        lambda x: [math.log(math.exp(-((x - 1) ** 2) / 2) + math.exp(-((x + 1) ** 2) / 2))],
    ],
)
def test_a_density_may_return_an_array_of_one_element(log_density):
    prior, x = bat.Custom(log_density, -8, 8, size=2), np.array([[0.0, 1.0], [2.0, -0.5], [0.3, 0.4]])
    exact = np.log((stats.norm.pdf(x, 1) + stats.norm.pdf(x, -1)) / 2)
    assert prior.log_density(x) == pytest.approx(exact, abs=1e-4)
    assert bat.Custom(log_density, -8, 8).log_density(0.0) == pytest.approx(exact[0, 0], abs=1e-4)


def test_a_density_of_several_values_is_refused():
    with pytest.raises(bat.ModelError, match="one number for each position"):
        bat.Custom(lambda x: np.zeros(2), 0, 1)


def test_many_scalar_priors_give_together_what_each_gives_alone():
    kinds = (
        lambda k: bat.Normal(k, 1 + k, lower=-3 if k % 2 else None),
        lambda k: bat.Gamma(2 + k, 0.5, upper=40),
        lambda k: bat.Uniform(-k, 1),
        lambda k: bat.LogNormal(0.1 * k, 0.3),
        lambda k: bat.Exponential(1 + k),
    )
    priors = {f"p{k}": kinds[k % 5](k // 5) for k in range(70)}
    together, u = SeparatePriors(priors), np.random.default_rng(1).random((6, 70))
    points = np.transpose(
        [prior.quantile(column) for prior, column in zip(priors.values(), u.T, strict=True)]
    )
    densities = np.transpose(
        [prior.log_density(x) for prior, x in zip(priors.values(), points.T, strict=True)]
    )
    assert together.from_unit_cube(u) == pytest.approx(points)
    assert together.from_normal(together.to_normal(points)) == pytest.approx(points)
    assert together.log_density_by_column(points) == pytest.approx(densities)
    assert together.log_density(points) == pytest.approx(densities.sum(axis=1))
