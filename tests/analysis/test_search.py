"""The global search, and the check of a mode's errors."""

import math
import warnings

import numpy as np
import pytest
import regressions
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import batcore as bat
from batcore.model.coordinates import coordinates_of
from batcore.model.likelihoods.residuals import Residuals
from batcore.model.model import parameters_of
from batcore.stats.ascent import ascend
from reference import shared_file

X = np.linspace(1, 5, 9)


def certified(name):
    shared_file(f"nist/{name}.dat")
    return regressions.certified(name)


def quietly(verb, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bat.ConvergenceWarning)
        return verb(*arguments, **keywords)


@pytest.mark.parametrize("form", [pytest.param("compiled", marks=pytest.mark.slow), "black box"])
@pytest.mark.parametrize("name", regressions.CERTIFIED)
def test_the_certified_sum_of_squares_is_reached(name, form):
    problem = certified(name)
    mode = bat.find_mode(problem.model(form), seed=1)
    assert problem.excess_chi2(mode.values["b"]) < 1e-4
    # NIST's errors leave the residuals' own curvature out, which makes a quarter's difference for Thurber.
    assert np.sort(mode.errors["b"]) == pytest.approx(np.sort(problem.errors), rel=0.3)


@pytest.mark.parametrize(
    ("name", "form"),
    [("fast wave", "black box"), ("narrow line", "plain function"), ("expansion", "compiled")],
)
def test_periods_plateaus_and_poles(name, form):
    problem = regressions.simulated(name)
    assert problem.excess_chi2(bat.find_mode(problem.model(form), seed=1).values["b"]) < 1e-3


@pytest.mark.parametrize(("name", "exact"), [("Thurber", -190.545), ("MGH10", -80.5)])
def test_a_black_box_in_a_thin_valley_is_sampled_rightly_or_doubted(name, exact):
    """Thurber's ln Z is from plain importance sampling with a Student-t; Laplace's approximation gives −191.2."""
    result = quietly(bat.sample, certified(name).model("black box"), "mixture", seed=1)
    assert not result.converged or result.evidence.log_evidence == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize("verb", [bat.find_mode, pytest.param(bat.sample, marks=pytest.mark.slow)])
def test_exact_data_give_an_answer_or_a_problem(verb):
    x, truth = np.linspace(0, 1.15, 24), np.array([0.1, 1, 0.9, 3, 1.5, 5])
    fit = bat.GraphFit(regressions.three_decays, x, regressions.three_decays(x, truth), 1e-13)
    model = bat.Model(fit, {"b": bat.Uniform(truth / 1.25, truth * 1.25)}, compile=False)
    if verb is bat.sample:
        result = quietly(verb, model, "mixture", draws=500, seed=1)
        assert not result.converged or np.mean(result.draws["b"], axis=(0, 1)) == pytest.approx(
            truth, rel=1e-6
        )
    else:
        assert quietly(verb, model, seed=1).values["b"] == pytest.approx(truth, rel=1e-6)


def rugged(a, b, c):
    return 30 * (np.cos(40 * a * b) + np.cos(47 * b * c) + np.cos(53 * a * c)) - 9 * (a * a + b * b + c * c)


def test_a_search_keeps_to_its_budget_and_says_when_that_was_too_short():
    model = bat.Model(rugged, dict.fromkeys("abc", (1, 9)), compile=False)
    with pytest.warns(bat.ConvergenceWarning, match="only once in") as caught:
        mode = bat.find_mode(model, search_evaluations=2000, seed=1)
    assert [found.code for found in mode.findings] == ["short_search"]
    assert int(str(caught[0].message).partition("once in ")[2].split()[0].replace(",", "")) < 2400


def test_a_backends_option_of_the_same_name_keeps_the_budgets_keyword(offer):
    def own(target, rng, *, search_evaluations=0):
        return bat.plugin.Draws(rng.normal(search_evaluations, 1, (4, 1000, 1)))

    offer(own=own)
    model = bat.Model(lambda x: -0.5 * (x - 3) ** 2, {"x": (-20, 20)}, compile=False)
    assert bat.sample(model, "own", search_evaluations=3, seed=1)["x"].mean == pytest.approx(3, abs=0.1)


def far_below_a_thin_peak(a, b):
    return np.logaddexp(
        -0.5 * ((a + 5) ** 2 + b**2), 200 - 0.5 * ((a - 5) ** 2 + ((b - a**2 / 9) / 0.01) ** 2)
    )


