"""Time each adapter beside its engine used directly, on the paper's model I with the same settings.

An adapter's time is all of `bat.sample`: compiling, the warm start, tuning and the verdict. The engines run
their chains one after another. With no FILE, the data are drawn from the paper's formula.
"""

import argparse
import logging
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
from problems import forget_compilations

import batcore as bat
from batcore.plugin import bulk_ess

paper = runpy.run_path(Path(__file__).parents[1] / "paper.py")
CURVE, RANGES = paper["MODELS"]["I"]
LOWER, UPPER = np.array(list(RANGES.values()), dtype=float).T
CHAINS = 4
SETTINGS = {
    "emcee": {"nwalkers": 64, "warmup": 300, "draws": 38_400},
    "numpyro": {"num_warmup": 1000, "draws": 2000, "target_accept_prob": 0.9, "dense_mass": True},
    "pymc": {"tune": 1000, "draws": 1000, "target_accept": 0.9},
    "dynesty": {"nlive": 500, "sample": "rslice", "update_interval": 24.0},
}


def log_likelihood(point, x, y, sigma):
    """Takes one point, or many in rows."""
    expected = CURVE(x, *np.transpose(point)[..., None]) if np.ndim(point) > 1 else CURVE(x, *point)
    return -0.5 * np.sum(((y - expected) / sigma) ** 2, axis=-1)


def direct_emcee(data, seed, nwalkers, warmup, draws, vectorize=False):
    import emcee

    def one_point(point):
        return log_likelihood(point, *data) if np.all((point > LOWER) & (point < UPPER)) else -np.inf

    def many_points(points):
        inside = ((points > LOWER) & (points < UPPER)).all(axis=1)
        return np.where(inside, log_likelihood(points, *data), -np.inf)

    moves = [
        (emcee.moves.DEMove(sigma=0.3), 0.7),
        (emcee.moves.DEMove(gamma0=1.0), 0.1),
        (emcee.moves.StretchMove(), 0.2),
    ]
    chains = []
    for rng in np.random.default_rng(seed).spawn(CHAINS):
        function = many_points if vectorize else one_point
        sampler = emcee.EnsembleSampler(nwalkers, 3, function, moves=moves, vectorize=vectorize)
        sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
        sampler.run_mcmc(rng.uniform(LOWER, UPPER, (nwalkers, 3)), warmup + draws // nwalkers)
        chains.append(sampler.get_chain(discard=warmup).swapaxes(0, 1).reshape(-1, 3))
    return np.array(chains)


def direct_numpyro(data, seed, num_warmup, draws, **options):
    import jax
    import numpyro
    from numpyro import distributions, infer

    def model(x, y, sigma):
        values = {name: numpyro.sample(name, distributions.Uniform(*ends)) for name, ends in RANGES.items()}
        numpyro.sample("y", distributions.Normal(CURVE(x, **values), sigma), obs=y)

    with jax.enable_x64(True):
        mcmc = infer.MCMC(
            infer.NUTS(model, **options),
            num_warmup=num_warmup,
            num_samples=draws,
            num_chains=CHAINS,
            chain_method="sequential",
            progress_bar=False,
        )
        mcmc.run(jax.random.key(seed), *data)
        return np.stack([mcmc.get_samples(group_by_chain=True)[name] for name in RANGES], axis=2)


def direct_pymc(data, seed, tune, draws, **options):
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    x, y, sigma = data
    with pm.Model():
        values = {name: pm.Uniform(name, *ends) for name, ends in RANGES.items()}
        pm.Normal("y", CURVE(x, **values), sigma, observed=y)
        trace = pm.sample(
            draws,
            tune=tune,
            chains=CHAINS,
            cores=1,
            nuts_sampler="pymc",
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
            **options,
        )
    return np.stack([trace.posterior[name] for name in RANGES], axis=2)


def direct_dynesty(data, seed, **options):
    import dynesty

    chains = []
    for rng in np.random.default_rng(seed).spawn(CHAINS):
        sampler = dynesty.NestedSampler(
            log_likelihood, lambda u: LOWER + u * (UPPER - LOWER), 3, logl_args=data, rstate=rng, **options
        )
        sampler.run_nested(print_progress=False)
        weights = sampler.results.importance_weights()
        chains.append(sampler.results.samples[rng.random(len(weights)) < weights / weights.max()])
    return np.array([rng.permutation(chain)[: min(map(len, chains))] for chain in chains])


def through_adapter(data, seed, engine):
    result = bat.sample(paper["make_models"](data)["I"], engine, chains=CHAINS, seed=seed, **SETTINGS[engine])
    return np.stack([result.draws[name] for name in RANGES], axis=2)


# The engine, how it is used, its further keywords, and the target for the adapter's time over that one.
COMPARISONS = [
    ("emcee", "one point a call", direct_emcee, {}, 1 / 3),
    ("emcee", "vectorised NumPy", direct_emcee, {"vectorize": True}, 1.2),
    ("numpyro", "its own model", direct_numpyro, {}, 1.2),
    ("pymc", "its own model", direct_pymc, {}, 1.2),
    ("dynesty", "one point a call", direct_dynesty, {}, 1.2),
]


def timed(clock, function, *arguments, **keywords):
    """Return the seconds, and the worst parameter's effective draws."""
    forget_compilations()
    began = clock()
    chains = function(*arguments, **keywords)
    return clock() - began, min(map(bulk_ess, np.moveaxis(chains, 2, 0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", metavar="FILE", help="a table of x, y and sigma")
    parser.add_argument("--engines", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--repeats", type=int, default=3, help="seeds to take the median of (default: 3)")
    parser.add_argument("--cpu", action="store_true", help="measure CPU time, for a machine that is busy")
    arguments = parser.parse_args()
    data = paper["read_data"](arguments.file) if arguments.file else paper["draw_data"]()
    clock = time.process_time if arguments.cpu else time.perf_counter
    warnings.filterwarnings("ignore", module="dynesty|pymc|pytensor|arviz")

    print(f"{'Engine':8} {'Used directly with':18} Seconds     ESS  Adapter     ESS  Ratio  Target")
    for engine, use, direct, keywords, target in COMPARISONS:
        if engine not in arguments.engines:
            continue
        # The median leaves out the first run, which pays for imports and fills the engine's caches.
        rows = [
            timed(clock, direct, data, seed, **SETTINGS[engine], **keywords)
            + timed(clock, through_adapter, data, seed, engine)
            for seed in range(1 + max(arguments.repeats, 1))
        ]
        seconds, ess, ours, our_ess = np.median(rows[1:], axis=0)
        print(
            f"{engine:8} {use:18} {seconds:7.1f} {ess:7.0f} {ours:8.1f} {our_ess:7.0f} "
            f"{ours / seconds:6.2f}  {target:.2f} {'met' if ours / seconds <= target else 'missed'}",
            flush=True,
        )


if __name__ == "__main__":
    main()
