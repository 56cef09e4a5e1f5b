"""Priors that are no product of separate densities: their exact answers, and the identities of their maps."""

import pickle
import runpy
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import batcore as bat
from batcore.model.coordinates import coordinates_of
from batcore.model.model import parameters_of
from batcore.plugin import Target
from batcore.plugin.screening import prepare
from prior_cases import CASES, assert_right
from reference import PROJECT


@pytest.mark.parametrize("name", CASES)
def test_mixture_gives_the_exact_answers(name):
    result = bat.sample(CASES[name].model(compile=True), "mixture", draws=10_000, seed=1)
    assert_right(result, CASES[name])
    assert abs(result.evidence.log_evidence - CASES[name].log_evidence) < 4 * result.evidence.error + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["metropolis", "emcee", "nuts", "numpyro", "pymc", "dynesty"])
@pytest.mark.parametrize("name", CASES)
def test_every_other_sampler_gives_them(name, backend):
    if name in ("trials", "poisson prior") and backend in ("nuts", "numpyro", "pymc"):
        with pytest.raises(bat.ModelError, match="'n' takes whole numbers"):
            bat.sample(CASES[name].model(), backend)
    else:
        assert_right(bat.sample(CASES[name].model(), backend, seed=1), CASES[name])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "phase")) for name in [*CASES, "earlier"]]
)
def test_a_sampler_that_was_written_against_the_first_release_gives_them(name, offer):
    source = PROJECT / "examples" / "plugin" / "batcore_elliptical.py"
    # If the example must change, keep its released form for this test.
    assert zlib.crc32(source.read_text().encode()) == 2705736372
    bat.register(SimpleNamespace(**runpy.run_path(str(source))))
    case = CASES.get(name, CASES["correlated"])
    model = case.model()
    if name == "earlier":
        a, b = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (4, 5000)).T
        model = model.replace(
            priors={("a", "b"): bat.Result.from_draws({"a": a.T, "b": b.T}).as_prior("a", "b")}
        )
    assert_right(bat.sample(model, "elliptical", seed=1), case)


@pytest.mark.parametrize("name", ["pinned hierarchy", "phase", "trials"])
def test_a_black_box_gives_the_evidence(name):
    found = bat.evidence(CASES[name].model(compile=False), evaluations=5000, seed=1)
    assert abs(found.log_evidence - CASES[name].log_evidence) < 4 * found.error + 1e-3


X = np.linspace(0, 1, 3)
KINDS = {
    "normal": bat.Normal(lambda a, s: a + s * X, "s"),
    "cut normal": bat.Normal("a", "s", lower=0, size=2),
    "normal cut at a parameter": bat.Normal(1, 2, lower="a", upper=9),
    "log-normal": bat.LogNormal("a", "s"),
    "cut log-normal": bat.LogNormal("a", "s", upper=4),
    "split normal": bat.SplitNormal("a", "s", 2),
    "cauchy": bat.Cauchy("a", "s"),
    "student": bat.StudentT(4, "a", "s"),
    "student of unknown degrees": bat.StudentT(lambda s: 2 + s, "a", 1),
    "exponential": bat.Exponential("s"),
    "gamma": bat.Gamma("s", 2, size=2),
    "beta": bat.Beta("s", lambda s: 3 * s),
    "uniform": (-1, "s"),
    "log-uniform": bat.LogUniform("s", 10),
    "correlated": bat.MultivariateNormal("a", lambda s: s * np.eye(2) + 0.5),
    "fractions": bat.Dirichlet([2, 1, 3]),
    "fractions of unknown alpha": bat.Dirichlet(lambda s: s * np.array([2, 3, 4])),
    "sorted normal": bat.Ordered(bat.Normal(1, 2), 3),
    "sorted gamma": bat.Ordered(stats.gamma(3), 2),
    "wrapped": bat.Periodic(0, 1, bat.Normal(0.1, 0.4)),
    "von mises": bat.Periodic(0, 2 * np.pi, stats.vonmises(2, 0.3)),
}


def with_parents(kind, **keywords):
    priors = {"x": KINDS[kind], "a": (-1, 1), "s": (1, 2)}
    return bat.Model(lambda x, a, s: 0 * (np.sum(x) + a + s), priors, **keywords)


