"""P-values against exact answers."""

import itertools
import json

import numpy as np
import pytest
from scipy import special, stats

import batcore as bat
from batcore.results.findings import problem
from fits import KINDS, PRIORS, TRUTH, build
from reference import exact_answers, paper_model

X = np.arange(10.0)


def level(x, a):
    return a


def assert_near(p, exact, exact_error=0.0):
    """Within four Monte Carlo errors."""
    assert not p.is_upper_limit and 0 < p.error < 0.02
    assert abs(p.value - exact) < 4 * np.hypot(p.error, exact_error)


def chi2_of_14():
    wiggle = np.array([1, -1, -1, 1, 0, 0, 1, -1, -1, 1]) * np.sqrt(14 / 8)
    fit = bat.GraphFit(lambda x, a, b, c: a + b * x + c * x**2, X, 1 + 2 * X + wiggle, 1.0)
    return bat.Model(fit, {"a": (-10, 10), "b": (-10, 10), "c": 0})


def test_gaussian_errors_give_the_exact_value_and_its_correction():
    p = bat.p_value(chi2_of_14(), seed=1)
    assert (p.value, p.dof_corrected, p.chi2) == pytest.approx((0.173, 0.0818, 14), abs=1e-4)
    assert (p.error, p.ensembles, p.dof, p.is_upper_limit) == (0, 0, 8, False)
    below = np.interp(p.observed, p.edges, np.append(0, np.cumsum(p.density * np.diff(p.edges))))
    assert below == pytest.approx(p.value, abs=1e-3)
    assert "0.173" in repr(p) and "0.0818" in repr(p)


def test_gaussian_ensembles_agree_with_the_exact_value():
    p = bat.p_value(chi2_of_14(), mode={"a": 1, "b": 2}, ensembles=50_000, seed=1)
    assert_near(p, stats.chi2.sf(14, 10))
    assert np.sum(p.density * np.diff(p.edges)) == pytest.approx(1)


@pytest.mark.parametrize("data", ["spectrum", "counts"])
@pytest.mark.parametrize("label", ["I", "II", "III", "IV"])
def test_the_papers_models(label, data):
    exact = exact_answers(label, data)
    p = bat.p_value(paper_model(label, data), mode=exact["mode"], seed=1)
    if data == "spectrum":
        assert (p.value, p.dof_corrected) == pytest.approx(
            (exact["p_value"], exact["p_value_dof_corrected"]), abs=1e-4
        )
    elif p.is_upper_limit:
        assert exact["p_value"] < p.value
    else:
        assert_near(p, exact["p_value"], np.sqrt(exact["p_value"] / exact["ensembles"]))


def test_no_ensemble_as_unlikely_gives_a_limit():
    model = bat.Model(bat.CountFit(level, [1, 2, 3, 4], [0, 40, 1, 39]), {"a": (0, 50)})
    p = bat.p_value(model, mode={"a": 20}, ensembles=1e6, seed=1)
    assert p.is_upper_limit and p.value == pytest.approx(3e-6, rel=0.01) and "< 3e-06" in repr(p)


@pytest.mark.parametrize("count", [0, 3])
def test_ties_count_towards_the_value(count):
    # At a mean of 3, counts of 2 and 3 are equally likely.
    p = bat.p_value(bat.Model(bat.CountFit(level, [0], [count]), {"a": (0, 50)}), seed=1)
    assert p.value == 1 and p.dof_corrected is None


@pytest.mark.parametrize("ensembles", [400, 40_000])
def test_discrete_data_match_a_sum_over_all_outcomes(ensembles):
    counts = bat.CountFit(lambda x, a: a * x, [0, 1, 3], [0, 3, 2])
    passes = bat.EfficiencyFit(lambda x, a: a * x, [0.3, 1.0], [3, 4], [5, 4])
    masses = [
        stats.poisson.pmf(range(30), 1),
        stats.poisson.pmf(range(30), 3),
        stats.binom.pmf(range(6), 5, 0.3),
    ]
    outcomes = np.prod(list(itertools.product(*masses)), axis=1)
    exact = outcomes[outcomes <= masses[0][3] * masses[1][2] * masses[2][3] * (1 + 1e-9)].sum()
    assert_near(bat.p_value(bat.Model(counts + passes, {"a": 1.0}), ensembles=ensembles, seed=1), exact)


