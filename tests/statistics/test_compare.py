"""Model probabilities, Bayes factors and R against exact answers."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import batcore as bat
from reference import RANGES, exact_answers, paper_model


def known(**logs):
    return {name: bat.Evidence(*np.append(value, 0.0)[:2]) for name, value in logs.items()}


def test_tiny_evidences_are_compared_in_logarithms():
    models = [
        bat.Model(lambda x: 0.0, {"x": (0, 1)}, log_evidence=z, name=n)
        for n, z in [("a", -5000), ("b", -5003)]
    ]
    comparison = bat.compare(models)
    assert comparison.bayes_factor("a", "b") == pytest.approx(20.09, abs=0.01)
    assert comparison.probabilities == pytest.approx({"a": 0.953, "b": 0.047}, abs=1e-3)
    assert bat.compare(models, prior={"b": 20.0855, "a": 1}).probabilities["a"] == pytest.approx(
        0.5, abs=1e-5
    )


def test_a_bayes_factor_beyond_floats_keeps_its_logarithm():
    comparison = bat.compare(known(a=0.0, b=(-2000.0, 0.1), c=-np.inf))
    factor = pickle.loads(pickle.dumps(comparison.bayes_factor("a", "b")))
    assert (factor, factor.log_value, factor.log_error) == (np.inf, 2000, 0.1)
    assert "exp(-2000.00 ± 0.10)" in repr(comparison)
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["probabilities"]["c"] == 0


@given(st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=6), st.floats(-1e4, 1e4))
def test_probabilities_add_to_one_and_ignore_a_common_factor(logs, offset):
    first, second = (
        list(bat.compare([bat.Evidence(z + shift, 0.0) for z in logs]).probabilities.values())
        for shift in (0, offset)
    )
    assert sum(first) == pytest.approx(1) and first == pytest.approx(second, abs=1e-9)


def test_errors_match_the_scatter_of_the_evidences():
    logs, errors = np.array([0.0, -0.5, -2.0]), np.array([0.02, 0.05, 0.01])
    comparison = bat.compare(dict(zip("abc", map(bat.Evidence, logs, errors), strict=True)))
    weights = np.exp(np.random.default_rng(1).normal(logs, errors, (40_000, 3)))
    scatter = (weights / weights.sum(axis=1, keepdims=True)).std(axis=0)
    assert list(comparison.errors.values()) == pytest.approx(scatter, rel=0.02)


def test_discovery():
    comparison = bat.compare(known(null=(0.0, 0.01), other=0.0, signal=10.0))
    assert comparison.discovery("null", 6e-5) and not comparison.discovery(["null", "other"], 6e-5)
    with pytest.warns(bat.ConvergenceWarning, match="too close"):
        comparison.discovery("null", 4.55e-5)
    with pytest.raises(bat.UnknownNameError, match="Did you mean 'null'"):
        comparison.discovery("nul", 0.01)
    with pytest.raises(bat.InputError, match="threshold"):
        comparison.discovery("null", 5)


@pytest.mark.parametrize("data", ["spectrum", pytest.param("counts", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_papers_model_probabilities(data):
    comparison = bat.compare([paper_model(label, data) for label in RANGES], p_values=False, seed=1)
    for label, probability in comparison.probabilities.items():
        exact = exact_answers(label, data)["model_probability"]
        # The exact ln Z are good to 0.001.
        assert abs(probability - exact) < 4 * np.hypot(comparison.errors[label], 0.001 * exact)
        assert comparison.errors[label] < 0.02 * exact


def counting(signal, counts=7):
    fit = bat.CountFit(lambda x, s, b: s + b, [0], [counts])
    return bat.Model(fit, {"s": signal, "b": bat.Gamma(9, 1 / 3)})


def exact_likelihood(s):
    return integrate.quad(lambda b: stats.poisson.pmf(7, s + b) * stats.gamma.pdf(b, 9, scale=1 / 3), 0, 30)[
        0
    ]


def test_results_and_models_mix_and_p_values_stand_beside_them():
    models = {"null": counting(0), "signal": bat.sample(counting((0, 20)), draws=5000, seed=1)}
    comparison = bat.compare(models, seed=1)
    factor = comparison.bayes_factor("signal", "null")
    assert (
        abs(factor - integrate.quad(exact_likelihood, 0, 20)[0] / 20 / exact_likelihood(0)) < 4 * factor.error
    )
    assert comparison.p_values["null"].value < 0.2 < comparison.p_values["signal"].value
    with ThreadPoolExecutor(2) as executor:
        shared = bat.compare(models, seed=1, executor=executor)
    assert repr(shared) == repr(comparison) and shared.probabilities == comparison.probabilities


def test_doubts_are_passed_on():
    with pytest.warns(bat.ConvergenceWarning, match="different data"):
        bat.compare([counting(0, n).replace(priors={"b": 3}) for n in (7, 8)], p_values=False)
    with pytest.warns(bat.ConvergenceWarning, match="heavy"):
        assert not bat.compare([bat.Evidence(0.0, 0.1, ("heavy weights",)), bat.Evidence(1.0, 0.0)]).converged


@pytest.mark.parametrize(
    ("models", "keywords", "message"),
    [
        (known(a=0), {}, "at least two"),
        (counting(0), {}, "list or a dict"),
        ([bat.Evidence(0, 0, name="a")] * 2, {}, "Two models are named"),
        ({"a": 1, "b": 2}, {}, "must be a Model"),
        (known(a=0, b=0), {"prior": [1]}, "one probability for each"),
        (known(a=0, b=0), {"prior": [1, -1]}, "none negative"),
        (known(a=0, b=0), {"prior": {"a": 1, "c": 1}}, "no model"),
        (known(a=-np.inf, b=-np.inf), {}, "impossible"),
        ({"a": counting(0), "b": counting(bat.Flat())}, {}, "'b' needs proper priors.*'s'"),
    ],
)
def test_bad_arguments_are_named(models, keywords, message):
    with pytest.raises(bat.InputError, match=message):
        bat.compare(models, **keywords)


def test_the_ratio_integrates_the_other_parameters_out():
    values = [0.0, 4.0, 16.0]
    scan = bat.likelihood_ratio(counting(bat.Flat()), 0, "s", values, seed=1)
    exact = np.array([exact_likelihood(s) for s in values]) / exact_likelihood(0)
    assert np.all(np.abs(scan.ratio - exact) <= 4 * scan.error) and np.all(scan.error < 0.02 * exact)


def test_disfavoured_ranges_are_interpolated_on_both_sides():
    model = bat.Model(lambda mu: -abs(mu - 1), {"mu": (-9, 9)})
    scan = bat.likelihood_ratio(model, model.replace(priors={"mu": 1}), "mu", np.arange(6.0, -6, -1))
    assert np.ravel(scan.disfavoured()) == pytest.approx([-5, 1 - np.log(10), 1 + np.log(10), 6])
    assert scan.disfavoured(cut=1e-9) == [] and "-5.0 to -1.3, 3.3 to 6.0" in repr(scan)


def test_a_value_that_the_data_rule_out_has_a_ratio_of_zero():
    fit = bat.CountFit(lambda x, s, b: s * b, [0], [2])
    scan = bat.likelihood_ratio(bat.Model(fit, {"s": (0, 9), "b": (1, 2)}), 1, "s", [0, 1], seed=1)
    assert list(scan.ratio) == [0, 1] and scan.disfavoured() == [(0, 0)]


def test_the_scanned_parameter_must_exist_and_be_a_scalar():
    model = bat.Model(lambda mass, v: 0.0, {"mass": (0, 1), "v": bat.Normal(0, 1, size=2)})
    with pytest.raises(bat.UnknownNameError, match="Did you mean 'mass'"):
        bat.likelihood_ratio(model, 0, "mas", [1])
    with pytest.raises(bat.InputError, match="vector"):
        bat.likelihood_ratio(model, 0, "v[0]", [1])
