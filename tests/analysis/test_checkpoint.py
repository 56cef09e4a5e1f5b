import dataclasses
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import batcore as bat
from batcore.io.checkpoint import CheckpointFile
from batcore.plugin import Draws
from batcore.run import checkpoint as checkpoint_module


def model(data=1.0, prior=(-9, 9), k=2, compile=False):
    return bat.Model(
        lambda a, b, k: -0.5 * (a - data) ** 2 - k * b, {"a": prior, "b": (0, 9), "k": k}, compile=compile
    )


def walk(target, rng, *, draws=1000, state=None, step=1.0):
    made = state["made"] if state else 0
    while made < draws:
        made += 100
        points = np.stack([rng.normal(1, step, (2, 100)), rng.exponential(0.5, (2, 100))], axis=2)
        yield Draws(points, state={"made": made}, statistics={"block": np.full((2, 100), made)})


def assert_same(result, whole):
    assert all(np.array_equal(result.draws[name], whole.draws[name]) for name in whole.draws)
    assert np.array_equal(result.log_posterior, whole.log_posterior) and result.summary() == whole.summary()


@pytest.fixture
def every_block(monkeypatch):
    monkeypatch.setattr(checkpoint_module, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoint_module, "WORK_FOR_EACH_SAVE", 0)


@pytest.mark.parametrize(
    ("backend", "compile", "keywords"),
    [
        ("metropolis", True, {"draws": 4500, "thin": 2}),
        (
            "metropolis",
            False,
            {"draws": 1500, "proposal": "multivariate", "tune_every": 100, "r_tolerance": 0.5},
        ),
        ("mixture", False, {"draws": 1000}),
        ("mixture", False, {"draws": 800, "local_moves": True}),
        ("walk", False, {"ess": 2000}),
    ],
)
def test_a_file_cut_anywhere_resumes_to_the_same_draws(
    offer, every_block, tmp_path, backend, compile, keywords
):
    """A kill leaves some first part of the file, so this is every kill, in the pre-run and within a write too."""
    offer(walk=walk)
    path, fitted = tmp_path / "run", model(compile=compile)
    whole = bat.sample(fitted, backend, seed=1, **keywords)
    assert_same(bat.sample(fitted, backend, seed=1, checkpoint=path, **keywords), whole)
    written = path.read_bytes()
    for cut in (7, 100, *(int(share * len(written)) for share in (0.05, 0.3, 0.8, 1))):
        path.write_bytes(written[:cut])
        assert_same(bat.sample(fitted, backend, seed=1, checkpoint=path, **keywords), whole)


def test_a_run_is_extended_by_an_engine_whose_statistics_have_changed(offer, tmp_path):
    def upgraded(target, rng, *, draws=1000, state=None):
        for block in walk(target, rng, draws=draws, state=state):
            yield (
                dataclasses.replace(block, statistics={"new": block.statistics["block"]}) if state else block
            )

    offer(upgraded=upgraded)
    first = bat.sample(model(), "upgraded", draws=500, checkpoint=tmp_path / "run", seed=5)
    longer = bat.sample(model(), "upgraded", draws=800, checkpoint=tmp_path / "run")
    for result in (longer, bat.load(tmp_path / "run")):
        (kept,) = result.statistics.values()
        assert np.array_equal(kept[:, :500], first.statistics["block"])
        assert kept.shape == (2, 800) and np.isnan(kept[:, 500:]).all()


@pytest.mark.parametrize("backend", ["metropolis", "mixture", "walk"])
def test_more_draws_extend_a_finished_run_with_the_stored_seed(offer, tmp_path, backend):
    offer(walk=walk)
    first = bat.sample(model(), backend, draws=1050, checkpoint=tmp_path / "run", seed=5)
    longer = bat.sample(model(), backend, draws=1600, checkpoint=tmp_path / "run")
    assert_same(longer, bat.sample(model(), backend, draws=1600, seed=first.info["seed"]))


@pytest.mark.parametrize(
    ("changed", "keywords", "message"),
    [
        (model(data=1.001), {}, "likelihood or its data"),
        (model(prior=(-9, 10)), {}, "prior of 'a'"),
        (model(k=3), {}, "fixed value of 'k'"),
        (model(), {"step": 2.0}, "option step"),
        (model(), {"seed": 2}, "seed"),
        (model(), {"thin": 2}, "thin"),
    ],
)
def test_a_change_is_refused_and_the_file_left_as_it_was(offer, tmp_path, changed, keywords, message):
    offer(walk=walk)
    bat.sample(model(), "walk", checkpoint=(path := tmp_path / "run"), seed=1)
    path.write_bytes(before := path.read_bytes() + b"torn")
    with pytest.raises(bat.CheckpointError, match=message):
        bat.sample(changed, "walk", checkpoint=path, **keywords)
    assert path.read_bytes() == before


