"""HistFactory workspaces, against pyhf itself."""

import copy
import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import batcore as bat
from batcore.cli import main
from batcore_pyhf import from_pyhf
from reference import shared_file

pyhf = pytest.importorskip("pyhf")
pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")


def sample(name, data, *modifiers):
    keys = ("name", "type", "data")
    return {
        "name": name,
        "data": data,
        "modifiers": [dict(zip(keys, (*m, None), strict=False)) for m in modifiers],
    }


def workspace(channels, observed, parameters=(), poi="mu"):
    return {
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "observations": [{"name": name, "data": data} for name, data in observed.items()],
        "measurements": [{"name": "search", "config": {"poi": poi, "parameters": list(parameters)}}],
        "version": "1.0.0",
    }


def every_modifier():
    """Out of pyhf's order, with shared and partly fixed vectors, and names that are no identifiers."""
    lumi, shape = ("lumi", "lumi"), ("x", "shapefactor")
    channels = {
        "SR": [
            sample("top", [50, 40, 30], ("JES 1", "histosys", {"lo_data": [46, 41, 29], "hi_data": [55, 38, 33]}),
                   ("JES 1", "normsys", {"lo": 0.8, "hi": 1.1}), ("stat", "staterror", [3, 0, 2]), lumi),
            sample("signal", [1, 6, 3], ("mu", "normfactor"), lumi, ("lambda", "normsys", {"lo": 1.3, "hi": 1.05})),
            sample("fakes", [9, 0, 7], ("fake", "shapesys", [3, 1, 0.5]), ("k", "normfactor")),
        ],
        "CR": [
            sample("top", [200, 100], ("stat", "staterror", [5, 4]), ("JES 1", "normsys", {"lo": 0.9, "hi": 1.2})),
            sample("QCD", [20, 10], shape, ("k", "normfactor"),
                   ("self", "histosys", {"lo_data": [19, 9], "hi_data": [22, 10]})),
        ],
        "VR": [
            sample("QCD", [30, 30], shape, ("own", "staterror", [2, 3])),
            sample("W", [12, 8], ("own", "staterror", [1, 1]), ("w", "shapesys", [2, 2])),
        ],
    }  # fmt: skip
    parameters = [
        {"name": "lumi", "auxdata": [1.02], "sigmas": [0.03], "bounds": [[0.5, 1.5]], "inits": [1]},
        {"name": "k", "fixed": True, "inits": [1.2]},
        {"name": "lambda", "auxdata": [0.4], "bounds": [[-3, 4]]},
        {"name": "w", "auxdata": [30, 20]},
    ]
    return workspace(channels, {"CR": [230, 105], "VR": [45, 36], "SR": [58, 49, 44]}, parameters)


def counting(name="mu"):
    return workspace(
        {"SR": [sample("s", [2], (name, "normfactor")), sample("b", [3])]}, {"SR": [4]}, poi=name
    )


def in_pyhf_order(theirs, values):
    values = values | {
        f"{name}[{at}]": one for name, v in values.items() for at, one in enumerate(np.ravel(v))
    }
    return [values[name] for name in theirs.config.par_names]


@pytest.mark.parametrize("case", ["every modifier", "asimov", pytest.param("ttbar", marks=pytest.mark.slow)])
def test_the_posterior_is_pyhfs_logpdf_and_a_constant(case):
    spec = (
        json.loads(shared_file("histfactory/ttbar.json").read_text()) if case == "ttbar" else every_modifier()
    )
    if case == "asimov":
        spec["observations"][0]["data"] = [229.3, 0.0]
    loaded, rng = pyhf.Workspace(spec), np.random.default_rng(1)
    model, theirs = from_pyhf(loaded), loaded.model(batch_size=1000)
    draws = {name: prior.quantile(rng.random((1000, *prior.shape))) for name, prior in model.priors.items()}
    points = [
        {name: values[row] for name, values in draws.items()} | dict(model.fixed) for row in range(1000)
    ]
    flat = [in_pyhf_order(theirs, point) for point in points]
    data = np.tile(loaded.data(theirs), (1000, 1))
    ours = np.array([model.likelihood(**point) for point in points])
    assert ours == pytest.approx(
        theirs.mainlogpdf(data[:, : theirs.config.nmaindata], np.array(flat)), rel=1e-9
    )
    ours += sum(model.priors[name].log_density(draws[name]).reshape(1000, -1).sum(axis=1) for name in draws)
    assert np.ptp(ours - theirs.logpdf(flat, data)) < 1e-6


