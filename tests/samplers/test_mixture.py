import warnings

import numpy as np
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import batcore as bat
from batcore.io.checkpoint import CheckpointFile
from batcore.plugin import StudentMixture, Target, WeightSums
from batcore.plugin.screening import prepare
from batcore.run.collection import Collection
from batcore.run.stopping import EssGoal
from batcore_mixture.backends import sample
from batcore_mixture.moves import independence_chain


@given(st.integers(0, 2**32), st.floats(0.1, 8), st.integers(2, 400))
def test_vectorised_chain_is_the_sequential_one(seed, spread, length):
    rng = np.random.default_rng(seed)
    log_weights = np.where(rng.random(length) < 0.1, -np.inf, spread * rng.normal(size=length))
    log_weights[0], states = 0, [0]
    thresholds = log_weights + rng.exponential(size=length)
    for t in range(1, length):
        states.append(t if thresholds[t] > log_weights[states[-1]] else states[-1])
    assert independence_chain(log_weights, thresholds).tolist() == states


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 5, 12, 13, 30]), st.sampled_from([1.0, 1e-3, 1e-9]))
def test_mixture_density_is_scipys(seed, dim, width):
    rng = np.random.default_rng(seed)
    roots = width * (np.eye(dim) + np.tril(rng.normal(0, 0.1, (4, dim, dim))))
    mixture = StudentMixture(rng.dirichlet(np.ones(4)), rng.normal(size=(4, dim)), roots)
    points = mixture.draw(rng, 20)
    parts = [
        stats.multivariate_t(c, r @ r.T, df=5).logpdf(points)
        for c, r in zip(mixture.centers, roots, strict=True)
    ]
    assert mixture.log_density(points) == pytest.approx(
        special.logsumexp(parts, b=mixture.shares[:, None], axis=0), abs=1e-6
    )


def test_heavy_tailed_weights_are_not_trusted():
    heavy, light, rng = WeightSums(), WeightSums(), np.random.default_rng(1)
    heavy.add(np.log(rng.pareto(1.2, 100_000)))
    light.add(np.log(rng.pareto(4, 100_000)))
    assert heavy.integral().problems and not light.integral().problems


def assert_right(result, problem):
    for name, mean, std in zip(result.names, problem.means, problem.stds, strict=True):
        marginal = result[name]
        assert abs(marginal.mean - mean) < 5 * marginal.mean_error, name
        assert abs(marginal.std - std) < 5 * marginal.std_error, name
    if result.evidence.converged:
        assert abs(result.evidence.log_evidence - problem.log_evidence) < 5 * result.evidence.error


@pytest.mark.parametrize(
    "make",
    [problems.egg_box, problems.shells, problems.funnel, problems.rosenbrock, lambda: problems.gaussian(30)],
    ids=["egg-box", "shells", "funnel", "Rosenbrock", "Gaussian"],
)
def test_hard_posteriors_within_five_errors(make):
    problem = make()
    assert_right(bat.sample(problem.model(), "mixture", draws=30_000, seed=1), problem)


@pytest.mark.parametrize(("dim", "compile"), [(8, True), (2, False)], ids=["Hamiltonian", "random walk"])
def test_local_moves_keep_the_posterior(dim, compile):
    problem = problems.funnel(dim) if compile else problems.shells()
    result = bat.sample(
        problem.model(compile=compile), "mixture", local_moves=True, draws=6400 if compile else 2400, seed=1
    )
    assert result.info["local_moves"]
    assert_right(result, problem)


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 20))]
)
def test_a_spike_beside_a_broad_peak_is_weighed_or_doubted(seed):
    def likelihood(x):
        return np.logaddexp(-0.5 * np.sum(x**2), -0.5 * np.sum((x - 3) ** 2) / 0.08**2 - 3 * np.log(0.08))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bat.ConvergenceWarning)
        result = bat.sample(
            bat.Model(likelihood, {"x": bat.Uniform(-6, 6, size=3)}), "mixture", draws=20_000, seed=seed
        )
    assert not result.converged or abs(result["x[0]"].mean - 1.5) < 5 * result["x[0]"].mean_error


