import numpy as np
import pytest

import batcore as bat

pytestmark = pytest.mark.parametrize("backend", ["minuit", "scipy"])


def test_no_jacobian_leaks_in_and_fixed_parameters_are_given_back(backend):
    mode = bat.find_mode(
        bat.Model(lambda x, y: -0.5 * (x - y) ** 2, {"x": (9, 12), "y": 10}), backend, seed=1
    )
    assert mode.values == pytest.approx({"x": 10, "y": 10}, abs=1e-4) and mode.errors == pytest.approx(
        {"x": 1}, rel=0.01
    )
    assert (mode.log_likelihood, mode.log_posterior) == pytest.approx((0, -np.log(3)), abs=1e-8)


@pytest.mark.parametrize("compile", [True, False])
def test_extreme_scales(backend, compile):
    means, widths = np.array([3e-25, 1e10, 83.633, 2459000.5]), np.array([1e-26, 1e8, 1e-3, 1e-3])
    prior = bat.Uniform([0, 0, 83, 2459000], [1e-24, 2e10, 84, 2459001])
    model = bat.Model(lambda x: -0.5 * np.sum(((x - means) / widths) ** 2), {"x": prior}, compile=compile)
    mode = bat.find_mode(model, backend, seed=1)
    assert np.abs((mode.values["x"] - means) / widths).max() < 1e-3
    assert mode.errors["x"] / widths == pytest.approx(1, rel=0.01)


def test_covariance_of_a_correlated_gaussian_with_its_prior(backend):
    precision = np.array([[2.0, 1.5], [1.5, 2.0]])
    model = bat.Model(lambda x: -0.5 * x @ precision @ x, {"x": bat.Normal(0, 1, size=2)}, compile=False)
    assert bat.find_mode(model, backend, seed=1).covariance == pytest.approx(
        np.linalg.inv(precision + np.eye(2)), rel=0.01
    )


def test_a_mode_on_a_bound_is_exactly_there_and_keeps_its_error(backend):
    mode = bat.find_mode(
        bat.Model(lambda x: -0.5 * (x + 1) ** 2, {"x": (0, 10)}, compile=False), backend, seed=1
    )
    assert (mode.values, mode.at_bound) == ({"x": 0}, {"x": "lower"}) and mode.errors["x"] == pytest.approx(
        1, rel=0.01
    )


def test_the_highest_of_many_peaks_is_found_from_a_start_on_another(backend):
    model = bat.Model(lambda x: 5 * np.cos(3 * (x - 20)) - 0.05 * abs(x - 20), {"x": (-50, 50)})
    assert bat.find_mode(model, backend, start={"x": -20}, seed=1).values["x"] == pytest.approx(20, abs=1e-3)


def test_a_mode_against_a_constraint_reports_the_users_own_likelihood(backend):
    model = bat.Model(
        lambda a, b: -0.5 * ((a - 2) ** 2 + b**2),
        {"a": (-5, 5), "b": (-5, 5)},
        log_prior=lambda a, b: 7.0 if a < b else -np.inf,
        compile=False,
    )
    mode = bat.find_mode(model, backend, seed=1)
    assert mode.values == pytest.approx({"a": 1, "b": 1}, abs=0.01) and mode.log_likelihood == pytest.approx(
        -1, abs=1e-4
    )


def test_a_result_serves_as_the_start(backend):
    model = bat.Model(lambda x: 3 * np.log(x) - x, {"x": (0, 30)}, compile=False)
    result = bat.Result.from_draws({"x": np.random.default_rng(1).gamma(4, size=(2, 500))})
    assert bat.find_mode(model, backend, start=result, seed=1).values["x"] == pytest.approx(3, abs=1e-3)


def test_running_out_of_calls_is_reported(backend):
    model = bat.Model(
        lambda a, b: -100 * (b - a**2) ** 2 - (1 - a) ** 2, {"a": (-2, 2), "b": (-2, 2)}, compile=False
    )
    with pytest.warns(bat.ConvergenceWarning, match="limit of"):
        assert not bat.find_mode(model, backend, max_evaluations=2, seed=1).converged
