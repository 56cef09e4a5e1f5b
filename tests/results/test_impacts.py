"""Impacts against the exact answers of linear Gaussian models."""

import dataclasses
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import batcore as bat


def with_draws(priors, draws):
    """A result of independent draws, which costs no sampling."""
    model = bat.Model(lambda **_: 0.0, priors)
    return dataclasses.replace(bat.Result.from_draws(draws), priors=model.priors)


@pytest.fixture(scope="module")
def result():
    def log_likelihood(mu, a, b):
        return -0.5 * (mu + a + b - 2) ** 2 - 0.5 * ((a + b - 0.9) / 0.5) ** 2

    priors = {"mu": (-10, 10), "a": bat.Normal(0, 1), "b": bat.Normal(0, 1)}
    return bat.sample(bat.Model(log_likelihood, priors), "mixture", seed=1)


def test_two_systematics_whose_sum_is_measured(result):
    found = result.impacts("mu")
    for entry in found:
        assert abs(entry.impact + 0.1491) < 4 * entry.error < 0.02
        assert abs(entry.pull - 0.4) < 4 * result[entry.name].mean_error
        assert abs(entry.constraint - np.sqrt(5 / 9)) < 4 * result[entry.name].std_error
    assert abs(found.from_priors - 2 / 81) < 4 * found.from_priors_error < 0.005
    assert abs(found.from_data - 97 / 81) < 4 * found.from_data_error < 0.03
    assert found.from_priors + found.from_data == pytest.approx(found.variance)
    assert sum(entry.share for entry in found) * found.variance == pytest.approx(found.from_priors)
    flat = result.impacts("a")["mu"]
    assert flat.pull is flat.constraint is flat.share is None


@pytest.mark.parametrize("file", ["result.nc", "result.root"])
def test_a_loaded_result_has_the_same(result, tmp_path, file):
    if file.endswith("root"):
        pytest.importorskip("uproot")
    result.save(tmp_path / file)
    loaded = bat.load(tmp_path / file).impacts("mu")
    assert json.dumps(loaded.to_dict()) == json.dumps(result.impacts("mu").to_dict())


def test_many_idle_parameters_add_no_variance_and_the_errors_are_right():
    rng = np.random.default_rng(1)
    draws = {"mu": 1e-27 * rng.normal(size=(4, 250)), "theta": rng.normal(size=(4, 250, 300))}
    found = with_draws({"mu": (-1, 1), "theta": bat.Normal(0, 1, size=300)}, draws).impacts("mu")
    # Without the correction, noise would make 0.3 of the variance.
    assert abs(found.from_priors) < 4 * found.from_priors_error < 0.25 * found.variance
    assert 0.6 * found.noise < abs(found[0].impact) < 1.1 * found.noise and "noise" in " ".join(found.notes)
    assert np.std([entry.impact / entry.error for entry in found]) == pytest.approx(1, abs=0.2)
    assert [abs(entry.impact) for entry in found] == sorted(
        (abs(entry.impact) for entry in found), reverse=True
    )


@pytest.mark.parametrize("apart", [False, True])
def test_correlated_priors_add_up_with_their_correlation_also_from_a_file(apart, tmp_path):
    rng, covariance = np.random.default_rng(1), [[1.0, 1.6], [1.6, 4.0]]
    theta = rng.multivariate_normal([1, 2], covariance, (4, 5000))
    draws = {"mu": theta.sum(axis=2) + rng.normal(size=(4, 5000))}
    draws |= {"a": theta[..., 0], "b": theta[..., 1]} if apart else {"theta": theta}
    priors = {"mu": (-30, 30), ("a", "b") if apart else "theta": bat.MultivariateNormal([1, 2], covariance)}
    with_draws(priors, draws).save(tmp_path / "result.nc")
    for found in (with_draws(priors, draws).impacts("mu"), bat.load(tmp_path / "result.nc").impacts("mu")):
        assert abs(found.from_priors - 8.2) < 4 * found.from_priors_error < 1
        assert [entry.pull for entry in found] == pytest.approx([0, 0], abs=0.03) and not found.notes


def test_a_prior_that_the_data_leave_alone_has_no_pull_whatever_its_shape():
    priors = {
        "mu": (0, 1),
        "gamma": bat.Gamma(2, 3),
        "cut": bat.Normal(0, 2, lower=0),
        "scipy": stats.lognorm(0.5),
        "child": bat.Normal("gamma", 3),
        "cauchy": bat.Cauchy(0, 1),
        "log": bat.LogUniform(1, 10),
    }
    rng, shape = np.random.default_rng(1), (4, 5000)
    model = bat.Model(lambda **_: 0.0, priors)
    draws = {
        name: prior.quantile(rng.random(shape)) for name, prior in model.priors.items() if name != "child"
    }
    found = with_draws(priors, draws | {"child": rng.normal(draws["gamma"], 3)}).impacts("mu")
    for name in ("gamma", "cut", "scipy", "child"):
        assert (found[name].pull, found[name].constraint) == pytest.approx((0, 1), abs=0.05)
    assert found["cauchy"].pull is found["log"].pull is found["child"].share is None
    assert "'child'" in " ".join(found.notes)


def test_bad_names_are_refused(result):
    with pytest.raises(bat.UnknownNameError, match="Did you mean 'mu'"):
        result.impacts("muu")
    with pytest.raises(bat.UnknownNameError, match="no impact of 'mu'"):
        result.impacts("mu")["mu"]
    with pytest.raises(bat.InputError, match="no other parameter"):
        bat.Result.from_draws({"mu": result.draws["mu"][:, :500]}).impacts("mu")


def test_the_plot_and_the_report_show_them_with_names_as_text(tmp_path):
    rng, name = np.random.default_rng(1), r"<b>$\theta_{$"
    theta = rng.normal(size=(4, 300))
    result = with_draws(
        {"mu": (-50, 50), name: bat.Normal(1, 2)}, {"mu": 3 * theta + rng.normal(size=(4, 300)), name: theta}
    )
    entry, fig = result.impacts("mu")[name], bat.plot.impacts(result, "mu")
    fig.canvas.draw()
    assert [bars[0].get_width() for bars in fig.axes[1].containers] == [entry.impact, -entry.impact]
    assert fig.axes[0].containers[0][0].get_xdata() == [entry.pull]
    plt.close(fig)
    page = bat.write_report(result, tmp_path).read_text()
    assert "Impacts on mu" in page and "Pulls, and impacts on mu" in page and name not in page
