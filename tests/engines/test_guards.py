"""An engine whose internals have changed loses its own backend, with the reason, and gives no wrong number."""

import collections
import importlib
import sys

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.plugin import Target
from batcore.plugin.registry import registry
from batcore_numpyro import from_numpyro
from batcore_pymc import from_pymc

emcee, dynesty, numpyro, pm = map(pytest.importorskip, ("emcee", "dynesty", "numpyro", "pymc"))
ENGINES = ("emcee", "dynesty", "numpyro", "pymc")


def model():
    return bat.Model(lambda x: -(x**2), {"x": (-5, 5)}, compile=False)


def forget(patch, *modules):
    """Have these modules of ours imported anew, as in a new process."""
    for module in modules:
        importlib.import_module(module)
        patch.delitem(sys.modules, module)


def other_order(patch):
    # As an attribute of its package, this name is not sure to be the module.
    hmc = importlib.import_module("numpyro.infer.hmc")
    patch.setattr(hmc, "HMCState", collections.namedtuple("HMCState", sorted(hmc.HMCState._fields)))


def other_volumes(patch):
    results = dynesty.sampler.Sampler.results

    def shifted(self):
        return dynesty.utils.results_substitute(results.fget(self), {"logz": results.fget(self).logz + 3})

    patch.setattr(dynesty.sampler.Sampler, "results", property(shifted))


def no_sampler_return(patch):
    forget(patch, "batcore_dynesty.run", "batcore_dynesty.slices")
    patch.delattr("dynesty.internal_samplers.SamplerReturn")


def more_state(patch):
    step = pm.Slice.step

    def drifting(self, point):
        self.calls = getattr(self, "calls", 0) + 1
        return step(self, {"w": point["w"] + 0.01 * self.calls})

    patch.setattr(pm.Slice, "step", drifting)


def setting(name, value):
    return lambda patch: patch.setattr(name, value)


@pytest.mark.parametrize(
    ("engine", "change", "reason"),
    [
        ("emcee", setting("emcee.moves.Move.update", lambda self, old, *rest: old), "propose has changed"),
        (
            "emcee",
            setting(
                "emcee.EnsembleSampler.random_state",
                property(lambda self: None, lambda self, state: self._random.seed()),
            ),
            "seed no longer",
        ),
        (
            "dynesty",
            lambda patch: patch.delattr("dynesty.sampler.Sampler.update_bound_if_needed"),
            "update_bound",
        ),
        ("dynesty", no_sampler_return, "SamplerReturn"),
        ("dynesty", other_volumes, "wrong evidence"),
        ("numpyro", other_order, "fields of HMCState"),
        ("pymc", more_state, "sampling_state of Slice"),
        (
            "pymc",
            lambda patch: patch.delattr("pymc.step_methods.state.WithSamplingState.sampling_state"),
            "sampling_state",
        ),
    ],
)
def test_a_changed_engine_is_refused_and_the_others_stay(engine, change, reason, monkeypatch):
    forget(monkeypatch, f"batcore_{engine}.guard")
    change(monkeypatch)
    with pytest.raises(bat.BackendError, match=f"(?i){engine} [0-9.]+ does not work as.*{reason}"):
        bat.sample(model(), engine)
    assert set(ENGINES) - set(bat.backends().names("sampler")) == {engine}
    assert reason in " ".join(str(bat.backends()).split())
    for other in set(ENGINES) - {engine}:
        assert registry().find("sampler", other).name == other


def test_a_checkpoint_that_lacks_part_of_pymcs_state_is_refused():
    sampler, rng = registry().find("sampler", "pymc").function, np.random.default_rng(1)
    state = next(sampler(Target(model()), rng, chains=1)).state
    del state["chains"][0]["step"]["step_adapt"]
    with pytest.raises(bat.BackendError, match=r"lacks 'step_adapt'.*the PyMC that wrote it"):
        next(sampler(Target(model()), rng, chains=1, state=state))


@pytest.mark.parametrize(
    ("importer", "package", "name"),
    [
        (from_pymc, "batcore_pymc", "pymc.initial_point.make_initial_point_expression"),
        (from_numpyro, "batcore_numpyro", "numpyro.ops.provenance.eval_provenance"),
    ],
)
def test_an_importer_names_the_internal_that_is_gone(importer, package, name, monkeypatch):
    forget(monkeypatch, f"{package}.importing")
    monkeypatch.delattr(name)
    with pytest.raises(bat.BackendError, match=f"{importer.__name__} needs.*{name.rpartition('.')[2]}"):
        importer(len)


def test_from_numpyro_is_refused_if_dependences_would_be_missed(monkeypatch):
    rules = importlib.import_module("numpyro.ops.provenance")
    monkeypatch.setattr(
        rules, "track_deps_rules", dict.fromkeys(rules.track_deps_rules, lambda *_: [frozenset()])
    )
    with pytest.raises(bat.BackendError, match="eval_provenance gave"):
        from_numpyro(lambda: numpyro.sample("x", numpyro.distributions.Normal()))


@pytest.mark.parametrize("is_misread", [False, True])
def test_a_prior_keeps_pymcs_density_even_if_its_parameters_are_misread(is_misread, monkeypatch):
    from batcore_pymc.priors import SAME_PRIORS

    if is_misread:
        monkeypatch.setitem(
            SAME_PRIORS, pm.Gamma, lambda shape, rate, size: bat.Gamma(shape, 1 / rate, size=size)
        )
    with pm.Model() as original:
        pm.Gamma("x", 3, 4)
    imported = from_pymc(original)
    assert isinstance(imported.priors["x"], bat.Gamma) != is_misread
    found = Target(imported).log_posterior(np.array([[0.3]]))[0]
    assert found == pytest.approx(stats.gamma(3, 0, 0.25).logpdf(0.3))
