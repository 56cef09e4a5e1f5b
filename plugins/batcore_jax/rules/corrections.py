"""The ufuncs whose namesakes in JAX differ from NumPy's, in value or in slope, for some kind of number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def of(ufunc: np.ufunc, kind: str) -> Callable[..., Any] | None:
    """What to compute in place of JAX's function, given the kind of the first argument's dtype."""
    return _CORRECTIONS.get((ufunc.__name__, kind))


def _power(base: Any, exponent: Any) -> Any:
    # XLA rewrites log(x**y) as y * log(abs(x)), which hides the NaN of a negative x. The `where` prevents that.
    is_complex = (base < 0) & (base > -np.inf) & (exponent > jnp.floor(exponent))
    return jnp.where(is_complex, np.nan, jnp.power(base, exponent))


def _inverse(function: Callable[[Any], Any], slope: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The inverse of a function with the given slope. JAX's own derivative can be that of another branch."""
    inverse = jax.custom_jvp(lambda z: function(z))
    inverse.defjvps(lambda tangent, value, z: tangent / slope(value))
    return inverse


def _sinh(z: Any) -> Any:
    # XLA subtracts two exponentials, and so loses a small real part.
    return jax.lax.complex(jnp.sinh(z.real) * jnp.cos(z.imag), jnp.cosh(z.real) * jnp.sin(z.imag))


def _cosh(z: Any) -> Any:
    return jax.lax.complex(jnp.cosh(z.real) * jnp.cos(z.imag), jnp.sinh(z.real) * jnp.sin(z.imag))


_CORRECTIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("power", "f"): _power,
    ("float_power", "f"): _power,
    ("reciprocal", "i"): lambda n: jnp.where(abs(n) == 1, n, 0),
    ("sign", "c"): lambda z: z / jnp.where(z == 0, 1, jnp.abs(z)),
    ("sinh", "c"): _sinh,
    ("cosh", "c"): _cosh,
    ("arcsin", "c"): _inverse(jnp.arcsin, jnp.cos),
    ("arccos", "c"): _inverse(jnp.arccos, lambda angle: -jnp.sin(angle)),
    ("arcsinh", "c"): _inverse(jnp.arcsinh, _cosh),
    ("arccosh", "c"): _inverse(jnp.arccosh, _sinh),
}
