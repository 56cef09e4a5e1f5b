"""Evaluates a large graph group by group: with `vmap` across a group, and `scan` along a recurrence.

XLA then compiles each operation of a loop's body once, however many steps the loop has. Every node still gets its own
operation and inputs, so the values are those of the graph.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batcore_jax import operations
from batcore_jax.graph import Node, ancestors
from batcore_jax.loops.folds import REDUCTIONS, Fold
from batcore_jax.loops.groups import SMALLEST_GAIN, Group, Recurrence, find_recurrence, group_nodes

FunctionOf = Callable[[Any], Callable[..., Any]]
# Gives the values of constant nodes, as the rows of one array.
Constants = Callable[[Sequence[Node]], Any]
# Each recurrence costs a pass over the graph, and few likelihoods have more than two or three.
MOST_RECURRENCES = 12


class Plan:
    def __init__(self, result: Node) -> None:
        nodes = ancestors([result])
        pinned: dict[Node, Group] = {}
        groups = group_nodes(nodes, pinned)
        for _ in range(MOST_RECURRENCES):
            if len(set(groups.values())) < 2 * SMALLEST_GAIN or not (recurrence := find_recurrence(groups)):
                break
            pinned |= {node: slot for slot in recurrence.slots for node in slot.members}
            groups = group_nodes(nodes, pinned)
        self.result, self.groups = result, groups
        self.order = [group for group in dict.fromkeys(groups.values()) if group.members[0].constant is None]
        self.rows = {node: k for group in self.order for k, node in enumerate(group.members)}

    def evaluate(self, function_of: FunctionOf, constants: Constants) -> Any:
        evaluation = _Evaluation(self, function_of, constants)
        for group in self.order:
            evaluation.block(group)
        return evaluation.stack([self.result])[0]


class _Evaluation:
    """Each group's values are one array, a block, with a row for each member."""

    def __init__(self, plan: Plan, function_of: FunctionOf, constants: Constants) -> None:
        self._groups, self._rows, self._function_of = plan.groups, plan.rows, function_of
        self._constants = constants
        self._blocks: dict[Group, Any] = {}

    def block(self, group: Group) -> Any:
        if group not in self._blocks:
            if group.recurrence is not None:
                self._scan(group.recurrence)
            else:
                self._blocks[group] = self._compute(group.members)
        return self._blocks[group]

    def stack(self, nodes: Sequence[Node]) -> Any:
        """The values of nodes of one shape."""
        if nodes[0].constant is not None:
            return self._constants(nodes)
        homes = list(dict.fromkeys(self._groups[node] for node in nodes))
        starts = dict(zip(homes, np.cumsum([0, *(len(home.members) for home in homes)]), strict=False))
        rows = np.array([starts[self._groups[node]] + self._rows[node] for node in nodes])
        return _rows_of(jnp.concatenate([self.block(home) for home in homes]), rows)

    def _operand(self, nodes: Sequence[Node]) -> tuple[Any, int | None]:
        """The values, and the axis to map over: none if all are the same."""
        return (self.stack(nodes[:1])[0, ...], None) if len(set(nodes)) == 1 else (self.stack(nodes), 0)

    def _compute(self, members: list[Node]) -> Any:
        first = members[0]
        if isinstance(first.operation, Fold):
            return self._fold(members)
        if first.operation is operations.join:
            return self._join(members)
        columns = list(zip(*(node.inputs for node in members), strict=True))
        if (
            first.operation is operations.take
            and columns[0][0].constant is None
            and not columns[1][0].operation
        ):
            # One gather from the block, rather than a copy of a whole row for each element.
            starts = np.array([self._rows[node] * node.size for node in columns[0]])
            positions = self.stack(columns[1]) + starts.reshape(-1, *(1,) * len(first.shape))
            return operations.take(self.block(self._groups[columns[0][0]]), positions)
        return _mapped(self._function_of(first.operation), list(map(self._operand, columns)), len(members))

    def _bundles(self, members: list[Node], marks: Sequence[Any]) -> list[tuple[list[int], Any]]:
        """The inputs of nodes that have very many, gathered by group: (members, inputs, ...) for each."""
        slots = defaultdict(list)
        for k, source in enumerate(members[0].inputs):
            slots[self._groups[source], marks[k]].append(k)
        stacks = [(ks, self.stack([node.inputs[k] for node in members for k in ks])) for ks in slots.values()]
        return [(ks, values.reshape(len(members), len(ks), *values.shape[1:])) for ks, values in stacks]

    def _fold(self, members: list[Node]) -> Any:
        fold = members[0].operation
        bundles = self._bundles(members, fold.negated)
        parts = [REDUCTIONS[fold.function](values.astype(fold.dtype), axis=1) for _, values in bundles]
        return jax.vmap(fold._replace(negated=tuple(fold.negated[ks[0]] for ks, _ in bundles)))(*parts)

    def _join(self, members: list[Node]) -> Any:
        sources = members[0].inputs
        bundles = self._bundles(members, [None] * len(sources))
        ends = np.cumsum([0, *(source.size for source in sources)])
        places = np.concatenate([np.arange(ends[k], ends[k + 1]) for ks, _ in bundles for k in ks])
        joined = jnp.concatenate([values.reshape(len(members), -1) for _, values in bundles], axis=1)
        return _rows_of(joined.T, np.argsort(places)).T

    def _scan(self, recurrence: Recurrence) -> None:
        steps = recurrence.steps
        # The first steps may read from before the loop, so the last one shows how a step finds its inputs.
        # For each node of the last two steps: how many steps back it lies, its operation and its row.
        near = {
            node: (back, k, row)
            for back in (0, 1)
            for k, nodes in enumerate(steps[-1 - back])
            for row, node in enumerate(nodes)
        }
        fixed, varying, links = {}, {}, {}
        for k, nodes in enumerate(steps[-1]):
            for j, source in enumerate(nodes[0].inputs):
                if source in near:
                    links[k, j] = (*near[source][:2], np.array([near[node.inputs[j]][2] for node in nodes]))
                    continue
                values, axis = self._operand([node.inputs[j] for step in steps for node in step[k]])
                if axis is None:
                    fixed[k, j] = values
                else:
                    varying[k, j] = values.reshape(len(steps), len(nodes), *source.shape)
        carried = {k for back, k, _ in links.values() if back}

        def advance(state: dict[int, Any], data: dict[tuple[int, int], Any]) -> tuple[Any, Any]:
            made: dict[int, Any] = {}

            def operand(key: tuple[int, int]) -> tuple[Any, int | None]:
                if key in links:
                    back, k, rows = links[key]
                    return _rows_of((state if back else made)[k], rows), 0
                return (fixed[key], None) if key in fixed else (data[key], 0)

            for k, nodes in enumerate(steps[-1]):
                operands = [operand((k, j)) for j in range(len(nodes[0].inputs))]
                made[k] = _mapped(self._function_of(nodes[0].operation), operands, len(nodes))
            return {k: made[k] for k in carried}, made

        start = {k: self.stack(recurrence.before[k]) for k in carried}
        _, history = jax.lax.scan(advance, start, varying, length=len(steps))
        for k, slot in enumerate(recurrence.slots):
            self._blocks[slot] = history[k].reshape(len(slot.members), *slot.members[0].shape)


def _rows_of(block: Any, rows: np.ndarray) -> Any:
    if np.array_equal(rows, rows[0] + np.arange(len(rows))):
        return jax.lax.slice_in_dim(block, int(rows[0]), int(rows[-1]) + 1)
    return block.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _mapped(function: Callable[..., Any], operands: list[tuple[Any, int | None]], count: int) -> Any:
    values = [value if axis is None else jnp.asarray(value) for value, axis in operands]
    axes = tuple(axis for _, axis in operands)
    return jax.vmap(lambda *arrays: function(*arrays), axes or None, axis_size=count)(*values)
