import numpy as np
import pytest

import batcore as bat
from batcore.plugin import Draws
from batcore.plugin.registry import registry
from batcore_nuts.metric import Metric, learn
from engines.checking import ERRORS, assert_matches, same_draws, sample_quietly


def gaussian_draws(rng, root, count):
    normal = rng.standard_normal((4, count, len(root)))
    return normal @ root.T, -normal @ np.linalg.inv(root)


def condition(metric, root):
    return np.linalg.cond(np.linalg.solve(root, metric.moves(np.eye(len(root))).T))


def test_the_metric_is_exact_for_a_gaussian_from_draws_that_have_hardly_spread():
    rng = np.random.default_rng(1)
    root = np.geomspace(1e-6, 1e3, 10)[:, None] * rng.standard_normal((10, 10))
    draws, gradients = gaussian_draws(rng, root, 6)
    metric = learn(1e-3 * draws, 1e-3 * gradients, Metric.diagonal(np.ones(10)))
    assert condition(metric, root) == pytest.approx(1, abs=1e-3)


def test_a_few_stiff_directions_among_many_take_few_axes():
    root = np.linalg.cholesky(np.linalg.inv(np.eye(300) + np.tri(300).T @ np.tri(300) / 10))
    metric = learn(*gaussian_draws(np.random.default_rng(1), root, 60), Metric.diagonal(np.ones(300)))
    assert np.linalg.cond(root) > 50 and condition(metric, root) < 4 and len(metric.axes) < 60


def test_chains_that_begin_in_a_priors_absurd_tails_do_not_spoil_the_warm_up():
    def likelihood(s, z):
        return -np.sum(np.exp(s * z) - s * z) - 0.5 * (s - 0.5) ** 2 / 0.1**2

    model = bat.Model(likelihood, {"s": bat.Cauchy(0, 30, lower=0), "z": bat.Normal(0, 1, size=40)})
    result = bat.sample(model, "nuts", draws=300, search_modes=False, seed=1)
    s, z = np.linspace(0, 1.2, 601)[:, None], np.linspace(-8, 8, 801)
    weights = np.exp(s * z - np.exp(s * z) - z**2 / 2).sum(axis=1) ** 40
    weights *= np.exp(-50 * (s[:, 0] - 0.5) ** 2) / (1 + (s[:, 0] / 30) ** 2)
    mean = np.average(s[:, 0], weights=weights)
    assert_matches(result["s"], mean, np.sqrt(np.average((s[:, 0] - mean) ** 2, weights=weights)))
    assert result.info["evaluations"] < 100_000


def test_the_keys_are_splitmix64():
    import jax

    from batcore_nuts.keys import SPLITMIX

    with jax.enable_x64(True):
        bits = jax.random.bits(jax.random.key(0, impl=SPLITMIX), (2,), "uint64")
    assert bits.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_a_correlated_posterior_of_many_parameters_with_its_mode_and_evidence():
    from large import unfolding

    case = unfolding(70)
    result = bat.sample(case.model, "nuts", draws=500, seed=1)
    target = bat.plugin.Target(case.model)
    slopes = target.gradient(np.vstack([np.zeros(70), np.eye(70)]))
    covariance = np.linalg.inv(slopes[0] - slopes[1:])
    means, stds = covariance @ slopes[0], np.sqrt(np.diag(covariance))
    for i in (0, 20, 69):
        assert_matches(result[f"f[{i}]"], means[i], stds[i])
    assert np.all(np.abs(result.mode["f"] - means) < 0.05 * stds)
    assert result.statistics["n_steps"].mean() < 20
    found = bat.evidence(case.model, "bridge", result=result, seed=1)
    assert found.error < 0.05 and abs(found.log_evidence - case.log_evidence()) < ERRORS * found.error + 1e-6


def test_a_run_resumes_bit_for_bit_from_the_warm_up_and_from_its_draws(tmp_path):
    model = bat.Model(lambda x: -0.5 * np.sum(np.cumsum(x) ** 2), {"x": bat.Normal(0, 1, size=40)})
    same = {"chains": 2, "warmup": 40, "search_modes": False}
    whole = sample_quietly(model, "nuts", draws=100, **same)
    same["checkpoint"] = tmp_path / "run.checkpoint"
    early = sample_quietly(model, "nuts", draws=100, max_time=1e-3, **same)
    assert "untuned" in [finding.code for finding in early.findings]
    sample_quietly(model, "nuts", draws=20, **same)
    assert same_draws(whole, sample_quietly(model, "nuts", draws=100, **same))


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 80])
def test_chains_in_separate_modes_fail_the_verdict(size):
    def twins(a, x):
        return np.logaddexp(-50 * (a - 2) ** 2, -50 * (a + 2) ** 2) - 0.5 * np.sum(x**2)

    model = bat.Model(twins, {"a": (-5, 5), "x": bat.Normal(0, 3, size=size)})
    assert "r_hat" in [f.code for f in sample_quietly(model, "nuts", chains=8).findings if f.is_problem]


def test_a_heavier_mode_is_found_in_many_dimensions(offer):
    def twins(x):
        return np.logaddexp(-0.5 * np.sum((x - 1) ** 2 / 0.01), 10 - 0.5 * np.sum((x + 1) ** 2 / 0.01))

    offer(stuck=lambda target, rng: Draws(rng.normal(1, 0.1, (4, 200, 80))))
    result = sample_quietly(bat.Model(twins, {"x": bat.Uniform(-3, 3, size=80)}), "stuck")
    assert "missed_mode" in [finding.code for finding in result.findings]
    assert result.mode["x"] == pytest.approx(-np.ones(80), abs=1e-3)


@pytest.mark.parametrize(
    ("priors", "compile", "options", "message"),
    [
        ({"x": (0, 1)}, False, {}, "black box"),
        ({"x": bat.Integer(0, 5)}, True, {}, "whole numbers"),
        ({"x": (0, 1)}, True, {"target_accept": 80}, "below 1"),
    ],
)
def test_what_it_cannot_do_is_refused(priors, compile, options, message):
    with pytest.raises(bat.BatError, match=message):
        bat.sample(bat.Model(lambda x: -x, priors, compile=compile), "nuts", **options)


def test_another_plugin_keeps_the_name(offer):
    offer(nuts=lambda target, rng: Draws(rng.normal(size=(4, 1000, 1))))
    model = bat.Model(lambda x: -0.5 * x**2, {"x": (-9, 9)}, compile=False)
    assert bat.sample(model, "nuts", seed=1).converged
    assert bat.backends()["nuts"].available and bat.backends()["nuts"].plugin != "nuts"
    assert registry().find("sampler", "nuts", ours=True).plugin == "nuts"
