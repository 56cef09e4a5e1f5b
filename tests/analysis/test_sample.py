import warnings

import numpy as np
import pytest

import batcore as bat
from batcore.plugin import Draws


def normal(**keywords):
    return bat.Model(lambda x: -0.5 * x**2, {"x": (-9, 9)}, **keywords)


def two_peaks(x):
    return np.logaddexp(np.log(0.3) - 0.5 * (x + 20) ** 2, np.log(0.7) - 0.5 * (x - 20) ** 2)


def peak_sampler(right_share):
    def sampler(target, rng, *, chains=4, draws=2000):
        return Draws(rng.normal(np.where(rng.random((chains, draws, 1)) < right_share, 20, -20)))

    return sampler


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("share", "message"),
    [(0, "No chain visited.*x=19.9.*70 %"), (1, "No chain visited.*x=-19.9.*30 %"), (0.5, "The chains put")],
)
def test_chains_that_agree_on_the_wrong_modes_have_not_converged(offer, share, message, compile):
    offer(biased=peak_sampler(share))
    model = bat.Model(two_peaks, {"x": (-50, 50)}, compile=compile)
    with pytest.warns(bat.ConvergenceWarning, match=rf'{message}.*backend="auto"'):
        result = bat.sample(model, "biased", seed=1)
    assert result["x"].r_hat < 1.01 and result.mode["x"] == pytest.approx(20, abs=1e-3)
    assert bat.sample(model, "biased", seed=1, search_modes=False).converged


def plateau(level):
    """A standard normal in x and y. Far less likely, x is anywhere; no mode marks that."""
    return bat.Model(
        lambda x, y: np.logaddexp(-0.5 * x**2, np.log(level)) - 0.5 * y**2, {"x": (-200, 200), "y": (-9, 9)}
    )


def plateau_sampler(share):
    def sampler(target, rng, *, chains=4, draws=25_000):
        points = rng.normal(size=(chains, draws, 2))
        is_far = rng.random((chains, draws)) < share
        points[is_far, 0] = rng.uniform(-200, 200, is_far.sum())
        target.count(500_000)
        return Draws(points)

    return sampler


@pytest.mark.parametrize(("level", "is_problem"), [(3e-4, True), (1e-6, False), (3e-8, False)])
def test_a_light_region_that_would_widen_the_rms_is_reported(offer, recwarn, level, is_problem):
    share = 1 / (1 + np.sqrt(2 * np.pi) / (400 * level))
    widening = 100 * (np.sqrt(1 - share + share * 200**2 / 3) - 1)
    offer(near=plateau_sampler(0))
    result = bat.sample(plateau(level), "near", seed=1)
    (text,) = result.problems if is_problem else result.notes
    assert result.converged != is_problem and len(recwarn) == is_problem and "far out in x" in text
    assert result["y"].moments_reliable and not result["x"].moments_reliable
    assert result["x"].std_error == pytest.approx(widening / 100, rel=0.15, abs=0.005)
    assert float(text.split("by about ")[1].split()[0]) == pytest.approx(widening, rel=0.15, abs=0.5)


def test_a_light_region_that_the_draws_hold_raises_no_alarm(offer):
    offer(whole=plateau_sampler(1 / (1 + np.sqrt(2 * np.pi) / 400e-5)))
    result = bat.sample(plateau(1e-5), "whole", seed=1)
    assert result.converged and not result.notes


def test_modes_that_are_weighed_rightly_or_hold_nothing_raise_no_alarm(offer):
    offer(right=peak_sampler(0.7), single=peak_sampler(1))
    light = bat.Model(
        lambda x: np.logaddexp(-7 - 0.5 * (x + 20) ** 2, -0.5 * (x - 20) ** 2),
        {"x": (-50, 50)},
        compile=False,
    )
    for seed in range(10):
        assert bat.sample(bat.Model(two_peaks, {"x": (-50, 50)}, compile=False), "right", seed=seed).converged
        assert bat.sample(light, "single", seed=seed).converged


def test_few_draws_are_a_problem_and_more_only_a_note(offer):
    offer(exact=lambda target, rng, *, draws: Draws(rng.normal(size=(2, draws, 1))))
    with pytest.warns(bat.ConvergenceWarning, match="too few effective draws"):
        bat.sample(normal(compile=False), "exact", draws=20, seed=1)
    assert "More draws are advised" in bat.sample(normal(compile=False), "exact", draws=120, seed=1).summary()


@pytest.mark.parametrize("draws", [1, 3, 9])
def test_a_tiny_run_still_prints(draws):
    with pytest.warns(bat.ConvergenceWarning):
        assert "NOT CONVERGED" in bat.sample(normal(compile=False), draws=draws, seed=1).summary()


def test_without_a_seed_one_is_recorded_that_repeats_the_run():
    first = bat.sample(normal(), draws=3000)
    assert np.array_equal(
        first.draws["x"], bat.sample(normal(), draws=3000, seed=first.info["seed"]).draws["x"]
    )


def test_thin_keeps_every_nth_draw():
    whole, thinned = (bat.sample(normal(), draws=5500, thin=thin, seed=1) for thin in (1, 7))
    assert np.array_equal(thinned.draws["x"], whole.draws["x"][:, ::7])
    assert np.array_equal(thinned.log_posterior, whole.log_posterior[:, ::7])


