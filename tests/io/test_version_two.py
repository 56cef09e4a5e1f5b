"""Results and checkpoints of models with dependent, joint, periodic and discrete priors: format version 2."""

import json
import pickle
import shutil

import numpy as np
import pytest

import batcore as bat
import version_two
from batcore.results.files.description import describe
from exact_results import SHAPE, exact, mixed, result_of
from version_two import DATA, DRAWS, RUN

STORED = ["version2.nc", "version2.root", "version2-metropolis.checkpoint"]


@pytest.mark.parametrize("name", STORED)
def test_stored_file(name):
    result, figures = bat.load(DATA / name), json.loads((DATA / "version2.json").read_text())
    assert result.names == ("mu", "theta[0]", "theta[1]", "phi", "n", "f", "g")
    for label in result:
        # A checkpoint also has what its last block made beyond the draws that were asked for.
        tolerance = 2 * result[label].mean_error if name.endswith("checkpoint") else 1e-12
        assert (
            np.abs(np.sin(np.subtract([result[label].mean, result[label].std], figures[label]))).max()
            < tolerance
        )
    assert (
        result.draws["n"].dtype.kind == "i" and abs(result["n"].mean - 5 / np.e) < 4 * result["n"].mean_error
    )
    assert 0 in result["phi"].central_interval() and result["g"].bounds == (0, 1)
    assert repr(result.priors["theta"]) == "Normal(function(mu), 1)"
    assert result.priors["mu"].to_dict() == bat.StudentT(4, 0, 2).to_dict()
    with pytest.raises(bat.ModelError, match="only a description"):
        result.priors["theta"].log_density([0, 0])
    assert bat.load(DATA / name, model := version_two.model()).model is model


def test_another_function_in_a_prior_is_noticed():
    with pytest.raises(bat.ModelError, match="not the model"):
        bat.load(DATA / STORED[0], version_two.model(0.6))


@pytest.mark.slow
def test_so_it_is_by_a_checkpoint(tmp_path):
    with pytest.raises(bat.CheckpointError, match="another run"):
        bat.sample(
            version_two.model(0.6), draws=DRAWS, checkpoint=shutil.copy(DATA / STORED[2], tmp_path), **RUN
        )


@pytest.mark.filterwarnings("ignore::batcore.errors.ConvergenceWarning")
def test_stored_checkpoint_is_extended(tmp_path):
    stored = bat.load(path := shutil.copy(DATA / STORED[2], tmp_path))
    length = stored.draws["n"].shape[1]
    longer = bat.sample(version_two.model(), draws=20 * (length + 50), checkpoint=path, **RUN)
    assert longer.draws["n"].shape[1] == length + 50
    for name, values in stored.draws.items():
        assert longer.draws[name][:, :length] == pytest.approx(values, abs=1e-12)


def vectors():
    rng = np.random.default_rng(1)
    priors = {"t": bat.Periodic(0, 360, size=2), "z": bat.Integer(0, 1, size=(2, 2))}
    model = bat.Model(lambda t, z: 0.0 * t[0], priors)
    return result_of(model, t=rng.uniform(0, 360, (*SHAPE, 2)), z=rng.integers(2, size=(*SHAPE, 2, 2)))


def after_an_earlier_run():
    earlier = exact("correlated")
    model = bat.Model(lambda a, b: 0 * a, {("a", "b"): earlier.as_prior("a", "b")})
    return result_of(model, **earlier.draws)


@pytest.mark.parametrize("suffix", ["nc", "root"])
@pytest.mark.parametrize("make", [mixed, vectors, after_an_earlier_run, lambda: exact("masses")])
def test_a_result_comes_back_whole(tmp_path, make, suffix):
    (result := make()).save(path := tmp_path / f"run.{suffix}")
    loaded = bat.load(path)
    loaded.save(again := tmp_path / f"again.{suffix}")
    assert bat.load(again).to_dict() == result.to_dict()
    assert {n: v.dtype for n, v in loaded.draws.items()} == {n: v.dtype for n, v in result.draws.items()}
    assert bat.load(path, result.model).priors == result.priors
    assert pickle.loads(pickle.dumps(loaded)).summary() == result.summary()


def test_only_new_priors_need_the_new_version():
    old = result_of(bat.Model(lambda x: 0 * x, {"x": (0, 1)}), x=np.random.default_rng(1).random(SHAPE))
    assert [json.loads(describe(result))["format_version"] for result in (old, mixed())] == [1, 2]


def test_draws_that_another_program_cut_keep_their_circle_and_their_whole_numbers(tmp_path):
    import xarray as xr

    mixed().save(tmp_path / "run.nc")
    with xr.open_datatree(tmp_path / "run.nc", engine="h5netcdf") as tree:
        tree.isel(draw=slice(1000)).to_netcdf(tmp_path / "cut.nc", engine="h5netcdf")
    cut = bat.load(tmp_path / "cut.nc")
    assert cut.converged and 0 in cut["phi"].central_interval() and cut["k"].probabilities == {0: 1.0}
