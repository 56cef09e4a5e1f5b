"""The distributions of `scipy.stats` in their standard form: location 0, scale 1, inside their support."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy import exp, expm1, inf, log, log1p, pi

from batcore_jax.rules.interpolation import times
from batcore_jax.rules.special import evaluate, log_rising, ratio_to

Formula = Callable[..., Any]

gammaln = partial(evaluate, "gammaln")
betaln = partial(evaluate, "betaln")
xlogy = partial(evaluate, "xlogy")
xlog1py = partial(evaluate, "xlog1py")
ndtr = partial(evaluate, "ndtr")
log_ndtr = partial(evaluate, "log_ndtr")
gammainc = partial(evaluate, "gammainc")
gammaincc = partial(evaluate, "gammaincc")
betainc = partial(evaluate, "betainc")
expit = partial(evaluate, "expit")
LOG_ROOT_2PI = 0.5 * log(2 * pi)


def _all_positive(*shapes: Any) -> Any:
    return reduce(np.logical_and, (shape > 0 for shape in shapes), True)


@dataclass(frozen=True)
class Family:
    """Formulas take x and then the shape parameters, in SciPy's order."""

    log_density: Formula
    cdf: Formula | None = None
    sf: Formula | None = None
    support: tuple[float, float] | Formula = (-inf, inf)
    valid: Formula = _all_positive
    excluded_end: Formula | None = None
    """Whether an end of the support has no density, given that x lies on it."""
    logcdf: Formula | None = None
    logsf: Formula | None = None
    ppf: Formula | None = None
    far: tuple[float, ...] | None = None
    """Arguments at which the density underflows, if some version of SciPy has no formula for its logarithm."""


def _normal(x: Any) -> Any:
    return -0.5 * x * x - LOG_ROOT_2PI


def _log_normal_mass(a: Any, b: Any) -> Any:
    """ln(Φ(b) - Φ(a)), taken in the lower tail, where it keeps its digits."""
    low, high = log_ndtr(np.where(a > 0, -b, a)), log_ndtr(np.where(a > 0, -a, b))
    return high + log1p(-exp(low - high))


def _student(x: Any, df: Any) -> Any:
    value = log_rising(df / 2, 0.5) - 0.5 * log(df * pi) - (df + 1) / 2 * log1p(x * x / df)
    return np.where(df == inf, _normal(x), value)


def _gamma(x: Any, a: Any) -> Any:
    return xlogy(a - 1, x) - x - gammaln(a)


def _crystal_ball(x: Any, beta: Any, m: Any) -> Any:
    area = m / beta / (m - 1) * exp(-0.5 * beta**2) + np.sqrt(2 * pi) * ndtr(beta)
    tail = m * log(m / beta) - 0.5 * beta**2 - m * log(m / beta - beta - x)
    return np.where(x > -beta, -0.5 * x * x, tail) - log(area)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _is_count(n: Any) -> Any:
    return (n >= 0) & (n == np.floor(n))


def _always(*arguments: Any) -> bool:
    return True


def _any_number(shape: Any) -> Any:
    return np.isfinite(shape)


def _extreme_value(x: Any, c: Any) -> Any:
    """ln(-ln cdf) of the generalised extreme value distribution."""
    return ratio_to(log1p, c, -x)


def _pareto_log_sf(x: Any, c: Any) -> Any:
    return -ratio_to(log1p, c, x)


