import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.plugin import Draws, Integral

MODEL = bat.Model(lambda x: -0.5 * x**2, {"x": (-9, 9)}, compile=False)


def run(rng, mean=0.0, width=1.0, draws=1000):
    return bat.Result.from_draws(
        {"x": rng.normal(mean, width, (4, draws)), "y": rng.exponential(size=(4, draws))}
    )


def engine(mean=0.0, length=1000, **keywords):
    return lambda target, rng, *, draws=length: Draws(rng.normal(mean, 1, (4, draws, 1)), **keywords)


def test_false_alarms_are_rare():
    rng = np.random.default_rng(1)
    runs = [run(rng) for _ in range(120)]
    verdicts = [
        bat.cross_validate({"a": a, "b": b}).verdict for a, b in zip(runs[::2], runs[1::2], strict=True)
    ]
    # At the promised 1 %, more than 4 of 60 would happen once in 3,000 seeds.
    assert verdicts.count("agree") >= 56 and "inconclusive" not in verdicts


@pytest.mark.parametrize("fault", [{"mean": 0.2}, {"width": 1.2}, {"width": 0.8}])
def test_a_shift_or_a_wrong_width_is_caught_and_its_engine_named(fault):
    rng = np.random.default_rng(1)
    for _ in range(5):
        check = bat.cross_validate({"a": run(rng), "off": run(rng, **fault), "c": run(rng)})
        assert (check.verdict, check.outliers) == ("disagree", ("off",))
    assert "Outlier: off." in str(check) and "! " in str(check)


def test_two_engines_or_three_that_all_differ_name_no_outlier():
    rng = np.random.default_rng(1)
    for means in ([0, 1], [0, 1, 2]):
        check = bat.cross_validate({str(mean): run(rng, mean) for mean in means})
        assert (check.verdict, check.outliers) == ("disagree", ())


def test_short_runs_that_match_are_inconclusive():
    rng = np.random.default_rng(1)
    check = bat.cross_validate({"a": run(rng, draws=100), "b": run(rng, draws=100)})
    assert check.verdict == "inconclusive" and check.detectable_shift > 0.25 and "too coarse" in str(check)


def test_a_small_mode_that_one_engine_misses_is_compared_by_its_share():
    rng = np.random.default_rng(1)
    results = {
        str(p): bat.Result.from_draws({"x": rng.normal(size=(4, 2000)) + 10 * (rng.random((4, 2000)) < p)})
        for p in (0, 0.02)
    }
    (share,) = (
        f for f in bat.cross_validate(results).to_dict()["figures"] if f["statistic"].startswith("share")
    )
    assert share["difference"] > 5


def test_evidences_are_compared(offer):
    exact = np.log(np.sqrt(2 * np.pi) / 18)
    offer(right=engine(evidence=Integral(exact, 0.01)), wrong=engine(evidence=Integral(exact + 0.2, 0.01)))
    check = bat.cross_validate(MODEL, ["right", "wrong"], seed=1)
    assert check.verdict == "disagree" and "in evidence (ln Z)" in str(check)


def test_crashed_and_unconverged_engines_are_listed_and_have_no_say(offer):
    offer(good=engine(), crash=lambda target, rng: 1 / 0, stuck=engine(3.0, problems=["It is stuck."]))
    check = bat.cross_validate(MODEL, ["good", "crash", "stuck", "good"], seed=1)
    assert (check.verdict, check.unconverged, list(check.results)) == (
        "agree",
        ("stuck",),
        ["good 1", "stuck", "good 2"],
    )
    assert "ZeroDivisionError" in check.failures["crash"] and "It is stuck." in str(check)
    assert json.loads(json.dumps(check.to_dict(), allow_nan=False))["verdict"] == "agree"
    assert bat.cross_validate(MODEL, ["good", "stuck"], seed=1).verdict == "inconclusive"


def test_an_engine_is_run_long_enough_to_decide_unless_told_how_long(offer):
    offer(short=engine(length=60), long=engine(length=3000))
    check = bat.cross_validate(MODEL, ["short", "long"], seed=1)
    assert (
        check.verdict == "agree"
        and check.results["short"].info["draws"] > 60
        and check.results["long"].info["draws"] == 3000
    )
    assert (
        bat.cross_validate(MODEL, ["short", "long"], options={"short": {"draws": 60}}, seed=1).verdict
        == "inconclusive"
    )


def test_a_black_box_warns_once():
    model = bat.Model(lambda x: stats.norm.logpdf(float(f"{x:.17g}")) * 0 - 0.5 * x**2, {"x": (-9, 9)})
    with pytest.warns(bat.CompileWarning) as caught:
        bat.cross_validate(
            model,
            ["metropolis"] * 2,
            draws=10,
            options={"metropolis": {"max_prerun": 10, "min_prerun": 0}},
            seed=1,
        )
    assert len(caught) == 1


