"""Each fit's log-likelihood against an independent value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import cost
from scipy import integrate, special, stats

import batcore as bat

X = np.array([0.0, 1.0, 2.0, 3.5])
Y = np.array([1.2, 2.7, 5.4, 7.7])
SIGMA = np.array([0.2, 0.3, 0.5, 0.4])


def line(x, a, b):
    return a + b * x


def bell(x, n, mu=0.0, width=1.0):
    return n * np.exp(-0.5 * ((x - mu) / width) ** 2) / (width * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("sigma", [0.3, SIGMA])
def test_graph_is_a_product_of_normal_densities(sigma):
    exact = stats.norm.logpdf(Y, 1 + 2 * X, sigma).sum()
    assert bat.GraphFit(line, X, Y, sigma)(a=1, b=2) == pytest.approx(exact)


def test_graph_with_errors_that_depend_on_a_parameter():
    fit = bat.GraphFit(line, X, Y, sigma=lambda x, scale: scale * (1 + x))
    assert fit._arguments.required == ("a", "b", "scale")
    assert fit(a=1, b=2, scale=0.1) == pytest.approx(stats.norm.logpdf(Y, 1 + 2 * X, 0.1 * (1 + X)).sum())
    assert fit(a=1, b=2, scale=0.0) == fit(a=1, b=2, scale=-1.0) == -np.inf
    assert np.isnan(fit(a=1, b=2, scale=np.nan))


@pytest.mark.parametrize("unit", [1.0, 1e-26])
def test_graph_with_a_covariance(unit):
    covariance = np.diag(SIGMA**2) + 0.05
    exact = stats.multivariate_normal.logpdf(Y, 1 + 2 * X, covariance) - 4 * np.log(unit)
    fit = bat.GraphFit(line, X, Y * unit, covariance=covariance * unit**2)
    assert fit(a=unit, b=2 * unit) == pytest.approx(exact)


@given(slope=st.floats(-300, 300), steps=st.sampled_from([1, 2, None]))
def test_errors_on_x_give_the_effective_variance_for_any_line(slope, steps):
    fit = bat.GraphFit(line, X, Y, SIGMA, sigma_x=[0.3, 0.3, 0.0, 0.1], steps=steps)
    spread = np.hypot(SIGMA, slope * np.array([0.3, 0.3, 0.0, 0.1]))
    assert fit(a=1, b=slope) == pytest.approx(stats.norm.logpdf(Y, 1 + slope * X, spread).sum())


def smeared(curve, x, y, sigma, sigma_x):
    t = x + sigma_x * np.linspace(-8, 8, 400_001)
    return np.log(np.trapezoid(stats.norm.pdf(y, curve(t), sigma) * stats.norm.pdf(t, x, sigma_x), t))


def test_errors_on_x_follow_a_bent_curve():
    x, y = [0.0, 0.3, 1.0, 2.0], [0.1, 0.2, 1.4, 3.0]
    fit = bat.GraphFit(lambda x, c: c * x**2, x, y, 0.1, sigma_x=0.3)
    exact = sum(smeared(np.square, *point, 0.1, 0.3) for point in zip(x, y, strict=True))
    assert fit(c=1) == pytest.approx(exact, abs=0.01)
    assert fit.problems(c=1) == []


def test_errors_on_x_suit_a_power_law_near_zero():
    fit = bat.GraphFit(lambda x, n: x**n, [1.0], [1.3], 0.2, sigma_x=0.4)
    assert fit(n=1.5) == pytest.approx(
        smeared(lambda t: np.maximum(t, 0) ** 1.5, 1.0, 1.3, 0.2, 0.4), abs=1e-3
    )


def test_a_peak_narrower_than_the_error_on_x_is_reported_and_can_be_resolved():
    def fit(**keywords):
        return bat.GraphFit(bell, [0.0], [5.0], 0.5, sigma_x=1.0, **keywords)

    narrow = {"n": 1.0, "width": 0.03}
    (problem,) = fit().problems(**narrow)
    assert "sigma_x" in problem and "steps=" in problem
    assert fit(steps=2048).problems(**narrow) == []
    exact = smeared(lambda t: bell(t, **narrow), 0.0, 5.0, 0.5, 1.0)
    assert fit(steps=2048)(**narrow) == pytest.approx(exact, abs=0.01)


@given(st.lists(st.tuples(st.integers(0, 10**6), st.floats(1e-6, 1e7)), min_size=1, max_size=8))
def test_counts_are_a_product_of_poisson_terms(bins):
    counts, means = np.array(bins).T
    fit = bat.CountFit(lambda x, s: s * x, means, counts)
    assert fit(s=1.0) == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-7)


def test_an_empty_bin_that_expects_nothing_adds_nothing():
    fit = bat.CountFit(lambda x, s: s * x, [0, 1, 1], [0, 3, 5])
    assert fit(s=2.5) == pytest.approx(stats.poisson.logpmf([3, 5], 2.5).sum())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("mean", "count"), [(-1.0, 0), (-1.0, 3), (0.0, 3), (np.inf, 3), (np.inf, 0)])
def test_an_impossible_mean_is_minus_infinity(mean, count):
    assert bat.CountFit(lambda x, s: s, [1], [count])(s=mean) == -np.inf


def test_a_histogram_integrates_over_its_bins():
    edges, counts = np.array([-5, -1, 1, 2, 5]), [160, 680, 135, 25]
    means = 1000 * np.diff(special.ndtr(edges))
    fit = bat.HistogramFit(bell, edges, counts)
    assert fit.points(n=1000).expected[1] * 2 == pytest.approx(682.7, abs=0.05)
    assert fit(n=1000) == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-9)
    assert fit.problems(n=1000) == []


@pytest.mark.parametrize("width", np.geomspace(1e-4, 1, 9))
def test_a_narrow_peak_in_a_bin_is_right_or_reported(width):
    def fit(**keywords):
        return bat.HistogramFit(lambda x, w: 1 + bell(x, 500, 4.37, w), np.arange(11), counts, **keywords)

    means = 1 + 500 * np.diff(special.ndtr((np.arange(11) - 4.37) / width))
    counts = np.round(means)
    exact = stats.poisson.logpmf(counts, means).sum()
    assert bool(fit().problems(w=width)) == (abs(fit()(w=width) - exact) > 0.05)
    assert fit(steps=4096)(w=width) == pytest.approx(exact, abs=1e-3)


def test_efficiency_is_a_product_of_binomial_terms():
    passed, total = [0, 3, 0, 10], [10, 8, 0, 10]
    fit = bat.EfficiencyFit(line, X, passed, total)
    assert fit(a=0.1, b=0.2) == pytest.approx(stats.binom.logpmf(passed, total, 0.1 + 0.2 * X).sum())
    assert fit(a=0, b=1 / 3.5) == pytest.approx(stats.binom.logpmf(3, 8, 1 / 3.5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("chance", "passed"), [(-0.1, 0), (1.1, 5), (0.0, 1), (1.0, 4), (np.inf, 5)])
def test_an_impossible_efficiency_is_minus_infinity(chance, passed):
    assert bat.EfficiencyFit(lambda x, e: e, [0], [passed], [5])(e=chance) == -np.inf


def test_unbinned_fits_match_iminuit():
    events = stats.truncexpon.rvs(2.5, scale=2, size=50, random_state=1)

    def density(t, tau):
        return stats.truncexpon.pdf(t, 5 / tau, scale=tau)

    fit = bat.UnbinnedFit(lambda t, tau: np.exp(-t / tau), events, (0, 5))
    assert fit(tau=1.7) == pytest.approx(-0.5 * cost.UnbinnedNLL(events, density)(1.7))
    extended = bat.UnbinnedFit(lambda t, n, tau: n * density(t, tau), events, (0, 5), extended=True)
    theirs = cost.ExtendedUnbinnedNLL(events, lambda t, n, tau: (n, n * density(t, tau)))
    assert extended(n=44, tau=1.7) == pytest.approx(-0.5 * theirs(44, 1.7) - special.gammaln(51))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_unbinned_limits_may_be_infinite(unit):
    events = unit * np.random.default_rng(2).normal(100, 1, 200)
    fit = bat.UnbinnedFit(bell, events, (-np.inf, np.inf))
    exact = stats.norm.logpdf(events, 100.1 * unit, 0.9 * unit).sum()
    assert fit(n=7, mu=100.1 * unit, width=0.9 * unit) == pytest.approx(exact, abs=1e-6)
    decays = unit * np.random.default_rng(2).exponential(2, 200)
    fit = bat.UnbinnedFit(lambda t, tau: np.exp(-t / tau), decays, (0, np.inf))
    assert fit(tau=3 * unit) == pytest.approx(stats.expon.logpdf(decays, scale=3 * unit).sum(), abs=1e-6)


@pytest.mark.parametrize("width", [1e-6, 1e-3, 0.1])
def test_the_normalisation_resolves_a_narrow_peak_of_events(width):
    rng = np.random.default_rng(3)
    events = np.append(rng.uniform(0, 100, 900), rng.normal(43.7, width, 100))
    fit = bat.UnbinnedFit(lambda x, s: (1 - s) / 100 + bell(x, s, 43.7, width), events, (0, 100))
    assert fit(s=0.1) == pytest.approx(np.log(0.009 + bell(events, 0.1, 43.7, width)).sum(), abs=1e-3)
    assert fit.problems(s=0.1) == []


def test_a_narrow_peak_with_no_events_in_it_is_reported():
    events = np.random.default_rng(3).uniform(0, 100, 200)
    fit = bat.UnbinnedFit(lambda x, s: 2 + bell(x, s, 43.7, 0.002), events, (0, 100), extended=True)
    assert "normalisation" in fit.problems(s=3)[0]


def test_no_events_and_negative_densities():
    assert bat.UnbinnedFit(lambda x, s: s / 4, [], (0, 4), extended=True)(s=3) == pytest.approx(-3)
    fit = bat.UnbinnedFit(line, [0.1, 0.2], (0, 1))
    assert fit(a=1, b=-1.5) == fit(a=0, b=0) == fit(a=-1, b=0) == -np.inf
    assert integrate.quad(lambda x: fit.curve(x, a=3, b=1), 0, 1)[0] == pytest.approx(1)


def test_templates_are_scaled_to_their_yields_and_shifted():
    signal, background, counts = np.array([0, 3, 1.0]), np.array([5, 3, 2.0]), [9, 18, 12]
    down, up = np.array([6, 3, 1.5]), np.array([4, 4, 4.0])
    fit = bat.TemplateFit({"s": signal, "b": background}, counts, shifts={"k": {"b": (down, up)}})
    assert fit._arguments.required == ("s", "b", "k")
    for k, shape in [(0, background), (1, up), (-1, down), (1.5, up + (up - background) / 2)]:
        exact = stats.poisson.logpmf(counts, 8 * signal / 4 + 30 * shape / 10).sum()
        assert fit(s=8, b=30, k=k) == pytest.approx(exact)
    assert fit(s=0, b=30, k=6) == -np.inf
    assert fit.curve([-1, 0, 1.2, 2.5], s=8, b=30, k=0) == pytest.approx([0, 15, 15, 8])
