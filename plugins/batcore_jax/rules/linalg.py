"""`numpy.linalg` and `scipy.linalg`. JAX returns NaN where they raise, so each rule notes that."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np

from batcore_jax.rules import rule
from batcore_jax.rules.arithmetic import in_jax
from batcore_jax.rules.creation import asarray
from batcore_jax.rules.movement import combine
from batcore_jax.trace import refuse
from batcore_jax.values import fail_if, is_traced, plain

# A fixed matrix is inverted once, so that each point costs only a product. Below this condition number,
# that keeps ten of the sixteen digits.
_WELL_CONDITIONED = 1e6


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: Any


def _matrix(a: Any, check_finite: bool = False) -> Any:
    a = asarray(a)
    if check_finite:
        fail_if(~np.isfinite(a), ValueError("array must not contain infs or NaNs"))
    return a if a.dtype.kind == "c" else asarray(a, float)


def _unless_singular(result: Any, *inputs: Any) -> Any:
    finite = reduce(np.logical_and, (np.all(np.isfinite(x)) for x in inputs))
    fail_if(
        finite & ~np.all(np.isfinite(result)),
        np.linalg.LinAlgError("The matrix is singular or not positive."),
    )
    return result


def _on_matrix(function: Callable[..., Any], a: Any, *args: Any, **options: Any) -> Any:
    return in_jax(function, _matrix(a), *args, **options)


for _name in ("norm", "det", "matrix_power", "vector_norm", "matrix_norm"):
    rule("numpy.linalg", _name)(partial(_on_matrix, getattr(jnp.linalg, _name)))
rule("scipy.linalg", "norm")(partial(_on_matrix, jnp.linalg.norm))
rule("scipy.linalg", "det")(partial(_on_matrix, jnp.linalg.det))
rule("scipy.linalg", "expm")(partial(_on_matrix, jsl.expm))
rule("numpy.linalg", "multi_dot")(lambda arrays: reduce(np.dot, map(asarray, arrays)))
rule("numpy.linalg", "slogdet")(lambda a: SlogdetResult(*_on_matrix(jnp.linalg.slogdet, a)))


@rule("numpy.linalg", "eigh")
def eigh(a: Any) -> Any:
    return _on_matrix(jnp.linalg.eigh, a, "L", False)


@rule("numpy.linalg", "eigvalsh")
@rule("scipy.linalg", "eigvalsh")
def eigvalsh(a: Any) -> Any:
    return eigh(a)[0]


@rule("numpy.linalg", "inv")
@rule("scipy.linalg", "inv")
def inv(a: Any) -> Any:
    return _unless_singular(_on_matrix(jnp.linalg.inv, a), _matrix(a))


@rule("numpy.linalg", "solve")
def solve(a: Any, b: Any) -> Any:
    a, b = _matrix(a), _matrix(b)
    if not is_traced(a) and a.ndim == 2 and np.linalg.cond(a) < _WELL_CONDITIONED:
        return np.linalg.inv(a) @ b
    return _unless_singular(in_jax(jnp.linalg.solve, a, b), a, b)


@rule("scipy.linalg", "solve")
def scipy_solve(
    a: Any, b: Any, *, lower: bool = False, assume_a: Any = None, check_finite: bool = True
) -> Any:
    if assume_a in ("pos", "positive definite"):
        return cho_solve(cho_factor(a, lower, check_finite=check_finite), b)
    if assume_a not in (None, "gen", "general"):
        refuse(f"scipy.linalg.solve with assume_a={assume_a!r} cannot be compiled")
    return solve(_matrix(a, check_finite), _matrix(b, check_finite))


@rule("numpy.linalg", "cholesky")
def cholesky(a: Any, *, upper: bool = False) -> Any:
    a = _matrix(a)
    # Only one triangle counts. JAX would average the two, and its derivative needs them equal.
    half = np.conj(np.swapaxes(a, -1, -2)) if upper else a
    symmetric = np.where(np.tri(a.shape[-1], dtype=bool), half, np.conj(np.swapaxes(half, -1, -2)))
    factor = _unless_singular(in_jax(_cholesky if a.dtype == float else jnp.linalg.cholesky, symmetric), a)
    return np.conj(np.swapaxes(factor, -1, -2)) if upper else factor


_cholesky = jax.custom_jvp(lambda a: jnp.linalg.cholesky(a, symmetrize_input=False))


@_cholesky.defjvp
def _cholesky_tangent(matrices: Any, tangents: Any) -> tuple[Any, Any]:
    """As in JAX, but finite where the factorisation fails, since the user may return something else there."""
    factor, eye = _cholesky(*matrices), jnp.eye(matrices[0].shape[-1])
    safe = jnp.where(jnp.all(jnp.isfinite(factor), axis=(-1, -2), keepdims=True), factor, eye)
    inner = jsl.solve_triangular(safe, jsl.solve_triangular(safe, tangents[0], lower=True).mT, lower=True)
    return factor, safe @ (jnp.tril(inner) / (1 + eye))


@rule("scipy.linalg", "cholesky")
def scipy_cholesky(a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    return cholesky(_matrix(a, check_finite), upper=not lower)


@rule("scipy.linalg", "cho_factor")
def cho_factor(a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    return scipy_cholesky(a, lower, check_finite=check_finite), lower


@rule("scipy.linalg", "cho_solve")
def cho_solve(c_and_lower: Any, b: Any, overwrite_b: bool = False, check_finite: bool = True) -> Any:
    factor, lower = c_and_lower
    half = solve_triangular(factor, b, 0 if lower else 2, lower, check_finite=check_finite)
    return solve_triangular(factor, half, 2 if lower else 0, lower, check_finite=False)


@rule("scipy.linalg", "solve_triangular")
def solve_triangular(
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Any:
    a, b = _matrix(a, check_finite), _matrix(b, check_finite)
    if not is_traced(a) and a.ndim == 2:
        import scipy.linalg

        inverse = scipy.linalg.solve_triangular(plain(a), np.eye(len(a)), trans, lower, unit_diagonal)
        if np.linalg.cond(inverse, 1) < _WELL_CONDITIONED:
            return inverse @ b
    return in_jax(jsl.solve_triangular, a, b, trans, bool(lower), unit_diagonal)


@rule("numpy.linalg", "lstsq")
def lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    return in_jax(jnp.linalg.lstsq, _matrix(a), _matrix(b), rcond)


@rule("scipy.linalg", "toeplitz")
def toeplitz(c: Any, r: Any = None) -> Any:
    import scipy.linalg

    return combine(lambda sides: scipy.linalg.toeplitz(*sides), [c, np.conj(asarray(c)) if r is None else r])


@rule("scipy.linalg", "block_diag")
def block_diag(*blocks: Any) -> Any:
    import scipy.linalg

    return combine(lambda parts: scipy.linalg.block_diag(*parts[1:]), [0.0, *blocks])