def test_huge_counts_are_like_gaussian_data():
    counts = 1e10 + 1e5 * np.array([1, -2, 1])
    p = bat.p_value(bat.Model(bat.CountFit(level, [0, 1, 2], counts), {"a": 1e10}), seed=1)
    assert_near(p, stats.chi2.sf(6, 3))


@pytest.mark.parametrize("kind", KINDS)
def test_fast_ensembles_agree_with_whole_simulated_fits(kind):
    fit = build(kind)
    fast = bat.p_value(bat.Model(fit, TRUTH), ensembles=10_000, seed=1)
    slow = bat.p_value(bat.Model(fit, TRUTH, simulate=fit.simulate), ensembles=300, seed=1)
    assert abs(fast.value - slow.value) < 4 * np.hypot(fast.error, slow.error)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_shape_is_rejected(kind):
    def bent(x, a, b):
        return a + b * x + (2 * b + 10 * ("template" not in kind)) * (x > 0.35) * (x < 0.65) * 0.7

    rng = np.random.default_rng(1)
    strong = {"a": 200.0, "b": 300.0} if "template" in kind else TRUTH
    other = KINDS[kind](bent).simulate(rng, **strong)
    fit = build(kind)._with_data(getattr(other, other._measured))
    priors = {"a": (0, 1000), "b": (0, 1000)} if "template" in kind else PRIORS
    assert bat.p_value(bat.Model(fit, priors, compile=False), ensembles=2000, seed=1).value < 0.005


def falling(events):
    return bat.UnbinnedFit(lambda t, tau: np.exp(-t / tau), events, (0, np.inf))


def test_flat_events_are_no_falling_exponential():
    flat = falling(np.random.default_rng(1).uniform(0, 10, 200))
    p = bat.p_value(bat.Model(flat, {"tau": (0.1, 50)}), ensembles=5000, seed=1)
    assert p.value < 0.001 and "Anderson-Darling" in p.statistic and p.dof_corrected is None
    total = flat + bat.CountFit(lambda x, tau: tau, X, np.full(10, 5))
    assert bat.p_value(bat.Model(total, {"tau": (0.1, 50)}), ensembles=5000, seed=1).value < 0.01


def test_the_unbinned_statistic_is_anderson_darling():
    events = np.random.default_rng(2).exponential(2, 40)
    theirs = stats.goodness_of_fit(
        stats.expon, events, known_params={"loc": 0, "scale": 2.3}, n_mc_samples=9999, rng=1
    )
    p = bat.p_value(bat.Model(falling(events), {"tau": 2.3}), seed=1)
    assert p.observed == pytest.approx(-theirs.statistic)
    assert_near(p, theirs.pvalue, 0.005)


def test_an_extended_fit_tests_the_number_of_events_too():
    fit = bat.UnbinnedFit(level, np.linspace(0.01, 0.99, 50), (0, 1), extended=True)
    assert bat.p_value(bat.Model(fit, {"a": 20}), ensembles=2000, seed=1).value < 0.002


@pytest.mark.parametrize(
    "sigma", [lambda x, s: s, lambda x, s: np.sqrt(0.1**2 + s**2), lambda x, **p: p["s"]]
)
def test_a_fitted_error_scale_leaves_no_power(sigma):
    model = bat.Model(bat.GraphFit(level, X, X, sigma), {"a": (0, 10), "s": (0, 10)})
    with pytest.warns(bat.BatWarning, match="no power.*'s'"):
        p = bat.p_value(model, mode={"a": 4.5, "s": 2.87})
    assert "no power" in repr(p)
    assert not bat.p_value(model.replace(priors={"s": 3}), mode={"a": 4.5}).problems


