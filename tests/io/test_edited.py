"""A saved result whose draws another program has changed never keeps its stored verdict."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import batcore as bat
from reference import PROJECT


def edit(path, change, group="posterior", forget=()):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: tree[name].to_dataset().load() for name in tree.children}
    attributes = groups["posterior"].attrs
    groups[group] = change(groups[group])
    stored = json.loads(attributes["batcore_description"])
    text = json.dumps({key: value for key, value in stored.items() if key not in forget})
    groups["posterior"].attrs = attributes | {"batcore_description": text}
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


@pytest.fixture
def path(tmp_path):
    x = np.random.default_rng(1).normal(size=(4, 500))
    result = bat.Result.from_draws({"x": x}, bounds={"x": (-20, 20)}, log_posterior=-(x**2) / 2)
    result.derive(rare=lambda x: x > 3, inverse=lambda x: 1 / x, one=lambda: 1.0).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


# The keys that the first release did not write.
both_releases = pytest.mark.parametrize("forget", [(), ("checksum", "findings")], ids=["new", "first"])


@both_releases
def test_a_mere_copy_keeps_everything(path, forget):
    edit(path, lambda draws: draws, forget=forget)
    result = bat.load(path)
    assert result.converged and result.mode and not result["inverse"].moments_reliable


@both_releases
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(x=d.x + 3 * (d.chain == 0)),
        lambda d: d.assign(x=d.x.copy(data=np.sort(d.x))),
        lambda d: d.isel(draw=slice(10)),
    ],
    ids=["one chain shifted", "sorted", "cut"],
)
def test_spoilt_draws_have_not_converged(path, change, forget):
    edit(path, change, forget=forget)
    result = bat.load(path)
    assert not result.converged
    assert not result.mode and "judged again" in result.notes[-1]


@both_releases
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x=d.x.where(d.draw > 5)), "hold nan"),
        (lambda d: d.assign(x=100 * d.x), "outside its bounds"),
    ],
)
def test_impossible_draws_are_refused(path, change, message, forget):
    edit(path, change, forget=forget)
    with pytest.raises(bat.DataError, match=message):
        bat.load(path)


@pytest.mark.parametrize(
    ("group", "change"),
    [("posterior", lambda d: d.assign(x=d.x + 1)), ("sample_stats", lambda d: d.isel(draw=slice(9)))],
)
def test_an_edit_that_leaves_the_chains_sound_drops_the_stale_mode(path, group, change):
    edit(path, change, group)
    result = bat.load(path)
    assert result.converged and not result.mode and result.log_posterior is None


@pytest.mark.parametrize("kept", [1, 0], ids=["shifted", "overwritten"])
def test_an_edited_file_of_the_first_release_is_judged_again(tmp_path, kept):
    path = shutil.copy(PROJECT / "tests" / "data" / "version1.nc", tmp_path)
    edit(path, lambda d: d.assign({"σ": kept * (d["σ"] + 5 * d.chain)}))
    result = bat.load(path)
    assert not result.converged and result.evidence is None


@pytest.mark.parametrize(
    "change", [lambda values: values[:-10], lambda values: values[::-1]], ids=["cut", "edited"]
)
def test_a_changed_root_tree_is_refused(tmp_path, change):
    uproot = pytest.importorskip("uproot")
    path = shutil.copy(PROJECT / "tests" / "data" / "version1.root", tmp_path)
    with uproot.open(path) as file:
        branches = {
            name: change(values).copy() for name, values in file["chains"].arrays(library="np").items()
        }
    with uproot.update(path) as file:
        del file["chains"]
        file.mktree("chains", {name: values.dtype for name, values in branches.items()}).extend(branches)
    with pytest.raises(bat.FileError, match="not those that were saved"):
        bat.load(path)
