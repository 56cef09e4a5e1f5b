import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import batcore as bat
from batcore.stats import diagnostics
from batcore.stats.rounding import format_value, format_with_error

ODD_NAMES = ["chain", "draw", "lambda", "σ", "a/b", "$x_1", "<b>", "=1+1", "self"]


def autocorrelated(rng, shape, rho):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(shape[0], shape[1] + 1000)))[
        :, 1000:
    ]


def marginal(draws, **keywords):
    return bat.Result.from_draws({"x": draws}, **keywords)["x"]


@pytest.mark.parametrize("length", [2000, 100_000])
def test_ess_and_r_hat_are_arvizs_also_where_long_chains_are_shortened(length):
    chains = np.exp(autocorrelated(np.random.default_rng(1), (4, length), 0.9))
    x, axes = marginal(1e-25 * chains), {"chain_axis": 0, "draw_axis": 1}
    assert x.ess == pytest.approx(diagnostics.array_stats().ess(chains, method="bulk", **axes), rel=0.02)
    assert x.r_hat == pytest.approx(diagnostics.array_stats().rhat(chains, method="rank", **axes), abs=0.002)


def test_monte_carlo_errors_are_the_scatter_between_runs():
    rng = np.random.default_rng(1)
    runs = [marginal(autocorrelated(rng, (4, 3000), 0.8)) for _ in range(100)]
    pulls = [
        [
            x.mean / x.mean_error,
            (x.std - 1) / x.std_error,
            (x.upper_limit() - 1.6449) / x.quantile_error(0.95),
        ]
        for x in runs
    ]
    # The width of 100 pulls is known to 0.07.
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=4 * 0.071)


@given(st.integers(0, 2**32), st.floats(0.01, 0.99), st.sampled_from([1e-25, 1.0, 1e10]))
def test_intervals_hold_their_probability_and_scale_with_the_draws(seed, p, scale):
    draws = np.random.default_rng(seed).gamma(3, size=(2, 500)) * scale
    x = bat.Marginal("x", draws)
    central, smallest = x.central_interval(p), x.smallest_intervals(p)
    assert [*central] == pytest.approx(np.quantile(draws, [(1 - p) / 2, (1 + p) / 2]), rel=1e-12, abs=0)
    assert sum(np.mean((draws >= low) & (draws <= high)) for low, high in smallest) == pytest.approx(
        p, abs=0.003
    )
    assert x.lower_limit(p) == pytest.approx(x.upper_limit(1 - p), rel=1e-9, abs=0)


def test_no_events_seen_gives_a_limit():
    result = bat.sample(bat.Model(lambda s: -s, {"s": (0, 50)}), seed=1)
    s = result["s"]
    assert (s.mode, result.mode["s"], s.at_bound, s.bound_reached) == (0, 0, True, "lower")
    for p, exact in [(0.9, 2.3026), (0.95, 2.9957)]:
        assert abs(s.upper_limit(p) - exact) < 4 * s.quantile_error(p)
    (piece,) = s.smallest_intervals(0.68)
    assert piece.lower == 0 and abs(piece.upper - 1.1394) < 4 * s.quantile_error(0.68)
    assert "s < " in result.summary() and "0.68" in result.to_dict()["parameters"]["s"]["central_intervals"]


def test_a_peak_near_a_bound_is_not_at_it_and_an_upper_bound_gives_a_lower_limit():
    rng = np.random.default_rng(1)
    near = stats.truncnorm(-1, 2, 10).rvs((4, 10_000), random_state=rng)
    result = bat.Result.from_draws(
        {"a": near, "b": -rng.exponential(size=(4, 10_000))}, bounds={"a": (9, 12), "b": (None, 0)}
    )
    assert not result["a"].at_bound and "b > -" in result.summary()


def test_a_parameter_that_the_data_do_not_touch_is_unconstrained():
    result = bat.sample(
        bat.Model(lambda a, b, c: -50 * a**2, {"a": (-1, 1), "b": (0, 1), "c": bat.Exponential(1)}),
        draws=10_000,
        seed=1,
    )
    assert [result[name].unconstrained for name in "abc"] == [False, True, True]
    assert "close to the prior: b, c." in result.summary() and "c <" not in result.summary()


