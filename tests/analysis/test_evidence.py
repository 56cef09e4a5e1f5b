import warnings

import numpy as np
import problems
import pytest
from scipy import stats

import batcore as bat

EXACT = ["importance", "mixture", "mean", "cubature", "vegas"]
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def measured(x):
    return -0.5 * x**2 - LOG_ROOT_TWO_PI


CASES = {
    "wide prior": (bat.Model(measured, {"x": (-100, 100)}), -np.log(200)),
    "tiny": (
        bat.Model(lambda x: measured(x) - 5000, {"x": bat.Normal(1, 2)}),
        stats.norm(1, np.sqrt(5)).logpdf(0) - 5000,
    ),
    "disc": (
        bat.Model(lambda x, y: 0.0 if x**2 + y**2 < 1 else -np.inf, {"x": (-3, 3), "y": (-3, 3)}),
        np.log(np.pi / 36),
    ),
    "constraint": (
        bat.Model(
            lambda a, b: np.log(b),
            {"a": (0, 1), "b": (0, 1)},
            log_prior=lambda a, b: 0.0 if a < b else -np.inf,
        ),
        np.log(2 / 3),
    ),
}


@pytest.mark.parametrize("backend", EXACT)
@pytest.mark.parametrize("case", CASES)
def test_within_four_errors_of_the_exact_value(backend, case):
    model, exact = CASES[case]
    found = bat.evidence(model, backend, evaluations=200_000, seed=1)
    assert abs(found.log_evidence - exact) < 4 * found.error + 1e-9 and found.error < 0.02


@pytest.mark.parametrize("backend", [*EXACT, "laplace"])
def test_a_narrow_peak_beside_a_broad_one_is_counted_or_doubted(backend):
    def likelihood(x, y):
        return np.logaddexp(
            measured(x) + measured(y), measured((x - 5) / 1e-3) + measured((y - 5) / 1e-3) + np.log(1e6)
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bat.ConvergenceWarning)
        model = bat.Model(
            lambda x, y: np.logaddexp(
                likelihood(x, y), -np.log1p(((x - 5) ** 2 + (y - 5) ** 2) / 0.05**2) * 2
            ),
            {"x": (-10, 10), "y": (-10, 10)},
        )
        found = bat.evidence(model, backend, seed=1)
    exact = np.log((2 + np.pi * 0.05**2) / 400)
    assert found.converged or backend == "mean"
    assert not found.converged or abs(found.log_evidence - exact) < 4 * found.error + 1e-4


def test_sampled_mean_knows_when_it_has_too_few_hits():
    model = bat.Model(lambda x: np.sum(measured(x / 0.01)), {"x": bat.Uniform(-1, 1, size=4)})
    with pytest.warns(bat.ConvergenceWarning, match="only"):
        assert not bat.evidence(model, "mean", evaluations=100_000, seed=1).converged


def test_a_forest_of_modes_is_summed_or_doubted():
    model = bat.Model(lambda x: 30 * np.sum(np.cos(x)), {"x": bat.Uniform(-19 * np.pi, 19 * np.pi, size=3)})
    with pytest.warns(bat.ConvergenceWarning):
        assert not bat.evidence(model, seed=1, evaluations=50_000).converged


def test_laplace_is_exact_for_a_gaussian_and_marked_as_an_approximation():
    model, exact = CASES["tiny"]
    found = bat.evidence(model, "laplace", seed=1)
    assert (
        found.log_evidence == pytest.approx(exact, abs=1e-3)
        and found.approximate
        and "approximation" in str(found)
    )


def test_posterior_draws_help_and_those_of_another_model_are_refused():
    result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 500))})
    found = bat.evidence(CASES["wide prior"][0], result=result, seed=1)
    assert abs(found.log_evidence + np.log(200)) < 4 * found.error
    with pytest.raises(bat.InputError, match="another model"):
        bat.evidence(CASES["disc"][0], result=result)


def test_a_samplers_evidence_is_divided_by_the_mass_that_the_constraint_leaves():
    model, exact = CASES["constraint"]
    found = bat.sample(model, "mixture", draws=20_000, seed=1).evidence
    assert abs(found.log_evidence - exact) < 4 * found.error < 0.02


def test_an_analytic_value_wins_and_a_model_without_free_parameters_has_one():
    assert bat.evidence(bat.Model(measured, {"x": (0, 1)}, log_evidence=-7.5)).log_evidence == -7.5
    assert bat.evidence(bat.Model(measured, {"x": 1.0})).log_evidence == measured(1.0)


@pytest.mark.parametrize("backend", [*EXACT, "laplace"])
def test_an_improper_prior_is_refused_by_name(backend):
    with pytest.raises(bat.ModelError, match="'x' is Flat"):
        bat.evidence(bat.Model(measured, {"x": bat.Flat()}), backend)


@pytest.mark.parametrize("backend", ["importance", "mixture"])
def test_the_aliases_of_a_period_are_all_counted(backend):
    rng = np.random.default_rng(1)
    t = np.sort(rng.choice(120, 22, replace=False)) - 60 + rng.normal(0, 0.03, 22)
    y = rng.normal(4 * np.sin(2 * np.pi * t / 4.23 + 1), 2)

    def wave(t, a, b, period):
        return a * np.sin(2 * np.pi * t / period) + b * np.cos(2 * np.pi * t / period)

    priors = {"a": bat.Normal(0, 5), "b": bat.Normal(0, 5), "period": bat.LogUniform(0.6, 50)}
    found = bat.evidence(bat.Model(bat.GraphFit(wave, t, y, 2), priors), backend, evaluations=100_000, seed=1)
    # The amplitudes are linear and Gaussian, which leaves a sum over the period.
    phases = 2 * np.pi * t / np.geomspace(0.6, 50, 40_000)[:, None]
    design = np.stack([np.sin(phases), np.cos(phases)], axis=1) / 2
    precision, pull = design @ design.mT + np.eye(2) / 25, design @ y / 2
    gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1) - np.linalg.slogdet(
        25 * precision
    )[1]
    exact = stats.norm.logpdf(y, 0, 2).sum() + np.log(np.mean(np.exp(gain / 2)))
    assert abs(found.log_evidence - exact) < 4 * found.error + 1e-3


def test_importance_keeps_refining_while_a_valley_has_a_thin_end():
    # With this seed a heavy weight makes the efficiency look settled; stopping there is over five errors low.
    problem = problems.rosenbrock()
    found = bat.evidence(problem.model(), "importance", seed=131)
    assert found.converged and abs(found.log_evidence - problem.log_evidence) < 4 * found.error
