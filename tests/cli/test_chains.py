"""`batcore report` and `batcore cross-validate` on other programs' chains."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import batcore as bat
from batcore.cli import main
from chain_files import cobaya, ensemble, getdist, rows, stan

MODEL = """import batcore as bat
model = bat.Model(lambda a, b: -0.5 * (a**2 + b**2), {"a": (-9, 9), "b": (-9, 9)}, compile=False)
"""


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    getdist(tmp_path / "gd", rows(1, 3000), rows(2, 3000))
    cobaya(tmp_path / "cb", rows(3, 3000, shift=0.5))
    for seed in (4, 5):
        stan(tmp_path / f"stan_{seed}.csv", dict(zip("ab", rows(seed, 2000).T[2:], strict=True)))


def command(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_report_joins_files_and_drops_the_burn_in(tmp_path):
    done = command("report stan_4.csv stan_5.csv --burn 0.5")
    assert done.exit_code == 0 and "CmdStan, 2 chains of 1,000 draws" in done.stdout
    assert (tmp_path / "stan_4_report" / "report.html").exists()


def test_a_run_opens_by_its_folder_or_by_all_its_files(tmp_path):
    for root in ("gd", "cb", "stan"):
        (tmp_path / f"only_{root}").mkdir()
        files = [shutil.copy(file, f"only_{root}") for file in sorted(tmp_path.glob(f"{root}*"))]
        for given in (f"only_{root}", files):
            np.testing.assert_array_equal(bat.load(given).draws["a"], bat.load(root).draws["a"])
    assert "several runs. Give one of cb, gd, stan." in command("report .").stderr


def test_a_stan_file_that_was_saved_again_with_quotes_and_padding(tmp_path):
    lines = (tmp_path / "stan_4.csv").read_text().splitlines()
    again = [f"{line},,," if line[0] == "#" else '"{}",'.format(line.replace(",", '","')) for line in lines]
    (tmp_path / "again.csv").write_text("\n".join([*again, ",,,", ""]))
    np.testing.assert_array_equal(bat.load("again.csv").draws["a"], bat.load("stan_4.csv").draws["a"])


@pytest.mark.parametrize(
    ("files", "verdict"),
    [("gd stan --burn 0.1", "agree"), ("gd_1.txt gd_2.txt", "agree"), ("gd cb", "disagree")],
)
def test_cross_validate_compares_runs(files, verdict):
    done = command(f"cross-validate {files} --json")
    assert json.loads(done.stdout)["verdict"] == verdict and done.exit_code == 3 * (verdict != "agree")


def test_two_files_of_one_run_are_not_compared_with_themselves(tmp_path):
    getdist(tmp_path / "gd", rows(1, 3000), rows(2, 3000, shift=0.3))
    assert json.loads(command("cross-validate gd_1.txt gd_2.txt --json").stdout)["verdict"] == "disagree"


def test_cross_validate_samples_a_model_beside_its_chains(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    ensemble(tmp_path / "run.h5", np.random.default_rng(1).normal(size=(500, 8, 2)))
    done = command("cross-validate model.py run.h5 --backend metropolis --draws 5000 --seed 1 --json")
    assert json.loads(done.stdout)["verdict"] == "agree" and "run.h5" in done.stdout


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ("gd", "two or more runs"),
        ("gd gd_1.txt", "hold the same chains"),
        ("gd stan --backend nuts", "--backend is for sampling a model"),
        ("gd absent", "no file absent"),
    ],
)
def test_what_cannot_be_compared_is_bad_input(files, message):
    done = command(f"cross-validate {files}")
    assert done.exit_code == 2 and message in done.stderr
