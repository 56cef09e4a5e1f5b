"""What workers, Dask and checkpoints gain and cost, as ratios measured in one run. Run it on an idle machine."""

import argparse
import contextlib
import importlib
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import problems
from speed import in_new_process, report

import batcore as bat


def costly_model(seconds, sleeps=False):
    """Two parameters, and a likelihood that computes, or sleeps, for this long."""

    def likelihood(a, b):
        end = time.thread_time() + seconds
        if sleeps:
            time.sleep(seconds)
        while not sleeps and time.thread_time() < end:
            pass
        return -0.5 * (a**2 + (b - a) ** 2 / 0.25)

    return bat.Model(likelihood, {"a": (-10, 10), "b": (-10, 10)}, compile=False)


@contextlib.contextmanager
def cluster(workers):
    import dask
    from distributed import Client, LocalCluster

    # On a real cluster each worker watches itself with a core of its own. Here 32 of them would fill the machine.
    quiet = {
        "worker.profile.enabled": False,
        "admin.tick.interval": "1s",
        "admin.system-monitor.interval": "20s",
    }
    quiet |= {"worker.memory.monitor-interval": "20s", "admin.system-monitor.gil.enabled": False}
    dask.config.set({f"distributed.{name}": value for name, value in quiet.items()})

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as started, Client(started) as client:
        # As everywhere, imports are not timed. Many workers on few cores take long over theirs.
        client.run(lambda: importlib.import_module("batcore.analysis.sample").__name__)
        yield client


def two_workers():
    print("a black box of 5 ms a call")
    model = costly_model(0.005)
    for backend, settings in {"mixture": {"draws": 1000}, "emcee": {"draws": 1280, "warmup": 20}}.items():
        alone = bat.sample(model, backend, seed=1, **settings).info["seconds"]
        report(
            f"{backend}, 2 workers",
            alone / bat.sample(model, backend, seed=1, workers=2, **settings).info["seconds"],
            "at least 1.8",
        )
        with cluster(2) as client:
            together = bat.sample(model, backend, seed=1, executor=client, **settings).info["seconds"]
        report(f"{backend}, Dask with 2 workers", alone / together, "at least 1.6")


def many_workers():
    print("a likelihood that sleeps 50 ms; one worker's time is taken as the evaluations times that")
    with cluster(32) as client:
        info = bat.sample(costly_model(0.05, sleeps=True), "mixture", seed=1, executor=client).info
    report("mixture, Dask with 32 workers", 0.05 * info["evaluations"] / info["seconds"], "at least 25")


def seconds_of(*arguments, **keywords):
    began = time.perf_counter()
    bat.sample(*arguments, **keywords)
    return time.perf_counter() - began


def checkpoints():
    print("checkpoints on model IV")
    model = problems.paper("IV").model()
    for backend in ("metropolis", "mixture"):
        bat.sample(model, backend, draws=2000, seed=0)  # The first run compiles.
        ratios = []
        for seed in range(11):
            with tempfile.TemporaryDirectory() as folder:
                before, saved, after = (
                    seconds_of(model, backend, seed=seed, checkpoint=path)
                    for path in (None, Path(folder, "run"), None)
                )
            ratios.append(2 * saved / (before + after))
        report(f"{backend}, time with over without", np.median(ratios), "below 1.05")


LARGE_RUN = """
import numpy as np, batcore as bat
model = bat.Model(lambda x: -0.5 * np.sum(x**2), dict(x=bat.Uniform(-9, 9, size=6)))
for draws in (2000, 1_000_000):
    bat.sample(model, draws=draws, seed=1).summary()
    print(peak())
"""


def memory():
    print("5 million draws of 6 parameters, with the summary")
    start_up, peak = in_new_process(LARGE_RUN)
    report("peak memory beyond start-up, over the draws' size", (peak - start_up) / (5e6 * 6 * 8), "below 3")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (two_workers, many_workers, checkpoints, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", bat.ConvergenceWarning)
    for name in parser.parse_args().parts:
        parts[name]()
