"""Shifts under other priors against exact answers."""

import json

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from reference import paper_model


@pytest.fixture(scope="module")
def no_events():
    model = bat.Model(lambda s: -s, {"s": (0, 6)})
    return model, bat.sample(model, draws=20_000, seed=1)


def exact(prior, upper=6):
    """The 95 % limit and ln Z under a prior, up to its normalisation."""
    s = np.linspace(0, upper, 600_001)
    below = np.cumsum(prior(s) * np.exp(-s))
    return np.interp(0.95, below / below[-1], s), np.log(below[-1] / prior(s).sum())


def assert_matches(variation, prior, upper=6):
    (limit, log_z), (old_limit, old_log_z) = exact(prior, upper), exact(np.ones_like)
    (shift,) = (shift for shift in variation.shifts if shift.quantity == "95 % upper limit")
    assert 0 < shift.error < 0.1 and abs(shift.after - shift.before - (limit - old_limit)) < 4 * shift.error
    assert abs(variation.log_evidence_shift - (log_z - old_log_z)) < 4 * variation.log_evidence_error < 0.05


def test_the_default_variations(no_events):
    study = bat.sensitivity(*no_events)
    assert_matches(study.variations["s narrowed"], lambda s: 1.0 * (s < 3))
    assert_matches(study.variations["s tilted up"], lambda s: 0.5 + s / 6)
    assert_matches(study.variations["s tilted down"], lambda s: 1.5 - s / 6)
    assert study.at_bound == {"s": "lower"} and "presses on the lower bound" in repr(study)
    assert len(json.loads(json.dumps(study.to_dict(), allow_nan=False))["variations"]) == 3


def test_a_covered_prior_is_reweighted_and_a_wider_one_is_sampled(no_events):
    study = bat.sensitivity(*no_events, priors=[{"s": bat.Exponential(2, upper=6)}, {"s": (0, 30)}], seed=1)
    narrower, wider = study.variations.values()
    assert (narrower.method, wider.method) == ("reweighted", "sampled")
    assert_matches(narrower, lambda s: np.exp(-s / 2))
    assert_matches(wider, np.ones_like, upper=30)


def test_the_mass_that_a_joint_prior_leaves_is_allowed_for():
    # With a flat likelihood, Z is 1 under any prior.
    model = bat.Model(
        lambda: 0.0, {"a": (0, 1), "b": (0, 1)}, log_prior=lambda a, b: np.where(a < b, 0, -np.inf)
    )
    study = bat.sensitivity(model, bat.sample(model, draws=10_000, seed=1), seed=1)
    for variation in study.variations.values():
        assert abs(variation.log_evidence_shift) < 4 * variation.log_evidence_error < 0.1


def test_vectors_and_flat_priors_are_varied_and_a_free_posterior_presses_on_nothing():
    def likelihood(m, v):
        return stats.norm.logpdf(m) + np.sum(stats.norm.logpdf(v))

    model = bat.Model(likelihood, {"m": bat.Flat(), "v": bat.Uniform(-50, 50, size=2)})
    study = bat.sensitivity(model, bat.sample(model, draws=5000, seed=1))
    assert len(study.variations) == 5 and not study.at_bound
    assert all(np.isnan(variation.log_evidence_shift) for variation in study.variations.values())
    assert {shift.name for shift in study.shifts} == {"m", "v[0]", "v[1]"}
    assert not any(shift.is_notable for shift in study.shifts if shift.name != "m")


@pytest.mark.slow
def test_a_wider_range_moves_the_limit_of_the_papers_model_two():
    model = paper_model("II")
    study = bat.sensitivity(
        model, bat.sample(model, draws=20_000, seed=1), priors={"sigma": (0.2, 6)}, seed=1
    )
    (shift,) = (
        shift for shift in study.shifts if (shift.name, shift.quantity) == ("sigma", "95 % lower limit")
    )
    assert (shift.before, shift.after) == pytest.approx((3.55, 4.5), abs=0.1)
    assert shift.is_notable and study.at_bound["sigma"] == "upper"


def test_bad_arguments_are_named(no_events):
    model, result = no_events
    with pytest.raises(bat.InputError, match="not sampled under"):
        bat.sensitivity(model.replace(priors={"s": (0, 9)}), result)
    with pytest.raises(bat.UnknownNameError, match="no parameter 't'"):
        bat.sensitivity(model, result, priors={"t": (0, 1)})
    with pytest.raises(bat.ModelError, match="prior of 's'"):
        bat.sensitivity(model, result, priors={"s": (1, 0)})
