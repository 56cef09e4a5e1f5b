"""Likelihoods of one flat vector."""

import numpy as np
import pytest

import batcore as bat
from batcore.model.model import parameters_of
from batcore.plugin import Target, vector

X, Y = np.array([-1.0, 0.0, 1.0]), np.array([0.5, 1.0, 3.0])
PRIORS = {"slope": (-9, 9), "offset": (-9, 9)}


def log_prob(theta, x, y, *, sigma):
    slope, offset = theta
    if abs(slope) > 8:
        return -np.inf, None
    return -0.5 * np.sum((y - slope * x - offset) ** 2) / sigma**2, slope + offset


def derived(function, **settings):
    model = bat.from_vector(function, {"a": (0, 1)}, **settings)
    return parameters_of(model).derived({"a": np.linspace(0, 1, 200).reshape(2, 100)})


def test_a_function_for_emcee_compiles_and_gives_the_exact_posterior():
    model = bat.from_vector(log_prob, PRIORS, args=(X, Y), kwargs={"sigma": 0.5}, name="line")
    result = bat.sample(model, draws=2000, seed=1)
    assert result.info["compiled"] and result.converged and result.name == "line"
    for name, mean, std in (("slope", 1.25, 0.5 / 2**0.5), ("offset", 1.5, 0.5 / 3**0.5)):
        assert abs(result[name].mean - mean) < 4 * result[name].mean_error
        assert abs(result[name].std - std) < 4 * result[name].std_error
    np.testing.assert_allclose(result.draws["blob0"], result.draws["slope"] + result.draws["offset"])
    assert result.mode["blob0"] == pytest.approx(2.75, abs=1e-3)


def test_the_vector_follows_the_priors_with_arrays_tuples_and_fixed_values():
    priors = {"z": (0, 9), "v": bat.Uniform(0, 9, size=2), "k": 7, ("p", "q"): bat.Normal(0, 1, size=2)}
    model = bat.from_vector(lambda theta: theta @ 10.0 ** np.arange(6), priors, compile=True)
    assert model.likelihood(q=5, p=4, k=7, v=np.array([2, 3]), z=1) == 547321
    assert Target(model).is_compiled


def test_compiled_extra_values_are_those_of_the_function(monkeypatch):
    def function(theta):
        return (-np.inf, None) if theta[0] > 2 else (0.0, theta * [1, 2], {"root": np.sqrt(theta[0])})

    slowly, calls = derived(function), []
    in_turn = vector._Extras._in_turn
    monkeypatch.setattr(vector, "CALLS_A_COMPILATION", 1)
    monkeypatch.setattr(
        vector._Extras, "_in_turn", lambda self, at: calls.append(len(at)) or in_turn(self, at)
    )
    quickly = derived(function)
    assert sum(calls) == vector.CHECKED_DRAWS and list(quickly) == ["blob0", "root"]
    for name, values in slowly.items():
        np.testing.assert_allclose(quickly[name], values)
    assert quickly["blob0"].shape == (2, 100, 2) and quickly["root"][1, -1] == 1


@pytest.mark.parametrize(
    "extra",
    [lambda a: "text", lambda a: np.zeros(500), lambda a: {"a": a}, lambda a: np.log(a), lambda a: [1, [2]]],
)
def test_an_unusable_extra_value_is_left_out_with_a_warning(extra):
    with pytest.warns(bat.BatWarning, match="is left out"):
        assert list(derived(lambda theta: (0.0, extra(theta[0]), theta[0]))) == ["blob1"]


def test_the_line_that_the_error_shows_works():
    def log_like(theta, X, Y):
        return -0.5 * np.sum((Y - theta[0] * X - theta[1]) ** 2)

    with pytest.raises(bat.ModelError) as caught:
        bat.Model(log_like, PRIORS)
    assert str(caught.value).endswith("model = bat.from_vector(log_like, priors, args=(X, Y))")
    assert bat.from_vector(log_like, PRIORS, args=(X, Y)).likelihood(slope=0, offset=1) == -2.125
    with pytest.raises(bat.ModelError) as caught:
        bat.Model(lambda slope, ofset: 0.0, PRIORS)
    assert "from_vector" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": log_prob}, "missing a required argument: 'x'"),
        ({"function": log_prob, "args": X}, "args must be a tuple"),
        ({"function": 3}, "takes a function"),
        ({"function": np.sum, "priors": [(0, 1)]}, "dict by name"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(bat.ModelError, match=message):
        bat.from_vector(**{"priors": PRIORS} | arguments)
