"""Graphs whose errors differ below and above."""

import numpy as np
import pytest
from scipy import integrate

import batcore as bat


def point(y=10.0, below=1.0, above=2.0):
    return bat.GraphFit(lambda x, level: level, [0], [y], sigma_below=below, sigma_above=above)


@pytest.mark.parametrize(("below", "above"), [(1, 2), (2, 1), (0.01, 5), (1, 1)])
def test_the_log_likelihood_falls_by_a_half_at_the_end_of_each_bar(below, above):
    fit = point(10, below, above)
    assert [fit(level=10) - fit(level=end) for end in (10 - below, 10 + above)] == pytest.approx([0.5, 0.5])
    seen = fit.points(level=10 + above)
    assert (seen.below[0], seen.above[0], seen.pulls[0]) == pytest.approx((below, above, -1))


def test_it_is_barlows_linear_variance_and_falls_on_beyond_the_shorter_bar():
    fit = point()
    for offset in (-0.7, 0.5, 4, 30):
        assert fit(level=10) - fit(level=10 + offset) == pytest.approx(0.5 * offset**2 / (2 + offset))
    values = np.array([fit(level=level) for level in np.linspace(-20, 10, 301)])
    assert np.isfinite(values).all() and (np.diff(values) > 0).all() and (np.diff(values, 2) < 0).all()


def test_equal_errors_are_a_gaussian():
    plain = bat.GraphFit(lambda x, level: level, [0], [10], 3.0)
    for level in (-5, 9, 30):
        assert point(10, 3, 3)(level=level) == pytest.approx(plain(level=level), rel=1e-12)


@pytest.mark.parametrize(("below", "above"), [(1, 2), (3, 0.3)])
def test_it_is_a_density_of_y_and_simulated_data_follow_it(below, above):
    fit, size = point(0, below, above), 40_000
    y = np.linspace(-150, 150, 3001)
    y = np.sign(y) * y**2 / 150
    cdf = integrate.cumulative_simpson([np.exp(fit(level=-value)) for value in y], x=y, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-5)
    many = bat.GraphFit(fit.f, np.zeros(size), np.zeros(size), sigma_below=below, sigma_above=above)
    drawn = np.sort(many.simulate(np.random.default_rng(1), level=0).y)
    # Kolmogorov's distance exceeds this once in 1,500 seeds.
    assert np.abs(np.interp(drawn, y, cdf) - np.arange(size) / size).max() < 2 / np.sqrt(size)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"sigma_below": 1}, "both sigma_below and sigma_above"),
        ({"sigma_below": 1, "sigma_above": 1, "sigma": 1}, "only one"),
        ({"sigma_below": 1, "sigma_above": 1, "sigma_x": 1}, "cannot combine"),
        ({"sigma_below": [1, -1], "sigma_above": 1}, r"sigma_below\[1\] is -1"),
        ({"sigma_below": 1, "sigma_above": [0, 1]}, r"sigma_above\[0\] is 0"),
        ({"sigma_below": 1, "sigma_above": [1, 1, 1]}, "sigma_above has length 3"),
        ({"sigma_below": lambda x: x, "sigma_above": 1}, "sigma_below.*not a number"),
    ],
)
def test_bad_errors_are_named(errors, message):
    with pytest.raises(bat.BatError, match=message):
        bat.GraphFit(lambda x, level: level, [0, 1], [1, 2], **errors)
