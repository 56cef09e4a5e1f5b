"""What ensemble tests cost, as ratios measured in one run. Run it on an idle machine."""

import argparse
import sys
import time
from pathlib import Path

import gerda
import numpy as np
from problems import forget_compilations
from speed import in_new_process, report

import batcore as bat

EXAMPLES = Path(__file__).resolve().parents[1]
SCALED = """
import sys, time; sys.path.insert(0, {folder!r})
import batcore as bat, searches
bat.ensemble_test(searches.binned(), searches.TRUTH, ensembles=40, seed=2)
began = time.perf_counter()
bat.ensemble_test(searches.binned(), searches.TRUTH, ensembles={ensembles}, seed=1)
print(time.perf_counter() - began, peak())
"""
TRUTH = {"signal": 0, "level": 30, "slope": 0.2}


def binned(seed=1):
    """A peak on a falling background, in 40 bins."""

    def spectrum(x, signal, level, slope):
        return level * np.exp(-slope * x) + signal * 0.2 * np.exp(-2 * (x - 5) ** 2)

    x = np.linspace(0, 10, 40)
    fit = bat.CountFit(spectrum, x, np.random.default_rng(seed).poisson(spectrum(x, **TRUTH)))
    return bat.Model(fit, {"signal": (0, 200), "level": (0, 100), "slope": (0, 1)})


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def against_single_fits():
    bat.sample(bat.Model(lambda x: -x, {"x": (0, 9)}), "mixture", seed=1)
    first = timed(lambda: bat.sample(binned(), "mixture", seed=1))[1]
    later = np.median([timed(lambda n=n: bat.sample(binned(n), "mixture", seed=n))[1] for n in range(2, 12)])
    forget_compilations()
    test, seconds = timed(lambda: bat.ensemble_test(binned(), TRUTH, seed=1))
    print(f"1,000 ensembles: {seconds:.1f} s, {test.shared} shared, {test.unconverged} unconverged")
    report(f"in fits that compile their model, of {first:.2f} s", seconds / first, "at most 20")
    report(f"in fits that find it compiled, of {later:.3f} s", seconds / later, "at most 20")


def scaling():
    (fewer, low), (more, high) = (
        in_new_process(SCALED.format(folder=str(EXAMPLES / "benchmarks"), ensembles=n))
        for n in (1000, 10_000)
    )
    report("time for 10,000 ensembles over 1,000", more / fewer, "at most 11")
    report("peak memory for 10,000 over 1,000", high / low, "1, but for the figures kept")


def double_beta():
    if not gerda.FOLDER.is_dir():
        print(f"GERDA is skipped, because {gerda.FOLDER} is absent.")
        return
    sys.path.insert(0, str(EXAMPLES))
    from double_beta import read, search

    model = search(*read(gerda.FOLDER))
    for fitted in (gerda.model(), model):
        result = bat.sample(fitted, "auto", ess=20_000, seed=1)
        limit, error = result["rate"].upper_limit(0.9), result["rate"].quantile_error(0.9)
        print(
            f"{len(result.names)} parameters: above {1 / limit:.4g} ± {error / limit**2:.1g} years, for 1.34e26"
        )
    test, seconds = timed(lambda: bat.ensemble_test(model, {"rate": 0}, nuisances=result, seed=1))
    print(test.expected_limit("rate", 0.9), f"\n{test.shared} shared, {test.unconverged} unconverged")
    report("minutes for 1,000 ensembles, in one process", seconds / 60, "at most 10")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (against_single_fits, scaling, double_beta)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
