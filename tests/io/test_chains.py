"""The chains of GetDist, cobaya, CmdStan and emcee."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import batcore as bat
from batcore.io import limits
from chain_files import cobaya, ensemble, getdist, rows, stan
from reference import shared_file

GAUSSIAN = bat.Model(lambda a, b: -0.5 * (a**2 + b**2), {"a": (-9, 9), "b": (-9, 9)})


def problems(result):
    return {finding.code for finding in result.findings if finding.is_problem}


def says(result, text):
    return any(text in note for note in result.notes)


def normal(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("name", ["gd", "gd_2.txt", "gd.paramnames"])
def test_real_getdist_chains(name):
    result = bat.load(shared_file("chains/getdist") / name)
    assert result.converged and result.names == ("x0", "x1", "x2", "x3", "x4")
    assert result["x2"].mean == pytest.approx(0.0982, abs=5e-5)
    assert result["x2"].draws.shape[0] == 2 and result["x2"].ess < 5000


def test_real_cobaya_chains_hold_their_burn_in_until_it_is_dropped():
    root = shared_file("chains/cobaya") / "cb"
    whole, burnt = bat.load(root), bat.load(f"{root}.1.txt", burn=0.15)
    assert problems(whole) == {"burn_in"} and "burn=0.15" in whole.problems[0]
    assert burnt.converged and burnt.bounds == {"x0": (-10, 10), "x1": (-10, 10)}
    assert burnt.names == ("x0", "x1") and "chi2__norm" in burnt.statistics
    assert abs(burnt["x0"].std - 1) < 4 * burnt["x0"].std_error


def test_real_stan_chains():
    folder = shared_file("chains/stan")
    for path in (folder / "logistic_output", sorted(folder.glob("logistic*"))):
        result = bat.load(path)
        assert result.names == ("beta[0]", "beta[1]") and result.draws["beta"].shape == (4, 100, 2)
        assert result.draws["beta"].mean(axis=(0, 1)) == pytest.approx([1.346, -0.524], abs=5e-4)
    assert says(bat.load(folder / "logistic_output_2.csv"), "one of 4 files")
    assert bat.load(folder / "multidim_vars.csv").draws["y_rep"].shape == (1, 20, 5, 4, 3)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 60), min_size=1, max_size=4), st.sampled_from([0, 0.25, 0.9]))
def test_every_row_counts_by_its_weight_whatever_the_lengths(tmp_path_factory, lengths, burn):
    tables = [rows(seed, size) for seed, size in enumerate(lengths)]
    result = bat.load(getdist(tmp_path_factory.mktemp("run") / "run", *tables), burn=burn)
    kept = [table[min(round(burn * len(table)), len(table) - 1) :] for table in tables]
    steps = [np.repeat(table[:, 2], table[:, 0].astype(int)) for table in kept]
    every, draws = np.concatenate(steps), result.draws["a"]
    assert draws.shape == (len(lengths), every.size // len(lengths))
    assert says(result, "differ in length") == (len(set(map(len, steps))) > 1)
    assert says(result, "but the last") == (every.size > draws.size)
    assert abs(draws.sum() - every.sum()) <= (every.size - draws.size) * np.abs(every).max() + 1e-4
    if result.weighted:
        assert np.sum(result.weighted.weights * result.weighted.draws["a"]) == pytest.approx(
            every.mean(), abs=1e-6
        )


@pytest.mark.parametrize("weight", [1, 7, 1e12, 1e-30])
def test_repeats_are_no_further_draws(tmp_path, weight):
    result = bat.load(getdist(tmp_path / "run", rows(1, 1000, weight), rows(2, 1000, weight)))
    assert result.converged and 1600 < result["a"].ess < 2300 and result["a"].draws.size <= 20_000


def test_importance_weights_give_the_reweighted_posterior(tmp_path):
    table = rows(1, 4000)
    table[:, 0] = np.exp(0.7 * table[:, 2])
    a = bat.load(getdist(tmp_path / "run", table))["a"]
    assert abs(a.mean - 0.7) < 4 * a.mean_error and a.ess < 4000 * np.exp(-0.4)


def test_nested_points_are_no_chain(tmp_path):
    points = np.random.default_rng(1).uniform(-5, 5, (8000, 2))
    depths = 0.5 * np.sum(points**2, axis=1)
    table = np.column_stack([np.exp(-depths), 2 * depths, points])[np.argsort(-depths)]
    result = bat.load(getdist(tmp_path / "run", table), GAUSSIAN)
    assert result.converged and says(result, "no Markov chain")
    assert abs(result["a"].std - 1) < 4 * result["a"].std_error
    with pytest.raises(bat.InputError, match="no burn-in"):
        bat.load(tmp_path / "run", burn=0.3)


def test_a_short_chain_elsewhere_is_not_hidden_by_filling_it_up(tmp_path):
    assert "r_hat" in problems(bat.load(getdist(tmp_path / "run", rows(1, 5000), rows(2, 60, shift=3))))


def test_ranges_become_bounds(tmp_path):
    table = np.column_stack([rows(1), normal(600), np.full(600, np.nan)])
    table[:, 2] = np.abs(table[:, 2])
    names, ranges = "a\nb\nc* c\nd*\n", "a 0.0E+00 N\nb N 0.5\nc -1D2 1D2 periodic\nunsampled 3 3\n"
    result = bat.load(getdist(tmp_path / "run", table, names=names, ranges=ranges))
    assert result.names == ("a", "b", "c") and result.bounds == {"a": (0, np.inf), "c": (-100, 100)}
    assert says(result, "b run from") and says(result, "NaN or infinite at some draws: d")


@pytest.mark.parametrize(
    ("entry", "bounds"),
    [
        ("{prior: {min: -1e2, max: 9}}", (-100, 9)),
        ("{prior: [-9, 8]}", (-9, 8)),
        ("{prior: {dist: uniform, loc: -9, scale: 20}}", (-9, 11)),
        ("{prior: {dist: expon, loc: -7}}", (-7, np.inf)),
        ("{prior: {dist: norm, loc: 0, scale: 1}}", None),
        ("{prior: {dist: describe}}", None),
        ("{derived: 'lambda b: b', min: -8, max: .inf}", (-8, np.inf)),
    ],
)
def test_cobayas_priors_become_bounds(tmp_path, entry, bounds):
    result = bat.load(cobaya(tmp_path / "run", rows(1, 50), settings=f"params:\n  a: {entry}\n"))
    assert result.names == ("a", "b") and result.bounds.get("a") == bounds


def test_cobayas_output_in_a_folder_of_its_own(tmp_path):
    cobaya(tmp_path / "run", rows(1, 50), rows(2, 50))
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / file.name.removeprefix("run."))
    for path in (tmp_path, tmp_path / "2.txt"):
        result = bat.load(path)
        assert len(result.draws["a"]) == 2 and result.bounds == {"a": (-9, 9)}


def test_yaml_is_never_run_nor_expanded(tmp_path):
    aliases = "x0: &x0 [1, 1]\n" + "".join(f"x{n + 1}: &x{n + 1} [*x{n}, *x{n}]\n" for n in range(80))
    code = f"theory: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']\n"
    text = f"{aliases}{code}params:\n  a: {{prior: [-9, 9]}}\n  b: {{prior: {{min: *x80}}}}\n"
    result = bat.load(cobaya(tmp_path / "run", rows(1, 50), settings=text))
    assert result.bounds == {"a": (-9, 9)} and not (tmp_path / "made").exists()
    for damaged in ("params: [", "[" * 1500, "just words"):
        with pytest.raises(bat.FileError, match=r"updated\.yaml"):
            bat.load(cobaya(tmp_path / "run", rows(1, 50), settings=damaged))


def test_a_tempered_chain_is_cooled(tmp_path):
    table = rows(1, 4000, 1) * [1, 2, 2**0.5, 2**0.5]
    result = bat.load(cobaya(tmp_path / "run", table, temperature=2), GAUSSIAN)
    assert says(result, "temperature 2") and abs(result["a"].std - 1) < 4 * result["a"].std_error


def test_a_short_burn_in_is_noticed_and_the_advice_cures_it(tmp_path):
    table = rows(1, 2000)
    table[:10, 2] += np.linspace(12, 2, 10)
    table[:, 1] = 0.5 * np.sum(table[:, 2:] ** 2, axis=1)
    result = bat.load(getdist(tmp_path / "run", table, rows(2, 2000)))
    assert problems(result) == {"burn_in"} and "burn=0.05" in result.problems[0]
    assert bat.load(tmp_path / "run", burn=0.05).converged
    result.save(tmp_path / "run.nc")
    assert bat.load(tmp_path / "run.nc").summary() == result.summary()
    assert bat.load(tmp_path / "run.nc", burn=0.05).converged
    assert problems(bat.load(tmp_path / "run.nc", burn=0.001)) == {"burn_in"}


@pytest.mark.parametrize("cut", [1, 3, 20, 45])
def test_a_file_cut_off_in_mid_line_opens_with_a_note(tmp_path, cut):
    getdist(tmp_path / "run", rows(1, 50, 1))
    columns = {name: normal(50, seed=seed) for seed, name in enumerate("abcde")}
    for file in (tmp_path / "run_1.txt", stan(tmp_path / "stan.csv", columns)):
        whole = bat.load(file).draws["a"]
        file.write_bytes(file.read_bytes()[:-cut])
        result = bat.load(file)
        assert says(result, "is cut off in line")
        np.testing.assert_array_equal(result.draws["a"], whole[:, :-1])


def test_a_chain_that_has_not_begun_is_named(tmp_path):
    getdist(tmp_path / "run", rows(1), np.empty((0, 4)))
    assert says(bat.load(tmp_path / "run"), "run_2.txt holds no draws yet")
    with pytest.raises(bat.FileError, match="no draws"):
        bat.load([tmp_path / "run_2.txt"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2 3", "line 3 has 3 columns, but run.paramnames calls for 4"),
        ("1 2 3 4 5", "line 3 has more than 4"),
        ("1 2 1,234 4", "line 3: a is '1,234'"),
        ("#N/A 2 3 4", "line 3: the weight is '#N/A'"),
        ("-1 2 3 4", "line 3: the weight is -1"),
        ("nan 2 3 4", "line 3: the weight is nan"),
        ("1 2 inf 4", "'a' is NaN or infinite"),
    ],
)
def test_a_damaged_row_is_named(tmp_path, line, message):
    getdist(tmp_path / "run")
    (tmp_path / "run.txt").write_text(f"1 1 0.1234-105 1D0\n\n{line}\n1 1 1 1\n")
    with pytest.raises(bat.DataError, match=message):
        bat.load(tmp_path / "run")


def test_what_is_no_run_is_refused(tmp_path):
    getdist(tmp_path / "twice", rows(1), rows(1))
    np.savetxt(tmp_path / "table_1.txt", rows(1))
    one, other = stan(tmp_path / "a.csv", {"a": normal(9)}), stan(tmp_path / "b.csv", {"b": normal(9)})
    for path, message in [
        (tmp_path / "twice", "hold the same draws"),
        (getdist(tmp_path / "none"), "no chains of"),
        (tmp_path / "table", "no file .*table.paramnames"),
        (tmp_path / "table_1.txt", "no saved result"),
        ([one, other], "differ in 'a'"),
        ([one, stan(tmp_path / "c.csv", {"a": normal(9, seed=2)}, model="peak")], "chain of peak"),
        ([one, tmp_path / "twice_1.txt"], "expected CmdStan's names"),
        (stan(tmp_path / "d.csv", {"a": normal(9)}, method="variational"), "'variational'"),
        ([tmp_path / "table_1.txt"], "Cannot join"),
        ([], "empty"),
    ]:
        with pytest.raises(bat.BatError, match=message):
            bat.load(path)
    for burn in (-0.1, 1, 200, np.nan, "0.3"):
        with pytest.raises(bat.InputError, match="share of each chain"):
            bat.load(one, burn=burn)


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "TABLE_CELLS", "TABLE_COLUMNS", "SETTINGS_BYTES"])
def test_the_limits_on_size_hold(tmp_path, monkeypatch, limit):
    paths = [getdist(tmp_path / "one", rows(1)), cobaya(tmp_path / "two", rows(1))]
    paths += [stan(tmp_path / "three.csv", {"a": normal(99), "b": normal(99)})] * (limit != "SETTINGS_BYTES")
    monkeypatch.setattr(limits, limit, 3)
    for path in paths:
        with pytest.raises(bat.BatError, match="limit"):
            bat.load(path)


def test_stans_arrays_and_own_columns(tmp_path):
    beta = normal(500, 2, 3)
    columns = {f"beta.{i + 1}.{j + 1}": beta[:, i, j] for j in range(3) for i in range(2)}
    columns |= {"rare": np.arange(500) < 3, "z.real": normal(500), "gap.999999999": normal(500, seed=3)}
    result = bat.load(stan(tmp_path / "out.csv", columns, diverging=2, samples=2000))
    np.testing.assert_allclose(result.draws["beta"][0], beta, rtol=1e-5)
    assert list(result.draws) == ["beta", "rare", "z.real", "gap.999999999"]
    assert problems(result) == {"divergences"} and says(result, "500 of the 1,000 draws")
    # Stan's lp__ includes Jacobians.
    assert not result.mode and result.log_posterior is None


@pytest.mark.parametrize("marker", [True, False])
def test_stans_saved_warm_up_is_dropped(tmp_path, marker):
    values = np.r_[np.full(4, 99.0), normal(50)]
    result = bat.load(stan(tmp_path / "out.csv", {"a": values}, warmup=4, marker=marker))
    np.testing.assert_allclose(result.draws["a"][0], values[4:], rtol=1e-5)
    with pytest.raises(bat.FileError, match="no draws"):
        bat.load(stan(tmp_path / "early.csv", {"a": values[:3]}, warmup=4, marker=False))


def test_a_real_emcee_file_with_blobs_and_an_unfinished_run(tmp_path):
    emcee = pytest.importorskip("emcee")
    backend = emcee.backends.HDFBackend(tmp_path / "run.h5")
    sampler = emcee.EnsembleSampler(
        8, 2, lambda p: (-0.5 * p @ p, p.sum()), backend=backend, blobs_dtype=[("total", float)]
    )
    sampler.random_state = np.random.RandomState(1).get_state()
    for _ in zip(range(40), sampler.sample(normal(8, 2), iterations=100), strict=False):
        pass
    result = bat.load(tmp_path / "run.h5", burn=0.25)
    assert result.names == ("theta[0]", "theta[1]", "total") and says(result, "40 of the 100 steps")
    assert not result.converged
    np.testing.assert_array_equal(
        result.draws["theta"], backend.get_chain(discard=10).swapaxes(0, 1).reshape(1, -1, 2)
    )
    named = bat.load(tmp_path / "run.h5", GAUSSIAN)
    assert named.names == ("a", "b", "total") and named.bounds["a"] == (-9, 9)
    np.testing.assert_allclose(named.draws["total"], named.draws["a"] + named.draws["b"])
    with pytest.raises(bat.ModelError, match="has 2 parameters"):
        bat.load(tmp_path / "run.h5", GAUSSIAN.replace(priors={"b": 0}))
    with pytest.raises(bat.ModelError, match="the data or the function differ"):
        bat.load(tmp_path / "run.h5", GAUSSIAN.replace(likelihood=lambda a, b: -(a**2) - b**2))


def test_walkers_that_move_together_are_worth_less(tmp_path):
    steps, walkers = 2000, 32
    walks = np.sqrt(0.5) * (normal(steps, 1, 1) + normal(steps, walkers, 1, seed=2))
    result = bat.load(ensemble(tmp_path / "run.h5", walks))
    exact = steps / (0.5 + 0.5 / walkers)
    assert result.converged and result["theta[0]"].ess == pytest.approx(exact, rel=0.2)
    assert result["theta[0]"].mean_error == pytest.approx(exact**-0.5, rel=0.1)


@pytest.mark.parametrize("fault", ["drift", "stuck", "stranded", "start"])
def test_faults_of_an_ensemble_show(tmp_path, fault):
    walks = lfilter([0.6], [1, -0.8], normal(1000, 64, 2), axis=0)
    assert bat.load(ensemble(tmp_path / "sound.h5", walks)).converged
    if fault == "drift":
        walks[:, :, 0] += np.linspace(-1, 1, 1000)[:, None]
    elif fault == "stuck":
        walks[:, 0] = 0.5
    else:
        walks[: 1000 if fault == "stranded" else 5, 0] += 20
    expected = {"drift": "r_hat", "stuck": "stuck"}.get(fault, "burn_in")
    assert expected in problems(bat.load(ensemble(tmp_path / "run.h5", walks)))


def test_several_ensembles_and_damaged_ones(tmp_path):
    import h5py

    path = ensemble(ensemble(tmp_path / "run.h5", normal(200, 8, 2), "one"), normal(200, 8, 2, seed=2), "two")
    both = bat.load([f"{path}:one", f"{path}:two"])
    assert both.converged and both.draws["theta"].shape == (2, 1600, 2)
    with pytest.raises(bat.FileError, match="Choose from: one, two"):
        bat.load(path)
    both.save(tmp_path / "both.nc")
    with pytest.raises(bat.InputError, match="drop walkers"):
        bat.load(tmp_path / "both.nc", burn=0.1)
    with h5py.File(path, "a") as file:
        file["one"].attrs["iteration"] = 201
        huge = file.create_group("huge")
        huge.attrs["iteration"] = 10**12
        huge.create_dataset("chain", (10**12, 8, 2), "f8", chunks=(1, 8, 2))
        huge.create_dataset("log_prob", (10**12, 8), "f8", chunks=(1, 8))
    for part, message in (("one", "damaged"), ("huge", "memory")):
        with pytest.raises(bat.FileError, match=message):
            bat.load(f"{path}:{part}")


@pytest.mark.parametrize("name", ["run.nc", "run.root"])
def test_a_loaded_run_is_a_result_like_any_other(tmp_path, name):
    if name.endswith("root"):
        pytest.importorskip("uproot")
    result = bat.load(cobaya(tmp_path / "run", rows(1), rows(2, 500)), GAUSSIAN)
    result.save(tmp_path / name)
    assert bat.load(tmp_path / name).summary() == result.summary()
    half = dataclasses.replace(result, model=None).derive(total=lambda a, b: a + b)["total"]
    assert abs(half.std - 2**0.5) < 4 * half.std_error
