"""The backend "surrogate", the budget of calls, and the warning of a long run."""

import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import gaussian, paper, rosenbrock
from scipy import stats

import batcore as bat
from batcore.plugin import Draws
from batcore.plugin import budget as budget_module

ERRORS = 4.5
BOX = {"a": (-10, 10), "b": (-10, 10)}


def tilted(a, b):
    """a is 1 ± 0.5, and b is a ± 0.2."""
    return -0.5 * (((a - 1) / 0.5) ** 2 + ((b - a) / 0.2) ** 2) - np.log(2 * np.pi * 0.1)


def counted(function, calls):
    def likelihood(a, b):
        calls.append(1)
        return function(a, b)

    return likelihood


def run(function, priors=BOX, backend="surrogate", evaluations=700, **keywords):
    model = bat.Model(function, priors, compile=False)
    return bat.sample(model, backend, evaluations=evaluations, seed=1, **keywords)


def assert_right(result, mean=1.0, std=0.5, mass=1.0):
    a, evidence = result["a"], result.evidence
    assert result.converged
    assert abs(a.mean - mean) < ERRORS * a.mean_error and abs(a.std - std) < ERRORS * a.std_error
    assert abs(evidence.log_evidence - np.log(mass / 400)) < ERRORS * evidence.error < 0.3


def codes(result):
    return [found.code for found in result.findings]


@pytest.fixture(scope="module")
def plain():
    calls = []
    return run(counted(tilted, calls)), len(calls)


def test_it_is_right_within_its_budget_and_says_what_that_limited(plain):
    result, calls = plain
    assert_right(result)
    assert 600 < calls == result.info["evaluations"] <= 700
    assert any("limited the search for missed modes" in note for note in result.notes)
    assert result.mode["a"] == pytest.approx(1, abs=0.02)


def test_the_numbers_do_not_depend_on_the_workers(plain):
    def slower(a, b):
        time.sleep(2e-4)
        return tilted(a, b)

    with ThreadPoolExecutor(3) as executor:
        assert np.array_equal(run(slower, executor=executor).draws["a"], plain[0].draws["a"])


def test_an_interrupted_run_loses_no_batch_and_a_larger_budget_goes_on(plain, tmp_path):
    calls, path = [], tmp_path / "run.ckpt"

    def interrupted(a, b):
        if len(calls) == 450:
            raise KeyboardInterrupt
        return tilted(a, b)

    with pytest.raises(KeyboardInterrupt):
        run(counted(interrupted, calls), checkpoint=path)
    resumed = run(counted(tilted, calls := []), checkpoint=path)
    assert np.array_equal(resumed.draws["a"], plain[0].draws["a"])
    assert len(calls) < 700 - 450 + 128 + 11
    longer = run(counted(tilted, calls := []), evaluations=1400, checkpoint=path)
    assert_right(longer)
    assert len(calls) < 900 and longer["a"].ess > 1.7 * resumed["a"].ess


def test_a_resumption_only_probes_the_model_and_notices_a_change(tmp_path):
    path, calls = tmp_path / "run.ckpt", []
    with warnings.catch_warnings(action="ignore"):
        first = run(counted(tilted, calls), checkpoint=path, callback=lambda block: True)
    made = len(calls)
    whole = run(counted(tilted, calls), checkpoint=path)
    # Beyond the budget are the probes, and the checks of the first run.
    assert (
        len(calls) - made
        <= whole.info["evaluations"] - first.info["weighted_calls"] - first.info["learning_calls"] - 32 + 10
    )
    with pytest.raises(bat.CheckpointError, match="data have changed"):
        run(lambda a, b: tilted(a, b + 0.01), checkpoint=path)
    with pytest.raises(bat.CheckpointError, match="another run"):
        run(lambda a, b, c: tilted(a, b), BOX | {"c": (0, 1)}, checkpoint=path)


