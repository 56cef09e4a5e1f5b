"""Four models that hold a solver: effective draws a second when compiled, and with `compile=False`.

A compiled run is timed whole, in CPU time, with its compilation and its checks but without imports. A black-box run
would take many minutes, so its time is put together. The engine makes the whole run on a black box that answers from
the compiled form. The time of those answers is then replaced by that of the user's function, timed at a random sample
of the same points. `--whole` runs the user's function throughout instead.

The posteriors are compared in two ways: the largest difference of the runs' means, in Monte Carlo errors; and the rms
by which the user's own ln L differs from the compiled one at the draws, which bounds the shift of a mean in its rms.
"""

import argparse
import importlib
import math
import time
import warnings

import jax
import numpy as np
from problems import forget_compilations
from scipy.integrate import odeint, quad, solve_ivp

import batcore as bat
from batcore.plugin import Target

# The user's function is timed for this long, and compared at this many draws.
TIMING_SECONDS, COMPARED_DRAWS = 2.0, 40


def predator_and_prey(rng):
    years = np.arange(21.0)

    def rates(n, t, birth, predation, death, growth):
        return [(birth - predation * n[1]) * n[0], (growth * n[0] - death) * n[1]]

    counts = odeint(rates, [33, 6], years, args=(0.55, 0.028, 0.8, 0.024)) * rng.lognormal(0, 0.25, (21, 2))

    def log_likelihood(birth, predation, death, growth, hares, lynxes, hare_error, lynx_error):
        expected = odeint(rates, [hares, lynxes], years, args=(birth, predation, death, growth))
        errors = np.array([hare_error, lynx_error])
        return np.sum(-0.5 * (np.log(counts / expected) / errors) ** 2 - np.log(errors))

    priors = {"birth": (0.1, 1.5), "predation": (0.005, 0.1), "death": (0.1, 1.5), "growth": (0.005, 0.1)}
    priors |= {"hares": (5, 80), "lynxes": (1, 30), "hare_error": (0.05, 1), "lynx_error": (0.05, 1)}
    return log_likelihood, priors


def decay_chain(rng):
    """Radon-222 to lead-210, in minutes. Polonium-214 lives for 164 microseconds, and radon for days."""
    minutes = np.linspace(2, 180, 40)

    def activities(radon, po218, pb214, bi214):
        rate = math.log(2) / np.array([5506, po218, pb214, bi214, 2.7e-6])

        def change(t, n):
            decays = rate * n
            return np.concatenate([[0], decays[:-1]]) - decays

        start = [radon / rate[0], 0, 0, 0, 0]
        found = solve_ivp(change, (0, 180), start, method="BDF", t_eval=minutes, rtol=1e-6, atol=1e-9)
        return (rate[:, None] * found.y)[[1, 2, 4]]

    counts = rng.poisson(activities(500, 3.1, 26.8, 19.9))

    def log_likelihood(radon, po218, pb214, bi214):
        expected = activities(radon, po218, pb214, bi214)
        return np.sum(counts * np.log(expected) - expected)

    return log_likelihood, {"radon": (100, 1000), "po218": (1, 10), "pb214": (5, 60), "bi214": (5, 60)}


def supernovae(rng):
    redshifts = np.sort(rng.uniform(0.02, 1.5, 500))

    def moduli(hubble, matter, w):
        def inverse_rate(z):
            return 1 / np.sqrt(matter * (1 + z) ** 3 + (1 - matter) * (1 + z) ** (3 * (1 + w)))

        distances = np.array([(1 + z) * quad(inverse_rate, 0, z)[0] for z in redshifts])
        return 5 * np.log10(299792.458 / hubble * distances) + 25

    seen = rng.normal(moduli(70, 0.3, -1), 0.15)

    def log_likelihood(hubble, matter, w):
        return -0.5 * np.sum(((seen - moduli(hubble, matter, w)) / 0.15) ** 2)

    return log_likelihood, {"hubble": (50, 100), "matter": (0, 1), "w": (-3, 0)}


