import numpy as np
import pytest
import regressions
from scipy import stats

import batcore as bat
from batcore.auto import choice
from batcore.auto.contradictions import contradictions
from batcore.plugin import Draws
from batcore.plugin.screening import prepare
from batcore.run.request import Attempt
from engines.checking import ERRORS, assert_matches, same_draws, sample_quietly


def normal(x):
    return np.sum(-0.5 * (x - 1) ** 2 - 0.5 * np.log(2 * np.pi))


def many(size, likelihood=normal, **settings):
    return bat.Model(likelihood, {"x": bat.Normal(0, 3, size=size)}, **settings)


def assert_evidence(found, exact):
    assert found.converged and abs(found.log_evidence - exact) < ERRORS * found.error + 1e-6 < 0.3


def plan(monkeypatch, *attempts):
    monkeypatch.setattr("batcore.auto.trying.attempts", lambda *_, **__: iter(attempts))


@pytest.mark.parametrize(
    ("model", "engine", "reason"),
    [
        (many(3), "mixture", "only 3 parameters"),
        (many(14), "nuts", "a gradient"),
        (many(14, lambda x: normal(x[1:]) + normal(4 * (np.abs(x[0]) - 2))), "mixture", "separate modes"),
        (many(14, lambda x: normal(x[1:]) + normal(np.floor(x[0]))), "mixture", "steps"),
        (many(14, compile=False), "mixture", "a black box"),
        (many(200, compile=False), "metropolis", "a black box"),
        (bat.Model(normal, {"x": bat.Integer(-5, 5, size=14)}), "mixture", "whole numbers"),
    ],
)
def test_the_first_engine_suits_the_model(model, engine, reason):
    first = next(choice.attempts(prepare(model), np.random.default_rng(1)))
    assert first.engine == engine and reason in first.reason


@pytest.mark.parametrize(("size", "engine"), [(2, "mixture"), (50, "nuts")])
def test_it_gives_precise_draws_and_the_evidence_and_says_why(size, engine, tmp_path):
    result = bat.sample(many(size), "auto", seed=1)
    assert_matches(result["x[1]"], 0.9, np.sqrt(0.9))
    assert min(result[name].ess for name in result.names) >= 1000
    assert_evidence(result.evidence, size * stats.norm.logpdf(1, 0, np.sqrt(10)))
    assert (result.info["backend"], result.info["engine"]) == ("auto", engine)
    result.save(tmp_path / "auto.nc")
    assert f"The engine is {engine}, because the model has" in bat.load(tmp_path / "auto.nc").summary()


@pytest.mark.parametrize("compiles", [True, False])
def test_flat_priors_far_from_where_chains_start(compiles):
    y = np.random.default_rng(1).normal(5000, 300, 12)

    def likelihood(mu, sigma):
        return np.sum(-0.5 * ((y - mu) / sigma) ** 2 - np.log(sigma))

    model = bat.Model(likelihood, {"mu": bat.Flat(), "sigma": bat.Flat(lower=0)}, compile=compiles)
    result, squares = bat.sample(model, "auto", seed=1), np.square(y - y.mean()).sum()
    assert_matches(result["mu"], y.mean(), np.sqrt(squares / 12 / 8))
    assert_matches(result.derive(u=lambda sigma: squares / sigma**2)["u"], 10, np.sqrt(20))
    assert result.evidence is None and result.info["engine"] == "mixture"


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_posterior_that_cannot_be_normalised_is_not_converged():
    model = bat.Model(lambda x: -np.logaddexp(0, -x), {"x": bat.Flat()})
    with pytest.warns(bat.ConvergenceWarning, match="cannot be normalised"):
        bat.sample(model, "auto", draws=500, seed=1)


@pytest.mark.parametrize("budget", [1000, 2500, 6000])
def test_it_keeps_to_its_budget(budget):
    calls = []
    model = many(3, lambda x: calls.append(1) or normal(x), compile=False)
    result = sample_quietly(model, "auto", evaluations=budget, seed=1)
    assert len(calls) <= budget
    if budget > 5000:
        assert_matches(result["x[0]"], 0.9, np.sqrt(0.9))


def test_a_failed_engine_is_followed_by_the_next_and_a_checkpoint_resumes_both(monkeypatch, tmp_path):
    calls = []

    def likelihood(x):
        calls.append(1)
        return np.logaddexp(-50 * (x - 4) ** 2, -50 * (x + 4) ** 2 + np.log(3))

    model = bat.Model(likelihood, {"x": (-9, 9)}, compile=False)
    stuck = Attempt("metropolis", "", {"max_prerun": 500, "proposal": "flat", "tune_every": 50}, 200, 200)
    plan(monkeypatch, stuck, Attempt("mixture", "it weighs modes", {}, 200, 5000))
    result = bat.sample(model, "auto", seed=1, checkpoint=tmp_path / "run")
    assert_matches(result["x"], -2, np.sqrt(12.01))
    assert result.info["engine"] == "mixture" and "metropolis was tried too" in " ".join(result.notes)
    made = len(calls)
    assert same_draws(result, bat.sample(model, "auto", checkpoint=tmp_path / "run"))
    assert len(calls) - made < made / 2


