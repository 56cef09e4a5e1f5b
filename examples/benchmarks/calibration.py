"""What `calibrate` gains from one compilation for all data sets, as a ratio measured in one run.

The yardstick is the same call with nothing kept from one data set to the next. Run it on an idle machine.
"""

import time
from unittest import mock

import numpy as np
from speed import report

import batcore as bat
from batcore_jax import lowering


def counting():
    return bat.Model(bat.CountFit(lambda x, s: s + 3, [0], [3]), {"s": (0, 20)})


def line():
    x = np.linspace(0, 1, 10)
    return bat.Model(bat.GraphFit(lambda x, a, b: a + b * x, x, 1 - x, 0.2), {"a": (-2, 2), "b": (-2, 2)})


def decays():
    """From 20 to 120 events, with the user's own `simulate`."""

    def simulate(rng, events, tau):
        times = rng.exponential(tau, rng.poisson(events))
        return lambda events, tau: np.sum(np.log(events / tau) - times / tau) - events

    likelihood = simulate(np.random.default_rng(1), 70, 2)
    return bat.Model(likelihood, {"events": (20, 120), "tau": (1, 3)}, simulate=simulate)


def seconds(model):
    began = time.perf_counter()
    bat.calibrate(model, seed=1)
    return time.perf_counter() - began


if __name__ == "__main__":
    # The imports are not timed.
    bat.sample(bat.Model(lambda x: -x, {"x": (0, 9)}), seed=1)
    for make in (counting, line, decays):
        shared = seconds(make())
        with mock.patch.object(lowering, "MOST_KEPT_STEPS", 0):
            anew = seconds(make())
        print(f"{make.__name__}: {shared:.1f} s, and {anew:.1f} s if each data set is compiled")
        report("share of that time", shared / anew, "at most 0.1")
