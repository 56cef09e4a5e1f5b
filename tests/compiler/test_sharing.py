"""One compilation serves many data sets, and none of them can tell."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from comparing import check
from likelihood_styles import STYLES
from likelihoods_by_field import BY_FIELD
from scipy import integrate, special, stats

import batcore as bat
from batcore.plugin import Target, term
from batcore.plugin.registry import Backend
from batcore_jax import compile_function, lowering, padding
from batcore_metropolis import sweep

AB = {"a": (), "b": ()}
POINTS = np.array([[0.3, 1.1], [1.2, 0.7], [-0.4, 1.9]])
GRID = np.linspace(-3, 3, 7)


@pytest.fixture
def compilations():
    """The functions that XLA is asked to compile."""
    found = []

    def note(event, seconds, **details):
        found.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.unregister_event_duration_listener(note)


def by_partition(a, b, x):
    partition, rates = np.argsort(x) % 7, np.exp(a * GRID)
    density = b + rates[partition] * stats.norm.pdf(x, a, b)
    return np.log(density).sum() - rates.sum() + np.sum(np.bincount(partition, density, 7) ** 2)


def reductions(a, b, x):
    z = (x - a) / b
    chosen = z[z > -0.5].sum() + np.count_nonzero(z < 1) + np.all(z < 2.5)
    return z.max() - z.min() + np.prod(1 + z / 50) + z.std() + special.logsumexp(z) + chosen


def pieces(a, b, x):
    terms, low = np.zeros(len(x)), x < np.median(x)
    terms[low], terms[~low] = (x[low] - a) ** 2, b * x[~low]
    mixture = special.logsumexp([-((x - a) ** 2), -abs(x) / b], axis=0)
    return terms @ x + mixture.sum() + np.concatenate([a * x, [b], b * x]).mean()


def matrices(a, b, x):
    pairs = np.column_stack([x, x**2])
    smeared = np.trapezoid(np.exp(-b * (x[:, None] - GRID) ** 2), GRID, axis=1)
    normal = stats.multivariate_normal.logpdf(pairs, [a, b], [[2, 0.5], [0.5, 1]])
    return np.sum(pairs @ np.array([a, b]) * smeared + normal + np.interp(x * a, GRID, GRID**2))


def with_a_solver(a, b, x):
    return a * np.sum(x * b) * integrate.quad(lambda t: np.exp(-t * np.array([a, b]))[1], 0, 1)[0]


def in_order(a, b, x):
    z = a * x + b
    return np.cumsum(z)[-1] + np.sum(z[1:] * z[:-1]) + np.median(z) + np.sum(z[::-1] * x)


def agrees(function, count):
    x = np.random.default_rng(count).normal(size=count)
    values, gradients = compile_function(function, AB, {"x": x}, pad=True).gradients(POINTS)

    def plain(points):
        return np.array([function(*point, x) for point in points])

    np.testing.assert_allclose(values, plain(POINTS), rtol=1e-11)
    slopes = [(plain(POINTS + h) - plain(POINTS - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradients, np.transpose(slopes), rtol=1e-5)


@pytest.mark.usefixtures("quick_xla")
@pytest.mark.parametrize(
    "function",
    [
        by_partition,
        reductions,
        pieces,
        *(pytest.param(f, marks=pytest.mark.slow) for f in (matrices, with_a_solver)),
    ],
)
def test_other_numbers_of_events_need_no_compilation_and_get_their_own_values(function, compilations):
    agrees(function, 51)
    compilations.clear()
    for count in (53, 55):
        agrees(function, count)
    assert not compilations


@pytest.mark.usefixtures("quick_xla")
def test_events_whose_order_matters_keep_their_values():
    agrees(in_order, 37)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_xla")
@pytest.mark.parametrize("count", [2, 3, 7, 16, 17, 64, 65])
@pytest.mark.parametrize("function", [by_partition, reductions, pieces, matrices, in_order])
def test_few_events_and_round_numbers_of_them(function, count):
    agrees(function, count)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_xla")
@pytest.mark.parametrize("name", STYLES | BY_FIELD)
def test_padding_changes_no_style(name):
    check(*(STYLES | BY_FIELD)[name], pad=True)


def test_the_sizes_are_few_and_close():
    lengths = np.arange(128, 20_000)
    sizes = np.array([padding.round_size(int(length), True) for length in lengths])
    assert np.all((lengths <= sizes) & (sizes <= 1.25 * lengths))
    assert len({padding.round_size(length, True) for length in range(2, 257)}) == 9


def counts(observed):
    return bat.Model(bat.CountFit(lambda x, s: s + x, [2.0], [observed]), {"s": bat.Gamma(2, 1)})


def test_a_run_is_the_same_whoever_compiled_its_code(compilations):
    def draws(observed):
        return bat.sample(counts(observed), draws=2000, seed=1, search_modes=False)["s"].draws

    def forget():
        lowering._kept_program.cache_clear()
        sweep._kept_scan.cache_clear()

    forget()
    alone = draws(5)
    forget()
    # This count is equal to other constants of the likelihood.
    draws(1)
    assert compilations
    compilations.clear()
    np.testing.assert_array_equal(draws(5), alone)
    assert not compilations


def test_an_unbinned_fit_of_simulated_events_is_compiled_once(compilations):
    fit = bat.UnbinnedFit(lambda x, n, k: n * np.exp(-k * x), [0.5], (0, 1), extended=True)
    model, rng = bat.Model(fit, {"n": (0, 200), "k": (0, 2)}), np.random.default_rng(1)
    fits = [bat.UnbinnedFit(fit.f, rng.random(count), (0, 1), extended=True) for count in (70, 81, 96)]
    for each in fits:
        compilations.clear()
        target = Target(model.replace(likelihood=each))
        assert target.is_compiled
        assert target.log_likelihood(np.array([[80, 0.5]])) == pytest.approx(each(n=80, k=0.5), rel=1e-12)
        assert each is fits[0] or not compilations


def test_each_data_set_is_still_compared_with_its_function():
    def likelihood(data):
        # Compiled code takes log(exp(x)) for x, where NumPy overflows.
        return lambda a: -np.minimum(np.log(np.exp(a * data)), 1e4).sum()

    model = bat.Model(likelihood(np.array([1.0, 2.0])), {"a": (1, 2)})
    assert Target(model.replace(likelihood=likelihood(np.array([1.0, 3.0])))).is_compiled
    with pytest.warns(bat.CompileWarning, match="when compiled"):
        assert not Target(model.replace(likelihood=likelihood(np.array([1.0, 800.0])))).is_compiled


def test_a_changed_custom_derivative_is_not_taken_for_the_old_one():
    for slope in (2.0, 3.0):
        double = jax.custom_jvp(lambda a: 2 * a)
        double.defjvp(lambda a, t, slope=slope: (2 * a[0], slope * t[0]))
        compiled = compile_function(lambda a, double=double: jnp.sum(double(a)), {"a": ()}, {})
        assert compiled.gradients(np.ones((1, 1)))[1] == slope


def test_only_the_latest_programs_are_kept_and_no_data():
    def compiled(length):
        return compile_function(lambda a, x: np.sum(a * x), {"a": ()}, {"x": np.arange(length) / 3})

    first = compiled(1000)
    first.values(np.ones((1, 1)))
    program, (data,) = weakref.ref(first.function.func), map(weakref.ref, jax.tree.leaves(first.function))
    del first
    assert program() is not None
    assert data() is None
    for length in range(2, 2 + lowering.KEPT_PROGRAMS):
        compiled(length)
    gc.collect()
    assert program() is None


def test_a_compiler_that_knows_nothing_of_shared_data_still_serves(monkeypatch):
    class Released:
        def __init__(self, function, shapes, fixed):
            inner = compile_function(function, shapes, fixed)
            self.function = lambda point: inner.function(point)
            self.cost, self.values, self.gradients = inner.cost, inner.values, inner.gradients

    class Registry:
        def of_kind(self, kind):
            return [Backend("released", kind, "released", Released)]

    monkeypatch.setattr(term, "registry", Registry)
    model = bat.Model(lambda x: -x, {"x": (-9, 9)}).replace(likelihood=lambda x: -0.5 * (x - 1) ** 2)
    result = bat.sample(model, draws=4000, seed=1, search_modes=False)
    assert result.info["compiled"]
    assert result["x"].mean == pytest.approx(1, abs=4 / result["x"].ess ** 0.5)
