"""`scipy.special`."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np

from batcore_jax.proxy import Array, Selection
from batcore_jax.rules import rule
from batcore_jax.rules.arithmetic import elementwise, in_jax
from batcore_jax.rules.creation import inexact
from batcore_jax.rules.interpolation import series, times
from batcore_jax.trace import refuse
from batcore_jax.values import as_array, is_traced

# From here on the asymptotic series of erfcx, J0 and J1 are exact to rounding; exp(x * x) overflows soon after.
_ASYMPTOTIC = 25.0
# With this many terms, Weideman's approximation is exact to rounding.
_FADDEEVA_TERMS = 48
# From here on, the first term that `log_rising` leaves out of Stirling's series is below 3e-12.
_STIRLING = 1000.0


def _log_ndtr(x: Any) -> Any:
    upper = jnp.log1p(-0.5 * jsp.erfc(x / np.sqrt(2)))
    return jnp.where(x > 0, upper, jnp.log(0.5 * _erfcx(-x / np.sqrt(2), positive=True)) - 0.5 * x * x)


def _erfcx(x: Any, positive: bool = False) -> Any:
    x = jnp.abs(x) if positive else x
    near, far = jnp.minimum(x, _ASYMPTOTIC), jnp.maximum(x, _ASYMPTOTIC)
    tail: Any = 1.0
    for order in (13, 11, 9, 7, 5, 3, 1):
        tail = 1 - order * tail / (2 * far * far)
    return jnp.where(x < _ASYMPTOTIC, jnp.exp(near * near) * jsp.erfc(near), tail / (far * np.sqrt(np.pi)))


def _faddeeva_coefficients(terms: int) -> tuple[float, np.ndarray]:
    """Weideman's rational approximation, SIAM J. Numer. Anal. 31 (1994) 1497."""
    scale = np.sqrt(terms / np.sqrt(2))
    t = scale * np.tan(np.arange(1 - 2 * terms, 2 * terms) * np.pi / (4 * terms))
    samples = np.append(0, np.exp(-(t**2)) * (scale**2 + t**2))
    return scale, (np.fft.fft(np.fft.fftshift(samples)).real / (4 * terms))[terms:0:-1]


def _wofz(z: Any) -> Any:
    scale, coefficients = _faddeeva_coefficients(_FADDEEVA_TERMS)
    upper = jnp.where(z.imag < 0, -z, z)
    inverse = 1 / (scale - 1j * upper)
    total = jnp.polyval(coefficients, (scale + 1j * upper) * inverse)
    value = (2 * total * inverse + 1 / np.sqrt(np.pi)) * inverse
    return jnp.where(z.imag < 0, 2 * jnp.exp(-jnp.where(z.imag < 0, z * z, 0)) - value, value)


def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Any:
    width = np.sqrt(2) * np.where(sigma == 0, 1, sigma)
    voigt = np.real(evaluate("wofz", (x + 1j * gamma) / width)) / (width * np.sqrt(np.pi))
    gauss = np.exp(-((x / width) ** 2)) / (width * np.sqrt(np.pi))
    return np.where(sigma == 0, gamma / (np.pi * (x * x + gamma * gamma)), np.where(gamma == 0, gauss, voigt))


