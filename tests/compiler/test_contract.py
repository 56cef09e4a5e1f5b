"""What samplers rely on in a compiled function."""

import math
import sys

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, stats

from batcore.plugin import CompileError
from batcore_jax import compile_function, native

x = np.linspace(0, 20, 101)
AB = {"a": (), "b": ()}


def peak(a, b):
    mean = 1 + a * np.exp(-0.5 * (x - 10 * b) ** 2)
    return np.sum(x * np.log(mean) - mean)


@pytest.fixture(scope="module")
def many():
    compiled = compile_function(peak, AB, {})
    points = np.random.default_rng(0).random((20_000, 2))
    return compiled, points, compiled.values(points)


@given(start=st.integers(0, 10_000), count=st.integers(0, 10_000))
def test_a_row_does_not_depend_on_its_batch(many, start, count):
    compiled, points, values = many
    rows = slice(start, start + count)
    np.testing.assert_array_equal(compiled.values(points[rows]), values[rows], strict=True)


def test_function_works_under_jax_transformations(many):
    compiled, points, values = many
    with jax.enable_x64(True):
        scanned = jax.lax.map(jax.vmap(compiled.function), points[:6].reshape(3, 2, 2))
        hessian = np.asarray(jax.jit(jax.hessian(compiled.function))(points[0]))
    np.testing.assert_allclose(np.ravel(scanned), values[:6], rtol=1e-12)
    above, below = (compiled.gradients(points[0] + step * np.eye(2))[1] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(hessian, (above - below) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("module", [np, jnp])
def test_data_are_frozen_and_python_is_not_run_again(module):
    data, calls = np.ones(3), []

    def likelihood(a, scale):
        calls.append(1)
        return scale * module.sum(a * data)

    compiled = compile_function(likelihood, {"a": ()}, {"scale": 2})
    data[:] = 5
    assert [part.tolist() for part in compiled.gradients([[1.0]])] == [[6.0], [[6.0]]]
    assert compile_function(likelihood, {"a": ()}, {"scale": 2}).values([[1.0]]) == 30
    assert calls == []


@pytest.mark.parametrize("module", [np, jnp])
def test_single_precision_data_leave_the_parameters_whole(module):
    data = module.zeros(2, np.float32)
    compiled = compile_function(lambda a: module.sum(a - data), {"a": ()}, {})
    assert compiled.values([[2459000.501]]) == 2 * 2459000.501


def test_nothing_of_the_users_is_changed():
    class Counter:
        def __call__(self, a, b):
            self.last = a
            try:
                buffer[:] = b
            except ValueError:
                return 0.0
            return a * buffer.sum()

    counter, buffer, before = Counter(), np.zeros(2), (jax.config.jax_enable_x64, sys.gettrace())
    assert compile_function(counter, AB, {}).values([[2.0, 3.0]]) == 12
    assert (vars(counter), buffer.tolist()) == ({}, [0, 0])
    assert (jax.config.jax_enable_x64, sys.gettrace()) == before


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda a, b: 0.0 if math.sqrt(a) > 1 else b, [-1.0, 0.0]),
        (lambda a, b: x[int(a)] + b, [101.0, 0.0]),
        (lambda a, b: np.max(x[x > a]) + b, [21.0, 0.0]),
        (lambda a, b: np.nansum(np.linalg.cholesky(a * np.eye(2))), [-1.0, 0.0]),
    ],
)
def test_nan_where_python_raises(function, point):
    with pytest.raises((ValueError, IndexError)):
        function(*point)
    values = compile_function(function, AB, {}).values([point, [2.0, 1.0]])
    np.testing.assert_allclose(values, [np.nan, function(2.0, 1.0)])


def test_truth_values_add_as_their_types_do():
    def likelihood(a, b):
        return ((a > 0) + (b > 0)) + 10 * ((float(a) > 0) + (float(b) > 0))

    assert compile_function(likelihood, AB, {}).values([[1.0, 1.0]]) == likelihood(*np.ones(2)) == 21


def test_no_free_parameters():
    assert compile_function(lambda c: c, {}, {"c": 3}).values(np.empty((2, 0))).tolist() == [3, 3]


