import concurrent.futures
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback

import numpy as np
import psutil
import pytest

import batcore as bat
from batcore.plugin import term
from batcore.plugin.screening import prepare
from batcore.run.pool import open_pool

DATA = np.array([0.3, -1.2, 2.0])


def model(compile=False):
    return bat.Model(
        lambda a, b: -0.5 * np.sum((DATA - a) ** 2) - b, {"a": (-9, 9), "b": (0, 9)}, compile=compile
    )


def draws(fitted, **keywords):
    return bat.sample(fitted, "mixture", draws=1000, seed=1, **keywords).draws["a"]


def workers_left():
    return [
        child
        for child in psutil.Process().children(recursive=True)
        if "LokyProcess" in " ".join(child.cmdline())
    ]


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        yield client


def test_workers_give_the_same_numbers_and_are_gone_afterwards():
    assert np.array_equal(draws(model(), workers=2), draws(model()))
    assert bat.evidence(model(), workers=3, seed=1).log_evidence == bat.evidence(model(), seed=1).log_evidence
    assert not workers_left()


@pytest.mark.slow
def test_the_surrogate_gives_the_same_numbers_on_workers_and_dask(client):
    def slow(a, b):
        time.sleep(3e-4)
        return -0.5 * np.sum((DATA - a) ** 2) - b

    fitted = model().replace(likelihood=slow)
    alone, *others = (
        bat.sample(fitted, "surrogate", evaluations=800, seed=1, **pool)
        for pool in ({}, {"workers": 2}, {"executor": client})
    )
    for other in others:
        assert np.array_equal(other.draws["a"], alone.draws["a"])
        assert other.info["evaluations"] == alone.info["evaluations"]


def test_any_executor_gives_the_same_numbers():
    with concurrent.futures.ThreadPoolExecutor(3) as executor:
        assert np.array_equal(draws(model(), executor=executor), draws(model()))
        runs = [
            bat.cross_validate(model(), ["mixture"] * 2, draws=800, seed=1, executor=e)
            for e in (executor, None)
        ]
    assert runs[0].to_dict()["figures"] == runs[1].to_dict()["figures"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_compiled_likelihood_gives_the_same_bits_even_in_workers_forked_after_jax_began(monkeypatch):
    alone = draws(model(compile=True))
    monkeypatch.setitem(term.WORTH_SENDING_SECONDS, True, 1e-4)
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        assert np.array_equal(draws(model(compile=True), executor=executor), alone)
        assert executor._processes
    assert not workers_left()


class Counted:
    """Data that leave a line in a file each time that a worker unpacks them."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        self.path = state["path"]
        with open(self.path, "a") as log:
            print(os.getpid(), file=log)

    def __call__(self, a):
        return -0.5 * a**2


@pytest.mark.parametrize("kind", ["workers", "dask"])
def test_each_worker_gets_the_model_once(request, tmp_path, kind):
    hardware = {"workers": 2} if kind == "workers" else {"executor": request.getfixturevalue("client")}
    draws(bat.Model(Counted(str(tmp_path / "log")), {"a": (-9, 9)}, compile=False), **hardware)
    processes = (tmp_path / "log").read_text().split()
    assert 1 <= len(processes) == len(set(processes)) and str(os.getpid()) not in processes


def test_an_error_in_a_worker_arrives_with_the_users_traceback():
    parent = os.getpid()

    def my_likelihood(a):
        if os.getpid() != parent:
            raise KeyError("calibration")
        return 0.0

    with pytest.raises(bat.LikelihoodError, match="KeyError at a=") as caught:
        draws(bat.Model(my_likelihood, {"a": (0, 1)}, compile=False), workers=2)
    assert "in my_likelihood" in "".join(traceback.format_exception(caught.value)) and not workers_left()


def test_a_model_that_cannot_be_sent_says_why():
    lock = threading.Lock()
    with pytest.raises(bat.InputError, match=r"cannot be sent.*lock"):
        draws(bat.Model(lambda a: float(lock.locked()), {"a": (0, 1)}, compile=False), workers=2)


def test_dask_gives_the_same_numbers_when_a_worker_is_killed(client):
    victim, killed = min(client.run(os.getpid).values()), []

    def kill_once(block):
        if not killed:
            killed.append(os.kill(victim, signal.SIGKILL))

    assert np.array_equal(draws(model(), executor=client, callback=kill_once), draws(model()))
    client.wait_for_workers(2, timeout=60)
    assert victim not in client.run(os.getpid).values()


def test_workers_see_a_modules_data_as_they_are_now(tmp_path, monkeypatch):
    (tmp_path / "my_analysis.py").write_text("mean = 0.0\ndef likelihood(a):\n    return -(a - mean) ** 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    import my_analysis

    my_analysis.mean = 3.0
    with open_pool(2, None) as pool:
        target = prepare(bat.Model(my_analysis.likelihood, {"a": (-9, 9)}, compile=False), pool)
        assert target.log_likelihood(np.full((200, 1), 3.0)).tolist() == [0] * 200


SCRIPT = """
import time, sys
import batcore as bat

def make(mean):
    return lambda a: -0.5 * (a - mean) ** 2

model = bat.Model(make(2.0), {"a": (-9, 9)}, compile=False)
one, two = (bat.sample(model, "mixture", draws=500, seed=1, workers=n).draws["a"] for n in (1, 2))
print((one == two).all(), flush=True)
bat.sample(model, "mixture", seed=1, workers=2, callback=lambda _: print("running", flush=True) or time.sleep(60))
"""


def test_a_script_needs_no_main_guard_and_its_workers_die_with_it(tmp_path):
    (script := tmp_path / "fit.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        assert [process.stdout.readline(), process.stdout.readline()] == ["True\n", "running\n"]
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()

    def alive():
        return [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]

    deadline = time.monotonic() + 30
    while alive() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(children) >= 2 and not alive()


def test_dask_gives_an_ensemble_test_the_same_numbers(client):
    counting = bat.Model(bat.CountFit(lambda x, s: s + 3, [0], [5]), {"s": (0, 50)})
    here, there = (
        bat.ensemble_test(counting, {"s": 0}, ensembles=40, seed=1, executor=e) for e in (None, client)
    )
    assert np.array_equal(here.upper_limits("s"), there.upper_limits("s"))
