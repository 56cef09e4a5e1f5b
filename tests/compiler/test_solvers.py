"""Compiled solvers against SciPy's, and what a run does when they differ."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import integrate, optimize
from solver_styles import STYLES

import batcore as bat
from batcore.errors import CompileWarning, LikelihoodError
from batcore.plugin import CompileError, Target, term
from batcore_jax import compile_function
from batcore_jax.solvers import equations, integrals
from batcore_jax.solvers.tightening import tightened

POINTS = np.random.default_rng(1).uniform(0.5, 1.5, (6, 2))
QUICK = ("ode_dense_output", "quad_with_points", "root_brentq_among_many", "loop_that_returns")
TIMES = np.linspace(0.5, 6, 12)


def compiled(function):
    return compile_function(function, {"a": (), "b": ()}, {})


def tightly(function, points):
    with tightened(), warnings.catch_warnings(action="ignore"):
        return np.array([function(*point) for point in points])


@pytest.mark.usefixtures("quick_xla")
@pytest.mark.parametrize("name", QUICK)
def test_values(name):
    np.testing.assert_allclose(
        compiled(STYLES[name]).values(POINTS), tightly(STYLES[name], POINTS), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", STYLES)
def test_values_and_gradients(name):
    function, fast = STYLES[name], compiled(STYLES[name])
    values, gradients = fast.gradients(POINTS)
    np.testing.assert_allclose(values, tightly(function, POINTS), rtol=2e-6, atol=1e-6)
    # A longer step would land on another of many roots.
    step = 1e-8 if "many" in name else 1e-4
    slopes = [
        (tightly(function, POINTS + h) - tightly(function, POINTS - h)) / (2 * step) for h in step * np.eye(2)
    ]
    np.testing.assert_allclose(gradients, np.transpose(slopes), rtol=1e-3, atol=1e-4)
    assert fast.gradients(POINTS[3:4])[0] == values[3]


def test_the_rule_is_exact_to_the_degree_of_kronrod():
    powers = integrals.NODES ** np.arange(32)[:, None]
    np.testing.assert_allclose(powers @ integrals.WEIGHTS, 1 / np.arange(1, 33), rtol=1e-13)
    np.testing.assert_allclose(powers[:20] @ integrals.DIFFERENCES, 0, atol=1e-14)


def endless(a, b):
    while a > 1e-9:
        a = a * b
    return 1.0


FAILING = {
    # Each hides its NaN behind `max`, and fails for b = 2 alone.
    "divergent": lambda a, b: max(1, integrate.quad(lambda x: x**-b, 0, a)[0]),
    "endless": endless,
    "exploding": lambda a, b: max(1, integrate.odeint(lambda y, t: b * y**2, a, [0, 1])[1, 0]),
    "no root": lambda a, b: max(1, optimize.fsolve(lambda x: x**2 + b - a, 2)[0]),
    "no crossing": lambda a, b: max(1, optimize.brentq(lambda x: x**2 + b - a, 0, 2)),
    "no convergence": lambda a, b: max(1, optimize.newton(lambda x: x**2 + b - a, 2)),
    "beyond the span": lambda a, b: max(1, integrate.solve_ivp(np.add, (0, 1), [a], t_eval=[b]).y[0, 0]),
}


@pytest.mark.usefixtures("quick_xla")
@pytest.mark.parametrize(
    "name", [name if name == "endless" else pytest.param(name, marks=pytest.mark.slow) for name in FAILING]
)
def test_a_failed_solve_is_nan(name):
    good, bad = compiled(FAILING[name]).values(np.array([[1, 0.5], [1, 2]]))
    assert good == pytest.approx(tightly(FAILING[name], [[1, 0.5]])[0], rel=1e-6) and np.isnan(bad)


def oscillator(rate, **options):
    """The data are exact at a rate of 3, and give it the error `ERROR`."""
    found = integrate.solve_ivp(
        lambda t, y: [y[1], -(rate**2) * y[0]], (0, 6), [1, 0], t_eval=TIMES, **options
    )
    return -0.5 * np.sum(((found.y[0] - np.cos(3 * TIMES)) / 0.002) ** 2)


ERROR = 0.002 / np.linalg.norm(TIMES * np.sin(3 * TIMES))


def test_tightening_reaches_scipy_and_then_ends():
    loose = oscillator(3)
    assert loose < -0.1 and tightly(oscillator, [[3]])[0] > -1e-8 and oscillator(3) == loose


@pytest.mark.parametrize(
    ("rtol", "codes"), [(1e-3, ["solver_tolerance"]), pytest.param(1e-7, [], marks=pytest.mark.slow)]
)
def test_a_loose_tolerance_is_a_note_and_moves_nothing(rtol, codes):
    model = bat.Model(lambda rate: oscillator(rate, rtol=rtol), {"rate": (2.8, 3.2)})
    result = bat.sample(model, backend="mixture", seed=1)
    assert result.info["compiled"] and result.converged
    assert [finding.code for finding in result.findings] == codes
    assert abs(result["rate"].mean - 3) < 4 * result["rate"].mean_error
    assert abs(result["rate"].std - ERROR) < 4 * result["rate"].std_error


@pytest.mark.slow
def test_running_out_of_steps_matters_only_where_there_is_mass(monkeypatch):
    # A program that was kept from an earlier test has the usual number of steps built in.
    monkeypatch.setattr("batcore_jax.lowering.MOST_KEPT_STEPS", 0)
    monkeypatch.setitem(equations.MOST_STEPS, False, 300)
    assert np.isnan(compile_function(lambda rate: oscillator(rate), {"rate": ()}, {}).values([[7.0]]))
    result = bat.sample(bat.Model(lambda rate: oscillator(rate), {"rate": (1, 9)}), backend="mixture", seed=1)
    assert result.info["compiled"] and result.converged and "nan" not in [f.code for f in result.findings]
    monkeypatch.setitem(equations.MOST_STEPS, False, 60)
    with pytest.warns(CompileWarning, match="nan when compiled"):
        found = bat.find_mode(bat.Model(lambda rate: oscillator(rate), {"rate": (0.1, 3.2)}), seed=1)
    assert found.values["rate"] == pytest.approx(3, abs=0.01)


@pytest.mark.slow
def test_another_root_than_scipys_falls_back():
    def log_likelihood(a):
        return -0.5 * optimize.bisect(lambda x: np.sin(9 * a * x) + (x - 3) / 9, -20, 21) ** 2

    with pytest.warns(CompileWarning, match="when compiled"):
        assert not Target(bat.Model(log_likelihood, {"a": (0.5, 1.5)})).is_compiled


def test_scipys_own_error_is_reported():
    model = bat.Model(lambda a: -optimize.brentq(lambda x: x - a, 0, 1), {"a": (0, 1.1)})
    with pytest.raises(LikelihoodError, match="different signs"):
        Target(model)


def test_a_checkpoint_of_a_black_box_resumes_as_one(tmp_path, monkeypatch):
    def refuse(box):
        raise CompileError("an earlier release could not")

    model = bat.Model(lambda a: -integrate.quad(lambda x: a * x, 0, a)[0], {"a": (0, 3)})
    options = {"backend": "mixture", "seed": 1, "search_modes": False}
    with monkeypatch.context() as patch, pytest.warns(CompileWarning):
        patch.setattr(term, "compile_box", refuse)
        bat.sample(model, draws=500, checkpoint=tmp_path / "run", **options)
        whole = bat.sample(model, draws=1500, **options)
    resumed = bat.sample(model, draws=1500, checkpoint=tmp_path / "run", **options)
    assert not resumed.info["compiled"]
    np.testing.assert_array_equal(resumed.draws["a"], whole.draws["a"])


@pytest.mark.slow
def test_diffrax_loads_only_for_an_equation():
    script = (
        "import sys, batcore_jax; from scipy.integrate import quad\n"
        "batcore_jax.compile_function(lambda a: quad(lambda x: a * x, 0, 1)[0], {'a': ()}, {})\n"
        "assert not {'diffrax', 'lineax', 'equinox'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_auto_spares_a_small_model_the_gradient_of_its_solver(monkeypatch):
    monkeypatch.setattr(term.Term, "gradients", None)

    def log_likelihood(x):
        return -integrate.quad(lambda t: t * np.sum((x - 1) ** 2), 0, 1)[0]

    model = bat.Model(log_likelihood, {"x": bat.Normal(1, 1, size=7)}, compile=True)
    result = bat.sample(model, "auto", seed=1)
    assert result.converged and result["x[0]"].ess > 5000
    assert abs(result["x[0]"].std - np.sqrt(0.5)) < 4 * result["x[0]"].std_error