def _times_log(logarithm: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    def product(x: Any, y: Any) -> Any:
        if not is_traced(x) and np.all(x != 0):
            return x * logarithm(y)
        return np.where(np.isnan(y), np.nan, times(x, logarithm(y)))

    return product


def _binom(n: Any, k: Any) -> Any:
    logarithm = log_rising(n - k + 1, k) - evaluate("gammaln", k + 1)
    sign = evaluate("gammasgn", n + 1) * evaluate("gammasgn", k + 1) * evaluate("gammasgn", n - k + 1)
    return np.where(logarithm == -np.inf, 0.0, sign * np.exp(logarithm))


def _stdtr(df: Any, t: Any) -> Any:
    # Near the centre, df / (df + t * t) is too close to 1 to carry t, so the complement is taken.
    central = t * t < np.minimum(df, 1)
    inner = evaluate("betainc", 0.5, 0.5 * df, t * t / (df + t * t))
    tail = np.where(df > 0, 0.5, np.nan) * np.where(
        central, 1 - inner, evaluate("betainc", 0.5 * df, 0.5, df / (df + t * t))
    )
    return np.where(df == np.inf, evaluate("ndtr", t), np.where(t > 0, 1 - tail, tail))


def _bessel(order: int, x: Any) -> Any:
    """J0 or J1: Bessel's integral by the midpoint rule, which converges geometrically, or Hankel's series."""
    angles = (np.arange(16) + 0.5) * np.pi / 32
    phases = x[..., None] * np.sin(angles)
    near = jnp.mean(jnp.sin(phases) * np.sin(angles) if order else jnp.cos(phases), axis=-1)
    far, k = jnp.maximum(abs(x), _ASYMPTOTIC), np.arange(1, 16)
    terms = np.cumprod([1, *(1j * (4 * order**2 - (2 * k - 1) ** 2) / (8 * k))])
    wave = jnp.polyval(terms[::-1], 1 / far) * jnp.exp(1j * (far - (2 * order + 1) * np.pi / 4))
    return jnp.where(
        abs(x) < _ASYMPTOTIC, near, jnp.sqrt(2 / (np.pi * far)) * wave.real * jnp.sign(x) ** order
    )


def _orthogonal(kind: str, n: Any, x: Any) -> Any:
    return series(kind, x, [0.0] * operator.index(n) + [1.0])


def _betaln(a: Any, b: Any) -> Any:
    # JAX's own is good to only seven digits once an argument passes 8.
    smaller, larger = np.where(a < b, a, b), np.where(a < b, b, a)
    return evaluate("gammaln", smaller) - log_rising(larger, smaller)


def _beta(a: Any, b: Any) -> Any:
    size = np.exp(_betaln(a, b))
    sign = evaluate("gammasgn", a) * evaluate("gammasgn", b) * evaluate("gammasgn", a + b)
    return np.where(size == 0, 0.0, sign * size)


def log_rising(x: Any, step: Any) -> Any:
    """gammaln(x + step) - gammaln(x). For large x the two would cancel, so Stirling's series are subtracted."""
    end = x + step
    far = (x - 0.5) * np.log1p(step / x) + step * (np.log(end) - 1) - step / (12 * x * end)
    return np.where(np.minimum(x, end) > _STIRLING, far, evaluate("gammaln", end) - evaluate("gammaln", x))


def ratio_to(function: Callable[[Any], Any], rate: Any, x: Any) -> Any:
    """function(rate * x) / rate, for expm1 or log1p. At a rate of zero it has the limit's value and slope."""
    bend = 0.5 if function is np.expm1 else -0.5
    return np.where(rate == 0, x + bend * times(rate, x * x), function(rate * x) / rate)


_IN_JAX: dict[str, Callable[..., Any]] = {
    name: getattr(jsp, name)
    for name in (
        "gammaln", "gamma", "gammasgn", "erf", "erfc", "erfinv", "ndtr", "ndtri", "expit", "logit",
        "betainc", "i1", "i0e", "i1e", "entr",
    )
}  # fmt: skip
_IN_JAX |= {"log_ndtr": _log_ndtr, "erfcx": _erfcx, "i0": jnp.i0, "log_expit": jax.nn.log_sigmoid}
_IN_JAX["gammainc"] = lambda a, x: jnp.where((a == 0) & (x > 0), 1.0, jsp.gammainc(a, x))
_IN_JAX["gammaincc"] = lambda a, x: jnp.where((a == 0) & (x > 0), 0.0, jsp.gammaincc(a, x))
_IN_JAX["rel_entr"] = lambda x, y: jnp.where(jnp.isnan(x) | jnp.isnan(y), np.nan, jsp.rel_entr(x, y))
_IN_JAX["psi"] = lambda x: jnp.where(x == 0, -jnp.inf, jsp.digamma(x))
_IN_JAX |= {"j0": partial(_bessel, 0), "j1": partial(_bessel, 1)}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "eval_legendre": partial(_orthogonal, "Legendre"),
    "eval_chebyt": partial(_orthogonal, "Chebyshev"),
    "eval_hermite": partial(_orthogonal, "Hermite"),
    "eval_laguerre": partial(_orthogonal, "Laguerre"),
    "xlogy": _times_log(np.log),
    "xlog1py": _times_log(np.log1p),
    "betaln": _betaln,
    "beta": _beta,
    "binom": _binom,
    "kl_div": lambda x, y: evaluate("rel_entr", x, y) + np.where((x < 0) | (y < 0), 0.0, y - x),
    "stdtr": _stdtr,
    "voigt_profile": _voigt_profile,
    "wofz": lambda z: in_jax(_wofz, z + 0j),
    "loggamma": lambda x: np.where(x < 0, np.nan, evaluate("gammaln", x)),
    "rgamma": lambda x: np.where((x <= 0) & (x == np.floor(x)), 0.0, 1 / evaluate("gamma", x)),
    "erfcinv": lambda y: -evaluate("ndtri", 0.5 * y) / np.sqrt(2),
    "exprel": lambda x: np.where(x == np.inf, x, ratio_to(np.expm1, x, 1.0)),
    "boxcox": lambda x, power: ratio_to(np.expm1, power, np.log(x)),
    "huber": lambda d, r: np.where(d < 0, np.inf, np.where(abs(r) <= d, 0.5 * r * r, d * (abs(r) - 0.5 * d))),
    "chdtr": lambda df, x: evaluate("gammainc", 0.5 * df, 0.5 * x),
    "chdtrc": lambda df, x: evaluate("gammaincc", 0.5 * df, 0.5 * x),
    "pdtr": lambda k, mean: evaluate("gammaincc", np.where(k < 0, np.nan, np.floor(k) + 1), mean),
    "pdtrc": lambda k, mean: evaluate("gammainc", np.where(k < 0, np.nan, np.floor(k) + 1), mean),
    "exp10": lambda x: 10.0**x,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "cbrt": np.cbrt,
}


