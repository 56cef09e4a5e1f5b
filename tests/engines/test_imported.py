"""Models from PyMC and NumPyro keep their densities, their variables and their evidence."""

import cloudpickle
import numpy as np
import pytest
from scipy import integrate, special, stats

import batcore as bat
from batcore.plugin import Target
from batcore_numpyro import from_numpyro
from batcore_pymc import from_pymc
from engines.checking import assert_matches

pm = pytest.importorskip("pymc")
numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

Y = np.array([1.3, -0.4, 2.9, 0.8])
COUNTS = np.array([7, 2, 11])


def hierarchy_in_pymc():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3, initval=0.5)
        theta = pm.Normal("theta", mu, 2, shape=4)
        pm.Deterministic("contrast", theta[0] - theta[1])
        pm.Deterministic("curve", mu * np.arange(500))
        pm.Normal("y", theta, 1, observed=pm.Data("data", Y))
    return from_pymc(model)


def hierarchy_in_numpyro():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        with numpyro.plate("groups", 4):
            theta = numpyro.sample("theta", dist.Normal(mu, 2))
            numpyro.sample("y", dist.Normal(theta, 1), obs=y)
        numpyro.deterministic("contrast", theta[0] - theta[1])
        numpyro.deterministic("curve", mu * np.arange(500))

    return from_numpyro(model, y=Y)


def shares_in_pymc():
    with pm.Model() as model:
        pm.Multinomial("n", COUNTS.sum(), pm.Dirichlet("p", np.ones(3)), observed=COUNTS)
        pm.Uniform("x", 0, pm.Uniform("end", 1, 3))
    return from_pymc(model)


def shares_in_numpyro():
    def model():
        p = numpyro.sample("p", dist.Dirichlet(np.ones(3)))
        numpyro.sample("n", dist.Multinomial(20, p), obs=COUNTS)
        numpyro.sample("x", dist.Uniform(0, numpyro.sample("end", dist.Uniform(1, 3))))

    return from_numpyro(model)


@pytest.fixture(scope="module", params=[hierarchy_in_pymc, hierarchy_in_numpyro])
def hierarchy(request):
    return request.param()


def assert_hierarchy_is_right(result):
    assert result.converged
    variance = 1 / (1 / 9 + 4 / 5)
    assert_matches(result["mu"], variance * Y.sum() / 5, np.sqrt(variance))
    assert_matches(result["contrast"], 0.8 * (Y[0] - Y[1]), np.sqrt(1.6))
    assert set(result.draws) == {"mu", "theta", "contrast"}


def test_a_hierarchical_model_keeps_its_posterior_and_its_evidence(hierarchy):
    result = bat.sample(hierarchy, draws=10_000, seed=1)
    assert_hierarchy_is_right(result)
    assert result.info["compiled"]
    evidence = bat.evidence(hierarchy, seed=1)
    exact = stats.multivariate_normal(np.zeros(4), 9 + 5 * np.eye(4)).logpdf(Y)
    assert abs(evidence.log_evidence - exact) < 4 * evidence.error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["mixture", "emcee", "numpyro", "pymc", "dynesty"])
def test_every_engine_samples_an_imported_model(hierarchy, backend):
    assert_hierarchy_is_right(bat.sample(hierarchy, backend, seed=1))


def test_the_joint_prior_is_the_prior_and_not_part_of_the_likelihood(hierarchy):
    point = {"mu": 0.3, "theta": np.array([0.1, 0.5, -1.0, 2.0])}
    separate = sum(np.sum(hierarchy.priors[name].log_density(value)) for name, value in point.items())
    prior = stats.norm(0, 3).logpdf(0.3) + stats.norm(0.3, 2).logpdf(point["theta"]).sum()
    assert separate + float(hierarchy.log_prior(**point)) == pytest.approx(prior, abs=1e-7)
    assert float(hierarchy.likelihood(**point)) == pytest.approx(stats.norm(Y).logpdf(point["theta"]).sum())


def test_an_imported_model_can_be_sent_to_workers(hierarchy):
    point = {"mu": 0.3, "theta": Y}
    copy = cloudpickle.loads(cloudpickle.dumps(hierarchy))
    assert float(copy.likelihood(**point)) == float(hierarchy.likelihood(**point))
    assert float(copy.log_prior(**point)) == float(hierarchy.log_prior(**point))