def test_no_derivative_is_a_compile_error():
    def halve(a):
        return jax.lax.while_loop(lambda value: value > 1, lambda value: value / 2, a)

    compiled = compile_function(halve, {"a": ()}, {})
    assert compiled.values([[3.0]]) == 0.75
    with pytest.raises(CompileError, match="no derivative"):
        compiled.gradients([[3.0]])


def test_numpyro_model_is_taken_as_it_is():
    numpyro = pytest.importorskip("numpyro")
    from numpyro.infer.util import log_density

    def model():
        numpyro.sample("y", numpyro.distributions.Normal(numpyro.param("a", 0.0)), obs=1.0)

    compiled = compile_function(lambda a: log_density(model, (), {}, {"a": a})[0], {"a": ()}, {})
    np.testing.assert_allclose(compiled.values([[3.0]]), -2 - 0.5 * math.log(2 * math.pi), rtol=1e-14)


def test_models_compile_where_a_long_double_is_a_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    monkeypatch.setattr(np, "clongdouble", np.complex128)

    def likelihood(a, b):
        return peak(a, b) + np.asarray(a * x, np.longdouble).sum() + abs(np.asarray(b, np.clongdouble) + 1j)

    assert compile_function(likelihood, AB, {}).values([[1.0, 2.0]]) == pytest.approx(likelihood(1.0, 2.0))


@pytest.mark.skipif(np.finfo(np.longdouble).bits == 64, reason="A long double is a double here.")
def test_a_wider_long_double_is_declined():
    with pytest.raises(CompileError, match="data of type float"):
        compile_function(lambda a: np.sum(a * x.astype(np.longdouble)), {"a": ()}, {})


def test_a_caught_refusal_of_a_nearly_singular_covariance_is_followed():
    def likelihood(a):
        try:
            return stats.multivariate_normal.logpdf([0, 0], cov=np.diag([1, a]))
        except np.linalg.LinAlgError:
            return -np.inf

    values = compile_function(likelihood, {"a": ()}, {}).values([[1e-9], [1e-11]])
    np.testing.assert_allclose(values, [likelihood(1e-9), likelihood(1e-11)])
    assert values[1] == -np.inf


def test_a_jax_without_the_names_that_we_import_is_declined(monkeypatch):
    monkeypatch.delattr(jax.extend.core, "jaxpr_as_fun")
    for name in ("tracing", "lowering"):
        monkeypatch.delitem(sys.modules, f"batcore_jax.{name}", raising=False)
    with pytest.raises(CompileError, match="this version of JAX"):
        compile_function(peak, AB, {})


def test_jax_code_is_declined_if_its_data_cannot_be_found(monkeypatch):
    monkeypatch.setattr(native, "_constants", lambda closed: [])
    monkeypatch.setattr(native, "_sees_constants", native._sees_constants.__wrapped__)
    with pytest.raises(CompileError, match="internals have changed"):
        compile_function(lambda a: jnp.sum(a * x), {"a": ()}, {})


@pytest.mark.parametrize("kind", ["cubic", "renamed"])
def test_a_table_whose_private_names_mislead_is_declined(kind):
    table = interpolate.interp1d(x, np.sin(x), "cubic")
    table._kind = "linear" if kind == "cubic" else None
    with pytest.raises(CompileError, match="interp1d"):
        compile_function(lambda a: table(a), {"a": ()}, {})


def test_a_nan_in_a_long_array_is_its_maximum():
    grid = np.linspace(0, 1, 10_000)
    compiled = compile_function(lambda a: np.max(np.sqrt(grid - a)), {"a": ()}, {})
    np.testing.assert_allclose(compiled.values([[0.0], [0.5]]), [1, np.nan])


@pytest.mark.parametrize("bound", [np.maximum, np.minimum])
def test_a_bound_on_a_long_array_keeps_its_nan(bound):
    grid = np.linspace(0, 1, 30_000)
    compiled = compile_function(lambda a, b: bound(np.log(grid + a), b).sum(), AB, {})
    assert np.isnan(compiled.values(np.array([[-0.5, -1], [0.5, -1]]))).tolist() == [True, False]
