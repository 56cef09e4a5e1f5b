"""The numbers that are reported for dependent, joint, periodic and discrete priors."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import batcore as bat
from exact_results import EXACT, SHAPE, exact, mixed, result_of
from prior_cases import CASES, assert_right

TURN = 2 * np.pi


def assert_limit_of_fractions(result):
    found = result["p[1]"]
    assert found.bound_reached == "lower" and abs(found.upper_limit() - 0.283) < 4 * found.quantile_error(
        0.95
    )
    assert re.search(r"p\[1\] +95 % +p\[1\] < 0\.2[789]", result.summary())


def assert_interval_of_phase(result):
    phi = result["phi"]
    assert len(phi.separate_modes()) == 1 and not phi.at_bound and "limit" not in result.summary()
    assert abs(phi.mean - 0.1) < 4 * phi.mean_error
    assert abs(phi.std - stats.vonmises(20).std()) < 4 * phi.std_error
    central, [smallest] = phi.central_interval(), phi.smallest_intervals()
    for found, end, level in zip(central, (6.159, 0.324), (0.16, 0.84), strict=True):
        assert abs(found - end) < 4 * phi.quantile_error(level)
    # The place of a smallest interval is known less well than its length.
    assert tuple(smallest) == pytest.approx((6.159, 0.324), abs=12 * phi.quantile_error(0.16))
    assert 0.1 in central and 6.2 in central and 3 not in central
    assert re.search(r"phi +68 % +\[6\.1\d, 0\.3\d\] +\[6\.1\d, 0\.3\d\]\n", result.summary())


def assert_probabilities_of_trials(result):
    n = result["n"]
    for value in (5, 6):
        assert abs(n.probabilities[value] - 0.1564) < 4 * (0.1564 * 0.8436 / n.ess) ** 0.5
    assert sum(n.probabilities.values()) == pytest.approx(1) and n.mode in (5, 6) and n.quantile(0.45) == 6
    [smallest] = n.smallest_intervals(0.63)
    assert tuple(smallest) == (4, 8) and 5 in smallest and 5.5 not in smallest
    assert smallest.probability == pytest.approx(sum(n.probabilities[value] for value in range(4, 9)))
    assert "{4, ..., 8}" in result.summary(0.63)


REPORTED = {
    "fractions": assert_limit_of_fractions,
    "phase": assert_interval_of_phase,
    "trials": assert_probabilities_of_trials,
}


@pytest.mark.parametrize("case", EXACT)
def test_exact_draws_are_reported_rightly(case):
    result = exact(case)
    assert_right(result, CASES[case])
    REPORTED.get(case, lambda result: None)(result)
    figures = json.loads(json.dumps(result.to_dict()))["parameters"]
    assert [figures[label]["mean"] for label in result] == [result[label].mean for label in result]
    assert all(result[label].unconstrained == (case in ("masses", "sorted")) for label in result)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["mixture", "metropolis"])
@pytest.mark.parametrize("case", REPORTED)
def test_so_are_those_of_a_run(case, backend):
    REPORTED[case](bat.sample(CASES[case].model(), backend, draws=10_000, seed=1))


def on_circle(angles, lower=0.0):
    model = bat.Model(lambda phi: 0 * phi, {"phi": bat.Periodic(lower, lower + TURN)})
    return result_of(model, phi=lower + (angles - lower) % TURN)


def two_peaks(rng):
    return rng.vonmises(np.where(rng.random(SHAPE) < 0.7, 0.0, 3.0), 30)


SHAPES = {
    "narrow": lambda rng: rng.vonmises(0.1, 1e6, SHAPE),
    "wide": lambda rng: rng.vonmises(0.1, 0.5, SHAPE),
    "two peaks": two_peaks,
}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(SHAPES)), st.one_of(st.just(0.1), st.floats(-7, 7)))
def test_the_seam_changes_no_reported_number(shape, lower):
    angles = SHAPES[shape](np.random.default_rng(1))
    first, second = (on_circle(angles, start) for start in (-2.0, lower))
    assert first.findings == second.findings

    def figures(phi):
        places = [phi.mean, phi.median, phi.mode, *phi.central_interval(0.9)]
        places += sorted((end + 2) % TURN for piece in phi.smallest_intervals() for end in piece)
        shares = sorted(mode.probability for mode in phi.separate_modes())
        return np.exp(1j * np.array(places)), [phi.std, phi.mean_error, phi.ess, phi.r_hat, *shares]

    for one, other in zip(figures(first["phi"]), figures(second["phi"]), strict=True):
        assert one == pytest.approx(other, rel=1e-3)


def test_two_peaks_on_a_circle_keep_their_shares():
    phi = on_circle(two_peaks(np.random.default_rng(1)))["phi"]
    heavy, light = sorted(phi.separate_modes(), key=lambda mode: -mode.probability)
    assert abs(heavy.probability - 0.7) < 4 * heavy.error and heavy.lower > heavy.upper
    assert light.peak == pytest.approx(3, abs=0.05) and len(phi.smallest_intervals(0.9)) == 2


def test_a_flat_circle_is_unconstrained():
    result = on_circle(np.random.default_rng(1).uniform(0, TURN, SHAPE))
    phi = result["phi"]
    assert result.converged and phi.unconstrained and len(phi.separate_modes()) == 1
    assert phi.std == pytest.approx(TURN / 12**0.5, rel=0.03) and phi.mean_error > 0.3


def test_chains_at_different_phases_disagree():
    angles = np.random.default_rng(1).vonmises(np.array([[0.0], [0], [0], [0.5]]), 20, SHAPE)
    assert "r_hat" in [found.code for found in on_circle(angles).findings if found.is_problem]


def whole(draws, upper=1000):
    return result_of(bat.Model(lambda n: 0.0 * n, {"n": bat.Integer(0, upper)}), n=draws)


def test_a_certain_whole_number_is_not_stuck_but_chains_that_differ_are_a_problem():
    result = mixed()
    assert not result.findings and result["k"].probabilities == {0: 1.0} and result["y"].probabilities is None
    assert not whole(np.repeat([[1], [1], [1], [2]], 2000, axis=1)).converged


def test_the_most_probable_values_need_not_be_neighbours():
    n = whole(np.random.default_rng(1).choice(4, SHAPE, p=[0.5, 0.05, 0.05, 0.4]), 3)["n"]
    assert [tuple(run) for run in n.smallest_intervals()] == [(0, 0), (3, 3)] and not n.at_bound


def test_many_values_give_one_run_that_holds_its_probability():
    result = whole(np.random.default_rng(1).binomial(1000, 0.5, SHAPE))
    [run] = result["n"].smallest_intervals()
    exact_share = np.diff(stats.binom.cdf([run.lower - 1, run.upper], 1000, 0.5))[0]
    assert len(result["n"].separate_modes()) == 1 and 0.68 <= run.probability < 0.72
    assert abs(exact_share - run.probability) < 4 * (0.22 / 8000) ** 0.5 and abs(result["n"].mode - 500) < 4


def test_joint_regions_hold_their_probability_across_a_seam_and_at_whole_numbers():
    result, fresh = mixed(0.1), mixed(0.1, seed=2).draws
    for x, y in (("phi", "y"), ("n", "y"), ("phi", "n")):
        joint = result.joint(x, y)
        assert abs(joint.contains(fresh[x], fresh[y]).mean() - 0.68) < 4 * (2 * 0.22 / 8000) ** 0.5
        assert len(joint.pieces()) == 1


def test_the_prior_of_whole_numbers_has_nothing_below_its_range():
    assert bat.Integer(1, 4).cdf([0, 0.5, 1, 4, 5]).tolist() == [0, 0, 0.25, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["metropolis", "mixture", "emcee", "nuts"])
def test_a_seam_on_the_peak_costs_less_than_half_the_ess(backend):
    on, off = (
        bat.sample(bat.Model(CASES["phase"].likelihood, {"phi": bat.Periodic(x, x + TURN)}), backend, seed=1)
        for x in (0.1, 0.1 - np.pi)
    )
    print(backend, on["phi"].ess, off["phi"].ess)
    assert on.converged and off.converged and on["phi"].ess > off["phi"].ess / 2
    for phi in (on["phi"], off["phi"]):
        assert abs(np.sin(phi.mean - 0.1)) < 4 * phi.mean_error
        assert abs(phi.std - stats.vonmises(20).std()) < 4 * phi.std_error
    assert bat.cross_validate({"on": on, "off": off}).verdict == "agree"


def pair(prior, draws):
    return result_of(bat.Model(lambda t: 0.0 * t[0], {"t": prior}), t=draws)


def test_a_pair_of_whole_numbers_is_counted():
    cells = np.random.default_rng(1).choice(4, SHAPE, p=[0.5, 0.1, 0.1, 0.3])
    joint = pair(bat.Integer(0, 1, size=2), np.stack(np.divmod(cells, 2), axis=-1)).joint("t[0]", "t[1]")
    assert joint.contains([0, 0, 1, 1], [0, 1, 0, 1]).tolist() == [True, False, False, True]
    assert joint.density(1, 1) == np.mean(cells == 3)


def test_angles_have_a_correlation_only_if_their_means_have_a_direction():
    rng = np.random.default_rng(1)
    near = rng.multivariate_normal([0, 0], [[0.01, 0.008], [0.008, 0.01]], SHAPE)
    opposite = near + np.pi * rng.integers(2, size=(*SHAPE, 1))
    found = [pair(bat.Periodic(0, TURN, size=2), t % TURN).correlation()[0, 1] for t in (near, opposite)]
    assert found[0] == pytest.approx(0.8, abs=4 * 0.36 / 8000**0.5) and np.isnan(found[1])


@pytest.mark.parametrize("rare", [1, 3, 40, 4000])
def test_a_rare_value_is_no_problem(rare):
    result = whole(np.random.default_rng(1).permutation(np.arange(8000) < rare).reshape(SHAPE).astype(int), 1)
    assert not result.findings and "(0.0 %)" not in result.summary()
