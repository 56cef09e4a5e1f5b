"""Four large models, beside PyMC with nutpie: the seconds to 1,000 effective draws of the worst parameter, and ln Z.

Each run is a process of its own. Its time includes compiling, and for us the verdict, but no imports. nutpie makes its
default run with each of its two mass matrices, and the better counts; a run that falls short of the effective draws
has its sampling time scaled up. It needs `pip install nutpie`, here or for the interpreter given as --peer-python.
"""

import argparse
import importlib
import json
import math
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import batcore as bat

ESS = 1000


class Case(NamedTuple):
    """Our model, a function that builds it in PyMC, and one that gives the exact ln Z."""

    model: bat.Model
    in_pymc: Callable[[Any], Any]
    log_evidence: Callable[[], float]


def log_normal(x, mean, std):
    return np.sum(-0.5 * ((x - mean) / std) ** 2 - np.log(std) - 0.5 * np.log(2 * np.pi))


def log_mean(log_values):
    return float(special.logsumexp(log_values) - np.log(np.size(log_values)))


def midpoints(lower, upper, count):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def hierarchy(size=200, by_log_prior=False):
    rng = np.random.default_rng(1)
    sigma = rng.uniform(0.7, 2, size)
    y = rng.normal(rng.normal(1, 2, size), sigma)
    priors = {"mu": bat.Normal(0, 5), "tau": (0, 10)}

    def likelihood(theta):
        return log_normal(y, theta, sigma)

    def in_pymc(pm):
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.Uniform("tau", 0, 10), shape=size)
        pm.Normal("y", theta, sigma, observed=y)

    def exact():
        spreads = [np.diag(sigma**2 + tau**2) + 25 for tau in midpoints(0, 10, 200)]
        return log_mean([stats.multivariate_normal.logpdf(y, cov=spread) for spread in spreads])

    if by_log_prior:
        priors["theta"] = bat.Uniform(-100, 100, size=size)
        model = bat.Model(likelihood, priors, log_prior=lambda mu, tau, theta: log_normal(theta, mu, tau))
    else:
        model = bat.Model(likelihood, priors | {"theta": bat.Normal("mu", "tau", size=size)})
    return Case(model, in_pymc, exact)


def bins(size=120):
    rng = np.random.default_rng(2)
    signal, shape, rate = 3 * np.exp(-0.5 * np.linspace(-6, 6, size) ** 2), 6.0, 2.0
    n = rng.poisson(signal + rng.gamma(shape, 1 / rate, size))

    def likelihood(mu, b):
        return np.sum(n * np.log(mu * signal + b) - mu * signal - b - special.gammaln(n + 1))

    def in_pymc(pm):
        pm.Poisson("n", pm.Uniform("mu", 0, 5) * signal + pm.Gamma("b", shape, rate, shape=size), observed=n)

    def exact():
        # A bin's background counts are negative binomial.
        k = np.arange(n.max() + 1)[:, None]
        background = stats.nbinom.pmf(n - k, shape, rate / (1 + rate))
        sums = [(stats.poisson.pmf(k, mu * signal) * background).sum(axis=0) for mu in midpoints(0, 5, 500)]
        return log_mean(np.log(sums).sum(axis=1))

    return Case(
        bat.Model(likelihood, {"mu": (0, 5), "b": bat.Gamma(shape, 1 / rate, size=size)}), in_pymc, exact
    )


def unfolding(size=150):
    rng = np.random.default_rng(3)
    response = stats.norm.pdf(np.linspace(0, size - 1, 2 * size)[:, None], np.arange(size), 1.5)
    y = rng.normal(response @ (5 + 4 * np.sin(np.arange(size) / 8)), 0.1)
    return Case(
        bat.Model(lambda f: log_normal(y, response @ f, 0.1), {"f": bat.Normal(0, 10, size=size)}),
        lambda pm: pm.Normal("y", pm.math.dot(response, pm.Normal("f", 0, 10, shape=size)), 0.1, observed=y),
        lambda: stats.multivariate_normal.logpdf(
            y, cov=100 * response @ response.T + 0.01 * np.eye(2 * size)
        ),
    )