def kepler_orbit(rng):
    days = np.sort(rng.uniform(0, 300, 100))

    def eccentric_anomaly(mean, e):
        anomaly, step = mean + 0.85 * e * np.sign(np.sin(mean)), 1.0
        while abs(step) > 1e-10:
            step = (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
            anomaly -= step
        return anomaly

    def velocities(period, amplitude, e, omega, passage, offset):
        anomalies = np.array([eccentric_anomaly(m, e) for m in 2 * np.pi * (days - passage) / period])
        true = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomalies / 2))
        return offset + amplitude * (np.cos(true + omega) + e * np.cos(omega))

    seen = rng.normal(velocities(42, 30, 0.4, 1.2, 15, 3), 4)

    def log_likelihood(period, amplitude, e, omega, passage, offset):
        return -0.5 * np.sum(((seen - velocities(period, amplitude, e, omega, passage, offset)) / 4) ** 2)

    priors = {"period": (35, 50), "amplitude": (0, 100), "e": (0, 0.9), "omega": (-2, 4.28)}
    return log_likelihood, priors | {"passage": (0, 35), "offset": (-20, 20)}


CASES = {case.__name__: case for case in (predator_and_prey, decay_chain, supernovae, kepler_orbit)}


def timed_run(model, backend, options):
    forget_compilations()
    began = time.process_time()
    result = bat.sample(model, backend=backend, seed=options.seed, ess=options.ess, progress=False)
    return result, time.process_time() - began


def black_box_run(function, priors, target, backend, options):
    """The result, and the seconds that the run takes with the user's function."""
    if options.whole:
        return timed_run(bat.Model(function, priors, compile=False), backend, options)
    points, answering, compiled = [], 0.0, jax.jit(target.compiled.log_likelihood)

    def stand_in(**values):
        nonlocal answering
        began = time.process_time()
        points.append(values)
        value = float(compiled(np.array([values[name] for name in target.names])))
        answering += time.process_time() - began
        return value

    result, seconds = timed_run(bat.Model(stand_in, priors, compile=False), backend, options)
    began, calls = time.process_time(), 0
    for row in np.random.default_rng(0).permutation(len(points)):
        function(**points[row])
        calls += 1
        if (elapsed := time.process_time() - began) > TIMING_SECONDS:
            break
    return result, seconds - answering + len(points) * elapsed / calls


def report(kind, backend, result, seconds, names):
    ess = min(result[name].ess for name in names)
    codes = " ".join(finding.code for finding in result.findings)
    print(
        f"  {kind:10}{backend:11}{seconds:8.1f} s {ess:8.0f} ESS {ess / seconds:8.1f} a second  {codes}",
        flush=True,
    )
    return ess / seconds


def compare(name, options):
    print(name)
    function, priors = CASES[name](np.random.default_rng(1))
    model, fast, slow = bat.Model(function, priors, compile=True), [], []
    for backend in options.backends:
        result, seconds = timed_run(model, backend, options)
        fast.append((report("compiled", backend, result, seconds, priors), result))
    target = Target(model)
    for backend in options.black_box:
        result, seconds = black_box_run(function, priors, target, backend, options)
        slow.append((report("black box", backend, result, seconds, priors), result))
    (gain, ours), (base, theirs) = (max(runs, key=lambda run: run[0]) for runs in (fast, slow))
    pull = max(
        abs(ours[n].mean - theirs[n].mean) / math.hypot(ours[n].mean_error, theirs[n].mean_error)
        for n in priors
    )
    draws = np.column_stack([np.ravel(ours.draws[n]) for n in priors])
    draws = draws[np.linspace(0, len(draws) - 1, COMPARED_DRAWS).astype(int)]
    differences = target.log_likelihood(draws) - [function(*draw) for draw in draws]
    rms = np.sqrt(np.mean(differences**2))
    print(
        f"  {gain / base:.0f} times as many; means within {pull:.1f} errors; ln L within {rms:.0e} (rms)",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--backends", nargs="+", default=["auto"], help="the engines for the compiled model")
    parser.add_argument("--black-box", nargs="+", default=["mixture"], help="the engines with compile=False")
    parser.add_argument(
        "--ess", type=int, help="a goal for every run, in place of each engine's default length"
    )
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for library in ("arviz_stats.base", "diffrax", "scipy.stats"):
        importlib.import_module(library)
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")
    for case in arguments.cases:
        compare(case, arguments)
