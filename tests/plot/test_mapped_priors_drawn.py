"""Plots and reports of periodic, discrete and joint parameters."""

import dataclasses

import numpy as np
import pytest

import batcore as bat
from batcore.results.findings import note
from exact_results import exact, mixed


@pytest.fixture(scope="module")
def result():
    return mixed(0.1)


def test_a_peak_on_the_seam_is_drawn_in_one_piece(result):
    other = mixed(0.1, seed=2)
    engines = bat.plot.engines(bat.cross_validate({"a": result, "b": other}), "phi").axes[0]
    for lower, upper in (
        bat.plot.marginal(result, "phi").get_xlim(),
        bat.plot.joint(result, "phi", "n").get_xlim(),
        bat.plot.trace(result, "phi").axes[0].get_ylim(),
        engines.get_xlim(),
    ):
        assert 1 < upper - lower < 2.5 and np.cos((lower + upper) / 2 - 0.1) > 0.98


def test_whole_numbers_are_bars_of_their_probabilities(result):
    ax = bat.plot.marginal(result, "n", kind="smallest")
    bars = {round(bar.get_center()[0]): bar.get_height() for bar in ax.containers[0]}
    assert bars == result["n"].probabilities and r"\{4, \ldots, 8\}" in ax.get_title()
    assert bat.plot.marginal(result, "k").get_title() == "k = $0$"


def test_the_prior_is_drawn_as_its_marginal(result):
    for source, label, place, density in (
        (result, "phi", 0.1, 1 / (2 * np.pi)),
        (result, "n", 7, 1 / 18),
        (exact("fractions"), "p[1]", 0.25, 1.5),
        (exact("masses"), "m2", 14, np.log(5) / 45),
    ):
        x, y = bat.plot.prior_posterior(source, label).lines[-1].get_data()
        place += 2 * np.pi * (x[0] > place)
        assert np.interp(place, x, y) == pytest.approx(density, rel=0.12)


def test_a_mode_that_means_nothing_is_not_marked():
    result = exact("hierarchy")
    flagged = dataclasses.replace(result, findings=(note("no_maximum", "It has no maximum."),))
    legends = [bat.plot.marginal(source, "mu").get_legend().get_texts() for source in (result, flagged)]
    assert ["global mode" in [text.get_text() for text in texts] for texts in legends] == [True, False]


@pytest.mark.slow
def test_the_report(result, tmp_path):
    page = bat.write_report(result, tmp_path).read_text()
    assert "{4, ..., 8}" in page and "0.22" in page and "limit" not in (tmp_path / "summary.txt").read_text()
    assert r"n & $5$ & $6^{+4}_{-2}$ & $\{4, \ldots, 8\}$" in (tmp_path / "table.tex").read_text()