def test_errors_that_follow_the_curve_keep_their_power():
    model = bat.Model(bat.GraphFit(level, X, X, lambda x, a: np.sqrt(a)), {"a": (1, 10)})
    assert not bat.p_value(model, mode={"a": 4.5}).problems


def test_a_plain_term_is_left_out_with_a_note():
    model = chi2_of_14()
    total = model.replace(likelihood=model.likelihood + (lambda a: -(a**2)))
    p = bat.p_value(total, mode={"a": 1, "b": 2})
    assert p.value == pytest.approx(stats.chi2.sf(14, 10)) and "not tested" in repr(p)


def measured(y):
    return lambda mu: -0.5 * np.sum((y - mu) ** 2)


def test_any_model_can_be_tested_through_simulate():
    y = np.array([-2.0, 0.5, 1.5])
    model = bat.Model(measured(y), {"mu": (-5, 5)}, simulate=lambda rng, mu: measured(rng.normal(mu, 1, 3)))
    assert_near(bat.p_value(model, seed=1), stats.chi2.sf(6.5, 3))


def test_the_predictive_form_averages_over_the_posterior():
    y = np.array([-2.0, 0.5, 1.5])
    model = bat.Model(bat.GraphFit(level, [0, 1, 2], y, 1.0), {"a": (-9, 9)})
    draws = np.random.default_rng(1).normal(0, 3**-0.5, (4, 2000))
    p = bat.p_value(model, predictive=bat.Result.from_draws({"a": draws}), seed=1)
    z = special.ndtri(np.linspace(0, 1, 20_001)[1::2])
    assert_near(p, stats.chi2.sf(6.5 + z**2, 3).mean())
    assert p.predictive and p.dof_corrected is None


def test_the_mode_of_a_result_is_used_only_if_it_converged():
    model, draws = chi2_of_14(), {"a": np.zeros((1, 9)), "b": np.zeros((1, 9))}
    assert bat.p_value(model, mode=bat.Result(draws, mode={"a": 2, "b": 2})).chi2 == pytest.approx(24)
    stuck = bat.Result(draws, mode={"a": 2, "b": 2}, findings=(problem("stuck", "A chain is stuck."),))
    assert bat.p_value(model, mode=stuck, seed=1).chi2 == pytest.approx(14)


def test_it_is_rebuilt_from_json():
    p = bat.p_value(bat.Model(build("count"), TRUTH), ensembles=1000, seed=1)
    again = bat.PValue(**json.loads(json.dumps(p.to_dict(), allow_nan=False)))
    assert again.to_dict() == p.to_dict() and repr(again) == repr(p)


def test_the_seed_decides_the_numbers_and_the_workers_do_not():
    model = bat.Model(build("count"), TRUTH)
    one, two, other = (
        bat.p_value(model, ensembles=50_000, seed=seed, workers=workers).to_dict()
        for seed, workers in [(1, None), (1, 2), (2, None)]
    )
    assert one == two != other


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ensembles": 0}, "ensembles"),
        ({"ensembles": 2.5}, "ensembles"),
        ({"mode": {"a": 1}}, "no value for 'b'"),
        ({"mode": {"a": 1, "b": 2, "d": 0}}, "'d'"),
        ({"mode": {"a": 1, "b": 2, "c": 1}}, "fixes it"),
        ({"mode": {"a": 11, "b": 2}}, "outside"),
        ({"mode": {"a": 1, "b": 2}, "predictive": True}, "no mode"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(bat.InputError, match=message):
        bat.p_value(chi2_of_14(), **keywords)


def test_a_model_that_cannot_simulate_says_how_it_could():
    with pytest.raises(bat.ModelError, match="simulate="):
        bat.p_value(bat.Model(measured(X), {"mu": (0, 9)}))
    with pytest.raises(bat.ModelError, match="must return the likelihood"):
        bat.p_value(bat.Model(measured(X), {"mu": 4}, simulate=lambda rng: rng.normal(size=3)))