def test_a_reference_prior_cannot_be_replaced(hierarchy):
    assert hierarchy.replace(priors={"mu": (0, 1)}).priors["mu"].upper == 1
    with pytest.raises(bat.ModelError, match="'theta' is part of the imported model's joint prior"):
        hierarchy.replace(priors={"theta": bat.Normal(0, 1, size=4)})


@pytest.mark.parametrize("make", [shares_in_pymc, shares_in_numpyro])
def test_a_simplex_and_a_moving_bound_are_reported_in_their_own_variables(make):
    model = make()
    result = bat.sample(model, draws=10_000, seed=1)
    assert np.allclose(result.draws["p"].sum(axis=2), 1)
    assert_matches(result["p[0]"], 8 / 23, stats.beta(8, 15).std())
    assert_matches(result["x"], 1, np.sqrt(13 / 9 - 1))
    assert (result["p[2]"].bounds, result["x"].bounds) == ((0, 1), (0, np.inf))
    evidence = bat.evidence(model, seed=1)
    assert abs(evidence.log_evidence + np.log(special.comb(22, 2))) < 4 * evidence.error < 0.1


def piled_in_pymc():
    ordered = pm.distributions.transforms.ordered
    with pm.Model() as model:
        pm.Multinomial("n", 7, pm.Dirichlet("p", np.ones(3)), observed=[5, 0, 2])
        pm.Exponential("t", 1, shape=2, transform=ordered, initval=[1, 2])
    return from_pymc(model)


def piled_in_numpyro():
    def model():
        p = numpyro.sample("p", dist.Dirichlet(np.ones(3)))
        numpyro.sample("n", dist.Multinomial(7, p), obs=np.array([5, 0, 2]))
        t = numpyro.sample("t", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
        numpyro.factor("decays", -t.sum())

    return from_numpyro(model)


@pytest.mark.slow
@pytest.mark.parametrize("make", [piled_in_pymc, piled_in_numpyro])
def test_a_simplex_and_an_ordered_vector_have_their_limits(make, tmp_path):
    model = make()
    bat.sample(model, draws=10_000, seed=1).save(tmp_path / "run.nc")
    result = bat.load(tmp_path / "run.nc", model=model)
    assert set(model.priors) == {"p_free", "t_free"}
    for label, exact in (("p[1]", stats.beta(1, 9)), ("t[0]", stats.expon(0, 0.5))):
        found = result[label]
        assert found.bounds == exact.support() and "< " in str(found)
        assert abs(found.upper_limit(0.95) - exact.ppf(0.95)) < 4 * found.quantile_error(0.95)


FAMILIES = [
    ("Normal", (1, 2), "Normal", (1, 2), stats.norm(1, 2)),
    ("HalfNormal", (2,), "HalfNormal", (2,), stats.halfnorm(0, 2)),
    ("Cauchy", (1, 2), "Cauchy", (1, 2), stats.cauchy(1, 2)),
    ("HalfCauchy", (2,), "HalfCauchy", (2,), stats.halfcauchy(0, 2)),
    ("Uniform", (0.25, 3), "Uniform", (0.25, 3), stats.uniform(0.25, 2.75)),
    ("Exponential", (4,), "Exponential", (4,), stats.expon(0, 0.25)),
    ("Gamma", (3, 4), "Gamma", (3, 4), stats.gamma(3, 0, 0.25)),
    ("Beta", (2, 5), "Beta", (2, 5), stats.beta(2, 5)),
    ("LogNormal", (1, 2), "LogNormal", (1, 2), stats.lognorm(2, 0, np.e)),
    ("Laplace", (1, 2), "Laplace", (1, 2), stats.laplace(1, 2)),
    ("Kumaraswamy", (1, 3), "Kumaraswamy", (1.0, 3.0), stats.beta(1, 3)),
    ("Pareto", (3, 0.25), "Pareto", (0.25, 3.0), stats.pareto(3, 0, 0.25)),
]


def families_in_pymc():
    with pm.Model() as model:
        for name, settings, *_ in FAMILIES:
            getattr(pm, name)(name, *settings, shape=2)
    return from_pymc(model)


def families_in_numpyro():
    def model():
        for name, _, family, settings, _ in FAMILIES:
            numpyro.sample(name, getattr(dist, family)(*settings).expand([2]).to_event())

    return from_numpyro(model)


@pytest.mark.parametrize("make", [families_in_pymc, families_in_numpyro])
def test_each_family_keeps_its_density_and_its_range(make):
    model, x = make(), np.array([0.3, 0.8])
    for name, *_, exact in FAMILIES:
        assert (model.priors[name].lower[0], model.priors[name].upper[0]) == exact.support()
    found = Target(model).log_posterior(np.tile(x, len(FAMILIES))[None])[0]
    assert found == pytest.approx(sum(exact.logpdf(x).sum() for *_, exact in FAMILIES), abs=1e-6)


def test_an_ordering_leaves_part_of_the_prior_and_the_evidence_allows_for_it():
    with pm.Model() as model:
        pm.Normal("x", 0, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
        pm.TruncatedNormal("t", 0, 1, lower=0)
    imported = from_pymc(model)
    result = bat.sample(imported, draws=10_000, seed=1)
    assert_matches(result["x[1]"], 1 / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi))
    assert_matches(result["t"], stats.halfnorm.mean(), stats.halfnorm.std())
    evidence = bat.evidence(imported, seed=1)
    assert abs(evidence.log_evidence) < 4 * evidence.error < 0.1
    assert model.rvs_to_initial_values[model["x"]] is not None


def flat_in_pymc():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Flat("level"), 1)
        pm.Potential("measured", -0.5 * (x - 3) ** 2)
    return from_pymc(model)