def test_a_black_box_takes_few_evaluations():
    from reference import assert_marginals_match, exact_answers, paper_model

    result = bat.sample(paper_model("I", "drawn_spectrum", compile=False), "mixture", seed=1)
    assert_marginals_match(result, exact_answers("I", "drawn_spectrum"))
    assert result.info["evaluations"] < 12 * min(result[name].ess for name in result)


def test_an_improper_prior_is_refused_by_name():
    with pytest.raises(bat.ModelError, match="'x' is Flat"):
        bat.sample(bat.Model(lambda x: -(x**2), {"x": bat.Flat()}, compile=False), "mixture")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 11))
def test_a_long_run_covers_the_thin_end_of_a_curved_valley(seed):
    problem = problems.rosenbrock()
    assert_right(bat.sample(problem.model(), "mixture", seed=seed), problem)


@pytest.mark.parametrize("local_moves", [False, True])
def test_every_stage_resumes_from_the_names_of_format_one(tmp_path, local_moves):
    target = Target(bat.Model(lambda x: -50 * (x - 1) ** 2, {"x": (-9, 9)}, compile=False))
    options = {"chains": 2, "draws": 600 - 450 * local_moves, "particles": 40, "local_moves": local_moves}
    rng, file, blocks = np.random.default_rng(1), CheckpointFile(tmp_path / "states"), []
    for block in sample(target, rng, **options):
        file.append({"state": block.state, "rng": rng.bit_generator.state})
        blocks.append(block)
    records = list(file.records())[:-1]
    learnt = [record["state"]["learnt"] for record in records]
    assert {one["stage"] for one in learnt} == {"begin", "temper", "pool", "refine", "done"}
    stored = (
        "stage peaks fits fitted rounds problems step cloud tempering temperatures mixture memory fits_badly"
    )
    assert learnt[0].keys() >= set(stored.split())
    for record, following in zip(records, blocks[1:], strict=True):
        rng.bit_generator.state = record["rng"]
        resumed = next(sample(target, rng, state=record["state"], **options))
        assert np.array_equal(resumed.points, following.points)


@pytest.mark.parametrize("seeds", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_errors_are_honest_in_chains_that_are_stopped_at_an_ess(seeds):
    """The parameters are independent, so that their pulls are. Each is the logarithm of a gamma variable."""
    model = bat.Model(lambda x: np.sum(3 * x - np.exp(x)), {"x": bat.Uniform(-20, 10, size=3)})
    posterior, pulls = prepare(model), []
    target, shared = Target(posterior), posterior.shared_search
    shared.peaks = target.find_peaks(np.random.default_rng(0))
    # The short blocks and rough proposal of a costly likelihood, at the speed of a cheap one.
    posterior.affordable = min
    for seed in range(seeds):
        goal, collection, shared.is_made = EssGoal(1000, posterior.coordinates), Collection(1), True
        blocks = sample(target, np.random.default_rng(seed), draws=10**6, particles=300, tempering=False)
        while not goal.is_over(collection):
            collection.add(next(blocks))
        result = bat.Result.from_draws({"x": collection.finish(goal.due).points})
        pulls += [(result[name].mean - special.digamma(3)) / result[name].mean_error for name in result.names]
    assert abs(np.sqrt(np.mean(np.square(pulls))) - 1) < 3.5 / np.sqrt(2 * len(pulls))


def test_a_curved_tail_of_a_black_box_is_followed_so_that_no_chain_sticks_there():
    def likelihood(a, b, c):
        return -0.5 * (a**2 + (b - a**2 / 2) ** 2 + (c - a * b / 2) ** 2)

    model = bat.Model(likelihood, dict.fromkeys("abc", (-60, 60)), compile=False)
    result = bat.sample(model, "mixture", tempering=False, search_modes=False, seed=1)
    assert result.info["ridges"] == 1 and result["c"].ess > 4000
    assert abs(result["c"].std - np.sqrt((15 / 4 + 1) / 4 + 1)) < 4 * result["c"].std_error