@pytest.mark.parametrize("kind", KINDS)
def test_each_prior_compiles_is_normalised_and_is_drawn_from(kind):
    """Weighted draws of the free coordinates, as an engine makes them, against the prior's own exact draws."""
    rng, model = np.random.default_rng(1), with_parents(kind, compile=True)
    target, parameters = Target(prepare(model, learnt={})), parameters_of(model)
    free = target.draw_prior(rng, 40_000)
    weights = np.exp(target.log_likelihood(free))
    assert abs(weights.mean() - 1) < 4 * weights.std() / 200 + 1e-9 < 0.05
    mapped, exact = coordinates_of(parameters).to_user(free), parameters.priors.draw(rng, 4000)
    for column in range(exact.shape[1]):
        for level in (0.1, 0.5, 0.9):
            terms = weights * ((mapped[:, column] < np.quantile(exact[:, column], level)) - level)
            assert abs(terms.mean()) < 4.5 * np.hypot(terms.std() / 200, np.sqrt(level * (1 - level) / 4000))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_each_map_inverts_and_keeps_the_density_whatever_was_learnt(kind, seed):
    rng, parameters = np.random.default_rng(seed), parameters_of(with_parents(kind))
    shape = parameters.layout.shapes["x"]
    learnt = {"x": {"turn": rng.random()}} if isinstance(KINDS[kind], bat.Periodic) else {}
    if hasattr(parameters.priors.parts[-1].map, "stretch"):
        learnt = {"x": {"precision": rng.exponential(size=shape), "pull": rng.normal(size=shape)}}
    coordinates, points = coordinates_of(parameters, learnt), parameters.priors.draw(rng, 3)
    free = coordinates.from_user(points)
    assert coordinates.to_user(free) == pytest.approx(points)
    term = coordinates.joint_term(None)
    correction = coordinates.box(term, "log_prior").values(free) if term else 0
    log_jacobian = coordinates.log_jacobian(free)
    assert coordinates.priors.log_density(free) + correction - log_jacobian == pytest.approx(
        parameters.priors.log_density(points)
    )
    # The last fraction follows from the others.
    slopes = np.delete(coordinates.derivatives(free[0]), [2] * ("fractions" in kind), axis=0)
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian[0], abs=1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"a": bat.Normal("b", 1), "b": bat.Normal("a", 1)}, "circle: '[ab]' depends on '[ab]' depends on"),
        ({"a": bat.Normal("a", 1), "b": (0, 1)}, "circle: 'a' depends on 'a'"),
        (
            {"a": bat.Normal("bb", 1), "b": (0, 1)},
            "'a' depends on 'bb', which is no parameter. Did you mean 'b'",
        ),
        ({"a": bat.Normal(lambda c: c, 1), "b": (0, 1)}, "'a' depends on 'c'"),
        ({"a": bat.Normal(0, "b"), "b": bat.Normal(50, 1)}, "prior of 'a'.*std must be positive"),
        ({"a": bat.Normal(0, lambda b: b - 0.1), "b": (0, 1)}, "prior of 'a'.*std must be positive"),
        ({"a": bat.Gamma("b", 1), "b": -1}, "prior of 'a'.*shape must be positive"),
        ({"a": (0.5, "b"), "b": (0, 1)}, "prior of 'a'.*lower end can be above"),
        ({"a": bat.Normal("b", 1, size=3), "b": bat.Uniform(0, 1, size=2)}, "prior of 'a'.*shapes"),
        (
            {"a": bat.MultivariateNormal(0, lambda b: np.array([[1, b], [b, 1]])), "b": (0, 2)},
            "prior of 'a'.*not positive definite",
        ),
        ({"a": bat.Normal(lambda b: b.lacking, 1), "b": (0, 1)}, "prior of 'a'.*AttributeError"),
        ({("a", "b"): bat.Dirichlet([1, 1, 1])}, "2 names take it apart"),
        ({("a", "b"): bat.Dirichlet([1, 1]), "a": (0, 1)}, "'a' is given two priors"),
        ({"a": (0, 1), "b": (0, 1), "c": bat.Normal("a", 1)}, "No argument matches the prior of 'c'"),
    ],
)
def test_priors_that_do_not_fit_together_are_named_before_any_run(priors, message):
    with pytest.raises(bat.ModelError, match=message):
        bat.Model(lambda a, b: 0.0, priors)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: bat.MultivariateNormal([0, 0], [[1, 2], [2, 1]]),
            "MultivariateNormal.*not positive definite",
        ),
        (lambda: bat.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: bat.MultivariateNormal([0, 0, 0], np.eye(2)), "shapes"),
        (lambda: bat.Dirichlet([1, 0]), "positive numbers"),
        (lambda: bat.Ordered(bat.Flat(), 2), "proper prior"),
        (lambda: bat.Ordered((0, 1), 0), "size"),
        (lambda: bat.Periodic(1, 0), "lower < upper"),
        (lambda: bat.Periodic(0, 360, stats.vonmises(2)), "another period"),
        (lambda: bat.Integer(0.5, 3), "whole numbers"),
        (lambda: bat.StudentT(0, 0, 1), "degrees > 0"),
    ],
)
def test_a_prior_that_is_not_valid_is_refused(make, message):
    with pytest.raises(bat.ModelError, match=message):
        make()


