"""Turns a running total, `total += term` many times over, into one operation on all of its terms.

A chain of one associative operation, whose partial results nothing else reads, can be summed in any order. That
changes only the rounding, and leaves the terms independent of each other, so that they can be computed together.
"""

from collections import Counter
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp

from batcore_jax.graph import Node, ancestors
from batcore_jax.operations import largest, smallest

# A shorter chain is an ordinary formula rather than a loop, and gains nothing.
SHORTEST = 8
REDUCTIONS: dict[Any, Any] = {
    jnp.add: jnp.sum, jnp.multiply: jnp.prod, jnp.maximum: largest, jnp.minimum: smallest,
    jnp.logical_or: jnp.any, jnp.logical_and: jnp.all,
}  # fmt: skip


class Fold(NamedTuple):
    """Combines all of its inputs with one associative function. Those marked `negated` are subtracted."""

    function: Any
    negated: tuple[bool, ...]
    dtype: Any

    def __call__(self, *arrays: Any) -> Any:
        terms = (jnp.asarray(array, self.dtype) for array in arrays)
        return reduce(
            self.function, (-x if minus else x for x, minus in zip(terms, self.negated, strict=True))
        )


def fold_chains(result: Node) -> None:
    """Rewrite the graph in place."""
    nodes = ancestors([result])
    uses = Counter(source for node in nodes for source in node.inputs)
    absorbed: set[Node] = set()
    for node in reversed(nodes):
        if node in absorbed or (function := _associative(node)) is None:
            continue
        terms, links, pending = [], [], [(node, False)]
        while pending:
            link, minus = pending.pop()
            is_link = _associative(link) is function and (link.shape, link.dtype) == (node.shape, node.dtype)
            if link is node or (is_link and uses[link] == 1):
                links.append(link)
                subtracts = link.operation.function is jnp.subtract
                pending += [(link.inputs[1], minus != subtracts), (link.inputs[0], minus)]
            else:
                terms.append((link, minus))
        if len(terms) >= SHORTEST:
            absorbed.update(links)
            node.inputs, negated = zip(*terms, strict=True)
            node.operation = Fold(function, negated, node.dtype)


def _associative(node: Node) -> Any:
    function = getattr(node.operation, "function", None)
    function = jnp.add if function is jnp.subtract else function
    if function not in REDUCTIONS or not hasattr(node.operation, "dtypes"):
        return None
    return function if (node.dtype == bool) == (function in (jnp.logical_or, jnp.logical_and)) else None
