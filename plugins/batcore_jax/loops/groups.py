"""Finds the nodes that can be computed together, and the recurrences among them.

The steps of a loop over data leave nodes that do the same to inputs of the same kind; these form a group. Where each
step needs the one before, the groups themselves repeat with a period, which is found by comparing their sequence with
shifted copies of itself. The method is our own. It only chooses the order of evaluation, so its limits decide how long
a compilation takes and never what it computes.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from batcore_jax.graph import Node

# The longest period, in operations, that is searched for; the search takes time in proportion.
LONGEST_BODY = 600
# Fewer repeats than this are cheaper to compile one by one.
FEWEST_STEPS = 6
# A value that more operations read is taken for the loop's data, not for the state of one step.
MOST_READERS_OF_STATE = 12
# Rolling up fewer operations than this gains no compile time.
SMALLEST_GAIN = 60


@dataclass(eq=False)
class Group:
    """Nodes that apply one operation to inputs of the same groups. None of them can depend on another."""

    members: list[Node] = field(default_factory=list)
    recurrence: "Recurrence | None" = None


@dataclass(eq=False)
class Recurrence:
    """Steps that each depend on the one before. `steps[t][k]` holds the nodes of operation k in step t."""

    before: list[list[Node]]
    steps: list[list[list[Node]]]
    slots: list[Group]


def group_nodes(nodes: list[Node], pinned: dict[Node, Group]) -> dict[Node, Group]:
    """The group of each node, given those of the nodes in recurrences."""
    by_key: dict[Hashable, Group] = {}
    groups: dict[Node, Group] = {}
    for node in nodes:
        if node in pinned:
            groups[node] = pinned[node]
            continue
        key = (node.operation, node.shape, node.dtype, tuple(groups[source] for source in node.inputs))
        if key not in by_key:
            by_key[key] = Group()
        groups[node] = by_key[key]
        groups[node].members.append(node)
    return groups


def find_recurrence(groups: dict[Node, Group]) -> Recurrence | None:
    """The longest stretch of groups, in the order in which the function made them, that repeats a pattern."""
    order = [
        g for g in dict.fromkeys(groups.values()) if g.recurrence is None and g.members[0].constant is None
    ]
    tokens, reach = _tokens(order, groups)
    best = (SMALLEST_GAIN, 0, 0, 0)
    for period in range(1, min(LONGEST_BODY, len(order) // FEWEST_STEPS) + 1):
        breaks = np.flatnonzero(np.concatenate([[True], tokens[period:] != tokens[:-period], [True]]))
        longest = int(np.argmax(np.diff(breaks)))
        start, end = int(breaks[longest]), int(breaks[longest + 1]) - 1 + period
        # The first period stays outside the loop, and gives the first state.
        steps = (end - start) // period - 1
        if steps >= FEWEST_STEPS and reach[start:end].max() <= period and (steps - 1) * period > best[0]:
            best = ((steps - 1) * period, start, period, steps)
    _, start, period, count = best
    if not count:
        return None
    before, *rows = ([g.members for g in order[start + t * period :][:period]] for t in range(count + 1))
    recurrence = Recurrence(before, rows, [])
    recurrence.slots = [Group([node for row in rows for node in row[k]], recurrence) for k in range(period)]
    return recurrence


def _tokens(order: list[Group], groups: dict[Node, Group]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each group that repeats when its role does, and how far back its inputs lie."""
    place = {group: k for k, group in enumerate(order)}
    row = {node: k for group in order for k, node in enumerate(group.members)}
    # What many steps read is the loop's data. The rest is its state, which only the next steps read.
    readers = Counter(home for group in order for home in {groups[x] for x in group.members[0].inputs})
    numbers: dict[Hashable, int] = {}
    tokens, reach = np.zeros(len(order), int), np.zeros(len(order), int)
    for k, group in enumerate(order):
        first = group.members[0]
        roles: list[Hashable] = []
        for j, source in enumerate(first.inputs):
            home = groups[source]
            if home not in place or readers[home] > MOST_READERS_OF_STATE:
                roles.append((home, None))
            else:
                roles.append((k - place[home], tuple(row[node.inputs[j]] for node in group.members)))
                reach[k] = max(reach[k], k - place[home])
        key = (first.operation, first.shape, len(group.members), tuple(roles))
        tokens[k] = numbers.setdefault(key, len(numbers))
    return tokens, reach