@pytest.mark.parametrize("backend", ["metropolis", "mixture", "whole"])
def test_ess_runs_until_there_are_enough_and_not_much_longer(offer, backend):
    offer(whole=lambda target, rng, *, draws=100: Draws(rng.normal(size=(4, draws, 1))))
    assert 10_000 <= bat.sample(normal(), backend, ess=10_000, seed=1)["x"].ess < 20_000


def test_ess_gives_up_at_draws_or_on_stuck_chains_and_says_so(offer):
    assert "short of the 1,000,000" in bat.sample(normal(), ess=1e6, draws=3000, seed=1).summary()

    def stuck(target, rng, *, draws=1):
        while True:
            yield Draws(
                rng.normal([[[-2]], [[2]]], 0.1, (2, 100_000, 1)), log_posterior=np.zeros((2, 100_000))
            )

    offer(stuck=stuck)
    with pytest.warns(bat.ConvergenceWarning):
        assert "short of" in bat.sample(normal(compile=False), "stuck", ess=1000, seed=1).notes[-1]


def test_max_time_stops_with_what_there_is():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bat.ConvergenceWarning)
        result = bat.sample(normal(compile=False), "mixture", draws=10**7, max_time=1.0, seed=1)
    assert result.info["stopped"] == "max_time" and 0 < result.draws["x"].shape[1] < 10**7


def test_a_run_stopped_while_tuning_is_not_trusted():
    with pytest.warns(bat.ConvergenceWarning, match="still tuning"):
        result = bat.sample(normal(compile=False), max_time=1e-6, seed=1)
    assert "NOT CONVERGED" in result.summary()


def test_callback_sees_every_draw_by_name_and_can_stop_the_run():
    seen = []
    whole = bat.sample(normal(), draws=2500, seed=1, callback=lambda block: seen.append(block["x"]))
    assert np.array_equal(np.concatenate(seen, axis=1), whole.draws["x"])
    stopped = bat.sample(normal(), seed=1, callback=lambda block: True)
    assert stopped.info["stopped"] == "callback" and np.array_equal(stopped.draws["x"], seen[0])


def test_progress_shows_when_asked_and_not_in_a_pipe(capsys):
    bat.sample(normal(compile=False), draws=1000, seed=1)
    assert capsys.readouterr() == ("", "")
    bat.sample(normal(compile=False), draws=1000, seed=1, progress=True)
    assert "metropolis" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("start", "expected"),
    [({"x": 1}, [1, 1]), ({"x": [1, 2, 3]}, [1, 2, 3]), ([{"x": 1}, {"x": -1}], [1, -1])],
)
def test_forms_of_start(offer, start, expected):
    given = []

    def sampler(target, rng, *, chains=2, start=None):
        given.append(start)
        return Draws(rng.normal(size=(chains, 1000, 1)))

    offer(spy=sampler)
    result = bat.sample(normal(compile=False), "spy", start=start, seed=1)
    assert given[0][:, 0].tolist() == expected
    bat.sample(normal(compile=False), "spy", start=result, seed=1)
    assert np.isin(given[1], result.draws["x"]).all()


def test_start_finds_a_region_too_small_for_prior_draws():
    model = bat.Model(lambda x: 0.0 if abs(x - 3) < 1e-9 else -np.inf, {"x": (-9, 9)})
    x = bat.sample(model, start={"x": 3}, draws=5000, seed=1)["x"]
    assert abs(x.std - 1e-9 / np.sqrt(3)) < 4 * x.std_error


def test_a_nan_that_the_screening_missed_is_reported():
    model = bat.Model(lambda x: -0.5 * (x / 1e-4) ** 2 + 0 * np.sqrt(abs(x) - 5e-5), {"x": (-9, 9)})
    with pytest.warns(bat.ConvergenceWarning, match="rejected because the likelihood was NaN"):
        assert bat.sample(model, draws=50_000, seed=1).info["nan_rejections"] > 0


def test_walkers_are_put_in_a_row_so_that_their_correlation_shows(offer):
    def ensemble(target, rng):
        walkers = rng.normal(size=(4, 1, 20, 1)) + rng.normal(0, 0.01, (4, 100, 20, 1))
        return Draws(walkers.reshape(4, -1, 1), walkers=20)

    offer(ensemble=ensemble)
    with pytest.warns(bat.ConvergenceWarning):
        assert bat.sample(normal(compile=False), "ensemble", seed=1)["x"].ess < 150


def test_weighted_draws_are_resampled_without_gaining_ess(offer):
    def weighted(target, rng, *, draws=None):
        points = rng.uniform(-9, 9, (4, 2000, 1))
        return Draws(points, weights=np.exp(-0.5 * points[..., 0] ** 2))

    offer(weighted=weighted)
    result = bat.sample(normal(compile=False), "weighted", draws=20_000, seed=1)
    assert (
        result.draws["x"].shape == (4, 20_000)
        and result["x"].ess <= 1.001 / np.square(result.weighted.weights).sum()
    )
    assert abs(result.draws["x"].std() - 1) < 4 * result["x"].std_error


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"chains": 2.5}, "chains must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"ess": -1}, "ess must be a positive"),
        ({"draws": 10**13}, "GB of memory"),
        ({"start": {"y": 1}}, "'y', which is no parameter"),
        ({"start": {"x": 10}}, "outside its prior's range"),
        ({"start": {"x": [1, 2]}, "chains": 3}, "each of the 3 chains"),
        ({"workers": 2, "executor": object()}, "not both"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_bad_arguments_are_refused_at_once(keywords, message):
    with pytest.raises(bat.InputError, match=message):
        bat.sample(normal(), **keywords)
