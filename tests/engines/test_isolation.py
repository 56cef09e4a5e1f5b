"""Chains and runs share no state, and none is left in the user's objects or in an engine's settings."""

import collections
import functools
import subprocess
import sys
import threading

import cloudpickle
import numpy as np
import pytest

import batcore as bat
from engines.checking import assert_matches, same_draws, sample_quietly

emcee, dynesty, pm = map(pytest.importorskip, ("emcee", "dynesty", "pymc"))
MHMove = emcee.moves.MHMove


def gaussian(dim=3):
    return bat.Model(lambda x: -0.5 * np.sum(x**2), {"x": bat.Uniform(-9, 9, size=dim)}, compile=False)


def along(axis, coords, random):
    shifts = random.randn(*coords.shape) * (np.arange(coords.shape[1]) == axis % coords.shape[1])
    return coords + shifts, np.zeros(len(coords))


def with_a_closure():
    count = 0

    def propose(coords, random):
        nonlocal count
        count += 1
        return along(count, coords, random)

    return MHMove(propose)


def counting(counts, coords, random):
    counts["calls"] += 1
    return along(counts["calls"], coords, random)


def partial(*args, **keywords):
    """With a `__dict__` from the start: looking for one would make it, and so change the pickle."""
    return functools.update_wrapper(functools.partial(*args, **keywords), args[0])


def with_defaults(coords, random, seen=[]):  # noqa: B006
    seen.append(1)
    return along(len(seen), coords, random)


class WithGenerators:
    def __init__(self):
        self.new, self.old, self.library = np.random.default_rng(1), np.random.RandomState(1), np

    def propose(self, coords, random):
        return along(self.new.integers(9) + self.old.randint(9), coords, random)


class WithHistory(emcee.moves.RedBlueMove):
    def __init__(self):
        super().__init__()
        self.history, self.widths = collections.deque(maxlen=3), (1.0,)

    def setup(self, coords):
        self.history.append(coords.std(axis=0))
        self.widths, self.latest = (*self.widths[-1:], float(np.mean(self.history))), coords[0].copy()

    def get_proposal(self, sample, complement, random):
        return sample + self.widths[0] * random.randn(*sample.shape), np.zeros(len(sample))


class Alternating(emcee.moves.Move):
    def __init__(self):
        self.moves = [emcee.moves.GaussianMove(1.0, mode="sequential"), emcee.moves.DEMove()]
        self.turn = np.zeros(1, dtype=int)

    def propose(self, model, state):
        self.turn += 1
        return self.moves[self.turn[0] % 2].propose(model, state)


STATEFUL = {
    "sequential": lambda: emcee.moves.GaussianMove(1.0, mode="sequential"),
    "in a list": lambda: [(emcee.moves.GaussianMove([1, 2, 1], mode="sequential"), 3), emcee.moves.DEMove()],
    "closure": with_a_closure,
    "partial": lambda: MHMove(partial(counting, {"calls": 0})),
    "list in a partial": lambda: MHMove(partial(with_defaults, seen=[])),
    "defaults": lambda: MHMove(with_defaults),
    "generators": lambda: MHMove(WithGenerators().propose),
    "history": WithHistory,
    "nested": Alternating,
}


@pytest.mark.parametrize("make", STATEFUL.values(), ids=STATEFUL)
def test_a_move_with_state_is_left_as_it_was_and_resumes_bit_for_bit(make, tmp_path):
    moves, path = make(), tmp_path / "run.checkpoint"
    before = cloudpickle.dumps(moves)

    def run(steps, **keywords):
        options = {"chains": 2, "nwalkers": 8, "warmup": 4, "start": {"x": np.zeros(3)}}
        return sample_quietly(gaussian(), "emcee", moves=moves, draws=8 * steps, **options, **keywords)

    run(7, checkpoint=path)
    run(13, checkpoint=path)
    assert same_draws(run(24, checkpoint=path), run(24))
    assert cloudpickle.dumps(moves) == before


