"""Inputs on which samplers are known to go wrong, on every bundled sampler."""

import subprocess
import sys

import numpy as np
import pytest

import batcore as bat
from batcore.plugin.registry import registry
from engines.checking import ERRORS, assert_matches, same_draws, sample_quietly
from reference import PROJECT

BUNDLED = [
    b.name for b in registry().of_kind("sampler") if (PROJECT / "plugins" / f"batcore_{b.plugin}").is_dir()
]
# Enough to converge, and the least that is a run at all. A sampler without an entry gets its defaults.
MODEST = {
    "metropolis": {"draws": 10_000},
    "mixture": {"draws": 4000},
    "emcee": {"draws": 8000, "warmup": 150},
    "numpyro": {"chains": 2, "draws": 1500, "num_warmup": 300},
    "pymc": {"chains": 2, "draws": 1000, "tune": 200},
    "dynesty": {"chains": 2, "nlive": 200},
}
BRIEF = {
    "metropolis": {"chains": 2, "draws": 100, "max_prerun": 100, "min_prerun": 0},
    "mixture": {"chains": 2, "draws": 100},
    "emcee": {"chains": 2, "draws": 400, "warmup": 8},
    "numpyro": {"chains": 2, "draws": 60, "num_warmup": 30},
    "nuts": {"chains": 2, "draws": 60, "warmup": 30},
    "pymc": {"chains": 2, "draws": 60, "tune": 30},
    "dynesty": {"chains": 2, "nlive": 40},
    "surrogate": {"evaluations": 600},
}
# These engines take seconds for each run, so these rows wait for the slow suite.
SLOW = {
    "numpyro": ("julian", "jacobian", "two_peaks", "global_data", "checkpoint_of", "awkward", "any_flat"),
    "nuts": ("julian", "jacobian", "global_data", "checkpoint_of", "awkward", "seed_alone", "two_peaks"),
    "pymc": ("two_peaks", "jacobian", "awkward", "flat_likelihood"),
    "dynesty": ("jacobian", "julian"),
    "surrogate": ("julian", "jacobian", "global_data", "flat_likelihood", "awkward"),
}
BLACK_BOXES = ("error_late", "on_workers")


def pytest_generate_tests(metafunc):
    if "sampler" in metafunc.fixturenames:
        slow = [name for name, rows in SLOW.items() if any(row in metafunc.function.__name__ for row in rows)]
        marked = [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in BUNDLED]
        metafunc.parametrize("sampler", marked, indirect=True)


@pytest.fixture
def sampler(request):
    if reason := next(b for b in registry().of_kind("sampler") if b.name == request.param).missing():
        pytest.skip(reason)
    is_black_box = request.node.callspec.params.get("compile") is False
    if request.param == "nuts" and (is_black_box or any(row in request.node.name for row in BLACK_BOXES)):
        pytest.skip("nuts takes compiled models only")
    return request.param


def converged(model, sampler):
    return bat.sample(model, sampler, seed=1, **MODEST.get(sampler, {}))


def brief(model, sampler, **keywords):
    return sample_quietly(model, sampler, **BRIEF.get(sampler, {}) | keywords)


def normal(x, mean, std):
    return -0.5 * ((x - mean) / std) ** 2


def test_every_engine_is_in_the_fixture():
    assert set(BUNDLED) >= {"metropolis", "mixture", "emcee", "numpyro", "pymc", "dynesty"}


def test_extreme_scales_in_one_model(sampler):
    exact = {"a": (3e-25, 1e-26), "b": (1e10, 1e8), "c": (83.633, 0.001)}
    model = bat.Model(
        lambda a, b, c: normal(a, *exact["a"]) + normal(b, *exact["b"]) + normal(c, *exact["c"]),
        {"a": (0, 1e-24), "b": (0, 2e10), "c": (83, 84)},
    )
    result = converged(model, sampler)
    for name, (mean, std) in exact.items():
        assert_matches(result[name], mean, std)
        assert abs(result.mode[name] - mean) < 0.02 * std