POSITIVE, UNIT = (0.0, inf), (0.0, 1.0)
FAMILIES = {
    "norm": Family(
        _normal,
        ndtr,
        lambda x: ndtr(-x),
        logcdf=log_ndtr,
        logsf=lambda x: log_ndtr(-x),
        ppf=partial(evaluate, "ndtri"),
    ),
    "uniform": Family(lambda x: 0.0 * x, lambda x: x, support=UNIT, ppf=lambda q: q),
    "expon": Family(
        lambda x: -x,
        lambda x: -expm1(-x),
        lambda x: exp(-x),
        POSITIVE,
        logsf=lambda x: -x,
        ppf=lambda q: -log1p(-q),
    ),
    "halfnorm": Family(
        lambda x: _normal(x) + log(2),
        lambda x: evaluate("erf", x / np.sqrt(2)),
        lambda x: 2 * ndtr(-x),
        POSITIVE,
    ),
    "lognorm": Family(
        lambda x, s: _normal(log(x) / s) - log(s * x),
        lambda x, s: ndtr(log(x) / s),
        lambda x, s: ndtr(-log(x) / s),
        POSITIVE,
        excluded_end=_always,
        logcdf=lambda x, s: log_ndtr(log(x) / s),
        logsf=lambda x, s: log_ndtr(-log(x) / s),
    ),
    "truncnorm": Family(
        lambda x, a, b: _normal(x) - _log_normal_mass(a, b),
        lambda x, a, b: exp(_log_normal_mass(a, x) - _log_normal_mass(a, b)),
        lambda x, a, b: exp(_log_normal_mass(x, b) - _log_normal_mass(a, b)),
        lambda a, b: (a, b),
        lambda a, b: a < b,
        logcdf=lambda x, a, b: _log_normal_mass(a, x) - _log_normal_mass(a, b),
        logsf=lambda x, a, b: _log_normal_mass(x, b) - _log_normal_mass(a, b),
    ),
    "skewnorm": Family(lambda x, a: log(2) + _normal(x) + log_ndtr(times(a, x)), valid=_any_number),
    "exponnorm": Family(
        lambda x, K: np.where(x == -inf, -inf, (0.5 / K - x) / K + log_ndtr(x - 1 / K) - log(K)),
        lambda x, K: ndtr(x) - exp((0.5 / K - x) / K + log_ndtr(x - 1 / K)),
        lambda x, K: ndtr(-x) + exp((0.5 / K - x) / K + log_ndtr(x - 1 / K)),
    ),
    "gennorm": Family(lambda x, beta: log(0.5 * beta) - gammaln(1 / beta) - abs(x) ** beta),
    "crystalball": Family(_crystal_ball, valid=lambda beta, m: (beta > 0) & (m > 1)),
    "moyal": Family(
        lambda x: -0.5 * (x + exp(-x)) - LOG_ROOT_2PI,
        lambda x: evaluate("erfc", exp(-0.5 * x) / np.sqrt(2)),
        lambda x: evaluate("erf", exp(-0.5 * x) / np.sqrt(2)),
        far=(2000.0,),
    ),
    "t": Family(_student, lambda x, df: evaluate("stdtr", df, x), lambda x, df: evaluate("stdtr", df, -x)),
    "cauchy": Family(
        lambda x: -log(pi) - log1p(x * x), lambda x: np.arctan2(1, -x) / pi, lambda x: np.arctan2(1, x) / pi
    ),
    "halfcauchy": Family(
        lambda x: log(2 / pi) - log1p(x * x),
        lambda x: 2 / pi * np.arctan(x),
        lambda x: 2 / pi * np.arctan2(1, x),
        POSITIVE,
    ),
    "laplace": Family(
        lambda x: -abs(x) - log(2),
        lambda x: np.where(x > 0, 1 - 0.5 * exp(-x), 0.5 * exp(x)),
        lambda x: np.where(x < 0, 1 - 0.5 * exp(x), 0.5 * exp(-x)),
        far=(1000.0,),
    ),
    "logistic": Family(
        lambda x: -abs(x) - 2 * log1p(exp(-abs(x))),
        expit,
        lambda x: expit(-x),
        logcdf=partial(evaluate, "log_expit"),
        logsf=lambda x: evaluate("log_expit", -x),
    ),
    "gamma": Family(_gamma, lambda x, a: gammainc(a, x), lambda x, a: gammaincc(a, x), POSITIVE),
    "chi2": Family(
        lambda x, df: _gamma(x / 2, df / 2) - log(2),
        lambda x, df: gammainc(df / 2, x / 2),
        lambda x, df: gammaincc(df / 2, x / 2),
        POSITIVE,
    ),
    "chi": Family(
        lambda x, df: (1 - df / 2) * log(2) - gammaln(df / 2) + xlogy(df - 1, x) - x * x / 2,
        lambda x, df: gammainc(df / 2, x * x / 2),
        lambda x, df: gammaincc(df / 2, x * x / 2),
        POSITIVE,
    ),
    "invgamma": Family(
        lambda x, a: -(a + 1) * log(x) - gammaln(a) - 1 / x,
        lambda x, a: gammaincc(a, 1 / x),
        lambda x, a: gammainc(a, 1 / x),
        POSITIVE,
        excluded_end=_always,
    ),
    "invgauss": Family(
        lambda x, mu: -LOG_ROOT_2PI - 1.5 * log(x) - (x / mu - 1) ** 2 / (2 * x),
        support=POSITIVE,
        excluded_end=_always,
    ),
    "beta": Family(
        lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b),
        lambda x, a, b: betainc(a, b, x),
        lambda x, a, b: betainc(b, a, 1 - x),
        UNIT,
    ),
    "weibull_min": Family(
        lambda x, c: log(c) + xlogy(c - 1, x) - x**c,
        lambda x, c: -expm1(-(x**c)),
        lambda x, c: exp(-(x**c)),
        POSITIVE,
        logsf=lambda x, c: -(x**c),
    ),
    "rayleigh": Family(
        lambda x: log(x) - x * x / 2,
        lambda x: -expm1(-x * x / 2),
        lambda x: exp(-x * x / 2),
        POSITIVE,
        logsf=lambda x: -x * x / 2,
    ),
    "maxwell": Family(
        lambda x: 0.5 * log(2 / pi) + 2 * log(x) - x * x / 2,
        lambda x: gammainc(1.5, x * x / 2),
        lambda x: gammaincc(1.5, x * x / 2),
        POSITIVE,
    ),
    "rice": Family(
        lambda x, b: log(x) - (x - b) ** 2 / 2 + log(evaluate("i0e", x * b)),
        support=POSITIVE,
        valid=lambda b: b >= 0,
        far=(50.0, 1.0),
    ),
    "gumbel_r": Family(
        lambda x: -x - exp(-x), lambda x: exp(-exp(-x)), lambda x: -expm1(-exp(-x)), logcdf=lambda x: -exp(-x)
    ),
    "gumbel_l": Family(
        lambda x: x - exp(x), lambda x: -expm1(-exp(x)), lambda x: exp(-exp(x)), logsf=lambda x: -exp(x)
    ),
    "genextreme": Family(
        lambda x, c: times(1 - c, _extreme_value(x, c)) - exp(_extreme_value(x, c)),
        lambda x, c: exp(-exp(_extreme_value(x, c))),
        lambda x, c: -expm1(-exp(_extreme_value(x, c))),
        lambda c: (np.where(c < 0, np.divide(1, c), -inf), np.where(c > 0, np.divide(1, c), inf)),
        _any_number,
        excluded_end=lambda x, c: c != 1,
        logcdf=lambda x, c: -exp(_extreme_value(x, c)),
    ),
    "genpareto": Family(
        lambda x, c: times(1 + c, _pareto_log_sf(x, c)),
        lambda x, c: -expm1(_pareto_log_sf(x, c)),
        lambda x, c: exp(_pareto_log_sf(x, c)),
        lambda c: (0.0, np.where(c < 0, np.divide(-1, c), inf)),
        _any_number,
        logsf=_pareto_log_sf,
    ),
    "pareto": Family(
        lambda x, b: log(b) - (b + 1) * log(x),
        lambda x, b: -expm1(-b * log(x)),
        lambda x, b: x ** (-1.0 * b),
        (1.0, inf),
        far=(1e200, 1.0),
    ),
    "lomax": Family(
        lambda x, c: log(c) - (c + 1) * log1p(x),
        lambda x, c: -expm1(-c * log1p(x)),
        lambda x, c: exp(-c * log1p(x)),
        POSITIVE,
        logsf=lambda x, c: -c * log1p(x),
    ),
    "powerlaw": Family(
        lambda x, a: log(a) + xlogy(a - 1, x),
        lambda x, a: x**a,
        lambda x, a: -expm1(a * log(x)),
        UNIT,
        logcdf=lambda x, a: a * log(x),
        excluded_end=lambda x, a: (x == 0) & (a < 1),
    ),
    "loguniform": Family(
        lambda x, a, b: -log(x) - log(log(b) - log(a)),
        lambda x, a, b: (log(x) - log(a)) / (log(b) - log(a)),
        support=lambda a, b: (a, b),
        valid=lambda a, b: (a > 0) & (b > a),
    ),
    "truncexpon": Family(
        lambda x, b: -x - log(-expm1(-b)),
        lambda x, b: expm1(-x) / expm1(-b),
        lambda x, b: exp(-x) * expm1(x - b) / expm1(-b),
        lambda b: (0.0, b),
    ),
    "triang": Family(
        lambda x, c: log(2 * np.where((x < c) | (c == 1), x / c, (1 - x) / (1 - c))),
        lambda x, c: np.where((x < c) | (c == 1), x * x / c, 1 - (1 - x) ** 2 / (1 - c)),
        support=UNIT,
        valid=lambda c: (c >= 0) & (c <= 1),
    ),
    "vonmises": Family(
        lambda x, kappa: kappa * (np.cos(x) - 1) - log(2 * pi * evaluate("i0e", kappa)),
        valid=lambda kappa: kappa >= 0,
    ),
    "poisson": Family(
        lambda k, mu: xlogy(k, mu) - gammaln(k + 1) - mu,
        lambda k, mu: gammaincc(k + 1, mu),
        lambda k, mu: gammainc(k + 1, mu),
        POSITIVE,
        lambda mu: mu >= 0,
    ),
    "binom": Family(
        lambda k, n, p: _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
        lambda k, n, p: betainc(n - k, k + 1, 1 - p),
        lambda k, n, p: betainc(k + 1, n - k, p),
        lambda n, p: (0.0, n),
        lambda n, p: _is_count(n) & (p >= 0) & (p <= 1),
    ),
    "bernoulli": Family(
        lambda k, p: np.where(k == 1, log(p), log1p(-p)),
        lambda k, p: 1 - p + 0 * k,
        lambda k, p: p + 0 * k,
        UNIT,
        lambda p: (p >= 0) & (p <= 1),
    ),
    "nbinom": Family(
        lambda k, n, p: _log_choose(n + k - 1, k) + n * log(p) + xlog1py(k, -p),
        lambda k, n, p: betainc(n, k + 1, p),
        lambda k, n, p: betainc(k + 1, n, 1 - p),
        POSITIVE,
        lambda n, p: (n > 0) & (p > 0) & (p <= 1),
    ),
    "geom": Family(
        lambda k, p: xlog1py(k - 1, -p) + log(p),
        lambda k, p: -expm1(k * log1p(-p)),
        lambda k, p: exp(k * log1p(-p)),
        (1.0, inf),
        lambda p: (p > 0) & (p <= 1),
        logsf=lambda k, p: k * log1p(-p),
    ),
    "betabinom": Family(
        lambda k, n, a, b: _log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b),
        support=lambda n, a, b: (0.0, n),
        valid=lambda n, a, b: _is_count(n) & (a > 0) & (b > 0),
    ),
}
FAMILIES["reciprocal"] = FAMILIES["loguniform"]
