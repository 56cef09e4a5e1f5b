"""Ensemble tests against exact answers, and their truths, verdicts, checkpoints, workers, plots and command."""

import csv
import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import batcore as bat
from batcore.analysis.ensemble_test.truths import Truths
from batcore.cli import main
from batcore.plugin import Draws
from reference import PROJECT, shared_file

ERRORS = 4


def counting(background=3):
    return bat.Model(bat.CountFit(lambda x, s: s + background, [0], [5]), {"s": (0, 50)})


def exact_limit(events, p):
    return optimize.brentq(
        lambda s: stats.poisson.cdf(events, s + 3) / stats.poisson.cdf(events, 3) - (1 - p), 0, 50
    )


def measured(priors, curve=lambda x, mu: mu, **settings):
    return bat.Model(bat.GraphFit(curve, [0], [0], sigma=1), priors, **settings)


def recording(model):
    """The model, and the list to which it adds each data set that it simulates."""
    data = {}

    def simulate(rng, **values):
        key = rng.bit_generator.seed_seq.spawn_key[1]
        data[key] = model.simulate(rng, **values)
        return data[key]

    return bat.Model(model.likelihood, dict(model.priors), simulate=simulate), data


def assert_share(found, exact, size):
    assert abs(found - exact) < ERRORS * np.sqrt(exact * (1 - exact) / size)


@pytest.fixture(scope="module")
def search():
    return bat.ensemble_test(counting(), {"s": 0}, ensembles=400, seed=1)


def test_a_known_background_gives_the_exact_limits_and_their_median(search):
    exact = np.array([exact_limit(events, 0.9) for events in range(16)])
    assert exact[:5] == pytest.approx([2.303, 2.839, 3.523, 4.362, 5.345], abs=6e-4)
    limits = search.upper_limits("s", 0.9)
    events = np.argmin(np.abs(limits[:, None] - exact), axis=1)
    # 1,000 independent draws would give such a limit to 4 %. Evenly spread points do much better.
    assert limits == pytest.approx(exact[events], rel=0.04)
    assert np.mean(limits / exact[events]) == pytest.approx(1, abs=0.002)
    for count in range(6):
        assert_share(np.mean(events == count), stats.poisson.pmf(count, 3), 400)
    expected = search.expected_limit("s", 0.9)
    assert expected.median == pytest.approx(4.362, rel=0.01)
    assert tuple(expected.band(0.8)) == pytest.approx(exact[[1, 5]], rel=0.01)
    assert search.upper_limits("s", 0.93) == pytest.approx([exact_limit(n, 0.93) for n in events], rel=0.04)
    assert (search.unconverged, search.shared, search.coverage("s", 0.9, "upper")) == (0, 396, 1)
    assert "go by the limit" in str(search) and "4.3" in str(expected)


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_limits_rise_with_their_probability(search, p, q):
    low, high = (search.upper_limits("s", level) for level in sorted((p, q)))
    assert (low <= high).all() and search.lower_limits("s", 1 - min(p, q)) == pytest.approx(low)


def test_a_gaussian_has_its_coverage_pulls_and_intervals():
    model = measured({"mu": (-30, 30), "shift": bat.Normal(1, 2)}, lambda x, mu, shift: mu + shift)
    test = bat.ensemble_test(model, {"mu": 3}, ensembles=300, seed=1)
    for kind in ("central", "upper", "lower"):
        assert_share(test.coverage("mu", 0.8, kind), 0.8, 300)
    assert stats.kstest(test.pulls["mu"], "norm").pvalue > 1e-4
    assert stats.kstest(test.truths["shift"], stats.norm(1, 2).cdf).pvalue > 1e-4
    assert test.stds["mu"] == pytest.approx(5**0.5, rel=ERRORS / 2000**0.5)
    lower, upper = test.central_intervals("mu", 0.6827).T
    assert np.mean(upper - lower) == pytest.approx(2 * 5**0.5, rel=0.005)
    assert np.mean((lower < 3) & (upper > 3)) == pytest.approx(test.coverage("mu", 0.6827), abs=0.01)