def test_chains_and_integrals_far_below_the_peak_are_not_converged(offer):
    offer(lost=lambda target, rng: bat.plugin.Draws(rng.normal([-5, 0], 1, (4, 1000, 2))))
    model = bat.Model(
        lambda a, b: np.where(a < 0, -0.5 * ((a + 5) ** 2 + b**2), far_below_a_thin_peak(a, b)),
        {"a": (-12, 12), "b": (-12, 12)},
        compile=False,
    )
    assert {
        found.code for found in quietly(bat.sample, model, "lost", seed=1).findings if found.is_problem
    } == {"missed_mode"}

    class Lost:
        @bat.plugin.hookimpl
        def batcore_integrators(self):
            return {"lost": lambda target, rng: bat.plugin.Integral(math.log(2 * math.pi / 24**2), 0.001)}

    bat.register(Lost())
    with pytest.warns(bat.ConvergenceWarning, match=r"missed the mode near a=(4\.[89]|5)"):
        bat.evidence(model, "lost", seed=1)


@pytest.mark.parametrize("backend", ["minuit", "scipy"])
@pytest.mark.parametrize("curve", [lambda x, a, b, c: a * b * x + c, lambda x, a, b, c: (a + b) * x + c])
def test_a_combination_that_the_data_do_not_fix_is_named(curve, backend):
    fit = bat.GraphFit(curve, X, 6 * X + 0.01 * np.cos(7 * X), 0.01)
    model = bat.Model(fit, {"a": (0.1, 10), "b": (0.1, 10), "c": (-5, 5)}, compile=False)
    with pytest.warns(bat.ConvergenceWarning, match="combination of a and b"):
        mode = bat.find_mode(model, backend, seed=1)
    assert mode.findings[0].quantities == ("a", "b") and min(mode.errors["a"], mode.errors["b"]) > 0.3
    assert mode.errors["c"] < 0.02 and not bat.p_value(model, mode=mode).problems


@pytest.mark.parametrize("backend", ["minuit", "scipy"])
@pytest.mark.parametrize("frequency", [300, 1e4, 1e7])
def test_ripples_do_not_set_the_error(frequency, backend):
    model = bat.Model(
        lambda x, y: -0.5 * (x * x + y * y / 4) + 1e-4 * np.sin(frequency * (x + 0.3 * y)),
        {"x": (-9, 9), "y": (-20, 20)},
        compile=False,
    )
    assert bat.find_mode(model, backend, seed=1).errors == pytest.approx({"x": 1, "y": 2}, rel=0.1)


@pytest.mark.parametrize(("function", "error"), [(lambda x: -abs(x), 0.5), (lambda x: -(x**4), 0.84)])
def test_a_cusp_or_a_flat_top_gets_an_error_near_where_it_has_fallen_by_a_half(function, error):
    found = bat.find_mode(bat.Model(function, {"x": (-30, 40)}, compile=False), seed=1).errors["x"]
    assert error / 2.1 < found < error * 2.1


@pytest.mark.parametrize(
    "likelihood",
    [
        bat.GraphFit(lambda x, a, b: a + b * x, X, X, covariance=np.eye(9) + 0.3),
        bat.GraphFit(lambda x, a: a * x, X, X, lambda x, b: b * x),
        bat.GraphFit(lambda x, a, b: a + b * x**2, X, X, 1.0, sigma_x=0.1),
        bat.CountFit(lambda x, a, b: a + b * x, X, np.arange(9)) + (lambda a: -a),
        bat.HistogramFit(lambda x, a, b: a + b * x, X, np.arange(8)),
        bat.EfficiencyFit(lambda x, a, b: a * b / x, X, np.arange(9), 8),
    ],
    ids=repr,
)
@given(st.floats(0.1, 0.9), st.floats(0.1, 0.9))
def test_the_residuals_and_the_rest_make_the_likelihood(likelihood, a, b):
    model = bat.Model(likelihood, {"a": (0, 1), "b": (0, 1)}, log_prior=lambda b: -b)
    residuals = Residuals(model, coordinates_of(parameters_of(model)))
    rest, *pulls = residuals.values(np.array([[a, b]]))[0]
    assert len(pulls) >= 8 and rest - np.sum(np.square(pulls)) / 2 == pytest.approx(likelihood(a=a, b=b) - b)


def test_a_gaussian_that_is_far_too_wide_for_its_peak_lends_it_no_mass():
    from batcore.audit.missed_modes import least_log_mass
    from batcore.plugin import Peak
    from batcore.plugin.screening import prepare

    model = bat.Model(lambda x: -0.5e16 * np.sum(x**2), {"x": bat.Normal(0, 1, size=100)}, compile=False)
    posterior = prepare(model)
    peak = Peak(np.zeros(100), np.eye(100), posterior.unconstrained.log_density(np.zeros((1, 100)))[0])
    assert least_log_mass(posterior, np.random.default_rng(1), peak) <= 100 * np.log(1e-8)


