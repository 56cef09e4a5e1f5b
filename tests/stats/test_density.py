"""Densities, modes and smallest intervals against exact answers."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, stats

from batcore.errors import InputError
from batcore.stats.density import estimate_density

SIZE = 20_000
OPEN = (-math.inf, math.inf)


def density_of(values, bounds=OPEN, ess=None):
    return estimate_density(values, *bounds, ess or len(values))


def correlated_normal(rng, size, rho):
    """An autoregressive chain with a standard normal distribution, and its exact ESS."""
    chain = signal.lfilter([math.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=size + 2000))
    return chain[2000:], size * (1 - rho) / (1 + rho)


def mixture(rng, share, first, second):
    return np.where(rng.random(len(first)) < share, first, second)


def exact_smallest(distribution, probability):
    def length(below):
        return distribution.ppf(below + probability) - distribution.ppf(below)

    below = optimize.minimize_scalar(length, bounds=(0, 1 - probability), method="bounded").x
    return distribution.ppf([below, below + probability])


@pytest.mark.parametrize("probability", [0.68, 0.9])
@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(),
        stats.norm(3e-25, 1e-26),
        stats.norm(2459000.5, 0.001),
        stats.cauchy(),
        stats.lognorm(1),
        stats.gamma(3),
        stats.laplace(),
        stats.beta(2, 5),
    ],
    ids=["normal", "tiny", "far", "cauchy", "lognormal", "gamma", "laplace", "beta"],
)
def test_one_peak_of_any_scale_and_tail(distribution, probability):
    density = density_of(distribution.rvs(SIZE, random_state=1), distribution.support())
    [(lower, upper, share)] = density.smallest_intervals(probability)
    # The ends scatter by about 0.5 / sqrt(n) in rank, as a quantile does. Allow four times that.
    exact = distribution.cdf(exact_smallest(distribution, probability))
    assert distribution.cdf([lower, upper]) == pytest.approx(exact, abs=2 / math.sqrt(SIZE))
    assert share == pytest.approx(probability, abs=1 / SIZE)
    assert density.at_bound is None
    inner = distribution.ppf(np.linspace(0.05, 0.95, 19))
    assert np.interp(inner, density.x, density.y) == pytest.approx(distribution.pdf(inner), rel=0.15)
    assert distribution.pdf(density.mode) > 0.93 * distribution.pdf(inner).max()
    assert np.trapezoid(density.y, density.x) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("rho", [0, 0.98])
def test_noise_never_splits_a_normal_density(rho):
    rng = np.random.default_rng(2)
    ends = []
    for _ in range(60):
        chain, ess = correlated_normal(rng, SIZE, rho)
        density = density_of(chain, ess=ess)
        [(lower, upper, _)] = density.smallest_intervals(0.68)
        assert len(density.smallest_intervals(0.99)) == len(density.modes()) == 1
        ends += [-lower, upper]
    # A quantile at this place has the error 1.5 / sqrt(ess).
    assert np.std(ends) < 2 / math.sqrt(ess)
    assert np.mean(ends) == pytest.approx(0.9945, abs=4 * 1.5 / math.sqrt(60 * ess))


@pytest.mark.parametrize("rho", [0, 0.9])
def test_flat_density_has_one_central_piece_and_no_limit(rho):
    rng = np.random.default_rng(3)
    for _ in range(40):
        chain, ess = correlated_normal(rng, SIZE, rho)
        density = density_of(stats.norm.cdf(chain), (0, 1), ess)
        [(lower, upper, _)] = density.smallest_intervals(0.68)
        assert (lower, upper) == pytest.approx((0.16, 0.84), abs=5 * 0.4 / math.sqrt(ess))
        assert density.at_bound is None


def test_repeats_from_resampling_are_no_modes():
    rng = np.random.default_rng(4)
    for _ in range(30):
        weights = rng.lognormal(0, 1.3, 5000)
        weights /= weights.sum()
        values = rng.choice(rng.normal(size=5000), SIZE, p=weights)
        assert len(density_of(values, ess=1 / np.sum(weights**2)).smallest_intervals(0.68)) == 1


@pytest.mark.parametrize("distance", [300, 3e9])
def test_two_distant_peaks(distance):
    rng = np.random.default_rng(5)
    values = rng.normal(size=SIZE) + distance * (np.arange(SIZE) >= SIZE / 2)
    density = density_of(values)
    near, far = density.smallest_intervals(0.9)
    # Four errors of the 5 % quantile of 10,000 draws.
    assert (*near[:2], far[0] - distance, far[1] - distance) == pytest.approx([-1.645, 1.645] * 2, abs=0.085)
    assert near[2] + far[2] == pytest.approx(0.9)
    assert np.interp(distance / 2, density.x, density.y) < 1e-3
    (start, cut, peak, share), (same_cut, end, _, _) = density.modes()
    assert (start, end, share, same_cut) == (-math.inf, math.inf, 0.5, cut)
    assert 5 < cut < distance - 5 and abs(peak) < 0.1


def test_peaks_that_overlap_part_only_at_a_high_level():
    rng = np.random.default_rng(6)
    density = density_of(rng.normal(size=SIZE) + mixture(rng, 0.5, np.full(SIZE, -1.7), 1.7))
    left, right = density.smallest_intervals(0.68)
    exact = (-2.628, -0.673, 0.673, 2.628)  # By a level set on a fine grid.
    assert (*left[:2], *right[:2]) == pytest.approx(exact, abs=0.1)
    assert len(density.smallest_intervals(0.95)) == 1
    assert [share for *_, share in density.modes()] == pytest.approx([0.5, 0.5], abs=0.03)


def test_small_and_narrow_mode_is_kept():
    rng = np.random.default_rng(7)
    density = density_of(mixture(rng, 0.01, rng.normal(8, 0.001, SIZE), rng.normal(size=SIZE)))
    _, (lower, upper, share) = density.smallest_intervals(0.68)
    assert 7.99 < lower < density.mode < upper < 8.01
    assert share == pytest.approx(0.01, abs=4 * math.sqrt(0.01 / SIZE))


def test_mode_that_barely_reaches_the_level_adds_no_sliver():
    rng = np.random.default_rng(8)
    # The lower peak is as high as the edge of the other's 68 % region, to within 0.1 %.
    share = 0.2545
    for _ in range(30):
        values = rng.normal(size=SIZE) + mixture(rng, share, np.full(SIZE, 20), 0)
        pieces = density_of(values).smallest_intervals(0.6392)
        assert min(piece[2] for piece in pieces) > 0.015


def test_spike_on_a_plateau():
    rng = np.random.default_rng(9)
    density = density_of(mixture(rng, 0.3, rng.normal(3, 0.001, SIZE), rng.uniform(0, 10, SIZE)), (0, 10))
    [(lower, upper, _)] = density.smallest_intervals(0.3 * 0.6827)
    assert (lower, upper) == pytest.approx((2.999, 3.001), abs=1.5e-4)
    [(lower, upper, _)] = density.smallest_intervals(0.68)
    assert upper - lower == pytest.approx(10 * 0.38 / 0.7, abs=0.2)
    assert np.trapezoid(density.y, density.x) == pytest.approx(1, abs=0.03)


def test_seldom_crossing_chain_still_shows_a_shallow_valley():
    """The shares of two regions are known to 4 %, but the valley within one of them is known well."""
    rng = np.random.default_rng(10)
    in_second = np.repeat(rng.random(160) < 0.5, 1000)
    second = rng.normal(size=in_second.size) + rng.choice([20, 23.5], in_second.size)
    density = density_of(np.where(in_second, second, rng.normal(0, 2, in_second.size)), ess=160)
    assert [peak for _, _, peak, _ in density.modes()] == pytest.approx([0, 20, 23.5], abs=0.3)


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize(
    "distribution",
    [stats.expon(), stats.truncnorm(1, np.inf, loc=-1), stats.gamma(0.5), stats.gamma(0.1)],
    ids=["no events", "-1 ± 1", "pole", "steep pole"],
)
def test_peak_at_a_bound(distribution, side):
    sign = 1 if side == "lower" else -1
    # Each draw is there three times, as after rejected steps.
    values = sign * np.repeat(distribution.rvs(SIZE, random_state=11), 3)
    density = density_of(values, sorted([0, sign * 50]), SIZE)
    [piece] = density.smallest_intervals(0.68)
    bound, end = piece[:2][::sign]
    assert (density.mode, density.at_bound, bound) == (0, side, 0)
    assert distribution.cdf(sign * end) == pytest.approx(0.68, abs=4 * 0.47 / math.sqrt(SIZE))


@pytest.mark.parametrize(("centre", "expected"), [(0, "lower"), (0.4, "lower"), (0.85, None), (3, None)])
def test_at_bound_needs_80_percent_of_the_peak(centre, expected):
    values = stats.truncnorm(-centre, np.inf, loc=centre).rvs(SIZE, random_state=12)
    density = density_of(values, (0, 10))
    assert density.at_bound == expected
    assert density.mode == pytest.approx(centre, abs=0.2)


def test_poles_at_both_bounds():
    density = density_of(np.random.default_rng(13).beta(0.5, 0.5, SIZE), (0, 1))
    left, right = density.smallest_intervals(0.5)
    assert (left[0], right[1], density.at_bound) == (0, 1, None)
    assert (left[2], right[2]) == pytest.approx((0.25, 0.25), abs=0.02)


def test_hard_edge_that_is_no_bound():
    values = 1 + np.random.default_rng(14).exponential(size=SIZE)
    density = density_of(values, (0, 50))
    assert density.smallest_intervals(0.68)[0][0] == density.mode == values.min()
    assert density.at_bound is None
    assert np.interp([0.99, 1.01], density.x, density.y) == pytest.approx([0, 1], abs=0.1)


def test_constant_and_few_valued_draws():
    rng = np.random.default_rng(15)
    constant = estimate_density(np.full(100, 2.5), *OPEN, math.nan)
    assert (constant.mode, constant.smallest_intervals(0.68)) == (2.5, [(2.5, 2.5, 1)])
    assert density_of(np.tile([0.0, 0, 0, 1], 500)).smallest_intervals(0.68) == [(0, 0, 0.75)]
    assert density_of(np.tile([0.0, 1, 100], 500)).smallest_intervals(0.9) == [
        (0, 1, 2 / 3),
        (100, 100, 1 / 3),
    ]
    counts = density_of(rng.poisson(3.5, SIZE))
    assert (counts.mode, counts.smallest_intervals(0.68)[0][:2]) == (3, (2, 5))
    assert len(density_of(rng.normal(size=SIZE).round(2)).smallest_intervals(0.68)) == 1


def test_value_with_a_probability_of_its_own():
    values = np.random.default_rng(16).normal(3, 1, SIZE)
    values[::4] = 0
    density = density_of(values)
    assert density.mode == 0
    assert density.smallest_intervals(0.68)[0] == (0, 0, 0.25)


@given(
    st.lists(
        st.floats(-1e30, 1e30, allow_subnormal=False) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=300
    ),
    st.floats(0.01, 1, exclude_max=True),
    st.floats(0.001, 1),
)
def test_pieces_hold_the_draws_that_they_claim(values, probability, efficiency):
    values = np.array(values)
    density = density_of(values, ess=efficiency * values.size)
    pieces = density.smallest_intervals(probability)
    for lower, upper, share in pieces:
        assert np.mean((values >= lower) & (values <= upper)) == pytest.approx(share)
    assert sum(share for *_, share in pieces) >= probability - 1e-6
    assert np.all(np.diff([end for piece in pieces for end in piece[:2]])[1::2] > 0)
    assert sum(share for *_, share in density.modes()) == pytest.approx(1)
    assert values.min() <= density.mode <= values.max()
    assert np.all(np.diff(density.x) >= 0) and np.all(np.isfinite(density.y))


def test_memory_is_about_twice_the_input():
    values, ess = correlated_normal(np.random.default_rng(17), 500_000, 0.5)
    density_of(values[:100])  # Imports are not the estimate's memory.
    tracemalloc.start()
    density_of(values, ess=ess)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.6 * values.nbytes


def test_bad_input_is_refused():
    for values in ([], [1, math.nan], [math.inf]):
        with pytest.raises(InputError, match="NaN or infinite"):
            estimate_density(np.array(values), *OPEN, 1)
    with pytest.raises(InputError, match="but is 68"):
        density_of(np.arange(10.0)).smallest_intervals(68)