def evaluate(name: str, *operands: Any) -> Any:
    """The ufunc of that name. SciPy itself computes whatever the parameters do not enter."""
    if not is_traced(operands):
        import scipy.special

        return getattr(scipy.special, name)(*operands)
    if name in _IN_JAX:
        return elementwise(_IN_JAX[name], *operands)
    if name in _COMPOSED:
        return _COMPOSED[name](*map(as_array, operands))
    refuse(f"scipy.special.{name} cannot be compiled")


@rule("scipy.special", "logsumexp")
def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if isinstance(a, Selection) and b is None:
        a = np.where(Array(a.mask), Array(a.unmasked()), -np.inf)
    if b is None:
        return in_jax(jsp.logsumexp, inexact(a), axis, None, keepdims)
    # JAX's own has no slope in a weight that is zero, as a mixture's share is at its bound.
    a, b = np.broadcast_arrays(inexact(a), inexact(b))
    largest = np.max(np.where(b == 0, -np.inf, a.real), axis=axis, keepdims=True)
    shift = np.where(np.isfinite(largest), largest, 0.0)
    total = np.sum(times(b, np.exp(a - shift)), axis=axis, keepdims=keepdims)
    return np.log(total) + (shift if keepdims else np.squeeze(shift, axis))


@rule("scipy.special", "log_softmax")
def log_softmax(x: Any, axis: Any = None) -> Any:
    # The largest is subtracted first, or its rounding would enter every result.
    shifted = inexact(x) - np.max(inexact(x), axis=axis, keepdims=True)
    return shifted - np.log(np.sum(np.exp(shifted), axis=axis, keepdims=True))


@rule("scipy.special", "softmax")
def softmax(x: Any, axis: Any = None) -> Any:
    return np.exp(log_softmax(x, axis))


@rule("scipy.special", "factorial")
def factorial(n: Any) -> Any:
    return np.where(as_array(n) < 0, 0.0, evaluate("gamma", as_array(n) + 1))


@rule("scipy.special", "comb")
def comb(N: Any, k: Any) -> Any:
    n, k = as_array(N), as_array(k)
    return np.where((k <= n) & (n >= 0) & (k >= 0), _binom(n, k), 0.0)
