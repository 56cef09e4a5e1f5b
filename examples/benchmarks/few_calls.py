"""Calls of a black box for each effective draw: the surrogate within its budget, beside others at their defaults.

A run is "off" if it says that it has converged, and a mean or ln Z is five of its errors from the exact answer.
"""

import argparse
import importlib.util
import time
import warnings
from typing import NamedTuple

import numpy as np
import problems

import batcore as bat


def bananas() -> problems.Problem:
    """Three parabolic ridges: x[0] is N(0, 1), x[1] is x[0]² ± 0.3, and so on. The box cuts off less than 1e-7."""

    def log_likelihood(x, xp):
        return -0.5 * xp.sum(x[::2] ** 2 + ((x[1::2] - x[::2] ** 2) / 0.3) ** 2)

    lower, upper, means, stds = np.tile([[-6, -5], [6, 35], [0, 1], [1, np.sqrt(2.09)]], 3)
    return problems.Problem(
        "bananas", log_likelihood, lower, upper, means, stds, 3 * np.log(2 * np.pi * 0.3 / 480)
    )


CASES = {
    "I": (lambda: problems.paper("I"), 1500),
    "II": (lambda: problems.paper("II"), 3000),
    "bananas": (bananas, 3000),
    "rosenbrock": (lambda: problems.rosenbrock(6), 3000),
    "III": (lambda: problems.paper("III"), 8000),
    "IV": (lambda: problems.paper("IV"), 8000),
    "gaussian": (lambda: problems.gaussian(15), 6000),
}
ENGINES = ["surrogate", "mixture", "dynesty", *["nautilus"] * bool(importlib.util.find_spec("nautilus"))]


class Outcome(NamedTuple):
    calls: int
    ess: float
    converged: bool
    log_evidence_miss: float
    worst_pull: float
    own_seconds: float


def measure(problem: problems.Problem, engine: str, budget: int, seed: int) -> Outcome:
    calls, inside = 0, 0.0

    def likelihood(x):
        nonlocal calls, inside
        began = time.process_time()
        value = problem.log_likelihood(x, np)
        calls, inside = calls + 1, inside + time.process_time() - began
        return value

    began = time.process_time()
    if engine == "nautilus":
        import nautilus

        width = problem.upper - problem.lower
        sampler = nautilus.Sampler(lambda u: problem.lower + width * u, likelihood, len(width), seed=seed)
        converged, ess, miss, pulls = (
            sampler.run(),
            sampler.n_eff,
            sampler.log_z - problem.log_evidence,
            [np.nan],
        )
    else:
        model = bat.Model(likelihood, {"x": bat.Uniform(problem.lower, problem.upper)}, compile=False)
        options = {"evaluations": budget} if engine == "surrogate" else {}
        result = bat.sample(model, engine, seed=seed, progress=False, options=options)
        marginals, miss = (
            [result[name] for name in result.names],
            result.evidence.log_evidence - problem.log_evidence,
        )
        pulls = [
            (each.mean - mean) / each.mean_error for each, mean in zip(marginals, problem.means, strict=True)
        ]
        pulls.append(miss / result.evidence.error)
        converged, ess = result.converged, min(each.ess for each in marginals)
    return Outcome(
        calls, ess, converged, abs(miss), np.abs(pulls).max(), time.process_time() - began - inside
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="for each case and engine")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bat.BatWarning)
    print("| Case | Engine | Runs | Flagged | Off | Calls | ESS, median and least | Calls per ESS |", end="")
    print(" Worst miss in ln Z | Worst pull | Own ms a call |\n" + "| --- " * 11 + "|")
    for case in arguments.cases:
        problem, budget = CASES[case][0](), CASES[case][1]
        for engine in arguments.engines:
            seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            calls, ess, converged, misses, pulls, own = np.transpose(
                [measure(problem, engine, budget, s) for s in seeds]
            )
            passed = converged > 0
            print(
                f"| {case} | {engine} | {len(seeds)} | {(~passed).sum()} | {(pulls[passed] > 5).sum()} "
                f"| {calls.max():,.0f} | {np.median(ess):,.0f}, {ess.min():,.0f} | {np.median(calls / ess):.1f} "
                f"| {misses[passed].max(initial=0):.3f} | {pulls[passed].max(initial=0):.1f} "
                f"| {1000 * np.median(own / calls):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