def test_other_rounding_is_no_change(offer, tmp_path):
    offer(walk=walk)
    first = bat.sample(model(), "walk", checkpoint=tmp_path / "run", seed=1)
    again = bat.sample(model(data=1 + 1e-14), "walk", checkpoint=tmp_path / "run")
    assert np.array_equal(again.draws["a"], first.draws["a"]) and np.array_equal(
        again.statistics["block"], first.statistics["block"]
    )


def test_two_runs_cannot_write_to_one_file(offer, tmp_path):
    offer(walk=walk)
    with pytest.raises(bat.CheckpointError, match="Another run"):
        bat.sample(
            model(),
            "walk",
            checkpoint=tmp_path / "run",
            callback=lambda _: bat.sample(model(), "walk", checkpoint=tmp_path / "run"),
        )


def test_a_backend_that_cannot_resume_says_so_before_it_starts(offer, tmp_path):
    offer(plain=lambda target, rng: 1 / 0)
    with pytest.raises(bat.BackendError, match="cannot resume"):
        bat.sample(model(), "plain", checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "message"), [(b"x,y\n1,2\n", "not a checkpoint"), (b"batcore checkpoint 3\n", "version 3")]
)
def test_a_foreign_or_newer_file_is_refused_and_kept(tmp_path, content, message):
    (path := tmp_path / "run").write_bytes(content)
    with pytest.raises(bat.CheckpointError, match=message):
        bat.sample(model(), checkpoint=path)
    assert path.read_bytes() == content


def test_damage_in_the_middle_is_not_taken_for_the_end(offer, every_block, tmp_path):
    offer(walk=walk)
    bat.sample(model(), "walk", checkpoint=(path := tmp_path / "run"), seed=1)
    *_, last = CheckpointFile(path).records()
    content = path.read_bytes()
    path.write_bytes(content.replace(b'"made": 300', b'"made": 301', 1))
    with pytest.raises(bat.CheckpointError, match="damaged"):
        bat.load(path)
    assert last["draws"]["points"].shape == (2, 100, 2), "a save holds the new draws alone"


def test_ctrl_c_saves_and_load_opens_the_draws_so_far(offer, tmp_path, request):
    # A background job begins with SIGINT ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    offer(walk=walk)

    def interrupt(block, seen=[]):  # noqa: B006
        seen.append(block)
        if len(seen) == 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        bat.sample(model(), "walk", checkpoint=tmp_path / "run", seed=1, callback=interrupt)
    so_far = bat.load(tmp_path / "run")
    assert so_far.info["incomplete"] and not so_far.converged and "incomplete" in so_far.summary()
    assert np.array_equal(so_far.draws["a"], bat.sample(model(), "walk", seed=1).draws["a"][:, :400])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


SCRIPT = """
import sys, time
import batcore as bat
from batcore.run import checkpoint as checkpoint_module

checkpoint_module.SECONDS_BETWEEN_SAVES = checkpoint_module.WORK_FOR_EACH_SAVE = 0

def likelihood(a, b, k):
    time.sleep(2e-4)
    return -0.5 * (a - 1.0) ** 2 - k * b

model = bat.Model(likelihood, {"a": (-9, 9), "b": (0, 9), "k": 2}, compile=False)
bat.sample(model, sys.argv[1], seed=1, draws=1500, checkpoint=sys.argv[2])
"""


def killed(backend, path, number, after):
    """Run the script until `after` seconds from its first write, and send it the signal."""
    size = path.stat().st_size if path.exists() else 0
    with subprocess.Popen([sys.executable, "-c", SCRIPT, backend, path]) as process:
        while process.poll() is None and (not path.exists() or path.stat().st_size == size):
            time.sleep(0.005)
        time.sleep(after)
        process.send_signal(number)
    return process.returncode


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_a_real_signal_loses_nothing(tmp_path, number, status):
    assert killed("metropolis", tmp_path / "run", number, 0.3) == status
    assert_same(
        bat.sample(model(), draws=1500, checkpoint=tmp_path / "run"), bat.sample(model(), draws=1500, seed=1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["metropolis", "mixture", "emcee"])
@pytest.mark.filterwarnings("ignore::batcore.errors.ConvergenceWarning")
def test_fifty_kills_at_random_moments(tmp_path, backend):
    moments, whole, kills, runs = random.Random(1), bat.sample(model(), backend, draws=1500, seed=1), 0, 0
    while kills < 50:
        path, runs = tmp_path / f"run{runs}", runs + 1
        while kills < 50 and killed(backend, path, signal.SIGKILL, moments.uniform(0, 0.8)):
            kills += 1
        assert_same(bat.sample(model(), backend, draws=1500, checkpoint=path, seed=1), whole)
