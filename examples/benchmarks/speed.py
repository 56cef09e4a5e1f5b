"""How fast batcore is, beside the paper's algorithm in C and beside other tools used directly.

Speed is the bulk ESS of the worst parameter over the wall time, with tuning, compilation and the verdict, but
without imports. The error is that of the worst mean or width, in posterior standard deviations. Both are medians
over seeds. Run it on an idle machine; only the ratios carry over to another.
"""

import argparse
import importlib
import subprocess
import sys
import time
import warnings

import numpy as np
import peers
import problems

import batcore as bat
from batcore.plugin import bulk_ess

# An answer with a larger error than this is marked as wrong.
RIGHT = 0.1
TOOLS = {"emcee": peers.emcee, "NumPyro": peers.numpyro, "PyMC": peers.pymc, "dynesty": peers.dynesty}


def ours(backend, **keywords):
    def run(problem, seed):
        result = bat.sample(problem.model(**keywords), backend, seed=seed)
        if not result.converged:
            print(f"    {backend}, seed {seed}, has not converged: {result.problems[0]}")
        return np.stack([result[name].draws for name in result], axis=2), result.info["evaluations"]

    return run


def measure(problem, tool, seed):
    problems.forget_compilations()
    began = time.perf_counter()
    draws, count = tool(problem, seed)
    seconds = count if tool is peers.c_baseline else time.perf_counter() - began
    ess = min(map(bulk_ess, np.moveaxis(draws, 2, 0)))
    errors = [draws.mean(axis=(0, 1)) - problem.means, draws.std(axis=(0, 1)) - problem.stds]
    return [seconds, ess / seconds, np.abs(errors / problem.stds).max(), count / ess]


def medians(name, tool, rows):
    found = dict(zip(("seconds", "speed", "error", "cost"), np.median(rows, axis=0), strict=True))
    cost = (
        ""
        if tool is peers.c_baseline or np.isnan(found["cost"])
        else f"{found['cost']:8.0f} evaluations each"
    )
    mark = "wrong" if found["error"] > RIGHT else ""
    print(
        f"  {name:12} {found['seconds']:6.2f} s {found['speed']:10,.1f} a second",
        f" error {found['error']:.3f} {mark:5} {cost}",
        flush=True,
    )
    return found


def race(problem, tools, arguments):
    print(problem.name)
    seeds = {name: arguments.peer_seeds if name in TOOLS else arguments.seeds for name in tools}
    rows = {name: [] for name in tools if seeds[name]}
    # The tools take turns, so that a machine whose speed drifts slows them all alike.
    for seed in range(1, max(seeds.values()) + 1):
        for name in (name for name in rows if seed <= seeds[name]):
            rows[name].append(measure(problem, tools[name], seed))
    return {name: medians(name, tools[name], rows[name]) for name in rows}


def report(what, ratio, target):
    print(f"  => {what}: {ratio:.3g} (target: {target})", flush=True)


def paper(arguments):
    baseline = {"C": peers.c_baseline} if peers.C_SOURCE.exists() else {}
    if not baseline:
        print("The C baseline is skipped, because ../shared/baseline/metropolis.c is absent.")
    table = {}
    for label, target in {"I": 30, "III": 500, "IV": 100}.items():
        tools = {"mixture": ours("mixture"), "metropolis": ours("metropolis"), **baseline, **TOOLS}
        found = table[f"model {label}"] = race(problems.paper(label), tools, arguments)
        if baseline:
            report(
                "mixture's speed over C's",
                found["mixture"]["speed"] / found["C"]["speed"],
                f"at least {target}",
            )
            report(
                "metropolis's time over C's",
                found["metropolis"]["seconds"] / found["C"]["seconds"],
                "none" if label == "I" else "at most 1.5",
            )
    print("As a black box:", end=" ")
    race(problems.paper("IV"), {"mixture": ours("mixture", compile=False)}, arguments)
    return table


