"""The plots of a posterior show the right numbers in the right places."""

import io
import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import batcore as bat

SHAPE = (4, 2500)
ODD_NAMES = ["chain", "lambda", "σ", "a/b", "$x_1", "$\\frac$", "<b>", "=1+1", "_a\nb", "a long name " * 12]


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(1)
    a, b, c, d = rng.normal(size=(4, *SHAPE))
    draws = {
        "a": 5 + a,
        "b": 0.8 * a + 0.6 * b,
        "s": rng.exponential(size=SHAPE),
        "two": c + 20 * (rng.random(SHAPE) < 0.5),
        "tiny": 3.2e-26 + 0.15e-26 * d,
    }
    return bat.Result.from_draws(draws, bounds={"s": (0, 50)}, log_posterior=-(a**2 + b**2) / 2)


def shaded_spans(ax):
    corners = [shading.get_paths()[0].vertices[:, 0] for shading in ax.collections]
    return [(x.min(), x.max()) for x in corners]


def marked(ax, marker):
    [line] = [line for line in ax.lines if line.get_marker() == marker]
    return line.get_xydata()[0]


def assert_all_text_is_inside(fig):
    fig.draw_without_rendering()
    (left, bottom), (right, top) = fig.get_tightbbox().get_points()
    width, height = fig.get_size_inches()
    assert min(left, bottom, width - right, height - top) > -0.02


def test_marginal_marks_what_the_paper_marks(result):
    ax, a = bat.plot.marginal(result, "a"), result["a"]
    assert shaded_spans(ax) == [tuple(a.central_interval(0.68))]
    assert (marked(ax, "D")[0], marked(ax, "v")[0]) == (a.mean, result.mode["a"])
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [a.median]
    assert ax.get_title().startswith(f"a = ${a.median:.1f}")


@pytest.mark.parametrize(("sign", "relation"), [(1, "<"), (-1, ">")])
def test_marginal_at_a_bound_shows_the_limit(result, sign, relation):
    mirrored = bat.Result.from_draws({"s": sign * result.draws["s"]}, bounds={"s": sorted([0, sign * 50])})
    ax, limit = bat.plot.marginal(mirrored, "s"), sign * result["s"].upper_limit(0.95)
    assert shaded_spans(ax)[0] == pytest.approx(sorted([0, limit]))
    title = ax.get_title().replace("$", "")
    assert title.startswith(f"s {relation} ") and title.endswith("(95 %)")
    assert float(title.split()[2]) == pytest.approx(limit, abs=0.05)


def test_smallest_region_has_its_pieces(result):
    ax = bat.plot.marginal(result, "two", 0.9, "smallest")
    assert shaded_spans(ax) == [tuple(piece) for piece in result["two"].smallest_intervals(0.9)]
    assert len(shaded_spans(ax)) == 2 and r"\cup" in ax.get_title()


def test_condition_is_drawn_as_two_probabilities(result):
    ax = bat.plot.marginal(result.derive(high=lambda a: a > 6), "high", kind="smallest")
    chance = result.probability(lambda a: a > 6)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([1 - chance, chance])
    assert ax.get_ylabel() == "Probability"


def test_tiny_values_keep_their_digits_and_their_scale(result):
    ax = bat.plot.marginal(result, "tiny")
    assert ax.get_title() == r"tiny = $(3.20 \pm 0.15) \times 10^{-26}$"
    assert ax.get_xlim() == pytest.approx((2.7e-26, 3.7e-26), rel=0.03, abs=0)


def test_view_leaves_out_a_heavy_tail_but_not_a_small_mode():
    rng = np.random.default_rng(2)
    far = rng.normal(size=SHAPE) + 50 * (rng.random(SHAPE) < 0.02)
    result = bat.Result.from_draws({"cauchy": rng.standard_cauchy(SHAPE), "far": far})
    assert (
        bat.plot.marginal(result, "cauchy").get_xlim()[1]
        < 50
        < bat.plot.marginal(result, "far").get_xlim()[1]
    )


@pytest.mark.parametrize("log", [False, True])
def test_joint_contours_are_the_exact_ellipses(result, log):
    ax = bat.plot.joint(result, "a", "b", log=log)
    colours, *contours = ax.collections
    assert isinstance(colours.norm, mpl.colors.LogNorm) == log
    for contour, probability in zip(contours, (0.68, 0.95), strict=True):
        x, y = contour.get_paths()[0].vertices.T
        radius = np.hypot(x - 5, (y - 0.8 * (x - 5)) / 0.6)
        assert radius == pytest.approx(np.sqrt(-2 * np.log(1 - probability)), rel=0.06)
    assert tuple(marked(ax, "o")) == (result.mode["a"], result.mode["b"])


def test_corner_panels_share_their_ranges(result):
    fig = bat.plot.corner(result, ["a", "s", "tiny"])
    a, a_s, s, a_tiny, s_tiny, tiny = fig.axes
    assert a.get_xlim() == a_s.get_xlim() == a_tiny.get_xlim()
    assert a_s.get_ylim() == s.get_xlim() == s_tiny.get_xlim()
    assert (a_tiny.get_xlabel(), a_tiny.get_ylabel(), tiny.get_xlabel()) == ("a", "tiny", "tiny")
    values = [float(label.get_text().replace("−", "-")) for label in tiny.get_xticklabels()]
    assert len(values) > 1 and values == pytest.approx(tiny.get_xticks(), abs=0)
    assert_all_text_is_inside(fig)


