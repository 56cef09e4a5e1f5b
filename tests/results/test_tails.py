"""A tail spoils the figures that rest on it, and no others."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from scipy import stats

import batcore as bat


def codes(result):
    return [(finding.code, finding.quantities) for finding in result.findings]


def inverse(seed=1):
    a = np.random.default_rng(seed).normal(1, 1, (4, 2000))
    return bat.Result.from_draws({"a": a}).derive(inverse=lambda a: 1 / a)


def test_the_inverse_of_a_quantity_near_zero_has_intervals_but_no_moments():
    result = inverse()
    found = result["inverse"]
    assert result.converged and codes(result) == [("heavy_tail", ("inverse",))]
    assert result["a"].moments_reliable and not found.moments_reliable
    assert found.std_error >= found.std and found.mean_error > 3 * found.std / np.sqrt(found.draws.size)
    for level in (0.5, 0.84):
        exact = 1 / stats.norm(1, 1).isf(level - stats.norm.cdf(-1))
        assert abs(found.quantile(level) - exact) < 4 * found.quantile_error(level)
    rows = {line.split()[0]: line for line in reversed(result.summary().splitlines()) if line}
    assert (rows["a"].count("?"), rows["inverse"].count("?")) == (0, 2) and "Unreliable" in rows["?"]
    assert json.loads(json.dumps(result.to_dict()))["parameters"]["inverse"]["moments_reliable"] is False


@pytest.mark.parametrize(
    ("density", "is_reliable"),
    [
        (stats.cauchy(), False),
        (stats.t(1.5), False),
        (stats.invgamma(1.2, scale=1e-30), False),
        (stats.lognorm(3), False),
        (stats.t(6), True),
        (stats.chi2(1), True),
        (stats.lognorm(0.7), True),
        (stats.loguniform(1, 1e12), True),
        (stats.bernoulli(0.001), True),
    ],
)
def test_only_heavy_tails_are_marked(density, is_reliable):
    result = bat.Result.from_draws({"x": density.rvs((4, 5000), random_state=1)})
    assert result["x"].moments_reliable == is_reliable


def test_the_widened_error_covers_the_mean_where_there_is_no_variance():
    rng, density = np.random.default_rng(1), stats.pareto(1 / 0.7)
    runs = [bat.Result.from_draws({"x": density.rvs((4, 1000), random_state=rng)})["x"] for _ in range(60)]
    # Two errors should cover 95 %. More than 9 misses in 60 then happen once in 1,400 seeds.
    assert sum(abs(x.mean - density.mean()) > 2 * x.mean_error for x in runs) <= 9


def test_the_marks_reach_plots_and_reports(tmp_path):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    result = bat.Result.from_draws({"x": stats.pareto(1.6).rvs((4, 5000), random_state=1)})
    ax = bat.plot.marginal(result, "x", ax=Figure().add_subplot())
    assert "mean (unreliable)" in [text.get_text() for text in ax.get_legend().get_texts()]
    bat.write_report(result, tmp_path)
    header, row = (tmp_path / "summary.csv").read_text().splitlines()
    assert header.endswith(",moments_reliable") and row.lower().endswith(",false")


@pytest.fixture(scope="module")
def alias():
    def log_likelihood(period, a):
        main = -0.5 * ((period - 3) / 0.001) ** 2 - 1e4 * a**2
        return np.logaddexp(main, np.log(1e-8) - 0.5 * ((period - 30) / 0.01) ** 2 - 1e4 * (a - 3) ** 2)

    return bat.sample(
        bat.Model(log_likelihood, {"period": (0.1, 100), "a": (-5, 5)}), "mixture", draws=20_000, seed=1
    )


def test_a_light_far_alias_spoils_the_rms_and_leaves_the_intervals(alias):
    period = alias["period"]
    assert alias.converged and not period.moments_reliable and "do not quote" not in alias.summary()
    assert abs(period.std - np.sqrt(1e-6 + 1e-7 * 27**2)) < 2 * period.std_error < 0.03
    assert abs(period.quantile(0.84) - stats.norm(3, 0.001).ppf(0.84)) < 4 * period.quantile_error(0.84)


def test_a_function_of_a_quantity_with_a_far_tail_is_marked_too(alias):
    result = alias.derive(twice=lambda period: 2 * period, long=lambda period: period > 3, one=lambda: 1.0)
    assert result["twice"].std_error == pytest.approx(2 * alias["period"].std_error)
    assert result["long"].moments_reliable and result["one"].moments_reliable


@pytest.mark.parametrize("suffix", ["nc", "root"])
def test_the_marks_survive_saving(alias, tmp_path, suffix):
    if suffix == "root":
        pytest.importorskip("uproot")
    result = alias.derive(inverse=lambda a: 1 / a)
    result.save(tmp_path / f"fit.{suffix}")
    for loaded in (
        bat.load(tmp_path / f"fit.{suffix}"),
        pickle.loads(pickle.dumps(dataclasses.replace(result, model=None))),
    ):
        assert loaded.findings == result.findings
        for name in ("period", "inverse"):
            assert not loaded[name].moments_reliable and loaded[name].std_error == result[name].std_error


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_that_was_visited_a_few_times_spoils_its_limit(sign):
    rng = np.random.default_rng(1)
    s = rng.exponential(size=(4, 20_000)) % 2.8
    for chain in range(4):
        s[chain, 4000 * chain + 500 : 4000 * chain + 1900] = 2.8 + rng.exponential(size=1400)
    result = bat.Result.from_draws({"s": sign * s}, bounds={"s": (0, None) if sign > 0 else (None, 0)})
    assert result.converged and ("tail_ess", ("s",)) in codes(result) and "unreliable" in result.notes[-1]
    assert "95 % !" in result.summary() and "!" not in result.summary(limit_probability=0.6)


def test_each_printed_interval_is_judged_by_the_draws_beyond_it():
    result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 1000))})
    text = result.summary([0.99, 0.999])
    assert not result.findings and "99.9 % !" in text and "99 % !" not in text
