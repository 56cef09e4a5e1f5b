"""Which column plays which part, and which likelihood results."""

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.cli.data import choose_columns, make_likelihood, unused_errors
from batcore.cli.formula import parse_formula
from batcore.io.grid import Dialect
from batcore.io.tables import open_table

GAUSSIAN = stats.norm.logpdf([3, 5], [2, 4], 0.5).sum()
POISSON = stats.poisson.logpmf([3, 5], [2, 4]).sum()
BINNED = stats.poisson.logpmf([3, 5], [4, 12]).sum()


@pytest.fixture
def log_likelihood(tmp_path):
    def of(content, kind, formula="a*x", **flags):
        (tmp_path / "data.txt").write_text(content.replace("/", "\n"))
        table = open_table(tmp_path / "data.txt", Dialect(several_columns=True))
        likelihood, _ = make_likelihood(
            parse_formula(formula), table, kind, choose_columns(table, kind, flags)
        )
        return likelihood(a=2.0)

    return of


@pytest.mark.parametrize(
    ("content", "kind", "flags", "expected"),
    [
        ("1 3 .5/2 5 .5", "graph", {}, GAUSSIAN),
        ("E rate u/1 3 .5/2 5 .5", "graph", {}, GAUSSIAN),
        ("Error Y X/.5 3 1/.5 5 2", "graph", {}, GAUSSIAN),
        (",x,y,err/0,1,3,.5/1,2,5,.5", "graph", {}, GAUSSIAN),
        ("a 1 3 .5/b 2 5 .5", "graph", {}, GAUSSIAN),
        ("x,y,sigma,z/1,3,.5,/2,5,.5,7", "graph", {}, GAUSSIAN),
        ("3 9 .5 1/5 9 .5 2", "graph", {"x": "4", "y": "1", "sigma": "3"}, GAUSSIAN),
        ("1 3/2 5", "graph", {"sigma": "0.5"}, GAUSSIAN),
        ("1 3/2 5", "graph", {"sigma": "2"}, stats.norm.logpdf([3, 5], [2, 4], 2).sum()),
        ("1,3/2,5", "counts", {}, POISSON),
        ("x y err/1 3 2/2 5 2", "counts", {}, POISSON),
        ("1 4 4/2 8 4", "counts", {"sigma": "3"}, stats.poisson.logpmf([1, 4], [0.5, 2]).sum()),
        ("1 3/3 5", "histogram", {}, BINNED),
        ("lower upper counts sigma/0 2 3 1.7/2 4 5 2.2", "histogram", {}, BINNED),
        ("lower upper counts sigma/0 2 3 0/2 4 5 0", "histogram", {}, BINNED),
        (
            "lower upper counts sigma/0 2 4 4/2 4 8 4",
            "histogram",
            {},
            stats.poisson.logpmf([1, 4], [1, 6]).sum(),
        ),
        ("0 2 3/2 4 5", "histogram", {}, BINNED),
        ("n b a/3 2 0/5 4 2", "histogram", {"lower": "a", "upper": "b"}, BINNED),
        (".1 3 10/.2 5 20", "efficiency", {}, stats.binom.logpmf([3, 5], [10, 20], [0.2, 0.4]).sum()),
    ],
)
def test_likelihood(log_likelihood, content, kind, flags, expected):
    assert log_likelihood(content, kind, **flags) == pytest.approx(expected, rel=1e-9)


def test_errors_in_x_are_used(log_likelihood):
    expected = stats.norm.logpdf([3, 5], [2, 4], np.hypot(0.5, 2 * 0.1)).sum()
    assert log_likelihood("x y sigma sigma_x/1 3 .5 .1/2 5 .5 .1", "graph") == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("x y sigma_above sigma_below/1 3 2 1/2 2 2 .5", {}),
        ("x y eyl eyh/1 3 1 2/2 2 .5 2", {}),
        ("x,y,error +,error -/1,3,+2,-1/2,2,+2,-.5", {}),
        ("x,y,Upper error [pb],yerr_lo/1,3,2,1/2,2,2,.5", {}),
        ("1 3 1 2/2 2 .5 2", {"sigma_below": "3", "sigma_above": "4"}),
        ("x y sigma down/1 3 9 1/2 2 9 .5", {"sigma_below": "down", "sigma_above": "2.0"}),
    ],
)
def test_asymmetric_errors_come_from_two_columns(log_likelihood, content, flags):
    # The curve 2x passes through an end of each error bar.
    through_the_points = log_likelihood(content, "graph", "a + 2 - x", **flags)
    assert log_likelihood(content, "graph", **flags) == pytest.approx(through_the_points - 1)


@pytest.mark.parametrize(
    ("content", "kind", "flags", "message"),
    [
        ("x y eyl eyh/1 3 1 2/2 5 -1 2", "graph", {}, "line 3, column 3: sigma_below is -1"),
        ("1 3 .5/2 5 .5", "graph", {"sigma_below": "3"}, "Asymmetric errors need"),
        ("1 3 .5/2 5 .5", "graph", {"sigma_below": "3", "sigma": "3"}, "cannot be combined"),
        ("1 3 .1 .5/2 5 .1 .5", "graph", {}, "which column is which.*--x, --y, --sigma"),
        ("# y versus x/1 3 .5/2 5 .5", "graph", {}, "which column is which"),
        ("x y ex/1 3 .5/2 5 .5", "graph", {}, "which column is which"),
        ("x y sigma_below/1 3 .5/2 5 .5", "graph", {}, "which column is which.*--sigma-above"),
        ("1 3/2 5", "graph", {}, "--sigma 0.5.*--kind counts"),
        ("1 3 .5/2 5 .5", "graph", {"x": "0"}, "counted from 1"),
        ("1 3 .5/2 5 .5", "graph", {"sigma": "4"}, "write 4.0"),
        ("1 3 .5/2 5 .5", "graph", {"x": "1", "y": "1", "sigma": "3"}, "chosen twice"),
        ("x y s/1 3 .5", "graph", {"y": "z"}, "no column 'z'"),
        ("1 3 .5/2 5 .5", "counts", {"total": "3"}, "does not apply"),
        ("1 3 .5/2 5 0", "counts", {"sigma": "3"}, "line 2, column 3: variances"),
        ("x y s/1 3 .5//2 5 0", "graph", {}, "line 4, column 3: sigma"),
        ("1 3/2 5.5", "counts", {}, "line 2, column 2: counts"),
        ("1 3/2 5/4 1", "histogram", {}, "equal steps"),
        ("lower upper counts/0 1 3/2 3 5", "histogram", {}, "without gaps"),
    ],
)
def test_refusal(log_likelihood, content, kind, flags, message):
    with pytest.raises(bat.InputError, match=message):
        log_likelihood(content, kind, **flags)


@pytest.mark.parametrize(
    ("name", "note"),
    [("syst", "errors in 'syst'"), ("err_up", "errors in 'err_up'"), ("dx", "on x in 'dx'"), ("station", "")],
)
def test_a_second_column_of_errors_is_not_dropped_in_silence(tmp_path, name, note):
    (tmp_path / "data.txt").write_text(f"x y error {name}\n1 3 .5 1\n2 5 .5 1\n")
    table = open_table(tmp_path / "data.txt", Dialect(several_columns=True))
    notes = unused_errors(table, "graph", choose_columns(table, "graph", {}))
    assert [note in text for text in notes] == [True] * bool(note)
