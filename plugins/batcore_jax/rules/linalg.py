"""`numpy.linalg` and `scipy.linalg`. JAX returns NaN where they raise, so each rule notes that."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np

from batcore_jax.rules import rule
from batcore_jax.rules.arithmetic import in_jax
from batcore_jax.rules.creation import asarray, finite, inexact
from batcore_jax.rules.exponential import expm
from batcore_jax.rules.movement import combine
from batcore_jax.trace import refuse
from batcore_jax.values import fail_if, is_traced, plain

# A fixed matrix is inverted once, so that each point costs only a product. Below this condition number,
# that keeps ten of the sixteen digits.
_WELL_CONDITIONED = 1e6


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: Any


class EighResult(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


def _matrix(a: Any, check_finite: bool = False) -> Any:
    return finite(inexact(a)) if check_finite else inexact(a)


def _hermitian(a: Any, lower: bool) -> Any:
    """The whole matrix that one triangle stands for. JAX's routines and their derivatives read both."""
    a = _matrix(a)
    mirrored = np.conj(np.swapaxes(a, -1, -2))
    whole = np.where(np.tri(a.shape[-1], dtype=bool) == lower, a, mirrored)
    return whole if a.dtype == float else np.where(np.eye(a.shape[-1], dtype=bool), a.real, whole)


def _unless_singular(result: Any, *inputs: Any) -> Any:
    ordinary = reduce(np.logical_and, (np.all(np.isfinite(x)) for x in inputs))
    fail_if(
        ordinary & ~np.all(np.isfinite(result)),
        np.linalg.LinAlgError("The matrix is singular or not positive."),
    )
    return result


def _on_matrix(function: Callable[..., Any], a: Any, *args: Any, **options: Any) -> Any:
    return in_jax(function, _matrix(a), *args, **options)


for _name in ("matrix_power", "vector_norm", "matrix_norm"):
    rule("numpy.linalg", _name)(partial(_on_matrix, getattr(jnp.linalg, _name)))
rule("numpy.linalg", "multi_dot")(lambda arrays: reduce(np.dot, map(asarray, arrays)))
rule("numpy.linalg", "slogdet")(lambda a: SlogdetResult(*_on_matrix(jnp.linalg.slogdet, a)))
rule("scipy.linalg", "expm")(lambda A: _on_matrix(expm, A))


@rule("numpy.linalg", "norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _matrix(x)
    if ord in (None, "fro") or (ord == 2 and _axes(x, axis) == 1):
        # Built from ufuncs, whose slopes stay finite where the norm is zero, as a point's distance from itself is.
        return np.sqrt(np.sum(np.real(x * np.conj(x)), axis=axis, keepdims=keepdims))
    if ord == np.inf and x.size and _axes(x, axis) == 1:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return in_jax(_norm_of_order(ord), x, axis=axis, keepdims=keepdims)


def _axes(x: Any, axis: Any) -> int:
    return x.ndim if axis is None else np.size(axis)


@cache
def _norm_of_order(ord: Any) -> Callable[..., Any]:
    return partial(jnp.linalg.norm, ord=ord)


rule("scipy.linalg", "norm")(lambda a, *args, **options: norm(_matrix(a, True), *args, **options))


@rule("numpy.linalg", "det")
def det(a: Any) -> Any:
    return _on_matrix(_determinant, a)


def _determinant(a: Any) -> Any:
    found = jnp.linalg.det(a)
    if a.shape[-1] != 3:
        return found
    # For three rows JAX has a closed formula, which cancels badly if they are nearly parallel. Only its slope is used.
    sign, logarithm = jnp.linalg.slogdet(jax.lax.stop_gradient(a))
    return sign * jnp.exp(logarithm) + (found - jax.lax.stop_gradient(found))


rule("scipy.linalg", "det")(lambda a: det(_matrix(a, True)))


@rule("numpy.linalg", "eigh")
def eigh(a: Any, UPLO: str = "L") -> EighResult:
    whole = _hermitian(a, {"L": True, "U": False}[UPLO.upper()])
    fail_if(~np.isfinite(whole), np.linalg.LinAlgError("The eigenvalues did not converge."))
    return EighResult(*in_jax(jnp.linalg.eigh, whole, UPLO.upper()))


@rule("numpy.linalg", "eigvalsh")
def eigvalsh(a: Any, UPLO: str = "L") -> Any:
    return eigh(a, UPLO).eigenvalues


@rule("scipy.linalg", "eigvalsh")
def scipy_eigvalsh(a: Any, *, lower: bool = True, check_finite: bool = True) -> Any:
    return eigvalsh(_matrix(a, check_finite), "L" if lower else "U")


@rule("numpy.linalg", "inv")
def inv(a: Any) -> Any:
    return _unless_singular(_on_matrix(jnp.linalg.inv, a), _matrix(a))


rule("scipy.linalg", "inv")(lambda a: inv(_matrix(a, True)))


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
    whole = _hermitian(a, lower=not upper)
    factor = _unless_singular(
        in_jax(_cholesky if whole.dtype == float else jnp.linalg.cholesky, whole), whole
    )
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
    if not unit_diagonal:
        fail_if(np.diagonal(a, 0, -1, -2) == 0, np.linalg.LinAlgError("The matrix is singular."))
    return in_jax(jsl.solve_triangular, a, b, trans, bool(lower), unit_diagonal)


@rule("numpy.linalg", "lstsq")
def lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    a = _matrix(a)
    fail_if(~np.isfinite(a), np.linalg.LinAlgError("The singular values did not converge."))
    solution, residuals, rank, singular_values = in_jax(jnp.linalg.lstsq, a, _matrix(b), rcond)
    # NumPy gives no residuals if the rank is too low. No length may depend on the parameters, so they are NaN.
    rows, columns = a.shape
    residuals = np.where(rank < columns, np.nan, residuals) if rows > columns else residuals[:0]
    return solution, residuals, rank, singular_values


@rule("scipy.linalg", "toeplitz")
def toeplitz(c: Any, r: Any = None) -> Any:
    import scipy.linalg

    return combine(lambda sides: scipy.linalg.toeplitz(*sides), [c, np.conj(asarray(c)) if r is None else r])


@rule("scipy.linalg", "block_diag")
def block_diag(*blocks: Any) -> Any:
    import scipy.linalg

    return combine(lambda parts: scipy.linalg.block_diag(*parts[1:]), [0.0, *blocks])
