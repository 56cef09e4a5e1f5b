"""`auto` at its defaults on hard models with known answers: its engine, verdict, time, evaluations and worst error."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import gerda
import numpy as np
import problems
import regressions
from scipy import special, stats

import batcore as bat


class Case(NamedTuple):
    """`pulls` gives a result's distances from the exact answers, in their Monte Carlo errors."""

    model: bat.Model
    pulls: Callable[[bat.Result], list[float]]


def of_means(means, log_evidence=None):
    def pulls(result):
        found = [(result[name].mean - exact) / result[name].mean_error for name, exact in means.items()]
        if log_evidence is not None and result.evidence:
            found.append(
                (result.evidence.log_evidence - log_evidence) / np.hypot(result.evidence.error, 1e-3)
            )
        return found

    return pulls


def known(problem):
    model = problem.model()
    names = model.priors if len(model.priors) > 1 else [f"x[{i}]" for i in range(len(problem.means))]
    return Case(model, of_means(dict(zip(names, problem.means, strict=True)), problem.log_evidence))


def certified(name):
    """For flat priors that do not cut it, the posterior has E[(b - best) · ∇χ² / 2] = 1 in each parameter."""
    problem = regressions.certified(name)

    def pulls(result):
        b = result.draws["b"][:, :: max(result.info["draws"] // 2000, 1)]
        excess = np.apply_along_axis(problem.excess_chi2, 2, b)
        if np.median(excess) > 3 * b.shape[2]:
            return [np.inf]
        steps = 1e-7 * (b - problem.best)
        rises = [np.apply_along_axis(problem.excess_chi2, 2, b + sign * steps) for sign in (-1, 1)]
        virial = bat.Result.from_draws({"v": (rises[1] - rises[0]) / 4e-7})["v"]
        return [(virial.mean - b.shape[2]) / virial.mean_error]

    return Case(problem.model(), pulls)


def search():
    def pulls(result):
        error = np.hypot(result["rate"].quantile_error(0.9), 0.005 / gerda.HALF_LIFE)
        return [(result["rate"].upper_limit(0.9) - 1 / gerda.HALF_LIFE) / error]

    return Case(gerda.model(), pulls)


def process(size=60):
    """A Gaussian process with latent values and fitted scales. They can be integrated out, for the answer."""
    rng = np.random.default_rng(5)
    x = np.sort(rng.uniform(0, 10, size))
    y = rng.normal(np.sin(x) + 0.5 * np.cos(2.3 * x), 0.3)

    def covariance(height, length):
        return height**2 * (np.exp(-0.5 * (np.subtract.outer(x, x) / length) ** 2) + 1e-6 * np.eye(size))

    def likelihood(height, length, z):
        return np.sum(stats.norm.logpdf(y, np.linalg.cholesky(covariance(height, length)) @ z, 0.3))

    priors = {"height": (0.1, 3), "length": (0.2, 3), "z": bat.Normal(0, 1, size=size)}
    grid = np.array(np.meshgrid(*(a + (b - a) * (np.arange(50) + 0.5) / 50 for a, b in [(0.1, 3), (0.2, 3)])))
    values = [
        stats.multivariate_normal.logpdf(y, cov=covariance(*point) + 0.09 * np.eye(size))
        for point in grid.reshape(2, -1).T
    ]
    means = dict(zip(priors, grid.reshape(2, -1) @ special.softmax(values), strict=False))
    return Case(
        bat.Model(likelihood, priors), of_means(means, special.logsumexp(values) - np.log(len(values)))
    )


def change_point(size=110):
    years = np.arange(size)
    n = np.random.default_rng(6).poisson(np.where(years < 40, 3.0, 1.0))

    def likelihood(year, early, late):
        return np.sum(stats.poisson.logpmf(n, np.where(years < year, early, late)))

    priors = {"year": bat.Integer(1, size - 1), "early": bat.Gamma(1, 2), "late": bat.Gamma(1, 2)}
    k, before = years[1:], np.cumsum(n)[:-1]
    counts, lengths = np.array([before, n.sum() - before]) + 1, np.array([k, size - k]) + 0.5
    values = (special.gammaln(counts) - counts * np.log(lengths) - np.log(2)).sum(axis=0)
    means = dict(zip(priors, np.vstack([k, counts / lengths]) @ special.softmax(values), strict=True))
    log_evidence = special.logsumexp(values) - special.gammaln(n + 1).sum() - np.log(size - 1)
    return Case(bat.Model(likelihood, priors), of_means(means, log_evidence))


def large_data(size=200_000):
    """A peak on a slope. The answer is that of least squares, as the posterior is so nearly Gaussian."""
    from scipy.optimize import curve_fit

    def curve(x, a, b, height, at, width):
        return a + b * x + height * np.exp(-0.5 * ((x - at) / width) ** 2)

    x, truth = np.linspace(0, 10, size), [1, 0.3, 2, 4, 0.7]
    y = np.random.default_rng(7).normal(curve(x, *truth), 1)
    priors = {"a": (-10, 10), "b": (-5, 5), "height": (0, 10), "at": (0, 10), "width": (0.1, 3)}
    means = dict(zip(priors, curve_fit(curve, x, y, truth)[0], strict=True))
    return Case(bat.Model(bat.GraphFit(curve, x, y, 1.0), priors), of_means(means))


CASES = {
    **{f"model-{label}": lambda label=label: known(problems.paper(label)) for label in problems.PAPER_MODELS},
    **{
        name: lambda name=name: certified(name) for name in regressions.CERTIFIED if regressions.NIST.is_dir()
    },
    **({"GERDA": search} if gerda.FOLDER.is_dir() else {}),
    "Rosenbrock": lambda: known(problems.rosenbrock()),
    "funnel": lambda: known(problems.funnel()),
    "process": process,
    "change-point": change_point,
    "large-data": large_data,
}


def measure(case, backend, seeds):
    results = []
    for seed in range(1, seeds + 1):
        problems.forget_compilations()
        began, cpu = time.perf_counter(), time.process_time()
        result = bat.sample(case.model, backend, seed=seed, progress=False)
        results.append((result, time.perf_counter() - began, time.process_time() - cpu))
    runs, seconds, cpu = zip(*results, strict=True)
    engines = "/".join(dict.fromkeys(run.info.get("engine", backend) for run in runs))
    pull = max((abs(pull) for run in runs if run.converged for pull in case.pulls(run)), default=np.nan)
    ess = statistics.median(min(run[name].ess for name in run.names) for run in runs)
    evaluations = statistics.median(run.info["evaluations"] for run in runs)
    tries = sum(found.code == "other_attempt" for run in runs for found in run.findings)
    return statistics.median(seconds), (
        f"{engines:13} converged {sum(run.converged for run in runs)} of {seeds} ({tries} more attempts), "
        f"{statistics.median(seconds):.1f} s (at most {max(seconds):.1f}; CPU {statistics.median(cpu):.1f}), "
        f"{evaluations:,.0f} evaluations, ESS {ess:,.0f}, worst pull {pull:.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bat.ConvergenceWarning)
    bat.sample(bat.Model(lambda x: -x, {"x": (0, 9)}), "mixture", seed=1)  # Imports are paid once.
    for name in arguments.models:
        seconds, line = measure(case := CASES[name](), arguments.backend, arguments.seeds)
        if name.startswith("model-"):
            line += f", {seconds / measure(case, 'mixture', arguments.seeds)[0]:.2f} of mixture's time"
        print(f"{name:13} {line}", flush=True)