def test_many_parameters_are_cut_with_a_remark():
    result = bat.Result.from_draws({"theta": np.random.default_rng(3).normal(size=(4, 500, 45))})
    fig = bat.plot.trace(result, fig=Figure())
    assert len(fig.axes) == 20 and "20 of 45" in fig.get_suptitle()
    assert bat.plot.correlation(result).images[0].get_array().shape == (45, 45)


def test_trace_sets_the_chains_side_by_side(result):
    fig = bat.plot.trace(result)
    assert [ax.get_ylabel() for ax in fig.axes] == [*result.names, "ln posterior"]
    for chain, line in enumerate(fig.axes[0].lines):
        assert np.isin(line.get_ydata(), result.draws["a"][chain]).all()
        assert np.all(np.abs(line.get_xdata() - chain - 1) <= 0.5)


def test_correlation_of_chosen_names(result):
    ax = bat.plot.correlation(result, ["b", "s", "a"])
    assert np.asarray(ax.images[0].get_array())[0] == pytest.approx([1, 0, 0.8], abs=0.04)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "s", "a"]


PLOTS = {
    "marginal": ("ax", lambda result, **place: bat.plot.marginal(result, result.names[0], **place)),
    "joint": ("ax", lambda result, **place: bat.plot.joint(result, *result.names[:2], **place)),
    "correlation": ("ax", lambda result, **place: bat.plot.correlation(result, **place)),
    "corner": ("fig", lambda result, **place: bat.plot.corner(result, result.names[:2], **place)),
    "trace": ("fig", lambda result, **place: bat.plot.trace(result, **place)),
}


@pytest.mark.parametrize("plot", PLOTS)
def test_draws_where_it_is_told_and_touches_nothing_else(result, plot):
    keyword, draw = PLOTS[plot]
    settings = dict(mpl.rcParams)
    place = Figure().add_subplot() if keyword == "ax" else Figure().subfigures(2)[0]
    assert draw(result, **{keyword: place}) is place
    assert dict(mpl.rcParams) == settings and not plt.get_fignums()


@pytest.mark.parametrize("plot", PLOTS)
def test_unconverged_run_says_so(plot):
    draws = np.random.default_rng(4).normal(size=(2, 4, 200)) + 10 * np.arange(4)[:, None]
    fig = PLOTS[plot][1](bat.Result.from_draws({"a": draws[0], "b": draws[1]})).figure
    assert any("not converged" in text.get_text() for text in fig.findobj(mpl.text.Text))


@pytest.mark.parametrize("plot", PLOTS)
def test_constant_quantity_can_be_drawn(result, plot):
    constant = bat.Result.from_draws({"c": np.full(SHAPE, 2.0), "a": result.draws["a"]})
    assert_all_text_is_inside(PLOTS[plot][1](constant).figure)


@pytest.mark.parametrize("name", ODD_NAMES)
def test_names_are_drawn_as_written(result, name):
    odd = bat.Result.from_draws({name: result.draws["a"]})
    fig, picture = bat.plot.marginal(odd, name).figure, io.StringIO()
    assert_all_text_is_inside(fig)
    with mpl.rc_context({"svg.fonttype": "none"}):
        fig.savefig(picture, format="svg")
    shown = name.replace("\n", r"\n").replace("<", "&lt;").replace(">", "&gt;")
    assert f">{shown[:30]}" in picture.getvalue()


def test_odd_names_in_the_plots_of_several(result):
    odd = bat.Result.from_draws(dict(zip(ODD_NAMES[::-2], result.draws.values(), strict=True)))
    for plot in ("joint", "correlation", "corner", "trace"):
        assert_all_text_is_inside(PLOTS[plot][1](odd).figure)


def test_labels_may_be_formulas(result):
    ax = bat.plot.marginal(result, "a", labels={"a": r"$m_\mathrm{H}$ / GeV"})
    assert ax.get_xlabel() == r"$m_\mathrm{H}$ / GeV" and ax.get_title().startswith(ax.get_xlabel())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: bat.plot.marginal(result, "tiyn"), "Did you mean 'tiny'"),
        (lambda result: bat.plot.marginal(result["a"], "a"), "needs a Result"),
        (lambda result: bat.plot.marginal(result, "a", 68), "between 0 and 1"),
        (lambda result: bat.plot.marginal(result, "a", kind="hpd"), "'central' or 'smallest'"),
        (lambda result: bat.plot.marginal(result, "a", ax=Figure()), "one Matplotlib Axes"),
        (lambda result: bat.plot.joint(result, "a", "a"), "two different"),
        (lambda result: bat.plot.corner(result, []), "empty"),
        (lambda result: bat.plot.prior_posterior(result, "a"), "no prior"),
        (lambda result: bat.plot.fit(result), "needs the model"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(result, call, message):
    with pytest.raises(bat.InputError, match=message):
        call(result)
    assert not plt.get_fignums()


def test_matplotlib_is_loaded_only_to_draw():
    code = "import sys, batcore.plot, batcore.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
