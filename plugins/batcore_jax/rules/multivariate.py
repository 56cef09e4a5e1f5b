"""The multivariate distributions of `scipy.stats`."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg

from batcore_jax.rules import linalg, rule
from batcore_jax.rules.creation import asarray
from batcore_jax.rules.special import evaluate, log_rising
from batcore_jax.trace import current, refuse
from batcore_jax.values import fail_if, is_traced, plain

# How far from 1 a sum of shares may be: SciPy's limit for `dirichlet`, and rounding alone for `multinomial`.
_SIMPLEX_TOLERANCE, _SUM_TOLERANCE = 1e-9, 1e-12
# SciPy takes an eigenvalue of a covariance for zero below this share of the largest.
_SINGULAR = 1e6 * np.finfo(float).eps


def _squeezed(value: Any) -> Any:
    return np.squeeze(asarray(value))[()]


def _distances(x: Any, mean: Any, cov: Any) -> tuple[Any, Any, int]:
    """The squared Mahalanobis distances, the log determinant and the dimension."""
    x, cov = asarray(x, float), asarray(cov, float)
    dim = asarray(mean).size if mean is not None else len(cov) if cov.ndim else 1
    if is_traced(cov) and cov.ndim and current().in_handler():
        # Only a function that catches SciPy's refusal can show it, which spares all others the eigenvalues.
        spectrum = linalg.eigvalsh(cov) if cov.ndim == 2 else cov
        fail_if(
            spectrum <= _SINGULAR * np.max(spectrum), np.linalg.LinAlgError("The covariance is singular.")
        )
    if x.ndim < 2:
        x = x.reshape(-1, dim)
    offsets = x if mean is None else x - np.ravel(asarray(mean, float))
    if cov.ndim < 2:
        fail_if(cov <= 0, np.linalg.LinAlgError("The covariance is not positive definite."))
        return np.sum(offsets**2 / cov, axis=-1), np.sum(np.log(cov) * np.ones(dim)), dim
    factor = (
        linalg.cholesky(cov) if is_traced(cov) else asarray(scipy.linalg.cholesky(plain(cov), lower=True))
    )
    whitened = linalg.solve_triangular(factor, offsets.reshape(-1, dim).T, lower=True, check_finite=False)
    return np.sum(whitened**2, axis=0).reshape(offsets.shape[:-1]), 2 * np.sum(np.log(np.diag(factor))), dim


def _require_regular(cov: Any) -> None:
    """With `allow_singular`, SciPy leaves out the directions that have no variance."""
    if is_traced(cov):
        refuse("allow_singular cannot be compiled for a covariance that depends on the parameters")
    matrix = np.asarray(plain(cov), float)
    spectrum = np.linalg.eigvalsh(matrix) if matrix.ndim == 2 else matrix
    if np.min(spectrum) <= _SINGULAR * np.max(spectrum):
        refuse("a singular covariance cannot be compiled")


def normal(x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    if allow_singular:
        _require_regular(cov)
    distances, log_determinant, dim = _distances(x, mean, cov)
    return _squeezed(-0.5 * (distances + log_determinant + dim * np.log(2 * np.pi)))


def student(x: Any, loc: Any = None, shape: Any = 1, df: Any = 1, allow_singular: bool = False) -> Any:
    if allow_singular:
        _require_regular(shape)
    if not is_traced(df) and df == np.inf:
        return normal(x, loc, shape)
    fail_if(np.logical_not(df > 0), ValueError("df must be greater than zero."))
    distances, log_determinant, dim = _distances(x, loc, shape)
    constant = log_rising(df / 2, dim / 2) - dim / 2 * np.log(df * np.pi)
    return _squeezed(constant - 0.5 * log_determinant - (df + dim) / 2 * np.log1p(distances / df))


def dirichlet(x: Any, alpha: Any) -> Any:
    x, alpha = asarray(x, float), asarray(alpha, float)
    if len(x) == len(alpha) - 1:
        x = np.concatenate([x, 1 - np.sum(x, axis=0, keepdims=True)])
    fail_if(alpha <= 0, ValueError("All parameters must be greater than 0."))
    fail_if(
        (x < 0) | (x > 1) | (abs(np.sum(x, axis=0) - 1) > _SIMPLEX_TOLERANCE),
        ValueError("x must lie on the simplex."),
    )
    fail_if((x.T == 0) & (alpha < 1), ValueError("The density is infinite."))
    constant = evaluate("gammaln", np.sum(alpha)) - np.sum(evaluate("gammaln", alpha))
    return _squeezed(constant + np.sum(evaluate("xlogy", alpha - 1, x.T), axis=-1))


def multinomial(x: Any, n: Any, p: Any) -> Any:
    x, p = asarray(x, float), asarray(p, float)
    # What SciPy makes of probabilities that do not add up to 1 depends on its version, so they give NaN.
    fail_if(abs(np.sum(p, axis=-1) - 1) > _SUM_TOLERANCE, ValueError("The probabilities do not add up to 1."))
    terms = evaluate("xlogy", x, p) - evaluate("gammaln", x + 1)
    possible = (np.sum(x, axis=-1) == n) & np.all((x >= 0) & (x == np.floor(x)), axis=-1)
    value = np.where(possible, evaluate("gammaln", asarray(n) + 1.0) + np.sum(terms, axis=-1), -np.inf)
    return np.where(np.any(p < 0, axis=-1), np.nan, value)


def _register(
    name: str, log_density: Callable[..., Any], density: str, parameters: Callable[[Any], Any]
) -> None:
    def freeze(generator: Any, *args: Any, **kwargs: Any) -> SimpleNamespace:
        def logarithm(x: Any) -> Any:
            return log_density(x, *args, **kwargs)

        return SimpleNamespace(**{f"log{density}": logarithm, density: lambda x: np.exp(logarithm(x))})

    def unfrozen(finish: Callable[[Any], Any], generator: Any, *args: Any, **kwargs: Any) -> Any:
        return finish(log_density(*args, **kwargs))

    def frozen(finish: Callable[[Any], Any], distribution: Any, x: Any) -> Any:
        return finish(log_density(x, *parameters(distribution)))

    rule("scipy.stats", f"{name}_gen.__call__")(freeze)
    for method, finish in ((f"log{density}", np.positive), (density, np.exp)):
        rule("scipy.stats", f"{name}_gen.{method}")(partial(unfrozen, finish))
        rule("scipy.stats", f"{name}_frozen.{method}")(partial(frozen, finish))


_register("multivariate_normal", normal, "pdf", lambda f: (f.mean, f.cov, f.cov_object.rank < len(f.mean)))
_register("multivariate_t", student, "pdf", lambda f: (f.loc, f.shape, f.df, f.allow_singular))
_register("dirichlet", dirichlet, "pdf", lambda f: (f.alpha,))
_register("multinomial", multinomial, "pmf", lambda f: (f.n, f.p))
