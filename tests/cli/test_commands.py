"""The command as its users meet it: what it prints where, what it writes, and its exit code."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import batcore as bat
from batcore.cli import main
from batcore.cli.functions import FUNCTIONS
from reference import exact_answers, shared_file

# The command prints warnings, and the tests read them there.
pytestmark = pytest.mark.filterwarnings("default::batcore.errors.BatWarning")

MODEL_I = '--function "A + B*x + C*x**2" --prior A=0:5 --prior B=0:1.2 --prior C=-0.1:0.1'
CONSTANT = "fit data.csv --function a --prior a=-10:10 --seed 1 --draws 2000"
MODELS = """
import batcore as bat
from neighbour import MEASURED
print("reading the models")
def measured(mu):
    return -0.5 * (mu - MEASURED) ** 2
wide = bat.Model(measured, {"mu": (-10, 10)})
others = {"improper": bat.Model(measured, {"mu": bat.Flat()})}
def broken(mu):
    return {}[mu > 20]
faulty = bat.Model(broken, {"mu": (0, 1)}, compile=False)
if __name__ == "__main__":
    raise SystemExit("not to be run")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("data.csv").write_text("x,y,sigma\n0,0,1\n1,2,1\n2,1,1\n3,3,1\n")
    Path("models.py").write_text(MODELS)
    Path("typo.py").write_text("model = modle")
    Path("neighbour.py").write_text("MEASURED = 3.0")


def batcore(line, exit_code=0):
    run = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert run.exit_code == exit_code, run.output
    return run


def assert_mean(figures, exact):
    assert figures["ess"] > 200
    assert abs(figures["mean"] - exact) < 4 * figures["mean_error"]


@pytest.mark.parametrize(("file", "part"), [("spectrum.txt", ""), ("data.root", ":spectrum")])
def test_fit_gives_the_exact_answers_of_model_one(file, part):
    if part:
        pytest.importorskip("uproot")
    run = batcore(f"fit '{shared_file(file)}{part}' {MODEL_I} --seed 1 --json")
    answer, exact = json.loads(run.stdout), exact_answers("I")
    for name, marginal in exact["marginals"].items():
        figures = answer["parameters"][name]
        assert_mean(figures, marginal["mean"])
        assert abs(figures["std"] - marginal["std"]) < 4 * figures["std_error"]
        assert answer["mode"][name] == pytest.approx(exact["mode"][name], abs=0.01 * marginal["std"])
    assert answer["p_value"]["value"] == pytest.approx(0.138, abs=0.001)
    assert answer["info"]["compiled"]


def test_fit_takes_the_errors_of_a_root_graph_with_asymmetric_ones(monkeypatch):
    uproot = pytest.importorskip("uproot")

    def serialize(self, out, header, name, flags):
        """uproot reads this class, but cannot write it. After the TGraph come four arrays, each behind a 1."""
        start = len(out)
        self.bases[0]._serialize(out, True, name, flags)
        out += [b"\x01" + np.asarray(self.member(key), ">f8").tobytes() for key in self.member_names]
        out.insert(start, uproot.serialization.numbytes_version(sum(map(len, out[start:])), 3))

    monkeypatch.setattr(uproot.models.TGraph.Model_TGraphAsymmErrors_v3, "_serialize", serialize)
    pandas = pytest.importorskip("pandas")
    columns = {"x": 0, "y": 10, "y_errors_low": 1, "y_errors_high": 2, "x_errors_low": 1, "x_errors_high": 1}
    with uproot.recreate("graph.root") as file:
        file["rate"] = uproot.as_TGraph(pandas.DataFrame([columns], dtype=float))
    run = batcore("fit graph.root:rate --function a --prior a=0:60 --seed 1 --draws 5000 --json")
    assert "sigma_below = 'sigma_below'" in run.stderr and "errors on x" in run.stderr
    fit, grid = bat.GraphFit(lambda x, a: a, [0], [10], sigma_below=1, sigma_above=2), np.linspace(0, 60, 601)
    assert_mean(
        json.loads(run.stdout)["parameters"]["a"], np.average(grid, weights=np.exp([fit(a=a) for a in grid]))
    )


def test_every_function_of_a_formula_compiles():
    calls = [f"{name}({', '.join(['a', 'x + 1', '2'][: len(of)])})" for name, (_, of) in FUNCTIONS.items()]
    run = batcore(
        f"fit data.csv --function '({'+'.join(calls)})/9 + λ' --prior a=0.1:0.9 --prior λ=0 --seed 1 --json"
    )
    assert json.loads(run.stdout)["info"]["compiled"]