def test_parameters_are_pyhfs_and_it_compiles_to_pyhfs_mode():
    loaded = pyhf.Workspace(every_modifier())
    model, theirs = from_pyhf(every_modifier()), loaded.model()
    assert next(iter(model.priors)) == "mu" and repr(model.priors["mu"]) == "Uniform(0, 10)"
    assert dict(model.fixed) == {"k": 1.2, "stat[3]": 1, "fake[1]": 1}
    model.compile = True
    mode = bat.find_mode(model, seed=1)
    fitted = pyhf.infer.mle.fit(loaded.data(theirs), theirs, tolerance=1e-10)
    assert in_pyhf_order(theirs, {**model.fixed, **mode.values}) == pytest.approx(fitted, abs=0.003)


# With NumPy, pyhf's fit stops 0.03 short in ln L. Its JAX backend changes global settings, so it gets a process.
FIT_WITH_GRADIENTS = """
import json, sys, pyhf
pyhf.set_backend("jax")
workspace = pyhf.Workspace(json.load(open(sys.argv[1])))
model = workspace.model()
print(pyhf.infer.mle.fit(workspace.data(model), model, tolerance=1e-9).tolist())
"""


@pytest.mark.slow
def test_ttbar_converges_and_has_pyhfs_mode():
    path = shared_file("histfactory/ttbar.json")
    result, loaded = bat.sample(from_pyhf(path), "auto", seed=3), pyhf.Workspace(json.loads(path.read_text()))
    assert result.converged and result.info["compiled"] and len(result.names) == 131
    theirs = loaded.model()
    fitted = json.loads(subprocess.check_output([sys.executable, "-c", FIT_WITH_GRADIENTS, path]))
    widths = [1 if name == "lumi" else result[name].std for name in theirs.config.par_names]
    assert np.max(np.abs(np.subtract(in_pyhf_order(theirs, dict(result.mode)), fitted)) / widths) < 0.02


def test_given_priors_replace_fix_and_free():
    given = {"mu": (0, 3), "k": bat.Normal(1, 0.1), "lumi": 1, "x": (0.5, 2), "own[1]": 1.1, "w": np.ones(2)}
    model, plain = from_pyhf(every_modifier(), priors=given), from_pyhf(every_modifier())
    assert (model.priors["mu"].upper, model.priors["x[1]"].lower, model.fixed["own[1]"]) == (3, 0.5, 1.1)
    assert "k" in model.priors and "own[0]" in model.priors and "lumi" in model.fixed
    values = {name: prior.quantile(0.3) for name, prior in model.priors.items()} | dict(model.fixed)
    whole = {name: [values[f"{name}[{at}]"] for at in (0, 1)] for name in ("x", "own")}
    assert model.likelihood(**values) == pytest.approx(plain.likelihood(**values, **whole))
    for bad, message in [
        ({"mue": 1}, "Did you mean 'mu'"),
        ({"x": bat.Uniform(0, 1, size=3)}, "'x'.*2 bins"),
    ]:
        with pytest.raises(bat.ModelError, match=message):
            from_pyhf(every_modifier(), priors=bad)


def test_it_simulates_the_counts_and_leaves_pyhf_and_the_workspace_alone():
    spec = counting()
    before = pyhf.get_backend(), copy.deepcopy(spec)
    model, rng = from_pyhf(spec), np.random.default_rng(1)
    counts = [model.simulate(rng, mu=2.0).counts[0] for _ in range(500)]
    assert abs(np.mean(counts) - 7) < 4 * np.sqrt(7 / 500)
    assert (pyhf.get_backend(), spec) == before
    p = bat.p_value(model, mode={"mu": 3.0}, seed=1)
    masses = stats.poisson.pmf(np.arange(60), 9)
    assert abs(p.value - masses[masses <= masses[4]].sum()) < 4 * p.error


