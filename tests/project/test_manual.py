"""The manual's code, the examples and the notebook all run, and say that they have converged."""

import re
import runpy
import subprocess
import sys

import pytest

from reference import PROJECT

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run:[^\n]*\n)?```python\n(.*?)```", re.DOTALL)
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


def run_page(page):
    """As a file, so that the compiler can name a line of it."""
    code = "\n".join(text for skipped, text in BLOCK.findall(page.read_text()) if not skipped)
    with open("page.py", "w") as file:
        file.write(code)
    runpy.run_path("page.py")


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_of_each_page_runs(page, capsys):
    run_page(page)
    assert "NOT CONVERGED" not in capsys.readouterr().out


def test_the_readme_shows_what_its_fit_prints(capsys):
    run_page(PAGES[0])
    printed, (shown,) = (
        capsys.readouterr().out,
        re.findall(r"```text\n(.*?)```", PAGES[0].read_text(), re.DOTALL),
    )

    def words(text):
        # Another machine may round differently, and so make other draws.
        return re.sub(r"[-\d.,e]*[-\d]", " ", text).split()

    assert words(printed) == words(shown)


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