def test_a_bump_of_unknown_mass_has_each_ensembles_exact_limit():
    x = np.linspace(0, 10, 40)

    def curve(x, s, mass):
        return 20 + s * np.exp(-0.5 * ((x - mass) / 0.25) ** 2)

    model, data = recording(
        bat.Model(bat.CountFit(curve, x, np.full(40, 20)), {"s": (0, 60), "mass": (1, 9)})
    )
    test = bat.ensemble_test(model, {"s": 0}, ensembles=60, seed=1)
    s, mass = np.linspace(0, 60, 241), np.linspace(1, 9, 161)
    means = curve(x, s[:, None, None], mass[:, None])
    for number, limit in enumerate(test.upper_limits("s", 0.9)):
        logs = np.log(means) @ data[number].counts - means.sum(axis=-1)
        below = integrate.cumulative_trapezoid(np.trapezoid(np.exp(logs - logs.max())), initial=0)
        assert_share(np.interp(limit, s, below / below[-1]), 0.9, 1000)
    assert test.shared > 50


def test_whole_numbers_and_angles_keep_their_nature():
    fit = bat.GraphFit(
        lambda x, n, phase: np.array([n, 4 * np.cos(phase), 4 * np.sin(phase)]), *[[0, 1, 2]] * 2, sigma=1
    )
    model = bat.Model(fit, {"n": bat.Integer(0, 20), "phase": bat.Periodic(0, 2 * np.pi)})
    test = bat.ensemble_test(model, {"n": 7, "phase": 0.01}, ensembles=100, seed=1)
    assert_share(test.coverage("phase", 0.68), 0.68, 100)
    assert np.abs(test.pulls["phase"]).max() < ERRORS and test.shared > 90
    limits = test.upper_limits("n", 0.87)
    assert np.array_equal(limits, np.round(limits))
    assert np.mean(test.upper_limits("n", 0.75) >= 7) == test.coverage("n", 0.75, "upper")


def test_a_mode_that_sharing_would_miss_turns_it_off(monkeypatch):
    from batcore.analysis.ensemble_test import runs

    def one_sided(posterior, *arguments, whole=runs.weighted_points):
        found = whole(posterior, *arguments)
        return found and type(found)(np.abs(found.z), found.weights, found.ess)

    model = measured({"mu": (-10, 10)}, lambda x, mu: mu**2)
    assert bat.ensemble_test(model, {"mu": 3}, ensembles=10, seed=1).shared == 6
    monkeypatch.setattr(runs, "weighted_points", one_sided)
    assert bat.ensemble_test(model, {"mu": 3}, ensembles=10, seed=1).shared == 0


def test_a_failed_run_is_repeated_with_auto(offer):
    offer(stuck=lambda target, rng: Draws(np.full((4, 200, 1), 20.0) + np.arange(4)[:, None, None]))
    test = bat.ensemble_test(counting(), {"s": 0}, ensembles=10, backend="stuck", seed=1)
    assert test.repeated.all() and test.converged.all() and test.upper_limits("s", 0.9).max() < 15
    assert "10 of them needed a second" in str(test)


def test_an_ensemble_that_fails_twice_is_counted_and_kept():
    def simulate(rng, mu):
        # Half of the data sets say nothing about mu, whose prior is improper.
        weight = float(rng.random() < 0.5)
        return lambda mu: -0.5 * weight * mu**2

    model = bat.Model(lambda mu: -0.5 * mu**2, {"mu": bat.Flat()}, simulate=simulate)
    with pytest.warns(bat.ConvergenceWarning, match="of the 10 ensembles") as caught:
        test = bat.ensemble_test(model, {"mu": 0}, ensembles=10, seed=1)
    assert sum(w.category is bat.ConvergenceWarning for w in caught) == 1
    assert 0 < test.unconverged < 10 and len(test.upper_limits("mu")) == 10
    assert np.array_equal(test.converged, test.stds["mu"] < 2)
    assert "NOT CONVERGED" in str(test) and "NOT CONVERGED" in str(test.expected_limit("mu"))


