"""The files of a report hold the answer, keep names as text, and show well in a browser."""

import base64
import csv
import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import batcore as bat
from batcore.report import formats

FILES = {"report.html", "summary.txt", "summary.json", "summary.csv", "table.tex"}
MARKUP = "<script>document.title='x'</script>"
NAMES = ["=1+1", "$σ_1 & 50%", MARKUP + " and_a_long_tail" * 5]


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.source = (folder / "report.html").read_text(encoding="utf-8")
        self.feed(self.source)
        self.pictures = [link for link in self.links if link.startswith("data:image/png")]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "srcset")]

    def handle_data(self, data):
        self.text += data


def records(folder):
    with open(folder / "summary.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def normal_result(seed, shift=0.0):
    return bat.Result.from_draws({"x": np.random.default_rng(seed).normal(shift, 1, (4, 2000))})


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    rng = np.random.default_rng(1)
    shape = (4, 2500)
    two_peaks = rng.normal(size=shape) + 20 * rng.integers(0, 2, shape)
    draws = [rng.exponential(size=shape), rng.gamma(9, 0.37e-26, shape), two_peaks]
    result = bat.Result.from_draws(dict(zip(NAMES, draws, strict=True)), bounds={"=1+1": (0, 50)}, name="<b>")
    return result, bat.write_report(result, tmp_path_factory.mktemp("odd") / "new" / "folder").parent


@pytest.fixture(scope="module")
def fitted():
    line = bat.GraphFit(lambda x, a, b: a * x + b, [1, 2, 3], [2.1, 3.9, 6.2], sigma=0.2)
    model = bat.Model(line, {"a": bat.Normal(2, 3), "b": 0.125}, name="line")
    result = bat.sample(model, draws=4000, seed=4711)
    return dataclasses.replace(result, p_value=bat.p_value(model, mode=result.mode, seed=1))


def test_files_hold_the_figures(odd):
    result, folder = odd
    assert {path.name for path in folder.iterdir()} == FILES
    assert (folder / "summary.txt").read_text(encoding="utf-8") == f"{result.summary()}\n"
    assert json.loads((folder / "summary.json").read_text()) == result.to_dict()
    limit, tiny, split = records(folder)
    assert (limit["at_bound"], float(limit["upper_limit_95"])) == ("True", result["=1+1"].upper_limit(0.95))
    assert (float(tiny["mean"]), tiny["global_mode"]) == (result[NAMES[1]].mean, "")
    assert json.loads(split["smallest_68"]) == [
        list(piece) for piece in result[NAMES[2]].smallest_intervals()
    ]
    assert not plt.get_fignums()


def test_names_stay_text(odd):
    _, folder = odd
    page = Page(folder)
    assert all(name in page.text for name in NAMES) and not page.tags & {"script", "b"}
    assert [record["parameter"] for record in records(folder)] == ["'=1+1", *NAMES[1:]]
    table = (folder / "table.tex").read_text(encoding="utf-8")
    assert r"\$$\sigma$\_1 \& 50\% & -- & $(3.2^{+1.2}_{-1.0}) \times 10^{-26}$" in table
    assert r"\textless{}script\textgreater{}" in table and r"(95 \% limit)" in table and table.isascii()


@given(st.text())
def test_any_text_is_inert_in_latex(text):
    rest = re.sub(
        r"\\[&%$#_{}]|\\text[a-z]+\{\}|\$(\\[A-Za-z]+|[_^]\d|-)\$|\{[][*'-]\}", "", formats.latex_text(text)
    )
    assert not set(rest) & set("\\&%$#_{}~^[]\n")


@given(st.text(st.characters(exclude_characters="\0"), min_size=1))
def test_any_name_is_inert_in_csv_and_can_be_restored(name):
    _, [cell] = csv.reader(re.findall(r"[^\r\n]*(?:\r\n?|\n)", formats.as_csv([{"name": name}])))
    assert cell[0] not in "=+-@\t\r " and cell.removeprefix("'") == name


def test_caption_stands_only_where_the_axis_does_not_show_the_name(odd, tmp_path):
    captions = re.findall("<figcaption>(.*?)<", Page(odd[1]).source)
    assert [name in map(html.unescape, captions) for name in NAMES] == [False, False, True]
    bat.write_report(bat.Result.from_draws({"质量": normal_result(1).draws["x"]}), tmp_path)
    assert "<figcaption>质量<" in Page(tmp_path).source


def test_page_is_self_contained(odd):
    page = Page(odd[1])
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "url(" not in page.source and "@import" not in page.source
    assert len(page.pictures) == 6  # Three marginals, the corner, the correlations and the chains.
    assert all(base64.b64decode(link.partition(",")[2]).startswith(b"\x89PNG") for link in page.pictures)


def test_page_leads_with_the_verdict_and_ends_with_the_settings(fitted, tmp_path):
    assert bat.write_report(fitted, tmp_path) == tmp_path / "report.html"
    page = Page(tmp_path)
    order = [
        "Converged.",
        "median, central 68 %",
        "p-value",
        "The line is the curve",
        "Prior and posterior",
        "To repeat",
    ]
    places = [page.text.index(words) for words in order]
    assert places == sorted(places)
    settings = page.text[places[-1] :]
    assert all(
        words in settings for words in ("Normal(2, 3)", "fixed at 0.125", "4711", "4000", np.__version__)
    )
    assert len(page.pictures) == 5


def test_loaded_result_has_all_but_the_fit(fitted, tmp_path):
    fitted.save(tmp_path / "run.nc")
    bat.write_report(bat.load(tmp_path / "run.nc"), tmp_path)
    page = Page(tmp_path)
    assert len(page.pictures) == 4 and "Normal(2, 3)" in page.text


def test_every_file_says_that_a_run_has_not_converged(tmp_path):
    stuck = bat.Result.from_draws({"x": np.arange(4.0)[:, None] + np.zeros((4, 100))})
    bat.write_report(stuck, tmp_path)
    for name in ("report.html", "summary.txt", "table.tex"):
        assert "NOT CONVERGED" in (tmp_path / name).read_text(encoding="utf-8")
    assert stuck.problems[0] in Page(tmp_path).text
    assert records(tmp_path)[0]["converged"] == "False"
    assert json.loads((tmp_path / "summary.json").read_text())["converged"] is False


def test_comparison(tmp_path):
    evidences = {"=a": bat.Evidence(-5000, 0.01), "b_2": bat.Evidence(-5015, 0.01, info={"seed": 4711})}
    p = bat.PValue(0.25, observed=-1.5, edges=[-2, -1, 0], density=[0.5, 0.5])
    bat.write_report(bat.Comparison(evidences, dict.fromkeys(evidences, 0.5), {"=a": p}), tmp_path)
    page = Page(tmp_path)
    assert "The most probable model is =a" in page.text and "4711" in page.text and len(page.pictures) == 1
    first, second = records(tmp_path)
    assert (first["model"], first["p_value"], second["p_value"]) == ("'=a", "0.25", "")
    assert float(second["probability"]) == pytest.approx(1 / (1 + np.exp(15)))
    assert r"3.059 \times 10^{-7} \pm" in (tmp_path / "table.tex").read_text()


def test_cross_validation(tmp_path):
    results = {"a": normal_result(1), "b": normal_result(2), "<b>": normal_result(3, shift=1)}
    bat.write_report(bat.cross_validate(results), tmp_path)
    page = Page(tmp_path)
    assert "DISAGREE" in page.text and "Outlier: <b>" in page.text and len(page.pictures) == 1
    assert {r["engine"]: float(r["mean"]) for r in records(tmp_path)} == {
        k: r["x"].mean for k, r in results.items()
    }
    assert "DISAGREE" in (tmp_path / "table.tex").read_text()


@pytest.mark.slow
def test_hundred_parameters_are_all_in_the_tables_and_some_in_the_plots(tmp_path):
    result = bat.Result.from_draws({"theta": np.random.default_rng(1).normal(size=(4, 500, 100))})
    bat.write_report(result, tmp_path)
    page = Page(tmp_path)
    assert len(records(tmp_path)) == 100 and "theta{[}99{]}" in (tmp_path / "table.tex").read_text()
    assert len(page.pictures) < 10 and "100 elements" in page.text and "3 of 100" in page.text


def test_bad_arguments_are_named_and_nothing_is_written(tmp_path):
    with pytest.raises(bat.InputError, match="not Marginal"):
        bat.write_report(normal_result(1)["x"], tmp_path / "report")
    assert not list(tmp_path.iterdir())
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(bat.FileError, match="it is a file"):
        bat.write_report(normal_result(1), tmp_path / "taken")
    assert (tmp_path / "taken").read_text() == "mine"


MEASURE = """<body onload="document.body.textContent = JSON.stringify(
  [...document.querySelectorAll('iframe')].map(({contentDocument: page, clientWidth: width}) => ({
    width, title: page.title, overflow: page.documentElement.scrollWidth - width,
    verdict: page.querySelector('#verdict').getBoundingClientRect().bottom,
    firstResult: page.querySelector('#results td').getBoundingClientRect().top,
    scrolled: [...page.querySelectorAll('#results .scroll')].map(box => box.scrollWidth - box.clientWidth),
    errors: [...page.querySelectorAll('.errors > *')].map(error => error.getBoundingClientRect()),
    pictures: [...page.images].map(image => image.naturalWidth && image.clientWidth),
    loaded: page.defaultView.performance.getEntriesByType('resource').length})))">"""


def test_page_fits_a_desktop_and_a_phone(odd, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    # The report allows no script, so a page around it does the measuring.
    source = html.escape(Page(odd[1]).source)
    frames = "".join(
        f'<iframe width="{width}" height="700" srcdoc="{source}"></iframe>' for width in (1280, 360)
    )
    (tmp_path / "measure.html").write_text(f'<meta charset="utf-8">{MEASURE}{frames}', encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"  # Chromium will not start as root without it.
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "measure.html").as_uri(),
    ]
    output = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    views = json.loads(html.unescape(re.search(r">(\[\{.*\}\])<", output, re.DOTALL)[1]))

    assert [view["width"] for view in views] == [1280, 360]
    for view in views:
        assert view["overflow"] <= 0 and view["loaded"] == 0
        assert view["title"].startswith("<b>")
        assert view["verdict"] < view["firstResult"] < 700
        assert len(view["scrolled"]) == 4 and not any(view["scrolled"][:3])  # The last is a matrix.
        above, below = view["errors"]
        assert above["left"] == below["left"] and above["bottom"] <= below["top"] + 1
        assert len(view["pictures"]) == 6 and min(view["pictures"]) > 280
