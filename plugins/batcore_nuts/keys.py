"""Random keys for JAX from SplitMix64: Steele, Lea and Flood, "Fast splittable pseudorandom number generators" (2014).

NUTS draws a number at every step of a trajectory. On a CPU JAX's own generator is a loop, which doubles the time
of a cheap step and of compiling. This one is a few multiplications.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl


def _output(key: Any, index: Any) -> Any:
    """The generator's output of this index, where the key's two words are its seed."""
    z = jax.lax.bitcast_convert_type(key, jnp.uint64)
    z += np.uint64(0x9E3779B97F4A7C15) * (index.astype(jnp.uint64) + 1)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _outputs(key: Any, shape: Any) -> Any:
    return _output(key, jnp.arange(math.prod(shape)).reshape(shape))


def _as_key(number: Any) -> Any:
    return jax.lax.bitcast_convert_type(number.astype(jnp.uint64), jnp.uint32)


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_as_key,
    split=lambda key, shape: _as_key(_outputs(key, shape)),
    random_bits=lambda key, width, shape: _outputs(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, index: _as_key(_output(key, index)),
    name="splitmix64",
)
