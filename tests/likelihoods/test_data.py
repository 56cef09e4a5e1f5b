"""Bad data get an error that names the array and the position; good data come in many forms."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import batcore as bat


def level(x, a):
    return a


X = [1, 2, 3]
MASKED = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 1])
BAD = {
    "y[1] is nan": lambda: bat.GraphFit(level, X, [1, np.nan, np.nan], 1),
    "x[2] is inf": lambda: bat.GraphFit(level, [1, 2, np.inf], X, 1),
    "y[1] is masked": lambda: bat.GraphFit(level, X, MASKED, 1),
    "y[2] is 'n/a'": lambda: bat.GraphFit(level, X, pd.Series([1, 2, "n/a"]), 1),
    "y[0] is None": lambda: bat.GraphFit(level, X, [None, 2, 3], 1),
    "y must hold real numbers": lambda: bat.GraphFit(level, X, [1j, 2, 3], 1),
    "y is empty": lambda: bat.GraphFit(level, [], [], 1),
    "x has length 3 and y has length 2": lambda: bat.GraphFit(level, X, [1, 2], 1),
    "sigma has length 1 and y has length 3": lambda: bat.GraphFit(level, X, X, [1]),
    "sigma[1] is 0": lambda: bat.GraphFit(level, X, X, [1, 0, -1]),
    "sigma[0] is -2": lambda: bat.GraphFit(level, X, X, -2),
    "sigma_x[2] is -1": lambda: bat.GraphFit(level, X, X, 1, sigma_x=[1, 0, -1]),
    "covariance has shape (2, 2)": lambda: bat.GraphFit(level, X, X, covariance=np.eye(2)),
    "covariance[0, 1] is 1": lambda: bat.GraphFit(level, X, X, covariance=np.tri(3).T),
    "covariance[2, 2] is 0": lambda: bat.GraphFit(level, X, X, covariance=np.diag([1, 1, 0])),
    "not positive definite": lambda: bat.GraphFit(level, X, X, covariance=np.ones((3, 3))),
    "counts[1] is -1": lambda: bat.CountFit(level, X, [1, -1, 2]),
    "counts[2] is 2.5": lambda: bat.CountFit(level, X, [1, 1, 2.5]),
    "3 bins need 4 edges": lambda: bat.HistogramFit(level, X, X),
    "edges[2] is 2": lambda: bat.HistogramFit(level, [1, 2, 2, 3], X),
    "passed[2] is 3": lambda: bat.EfficiencyFit(level, X, X, 2),
    "total[1] is 2.5": lambda: bat.EfficiencyFit(level, X, X, [3, 2.5, 3]),
    "events[2] is 3": lambda: bat.UnbinnedFit(level, X, (0, 2)),
    "events[1] is masked": lambda: bat.UnbinnedFit(level, MASKED, (0, 5)),
    "events is empty": lambda: bat.UnbinnedFit(level, [], (0, 2)),
    "lower < upper": lambda: bat.UnbinnedFit(level, X, (5, 0)),
    "limits must be a pair": lambda: bat.UnbinnedFit(level, X, 5),
    "templates['s'][1] is -1": lambda: bat.TemplateFit({"s": [1, -1, 1]}, X),
    "templates['s'] has length 2": lambda: bat.TemplateFit({"s": [1, 1]}, X),
    "templates['s'] is 0 in every bin": lambda: bat.TemplateFit({"s": [0, 0, 0]}, X),
}
MISUSED = {
    "either sigma or covariance": lambda: bat.GraphFit(level, X, X),
    "must be a function": lambda: bat.GraphFit(X, X, X, 1),
    "steps must be": lambda: bat.HistogramFit(level, [0, 1], [1], steps=0),
    "returned shape (3, 1)": lambda: bat.GraphFit(lambda x, a: a * x[:, None], X, X, 1)(a=1),
    "returned None": lambda: bat.CountFit(lambda x, a: None, X, X)(a=1),
    "must be a dict": lambda: bat.TemplateFit([X], X),
    "Did you mean 'signal'": lambda: bat.TemplateFit({"signal": X}, X, shifts={"k": {"signl": (X, X)}}),
    "must be a pair": lambda: bat.TemplateFit({"s": X}, X, shifts={"k": {"s": X}}),
    "both a yield and a shift": lambda: bat.TemplateFit({"s": X}, X, shifts={"s": {"s": (X, X)}}),
    "an expected count is -1": lambda: bat.CountFit(level, X, X).simulate(np.random.default_rng(1), a=-1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_data_are_named(message):
    with pytest.raises(bat.DataError, match=re.escape(message)):
        BAD[message]()


@pytest.mark.parametrize("message", MISUSED)
def test_misuse_is_explained(message):
    with pytest.raises(bat.InputError, match=re.escape(message)):
        MISUSED[message]()


@pytest.mark.parametrize("form", [list, tuple, np.ma.array, lambda v: pd.Series(v, index=[7, 3, 5])])
def test_data_may_come_in_any_array_like_form(form):
    plain = bat.GraphFit(lambda x, a: a * x, np.array([1.0, 2, 3]), np.array([2.0, 4, 7]), 1.0)
    assert bat.GraphFit(lambda x, a: a * x, form(X), form([2, 4, 7]), form([1, 1, 1]))(a=2) == plain(a=2)


@pytest.mark.parametrize("form", [pd.Series, xr.DataArray, np.ma.masked_invalid])
def test_a_curve_cannot_hide_missing_values_from_the_sum(form):
    assert np.isnan(bat.GraphFit(lambda x, a: a * form(np.array([1, np.nan, 3])), X, X, 1)(a=1))


def test_positions_may_have_several_coordinates():
    grid = np.meshgrid([0.0, 1.0, 2.0], [0.0, 1.0])
    image = bat.CountFit(lambda xy, a: a + xy[0] * xy[1], grid, [[1, 2, 1], [0, 2, 4]])
    flat = bat.CountFit(lambda x, a: a + x, [0, 0, 0, 0, 1, 2], [1, 2, 1, 0, 2, 4])
    assert image(a=1.5) == pytest.approx(flat(a=1.5))
    assert image.points(a=1.5).pulls == pytest.approx(flat.points(a=1.5).pulls)
    assert not image.points(a=1.5).has_curve


@pytest.mark.parametrize("form", [np.array, list, pd.Series])
def test_a_fit_follows_data_that_change_in_place(form):
    counts = form([1.0, 2.0, 3.0])
    fit = bat.CountFit(level, X, counts)
    fit(a=2)
    counts[1] = 9
    assert fit(a=2) == bat.CountFit(level, X, [1, 9, 3])(a=2)
    counts[2] = -1
    for _ in range(2):
        with pytest.raises(bat.DataError, match=r"counts\[2\]"):
            fit(a=2)


def test_a_template_fit_follows_its_arrays_but_keeps_its_parameters():
    templates = {"s": np.array([1.0, 1.0, 2.0])}
    fit = bat.TemplateFit(templates, X)
    templates["s"][0] = 5
    templates["b"] = np.ones(3)
    assert fit.points(s=8).expected == pytest.approx([5, 1, 2])
