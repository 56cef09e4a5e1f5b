"""The manual's code, the examples and the notebook all run, and say that they have converged."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from manual import PAGES, PROJECT, blocks_of, differences, own_pictures, run

LONG_EXAMPLES = ("cross_validate.py", "double_beta.py", "paper_figures.py")  # Each takes about a minute.
PRINTED = {
    "paper.py": "p-value",
    "cross_validate.py": "Cross-validation of I: agree",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch, offer):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of(page.read_text())], ids=lambda page: page.name
)
def test_the_code_of_each_page_runs_and_gives_what_the_page_shows(page):
    text = page.read_text()
    blocks = blocks_of(text)
    for block, printed in zip(blocks, run(blocks), strict=True):
        assert "NOT CONVERGED" not in printed
        if block["shown"] is not None:
            assert not differences(printed, block["shown"]), f"Run `python tests/manual.py`. Now:\n{printed}"
    assert all(Path(name).exists() for name in own_pictures(text))


def test_stale_output_is_told_from_other_draws():
    shown = "signal  75  10.19 ± 0.0013  55,999\n------  --"
    assert not differences("signal  76  10.21 ± 0.0016  51,200\n--------  --", shown)
    assert differences(shown.replace("10.19", "11.19"), shown) == ["11.19 for 10.19"]
    assert differences(shown.replace("signal", "height"), shown) == ["the words"]


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.name in LONG_EXAMPLES))
        for path in sorted((PROJECT / "examples").glob("*.py"))
    ],
)
def test_each_example_runs(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script.name])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and PRINTED.get(script.name, "") in printed and "not converged" not in printed.lower()


def test_the_notebook_runs_and_shows_tables_and_a_picture(monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(PROJECT / "examples" / "tour.ipynb", as_version=4), timeout=300)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)
    assert any("agree" in data.get("text/html", "") and "<table>" in data["text/html"] for data in shown)


def test_the_site_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"]
    built = subprocess.run(command, cwd=PROJECT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "smallest_intervals" in (tmp_path / "site" / "reference.html").read_text()