def test_truths_follow_the_chosen_values_the_joint_prior_and_the_nuisances():
    def drawn(model, truth, nuisances=None):
        return Truths(model, truth, nuisances, seed=1).block(0).T

    def curve(x, mu, theta):
        return mu + np.sum(theta)

    model = measured({"mu": bat.Normal(0, 100), "theta": bat.Normal("mu", 1, size=2)}, curve)
    mu, first, second = drawn(model, {"mu": 50, "theta[0]": 3})
    assert set(mu) == {50} and set(first) == {3} and stats.kstest(second - 50, "norm").pvalue > 1e-4
    model = measured(
        {"mu": (0, 1), "theta": (0, 1)}, curve, log_prior=lambda mu, theta: np.where(theta < mu, 0, -np.inf)
    )
    assert stats.kstest(drawn(model, {"mu": 0.3})[1] / 0.3, "uniform").pvalue > 1e-4
    model = measured({"mu": (0, 1), "theta": bat.Integer(1, 3)}, curve)
    assert set(drawn(model, {"mu": 0.3})[1]) == {1, 2, 3}
    fit = bat.Result.from_draws({"theta": np.random.default_rng(1).normal(7, 2, (4, 5000))})
    model = measured({"mu": bat.LogUniform(1, 9), "theta": bat.Flat()}, curve)
    mu, theta = drawn(model, {"mu": 0}, fit)
    assert set(mu) == {0} and stats.kstest(theta, stats.norm(7, 2).cdf).pvalue > 1e-4


def test_a_fixed_parameter_can_have_another_true_value():
    model = measured({"mu": (-30, 30), "shift": 0.0}, lambda x, mu, shift: mu + shift)
    test = bat.ensemble_test(model, {"mu": 0, "shift": 5}, ensembles=50, seed=1)
    assert abs(test.pulls["mu"].mean() - 5) < ERRORS / 50**0.5


@pytest.mark.parametrize(
    ("truth", "settings", "message"),
    [
        ({"mue": 0}, {}, "names 'mue'.*'mu'"),
        (0, {}, "must be a dict"),
        ({"mu": 70, "b": 1}, {}, "outside its prior"),
        ({"mu": "none", "b": 1}, {}, "must be one number"),
        ({"mu": np.nan, "b": 1}, {}, "finite"),
        ({"mu": 1}, {}, "'b' is Flat"),
        ({"mu": 1}, {"nuisances": {"b": 1}}, "belong in truth"),
        ({"mu": 1, "b": 1}, {"ensembles": 3}, "ensembles"),
        ({"mu": 1, "b": 1}, {"backend": "atuo"}, "auto"),
    ],
)
def test_bad_input_names_its_cause(truth, settings, message):
    with pytest.raises(bat.BatError, match=message):
        bat.ensemble_test(
            measured({"mu": (0, 9), "b": bat.Flat()}, lambda x, mu, b: mu + b), truth, **settings
        )


def test_bad_questions_name_their_cause(search):
    for ask, message in [
        (lambda: search.pulls["ss"], "no parameter 'ss'"),
        (lambda: search.upper_limits("s", 90), "between 0 and 1"),
        (lambda: search.upper_limits("s", 0.9999), "less extreme"),
        (lambda: search.coverage("s", kind="smallest"), "kind must be"),
        (lambda: bat.plot.expected_limit(search, "s", observed=[1, 2]), "one limit for each"),
        (lambda: bat.plot.expected_limit({"low": search}, "s"), "must be numbers"),
    ]:
        with pytest.raises(bat.BatError, match=message):
            ask()


