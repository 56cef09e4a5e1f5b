"""What follows a run, on models with dependent, joint, periodic and discrete priors, against exact answers."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, special, stats

import batcore as bat
from exact_results import SHAPE, exact, mixed, result_of
from prior_cases import CASES, passing


def with_evidence(case):
    """The exact draws, with the exact ln Z."""
    result = dataclasses.replace(exact(case), info={"joint_prior": False})
    return result.attach(evidence=bat.evidence(CASES[case].model(log_evidence=CASES[case].log_evidence)))


def log_beta(alpha):
    return special.gammaln(alpha).sum() - special.gammaln(np.sum(alpha))


TRIALS = np.arange(3, 21)
POISSON = np.exp(passing(TRIALS)) * stats.binom.pmf(TRIALS - 3, 17, 0.25)
VON_MISES = 20 * np.exp(0.1j) + 5 * np.exp(-0.3j)
# The case, the new priors, a label with its new mean, and the new ln Z.
CHANGES = {
    "a parent": ("masses", {"m1": (5, 30)}, "m2", 11.25, 0),
    "fractions": (
        "fractions",
        {"p": bat.Dirichlet([2, 2, 3])},
        "p[1]",
        2 / 14,
        np.log(21) + log_beta([7, 2, 5]) - log_beta([2, 2, 3]),
    ),
    "sorted": ("sorted", {"x": bat.Ordered(bat.Beta(2, 1), 3)}, "x[2]", 6 / 7, 0),
    "a tuple": (
        "correlated",
        {("a", "b"): bat.MultivariateNormal([0, 0], [[0.5, 0.4], [0.4, 0.6]])},
        "b",
        0.4 / 1.5,
        stats.norm.logpdf(1, 0, 1.5**0.5),
    ),
    "a circle": (
        "phase",
        {"phi": bat.Periodic(0, 2 * np.pi, stats.vonmises(5, -0.3))},
        "phi",
        np.angle(VON_MISES),
        np.log(special.i0(abs(VON_MISES)) / special.i0(5)),
    ),
    "whole numbers": (
        "trials",
        {"n": stats.binom(17, 0.25, loc=3)},
        "n",
        POISSON @ TRIALS / POISSON.sum(),
        np.log(POISSON.sum()),
    ),
    "no end": ("poisson prior", {"n": stats.poisson(5.5)}, "n", 5.75, stats.poisson.logpmf(3, 2.75)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_reweighting_gives_the_exact_mean_and_evidence(change):
    case, priors, label, mean, log_evidence = CHANGES[change]
    result = with_evidence(case).reweight(priors)
    assert result.converged and abs(result[label].mean - mean) < 4 * result[label].mean_error
    assert abs(result.evidence.log_evidence - log_evidence) < 4 * result.evidence.error + 1e-3


def test_reweighting_moves_the_mode_and_the_bounds_of_what_depends_on_a_change():
    assert exact("fractions").reweight(CHANGES["fractions"][1]).mode["p"] == pytest.approx(
        np.array([6, 1, 4]) / 11, abs=1e-3
    )
    assert exact("phase").reweight(CHANGES["a circle"][1]).mode["phi"] == pytest.approx(
        np.angle(VON_MISES), abs=1e-3
    )
    assert exact("masses").reweight({"m1": (5, 30)})["m2"].bounds == (5, 30)


def test_reweighting_a_hierarchy(tmp_path):
    result = exact("pinned hierarchy")
    result.save(tmp_path / "run.nc")
    for source in (result, bat.load(tmp_path / "run.nc")):
        found = source.reweight({"tau": (0, 1.5)})["tau"]
        kept = result.draws["tau"][result.draws["tau"] < 1.5]
        assert abs(found.mean - kept.mean()) < 1e-3 and found.bounds == (0, 1.5)
    wide = {"theta": bat.StudentT(30, "mu", "tau", size=5)}
    assert result.reweight(wide)["tau"].mean == pytest.approx(1.6, abs=0.05)
    with pytest.raises(bat.InputError, match=r"load\(path, model=model\)"):
        bat.load(tmp_path / "run.nc").reweight(wide)


@pytest.mark.parametrize(
    ("case", "priors"),
    [
        ("masses", {"m2": (5, 50)}),
        ("fractions", {"p": bat.Uniform(0, 1, size=3)}),
        ("sorted", {"x": bat.Uniform(0, 1, size=3)}),
        ("trials", {"n": (3, 20)}),
        ("trials", {"n": bat.Integer(2, 20)}),
        ("phase", {"phi": bat.Periodic(0, 7)}),
        ("pinned hierarchy", {"tau": bat.Integer(1, 4)}),
    ],
)
def test_reweighting_refuses_what_the_draws_do_not_cover(case, priors):
    with pytest.raises(bat.InputError, match="do not cover"):
        exact(case).reweight(priors)


def test_reweighting_refuses_to_open_a_mode_on_a_circle():
    model = bat.Model(
        lambda phi, n: 50 * np.cos(2 * phi) + passing(n),
        {"phi": bat.Periodic(0, 2 * np.pi, stats.vonmises(10)), "n": bat.Integer(3, 20)},
    )
    phi = np.random.default_rng(1).normal(0, 210**-0.5, SHAPE) % (2 * np.pi)
    result = result_of(model, phi=phi, n=exact("trials").draws["n"])
    with pytest.raises(bat.InputError, match=r"near phi=3\.1"):
        result.reweight({"phi": bat.Periodic(0, 2 * np.pi)})


@pytest.mark.parametrize("case", ["masses", "sorted"])
def test_without_data_no_default_variation_changes_the_evidence(case):
    result = exact(case)
    study = bat.sensitivity(result.model, result, seed=1)
    assert len(study.variations) == 3 * len(result.priors) and not study.problems
    for variation in study.variations.values():
        assert abs(variation.log_evidence_shift) < 4 * variation.log_evidence_error


def test_default_variations_have_their_exact_effects():
    result = exact("trials")
    found = bat.sensitivity(result.model, result, seed=1).variations["n tilted up"]
    shift = np.log(np.average(1 + (TRIALS - 2.5) / 18 - 0.5, weights=np.exp(passing(TRIALS))))
    assert abs(found.log_evidence_shift - shift) < 4 * found.log_evidence_error
    mean, _ = found.shifts
    tilted = np.average(TRIALS, weights=np.exp(passing(TRIALS)) * (TRIALS + 6.5))
    assert abs(mean.after - mean.before - (tilted - 6.989)) < 4 * mean.error

    # Tilting the share of the way from 5 to m1 leaves m1 as it was.
    result = exact("masses")
    found = bat.sensitivity(result.model, result, seed=1).variations["m2 tilted up"]
    assert all(abs(s.size) < 0.03 for s in found.shifts if s.name == "m1")
    median = next(s.after for s in found.shifts if (s.name, s.quantity) == ("m2", "median"))
    below = integrate.quad(
        lambda m1: (lambda u: u * (u + 1) / 2)(min((median - 5) / (m1 - 5), 1)) / 45, 5, 50
    )[0]
    assert below == pytest.approx(0.5, abs=4 * 0.5 / 8000**0.5)


@pytest.mark.parametrize(
    "case", ["hierarchy", "pinned hierarchy", "fractions", "correlated", "poisson prior"]
)
def test_every_prior_is_varied_by_default(case):
    result = exact(case)
    study = bat.sensitivity(result.model, result, seed=1)
    assert not study.problems and len(study.variations) == 3 * len(CASES[case].priors)
    assert all(np.isfinite(shift.size) for shift in study.shifts)


def test_sensitivity_has_no_seam():
    on, off = (bat.sensitivity(result.model, result, seed=1) for result in (mixed(0.1), mixed(-3)))
    assert on.at_bound == off.at_bound and "phi" not in on.at_bound
    for first, second in zip(on.variations.values(), off.variations.values(), strict=True):
        assert [s.size for s in first.shifts] == pytest.approx([s.size for s in second.shifts], abs=0.01)
    narrowed = on.variations["phi narrowed"]
    assert abs(narrowed.log_evidence_shift - np.log(2)) < 4 * narrowed.log_evidence_error


def test_sensitivity_to_a_given_tuple():
    _, priors, _, _, log_evidence = CHANGES["a tuple"]
    result = exact("correlated")
    [(label, found)] = bat.sensitivity(result.model, result, priors=priors, seed=1).variations.items()
    assert label.startswith("(a, b) ~ MultivariateNormal") and found.method == "reweighted"
    assert abs(found.log_evidence_shift - (log_evidence + 1.516)) < 4 * found.log_evidence_error + 1e-3


@pytest.mark.slow
def test_sensitivity_samples_again_for_a_wider_range_of_whole_numbers():
    result = exact("trials").reweight({"n": bat.Integer(3, 8)})
    study = bat.sensitivity(result.model, result, priors={"n": bat.Integer(3, 20)}, seed=1)
    [found] = study.variations.values()
    shift = -2.198 - np.log(np.exp(passing(TRIALS[:6])).mean())
    assert (
        found.method == "sampled"
        and abs(found.log_evidence_shift - shift) < 4 * found.log_evidence_error + 1e-3
    )
    [mean] = [shift for shift in found.shifts if shift.quantity == "mean"]
    assert abs(mean.after - 6.989) < 4 * mean.error


def test_cross_validation_has_no_seam_and_sees_a_shift_across_one():
    runs = {"a": mixed(0.1, 1), "b": mixed(0.1, 2), "c": mixed(0.1, 3)}
    assert bat.cross_validate(runs).verdict == "agree"
    assert bat.cross_validate({"a": runs["a"], "b": mixed(0.1, 2, shift=0.05)}).verdict == "disagree"


def test_cross_validation_sees_other_probabilities_of_whole_numbers():
    right = exact("trials")
    other = exact("trials", 2).reweight({"n": bat.Integer(3, 12)})
    other = result_of(right.model, n=other.draws["n"])
    assert bat.cross_validate({"a": right, "b": exact("trials", 2)}).verdict == "agree"
    assert bat.cross_validate({"a": right, "b": other}).verdict == "disagree"


def test_derived_quantities_get_integers_and_angles(tmp_path):
    mixed().save(tmp_path / "run.root")
    for source in (mixed(), bat.load(tmp_path / "run.root")):
        result = source.derive(c=lambda phi: np.cos(phi - 0.1), square=lambda n: (np.arange(21) ** 2)[n])
        assert abs(result["c"].mean - special.i1(20) / special.i0(20)) < 4 * result["c"].mean_error
        assert np.array_equal(result.draws["square"], result.draws["n"] ** 2)
        assert result.mode["square"] == result.mode["n"] ** 2


X = np.arange(12.0)


def test_the_p_value_of_fractions_counts_one_parameter_fewer():
    shapes = np.array([np.ones(12), X, np.cos(X)])
    y = np.array([0.3, 0.3, 0.4]) @ shapes + np.random.default_rng(1).normal(0, 0.1, 12)
    model = bat.Model(bat.GraphFit(lambda x, p: p @ shapes, X, y, 0.1), {"p": bat.Dirichlet([1, 1, 1])})
    chi2 = np.linalg.lstsq((shapes[:2] - shapes[2]).T, y - shapes[2])[1][0] / 0.01
    found = bat.p_value(model, seed=1)
    assert found.dof == 10 and found.dof_corrected == pytest.approx(stats.chi2.sf(chi2, 10), rel=1e-3)


def wave(x, phi, k):
    return np.array([0.5, 1, 2])[k] * np.cos(x - phi)


def wave_model(error):
    y = wave(X, 0.0, 1) + np.random.default_rng(1).normal(0, error, 12)
    return bat.Model(
        bat.GraphFit(wave, X, y, error), {"phi": bat.Periodic(0, 2 * np.pi), "k": bat.Integer(0, 2)}
    ), y


def test_the_p_value_of_a_phase_and_an_index():
    model, y = wave_model(0.3)
    chi2 = np.square((wave(X, np.linspace(-1, 1, 20_001)[:, None], 1) - y) / 0.3).sum(axis=1)
    assert bat.p_value(model, seed=1).value == pytest.approx(stats.chi2.sf(chi2.min(), 12), rel=1e-4)
    # The other amplitudes hold less than a thousandth.
    weights = np.exp(-chi2 / 2) / np.exp(-chi2 / 2).sum()
    phi = np.random.default_rng(1).choice(np.linspace(-1, 1, 20_001), SHAPE, p=weights) % (2 * np.pi)
    found = bat.p_value(
        model, predictive=result_of(model, phi=phi, k=np.ones(SHAPE, int)), ensembles=20_000, seed=1
    )
    assert abs(found.value - weights @ stats.chi2.sf(chi2, 12)) < 4 * found.error


@pytest.mark.slow
def test_calibration_of_a_phase_and_an_index():
    found = bat.calibrate(wave_model(0.5)[0], ensembles=40, seed=1)
    assert found.passed and np.abs(found.pulls["phi"]).max() < 4 and np.isfinite(found.pulls["k"]).all()


@pytest.mark.slow
def test_calibration_of_a_hierarchy():
    fit = bat.GraphFit(lambda x, theta: theta, X[:5], X[:5], 1)
    assert bat.calibrate(bat.Model(fit, CASES["hierarchy"].priors), ensembles=20, seed=1).passed