def test_a_bare_von_mises_stays_as_it_was_and_shows_the_periodic_form():
    with pytest.warns(bat.BatWarning, match=r"Periodic\(-np.pi, np.pi, scipy.stats.vonmises\(2\)\)"):
        assert bat.Model(lambda x: 0.0, {"x": stats.vonmises(2)}).priors["x"].upper == np.inf


def test_a_tuple_is_replaced_whole_and_one_used_name_is_enough():
    model = bat.Model(lambda a: -a, {("a", "b"): bat.Dirichlet([1, 2])})
    assert pickle.loads(pickle.dumps(model.priors["b"])).upper == 1
    assert repr(model.replace(priors={("a", "b"): bat.Dirichlet([3, 3])}).priors["b"]) == "Dirichlet(3)[1]"
    with pytest.raises(bat.ModelError, match="all of them, or none"):
        model.replace(priors={"a": 0.5})


@pytest.mark.parametrize("backend", ["minuit", "scipy"])
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.mode])
def test_the_mode_is_in_the_users_parameters_with_no_jacobian(name, backend):
    mode = bat.find_mode(CASES[name].model(compile=False), backend, seed=1)
    for parameter, (value, error) in CASES[name].mode.items():
        assert mode.values[parameter] == pytest.approx(value, abs=2e-3)
        assert error is None or mode.errors[parameter] == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("prior", [bat.Beta("s", "s"), bat.Gamma("s", 1)], ids=repr)
def test_a_small_shape_keeps_the_mass_that_is_nearer_to_an_end_than_a_float_can_tell(prior):
    target = Target(bat.Model(lambda x: 0 * x, {"s": (0.001, 0.05), "x": prior}, compile=True))
    weights = np.exp(target.log_likelihood(target.draw_prior(np.random.default_rng(1), 40_000)))
    assert abs(weights.mean() - 1) < 4 * weights.std() / 200 < 0.05


def test_a_hierarchy_without_a_maximum_says_so():
    model = CASES["hierarchy"].model()
    with pytest.warns(bat.ConvergenceWarning, match="no maximum"):
        bat.find_mode(model, seed=1)
    assert "no_maximum" in [found.code for found in bat.sample(model, "mixture", draws=2000, seed=1).findings]


def test_whole_numbers_index_arrays_when_compiled():
    table = np.log([1.0, 2.0, 5.0])
    result = bat.sample(
        bat.Model(lambda k: table[k], {"k": bat.Integer(0, 2)}, compile=True), draws=5000, seed=1
    )
    assert result.draws["k"].dtype.kind == "i" and result.mode["k"] == 2
    assert abs(result["k"].mean - 1.5) < 4 * result["k"].mean_error


def test_starts_callbacks_checkpoints_and_workers_speak_the_users_parameters(tmp_path):
    model, seen = CASES["pinned hierarchy"].model(compile=False), []
    keywords = {
        "backend": "emcee",
        "chains": 2,
        "warmup": 20,
        "start": {"tau": 2.0},
        "seed": 1,
        "search_modes": False,
    }
    with pytest.warns(bat.ConvergenceWarning):
        whole = bat.sample(model, draws=640, callback=seen.append, **keywords)
        bat.sample(model, draws=320, checkpoint=tmp_path / "run", **keywords)
        resumed = bat.sample(model, draws=640, checkpoint=tmp_path / "run", workers=2, **keywords)
    assert np.array_equal(whole.draws["theta"], resumed.draws["theta"])
    assert np.isin(seen[0]["theta"], whole.draws["theta"]).all()
    opened = bat.load(tmp_path / "run")
    assert np.isin(whole.draws["theta"], opened.draws["theta"]).all()
    assert np.isin(whole.log_posterior, opened.log_posterior).all()


def test_a_start_that_the_priors_rule_out_is_named():
    with pytest.raises(bat.InputError, match="rule out the start m1=10, m2=20"):
        bat.sample(CASES["masses"].model(), start={"m1": 10, "m2": 20})
