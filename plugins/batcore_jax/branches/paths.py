"""Follows every outcome of the conditions that a function tests, and merges the results.

The conditions form a binary tree, which is walked depth first by calling the function again with its last open
condition turned from true to false. Once both sides of a condition are known, they become one `where`. This is the
path enumeration of symbolic execution (King, Commun. ACM 19 (1976) 385).
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from batcore_jax import record
from batcore_jax.graph import Node
from batcore_jax.trace import current

Outcome = TypeVar("Outcome")


def explore(run: Callable[[], Outcome], merge: Callable[[Node, Outcome, Outcome], Outcome]) -> Outcome:
    """Call `run` once for each path, depth first. `merge` joins the two sides of a condition."""
    trace = current()
    outcomes, settled = trace.outcomes, len(trace.outcomes)
    if_true: dict[Node, Outcome] = {}
    for _ in range(trace.max_paths):
        outcome = run()
        while len(outcomes) > settled and next(reversed(outcomes)) in if_true:
            condition, _ = outcomes.popitem()
            outcome = merge(condition, if_true.pop(condition), outcome)
        if len(outcomes) == settled:
            return outcome
        condition = next(reversed(outcomes))
        if_true[condition], outcomes[condition] = outcome, False
    trace.refuse_branching()


def choose(condition: Node, yes: Any, no: Any) -> Node:
    """`yes if condition else no`. A series of guards with the same result becomes a single test."""
    yes, no = record.as_node(yes), record.as_node(no)
    if yes is no:
        return yes
    if yes.constant is None and no.constant is not None:
        condition, yes, no = record.logical(jnp.logical_not, condition), no, yes
    if (
        getattr(no.operation, "function", None) is jnp.where
        and no.inputs[1] is yes
        and not no.inputs[0].shape
    ):
        return record.select(record.logical(jnp.logical_or, no.inputs[0], condition), yes, no.inputs[2])
    return record.select(condition, yes, no)


def any_of(conditions: list[Node]) -> Node:
    found, *others = dict.fromkeys(conditions)
    for condition in others:
        found = record.logical(jnp.logical_or, found, condition)
    return found


def unless_failed(value: Any, failures: list[Node]) -> Node:
    return choose(any_of(failures), np.nan, value) if failures else record.as_node(value)
