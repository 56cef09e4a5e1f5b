"""The analysis of Caldwell, Kollár and Kröninger, arXiv:0808.2552: four models of one spectrum.

With no FILE, the data are drawn from the paper's formula.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import batcore as bat


def peak(x, D, mu, sigma):
    return D / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((x - mu) / sigma) ** 2)


def quadratic(x, A, B, C):
    return A + B * x + C * x**2


def constant_and_peak(x, A, D, mu, sigma):
    return A + peak(x, D, mu, sigma)


def line_and_peak(x, A, B, D, mu, sigma):
    return A + B * x + peak(x, D, mu, sigma)


def quadratic_and_peak(x, A, B, C, D, mu, sigma):
    return A + B * x + C * x**2 + peak(x, D, mu, sigma)


PEAK = {"D": (0, 200), "mu": (2, 18), "sigma": (0.2, 4)}
MODELS = {
    "I": (quadratic, {"A": (0, 5), "B": (0, 1.2), "C": (-0.1, 0.1)}),
    "II": (constant_and_peak, {"A": (0, 10), **PEAK}),
    "III": (line_and_peak, {"A": (0, 10), "B": (0, 2), **PEAK}),
    "IV": (quadratic_and_peak, {"A": (0, 10), "B": (0, 2), "C": (0, 0.5), **PEAK}),
}
TRUTH = {"A": 0.0, "B": 0.5, "C": 0.02, "D": 15.0, "mu": 5.0, "sigma": 0.5}
ERROR = 4.0
# The first seed for which the true model's p-value lies between 0.25 and 0.75, for points and for counts.
TYPICAL_SEED = 7


def draw_data(poisson=False, seed=TYPICAL_SEED):
    """Return the columns (x, counts) or (x, y, sigma), drawn from the paper's formula."""
    rng = np.random.default_rng([seed, 2552])
    x = np.linspace(0.1, 19.9, 100)
    mean = quadratic_and_peak(x, **TRUTH)
    return (x, rng.poisson(mean)) if poisson else (x, rng.normal(mean, ERROR), np.full(x.size, ERROR))


def read_data(path, poisson=False):
    """Return the first columns of a table: (x, counts) or (x, y, sigma)."""
    table = bat.read_table(path)
    needed = 2 if poisson else 3
    if len(table) < needed:
        raise bat.DataError(f"{path} needs the columns x, y and sigma; or x and counts, with --poisson.")
    return tuple(table[position] for position in range(needed))


def make_models(data):
    """Return models I to IV by name: Poisson for two columns of data, and Gaussian for three."""
    fit = bat.CountFit if len(data) == 2 else bat.GraphFit
    return {name: bat.Model(fit(curve, *data), priors, name=name) for name, (curve, priors) in MODELS.items()}


def analyse(model, backend, seed):
    """Return the posterior, holding the model's evidence and p-value."""
    result = bat.sample(model, backend, seed=seed)
    evidence = result.evidence or bat.evidence(model, result=result, seed=seed)
    p_value = bat.p_value(model, mode=result, seed=seed)
    return result.attach(evidence=evidence, p_value=p_value)


def parameter_row(result, name):
    marginal = result[name]
    decimals = max(0, 1 - int(np.floor(np.log10(marginal.std))))

    def number(value):
        return f"{value:.{decimals}f}"

    if marginal.bound_reached == "lower":
        estimate = [f"< {number(marginal.upper_limit(0.95))}", "-"]
    elif marginal.bound_reached == "upper":
        estimate = [f"> {number(marginal.lower_limit(0.95))}", "-"]
    else:
        interval = marginal.central_interval(0.68)
        estimate = [number(marginal.mean), f"{number(interval.lower)} to {number(interval.upper)}"]
    return [name, *(f"{bound:g}" for bound in marginal.bounds), number(result.mode[name]), *estimate]


def paper_table(results):
    """Return the paper's table 1 as text."""
    rows = [["Model", "Par", "Min", "Max", "Global mode", "Mean or 95 % limit", "Central 68 %", "p-value"]]
    for label, result in results.items():
        p = result.p_value
        first = [label if result.converged else f"{label} *", f"{'< ' * p.is_upper_limit}{p.value:.3g}"]
        for position, name in enumerate(result.names):
            left, right = ["", ""] if position else first
            rows.append([left, *parameter_row(result, name), right])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    lines = []
    for row in rows:
        cells = [*map(str.ljust, row[:2], widths), *map(str.rjust, row[2:], widths[2:])]
        lines += [rule] * bool(row[0]) + ["  ".join(cells).rstrip()]
    warnings = [f"* {label} has not converged: {r.problems[0]}" for label, r in results.items() if r.problems]
    return "\n".join([*lines, rule, *warnings])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="a table of x, y and sigma, or of x and counts"
    )
    parser.add_argument("--poisson", action="store_true", help="the data are counts")
    parser.add_argument("--backend", default="auto", help="the sampler (default: %(default)s)")
    parser.add_argument(
        "--seed", type=int, default=TYPICAL_SEED, help="for the data and the runs (default: %(default)s)"
    )
    parser.add_argument("--report", type=Path, metavar="FOLDER", help="write a report there")
    arguments = parser.parse_args()

    if arguments.file:
        data = read_data(arguments.file, arguments.poisson)
    else:
        data = draw_data(arguments.poisson, arguments.seed)
    source = arguments.file or "the paper's formula"
    print(f"{len(data[0])} {'counts' if arguments.poisson else 'points'} from {source}\n", flush=True)
    results = {
        name: analyse(model, arguments.backend, arguments.seed) for name, model in make_models(data).items()
    }
    comparison = bat.compare(results)
    print(paper_table(results), comparison, sep="\n\n")
    if arguments.backend != "metropolis":
        own = bat.sample(results["I"].model, "metropolis", seed=arguments.seed)
        print("\nModel I again, with the paper's own algorithm:\n")
        print(bat.cross_validate({arguments.backend: results["I"], "metropolis": own}), flush=True)
    if arguments.report:
        print(f"\nReport: {bat.write_report(comparison, arguments.report).resolve()}", flush=True)
        for name, result in results.items():
            print(f"Model {name}: {bat.write_report(result, arguments.report / name).resolve()}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except bat.BatError as error:
        sys.exit(f"Error: {error}")