KILLED = """
import os, signal, sys, time
from samplers.test_surrogate import counted, run, tilted
calls = []
def slow(a, b):
    time.sleep(0.006 * (len(calls) > 200))
    return tilted(a, b) if len(calls) < 550 else os.kill(os.getpid(), signal.SIGKILL)
run(counted(slow, calls), checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_kill_loses_no_finished_batch(plain, tmp_path):
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "run"], env=paths).returncode == -9
    resumed = run(counted(tilted, calls := []), checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.draws["a"], plain[0].draws["a"])
    assert len(calls) <= plain[1] - 550 + 128 + 10


@pytest.mark.parametrize(
    ("evaluations", "given"),
    [
        (1000, False),
        (1000, True),
        *(pytest.param(n, False, marks=pytest.mark.slow) for n in (20_001, 40_000)),
    ],
)
def test_the_evidence_of_auto_keeps_to_its_budget(plain, evaluations, given):
    model = bat.Model(counted(tilted, calls := []), BOX, compile=False)
    found = bat.evidence(model, "auto", result=plain[0] if given else None, evaluations=evaluations, seed=1)
    assert len(calls) == found.info["evaluations"] <= evaluations
    assert found.converged and abs(found.log_evidence + np.log(400)) < ERRORS * found.error < 0.3


def test_it_copes_with_a_wall_calls_that_raise_and_ripples():
    def rough(a, b):
        if b < -5:
            raise RuntimeError("the solver gave up")
        return tilted(a, b) + 0.1 * np.sin(1e5 * a + 3e5 * b) if a > 0.75 else -np.inf

    result, exact = run(rough, evaluations=1000), stats.truncnorm(-0.5, np.inf, 1, 0.5)
    assert_right(result, exact.mean(), exact.std(), stats.norm.sf(-0.5))
    assert any("the solver gave up" in note for note in result.notes)


def test_calls_that_raise_within_the_posterior_are_a_problem():
    def failing(a, b):
        return tilted(a, b) if hash(a) % 5 else {}["key"]

    with pytest.warns(bat.ConvergenceWarning, match="rejected"):
        run(failing)


def test_the_budget_leaves_room_to_see_a_wrong_sign():
    with pytest.warns(bat.ConvergenceWarning, match="wrong sign"):
        run(lambda a, b: -2 * tilted(a, b), evaluations=500)


def test_a_function_that_always_raises_shows_its_error():
    with pytest.raises(bat.LikelihoodError, match="NameError"):
        run(lambda a, b: undefined)  # noqa: F821


@pytest.mark.parametrize(
    ("backend", "evaluations"), [("surrogate", 1000), pytest.param("auto", 21_000, marks=pytest.mark.slow)]
)
def test_the_calls_for_extra_values_count(backend, evaluations):
    calls = []

    def likelihood(theta):
        calls.append(1)
        return tilted(*theta), {"gap": theta[1] - theta[0]}

    model = bat.from_vector(likelihood, BOX, compile=False)
    result = bat.sample(model, backend, evaluations=evaluations, seed=1)
    assert len(calls) == result.info["evaluations"] <= evaluations
    assert np.array_equal(result.draws["gap"], result.draws["b"] - result.draws["a"]) and "gap" in result.mode


def test_the_calls_to_compile_to_cut_a_circle_and_to_measure_noise_count():
    calls, rng = [], np.random.default_rng(1)

    def noisy(a, b):
        return 20 * np.cos(float(a) - 0.1) - b**2 + rng.normal(0, 0.1)

    model = bat.Model(counted(noisy, calls), {"a": bat.Periodic(0, 2 * np.pi), "b": (-5, 5)})
    with pytest.warns(bat.CompileWarning):
        result = bat.sample(model, "surrogate", evaluations=1000, seed=1)
    assert len(calls) <= result.info["evaluations"] <= 1000 and "noise" in codes(result)


def test_auto_chooses_it_for_a_black_box_with_a_small_budget():
    result = run(counted(tilted, calls := []), backend="auto", evaluations=1000)
    assert_right(result)
    assert result.info["engine"] == "surrogate" and len(calls) <= 1000


def test_another_samplers_option_of_that_name_is_its_own(offer):
    def own(target, rng, *, evaluations=5):
        assert target.evaluations_left == np.inf
        return Draws(target.draw_prior(rng, 4000).reshape(4, 1000, 2), info={"given": evaluations})

    offer(surrogate=own)
    assert run(lambda a, b: 0.0, evaluations=7).info["given"] == 7


@pytest.mark.parametrize(
    ("priors", "evaluations", "cause"),
    [
        (BOX, 50, "evaluations"),
        (BOX, None, "evaluations"),
        ({"a": bat.Uniform(np.zeros(30), 1), "b": (0, 1)}, 1000, "Too few evaluations"),
        ({"a": bat.Flat(), "b": (0, 1)}, 1000, "Flat"),
    ],
)
def test_what_it_cannot_do_is_refused(priors, evaluations, cause):
    with pytest.raises(bat.InputError, match=cause):
        run(lambda a, b: -np.sum(a**2), priors, evaluations=evaluations)


@pytest.mark.parametrize(("verb", "seconds", "most_calls"), [(bat.sample, 5, 1), (bat.evidence, 0.1, 8)])
def test_a_long_run_is_foretold_by_its_first_calls(monkeypatch, verb, seconds, most_calls):
    calls = []
    monkeypatch.setattr(
        budget_module, "time", type("Clock", (), {"perf_counter": lambda: seconds * len(calls)})
    )
    with warnings.catch_warnings(action="error"), pytest.raises(bat.BatWarning) as caught:
        verb(bat.Model(counted(tilted, calls), BOX, compile=False), "mixture")
    estimate = {5: "28 hours", 0.1: "33 minutes"}[seconds]
    assert len(calls) <= most_calls and estimate in str(caught.value) and '"surrogate"' in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "evaluations"),
    [
        (lambda: paper("I"), 1500),
        (lambda: paper("II"), 3000),
        (lambda: rosenbrock(6), 3000),
        (lambda: gaussian(15), 6000),
    ],
)
def test_few_calls_give_400_effective_draws_and_the_evidence(make, evaluations):
    problem = make()
    result = bat.sample(problem.model(compile=False), "surrogate", evaluations=evaluations, seed=1)
    assert result.converged
    for name, mean in zip(result.names, problem.means, strict=True):
        assert result[name].ess >= 400 and abs(result[name].mean - mean) < ERRORS * result[name].mean_error
    assert abs(result.evidence.log_evidence - problem.log_evidence) < min(ERRORS * result.evidence.error, 0.1)


@pytest.mark.slow
def test_it_passes_the_conformance_kit():
    assert bat.testing.check_backend("surrogate").passed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["III", "IV"])
def test_separate_modes_are_right_or_flagged(name):
    problem = paper(name)
    with warnings.catch_warnings(action="ignore", category=bat.ConvergenceWarning):
        result = bat.sample(problem.model(compile=False), "surrogate", evaluations=8000, seed=1)
    pulls = [
        (result[n].mean - mean) / result[n].mean_error
        for n, mean in zip(result.names, problem.means, strict=True)
    ]
    assert not result.converged or np.max(np.abs(pulls)) < ERRORS