def hard(arguments):
    table = {}
    for problem in (problems.egg_box(), problems.shells(), problems.rosenbrock(), problems.funnel()):
        tools = {name: tool for name, tool in TOOLS.items() if name != "PyMC"}
        found = table[problem.name] = race(problem, {"mixture": ours("mixture"), **tools}, arguments)
        if right := [row["speed"] for name, row in found.items() if name in TOOLS and row["error"] <= RIGHT]:
            report(
                "mixture's speed over the best right peer's",
                found["mixture"]["speed"] / max(right),
                "above 1",
            )
    for problem in (problems.gaussian(30), problems.gaussian(100)):
        found = table[problem.name] = race(
            problem, {"mixture": ours("mixture"), "NumPyro": peers.numpyro}, arguments
        )
        if "NumPyro" in found:
            report(
                "mixture's speed over NumPyro's",
                found["mixture"]["speed"] / found["NumPyro"]["speed"],
                "at least 0.5",
            )
    return table


SCALED_FIT = """
import numpy as np, batcore as bat
rng = np.random.default_rng(1)
x = np.linspace(0, 20, {points})
fit = bat.GraphFit(lambda x, A, B, C: A + B * x + C * x**2, x, rng.normal(1 + 0.5 * x, 4), 4)
result = bat.sample(bat.Model(fit, dict(A=(0, 5), B=(0, 1.2), C=(-0.1, 0.1))), "mixture", draws={draws}, seed=1)
print(result.info["seconds"], peak() / 2**30)
"""


# Linux's own figure, in bytes. getrusage's would begin at the parent's peak.
PEAK = 'peak = lambda: 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])\n'


def in_new_process(code):
    return [
        float(word)
        for word in subprocess.run(
            [sys.executable, "-c", PEAK + code], capture_output=True, check=True
        ).stdout.split()
    ]


def scaling(arguments):
    print("scaling")
    (fewer, _), (more, peak) = (
        in_new_process(SCALED_FIT.format(points=n, draws=20_000)) for n in (10_000, 100_000)
    )
    report("time for 100,000 points over 10,000", more / fewer, "at most 12")
    report("GB at 100,000 points", peak, "below 1")
    (fewer, _), (more, _) = (
        in_new_process(SCALED_FIT.format(points=100, draws=n)) for n in (200_000, 2_000_000)
    )
    report("time for ten times the draws", more / fewer, "at most 12")
    result = bat.sample(problems.paper("IV").model(), seed=1)
    began = time.perf_counter()
    result.summary()
    report(
        "the summary's time over metropolis's",
        (time.perf_counter() - began) / result.info["seconds"],
        "at most 1",
    )
    for use in ("", "batcore.sample, batcore.GraphFit"):
        code = (
            f"from time import perf_counter as now; t = now(); import batcore; {use or 0}; print(now() - t)"
        )
        report(
            f"seconds to import batcore{' and its core' * bool(use)}",
            np.median([in_new_process(code) for _ in range(5)]),
            "below 0.3",
        )
    return {}


def plot(table, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    styles = {
        "mixture": "o",
        "metropolis": "s",
        "C": "P",
        "emcee": "^",
        "NumPyro": "D",
        "PyMC": "v",
        "dynesty": "X",
    }
    colours = ["#0072B2", "#56B4E9", "#000000", "#E69F00", "#009E73", "#CC79A7", "#D55E00"]
    for (name, marker), colour in zip(styles.items(), colours, strict=True):
        ax.plot([], [], marker, color=colour, label=name)
        for row, found in enumerate(table.values()):
            if name in found:
                face = colour if found[name]["error"] <= RIGHT else "none"
                ax.plot(found[name]["speed"], row, marker, color=colour, markerfacecolor=face, markersize=8)
    ax.set(
        xscale="log",
        xlabel=f"effective draws a second (hollow: off by more than {RIGHT} standard deviations)",
    )
    ax.set_yticks(range(len(table)), table)
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parts = {"paper": paper, "hard": hard, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=5, help="for batcore and the C baseline (default: 5)")
    parser.add_argument(
        "--peer-seeds", type=int, default=5, help="for the other tools, which are slow (default: 5)"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the speeds there")
    arguments = parser.parse_args()
    for module in ("emcee", "numpyro.infer", "pymc", "dynesty") if arguments.peer_seeds else ():
        importlib.import_module(module)
    warnings.simplefilter("ignore")
    bat.sample(bat.Model(lambda x: -x, {"x": (0, 9)}), "mixture", draws=1000)  # Pays for the imports.
    table = {name: found for part in arguments.parts for name, found in parts[part](arguments).items()}
    if arguments.plot:
        plot(table, arguments.plot)


if __name__ == "__main__":
    main()