@pytest.mark.parametrize("compile", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_julian_date_needs_float64(sampler, compile):
    model = bat.Model(lambda t: normal(t, 2459000.5, 0.001), {"t": (2459000, 2459001)}, compile=compile)
    assert_matches(converged(model, sampler)["t"], 2459000.5, 0.001)


def test_no_jacobian_leaks_into_the_mode(sampler):
    result = brief(bat.Model(lambda x: normal(x, 10, 1), {"x": (9, 12)}), sampler)
    assert result.mode["x"] == pytest.approx(10, abs=0.01)
    assert np.allclose(result.log_posterior, normal(result.draws["x"], 10, 1) - np.log(3))


def assert_two_peaks_are_weighed_or_doubted(sampler, seed):
    model = bat.Model(
        lambda x: np.logaddexp(np.log(0.3) + normal(x, -20, 1), np.log(0.7) + normal(x, 20, 1)),
        {"x": (-50, 50)},
    )
    result = sample_quietly(model, sampler, seed=seed, **MODEST.get(sampler, {}))
    right = result.derive(right=lambda x: 1.0 * (x > 0))["right"]
    assert result.converged or sampler != "mixture"
    assert not result.converged or abs(right.mean - 0.7) < ERRORS * right.mean_error
    assert result.mode["x"] == pytest.approx(20, abs=0.01)


def test_two_peaks(sampler):
    assert_two_peaks_are_weighed_or_doubted(sampler, 0)


@pytest.mark.slow
def test_two_peaks_on_fifty_seeds(sampler):
    for seed in range(1, 50):
        assert_two_peaks_are_weighed_or_doubted(sampler, seed)


def test_a_constraint_with_a_flat_likelihood(sampler):
    model = bat.Model(
        lambda a, b: 0.0, {"a": (0, 1), "b": (0, 1)}, log_prior=lambda a, b: 0.0 if a < b else -np.inf
    )
    result = converged(model, sampler)
    assert np.all(result.draws["a"] < result.draws["b"])
    assert_matches(result["a"], 1 / 3, np.sqrt(1 / 18))
    assert_matches(result["b"], 2 / 3, np.sqrt(1 / 18))
    if result.evidence:
        assert abs(result.evidence.log_evidence) < ERRORS * result.evidence.error


def test_nan_is_an_error_unless_it_is_rejected(sampler):
    def root(x):
        return normal(np.sqrt(x), 1, 0.5)

    with pytest.raises(bat.LikelihoodError, match="x=-"):
        bat.sample(bat.Model(root, {"x": (-1, 4)}), sampler)
    result = converged(bat.Model(root, {"x": (-1, 4)}, on_nan="reject"), sampler)
    assert abs(result["x"].mean - 1.580) < ERRORS * result["x"].mean_error
    assert result.info["nan_rejections"] > 0


@pytest.mark.parametrize(
    ("likelihood", "cause"),
    [
        (lambda x: -np.inf, "-inf at all"),
        (lambda x: np.array([x, x]), "array"),
        (lambda x: {}[x], "KeyError"),
    ],
)
def test_a_useless_likelihood_is_refused(sampler, likelihood, cause):
    with pytest.raises(bat.LikelihoodError, match=cause):
        bat.sample(bat.Model(likelihood, {"x": (0, 1)}, compile=cause.startswith("-")), sampler)


def test_an_error_late_in_the_run_keeps_its_traceback(sampler):
    if sampler == "surrogate":
        pytest.skip("It takes a call that raises as −∞, and says so")
    is_running = []

    def fragile(x):
        if is_running:
            raise KeyError("calibration")
        return normal(x, 0, 1)

    with pytest.raises(bat.LikelihoodError, match="calibration") as caught:
        brief(
            bat.Model(fragile, {"x": (-5, 5)}, compile=False), sampler, draws=5000, callback=is_running.append
        )
    assert caught.value.__cause__.__traceback__.tb_next.tb_frame.f_code.co_name == "fragile"


def test_a_wrong_gradient_is_refused_by_name(sampler):
    model = bat.Model(
        lambda a, b: normal(a, 0, 1) + normal(b, 0, 1),
        {"a": (-5, 5), "b": (-5, 5)},
        gradient=lambda a, b: {"a": -a, "b": b},
        compile=False,
    )
    with pytest.raises(bat.BatError, match="'b'"):
        bat.sample(model, sampler)


def test_the_seed_alone_decides_the_draws(sampler):
    model = bat.Model(lambda x: normal(x, 0, 1), {"x": (-5, 5)})
    before = repr(np.random.get_state())  # noqa: NPY002
    first, again, other = (brief(model, sampler, seed=seed) for seed in (1, 1, 2))
    assert same_draws(first, again)
    assert not same_draws(first, other)
    assert not np.array_equal(*first.draws["x"][:2])
    assert repr(np.random.get_state()) == before  # noqa: NPY002


def test_global_data_may_change_between_runs(sampler):
    data = np.array([-3.0])
    model = bat.Model(lambda x: np.sum(normal(x, data, 0.1)), {"x": (-5, 5)})
    first = brief(model, sampler)
    data[0] = 3
    assert first["x"].median < -2 < 2 < brief(model, sampler)["x"].median


def test_awkward_names_vectors_and_fixed_parameters(sampler):
    names = ["chain", "draw", "lambda", "σ", "a/b", "$x_1", "<b>", "=1+1"]
    priors = {name: (i, i + 1) for i, name in enumerate(names)} | {"w": bat.Normal(0, 1, size=2), "c": 2.0}
    result = brief(bat.Model(lambda **p: -p["c"] * sum(p[name] for name in names), priors), sampler)
    assert all(i < result[name].mean < i + 1 for i, name in enumerate(names))
    assert result.draws["w"].shape[2:] == (2,)


def test_any_flat_prior(sampler):
    model = bat.Model(lambda x: normal(x, 300, 2), {"x": bat.Flat()})
    if sampler in ("dynesty", "mixture", "surrogate"):
        with pytest.raises(bat.ModelError, match="'x' is Flat"):
            bat.sample(model, sampler)
    else:
        assert_matches(converged(model, sampler)["x"], 300, 2)


@pytest.mark.slow
def test_a_lambda_runs_on_workers_from_a_script_without_a_guard(sampler, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import warnings, numpy as np, batcore as bat\n"
        "warnings.simplefilter('ignore', bat.ConvergenceWarning)\n"
        "model = bat.Model(lambda x: -0.5 * x**2, {'x': (-5, 5)}, compile=False)\n"
        f"one, two = (bat.sample(model, {sampler!r}, seed=1, workers=n, **{BRIEF.get(sampler, {})})\n"
        "            for n in (1, 2))\n"
        "assert np.array_equal(one.draws['x'], two.draws['x'])\n"
    )
    subprocess.run([sys.executable, script], check=True, timeout=300)


def test_the_checkpoint_of_another_model_is_refused(sampler, tmp_path):
    def model(mean=0.0, upper=5):
        return bat.Model(lambda x: normal(x, mean, 1), {"x": (-5, upper)})

    path = tmp_path / "run.checkpoint"
    if sampler == "dynesty":
        with pytest.raises(bat.BackendError, match="cannot resume"):
            brief(model(), sampler, checkpoint=path)
        return
    brief(model(), sampler, checkpoint=path)
    saved = path.read_bytes()
    for changed in (model(mean=0.5), model(upper=6)):
        with pytest.raises(bat.CheckpointError, match="another run"):
            brief(changed, sampler, checkpoint=path)
    assert path.read_bytes() == saved
