"""Files of format version 1 stay readable. Never write these files again: add new ones for a new version."""

import pickle
import shutil

import numpy as np
import pytest

import batcore as bat
from reference import PROJECT


def curve(x, **parameters):
    slope, curvature = parameters["σ"]
    return parameters["chain"] + slope * x + curvature * x**2 + parameters["a/b"]


@pytest.mark.parametrize("suffix", ["nc", "root"])
def test_stored_file(suffix):
    if suffix == "root":
        pytest.importorskip("uproot")
    path = PROJECT / "tests" / "data" / f"version1.{suffix}"
    result = bat.load(path)
    assert (result.name, result.names) == ("version 1", ("chain", "σ[0]", "σ[1]"))
    assert [result[name].mean for name in result] == pytest.approx([0.4927322017, 0.722912735, 0.9096841399])
    assert result.mode["σ"] == pytest.approx([0.69230769, 1.07003257])
    assert (result.fixed, result.bounds["chain"]) == ({"a/b": 0.25}, (0, 8))
    assert result.priors["σ"].to_dict() == bat.Normal(0, 3, size=2).to_dict()
    assert (result.evidence.log_evidence, result.p_value.value) == pytest.approx((-12.6204835, 0.98129992))
    assert result.weighted.weights.shape == (2, 150)
    assert (result.info["backend"], result.info["seed"]) == ("mixture", 1)
    assert result.converged and "Reweighted to chain ~ Uniform(0, 8)" in result.summary()

    fit = bat.GraphFit(curve, np.arange(-2, 3), [3, 1, -0.5, 2, 6], 1)
    model = bat.Model(fit, {"chain": (0, 8), "σ": bat.Normal(0, 3, size=2), "a/b": 0.25})
    assert bat.load(path, model).model is model


@pytest.mark.parametrize(
    ("backend", "options", "length", "mean"),
    [
        ("metropolis", {}, 310, 0.9139021078),
        ("mixture", {}, 512, 0.7818608399),
        ("emcee", {"warmup": 100}, 384, 0.8707760603),
        ("numpyro", {"num_warmup": 200}, 228, 0.8469251980),
        ("pymc", {"tune": 200}, 228, 0.7166744497),
    ],
)
@pytest.mark.filterwarnings("ignore::batcore.errors.ConvergenceWarning")
def test_stored_checkpoint_opens_and_is_extended(tmp_path, backend, options, length, mean):
    path = shutil.copy(PROJECT / "tests" / "data" / f"version1-{backend}.checkpoint", tmp_path)
    stored = bat.load(path)
    assert stored.draws["a"].shape == (2, length) and stored["a"].mean == pytest.approx(mean)

    priors = {"a": bat.Normal(0, 2), "b": (0, 9)}
    model = bat.Model(lambda a, b: -0.5 * (a - 1) ** 2 - 2 * b, priors, compile=stored.info["compiled"])
    longer = bat.sample(model, backend, chains=2, draws=4 * length, checkpoint=path, **options)
    assert longer.draws["a"].shape == (2, 4 * length)
    walkers = 64 if backend == "emcee" else 1  # In a chain, each walker's draws stand in a row.
    then, now = (result.draws["a"].reshape(2, walkers, -1) for result in (stored, longer))
    assert np.array_equal(now[..., : length // walkers], then)
    assert abs(longer["a"].mean - 0.8) < 5 * longer["a"].mean_error


def test_a_pickle_that_has_only_sentences_keeps_its_verdict():
    result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(2, 400))})
    del vars(result)["findings"]
    vars(result).update(problems=("A mode was missed.",), notes=("A note.",))
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.converged, loaded.problems, loaded.notes) == (False, ("A mode was missed.",), ("A note.",))
    assert [finding.code for finding in loaded.derive(y=lambda x: 2 * x).findings] == ["stored", "stored"]