def test_fit_then_compare_and_report():
    fit = batcore(f"{CONSTANT} --out wide")
    assert "Converged" in fit.stdout and "p-value" in fit.stdout and "ln Z" in fit.stdout
    assert "sigma = 'sigma'" in fit.stderr and "Read" not in fit.stdout
    assert Path("wide/report.html").exists()
    assert batcore("report wide/result.nc").stdout == fit.stdout
    assert Path("wide/result_report/report.html").exists()

    narrow = bat.load("wide/result.nc").reweight({"a": (-2.5, 7.5)})
    narrow.save("narrow.nc")
    answer = json.loads(batcore("compare wide/result.nc narrow.nc --prior 0.8 --prior 0.2 --json").stdout)
    assert answer["probabilities"]["narrow.nc"] == pytest.approx(1 / 3, abs=0.001)


def test_compare_refuses_what_cannot_be_compared():
    for name, checksum, evidence in [
        ("a", "1", bat.Evidence(0, 0)),
        ("b", "2", bat.Evidence(0, 0)),
        ("c", "1", None),
    ]:
        bat.Result({"x": np.ones((1, 9))}, info={"data_checksum": checksum}, evidence=evidence).save(
            f"{name}.nc"
        )
    assert "different data" in batcore("compare a.nc b.nc", 2).stderr
    assert "c.nc holds no evidence. Run" in batcore("compare a.nc c.nc", 2).stderr


def test_the_same_seed_prints_the_same_and_options_reach_the_backend():
    line = f"{CONSTANT} --chains 3 --thin 2 --option proposal=multivariate"
    answer = json.loads(batcore(f"{line} --json").stdout)
    assert answer["info"]["options"]["proposal"] == "multivariate"
    assert answer["parameters"] == json.loads(batcore(f"{line} --json").stdout)["parameters"]
    assert_mean(answer["parameters"]["a"], 1.5)


def test_not_converged_is_printed_and_exits_with_three():
    run = batcore(f"{CONSTANT} --draws 10", 3)
    assert "NOT CONVERGED" in run.stdout and "Warning: " in run.stderr


def test_run_keeps_the_files_own_output_out_of_the_json():
    run = batcore("run models.py --model wide --seed 1 --ess 2000 --max-time 100 --json")
    assert_mean(json.loads(run.stdout)["parameters"]["mu"], 3)
    assert "reading the models" in run.stderr


def test_a_model_without_an_evidence_is_still_saved():
    assert "There is no evidence" in batcore("run models.py --model improper --seed 1 --out flat").stderr
    assert bat.load("flat/result.nc").evidence is None


def test_checkpoint_is_resumed_and_can_be_loaded():
    line = "run models.py --model wide --draws 1000 --checkpoint state --json"
    first, second = (json.loads(batcore(line).stdout) for _ in range(2))
    assert first["parameters"] == second["parameters"]
    assert bat.load("state")["mu"].mean == pytest.approx(first["parameters"]["mu"]["mean"])


def test_workers_and_a_dask_cluster_give_the_numbers_of_one_process():
    distributed = pytest.importorskip("distributed")
    Path("box.py").write_text(
        "import batcore as bat\nmodel = bat.Model(lambda mu: -0.5 * mu**2, {'mu': (-9, 9)}, compile=False)"
    )

    def figures(flags=""):
        run = batcore(f"run box.py --backend mixture --draws 500 --seed 1 --json {flags}")
        return json.loads(run.stdout)["parameters"]

    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert figures(f"--scheduler {cluster.scheduler_address}") == figures() == figures("--workers 2")


def test_cross_validate():
    line = "cross-validate models.py --model wide --backend metropolis --backend mixture --seed 1 --json"
    run = batcore(f"{line} --option metropolis.proposal=multivariate --out both")
    assert json.loads(run.stdout)["verdict"] == "agree"
    assert bat.load("both/metropolis.nc").info["options"]["proposal"] == "multivariate"
    assert json.loads(batcore(f"{line} --draws 20", 3).stdout)["verdict"] == "inconclusive"


def test_backends():
    assert "metropolis" in batcore("backends").stdout
    assert json.loads(batcore("backends --json").stdout) == bat.backends().to_dict()