def test_the_command_runs_a_workspace_and_its_names_stay_text(tmp_path):
    name = r"<script>$\mu_{$"
    spec = counting(name)
    spec["channels"][0]["name"] = spec["observations"][0]["name"] = r"$\SR{$"
    (tmp_path / "w.json").write_text(json.dumps(spec))
    line = ["run", str(tmp_path / "w.json"), "--seed", "1", "--draws", "2000", "--json"]
    run = CliRunner().invoke(
        main, [*line, "--prior", f"{name}=0:2", "--out", tmp_path], catch_exceptions=False
    )
    assert run.exit_code == 0, run.output
    assert json.loads(run.stdout)["info"]["backend"] == "auto"
    figures, grid = json.loads(run.stdout)["parameters"][name], np.linspace(0.001, 1.999, 1000)
    exact = np.average(grid, weights=stats.poisson.pmf(4, 2 * grid + 3))
    assert abs(figures["mean"] - exact) < 4 * figures["mean_error"]
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page and name not in page
    for flags, message in [
        (["--model", "other"], "no measurement 'other'"),
        (["--prior", "a=1"], "no parameter"),
    ]:
        run = CliRunner().invoke(main, [*line, *flags])
        assert run.exit_code == 2 and message in run.stderr
    run = CliRunner().invoke(main, ["cross-validate", line[1], str(tmp_path / "result.nc")])
    assert run.exit_code == 2 and "not the model of" in run.stderr  # Its prior was replaced.


TOP, SETTINGS = "channels 0 samples 0", "measurements 0 config parameters"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (f"{TOP} data", [1, 2], "Channel 'SR', sample 'top': data has 2 bins"),
        (f"{TOP} data 1", np.nan, "sample 'top': data is nan in bin 1"),
        (f"{TOP} data 1", "4", r"channel 'SR', sample 'top', data\[1\]"),
        (f"{TOP} name", "signal", "Channel 'SR' has the sample 'signal' 2 times"),
        (f"{TOP} name", 4, "channel 'SR', sample number 1, name"),
        (f"{TOP} modifiers 0 type", "histsys", "'top', modifier 'JES 1'.*Did you mean 'histosys'"),
        (f"{TOP} modifiers 0 data lo_data", [1], "'top', modifier 'JES 1': lo_data has 1 bins"),
        (f"{TOP} modifiers 1 data", {"hi": 1}, "'top', modifier 'JES 1'.*\"lo\": number"),
        (f"{TOP} modifiers 1 data lo", 0, "'top', modifier 'JES 1': lo is 0"),
        (f"{TOP} modifiers 1 name", "mu", "'mu' has the types normfactor and normsys.*'SR', sample 'top'"),
        (f"{TOP} modifiers 2 data 0", -1, "modifier 'stat': data is -1"),
        (f"{TOP} modifiers 2 name", "own", "'own' is a staterror that is shared"),
        (
            f"{TOP} modifiers 3",
            {"name": "x", "type": "shapefactor", "data": None},
            "'x'.*different numbers of bins",
        ),
        (f"{TOP} modifiers 3", {"name": "w", "type": "shapesys", "data": [1, 1, 1]}, "'w' is a shapesys"),
        (f"{TOP} modifiers 3", {"name": "w[0]", "type": "normfactor", "data": None}, r"'w\[0\]' names both"),
        (
            f"{TOP} modifiers 3",
            {"name": "stat", "type": "staterror", "data": [1, 1, 1]},
            "'stat' is given twice",
        ),
        ("channels 1 name", "SR", "the channel 'SR' 2 times"),
        ("channels 2 samples", [sample("W", [1, 0])], "Channel 'VR' has events in bin 1"),
        ("observations 0 name", "cr", "Channel 'CR' has no observation"),
        ("observations 0 data 0", -2, "Channel 'CR': the observation is -2"),
        ("measurements 0 config poi", "mu_SIG", "'mu_SIG' is no modifier"),
        (f"{SETTINGS} 0", {"name": "lumi", "inits": [1]}, "'lumi' one value each of auxdata, bounds, sigmas"),
        (f"{SETTINGS} 0 sigmas", [0], "modifier 'lumi' make no prior"),
        (f"{SETTINGS} 2 bounds", [[3, -3]], "modifier 'lambda' make no prior"),
        (f"{SETTINGS} 2 bounds", [[3]], "modifier 'lambda' make no prior"),
        (f"{SETTINGS} 3 auxdata", [1], "modifier 'w': Incorrect number"),
        ("version", "2.0", "version"),
    ],
)
def test_a_malformed_workspace_is_refused_by_name(path, value, message):
    spec = item = every_modifier()
    *keys, last = (int(key) if key.isdigit() else key for key in path.split())
    for key in keys:
        item = item[key]
    item[last] = value
    with pytest.raises(bat.ModelError, match=message):
        from_pyhf(spec)


@pytest.mark.parametrize(
    ("text", "message"), [("", "not valid JSON"), ("[]", "patch"), (None, "Cannot read")]
)
def test_a_file_that_is_no_workspace_is_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "w.json").write_text(text)
    with pytest.raises(bat.ModelError, match=message):
        from_pyhf(tmp_path / "w.json")