def flat_in_numpyro():
    def model():
        level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("measured", -0.5 * (numpyro.sample("x", dist.Normal(level, 1)) - 3) ** 2)

    return from_numpyro(model)


@pytest.mark.parametrize("make", [flat_in_pymc, flat_in_numpyro])
def test_an_improper_prior_is_sampled_and_has_no_evidence(make):
    model = make()
    assert_matches(bat.sample(model, draws=10_000, seed=1)["level"], 3, np.sqrt(2))
    with pytest.raises(bat.ModelError, match="'level' is Flat"):
        bat.sample(model, "dynesty")


def test_a_pymc_operation_without_a_jax_form_runs_as_a_black_box():
    import pytensor.tensor as pt
    from pytensor.graph import Op

    class Measured(Op):
        itypes, otypes = (pt.dscalar,), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(-0.5 * (inputs[0] - 2) ** 2)

    with pm.Model() as model:
        x = pm.Laplace("x", 0, 1)
        pm.Potential("measured", Measured()(x))
        pm.Deterministic("twice", 2 * x)
    result = bat.sample(from_pymc(model), "emcee", chains=2, draws=4000, nwalkers=16, warmup=100, seed=1)
    moments = [
        integrate.quad(lambda x, k=k: (2 * x) ** k * np.exp(-abs(x) - 0.5 * (x - 2) ** 2), -10, 10)[0]
        for k in range(3)
    ]
    mean = moments[1] / moments[0]
    assert_matches(result["twice"], mean, np.sqrt(moments[2] / moments[0] - mean**2))
    assert not result.info["compiled"]


def test_what_cannot_carry_over_is_refused_by_name():
    with pm.Model() as discrete:
        pm.Normal("y", pm.Poisson("k", 3), 1, observed=Y)
    with pm.Model() as batched:
        pm.Normal("y", pm.Normal("mu"), 1, observed=pm.Minibatch(Y, batch_size=2), total_size=4)

    def subsampled():
        with numpyro.plate("rows", 4, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    for importing, message in [
        (lambda: from_pymc(discrete), "'k' is discrete"),
        (lambda: from_pymc(batched), "'y' is random"),
        (lambda: from_pymc(pm.Model()), "no free variable"),
        (lambda: from_pymc(len), "takes a pymc.Model"),
        (lambda: from_numpyro(lambda: numpyro.sample("k", dist.Poisson(3.0))), "'k' is discrete"),
        (lambda: from_numpyro(subsampled), "'rows' subsamples"),
        (lambda: from_numpyro(lambda: None), "no free variable"),
    ]:
        with pytest.raises(bat.ModelError, match=message):
            importing()
