"""The conformance kit passes what is right, and says what is wrong with what is not."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import batcore as bat
from batcore.model.arguments import arguments_of
from batcore.model.model import parameters_of
from batcore.plugin import Draws, Integral, Optimum, hookimpl, resample
from batcore.plugin.registry import registry
from batcore.testing import check_backend
from batcore.testing.problems import problems
from reference import PROJECT

QUICK = ("minuit", "scipy", "jax", "laplace")
BUNDLED = sorted(
    {b.name for b in registry().backends if (PROJECT / "plugins" / f"batcore_{b.plugin}").is_dir()}
)
SEPARATE = [problem for problem in problems() if not problem.is_mapped]
MAPPED = {problem.name for problem in problems() if problem.is_mapped}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in BUNDLED]
)
def test_every_bundled_backend_passes(name):
    check = check_backend(name)
    assert check.passed, check
    assert {finding.problem for finding in check.findings} >= {p.name for p in SEPARATE} | {"seeding"}
    assert {f.problem for f in check.findings if f.outcome == "declined"} & MAPPED <= {"whole numbers"}, check


@pytest.mark.parametrize("problem", SEPARATE, ids=lambda problem: problem.name)
def test_the_exact_answers_agree_with_quadrature(problem):
    target = bat.plugin.Target(problem.model)
    means, stds, modes = np.array([problem.exact[name] for name in target.names]).T
    ends = np.maximum(means - 12 * stds, target.lower), np.minimum(means + 12 * stds, target.upper)
    # Unequal counts keep the nodes off the constraint's diagonal.
    counts = {1: [2000], 2: [600, 701], 3: [60, 60, 60]}[target.dim]
    axes = [low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in zip(*ends, counts, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, target.dim)
    values = target.log_posterior(grid)
    masses = np.exp(values) * np.prod((ends[1] - ends[0]) / counts)
    shares, prior_mass = masses / masses.sum(), 0.5 if problem.model.log_prior else 1
    assert np.log(masses.sum() / prior_mass) == pytest.approx(problem.log_evidence, abs=1e-3)
    assert shares @ ((grid - means) / stds) == pytest.approx(0, abs=1e-3)
    assert shares @ ((grid - means) / stds) ** 2 == pytest.approx(1, abs=2e-3)
    nearby = modes + 0.01 * stds * np.concatenate([np.eye(target.dim), -np.eye(target.dim)])
    assert target.log_posterior(modes[None])[0] > target.log_posterior(nearby).max()


@pytest.mark.parametrize("problem", [p for p in problems() if p.is_mapped], ids=lambda problem: problem.name)
def test_the_other_exact_answers_agree_with_weighted_prior_draws(problem):
    parameters = parameters_of(problem.model)
    points = parameters.priors.draw(np.random.default_rng(1), 200_000)
    weights = np.exp(
        problem.model.likelihood(
            **arguments_of(problem.model.likelihood).select(parameters.layout.split(points))
        )
    )
    weights /= np.exp(problem.log_evidence)
    means, stds, _ = np.array(list(problem.exact.values())).T
    z = ((points - means + 180) % 360 - 180) / stds
    for terms in (weights - 1, *(weights * z.T), *(weights * (z.T**2 - 1))):
        assert abs(terms.mean()) < 4 * terms.std() / np.sqrt(len(terms))


def resampled(target, rng, log_density):
    """Nearly independent draws from a density of the unconstrained coordinates near the posterior."""
    peak = target.find_peaks(rng)[0]
    t = rng.standard_t(4, (10_000, target.dim))
    z = peak.center + 1.3 * t @ peak.root.T
    log_weights = log_density(z) + 2.5 * np.log1p(t**2 / 4).sum(axis=1)
    picked = resample(np.exp(log_weights - log_weights.max()), 1600, rng.random())
    return target.unconstrained.to_points(z[picked]).reshape(4, -1, target.dim)


def right(target, rng):
    return Draws(resampled(target, rng, target.unconstrained.log_density))


def without_prior(target, rng):
    space = target.unconstrained
    return Draws(
        resampled(target, rng, lambda z: space.log_density(z) - target.log_prior(space.to_points(z)))
    )


def without_jacobian(target, rng):
    return Draws(resampled(target, rng, lambda z: target.log_posterior(target.unconstrained.to_points(z))))


def too_narrow(target, rng):
    points = right(target, rng).points
    return Draws(points + 0.2 * (points.mean(axis=(0, 1)) - points))


def wrong_log_posterior(target, rng):
    points = right(target, rng).points
    return Draws(points, log_posterior=target.log_likelihood(points.reshape(-1, target.dim)).reshape(4, -1))


def laplace_off_by_half(target, rng):
    return Integral(target.find_peaks(rng)[0].log_mass + 0.5, 0.0, approximate=True)


def overconfident(target, rng):
    return Integral(target.find_peaks(rng)[0].log_mass, 1e-3)


@pytest.fixture
def check(offer, monkeypatch):
    """Checks a function. As black boxes the problems need no compiling, which would be most of the time."""
    black_boxes = problems()
    for problem in black_boxes:
        problem.model.compile = False

    def run(function, kind="sampler", mapped=False):
        chosen = [problem for problem in black_boxes if problem.is_mapped == mapped]
        monkeypatch.setattr("batcore.testing.check.problems", lambda: chosen)
        hook = hookimpl(lambda self: {"trial": function})
        bat.register(type("Trial", (), {f"batcore_{kind}s": hook})())
        return check_backend("trial")

    return run


def test_passes_a_right_sampler(check):
    found = check(right)
    assert found and found.passed, found
    assert json.loads(json.dumps(found.to_dict()))["passed"] is True
    assert "<table>" in found._repr_html_()


@pytest.mark.parametrize(
    ("function", "kind", "problem", "quantity"),
    [
        (without_prior, "sampler", "non-flat priors", "mean of mu"),
        (without_jacobian, "sampler", "a mode at a bound", "mean of x"),
        (too_narrow, "sampler", "correlation", "width of x"),
        (lambda target, rng: right(target, np.random.default_rng()), "sampler", "seeding", "the same seed"),
        (lambda target, rng: right(target, np.random.default_rng(1)), "sampler", "seeding", "another seed"),
        (wrong_log_posterior, "sampler", "correlation", "log_posterior"),
        (lambda target, rng: 1 / 0, "sampler", "a black box", "the run"),
        (lambda target, rng, *, start: Optimum(start), "optimizer", "extreme scales", "mode of tiny"),
        (laplace_off_by_half, "integrator", "correlation", "ln Z"),
        (overconfident, "integrator", "a constraint", "ln Z"),
        (lambda target, rng: Integral(0.0, 0.1, ["No idea."]), "integrator", "correlation", "ln Z"),
        (lambda target, rng: Integral(0.0, 100.0), "integrator", "correlation", "ln Z"),
    ],
)
def test_fails_a_wrong_backend_and_says_where(check, function, kind, problem, quantity):
    found = check(function, kind)
    assert not found and not found.passed
    assert f"Failed on {problem}, {quantity}: " in str(found)


def refusing_whole_numbers(target, rng):
    target.require_continuous("This engine")
    return Integral(0.0, 0.1, ["No idea."])


def test_the_later_priors_may_all_be_declined(check):
    found = check(refusing_whole_numbers, "integrator", mapped=True)
    assert found.passed and {f.problem for f in found.findings if f.outcome == "declined"} == MAPPED
    assert "'n' takes whole numbers" in str(found)


@pytest.mark.parametrize(
    ("function", "kind", "failed"),
    [
        (lambda target, rng: Integral(0.0, 0.1), "integrator", MAPPED),
        (lambda target, rng: 1 / 0, "integrator", MAPPED - {"whole numbers"}),
        (lambda target, rng, *, start: Optimum(start), "optimizer", MAPPED - {"whole numbers"}),
        (lambda target, rng: Draws(target.draw_prior(rng, 40).reshape(4, 10, -1)), "sampler", set()),
    ],
    ids=["wrong", "crashing", "idle", "too short"],
)
def test_what_fails_on_the_later_priors(check, function, kind, failed):
    assert {finding.problem for finding in check(function, kind, mapped=True).failures} == failed


def test_a_wrong_name_or_option_is_an_error_and_no_failure():
    with pytest.raises(bat.BackendError, match="Did you mean 'minuit'"):
        check_backend("minuet")
    with pytest.raises(bat.BackendError, match="Did you mean 'nwalkers'"):
        check_backend("emcee", walkers=10)
    with pytest.raises(bat.BackendError, match="Did you mean 'optimizer'"):
        check_backend("minuit", kind="optimiser")


USE_BY_NAME = """
import batcore as bat
model = bat.Model(lambda x: -x, {"x": (0, 50)}, compile=False)
x = bat.sample(model, "elliptical", draws=500, seed=1)["x"]
assert abs(x.mean - 1) < 4 * x.mean_error
"""


@pytest.mark.parametrize(
    "command",
    [
        ["-c", USE_BY_NAME],
        pytest.param(["-m", "pytest", "-q", "test_elliptical.py"], marks=pytest.mark.slow),
    ],
    ids=["by name", "its own test"],
)
def test_the_example_plugin_installs_and_runs(command, tmp_path):
    pytest.importorskip("hatchling")
    source, site = shutil.copytree(PROJECT / "examples" / "plugin", tmp_path / "source"), tmp_path / "site"
    install = ["-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation", "--target"]
    subprocess.run([sys.executable, *install, site, source], check=True)
    shutil.copy(source / "test_elliptical.py", tmp_path)
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    subprocess.run(
        [sys.executable, *command], check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}
    )
