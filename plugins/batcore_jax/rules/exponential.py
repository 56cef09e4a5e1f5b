"""The matrix exponential, also of stiff matrices such as those of decay chains.

The matrix is halved until a Taylor series is exact, and the result is squared as often (Moler and Van Loan, SIAM Review
45 (2003) 3). After many halvings a slow rate would be lost beside the 1 on the diagonal. Our own addition is to carry
the diagonal twice, as it is and less 1, and to use the form that has kept its digits.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Up to this norm, the first term that the series leaves out is below 2e-18 of the sum.
_SMALL_NORM, _TERMS = 0.25, 12
# Enough for a norm of 3e23, beyond the ratio of the age of the universe to a microsecond's half-life.
_MOST_SQUARINGS = 80


def _exponential(a: Any, *, fixed_length: bool) -> Any:
    eye = np.eye(len(a), dtype=bool)
    norm = jax.lax.stop_gradient(jnp.max(jnp.sum(abs(a), axis=0), initial=0))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(norm / _SMALL_NORM)), 0)
    count = jnp.where(squarings <= _MOST_SQUARINGS, squarings, 0).astype(int)
    small = a * jnp.ldexp(1.0, -count)
    less_one = jax.lax.fori_loop(0, _TERMS, lambda k, rest: (small + small @ rest) / (_TERMS - k), 0 * small)

    def square(step: Any, state: tuple[Any, Any, Any]) -> Any:
        off, diagonal, excess = state
        product = off @ off
        off = jnp.where(eye, 0, product + (diagonal[:, None] + diagonal) * off)
        excess = excess * (2 + excess) + jnp.diag(product)
        diagonal = jnp.where(abs(excess) < 0.5, 1 + excess, diagonal**2 + jnp.diag(product))
        return jax.tree.map(partial(jnp.where, step < count), (off, diagonal, excess), state)

    start = jnp.where(eye, 0, less_one), 1 + jnp.diag(less_one), jnp.diag(less_one)
    off, diagonal, _ = jax.lax.fori_loop(0, _MOST_SQUARINGS if fixed_length else count, square, start)
    return jnp.where(squarings <= _MOST_SQUARINGS, off + jnp.diag(diagonal), np.nan)


# A value takes only the squarings that it needs. JAX can reverse no such loop, so a derivative takes them all.
_single = jax.custom_jvp(lambda a: _exponential(a, fixed_length=False))
_single.defjvp(partial(jax.jvp, partial(_exponential, fixed_length=True)))
expm = jnp.vectorize(_single, signature="(n,n)->(n,n)")
