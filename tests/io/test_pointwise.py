"""`to_arviz(pointwise=True)`, with whichever major version of ArviZ is installed."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.results.files import arviz_pointwise

arviz = pytest.importorskip("arviz")

X = np.arange(1.0, 9.0)
Y = np.array([2.3, 1.1, 2.9, 1.7, 2.2, 0.9, 2.6, 1.8])
N = np.array([0, 3, 1, 4, 2, 2, 5, 1])
COVARIANCE = 0.5 ** np.abs(X - X[:, None])


def level(x, a):
    return a + 0 * x


def result_of(likelihood, draws):
    model = bat.Model(likelihood, {"a": (0, 99)})
    return dataclasses.replace(bat.Result.from_draws({"a": draws}), model=model)


def given_the_others(a):
    whole = stats.multivariate_normal(np.full(8, a), COVARIANCE).logpdf(Y)
    rests = [np.delete(np.arange(8), index) for index in range(8)]
    return [whole - stats.multivariate_normal(np.full(7, a), COVARIANCE[r][:, r]).logpdf(Y[r]) for r in rests]


def one_by_one(**errors):
    return lambda a: [
        bat.GraphFit(lambda x, a: a * x, [x], [y], **errors)(a=a) for x, y in zip(X, Y, strict=True)
    ]


KINDS = {
    "graph": (bat.GraphFit(level, X, Y, lambda x, a: a / x), lambda a: stats.norm.logpdf(Y, a, a / X)),
    "covariance": (bat.GraphFit(level, X, Y, covariance=COVARIANCE), given_the_others),
    "sigma_x": (bat.GraphFit(lambda x, a: a * x, X, Y, 2, sigma_x=0.3), one_by_one(sigma=2, sigma_x=0.3)),
    "asymmetric": (
        bat.GraphFit(lambda x, a: a * x, X, Y, sigma_below=1, sigma_above=2),
        one_by_one(sigma_below=1, sigma_above=2),
    ),
    "counts": (bat.CountFit(level, X, N), lambda a: stats.poisson.logpmf(N, a)),
    "weighted": (bat.CountFit(level, X, N / 2, variances=N / 4), lambda a: stats.poisson.logpmf(N, 2 * a)),
    "histogram": (bat.HistogramFit(level, 2 * np.arange(9), N), lambda a: stats.poisson.logpmf(N, 2 * a)),
    "templates": (bat.TemplateFit({"a": X}, N), lambda a: stats.poisson.logpmf(N, a * X / X.sum())),
    "efficiency": (
        bat.EfficiencyFit(lambda x, a: a / 9, X, N, N + N),
        lambda a: stats.binom.logpmf(N, N + N, a / 9),
    ),
    "events": (
        bat.UnbinnedFit(lambda x, a: np.exp(-x / a), Y, (0, np.inf)),
        lambda a: stats.expon.logpdf(Y, 0, a),
    ),
    "extended": (
        bat.UnbinnedFit(level, Y, (0, 4), extended=True),
        lambda a: np.full(8, stats.poisson.logpmf(8, 4 * a) / 8 - np.log(4)),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_value_has_its_own_log_likelihood(kind):
    fit, exact = KINDS[kind]
    data = result_of(fit, [[1.5, 2.5]]).to_arviz(pointwise=True)
    (name,) = data.log_likelihood.data_vars
    np.testing.assert_allclose(data.log_likelihood[name][0], [exact(1.5), exact(2.5)], atol=1e-8)
    np.testing.assert_array_equal(data.observed_data[name], getattr(fit, name))
    assert data.posterior_predictive[name].shape == (1, 2, 8)
    are_counts = kind in ("counts", "histogram", "templates", "efficiency")
    assert (
        data.posterior_predictive[name].dtype
        == data.observed_data[name].dtype
        == (int if are_counts else float)
    )


def test_loo_and_the_predictions_match_the_exact_ones_and_are_plotted():
    import matplotlib.pyplot as plt

    draws = np.random.default_rng(1).normal(Y.mean(), 8**-0.5, (2, 1000))
    data = result_of(bat.GraphFit(level, X, Y, 1), draws).to_arviz(pointwise=True)
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / 7, np.sqrt(1 + 1 / 7)).sum()
    loo = arviz.loo(data)
    # Over seeds of the draws, this estimate scatters by 0.025.
    assert (loo.elpd_loo if arviz.__version__ < "1" else loo.elpd) == pytest.approx(exact, abs=0.1)
    new = data.posterior_predictive["y"].to_numpy()
    assert stats.kstest((new - draws[..., None]).ravel(), "norm").pvalue > 1e-4
    if arviz.__version__ < "1":
        arviz.plot_ppc(data, kind="cumulative", num_pp_samples=5, mean=False)
    else:
        arviz.plot_ppc_dist(data, num_samples=5)
    assert len(plt.gcf().axes[0].lines) > 5
    plt.close("all")


def test_predicted_events_follow_the_density():
    data = result_of(KINDS["events"][0], np.full((1, 500), 2.0)).to_arviz(pointwise=True)
    assert stats.kstest(data.posterior_predictive["events"].to_numpy().ravel() / 2, "expon").pvalue > 1e-4


def test_a_sum_is_one_variable_for_loo_and_long_runs_are_thinned(monkeypatch):
    monkeypatch.setattr(arviz_pointwise, "MOST_DRAWS", 100)
    monkeypatch.setattr(arviz_pointwise, "FEWEST_DRAWS", 100)
    fits = bat.GraphFit(level, X, Y, 1) + bat.CountFit(level, X, N)
    result = result_of(fits + (lambda a: -a), np.random.default_rng(1).normal(2, 0.2, (2, 500)))
    data = result.to_arviz(pointwise=True)
    assert (
        set(data.observed_data.data_vars)
        == set(data.posterior_predictive.data_vars)
        == {"y_0", "counts_1", "all"}
    )
    assert data.log_likelihood["all"].shape == (2, 50, 16)
    assert float(data.log_likelihood["all"][1, 7].sum()) == pytest.approx(
        fits(a=float(data.posterior["a"][1, 7]))
    )


def test_what_has_no_pointwise_form_says_so():
    tied = bat.TemplateFit({"a": X}, N, template_variances=True)
    for likelihood, message in ((lambda a: -a, "ready likelihood"), (tied, "no pointwise form")):
        with pytest.raises(bat.ModelError, match=message):
            result_of(likelihood, [[1.5, 2.5]]).to_arviz(pointwise=True)
    with pytest.raises(bat.InputError, match="needs the model"):
        bat.Result.from_draws({"a": X}).to_arviz(pointwise=True)
