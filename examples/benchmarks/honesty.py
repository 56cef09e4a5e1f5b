"""Whether the stated Monte Carlo errors, and the verdicts of `cross_validate`, are right as often as they claim."""

import argparse
import time
import warnings

import numpy as np
import problems
import regressions
from scipy import stats

import batcore as bat

# Short runs, since that is where errors are hardest to estimate.
SAMPLERS = {
    "auto": {"ess": 1000},
    "nuts": {"draws": 500},
    "metropolis": {"draws": 5000},
    "mixture": {"draws": 5000},
    "surrogate": {"evaluations": 1500},
    "emcee": {"draws": 12_800, "warmup": 150},
    "dynesty": {"nlive": 200},
    "numpyro": {"draws": 500, "num_warmup": 300},
    "pymc": {"draws": 300, "tune": 300},
}
FORMS = {"compiled": True, "black-box": False}
INTEGRATORS = {"importance": 50_000, "mixture": 50_000, "mean": 2_000_000, "vegas": 50_000}


# No events seen, for a limit; and beside it two correlated parameters, one of them with a Gaussian prior.
def small_model(arguments):
    return bat.Model(
        lambda s, a, b: -s - 0.5 * (a - 1) ** 2 - 0.5 * ((b - a) / 0.5) ** 2,
        {"s": (0, 50), "a": bat.Normal(0, 2), "b": (-10, 10)},
        compile=arguments.compile,
    )


MEANS = {"s": 1.0, "a": 0.8, "b": 0.8}
LIMITS = {"s": -np.log(0.05), "b": stats.norm.ppf(0.95, 0.8, np.sqrt(0.8 + 0.25))}
LOG_EVIDENCE = np.log(1 / 50 / 20 * 2 * np.pi * 0.5) + stats.norm.logpdf(1, 0, np.sqrt(5))


def print_coverage(label, runs, seeds):
    """`runs` holds the pulls of each converged run, by figure."""
    far = sum(any(abs(pull) > 5 for pulls in run.values() for pull in pulls) for run in runs)
    cells = []
    for figure in runs[0] if runs else ():
        pulls = np.abs([pull for run in runs for pull in run[figure]])
        cells.append(f"{figure} {100 * np.mean(pulls < 1):.0f} / {100 * np.mean(pulls < 2):.0f} %")
    print(
        f"{label:22} converged {len(runs)} of {seeds}, five errors off {far}; within 1 / 2 errors: {', '.join(cells)}",
        flush=True,
    )


def pulls_of(result, means, limits, log_evidence):
    pulls = {
        "means": [(result[name].mean - exact) / result[name].mean_error for name, exact in means.items()]
    }
    if limits:
        pulls["limits"] = [
            (result[name].upper_limit() - exact) / result[name].quantile_error(0.95)
            for name, exact in limits.items()
        ]
    if result.evidence:
        pulls["ln Z"] = [(result.evidence.log_evidence - log_evidence) / result.evidence.error]
    return pulls


def samplers(arguments):
    for backend in (name for name in arguments.samplers if arguments.compile or name != "nuts"):
        results = (
            bat.sample(small_model(arguments), backend, seed=seed, **SAMPLERS[backend])
            for seed in range(arguments.seeds)
        )
        print_coverage(
            backend,
            [pulls_of(r, MEANS, LIMITS, LOG_EVIDENCE) for r in results if r.converged],
            arguments.seeds,
        )


def print_evidence_coverage(label, model, exact, seeds, **options):
    found = (bat.evidence(model, seed=seed, **options) for seed in range(seeds))
    runs = [{"ln Z": [(z.log_evidence - exact) / z.error]} for z in found if z.converged]
    print_coverage(label, runs, seeds)


def integrators(arguments):
    for backend, evaluations in INTEGRATORS.items():
        label = f"{backend} integrator"
        print_evidence_coverage(
            label,
            small_model(arguments),
            LOG_EVIDENCE,
            arguments.seeds,
            backend=backend,
            evaluations=evaluations,
        )


def bridge(arguments):
    """From autocorrelated draws, which its error must allow for."""
    model, runs = small_model(arguments), []
    for seed in range(arguments.seeds):
        result = bat.sample(model, "metropolis", draws=2000, search_modes=False, seed=seed)
        if (found := bat.evidence(model, "bridge", result=result, seed=seed)).converged:
            runs.append({"ln Z": [(found.log_evidence - LOG_EVIDENCE) / found.error]})
    print_coverage("bridge integrator", runs, arguments.seeds)


def thin_ends(arguments):
    """Default evidences of posteriors with a part that a fitted proposal hardly reaches."""
    for problem in (problems.rosenbrock(), problems.funnel()):
        label = f"importance, {problem.name}"
        print_evidence_coverage(
            label, problem.model(compile=arguments.compile), problem.log_evidence, arguments.seeds
        )


