"""An earlier posterior as the next prior."""

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.model.model import parameters_of
from reference import CURVES, RANGES, data_file, exact_answers

DRAWS = 4000


def result_of(bounds=None, **draws):
    chains = {name: values.reshape(4, -1, *values.shape[1:]) for name, values in draws.items()}
    return bat.Result.from_draws(chains, bounds=bounds)


def normal(*shape):
    return np.random.default_rng(1).normal(size=(DRAWS, *shape))


def measured(value, error, prior, **keywords):
    constant = np.log(error * np.sqrt(2 * np.pi))
    return bat.Model(lambda x: -0.5 * ((x - value) / error) ** 2 - constant, {"x": prior}, **keywords)


def halves(data):
    columns = np.loadtxt(data_file(data, "txt"), unpack=True)
    return [bat.GraphFit(CURVES["I"], *columns[:, start::2]) for start in (0, 1)]


@pytest.mark.parametrize("data", ["spectrum", pytest.param("drawn_spectrum", marks=pytest.mark.slow)])
def test_odd_rows_and_then_even_rows_give_the_posterior_and_evidence_of_all(data, tmp_path):
    (odd, even), exact = halves(data), exact_answers("I", data)
    first = bat.sample(bat.Model(odd, RANGES["I"]), "mixture", seed=1)
    first.save(tmp_path / "first.nc")
    prior = bat.load(tmp_path / "first.nc").as_prior("A", "B", "C")
    model = bat.Model(even, {("A", "B", "C"): prior}, compile=True)
    second = bat.sample(model, "mixture", draws=3000, seed=1)
    assert second.converged
    # The error of a density that is fitted to 20,000 draws, about two standard deviations out.
    of_prior = 3 / np.sqrt(20_000)
    both = first.evidence.log_evidence + second.evidence.log_evidence
    error = np.linalg.norm([first.evidence.error, second.evidence.error, of_prior])
    assert abs(both - exact["log_evidence"]) < 4 * error
    for name, known in exact["marginals"].items():
        found, slack = second[name], of_prior * known["std"]
        assert abs(found.mean - known["mean"]) < 4 * np.hypot(found.mean_error, slack)
        assert abs(found.std - known["std"]) < 4 * np.hypot(found.std_error, slack)
    second.save(tmp_path / "second.nc")
    assert repr(bat.load(tmp_path / "second.nc").priors["B"]) == "as_prior('A', 'B', 'C')[1]"
    assert bat.load(tmp_path / "second.nc", model=model).model is model


SHAPES = {
    "piled at a bound": stats.expon(),
    "flat": stats.uniform(2, 3),
    "over decades": stats.lognorm(3),
    "long tails": stats.t(2, 1e9, 1e-3),
    "endless at a bound": stats.beta(3, 0.5),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_one_name_has_the_density_and_the_bounds_of_its_draws(shape):
    exact, levels = SHAPES[shape], np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    prior = result_of({"x": exact.support()}, x=exact.rvs(DRAWS, random_state=1)).as_prior("x")
    assert (prior.shape, prior.lower, prior.upper) == ((), *exact.support())
    errors = np.sqrt(levels * (1 - levels) / DRAWS)
    assert np.all(np.abs(prior.cdf(exact.ppf(levels)) - levels) < 4.5 * errors)
    grid = prior.quantile(np.linspace(0.01, 0.99, 2000))
    assert np.trapezoid(np.exp(prior.log_density(grid)), grid) == pytest.approx(0.98, abs=2e-3)


@pytest.mark.slow
def test_a_pile_at_a_bound_keeps_its_mode_and_gives_the_joint_limit():
    """No event, twice: exp(−s) and then exp(−4s)."""
    prior = result_of({"s": (0, None)}, s=stats.expon.rvs(size=DRAWS, random_state=1)).as_prior("s")
    model = bat.Model(lambda s: -4 * s, {"s": prior}, compile=False)
    result = bat.sample(model, "mixture", draws=2000, seed=1)
    # A fifth of the earlier draws are left under the new likelihood.
    error = np.hypot(result["s"].quantile_error(0.9), 0.6 / np.sqrt(DRAWS / 5))
    assert result.converged and abs(result["s"].upper_limit(0.9) - np.log(10) / 5) < 4 * error
    assert abs(result.evidence.log_evidence + np.log(5)) < 4 / np.sqrt(DRAWS / 5)
    assert bat.find_mode(model, seed=1).values["s"] < 1e-3


@pytest.fixture(scope="module")
def two_modes():
    """A fifth of the mass is at (6, −6). In both modes y follows x, and y has a bound."""
    z, is_far = normal(2), np.random.default_rng(2).random(DRAWS) < 0.2
    x, y = z[:, 0] * 0.5 + 6 * is_far, 0.4 * z[:, 0] + 0.3 * z[:, 1] - 6 * is_far
    return result_of({"y": (-20, 20)}, x=x, y=y).as_prior("x", "y")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["mixture", "dynesty"])
def test_two_modes_keep_their_shares_and_their_gap(two_modes, backend):
    model = bat.Model(lambda x: -0.5 * ((x - 6) / 4) ** 2, {("x", "y"): two_modes}, compile=True)
    result = bat.sample(model, backend, seed=1).derive(far=lambda x: x > 3)
    exact = 0.2 / (0.2 + 0.8 * np.exp(-18 / 16.25))
    assert abs(result["far"].mean - exact) < 4 * np.hypot(result["far"].mean_error, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["metropolis", "emcee", "nuts", "numpyro", "pymc", "dynesty"])