def test_an_interrupted_run_resumes_to_the_same_draws(tmp_path):
    model = bat.Model(lambda x, y: normal(x - y) + normal(y), {"x": bat.Flat(), "y": (-9, 9)}, compile=False)
    sample_quietly(model, "auto", seed=1, checkpoint=tmp_path / "run", callback=lambda block: True)
    assert same_draws(
        bat.sample(model, "auto", checkpoint=tmp_path / "run"), bat.sample(model, "auto", seed=1)
    )


def test_a_compiled_model_without_a_gradient_goes_to_an_engine_that_needs_none():
    import jax

    def likelihood(x):
        # JAX cannot differentiate a loop of unknown length in reverse.
        return normal(x) + 0 * jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0] ** 2)

    result = sample_quietly(many(41, likelihood), "auto", draws=300, search_modes=False, seed=1)
    assert result.info["compiled"] and result.info["engine"] in ("mixture", "metropolis")


def test_a_fault_of_the_model_ends_the_trying():
    with pytest.warns(bat.ConvergenceWarning, match="Another backend would not help"):
        result = bat.sample(bat.Model(lambda x: (x - 1) ** 2, {"x": (-5, 5)}, compile=False), "auto", seed=1)
    assert "other_attempt" not in {found.code for found in result.findings}


def test_engines_that_contradict_each_other_are_a_problem(monkeypatch, offer):
    def exact(width, doubts):
        def sampler(target, rng, *, chains, draws):
            while True:
                yield Draws(rng.normal(0.9, width * np.sqrt(0.9), (chains, 1000, 1)), doubts=doubts)

        return sampler

    offer(doubtful=exact(1, ["It is unsure."]), narrow=exact(0.7, []))
    plan(monkeypatch, *(Attempt(name, "", {}, 1000, 1000) for name in ("doubtful", "narrow")))
    with pytest.warns(bat.ConvergenceWarning, match=r"contradict each other on x\[0\]: doubtful put"):
        bat.sample(many(1, compile=False), "auto", seed=1)


def test_a_run_that_missed_a_tail_or_had_one_stuck_chain_contradicts_nothing():
    rng = np.random.default_rng(1)
    right, narrow, stuck = rng.normal(size=(3, 4, 2000))
    stuck[0] += 8
    for failed in (0.7 * narrow, stuck):
        assert not contradictions(*(bat.Result.from_draws({"x": x}) for x in (right, failed)), "other")


def test_the_other_verbs_take_it():
    x, y = [0, 1, 2, 3], [0.1, 1.2, 1.9, 3.1]
    level = bat.Model(bat.GraphFit(lambda x, a: a, x, y, 1.0), {"a": bat.Normal(0, 2)}, compile=False)
    slope = level.replace(likelihood=bat.GraphFit(lambda x, a: a * x, x, y, 1.0))
    found = bat.compare({"level": level, "slope": slope}, backend="auto", p_values=False, seed=1)
    for name, shape in (("level", np.ones(4)), ("slope", np.array(x))):
        exact = stats.multivariate_normal.logpdf(y, cov=np.eye(4) + 4 * np.outer(shape, shape))
        assert_evidence(found.evidences[name], exact)
    assert bat.cross_validate(slope, ["auto", "auto"], seed=1).verdict == "agree"
    assert bat.calibrate(slope, "auto", ensembles=10, seed=1).unconverged == 0


def test_another_plugin_keeps_the_name(offer):
    offer(auto=lambda target, rng: Draws(rng.normal(0.9, np.sqrt(0.9), (4, 1000, 1))))
    result = bat.sample(many(1, compile=False), "auto", seed=1)
    assert "engine" not in result.info and "The engine is" not in result.summary()


def banana(a, b):
    return -0.5 * a**2 - 0.5 * ((b - a**2) / 1e-4) ** 2


# Where the search's peak lies off the middle, as for most seeds, the ridge needs several pieces.
@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3, 4, 5))])
def test_a_thin_curved_ridge_is_straightened(seed):
    model = bat.Model(
        lambda a, b, c: banana(a, b) + normal((c - a * b) * 1e4), dict.fromkeys("abc", (-300, 300))
    )
    result = bat.sample(model, "mixture", draws=5000, seed=seed)
    assert result.info["ridges"] >= 1
    assert_matches(result["a"], 0, 1)
    assert_evidence(result.evidence, np.log(2 * np.pi * 1e-8 / 600**3))


@pytest.mark.parametrize("is_wall", [False, True])
def test_draws_that_cover_part_of_a_ridge_are_found_out_unless_a_wall_ends_it(offer, is_wall):
    def part(target, rng):
        a = stats.truncnorm.rvs(-0.7, 0.7, size=(4, 2000), random_state=rng)
        return Draws(np.stack([a, rng.normal(a**2, 1e-4)], axis=2))

    offer(part=part)
    likelihood = (lambda a, b: banana(a, b) if abs(a) < 0.7 else -np.inf) if is_wall else banana
    result = sample_quietly(
        bat.Model(likelihood, {"a": (-6, 6), "b": (-1, 40)}, compile=False), "part", seed=1
    )
    assert result.converged == is_wall


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*regressions.CERTIFIED, "GERDA", "Rosenbrock", "funnel", "process", "change-point"]
)
def test_hard_models_are_converged_and_right(name):
    from automatic import CASES

    if name not in CASES:
        pytest.skip("Its data are in ../shared, which is absent.")
    case = CASES[name]()
    assert np.max(np.abs(case.pulls(bat.sample(case.model, "auto", seed=1)))) < ERRORS
