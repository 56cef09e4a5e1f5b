"""What the adapters promise beyond right answers: options, starts, resuming, problems and silence."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import batcore as bat
from batcore.plugin import Target, warm_start
from batcore.plugin.registry import registry
from engines.checking import ERRORS, assert_matches, same_draws, sample_quietly
from reference import exact_answers, paper_model

emcee = pytest.importorskip("emcee")
for engine in ("numpyro", "pymc", "dynesty"):
    pytest.importorskip(engine)

slow = pytest.mark.slow
WARMUP = {"emcee": "warmup", "numpyro": "num_warmup", "pymc": "tune"}


def gaussian(**keywords):
    return bat.Model(lambda x, y: -0.5 * (x**2 + (y - x) ** 2), {"x": (-9, 9), "y": (-9, 9)}, **keywords)


def funnel():
    return bat.Model(
        lambda v, x: np.sum(-0.5 * x**2 * np.exp(-v) - v / 2), {"v": bat.Normal(0, 3), "x": bat.Flat(size=9)}
    )


def draw_blocks(backend, target, rng, **keywords):
    return registry().find("sampler", backend).function(target, rng, **keywords)


@slow
@pytest.mark.parametrize("backend", ["emcee", "numpyro", "pymc", "dynesty"])
def test_an_ordinary_fit_converges_untouched_and_in_silence(backend, capfd):
    x = np.linspace(1e-7, 9e-7, 60)

    def curve(x, level, slope, height, center, width):
        return level + slope * x + height * np.exp(-0.5 * ((x - center) / width) ** 2)

    truth = {"level": 2e4, "slope": 1e10, "height": 3e4, "center": 5e-7, "width": 4e-8}
    y = np.random.default_rng(1).normal(curve(x, **truth), 1e3)
    priors = {"level": (0, 1e6), "slope": (-1e12, 1e12), "height": (0, 1e6), "center": (1e-7, 9e-7)}
    model = bat.Model(bat.GraphFit(curve, x, y, 1e3), priors | {"width": bat.LogUniform(1e-8, 1e-6)})
    result = bat.sample(model, backend, seed=1)
    assert all(abs(result[name].mean - value) < ERRORS * result[name].std for name, value in truth.items())
    assert not result.notes
    assert capfd.readouterr() == ("", "")


@slow
@pytest.mark.parametrize("backend", ["emcee", "numpyro", "pymc", "dynesty"])
def test_the_papers_first_model(backend):
    result, exact = bat.sample(paper_model("I"), backend, seed=1), exact_answers("I")
    for name, marginal in exact["marginals"].items():
        assert_matches(result[name], marginal["mean"], marginal["std"])
    if result.evidence:
        assert abs(result.evidence.log_evidence - exact["log_evidence"]) < ERRORS * result.evidence.error


@pytest.mark.parametrize(
    ("backend", "options", "message"),
    [
        ("emcee", {"nwalker": 10}, "Did you mean 'nwalkers'"),
        ("emcee", {"nwalkers": 3}, "at least 4"),
        ("emcee", {"moves": "stretch"}, "one of emcee.moves"),
        ("emcee", {"moves": emcee.moves.DESnookerMove()}, "too narrow"),
        ("numpyro", {"target_accept": 0.9}, "Did you mean 'target_accept_prob'"),
        ("numpyro", {"target_accept_prob": 90}, "below 1"),
        ("pymc", {"target_accept_prob": 0.9}, "Did you mean 'target_accept'"),
        ("pymc", {"target_accept": 90}, "below 1"),
        ("pymc", {"step": "slize"}, "Did you mean 'Slice'"),
        ("pymc", {"step": "Slice", "max_treedepth": 3}, "no option 'max_treedepth' for Slice"),
        ("dynesty", {"n_live": 100}, "Did you mean 'nlive'"),
        ("dynesty", {"sample": "rslize"}, "Did you mean 'rslice'"),
        ("dynesty", {"start": {"x": 0}}, "does not take start"),
    ],
)
def test_a_bad_option_is_refused(backend, options, message):
    with pytest.raises(bat.BatError, match=message):
        bat.sample(gaussian(compile=False), backend, **options)


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("emcee", {"moves": emcee.moves.StretchMove(nsplits=3), "nwalkers": 21, "thin_by": 2, "draws": 8000}),
        ("emcee", {"moves": [(emcee.moves.KDEMove(), 3), (emcee.moves.GaussianMove(1.0), 1)], "draws": 3000,
                   "warmup": 20, "nwalkers": 40}),
        ("pymc", {"step": "Metropolis", "tune": 200, "draws": 1500}),
        ("dynesty", {"sample": "unif", "bound": "single", "nlive": 100, "bootstrap": 0}),
        pytest.param("pymc", {"step": "Slice", "tune": 100}, marks=slow),
        pytest.param("pymc", {"step": "DEMetropolisZ", "draws": 4000}, marks=slow),
        pytest.param("pymc", {"step": "HamiltonianMC", "tune": 200}, marks=slow),
        pytest.param("dynesty", {"sample": "rwalk", "nlive": 100}, marks=slow),
        pytest.param("numpyro", {"dense_mass": False, "regularize_mass_matrix": False}, marks=slow),
    ],
)  # fmt: skip
@pytest.mark.slow
def test_the_engines_own_methods_give_the_same_posterior(backend, options):
    result = bat.sample(gaussian(), backend, chains=2, seed=1, **options)
    assert_matches(result["y"], 0, np.sqrt(2))
    assert np.allclose(result.log_posterior, gaussian().likelihood(**result.draws) - np.log(18**2))


def test_an_option_reaches_the_engine():
    result = sample_quietly(gaussian(), "pymc", chains=1, draws=30, tune=10, max_treedepth=1)
    assert result.statistics["tree_depth"].max() == 1


@pytest.mark.parametrize("backend", ["emcee", pytest.param("numpyro", marks=slow), "pymc"])
def test_each_chain_begins_at_its_start(backend):
    model = bat.Model(lambda x: -0.5 * (np.abs(x) - 20) ** 2 - x / 4, {"x": (-50, 50)})
    result = sample_quietly(model, backend, start={"x": [19, -21, 50]}, draws=120, **{WARMUP[backend]: 100})
    assert result.draws["x"].shape == (3, 120)
    assert np.median(result.draws["x"][:2], axis=1) == pytest.approx([20, -20], abs=1.5)
    assert result.draws["x"][2].max() < 49
    assert not result.converged


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("emcee", {"warmup": 40, "draws": 1500}),
        ("numpyro", {"num_warmup": 40, "draws": 40}),
        ("pymc", {"tune": 120, "draws": 40}),
        *(
            pytest.param("pymc", {"step": step, "tune": 120, "draws": 40}, marks=slow)
            for step in ("Metropolis", "Slice", "DEMetropolisZ", "HamiltonianMC")
        ),
    ],
)
def test_a_run_resumes_from_its_warm_up_and_is_extended_bit_for_bit(backend, options, tmp_path):
    def run(**keywords):
        return sample_quietly(gaussian(), backend, chains=2, **options | keywords)

    path = tmp_path / "run.checkpoint"
    assert "still tuning" in run(checkpoint=path, max_time=1e-6).problems[0]
    if backend != "numpyro":
        run(checkpoint=path, draws=options["draws"] // 4)
    resumed, unbroken = run(checkpoint=path), run()
    assert same_draws(resumed, unbroken)
    assert np.array_equal(resumed.log_posterior, unbroken.log_posterior)


@pytest.mark.parametrize("backend", ["numpyro", pytest.param("pymc", marks=slow)])
def test_a_black_box_keeps_float64_and_uses_the_users_gradient(backend):
    calls = []

    def gradient(t):
        calls.append(t)
        return {"t": -(t - 2459000.5) / 1e-6}

    model = bat.Model(
        lambda t: -0.5 * ((t - 2459000.5) / 1e-3) ** 2,
        {"t": (2459000, 2459001)},
        gradient=gradient,
        compile=False,
    )
    result = bat.sample(model, backend, chains=2, draws=500, seed=1, **{WARMUP[backend]: 100})
    assert_matches(result["t"], 2459000.5, 1e-3)
    assert len(calls) > result.statistics["n_steps"].sum()


@pytest.mark.parametrize("backend", [pytest.param("numpyro", marks=slow), "pymc"])
def test_a_compiled_gradient_that_is_nan_gives_way_to_a_numerical_one(backend):
    import jax.numpy as jnp

    model = bat.Model(lambda x: -0.5 * x**2 + 1e-9 * jnp.where(x > 0, jnp.sqrt(x), 0.0), {"x": (-9, 9)})
    space, _ = warm_start(Target(model), np.random.default_rng(1), 1)
    assert space.traced is None
    assert_matches(
        bat.sample(model, backend, chains=2, draws=500, seed=1, **{WARMUP[backend]: 100})["x"], 0, 1
    )


@pytest.mark.parametrize(
    ("backend", "option"),
    [pytest.param("numpyro", "target_accept_prob", marks=slow), ("pymc", "target_accept")],
)
def test_divergences_are_a_problem(backend, option):
    model = bat.Model(lambda x: -0.5 * x**2 - 1e6 * np.maximum(x - 0.5, 0) ** 2, {"x": (-9, 9)})
    with pytest.warns(bat.ConvergenceWarning, match=f"diverged.*{option}"):
        result = bat.sample(
            model, backend, chains=2, draws=200, seed=1, **{WARMUP[backend]: 100, option: 0.6}
        )
    assert result.info["divergences"] >= result.statistics["diverging"].sum() > 3


@settings(max_examples=12)
@given(st.floats(-25, 10), st.floats(-6, -1), st.floats(0.1, 0.9), st.booleans())
def test_whitened_coordinates_have_unit_width_whatever_the_scale(log_range, log_share, place, is_flat):
    size = 10**log_range
    mean, std = place * size, 0.2 * 10**log_share * size
    prior = (0, size) if is_flat else bat.Exponential(size)
    target = Target(bat.Model(lambda x: -0.5 * ((x - mean) / std) ** 2, {"x": prior}, compile=False))
    space, positions = warm_start(target, np.random.default_rng(1), 2)
    center, one_away = space.to_points(np.tile([[0.0], [1.0]], (2, 1, 1)))[0, :, 0]
    assert abs(center - mean) < std
    assert 0.5 < abs(one_away - center) / std < 2
    found = space.to_log_posterior(positions, space.log_density(positions))
    assert np.allclose(found.ravel(), target.log_posterior(space.to_points(positions)[:, 0]))


def test_chains_do_not_begin_in_a_funnels_neck():
    target = Target(funnel())
    for seed in range(3):
        space, positions = warm_start(target, np.random.default_rng(seed), 4, walkers=10)
        assert abs(np.median(space.to_points(positions)[..., 0])) < 4


def test_chains_are_spread_over_the_peaks_that_hold_mass():
    def three_peaks(x):
        return np.logaddexp.reduce(np.log([0.05, 1e-5, 0.95]) - 0.5 * (x - np.array([-30, 0, 30])) ** 2)

    target = Target(bat.Model(three_peaks, {"x": (-50, 50)}))
    space, positions = warm_start(target, np.random.default_rng(1), 4)
    assert space.to_points(positions).ravel() == pytest.approx([30, -30, 30, -30], abs=4)


def test_a_stranded_walker_is_moved_in_the_warm_up_and_reported_after_it():
    def with_a_pit(x):
        return np.logaddexp(-0.5 * np.sum(x**2), -30 - 0.5 * np.sum((x - 40) ** 2))

    target = Target(bat.Model(with_a_pit, {"x": bat.Uniform(-50, 50, size=2)}))
    for is_warmup in (True, False):
        rng, options = np.random.default_rng(1), {"chains": 2, "draws": 14_000, "warmup": 80 * is_warmup}
        state = dict(next(draw_blocks("emcee", target, rng, **options)).state)
        state["positions"][0, 0], state["values"][0, 0] = 40, target.log_posterior(np.full((1, 2), 40))[0]
        # The stretch move alone cannot leave the pit in so few steps.
        *_, last = draw_blocks(
            "emcee", target, rng, state=state, moves=emcee.moves.StretchMove(1.1), **options
        )
        assert (last.points.max() < 10) == is_warmup
        assert ("1 of 128 walkers are stuck" in "".join(last.doubts)) != is_warmup


def test_emcee_weighs_a_mode_that_is_lighter_than_one_walker():
    def two_peaks(x, **unused):
        return np.logaddexp(np.log(0.015) - 0.5 * (x + 20) ** 2, np.log(0.985) - 0.5 * (x - 30) ** 2)

    model = bat.Model(two_peaks, {"x": (-25, 50), "s": bat.Exponential(1)})
    result = bat.sample(model, "emcee", nwalkers=32, draws=10_000, warmup=100, seed=1)
    assert_matches(result["x"], 29.25, np.sqrt(1 + 2500 * 0.015 * 0.985))
    assert_matches(result["s"], 1, 1)


def test_emcee_evaluates_half_of_all_ensembles_in_one_batch(monkeypatch):
    target, sizes = Target(gaussian()), []
    blocks = draw_blocks("emcee", target, np.random.default_rng(1), chains=3, nwalkers=20)
    next(blocks)
    evaluate = target.log_posterior
    monkeypatch.setattr(target, "log_posterior", lambda points: sizes.append(len(points)) or evaluate(points))
    next(blocks)
    assert set(sizes) == {30}


def test_dynesty_integrates_a_disc():
    model = bat.Model(lambda x, y: 0.0 if x**2 + y**2 < 1 else -np.inf, {"x": (-3, 3), "y": (-3, 3)})
    found = bat.evidence(model, "dynesty", seed=1)
    assert abs(found.log_evidence - np.log(np.pi / 36)) < ERRORS * found.error < 0.1


def test_dynesty_adds_runs_until_there_are_enough_draws():
    result = bat.sample(gaussian(), "dynesty", chains=2, nlive=100, draws=1000, seed=1)
    assert result.draws["x"].shape == (2, 1000)
    assert len(result.info["log_evidences"]) == 4
    assert abs(result.evidence.log_evidence - np.log(2 * np.pi / 18**2)) < ERRORS * result.evidence.error


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (gaussian(), {"maxiter": 20}, "cut short"),
        (bat.Model(lambda x: -50 * (x - 12) ** 2, {"x": bat.Normal(0, 1)}), {}, "prior's tail"),
    ],
)
def test_dynesty_says_when_it_cannot_reach_the_posterior(model, options, message):
    with pytest.warns(bat.ConvergenceWarning, match=message):
        bat.evidence(model, "dynesty", chains=1, nlive=50, seed=1, **options)


@slow
@pytest.mark.parametrize(
    ("backend", "options"),
    [("emcee", {"draws": 2000}), ("emcee", {"draws": 20_000}), ("dynesty", {"nlive": 60})],
)
def test_the_stated_errors_are_honest(backend, options):
    """Over seeds, the squared pulls sum to no more than χ² allows."""
    model = bat.Model(
        lambda x, y: stats.norm.logpdf(x) + stats.norm.logpdf(y, x, 0.3), {"x": (0, 10), "y": (-10, 10)}
    )
    results = [sample_quietly(model, backend, seed=seed, **options) for seed in range(30)]
    pulls = [[(r["x"].mean - stats.halfnorm.mean()) / r["x"].mean_error for r in results]]
    if backend == "dynesty":
        pulls.append([(r.evidence.log_evidence - np.log(0.5 / 200)) / r.evidence.error for r in results])
    for found in pulls:
        assert 1e-4 < stats.chi2(len(found)).sf(np.sum(np.square(found))) < 1 - 1e-6
