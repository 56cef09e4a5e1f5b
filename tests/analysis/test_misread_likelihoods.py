"""Likelihoods that do not say what their author meant, and legitimate ones that look like them."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import batcore as bat
from batcore.audit.checks import likelihood_findings
from batcore.plugin import Target, screening
from batcore.plugin.toolkit.climbing import Climber

X = np.linspace(1, 10, 10)
Y = 1 + 2 * X + np.random.default_rng(1).normal(size=10)
BUMP = 5 * np.exp(-0.5 * (X - 6) ** 2) + 0.3 * np.random.default_rng(2).normal(size=10)
COUNTS = np.array([4, 2, 5, 3, 1, 0, 2, 0, 0, 0])
GAPPY = np.where(X == 4, np.nan, Y)
LINE = {"a": (-10, 10), "b": (0, 10)}
PEAK = {"h": (0, 20), "m": (1, 10), "w": (0.3, 3)}


def black_box(function, priors, **more):
    return bat.Model(function, priors, compile=False, **more)


def sentences(posterior, point):
    return " ".join(finding.sentence for finding in likelihood_findings(posterior, point))


def problems(function, priors):
    """What the checks say at the mode, which is found without the cost of a run."""
    posterior = screening.prepare(black_box(function, priors))
    return sentences(posterior, Climber(posterior).highest_point(posterior.screened.best[None])[0])


def codes(model):
    with pytest.warns(bat.ConvergenceWarning):
        result = bat.sample(model, "mixture", draws=1000, seed=1)
    return {finding.code: finding.sentence for finding in result.findings if finding.is_problem}


def bump_chi2(h, m, w, y=BUMP):
    return np.sum(((y - h * np.exp(-0.5 * ((X - m) / w) ** 2)) / 0.3) ** 2)


def test_a_masked_value_is_nan():
    def log_likelihood(s):
        return np.ma.sum(np.ma.log([s - 1])) - s

    with pytest.raises(bat.LikelihoodError, match="masked value"):
        bat.sample(black_box(log_likelihood, {"s": (0, 20)}))
    s = bat.sample(black_box(log_likelihood, {"s": (0, 20)}, on_nan="reject"), "mixture", draws=1000, seed=1)[
        "s"
    ]
    assert s.ess > 200 and abs(s.mean - 3) < 4 * np.sqrt(2 / s.ess)


@pytest.mark.parametrize("compile", [False, True])
def test_a_skipped_nan_is_a_problem_that_names_the_line(compile):
    def log_likelihood(s):
        return np.nansum([np.log(s - 0.3), -0.5 * (s - 2) ** 2])

    sentence = codes(bat.Model(log_likelihood, {"s": (0, 6)}, compile=compile))["skipped_nan"]
    assert f"line {log_likelihood.__code__.co_firstlineno + 1} of {__file__}" in sentence


def residuals(c):
    """NaN at the first points for c > 1."""
    return -0.5 * (GAPPY - np.sqrt(X - c)) ** 2


@pytest.mark.parametrize(
    "function",
    [
        lambda c: np.nansum(residuals(c)),
        lambda c: 10 * np.nanmean(residuals(c)),
        lambda c: pd.Series(residuals(c)).sum(),
        lambda c: np.sum(pd.Series(residuals(c))),
        lambda c: pd.DataFrame({"r": residuals(c)}).sum().sum(),
        lambda c: pd.Series(residuals(c)).dropna().to_numpy().sum(),
        lambda c: pd.Series(residuals(c)).groupby(X > 5).sum().sum(),
        lambda c: np.ma.masked_invalid(residuals(c)).sum(),
        lambda c: np.sum(-0.5 * (Y - np.ma.sqrt(X - c)) ** 2),
        lambda c: np.nansum(stats.norm.logpdf(Y, 0, X - c)),
    ],
)
def test_each_kind_of_skipping_is_seen(function):
    posterior = screening.prepare(black_box(function, {"c": (0, 4.5)}))
    assert "skips NaN" in sentences(posterior, np.array([2.5]))


@pytest.mark.parametrize(
    ("function", "priors"),
    [
        (lambda c: np.nansum(residuals(c)), {"c": (-3, 1)}),
        (lambda c: np.nansum(residuals(c)) - 1e4 * c**2, {"c": (-3, 3)}),
        (lambda a, b: pd.Series(-((GAPPY - a - b * X) ** 2)).sum(), LINE),
        (lambda a, b: np.sum(-((np.ma.masked_invalid(GAPPY) - a - b * X) ** 2)), LINE),
        (lambda t: pd.Series(-GAPPY)[t > X].sum() + pd.Series(GAPPY - 20)[t <= X].sum(), {"t": (2, 9)}),
        (
            lambda t: np.ma.masked_where(t < X, -Y).sum() + np.ma.masked_where(t >= X, Y - 20).sum(),
            {"t": (2, 9)},
        ),
        (
            lambda t: np.ma.array(-Y, mask=t < X).sum() + np.ma.masked_array(Y - 20, t >= X).sum(),
            {"t": (2, 9)},
        ),
        (lambda e: np.nansum(COUNTS * np.log(mu := np.maximum(e - X, 0) / 2)) - mu.sum(), {"e": (7, 14)}),
    ],
)
def test_harmless_skipping_is_let_off(function, priors):
    assert problems(function, priors) == ""


def subtracts(data, a, b):
    data -= a + b * X


def flips(data, a, b):
    data[:] = a + b * X - data


def shrinks(data, a, b):
    data *= 1e-3 * b


@pytest.mark.parametrize("change", [subtracts, flips, shrinks, lambda data, a, b: data.__iadd__(1e-6)])
@pytest.mark.parametrize("compile", ["auto", True])
def test_a_likelihood_that_changes_its_data_is_refused(change, compile):
    data = Y.copy()

    def log_likelihood(a, b):
        change(data, a, b)
        return -0.5 * np.sum(data**2) * 1e4

    with pytest.raises(bat.LikelihoodError, match="changes from call to call"):
        bat.sample(bat.Model(log_likelihood, LINE, compile=compile))


def test_a_change_that_shows_only_after_another_point_is_refused():
    highest = [0.0]

    def log_likelihood(a):
        highest[0] = max(highest[0], a)
        return -highest[0]

    with pytest.raises(bat.LikelihoodError, match="changes from call to call"):
        bat.find_mode(black_box(log_likelihood, {"a": (0, 100)}), start={"a": 1.0})


def test_buffers_and_changes_made_once_are_allowed():
    data, buffer = Y.copy(), np.empty(10)

    def log_likelihood(a):
        value = -np.sum(np.subtract(data, a, out=buffer) ** 2)
        data[:] -= data.mean()
        return value

    assert Target(black_box(log_likelihood, {"a": (-1, 1)})).log_likelihood([[0.0]]) == pytest.approx(
        -10 * Y.var()
    )


def noisy(rms):
    rng = np.random.default_rng(1)
    return black_box(lambda x: -0.5 * x**2 + rms * rng.normal(), {"x": (-5, 5)})


def test_slight_noise_is_a_note_with_its_size():
    result = bat.sample(noisy(0.05), draws=3000, seed=1)
    (found,) = [finding for finding in result.findings if finding.code == "noise"]
    assert result.converged
    assert float(found.sentence.split("varies by ")[1].split()[0]) == pytest.approx(
        0.05, rel=4 / math.sqrt(42)
    )


def test_noise_that_matters_is_a_problem():
    assert "noise" in codes(noisy(3))
    with pytest.warns(bat.ConvergenceWarning, match="noisy"):
        assert not bat.evidence(noisy(0.7), "mean", evaluations=2000, seed=1).converged


def test_noise_is_never_taken_for_a_change_of_the_data():
    rng = np.random.default_rng(1)
    for noise in (rng.normal, rng.standard_cauchy, lambda: np.log(rng.poisson(30))):
        model = black_box(lambda x, noise=noise: -x + noise(), {"x": (0, 1)})
        assert all(Target(model).dim == 1 for _ in range(20))


WRONG_SIGN = [
    (lambda a, b: np.sum((Y - a - b * X) ** 2), LINE),
    (lambda a, b: np.sum((Y - a - b * X) ** 2), {"a": (-1000, 1000), "b": (0, 1000)}),
    (lambda a, b: -stats.norm.logpdf(Y, a + b * X).sum() - 100, LINE),
    (lambda x: 0.5 * x**2, {"x": (-3, 3)}),
    (lambda x: ((x - 3) / 0.5) ** 2, {"x": bat.Normal(0, 10)}),
    (lambda x: ((x - 3) / 0.5) ** 2, {"x": bat.LogUniform(0.01, 100)}),
    (lambda s: s + 1 - 5 * np.log(s + 1), {"s": (0, 30)}),
    (lambda mu, s: -stats.norm.logpdf(Y, mu, s).sum(), {"mu": (0, 30), "s": (1, 20)}),
    (lambda x: np.abs(Y - x).sum(), {"x": (-50, 50)}),
    (lambda v: np.sum((v - X) ** 2), {"v": bat.Uniform(-20, 20, size=10)}),
    (bump_chi2, PEAK),
    (lambda a, s: np.sum((Y - a - 2 * X - s * X**2 - 0.1 * X**2) ** 2), {"a": (-20, 20), "s": (0, 1)}),
]
NO_LOGARITHM = [
    (lambda x: np.exp(-0.5 * x**2), {"x": (-5, 5)}),
    (lambda x: math.exp(-0.5 * x**2), {"x": (-100, 100)}),
    (lambda x: stats.norm.pdf(1, x, 0.01), {"x": (0, 2)}),
    (lambda s: stats.poisson.pmf(3, s), {"s": (0, 20)}),
    (lambda s: np.exp(3 * np.log(s) - s) / 6, {"s": (0, 20)}),
    (lambda a, b: np.prod(stats.norm.pdf(Y, a + b * X)), LINE),
    (lambda a, b: np.prod(stats.norm.pdf(np.tile(Y, 100), a + b * np.tile(X, 100))), LINE),
    (lambda p: stats.binom.pmf(7, 40, p), {"p": (0, 1)}),
]
LEGITIMATE = [
    (lambda x: 0.0, {"x": (0, 1)}),
    (lambda x: 7.0, {"x": bat.Normal(0, 1)}),
    (lambda x: 3 * x, {"x": (0, 10)}),
    (lambda x: -x, {"x": (0, 20)}),
    (lambda x: 20 * x**2, {"x": (0, 1)}),
    (lambda x: np.exp(x), {"x": (0, 4)}),
    (lambda x: -10 * np.log(x), {"x": (1, 50)}),
    (lambda x: -10 * np.log(x), {"x": (0.01, 1)}),
    (lambda x: 100 - 0.5 * x**2, {"x": (-5, 5)}),
    (lambda x: -0.5 * (x - 30) ** 2, {"x": (0, 10)}),
    (lambda x: 5.0 * (x > 0.8), {"x": (0, 1)}),
    (lambda x: 5 * max(x, 0), {"x": (-1, 1)}),
    (lambda x: np.log1p(50 * np.exp(-0.5 * x**2)), {"x": (-20, 20)}),
    (lambda x: np.logaddexp(-0.5 * (x - 5) ** 2, -0.5 * (x + 5) ** 2), {"x": (-5, 5)}),
    (lambda x: 20 * np.cos(x), {"x": (0, 2 * np.pi)}),
    (lambda x: 20 * np.cos(x - 0.02), {"x": (0, 2 * np.pi)}),
    (lambda a, x: a * np.cos(x), {"a": (0, 20), "x": (0, 2 * np.pi)}),
    (lambda x: 5 * x**2 - 100 / (1 + 400 * x**2), {"x": (-1, 1)}),
    (lambda x, y: (2 + np.cos(x / 2) * np.cos(y / 2)) ** 5, {"x": (0, 10 * np.pi), "y": (0, 10 * np.pi)}),
    (lambda x: x * np.sin(x), {"x": (0, 32.2)}),
    (lambda x, y: 30 * x * y, {"x": (0, 1), "y": (0, 1)}),
    (lambda x, y: 30 * x * y, {"x": (-1, 1), "y": (-1, 1)}),
    (lambda h, m, w: -0.5 * bump_chi2(h, m, w, 0 * BUMP), PEAK),
    (lambda h, m, w: -0.5 * bump_chi2(h, m, w), {**PEAK, "h": (0, 2)}),
    (lambda h, m, w: 1000 - 0.5 * bump_chi2(h, m, w), {**PEAK, "h": (0, 2)}),
]


@pytest.mark.parametrize(("function", "priors"), WRONG_SIGN)
def test_the_wrong_sign_is_named(function, priors):
    said = problems(function, priors)
    assert "wrong sign" in said and "not its logarithm" not in said


@pytest.mark.parametrize(("function", "priors"), NO_LOGARITHM)
def test_a_missing_logarithm_is_named(function, priors):
    assert "not its logarithm" in problems(function, priors)


@pytest.mark.parametrize(("function", "priors"), LEGITIMATE)
def test_legitimate_shapes_raise_no_alarm(function, priors):
    assert problems(function, priors) == ""


def test_each_verb_reports_a_slip():
    chi2 = black_box(lambda x: (x - 1) ** 2, {"x": (-2, 5)})
    assert "wrong_sign" in codes(chi2)
    assert "no_logarithm" in codes(black_box(*NO_LOGARITHM[0]))
    for verb in (bat.find_mode, lambda model, seed: bat.evidence(model, "cubature", seed=seed)):
        with pytest.warns(bat.ConvergenceWarning, match="wrong sign"):
            verb(chi2, seed=1)


def test_the_checks_of_a_sound_black_box_take_few_calls():
    calls = []
    posterior = screening.prepare(black_box(lambda s: calls.append(s) or -s, {"s": (0, 20)}))
    assert likelihood_findings(posterior, np.zeros(1)) == []
    assert len(calls) <= 128 + 12


@pytest.mark.parametrize(
    ("fit", "named"),
    [
        (bat.CountFit(lambda x, s: s * (x != 3), X, COUNTS), r"counts\[2\] is 5"),
        (bat.HistogramFit(lambda x, s: s * (x < 2), [0, 1, 2, 3], [1, 1, 4]), r"counts\[2\] is 4"),
        (bat.EfficiencyFit(lambda x, s: s * (x > 1), X, COUNTS, 9), r"passed\[0\] is 4"),
        (bat.UnbinnedFit(lambda x, s: s * (x < 9.5), X, (0, 11)) + (lambda s: -s), r"events\[9\] is 10"),
    ],
)
def test_data_that_no_draw_can_give_are_named(fit, named, monkeypatch):
    monkeypatch.setattr(screening, "PATIENCE_SECONDS", 0)
    with pytest.raises(bat.LikelihoodError, match=named):
        bat.sample(black_box(fit, {"s": (0, 1)}))
