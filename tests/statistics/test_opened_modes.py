"""A wider prior may open a mode where no draw lies, which weights cannot show."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.plugin import Draws


def two_peaks(at=12.0, width=0.5, height=3.0):
    return lambda x: np.logaddexp(-2 * x**2, height - 0.5 * ((x - at) / width) ** 2)


def first_mode(offer, likelihood, priors, width=5**-0.5):
    """Exact draws of the posterior under the old prior."""
    offer(exact=lambda target, rng: Draws(rng.normal(0, width, (4, 2000, target.dim))))
    return bat.sample(bat.Model(likelihood, priors, compile=False), "exact", seed=1, search_modes=False)


@pytest.mark.parametrize(
    ("likelihood", "prior"),
    [
        (two_peaks(), bat.Normal(0, 20)),
        (two_peaks(width=0.02, height=6), bat.Normal(0, 20)),
        (two_peaks(height=7), bat.Cauchy(0, 1)),
        (two_peaks(at=-40), bat.Flat()),
    ],
)
def test_reweighting_refuses_a_prior_that_opens_a_mode(offer, likelihood, prior):
    result = first_mode(offer, likelihood, {"x": bat.Normal(0, 1)})
    with pytest.raises(bat.InputError, match=r"near x=(11\.9|12|-40|-39\.9).*none of them lies"):
        result.reweight({"x": prior})


def test_the_other_parameters_may_have_to_move_too(offer):
    def likelihood(y, x):
        return np.logaddexp(-2 * x**2 - 2.5 * y**2, 3 - 2 * (x - 12) ** 2 - 50 * (y - 7) ** 2)

    result = first_mode(offer, likelihood, {"y": (-10, 10), "x": bat.Normal(0, 1)})
    with pytest.raises(bat.InputError, match="near y=7"):
        result.reweight({"x": bat.Normal(0, 20)})


@pytest.mark.parametrize("prior", [bat.Normal(0, 20), bat.Flat()], ids=repr)
def test_a_wider_prior_that_opens_nothing_heavy_is_reweighted(offer, prior):
    result = first_mode(offer, two_peaks(height=-7), {"x": bat.Normal(0, 1)})
    wider = result.reweight({"x": prior})
    assert abs(wider["x"].std - 0.5) < 4 * wider["x"].std_error and len(wider.notes) == 1
    assert "cannot be ruled out" in dataclasses.replace(result, model=None).reweight({"x": prior}).notes[-1]


@pytest.mark.parametrize(("old", "new"), [((-3, 3), (-20, 20)), (bat.Normal(0, 1), bat.Normal(0, 1000))])
def test_sensitivity_finds_the_second_heavier_mode(old, new):
    model = bat.Model(two_peaks(), {"x": old})
    study = bat.sensitivity(model, bat.sample(model, draws=5000, seed=1), priors={"x": new}, seed=1)
    (median,) = (shift for shift in study.shifts if shift.quantity == "median")
    heavy = 1 / (1 + np.exp(-3))
    assert not study.problems and abs(median.after - stats.norm(12, 0.5).isf(0.5 / heavy)) < 4 * median.error


def test_modes_that_no_sampler_can_weigh_are_a_problem(offer):
    result = first_mode(offer, two_peaks(at=-40, height=0), {"x": bat.Normal(0, 1)})
    model = bat.Model(result.model.likelihood, result.priors)
    with pytest.warns(bat.ConvergenceWarning, match="chains disagree"):
        bat.sensitivity(model, result, priors={"x": bat.Flat()}, backend="metropolis", seed=1)
