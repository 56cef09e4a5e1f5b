"""Runs a cheap method, and a thorough one only where that gave up; and differentiates both.

JAX cannot run a loop of unknown length backwards. So each method's Jacobian is computed forwards, beside its value,
and only the product with that matrix is reversed.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

Stage = Callable[..., Any]
GAVE_UP = np.inf
"""What a stage returns to hand its problem on. NaN is a failure that the next stage would not mend."""
# XLA leaves these to libraries, which a single kernel cannot call. Nor can it scatter to repeated places.
_LIBRARY_CALLS = re.compile(
    r"stablehlo\.(custom_call|sort|fft|convolution|cholesky|triangular_solve)|unique_indices = false"
)
_TESTED_VERSIONS = ("0.10.",)
_HASTILY: dict[str, Any] = {"xla_backend_optimization_level": 0}


def staged(stages: Sequence[Stage], *, one_by_one: bool) -> Stage:
    """The stages as one differentiable function.

    With `one_by_one` the problems of a batch are solved in turn, so that none waits for a harder one.
    """

    @cache
    def chain(moved: tuple[int, ...]) -> Stage:
        first, *others = (_with_slopes(stage, moved) for stage in stages)
        if one_by_one:
            first, *others = map(_as_one_kernel, (first, *others))

        def run(*arrays: Any) -> Any:
            rows = first(*arrays)
            for stage in others:
                rows = _if_given_up(rows, stage, arrays, one_by_one)
            return rows

        return jax.jit(sequential_vmap(run) if one_by_one else run)

    def value_in(rows: Any) -> Any:
        return jnp.where(jnp.isfinite(rows[0]).all(), rows[0], np.nan)

    def tangent_rule(arrays: Any, tangents: Any) -> tuple[Any, Any]:
        moved = tuple(
            k
            for k, x in enumerate(tangents)
            if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
        )
        rows = chain(moved)(*arrays)
        steps = jnp.concatenate([jnp.zeros(0), *(tangents[k].ravel() for k in moved)])
        return value_in(rows), jnp.tensordot(steps, jnp.where(jnp.isfinite(rows[1:]), rows[1:], 0), 1)

    function = jax.custom_jvp(lambda *arrays: value_in(chain(())(*arrays)))
    function.defjvp(tangent_rule, symbolic_zeros=True)
    return lambda *arrays: function(*map(jnp.asarray, arrays))


def _if_given_up(rows: Any, stage: Stage, arrays: Any, one_by_one: bool) -> Any:
    is_needed = jnp.any(rows[0] == GAVE_UP)
    if one_by_one:
        return jax.lax.cond(is_needed, lambda: stage(*arrays), lambda: rows)

    # In a batch, `cond` computes both sides. A loop of at most one turn is skipped if no problem needs it.
    # Its turn must read the state, or XLA would move it out of the loop.
    def turn(state: Any) -> Any:
        return False, stage(jnp.where(state[0], arrays[0], 0), *arrays[1:])

    return jax.lax.while_loop(lambda state: state[0], turn, (is_needed, rows))[1]


def _with_slopes(stage: Stage, moved: tuple[int, ...]) -> Stage:
    """Gives the value in the first row, and in the others its slope in each element of the moved arguments."""

    def rows(*arrays: Any) -> Any:
        if not moved:
            return stage(*arrays)[None]

        def of_moved(*changed: Any) -> tuple[Any, Any]:
            given = dict(zip(moved, changed, strict=True))
            value = stage(*(given.get(k, array) for k, array in enumerate(arrays)))
            return value, value

        blocks, value = jax.jacfwd(of_moved, range(len(moved)), has_aux=True)(*(arrays[k] for k in moved))
        slopes = [jnp.moveaxis(block.reshape(*value.shape, -1), -1, 0) for block in blocks]
        return jnp.concatenate([value[None], *slopes])

    return rows


def _as_one_kernel(stage: Stage) -> Stage:
    """Ask XLA to make one piece of machine code of a whole loop, which for a few equations is ten times faster.

    XLA does so itself for the very smallest loops, by a mark that is not documented. So the mark is set only in the
    versions that we have tested, and is tried on each stage first.
    """

    @cache
    def for_kinds(*kinds: tuple[tuple[int, ...], np.dtype]) -> Stage:
        if not jax.__version__.startswith(_TESTED_VERSIONS) or any(dtype.kind == "c" for _, dtype in kinds):
            return stage
        from jax.experimental.xla_metadata import set_xla_metadata

        ends = np.cumsum([math.prod(shape) for shape, _ in kinds])

        # XLA aborts the process if a kernel has an argument that it does not use. So all are packed into one.
        @jax.jit
        def of_packed(packed: Any) -> Any:
            parts = zip(jnp.split(packed, ends[:-1]), kinds, strict=True)
            return stage(*(part.reshape(shape).astype(dtype) for part, (shape, dtype) in parts))

        def kernel(packed: Any) -> Any:
            return set_xla_metadata(of_packed(packed), xla_cpu_small_call="true", inlineable="false")

        lowered = jax.jit(kernel).lower(jax.ShapeDtypeStruct((int(ends[-1]),), float))
        try:
            is_possible = not _LIBRARY_CALLS.search(lowered.as_text()) and lowered.compile(_HASTILY)
        except jax.errors.JaxRuntimeError:
            is_possible = False
        chosen = kernel if is_possible else of_packed
        return lambda *arrays: chosen(jnp.concatenate([x.ravel().astype(float) for x in arrays]))

    return lambda *arrays: for_kinds(*((x.shape, x.dtype) for x in arrays))(*arrays)
