"""Drops impossible paths: one value compared with n thresholds has n + 1 outcomes, not 2**n.

If `a < 1` held, then `a < 2` holds; if `a < 2` failed, then `a < 1` fails. Both are true of a NaN as well.
"""

from typing import Any

import jax.numpy as jnp

from batcore_jax.graph import Node

_SIDES: dict[Any, int] = {jnp.less: 1, jnp.less_equal: 1, jnp.greater: -1, jnp.greater_equal: -1}


def implied_outcome(condition: Node, outcomes: dict[Node, bool]) -> bool | None:
    """What the conditions decided so far say of this one, if anything. It holds for NaN too."""
    if (test := _as_threshold(condition)) is None:
        return None
    for earlier, held in reversed(outcomes.items()):
        other = _as_threshold(earlier)
        if other and other[:2] == test[:2] and (other[2] < test[2] if held else other[2] > test[2]):
            return held
    return None


def _as_threshold(condition: Node) -> tuple[Node, int, float] | None:
    """The condition as `sign * value < threshold`, or the same with `<=`."""
    if (sign := _SIDES.get(getattr(condition.operation, "function", None))) is None:
        return None
    value, limit = condition.inputs
    if limit.constant is None:
        value, limit, sign = limit, value, -sign
    return None if limit.constant is None else (value, sign, sign * float(limit.constant.real))