def test_bad_input_is_refused():
    rng = np.random.default_rng(1)
    with pytest.raises(bat.BackendError, match="Did you mean 'mixture'"):
        bat.cross_validate(MODEL, ["metropolis", "mixtur"])
    with pytest.raises(bat.InputError, match="two or more"):
        bat.cross_validate(MODEL, "mixture")
    with pytest.raises(bat.InputError, match="different models"):
        bat.cross_validate({"a": run(rng), "b": bat.Result.from_draws({"z": rng.normal(size=99)})})
    with pytest.raises(bat.LikelihoodError, match="NaN"):
        bat.cross_validate(bat.Model(lambda x: np.log(x), {"x": (-1, 1)}, compile=False))


@pytest.mark.parametrize(
    "second",
    [
        lambda u, v, sign: sign * 0.9 * u + np.sqrt(0.19) * v,
        lambda u, v, sign: np.sign(v) * np.abs(u) if sign > 0 else v,
        lambda u, v, sign: sign * np.abs(v) * np.sign(np.abs(u) - stats.norm.ppf(0.75)),
    ],
    ids=["opposite correlations", "a cross", "opposite bends"],
)
def test_equal_marginals_with_another_dependence_disagree(second):
    rng = np.random.default_rng(1)
    results = {}
    for sign in (1, -1):
        u, v = rng.normal(size=(2, 4, 1000))
        results[sign] = bat.Result.from_draws(
            {"others": rng.normal(size=(4, 1000, 5)), "x": u, "y": second(u, v, sign)}
        )
    check = bat.cross_validate(results)
    large = {f["statistic"] for f in check.to_dict()["figures"] if f["difference"] > check.threshold}
    assert check.verdict == "disagree" and large == {"rank correlation"}


def test_moments_that_do_not_exist_are_not_compared():
    rng = np.random.default_rng(1)
    runs = [run(rng, mean, draws=4000).derive(inverse=lambda x: 1 / x) for mean in (1, 1, 1, 1)]
    check = bat.cross_validate(dict(enumerate(runs)))
    compared = {f["statistic"] for f in check.to_dict()["figures"] if f["parameter"] == "inverse"}
    assert check.verdict == "agree" and "50 % quantile" in compared and not compared & {"mean", "rms"}


@pytest.mark.parametrize(
    "draw", [lambda z: z + 0.7, lambda z: 1.6 * z, np.abs], ids=["shifted", "wide", "half"]
)
def test_engines_that_agree_on_wrong_draws_contradict_the_function(offer, draw):
    offer(wrong=lambda target, rng: Draws(draw(rng.normal(size=(4, 1000, 1)))))
    check = bat.cross_validate(bat.Model(MODEL.likelihood, MODEL.priors), ["wrong", "wrong"], seed=1)
    assert check.verdict == "disagree" and len(check.contradictions) == 2 and "Metropolis step" in str(check)


def test_a_stored_log_posterior_that_is_not_the_functions_is_caught(offer):
    offer(good=engine())
    results = {seed: bat.sample(MODEL, "good", seed=seed) for seed in (1, 2)}
    check = bat.cross_validate(results)
    assert check.verdict == "agree" and "own function: 1, 2." in str(check) and check.independent is None
    other = bat.Model(lambda x: -0.5 * x**2 - (x > 3), MODEL.priors)
    check = bat.cross_validate({label: dataclasses.replace(r, model=other) for label, r in results.items()})
    assert check.verdict == "disagree" and "and the run has" in check.contradictions[0]


def test_a_function_with_random_values_contradicts_nothing(offer):
    offer(good=engine())
    noise = np.random.default_rng(1)
    noisy = bat.Model(lambda x: -0.5 * x**2 + 0.1 * noise.normal(), MODEL.priors, compile=False)
    results = {
        seed: dataclasses.replace(bat.sample(MODEL, "good", seed=seed), model=noisy) for seed in (1, 2)
    }
    check = bat.cross_validate(results)
    assert check.verdict == "agree" and "own function" not in str(check)


def test_one_engine_starts_without_the_shared_search_unless_it_needs_it(offer):
    found = []

    def searching(target, rng):
        found.append(len(target.find_peaks(rng)))
        return engine()(target, rng)

    def needy(target, rng):
        return engine(problems=[] if target.find_peaks(rng) else ["It is lost."])(target, rng)

    offer(searching=searching, needy=needy, plain=engine())
    check = bat.cross_validate(MODEL, ["searching", "searching"], seed=1)
    assert found == [1, 0] and check.independent == ("searching 2",) and "peaks: searching 2." in str(check)
    assert (
        bat.cross_validate(MODEL, ["plain", "searching"], seed=1).independent == ("plain",) and found[-1] == 1
    )
    check = bat.cross_validate(MODEL, ["searching", "needy"], seed=1)
    assert (check.verdict, check.independent) == ("agree", ()) and "may miss the same mode" in str(check)


def test_mixture_converges_without_the_shared_search():
    model = bat.Model(MODEL.likelihood, MODEL.priors)
    check = bat.cross_validate(model, ["mixture", "mixture"], draws=2000, seed=1)
    assert (check.verdict, check.independent) == ("agree", ("mixture 2",))