def test_every_engine_takes_it(backend):
    z = normal(2)
    prior = result_of({"y": (0, None)}, x=z[:, 0] + abs(z[:, 1]), y=abs(z[:, 1])).as_prior("x", "y")
    result = bat.sample(bat.Model(lambda y: -1.5 * y**2, {("x", "y"): prior}, compile=True), backend, seed=1)
    error = np.hypot(result["x"].mean_error, (2 / DRAWS) ** 0.5)
    assert result.converged and abs(result["x"].mean - (2 * np.pi) ** -0.5) < 4 * error


@pytest.mark.slow
def test_a_cut_vector_is_normalised_and_its_draws_follow_its_density():
    z = normal(2)
    draws = np.column_stack([stats.norm.cdf(z[:, 0]), stats.norm.cdf(z[:, 0] + z[:, 1]) ** 2])
    prior = result_of({"v": (0, 1)}, v=draws).as_prior("v")
    nodes = (np.arange(500) + 0.5) / 500
    grid = np.stack(np.meshgrid(nodes**3, nodes**3), axis=-1).reshape(-1, 2)
    masses = np.exp(prior.log_density(grid)) * np.prod(3 * grid ** (2 / 3), axis=1) / len(grid)
    assert masses.sum() == pytest.approx(1, abs=0.01)
    drawn = parameters_of(bat.Model(lambda v: 0.0, {"v": prior})).priors.draw(
        np.random.default_rng(1), 20_000
    )
    for figure in (lambda v: v[:, 0], lambda v: v[:, 1], lambda v: v[:, 0] * v[:, 1]):
        exact = np.average(figure(grid), weights=masses)
        assert abs(figure(drawn).mean() - exact) < 4 * figure(drawn).std() / np.sqrt(len(drawn))


@pytest.mark.parametrize(
    "verb", [bat.find_mode, *(pytest.param(v, marks=pytest.mark.slow) for v in (bat.sample, bat.evidence))]
)
def test_a_posterior_beyond_the_earlier_draws_is_a_problem(verb):
    prior = result_of(x=normal()).as_prior("x")
    for value, error in ((1, 0.001), (2, 1)):
        assert verb(measured(value, error, prior), seed=1).converged
    with pytest.warns(bat.ConvergenceWarning, match=r"as_prior\('x'\) had fewer than 5 effective"):
        verb(measured(8, 1, prior), seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::batcore.errors.ConvergenceWarning")
def test_a_black_box_resumes_on_workers_but_not_with_another_earlier_run(tmp_path):
    def run(draws, earlier, **keywords):
        model = measured(1, 1, result_of(x=earlier).as_prior("x"), compile=False)
        return bat.sample(model, "emcee", chains=2, draws=draws, warmup=20, seed=1, **keywords)

    whole = run(640, normal())
    run(320, normal(), checkpoint=tmp_path / "run")
    resumed = run(640, normal(), checkpoint=tmp_path / "run", workers=2)
    assert np.array_equal(whole.draws["x"], resumed.draws["x"])
    with pytest.raises(bat.BatError, match="prior"):
        run(960, normal() + 0.1, checkpoint=tmp_path / "run")


def test_a_gap_between_modes_and_a_shift_among_many_are_unknown(two_modes):
    assert two_modes.log_density([3, -3]) < two_modes.log_density([6, -6]) - 20
    assert two_modes._map.unknown_share(np.array([[3.0, -3.0]])) == 1
    many, new = result_of(v=normal(20)).as_prior("v")._map, np.random.default_rng(2).normal(size=(2000, 20))
    assert many.unknown_share(new) < 0.05 and many.unknown_share(new / 2 + 3.5 * np.eye(20)[0]) > 0.5


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ((), "one name or more"),
        (("a", "a"), "twice"),
        (("aa",), "Did you mean 'a'"),
        (("a", "p"), r"equal shapes.*'p\[0\]'"),
        (("a", "phi"), "'phi', which is periodic"),
        (("n",), "'n' .* whole numbers"),
        (("p[0]", "p[1]"), r"Dirichlet.* between 'p\[0\]' and 'p\[1\]'"),
        (("low", "high"), "Ordered.* between 'low' and 'high'"),
        (("a", "p[0]", "twice"), "'a', 'twice' fix each other"),
    ],
)
def test_what_has_no_smooth_density_is_refused_by_name(names, message):
    priors = {"a": (0, 1), "phi": bat.Periodic(0, 1), "n": bat.Integer(0, 5), "p": bat.Dirichlet([1, 1, 1])}
    model = bat.Model(lambda **all: 0.0, priors | {("low", "high"): bat.Ordered((0, 1), 2)})
    space = parameters_of(model)
    draws = space.layout.split(space.priors.draw(np.random.default_rng(1), 400)[None])
    result = bat.Result(draws | {"twice": 2 * draws["a"]}, priors=model.priors)
    with pytest.raises(bat.BatError, match=message):
        result.as_prior(*names)


def test_swapped_names_and_too_few_draws_are_refused(two_modes):
    with pytest.raises(bat.ModelError, match="another order"):
        bat.Model(lambda x, y: 0.0, {("y", "x"): two_modes})
    with pytest.raises(bat.InputError, match="needs 100 effective draws"):
        result_of(x=normal()[:40]).as_prior("x")
