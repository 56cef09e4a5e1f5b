"""Results with many parameters stay short, and hide nothing that cannot be asked for."""

import pickle
import re

import numpy as np
import pytest

import batcore as bat
from batcore.report.systematics import ranking_of
from batcore.stats.diagnostics import array_stats, r_hat
from exact_results import result_of


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(1)
    theta = rng.normal(np.arange(80), 1, (4, 400, 80))
    theta[:, :, 7] = np.repeat(theta[:, :200, 7], 2, axis=1)
    theta[:, :, 70] = theta[:, :, 3] + 67
    draws = {"theta": theta, "mu": rng.exponential(size=(4, 400)), "beta": rng.normal(size=(4, 400, 5))}
    return bat.Result.from_draws(draws, bounds={"mu": (0, np.inf)})


def test_only_the_long_vector_is_folded_and_its_worst_element_is_named(result):
    text = result.summary()
    assert len(text.splitlines()) < 60 and "mu < " in text and "\nbeta[4] " in text
    assert re.search(rf"theta +80 +-?0\.0 to 79\.0 .* {result['theta[7]'].ess:,.0f} \(theta\[7\]\)", text)
    assert re.search(r"theta\[3\] +theta\[70\] +1\.00", text)


def test_names_show_any_of_them_in_full(result):
    text = result.summary(names=["theta", "mu", "theta[2]"])
    assert all(len(re.findall(rf"\ntheta\[{i}\] +68 %", text)) == 1 for i in range(80))
    assert "beta" not in text and "folded" not in text and "Converged" in text
    few = result.summary(names="theta[70]")
    assert "theta[3]" not in few and pickle.loads(pickle.dumps(few)) == few


@pytest.mark.parametrize(("names", "message"), [([], "empty"), (["thetta"], "theta"), (3, "3"), ([3], "3")])
def test_bad_names_are_refused(result, names, message):
    with pytest.raises(bat.InputError, match=message):
        result.summary(names=names)


def test_many_scalars_share_a_row():
    draws = np.random.default_rng(1).normal(size=(120, 2, 100))
    text = bat.Result.from_draws({f"x{i}": x for i, x in enumerate(draws)}).summary()
    assert re.search(r"\(the others\) +70 ", text) and "names=['x50']" in text


def test_plots_show_what_is_not_folded_and_a_whole_vector(result):
    from matplotlib.figure import Figure

    from batcore.plot.views import chosen_names

    assert chosen_names(result, None) == ["mu", *result.names[81:], *result.names[:3]]
    ax = bat.plot.elements(result, "theta", 0.68, ax=Figure().add_subplot())
    assert ax.lines[0].get_ydata() == pytest.approx(np.arange(80), abs=5 * 1.25 / 800**0.5)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-1, 80), abs=5 * 1.5 / 1600**0.5)


def test_a_report_lists_only_the_largest_impacts():
    model = bat.Model(lambda s, pulls: 0 * s, {"s": (-9, 9), "pulls": bat.Normal(0, 1, size=60)})
    draws = np.random.default_rng(1).normal(size=(2, 200, 61))
    blocks, _ = ranking_of(result_of(model, s=draws[..., 0], pulls=draws[..., 1:]))
    assert [len(block.rows) for block in blocks if getattr(block, "title", "") == "The largest 50 of 60"] == [
        50
    ]


@pytest.mark.parametrize("digits", [0, 12])
def test_r_hat_is_that_of_arviz(digits):
    chains = np.random.default_rng(1).normal(0, [[1], [1], [2]], (3, 301)).round(digits)
    assert r_hat(chains) == pytest.approx(array_stats().rhat(chains, chain_axis=0, draw_axis=1), rel=1e-6)
