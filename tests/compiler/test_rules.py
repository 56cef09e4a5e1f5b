"""Every rule against the library function that it replaces, in value and in gradient."""

import contextlib
import functools
import importlib
import pkgutil
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import compile_case, disagreements
from scipy import special, stats
from solver_styles import STYLES

from batcore.plugin import CompileError
from batcore_jax import compile_function, rules, tracing
from batcore_jax.rules import RULES, python
from batcore_jax.rules import special as special_rules
from batcore_jax.rules.families import FAMILIES

LINES = Path(__file__).with_name("cases.txt").read_text().splitlines()
WRITTEN = [line for line in LINES if line and not line.startswith("#")]
# The marks of cases that are made from the compiler's own tables, by a part of their text.
MARKED = {
    # JAX has no derivative of these, nor of the incomplete beta function in its first two arguments.
    r"np.(nextafter|spacing)|special.(betainc|stdtr)|stats.(t|beta|n?binom)\.(log)?(cdf|sf)": "values",
    r"math.(sin|cos)\(|special.(gammaln|gammainc|chdtr|pdtr)|stats.(exponnorm|n?binom.(log)?sf)": "finite",
    # SciPy gives these a value for some arguments that are invalid.
    r"stats.(binom|bernoulli).logcdf|special.voigt": "shares",
    r"special.(gammainc|chdtr|pdtr|kl_div|beta|binom|voigt|stdtr)": "moderate spreads",
    r"special.(gammasgn|rgamma)": "moderate",
    # For a small K, terms of 1 / K**2 cancel, in SciPy as here.
    r"stats.exponnorm.logpdf": "small",
    r"special.(gammaln|loggamma|betaln)|math.lgamma": "absolute",
    # Their slope is taken for zero at the poles of the gamma function, where it is finite.
    r"special.(rgamma|binom|beta\(|betaln|voigt)": "untied",
}


def _call(name, count, *marks):
    return f"{name}({', '.join('abcd'[:count])})  # {' '.join(marks)}"


def _of_ufuncs():
    for name, ufunc in sorted(vars(np).items()):
        is_plain = isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and ufunc.signature is None
        takes_floats = is_plain and any(types.startswith("d" * ufunc.nin) for types in ufunc.types)
        if takes_floats and ufunc.__name__ == name and hasattr(jnp, name):
            yield _call(f"np.{name}", ufunc.nin, "elementwise")
    for name in special_rules._IN_JAX | special_rules._COMPOSED:
        if name.startswith(("eval_", "wofz")):
            assert any(f"special.{name}(" in line for line in WRITTEN), "It takes more than real numbers."
        else:
            yield _call(f"special.{name}", getattr(special, name).nin, "elementwise")
    for name in python._MATH:
        yield _call(f"math.{name}", getattr(getattr(np, name, None), "nin", 1))


def _of_families():
    for name, family in FAMILIES.items():
        distribution = getattr(stats, name)
        is_discrete = isinstance(distribution, stats.rv_discrete)
        methods = ["logpmf" if is_discrete else "logpdf"] + ["ppf"] * bool(family.ppf)
        for method in methods + ["cdf", "sf", "logcdf", "logsf"] * bool(family.cdf):
            marks = ["elementwise", "moderate", "spreads"] + ["absolute"] * method.startswith("log")
            text = _call(f"stats.{name}.{method}", 1 + distribution.numargs, *marks)
            text = text.replace("(a", "(np.floor(2 * a)") if is_discrete else text
            yield text.replace(", b", ", np.floor(5 * b)") if name in ("binom", "betabinom") else text


def _marked(text):
    return " ".join([text, *(marks for part, marks in MARKED.items() if re.match(part, text))])


CASES = WRITTEN + [_marked(text) for text in (*_of_ufuncs(), *_of_families())]
# Each takes a few tenths of a second. The quick suite has the ufuncs, and the cases that once found a fault.
QUICK = [text for text in CASES if re.search(r"  # .*quick|^np\.\w+\(a(, b)?\)  # elementwise", text)]