@pytest.mark.slow
def test_check_backend():
    assert json.loads(batcore("check-backend minuit --seed 1 --json").stdout)["passed"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --function a --prior a=0:1", "no file absent.csv"),
        ("fit data.csv --function a+b*x --prior a=0:1", "no prior for 'b'"),
        ("fit data.csv --function 'a+' --prior a=0:1", "formula ends"),
        ("fit data.csv --function 'sqrt(a)' --prior a=-1:1", "NaN"),
        ("fit ambiguous.csv --function a --prior a=0:1", "--decimal ','"),
        (f"{CONSTANT} --backend metropolys", "Did you mean 'metropolis'"),
        (f"{CONSTANT} --option proposl=x", "Did you mean 'proposal'"),
        (f"{CONSTANT} --draws 1e13", "memory"),
        (f"{CONSTANT} --out data.csv/results", "Cannot make the folder"),
        (f"{CONSTANT} --workers 2 --scheduler 127.0.0.1", "either --workers or --scheduler"),
        ("run models.py", "several models"),
        ("run models.py --model wid", "Did you mean 'wide'"),
        ("run models.py --model faulty", "models.py, line 10: return {}[mu > 20]"),
        ("cross-validate models.py --model wide --option proposal=x", "--option metropolis.proposal"),
        ("run neighbour.py", "defines no model"),
        ("run data.csv", "use `batcore fit`"),
        ("run typo.py", "raised NameError"),
        ("report data.csv", "no saved result"),
        ("compare a.nc", "two or more"),
        ("check-backend nonesuch", "nonesuch"),
    ],
)
def test_bad_input_gives_one_message(line, message):
    Path("ambiguous.csv").write_text("1;1,234;1\n2;2,345;1\n")
    run = batcore(line, 2)
    assert run.stdout == "" and sum(line.startswith("Error: ") for line in run.stderr.splitlines()) == 1
    assert message in run.stderr and "Traceback" not in run.stderr


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_shows_an_example(command):
    assert f"batcore {command}" in batcore(f"{command} --help").stdout.partition("Example")[2]


def test_help_lists_every_function_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "batcore", "fit", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "numpy" not in run.stderr
    assert all(name in run.stdout for name in FUNCTIONS)


def test_fit_uses_the_stored_errors_of_a_weighted_histogram():
    hist, uproot = pytest.importorskip("hist"), pytest.importorskip("uproot")
    weighted = hist.Hist.new.Reg(10, 0, 10).Weight().fill(np.repeat(np.arange(10) + 0.5, 16), weight=25)
    with uproot.recreate("weighted.root") as file:
        file["h"] = weighted
    run = batcore("fit weighted.root:h --function c --prior c=0:1000 --backend mixture --seed 1 --json")
    figures = json.loads(run.stdout)["parameters"]["c"]
    # The posterior is a gamma density of shape 161 and scale 2.5.
    assert_mean(figures, 402.5)
    assert figures["std"] == pytest.approx(2.5 * np.sqrt(161), rel=4 / np.sqrt(2 * figures["ess"]))


def test_fit_mentions_errors_that_plain_counts_would_not_have():
    Path("counts.csv").write_text("x,y,err\n0,400,100\n1,400,100\n")
    run = batcore("fit counts.csv --kind counts --function c --prior c=0:1000 --backend mixture --seed 1")
    assert "give --sigma 3" in run.stderr


def test_runs_of_model_files_are_compared_only_on_the_same_data(monkeypatch):
    monkeypatch.setattr(bat, "write_report", lambda *_: None)
    for name, y in {"a": [1, 2], "reordered": [2, 1], "other": [1, 3]}.items():
        fit = f"bat.GraphFit(lambda x, m: m + 0 * x, [0, 1], {y}, 1)"
        Path(f"{name}.py").write_text(f"import batcore as bat\nmodel = bat.Model({fit}, dict(m=(-9, 9)))")
        batcore(f"run {name}.py --seed 1 --draws 1000 --out {name}")
    batcore("compare a reordered")
    assert "different data" in batcore("compare a/result.nc other/result.nc", 2).stderr


def test_help_cuts_no_sentence():
    assert "..." not in batcore("--help").stdout.partition("Commands:")[2]


def test_out_gives_the_evidence_of_many_parameters(monkeypatch):
    monkeypatch.setattr(bat, "write_report", lambda *_: None)
    model = "bat.Model(lambda t: -0.5 * (t**2).sum(), dict(t=bat.Normal(0, 1, size=13)))"
    Path("many.py").write_text(f"import batcore as bat\nmodel = {model}")
    batcore("run many.py --seed 1 --draws 2000 --out many")
    evidence = bat.load("many/result.nc").evidence
    assert evidence.info["backend"] == "auto"
    assert abs(evidence.log_evidence + 6.5 * np.log(2)) < 4 * evidence.error