def model_three(arguments):
    """The slowest-mixing of the paper's models: the errors of two engines, and the verdict between them."""
    problem, seeds = problems.paper("III"), max(arguments.seeds // 5, 1)
    means = dict(zip(problem.model(compile=arguments.compile).priors, problem.means, strict=True))
    runs, shares, verdicts = {"metropolis": [], "mixture": []}, [], []
    for seed in range(seeds):
        results = {
            backend: bat.sample(problem.model(compile=arguments.compile), backend, seed=seed)
            for backend in runs
        }
        for backend, result in results.items():
            runs[backend] += [pulls_of(result, means, {}, problem.log_evidence)] * result.converged
        shares.append([result.probability(lambda mu: mu < 10) for result in results.values()])
        verdicts.append(bat.cross_validate(results).verdict)
    for backend, column in zip(runs, np.transpose(shares), strict=True):
        print_coverage(f"{backend}, model III", runs[backend], seeds)
        print(f"{'':22} P(mu < 10) from {column.min():.3f} to {column.max():.3f}")
    gaps = [abs(a - b) for (a, b), verdict in zip(shares, verdicts, strict=True) if verdict == "agree"]
    counts = {verdict: verdicts.count(verdict) for verdict in set(verdicts)}
    print(
        f"verdicts {counts}; the largest gap in P(mu < 10) with 'agree' is {max(gaps, default=0):.3f}",
        flush=True,
    )


def modes(arguments):
    """Whether `find_mode` reaches the least sum of squares, and says so when it does not."""
    forms = regressions.FORMS[:1] if arguments.compile else regressions.FORMS[1:]
    for form in forms:
        solved, doubted, silent, seconds = 0, 0, [], []
        for problem in regressions.every():
            for seed in range(max(arguments.seeds // 50, 1)):
                began = time.perf_counter()
                mode = bat.find_mode(problem.model(form), seed=seed)
                seconds.append(time.perf_counter() - began)
                is_solved = problem.excess_chi2(mode.values["b"]) < 0.01
                solved, doubted = solved + is_solved, doubted + (is_solved and not mode.converged)
                silent += [problem.name] * (mode.converged and not is_solved)
        print(
            f"find_mode, {form:15} solved {solved} of {len(seconds)} ({doubted} with a doubt);",
            f"wrong in silence {silent}; median {np.median(seconds):.1f} s",
            flush=True,
        )


def certified(arguments):
    """`mixture` on NIST's regressions. A run that has missed the posterior does not reach the certified fit."""
    for problem in map(regressions.certified, regressions.CERTIFIED if regressions.NIST.is_dir() else ()):
        model, dim = problem.model(regressions.FORMS[not arguments.compile]), len(problem.best)
        results = [bat.sample(model, "mixture", seed=seed) for seed in range(max(arguments.seeds // 50, 1))]
        for result in results:
            # In a Gaussian posterior, χ² lies about one for each parameter above its least value.
            excess = np.median([problem.excess_chi2(b) for b in result.draws["b"][:, ::50].reshape(-1, dim)])
            verdict = "converged" if result.converged else "not converged"
            found = result.evidence
            print(
                f"mixture, {problem.name:9} {verdict:13} ln Z {found.log_evidence:.2f} ± {found.error:.2f};",
                f"median χ² is {excess:.1f} above the least, with {dim} parameters",
                flush=True,
            )


def verdicts(arguments):
    """Autocorrelated chains of a normal, an exponential and a two-peaked parameter, with an ESS of 4,000."""
    from scipy import signal

    rng = np.random.default_rng(1)

    def run(shift=0.0, width=1.0):
        z = signal.lfilter([np.sqrt(0.75)], [1, -0.5], rng.normal(size=(4, 4, 3050)))[..., 50:]
        draws = {"x": shift + width * z[0], "s": -stats.norm.logsf(z[1]), "m": z[2] + 8 * (z[3] > 0.5)}
        return bat.Result.from_draws(draws)

    for label, fault, trials in [
        ("no fault", {}, 5),
        ("a shift of 0.2", {"shift": 0.2}, 1),
        ("a width of 1.2", {"width": 1.2}, 1),
    ]:
        found = [
            bat.cross_validate({"a": run(), "b": run(**fault)}).verdict
            for _ in range(trials * arguments.seeds)
        ]
        print(f"{label:22} 'disagree' in {found.count('disagree')} of {len(found)}", flush=True)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (samplers, integrators, bridge, thin_ends, model_three, modes, certified, verdicts)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument(
        "--seeds", type=int, default=100, help="model III takes a fifth as many (default: 100)"
    )
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    warnings.simplefilter("ignore", bat.ConvergenceWarning)
    for form in (arguments := parser.parse_args()).forms:
        print(f"Form: {form}")
        arguments.compile = FORMS[form]
        for name in arguments.parts:
            parts[name](arguments)
