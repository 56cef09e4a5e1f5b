"""Quantities are converted or refused, and never lose their unit unnoticed."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.plugin import Target

X, Y = np.array([1.0, 2.0, 3.0]), np.array([2.1, 3.9, 6.2])


@pytest.fixture(scope="module", params=["astropy", "pint"])
def u(request):
    if request.param == "astropy":
        units = pytest.importorskip("astropy.units")
        return SimpleNamespace(m=units.m, cm=units.cm, s=units.s, h=units.h, K=units.K, C=2 * units.deg_C)
    units = pytest.importorskip("pint").get_application_registry()
    celsius = units.Quantity(2, "degC")
    return SimpleNamespace(m=units.m, cm=units.cm, s=units.s, h=units.hour, K=units.K, C=celsius)


def line(x, a):
    return a * x


def test_a_prior_is_in_its_first_unit(u):
    assert repr(bat.Uniform(2 * u.m, 300 * u.cm)) == "Uniform(2, 3)"
    assert repr(bat.Model(lambda x: 0.0, {"x": (0, 300 * u.cm)}).priors["x"]) == "Uniform(0, 300)"
    normal = bat.Normal([1 * u.m, 100 * u.cm], 10 * u.cm, lower=50 * u.cm)
    assert repr(normal) == "Normal(1, 0.1, lower=0.5, size=2)"
    assert pickle.loads(pickle.dumps(normal)).cdf(110 * u.cm) == pytest.approx(normal.cdf(1.1))
    assert bat.Custom(lambda x: -x, 1 * u.m, 200 * u.cm).upper == pytest.approx(2)
    assert bat.Tabulated(X * u.m, Y / u.m).cdf(200 * u.cm) == pytest.approx(bat.Tabulated(X, Y).cdf(2))


def test_data_are_in_the_unit_of_x_and_of_y(u):
    pairs = [
        (bat.GraphFit(line, X * u.s, Y * u.m, 20 * u.cm), bat.GraphFit(line, X, Y, 0.2)),
        (
            bat.GraphFit(line, X * u.m, Y * u.m, covariance=400 * np.eye(3) * u.cm**2),
            bat.GraphFit(line, X, Y, 0.2),
        ),
        (
            bat.GraphFit(line, [1 * u.m, 200 * u.cm, 3 * u.m], Y, 0.2, sigma_x=[10, 10, 10] * u.cm),
            bat.GraphFit(line, X, Y, 0.2, sigma_x=0.1),
        ),
        (
            bat.UnbinnedFit(line, X * u.m, (50 * u.cm, 400 * u.cm)),
            bat.UnbinnedFit(line, X, (0.5, 4)),
        ),
        (bat.CountFit(line, X * u.m, X * u.h / u.s), bat.CountFit(line, X, 3600 * X)),
        (
            bat.TemplateFit({"a": X * u.m}, X, shifts={"k": {"a": (90 * X * u.cm, 120 * X * u.cm)}}),
            bat.TemplateFit({"a": X}, X, shifts={"k": {"a": (0.9 * X, 1.2 * X)}}),
        ),
    ]
    for with_units, plain in pairs:
        assert with_units(a=2.0, k=0.5) == pytest.approx(plain(a=2.0, k=0.5))
    assert pairs[1][0].curve([150] * u.cm, a=2.0) == pytest.approx([3])
    target = Target(bat.Model(pairs[0][0], {"a": (0, 5)}, compile=True))
    assert target.log_likelihood([[2.0]]) == pytest.approx(pairs[0][1](a=2.0))


def test_a_log_likelihood_in_mixed_units_is_made_a_pure_number(u):
    model = bat.Model(lambda a: -0.5 * ((a * u.m - 2 * u.m) / (50 * u.cm)) ** 2, {"a": (0, 5)}, compile=False)
    assert Target(model).log_likelihood([[3.0]]) == pytest.approx(-2)


REFUSED = {
    "Uniform's upper has the unit s": lambda u: bat.Uniform(2 * u.m, 3 * u.s),
    "Normal's std has the unit deg": lambda u: bat.Normal(300 * u.K, u.C),
    "sigma has the unit s": lambda u: bat.GraphFit(line, X, Y * u.m, 1 * u.s),
    "'g' is fixed to a value with the unit m": lambda u: bat.Model(
        lambda x, g: 0.0, {"x": (0, 1), "g": 2 * u.m}
    ),
    "prior of 'a' is in c": lambda u: bat.Model(bat.GraphFit(line, X, Y * u.m, 1), {"a": (0, 500 * u.cm)}),
    "call for m": lambda u: bat.Model(bat.GraphFit(line, X * u.s, Y * u.m, 1), {"a": (0, 500 * u.cm / u.s)}),
    "SciPy does not convert": lambda u: bat.Model(lambda x: 0.0, {"x": stats.norm(2 * u.m, 10 * u.cm)}),
    "<lambda> returns has the unit c": lambda u: bat.GraphFit(lambda x, a: a * u.cm, X, Y * u.m, 1)(a=1),
    "likelihood has the unit m": lambda u: Target(bat.Model(lambda a: a * u.m, {"a": (0, 1)}, compile=False)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(u, message):
    with pytest.raises(bat.BatError, match=message):
        REFUSED[message](u)


def test_columns_of_an_astropy_table():
    table = pytest.importorskip("astropy.table").Table(
        {"x": X, "y": Y, "e": [200.0] * 3}, units={"y": "Jy", "e": "mJy"}
    )
    fit = bat.GraphFit(line, table["x"], table["y"], table["e"])
    assert fit(a=2.0) == pytest.approx(bat.GraphFit(line, X, Y, 0.2)(a=2.0))


def test_a_band_is_asked_for_in_any_unit(u):
    model = bat.Model(bat.GraphFit(line, X * u.m, Y, 0.2), {"a": (0, 5)}, compile=False)
    result = bat.sample(model, "mixture", draws=1000, seed=1)
    assert result.band([150] * u.cm).median == pytest.approx(result.band([1.5]).median)