def slanted(rng, dim, decades):
    return np.linalg.qr(rng.normal(size=(dim, dim))).Q * 10 ** rng.uniform(*decades, dim)


@pytest.mark.parametrize(("seed", "dim"), [(1, 6), (87, 3), (93, 3)])
def test_the_mode_is_found_in_a_valley_so_thin_that_a_single_climb_stops_short(seed, dim):
    whitening = slanted(np.random.default_rng(seed), dim, (0, 6))
    priors = {"z": bat.Uniform(-7, 10, size=dim)}
    model = bat.Model(lambda z: -0.5 * np.square(z @ whitening).sum(), priors, compile=False)
    mode = bat.find_mode(model, seed=1)
    assert np.linalg.norm(mode.values["z"] @ whitening) < 0.03
    assert mode.errors["z"] == pytest.approx(np.linalg.norm(np.linalg.inv(whitening), axis=0), rel=0.05)


@given(st.integers(0, 1000), st.integers(1, 6), st.floats(0, 3))
def test_a_climb_reaches_the_top_of_a_gaussian_whose_widths_span_three_decades(seed, dim, widest):
    rng = np.random.default_rng(seed)
    whitening = slanted(rng, dim, (widest, widest + 3))
    climbs = ascend(
        lambda z: -0.5 * np.square(z @ whitening).sum(axis=1),
        rng.normal(size=(2, dim)),
        steps=100,
        tolerance=1e-6,
    )
    assert climbs.values.min() > -1e-4


@pytest.mark.parametrize("hole", [np.nan, -np.inf])
@pytest.mark.parametrize("center", [0.5, 30.0], ids=["beside the draws", "far from them"])
def test_a_hole_in_the_compiled_form_alone_is_found_and_the_run_repeated(monkeypatch, center, hole):
    from batcore.plugin import term

    def likelihood(x):
        return np.logaddexp(-0.5 * (x / 0.3) ** 2, -0.5 * ((x - center) / 0.3) ** 2)

    def faulty(x):
        return np.where(np.abs(x - center) < min(center / 2, 2), hole, likelihood(x))

    compile_box = term.compile_box
    monkeypatch.setattr(
        term, "compile_box", lambda box: compile_box(type(box)(faulty, box.layout, {}, box.role))
    )
    with pytest.warns(bat.CompileWarning, match="when compiled"):
        result = bat.sample(bat.Model(likelihood, {"x": (-100, 100)}), "mixture", draws=2000, seed=1)
    assert (
        abs(result["x"].mean - center / 2) < 4 * result["x"].mean_error and not result.info["nan_rejections"]
    )


@pytest.mark.parametrize("error", [1.0, 0.01])
def test_the_evidence_of_a_hierarchy_that_is_written_with_log_prior(error):
    y = np.array([2.1, 3.4, 1.2, 4.0, 2.9])
    model = bat.Model(
        lambda theta: np.sum(stats.norm.logpdf(y, theta, error)),
        {"mu": bat.Normal(0, 10), "tau": (0, 5), "theta": bat.Uniform(-100, 100, size=5)},
        log_prior=lambda theta, mu, tau: np.sum(stats.norm.logpdf(theta, mu, tau)),
    )
    density = lambda tau: stats.multivariate_normal.pdf(y, cov=100 + (tau**2 + error**2) * np.eye(5)) / 5  # noqa: E731
    found = bat.evidence(model, seed=1)
    if error == 1:
        assert [f.code for f in quietly(bat.find_mode, model, seed=1).findings][:1] == ["no_maximum"]
    assert abs(found.log_evidence - math.log(integrate.quad(density, 0, 5)[0])) < 4 * found.error < 0.2


def test_errors_against_a_wall_and_beside_a_step_are_widened_without_an_alarm():
    def walled(a, b, c):
        return -50 * ((a - 1) ** 2 + (b - 1) ** 2 + (c - 1) ** 2) if a + b + c < 2 else -np.inf

    mode = bat.find_mode(bat.Model(walled, dict.fromkeys("abc", (0, 2)), compile=False), seed=1)
    assert mode.errors["a"] == pytest.approx(0.1 * math.sqrt(2 / 3), rel=0.5)
    step = bat.GraphFit(lambda x, t: np.where(x < t, 0, 3), X, np.where(X < 2.2, 0, 3), 1)
    # Any t between two points, which are 0.5 apart, fits equally well.
    assert 0.1 < bat.find_mode(bat.Model(step, {"t": (1, 5)}, compile=False), seed=1).errors["t"] < 1.5
