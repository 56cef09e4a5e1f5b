"""The moves that are ours leave exact draws exact, and do move them."""

import functools

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.plugin import StudentMixture, Target
from engines.checking import assert_matches
from reference import exact_answers, paper_model

emcee = pytest.importorskip("emcee")
pytest.importorskip("dynesty")

# A correct move fails one such comparison in 10,000.
RAREST = 1e-4
CENTERS, RADII, DIM = np.array([0.3, 0.75]), np.array([0.25, 0.18]), 4
SHARE = RADII[1] ** DIM / np.sum(RADII**DIM)


def in_two_balls(rng, n, share=SHARE):
    ball, normal = (rng.random(n) < share).astype(int), rng.standard_normal((n, DIM))
    lengths = RADII[ball] * rng.random(n) ** (1 / DIM) / np.linalg.norm(normal, axis=1)
    return CENTERS[ball, None] + lengths[:, None] * normal


def reach(u):
    """Each point's distance from each centre, in radii."""
    return np.linalg.norm(u[:, None] - CENTERS[:, None], axis=2) / RADII


def walk_in_two_balls(points):
    from batcore_dynesty.slices import Walk

    return Walk(lambda u: -reach(u).min(axis=1), -1.0, points)


def assert_uniform_in_two_balls(points):
    assert stats.binomtest(int(reach(points).argmin(axis=1).sum()), len(points), SHARE).pvalue > RAREST
    assert stats.kstest(reach(points).min(axis=1) ** DIM, "uniform").pvalue > RAREST


@pytest.mark.parametrize(("share", "width"), [(SHARE, 1), (0.7, 1), (0, 1), (0, 0.5)])
def test_dynestys_jump_keeps_points_uniform_however_the_other_live_points_lie(share, width):
    rng = np.random.default_rng(1)
    before, others = in_two_balls(rng, 5000), 0.3 + width * (in_two_balls(rng, 200, share) - 0.3)
    walk_in_two_balls(points := before.copy()).jump(rng, np.vstack([before, others]))
    assert (points != before).any(axis=1).mean() > 0.3
    assert_uniform_in_two_balls(points)


def test_dynestys_jump_does_not_learn_from_the_points_that_it_moves():
    """If it did, the points would gather where the mixture has few live points to go by."""
    rng, ends = np.random.default_rng(1), []
    for _ in range(300):
        live = in_two_balls(rng, 32)
        walk_in_two_balls(points := live[:16].copy()).jump(rng, live)
        ends.append(points)
    assert_uniform_in_two_balls(np.concatenate(ends))


@pytest.mark.parametrize("length", [0.0005, 0.1, 1])
def test_slices_keep_points_uniform(length):
    rng = np.random.default_rng(1)
    walk = walk_in_two_balls(points := in_two_balls(rng, 3000))
    for _ in range(3):
        walk.slice(rng, length * rng.standard_normal(points.shape))
    assert np.array_equal(walk.values, -reach(points).min(axis=1))
    assert_uniform_in_two_balls(points)


@pytest.mark.parametrize("kind", ["jump", "default", "three parts"])
def test_emcees_moves_keep_the_posterior_in_every_kind_of_coordinate(kind):
    from batcore_emcee.coordinates import Coordinates
    from batcore_emcee.ensembles import Ensembles, weighted_moves

    priors = {"a": (0, 1), "b": bat.Flat(lower=0), "c": bat.Exponential(2), "d": bat.Beta(2, 3)}
    exact = [stats.beta(2, 1), stats.expon(), stats.expon(0, 2), stats.beta(2, 3)]
    space = Coordinates(Target(bat.Model(lambda a, b, c, d: np.log(a) - b, priors)))
    rng, shape = np.random.default_rng(1), (20, 150, 4)
    before = space.from_points(np.stack([one.rvs(shape[:2], random_state=rng) for one in exact], axis=2))
    peaks = StudentMixture(np.array([0.8, 0.2]), np.outer([-0.5, 1], np.ones(4)), np.array([np.eye(4)] * 2))
    moves = {
        "jump": emcee.moves.MHMove(functools.partial(space.jump, peaks)),
        "default": None,
        "three parts": emcee.moves.StretchMove(nsplits=3),
    }[kind]
    ensembles = Ensembles(space.log_density, shape, weighted_moves(moves))
    after = ensembles.advance(rng, before, space.log_density(before), 20, 1)[0][:, -1]
    assert (after != before).any(axis=2).mean() > 0.3
    for values, one in zip(space.to_points(after).reshape(-1, 4).T, exact, strict=True):
        assert stats.kstest(values, one.cdf).pvalue > RAREST


@pytest.mark.slow
@pytest.mark.parametrize("label", ["III", "IV"])
def test_dynesty_weighs_the_modes_of_the_papers_models(label):
    result, exact = bat.sample(paper_model(label), "dynesty", seed=1), exact_answers(label)
    assert_matches(result["mu"], exact["marginals"]["mu"]["mean"], exact["marginals"]["mu"]["std"])
    assert abs(result.evidence.log_evidence - exact["log_evidence"]) < 4 * result.evidence.error