def assert_same_start(test, search):
    assert np.array_equal(test.upper_limits("s"), search.upper_limits("s")[: test.ensembles])


def test_a_checkpoint_resumes_and_grows_with_the_same_numbers(search, tmp_path):
    path = tmp_path / "ensembles.bat"
    bat.ensemble_test(counting(), {"s": 0}, ensembles=20, seed=1, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-50])
    assert_same_start(bat.ensemble_test(counting(), {"s": 0}, ensembles=50, checkpoint=path), search)
    stored = path.read_bytes()
    assert_same_start(bat.ensemble_test(counting(), {"s": 0}, ensembles=40, checkpoint=path), search)
    for call, message in [
        (lambda: bat.ensemble_test(counting(), {"s": 1}, checkpoint=path), "truth has changed"),
        (lambda: bat.ensemble_test(counting(3.1), {"s": 0}, checkpoint=path), "simulation has changed"),
        (lambda: bat.ensemble_test(counting(), {"s": 0}, checkpoint=path, seed=2), "seed has changed"),
        (lambda: bat.sample(counting(), checkpoint=path), "from 'ensemble_test'"),
        (lambda: bat.load(path), "of an ensemble test"),
    ]:
        with pytest.raises(bat.CheckpointError, match=message):
            call()
    assert path.read_bytes() == stored


def test_workers_give_the_same_numbers(search):
    assert_same_start(bat.ensemble_test(counting(), {"s": 0}, ensembles=50, seed=1, workers=2), search)


def test_the_plots_show_the_bands_and_the_observed_limit(search):
    expected = search.expected_limit("s", 0.9)
    ax = bat.plot.expected_limit(search, "s", 0.9, observed=6.4)
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches[:2]]
    assert np.allclose(spans, [tuple(expected.band(p)) for p in (0.68, 0.95)])
    assert [lines.get_segments()[0][0, 0] for lines in ax.collections] == [expected.median, 6.4]
    ax = bat.plot.expected_limit({2: search, 1: search}, "s", 0.9, observed={1: 3, 2: 4})
    assert [list(line.get_ydata()) for line in ax.lines] == [[3, 4], [expected.median] * 2]
    plt.close("all")


def test_the_command_prints_and_reports_the_same_test(search, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(
        "import batcore as bat\n"
        'model = bat.Model(bat.CountFit(lambda x, **p: p["<s>$"] + 3, [0], [5]), {"<s>$": (0, 50)})'
    )
    line = "ensembles model.py --truth <s>$=0 --ensembles 40 --seed 1 --out expected --json"
    run = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert run.exit_code == 0, run.output
    limits = json.loads(run.stdout)["parameters"]["<s>$"]["expected_limits"][0]
    assert limits["limits"] == search.upper_limits("s", 0.9)[:40].tolist()
    [row] = csv.DictReader(Path("expected/summary.csv").read_text(encoding="utf-8-sig").splitlines())
    assert float(row["upper_limit_90_median"]) == limits["median"]
    page = Path("expected/report.html").read_text()
    assert "Every ensemble has converged" in page and "<img" in page and "<s>" not in page
    assert CliRunner().invoke(main, ["ensembles", "model.py", "--truth", "s=x"]).exit_code == 2


def test_gerdas_limit_is_the_same_with_bias_and_width_integrated_out(monkeypatch):
    monkeypatch.syspath_prepend(PROJECT / "examples")
    import double_beta

    folder = shared_file("gerda/events_gerda_pI.json").parent
    rate = bat.sample(double_beta.search(*double_beta.read(folder)), "auto", ess=10_000, seed=1)["rate"]
    # The exact value is good to 0.5 %.
    error = np.hypot(rate.quantile_error(0.9), 0.005 / 1.34e26)
    assert abs(rate.upper_limit(0.9) - 1 / 1.34e26) < ERRORS * error < 0.1 / 1.34e26