def walk(size=1000):
    rng = np.random.default_rng(4)
    y = rng.normal(0.3 * np.cumsum(rng.normal(size=size)), 1)
    priors = {"step": (0, 1), "z": bat.Normal(0, 1, size=size)}

    def in_pymc(pm):
        pm.Normal("y", pm.Uniform("step", 0, 1) * pm.Normal("z", 0, 1, shape=size).cumsum(), 1, observed=y)

    def exact():
        variances, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, size + 1)] * 2))
        return log_mean(
            [log_normal(y @ axes, 0, np.sqrt(1 + s**2 * variances)) for s in midpoints(0, 1, 500)]
        )

    return Case(bat.Model(lambda step, z: log_normal(y, step * np.cumsum(z), 1.0), priors), in_pymc, exact)


CASES = {
    "hierarchy": hierarchy,
    "hierarchy-log-prior": lambda: hierarchy(by_log_prior=True),
    "bins": bins,
    "unfolding": unfolding,
    "walk": walk,
    "walk-100": lambda: walk(100),
}
PEERS = {"nutpie": False, "nutpie-low-rank": True}


def run_ours(case, backend, seed):
    for module in ("arviz_stats.base", "blackjax"):
        importlib.import_module(module)
    began, cpu = time.perf_counter(), time.process_time()
    result = bat.sample(case.model, backend, ess=ESS, seed=seed, progress=False)
    found = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu, "GB": gigabytes()}
    found |= {"ess": min(result[name].ess for name in result.names), "converged": result.converged}
    began = time.perf_counter()
    evidence = result.evidence or bat.evidence(case.model, "bridge", result=result, seed=seed)
    found |= {"ln Z seconds": time.perf_counter() - began, "ln Z error": evidence.error}
    pull = (evidence.log_evidence - case.log_evidence()) / evidence.error
    return found | {"ln Z pull": abs(pull), "ln Z converged": evidence.converged}


def run_nutpie(case, low_rank, seed):
    import arviz
    import nutpie
    import pymc

    began, cpu = time.perf_counter(), time.process_time()
    with pymc.Model() as model:
        case.in_pymc(pymc)
    compiled = nutpie.compile_pymc_model(model)
    ready = time.perf_counter()
    trace = nutpie.sample(
        compiled, chains=4, seed=seed, progress_bar=False, low_rank_modified_mass_matrix=low_rank
    )
    sampling, cpu = time.perf_counter() - ready, time.process_time() - cpu
    ess = min(float(values.min()) for values in arviz.ess(trace).values())
    return {
        "seconds": ready - began + sampling * max(ESS / ess, 1),
        "cpu": cpu,
        "GB": gigabytes(),
        "ess": ess,
    }


def gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def measure(python, name, tool, seeds):
    """The medians over the seeds; for a pull the worst, and for a verdict whether all passed."""
    runs = []
    for seed in range(1, seeds + 1):
        done = subprocess.run(
            [python, __file__, "--one", name, tool, str(seed)], capture_output=True, text=True
        )
        if done.returncode:
            return {"failed": done.stderr.strip().rpartition("\n")[2]}
        runs.append(json.loads(done.stdout.splitlines()[-1]))
    rules = {"converged": all, "ln Z converged": all, "ln Z pull": max}
    return {key: rules.get(key, statistics.median)([run[key] for run in runs]) for key in runs[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--tools", nargs="+", default=["auto", "nuts", *PEERS], help="our backends, or nutpie's"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.one:
        name, tool, seed = given.one
        warnings.simplefilter("ignore")
        case = CASES[name]()
        found = run_nutpie(case, PEERS[tool], int(seed)) if tool in PEERS else run_ours(case, tool, int(seed))
        print(json.dumps(found))
        return
    ratios = {tool: [] for tool in given.tools if tool not in PEERS}
    for name in given.models:
        seconds = {}
        for tool in given.tools:
            found = measure(given.peer_python if tool in PEERS else sys.executable, name, tool, given.seeds)
            seconds[tool] = found.get("seconds", math.inf)
            shown = (f"{key} {round(x, 3) if isinstance(x, float) else x}" for key, x in found.items())
            print(f"{name:20} {tool:16} {', '.join(shown)}", flush=True)
        if (best := min(seconds.get(peer, math.inf) for peer in PEERS)) < math.inf and name != "walk-100":
            for tool, found in ratios.items():
                found.append(seconds[tool] / best)
    for tool, found in ratios.items():
        if found:
            print(
                f"{tool}: {statistics.geometric_mean(found):.2f} of nutpie's time, and {max(found):.2f} at worst"
            )


if __name__ == "__main__":
    main()