@pytest.mark.usefixtures("quick_xla")
@pytest.mark.parametrize("case", QUICK)
def test_agrees(case):
    assert not disagreements(case, count=6)[:3]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_agrees_at_more_points_and_fully_optimised(case):
    assert not disagreements(case, count=16)[:3]


DECLINED = {
    "integrate.dblquad(np.add, 0, a, 0, 1)": "adaptive integration",
    "integrate.quad_vec(np.exp, 0, a)": "adaptive integration",
    "integrate.quad(np.exp, 0, a, weight='cos', wvar=1)": "weight=",
    "integrate.odeint(np.add, a, X, full_output=True)": "full_output=",
    "integrate.solve_ivp(np.add, (0, 1), [a], events=np.add)": "events=",
    "integrate.solve_ivp(np.add, (0, 1), [a]).y[0, 1]": "give t_eval",
    "np.sum(integrate.solve_ivp(np.add, (0, 1), [a]).y)": "give t_eval",
    "integrate.solve_ivp(np.add, (0, 1), [1j * a]).y[0, -1]": "complex numbers",
    "ndimage.gaussian_filter1d(n, 1)": "of integers",
    "stats.poisson.ppf(0.5, a)": "this method",
    "special.loggamma(z)": "complex numbers",
    "np.concatenate([v, v], out=np.zeros(8))": "out=",
    "col @ pd.Series(X[:4], [3, 2, 1, 0])": "different indexes",
    "interpolate.interp1d(X, np.where(X > 2, np.nan, Y), 'cubic')(a)": "NaN in its spline",
    "stats.multivariate_normal(cov=np.diag([1, 1, 1e-13]), allow_singular=True).logpdf(w)": "singular",
    "stats.multivariate_normal.logpdf(w, cov=np.diag([1, 1, 1e-13]), allow_singular=True)": "singular",
    "stats.multivariate_t(shape=np.diag([1, 1, 1e-13]), allow_singular=True).logpdf(w)": "singular",
    # A masked value must not come back as the number that lies under its mask.
    "np.ma.sum(np.ma.log([a - 1])) - a": "numpy.ma",
    "np.ma.masked_invalid(np.log(v)).sum()": "numpy.ma",
    "np.ma.array(v, mask=[0, 1, 0, 0]).sum()": "numpy.ma",
    "a + np.ma.masked": "Masked",
    "sum(a * t for t in np.ma.log(X))": "Masked",
    "stats.norm.logpdf(np.ma.log(X), a)": "Masked",
    "np.dot(np.ma.log(X[:4]), v)": "Masked",
    "np.vectorize(lambda t: a * t)(np.ma.log(X))": "masked",
    "np.full_like(np.ma.log(X), a)": "masked",
    "np.apply_along_axis(lambda row: a * row.sum(), 0, np.ma.log(X))": "masked",
    "integrate.trapezoid(np.ma.log(X), dx=a)": "masked",
}  # fmt: skip


@pytest.mark.parametrize("case", DECLINED)
def test_declines(case):
    with pytest.raises(CompileError, match=DECLINED[case]):
        compile_case(case)


def test_every_rule_has_a_case(monkeypatch):
    for module in pkgutil.iter_modules(rules.__path__):
        importlib.import_module(f"{rules.__name__}.{module.name}")
    unused = set(RULES)

    def noting(key, function, /, *args, **kwargs):
        unused.discard(key)
        return function(*args, **kwargs)

    for key, (function, always) in list(RULES.items()):
        monkeypatch.setitem(RULES, key, (functools.partial(noting, key, function), always))
    # Tracing is enough to see which rules a case reaches.
    nothing = tracing.trace_function(lambda: 0.0, {}, {})
    monkeypatch.setattr(tracing, "lower", lambda result, dim, pad: nothing)
    for case in [*WRITTEN, *DECLINED, *(text for text in CASES if text.startswith("math."))]:
        with contextlib.suppress(CompileError) if case in DECLINED else contextlib.nullcontext():
            compile_case(case)
    for function in STYLES.values():
        compile_function(function, {"a": (), "b": ()}, {})
    assert not unused