def test_digits_follow_each_posteriors_width():
    exact = stats.norm.ppf((np.random.default_rng(1).permutation(20_000) + 0.5) / 20_000)
    text = bat.Result.from_draws({"a": 3.2e-26 + 0.15e-26 * exact, "m": 91187.6 + 2.1 * exact}).summary()
    assert all(f" {figure} " in text for figure in ("3.20e-26", "1.5e-27", "91187.6", "2.1"))


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_rounding_keeps_a_tenth_of_the_width(value, width):
    assert abs(float(format_value(value, width)) - value) <= 0.051 * width + 1e-15 * abs(value)


def test_a_value_and_its_error_share_their_notation():
    assert format_with_error(0.2020123, 6.3e-5) == "0.202012 ± 0.000063"


def test_other_levels_on_request():
    summary = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=5000)}).summary([0.5, 0.997])
    assert "99.7 %" in summary and "68 %" not in summary
    assert list(summary.to_dict()["parameters"]["x"]["smallest_intervals"]) == ["0.5", "0.997"]


def test_odd_names_stay_text_through_sampling_json_and_html():
    model = bat.Model(lambda **p: -0.5 * sum(v**2 for v in p.values()), dict.fromkeys(ODD_NAMES, (-5, 5)))
    result = bat.sample(model, draws=2000, seed=1).derive(twice=lambda **p: 2 * p["self"])
    assert list(json.loads(json.dumps(result.to_dict(), allow_nan=False))["parameters"]) == [
        *ODD_NAMES,
        "twice",
    ]
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_a_result_cannot_be_changed_and_shares_nothing_with_its_input():
    given = np.random.default_rng(1).normal(size=(2, 1000, 2))
    result = bat.Result.from_draws({"v": given})
    given[:] = 0
    assert result["v[1]"].std > 0.9 and result.correlation() == pytest.approx(
        np.corrcoef(result.draws["v"].reshape(-1, 2).T)
    )
    with pytest.raises(ValueError, match="read-only"):
        result.draws["v"][0] = 1
    with pytest.raises(TypeError, match="read-only"):
        result.draws["w"] = given
    assert pickle.loads(pickle.dumps(result.summary())) == result.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: marginal([1.0, np.nan]), r"'x' hold nan at \[1\]"),
        (lambda: marginal([1.0, 2.0], bounds={"x": (0, 1)}), "outside its bounds"),
        (lambda: marginal([1.0], bounds={"y": (0, 1)}), "bounds for 'y'"),
        (lambda: bat.Result.from_draws({"a": np.ones(3), "b": np.ones(4)}), "same"),
        (lambda: marginal(np.ones((2, 9, 2))), "is a vector"),
        (lambda: marginal([1.0, 2.0]).central_interval(68), "such as 0.68"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(bat.InputError, match=message):
        call()


def test_quantiles_of_very_many_draws_still_use_them_all():
    draws, levels = np.random.default_rng(1).normal(size=(2, 700_000)), [0, 1e-5, 0.05, 0.5, 0.999, 1]
    x = bat.Marginal("x", draws)
    assert x.quantile(levels) == pytest.approx(np.quantile(draws, levels), abs=x.quantile_error(0.5) / 10)
    assert [*x.smallest_intervals(0.68)[0]] == pytest.approx([-0.994, 0.994], abs=0.02)


def test_the_summary_names_the_largest_of_many_modes_and_wraps_their_intervals():
    rng, shares = np.random.default_rng(3), np.arange(3, 13) / 75
    x = 10 * rng.choice(10, (4, 10_000), p=shares) + rng.normal(0, 0.2, (4, 10_000))
    result = bat.Result.from_draws({"x": x})
    summary = result.summary([0.9])
    (line,) = (line for line in summary.splitlines() if line.startswith("x has 10 separate modes, of which"))
    assert [round(float(part.split()[0].rstrip(".,"))) for part in line.split("near")[1:]] == [
        90,
        80,
        70,
        60,
        50,
        40,
    ]
    assert summary.count("[") == 1 + len(result["x"].smallest_intervals(0.9)) > 8
    assert max(line.count("[") for line in summary.splitlines()) == 5


def test_the_summary_says_when_the_global_mode_is_far_from_the_draws():
    """In a funnel with 12 members the mode of v is at -6, and its marginal is a standard normal."""
    priors = {"v": bat.Normal(0, 1), "x": bat.Uniform(-90, 90, size=12)}
    result = bat.sample(
        bat.Model(lambda v, x: -0.5 * np.sum(x**2) * np.exp(-v) - 6 * v, priors), draws=20_000, seed=1
    )
    assert result.mode["v"] == pytest.approx(-6, abs=0.01)
    assert "The global mode lies far from the draws of v:" in result.summary()
