"""A result survives both formats, and a bad file or a failed write gives a clear error."""

import dataclasses
import resource
import signal
import struct
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import batcore as bat
from batcore.io import limits
from batcore.results.files import description
from batcore.results.findings import note, problem
from batcore.results.weighted import Weighted

ODD_NAMES = ["chain", "draw", "lambda", "σ", "a/b", "a_b", "$x_1", "<b>", "=1+1", "theta_2", "theta_dim_0"]
needs_uproot = pytest.mark.skipif(not find_spec("uproot"), reason="needs uproot")


@pytest.fixture(params=["nc", pytest.param("root", marks=needs_uproot)])
def path(request, tmp_path):
    return tmp_path / f"fit.{request.param}"


def small_result(seed=1):
    return bat.Result.from_draws({"x": np.random.default_rng(seed).normal(size=(2, 400))})


def full_result():
    """A result that uses every field, with the awkward values of each."""
    rng = np.random.default_rng(1)
    draws = {"s": rng.exponential(1e-26, (2, 400)), "m": rng.normal(2459000.5, 1e-3, (2, 400, 2, 1))}
    result = bat.Result.from_draws(draws, bounds={"s": (0, np.inf)}, log_posterior=rng.normal(size=(2, 400)))
    scipy_prior = bat.Model(lambda s: 0.0, {"s": stats.expon(scale=1e-25)}).priors["s"]
    return dataclasses.replace(
        result,
        name="σ <b>",
        priors={"s": scipy_prior, "m": bat.Flat(size=(2, 1))},
        fixed={"n": 3, "v": np.array([1.5, np.inf])},
        findings=(problem("missed_mode", "A mode was missed."), note("ess", "A note.", "s")),
        info={"backend": "some", "seed": 2**100, "options": {"step": [0.1, 0.2]}},
        evidence=bat.Evidence(-np.inf, 0.0, info={"backend": "importance"}),
        p_value=bat.PValue(0.25, 0.01, edges=np.arange(3.0), density=np.ones(2) / 2),
        statistics={"diverging": rng.random((2, 400)) < 0.1, "s": rng.integers(9, size=(2, 400, 3))},
        weighted=Weighted({name: values[:, :7] for name, values in draws.items()}, np.full((2, 7), 1 / 14)),
        ess_limits={"s": 123.4},
    )


def assert_same(loaded, result):
    assert loaded.summary() == result.summary()
    for field in ("draws", "log_posterior", "statistics", "mode", "fixed", "bounds", "ess_limits"):
        np.testing.assert_equal(getattr(loaded, field), getattr(result, field), err_msg=field)
    for key in ("names", "findings", "info", "evidence", "p_value", "priors"):
        assert loaded.to_dict()[key] == result.to_dict()[key]
    np.testing.assert_equal(
        loaded.weighted and vars(loaded.weighted), result.weighted and vars(result.weighted)
    )


def test_every_field_survives(path):
    result = full_result()
    result.save(path)
    loaded = bat.load(path)
    assert_same(loaded, result)
    assert loaded.evidence.log_evidence == -np.inf
    assert loaded.statistics["diverging"].dtype == bool
    assert not loaded.draws["s"].flags.writeable
    loaded.save(path)
    assert_same(bat.load(path), result)


def test_odd_names_survive(path):
    rng = np.random.default_rng(1)
    draws = {name: rng.normal(size=(2, 200)) for name in ODD_NAMES} | {"theta": rng.normal(size=(2, 200, 3))}
    result = bat.Result.from_draws(draws)
    result.save(path)
    assert_same(bat.load(path), result)


@settings(max_examples=25)
@given(st.lists(st.text(min_size=1, max_size=6), min_size=1, max_size=2, unique=True))
def test_any_name_survives(tmp_path_factory, names):
    result = bat.Result({name: np.arange(20.0).reshape(2, 10) + at for at, name in enumerate(names)})
    for suffix in ["nc", "root"] if find_spec("uproot") else ["nc"]:
        path = tmp_path_factory.getbasetemp() / f"names.{suffix}"
        result.save(path)
        np.testing.assert_equal(bat.load(path).draws, result.draws)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_truncated_file(path, share):
    small_result().save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(bat.FileError, match=path.name):
        bat.load(path)


def test_flipped_bit_is_no_wrong_draw(path):
    result = bat.Result({"x": np.random.default_rng(1).normal(size=(2, 20))})
    result.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(struct.pack(">d" if path.suffix == ".root" else "d", result.draws["x"][0, 5]))] ^= 1
    path.write_bytes(content)
    with pytest.raises(bat.FileError, match="damaged"):
        bat.load(path)


def test_foreign_files(tmp_path):
    import h5py

    (tmp_path / "table.nc").write_text("1 2 3\n")
    with h5py.File(tmp_path / "other.nc", "w") as file:
        file["x"] = [1, 2]
    for name in ("table.nc", "other.nc"):
        with pytest.raises(bat.FileError, match="no saved result"):
            bat.load(tmp_path / name)


def test_newer_version_is_refused_by_name(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(description, "version_for", lambda priors: 3)
        small_result().save(path)
    with pytest.raises(bat.FileError, match="format version 3"):
        bat.load(path)


def test_draws_beyond_memory_are_refused(path, monkeypatch):
    small_result().save(path)
    monkeypatch.setattr(limits.os, "sysconf", lambda name: 64)
    with pytest.raises(bat.FileError, match="memory"):
        bat.load(path)


def test_failed_write_leaves_the_old_file(path):
    old, new = small_result(1), small_result(2)
    old.save(path)
    handler, limit = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, limit[1]))
    try:
        with pytest.raises(bat.FileError, match="Cannot write"):
            new.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(path.parent.iterdir()) == [path]
    assert_same(bat.load(path), old)


def test_only_root_is_appended_to(tmp_path):
    with pytest.raises(bat.InputError, match="Only a ROOT file"):
        small_result().save(tmp_path / "fit.nc", append=True)


@needs_uproot
def test_appended_runs(tmp_path):
    import uproot

    path = tmp_path / "runs.root"
    runs = [full_result(), small_result(1), full_result(), small_result(2)]
    for run in runs:
        run.save(path, append=True)
    for number, run in enumerate(runs):
        assert_same(bat.load(f"{path}:{number}"), run)
    assert_same(bat.load(path), runs[-1])
    with uproot.open(path) as file:
        summary = file["summary"].arrays(library="np")
        assert [key for key in file.keys(cycle=False) if key.startswith("h")] == ["h1_x"]
    np.testing.assert_equal(summary["x_mean"], [np.nan, runs[1]["x"].mean, np.nan, runs[3]["x"].mean])
    assert list(summary["model"]) == ["σ <b>", "", "σ <b>", ""]
    with pytest.raises(bat.FileError, match="0 to 3"):
        bat.load(f"{path}:4")


@needs_uproot
def test_foreign_root_file_is_not_appended_to(tmp_path):
    import uproot

    with uproot.recreate(tmp_path / "data.root") as file:
        file["h"] = np.histogram([1, 2])
    before = (tmp_path / "data.root").read_bytes()
    with pytest.raises(bat.FileError, match="Cannot append"):
        small_result().save(tmp_path / "data.root", append=True)
    assert (tmp_path / "data.root").read_bytes() == before
    with pytest.raises(bat.FileError, match="neither a result"):
        bat.load(tmp_path / "data.root")