@pytest.mark.parametrize("kind", ["sequential", "closure", "partial"])
def test_each_ensemble_goes_through_all_the_axes(kind):
    """With as many ensembles as axes, one shared counter would keep each ensemble to a single axis."""
    result = bat.sample(
        gaussian(2), "emcee", moves=STATEFUL[kind](), chains=2, nwalkers=16, draws=4000, seed=1
    )
    assert_matches(result["x[0]"], 0, 1)
    assert_matches(result["x[1]"], 0, 1)


def test_a_move_that_cannot_be_copied_or_stored_still_runs_and_resumes(tmp_path):
    class Awkward(emcee.moves.StretchMove):
        def setup(self, coords):
            self.seen = object()

    locked = emcee.moves.GaussianMove(1.0)
    locked.lock = threading.Lock()
    options = {"moves": [Awkward(), locked], "chains": 2, "nwalkers": 8, "warmup": 4}
    for draws in (40, 80):
        resumed = sample_quietly(gaussian(), "emcee", draws=draws, checkpoint=tmp_path / "run", **options)
    assert same_draws(resumed, sample_quietly(gaussian(), "emcee", draws=80, **options))


def test_each_run_of_dynesty_has_its_own_bound():
    bound = dynesty.bounding.Ellipsoid(2)
    before = cloudpickle.dumps(bound)
    given, named = (
        sample_quietly(gaussian(2), "dynesty", bound=one, chains=2, nlive=30, slices=1, dlogz=1)
        for one in (bound, "single")
    )
    assert same_draws(given, named)
    assert cloudpickle.dumps(bound) == before


def test_importing_a_pymc_model_leaves_its_generators_and_its_starts():
    from batcore_pymc import from_pymc

    with pm.Model() as model:
        x = pm.Laplace("x", pm.Normal("mu", initval=0.5), 1)

    def state():
        generators = [rv.owner.inputs[0].get_value().bit_generator.state for rv in (x, model["mu"])]
        return generators, dict(model.rvs_to_initial_values), dict(model.rvs_to_transforms)

    before = state()
    from_pymc(model)
    assert state() == before


IMPORTED = """
import jax, numpy as np, pymc as pm, pytensor, pytensor.tensor as pt
from batcore_pymc import from_pymc

with pm.Model() as model:
    pm.Laplace("x", 0, 1)
with jax.enable_x64(True):
    from_pymc(model)
imported = from_pymc(model)
assert jax.numpy.ones(1).dtype == np.float32
assert imported.log_prior(x=0.1).dtype == np.float64
"""
JAX_MODE = """
x = pt.dscalar()
assert float(pytensor.function([x], x + 1e-12, mode="JAX")(1.0)) == 1 + 1e-12
from_pymc(model)
assert jax.numpy.ones(1).dtype == np.float64
"""
EVERY_ENGINE = """
import logging, os, warnings, dynesty, emcee, numpyro, batcore as bat
from batcore_numpyro import from_numpyro

def run_all(seed):
    for one in (from_pymc(model), from_numpyro(lambda: numpyro.sample("x", numpyro.distributions.Laplace()))):
        bat.sample(one, "emcee", chains=1, draws=64, warmup=4, seed=seed)
    bat.sample(one, "numpyro", chains=1, draws=10, num_warmup=10, seed=seed)
    bat.sample(one, "pymc", chains=1, draws=10, tune=10, seed=seed)
    bat.sample(one, "dynesty", chains=1, nlive=20, seed=seed)

def settings():
    return (
        dict(jax.config.values), str(pytensor.config), pm.Model.get_context(error_if_none=False), np.geterr(),
        np.random.get_state()[1].tolist(), np.random.get_state()[2], dict(os.environ),
        logging.getLogger("pymc").level, numpyro.distributions.Distribution._validate_args,
    )

warnings.simplefilter("ignore", bat.ConvergenceWarning)
before = settings()
run_all(1)
assert settings() == before
"""


def test_pytensors_jax_mode_has_float64_after_from_pymc_and_jax_has_float32_until_then():
    subprocess.run([sys.executable, "-c", IMPORTED + JAX_MODE], check=True)


@pytest.mark.slow
def test_no_engine_is_left_with_other_settings():
    script = IMPORTED + EVERY_ENGINE + "import pymc.sampling.jax\nassert jax.config.jax_enable_x64"
    subprocess.run([sys.executable, "-c", script], check=True)
