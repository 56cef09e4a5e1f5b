"""Rewrites each loop that may end on a parameter as a function for one turn, which `solvers.repeating` calls.

A turn gives a code that says how it ended. What follows from that, a `return` or an `else`, comes after the loop.
"""

import ast
from typing import Any

from batcore_jax.branches.syntax import (
    COMPREHENSIONS,
    FRAME_FUNCTIONS,
    IRREVERSIBLE,
    LOOPS,
    REGION,
    SCOPES,
    TIED_TO_FRAME,
    assigned_in,
    has,
    parsed,
    region,
    uses,
    within,
)

# Each `return` in the loop has a code of its own, after these.
GOES_ON, RAN_OUT, BROKE = 0, 1, 2


class Roller(ast.NodeTransformer):
    def __init__(self) -> None:
        self._may_roll, self._count = False, 0

    def visit_FunctionDef(self, node: ast.FunctionDef | ast.ClassDef) -> ast.AST:
        outer = self._may_roll
        self._may_roll = isinstance(node, ast.FunctionDef) and not has(node.body, IRREVERSIBLE)
        self.generic_visit(node)
        self._may_roll = outer
        return node

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        return self.visit_FunctionDef(node)

    def visit_While(self, node: ast.While) -> Any:
        can_move = self._may_roll and _can_move(node)
        self.generic_visit(node)
        return self._rolled(node, node.test, node.body) if can_move else node

    def visit_For(self, node: ast.For) -> Any:
        can_move = self._may_roll and _can_move(node) and _counts_attempts(node)
        self.generic_visit(node)
        if not can_move:
            return node
        steps, done = self._name(), self._name()
        setup = [parsed(f"{steps} = 0", node), parsed(f"{done} = 0", node)]
        setup[0].value = node.iter
        count = [
            parsed(f"{ast.unparse(node.target)} = {steps}.start + {done} * {steps}.step", node),
            parsed(f"{done} = {done} + 1", node),
        ]
        return setup + self._rolled(node, parsed(f"{done} < len({steps})", node).value, count + node.body)

    def _name(self) -> str:
        self._count += 1
        return f"__loop_{self._count}__"

    def _rolled(self, loop: ast.For | ast.While, test: ast.expr, body: list[ast.stmt]) -> list[ast.stmt]:
        returns: list[ast.stmt] = []
        check = parsed(f"if not 0: return {RAN_OUT}", loop)
        check.test.operand = test
        turn = [check, *_with_codes(body, returns, is_nested=False), parsed(f"return {GOES_ON}", loop)]
        names, code = assigned_in(body), self._name()
        # An empty loop makes them the function's variables, and leaves them as they are.
        result = [parsed(f"for {', '.join(sorted(names))}, in (): pass", loop)] if names else []
        result += [region(turn, names, loop), parsed(f"{code} = __loop__({REGION})", loop)]
        sequels = {BROKE + 1 + k: [statement] for k, statement in enumerate(returns)} | {RAN_OUT: loop.orelse}
        if len(returns) == 1 and ast.unparse(test) == "True" and not has(body, (ast.Break,), *LOOPS):
            return result + returns
        for number, sequel in sequels.items():
            if sequel:
                result.append(parsed(f"if {code} == {number}: pass", loop))
                result[-1].body = sequel
        return result


def _can_move(loop: ast.For | ast.While) -> bool:
    """Whether the loop means the same in a function, and its `return` values the same after it."""
    returns = [node for node in within(loop.body) if isinstance(node, ast.Return)]
    inner_loops = [node for node in within(loop.body) if isinstance(node, LOOPS)]
    return not (
        has([loop], (*TIED_TO_FRAME, ast.With))
        or uses([loop], FRAME_FUNCTIONS)
        or has(returns, SCOPES + COMPREHENSIONS)
        or any(inner.orelse and has(inner.orelse, (ast.Break, ast.Continue)) for inner in inner_loops)
    )


def _counts_attempts(loop: ast.For) -> bool:
    """Whether it is like `for _ in range(50)` with a way out, and not a loop over data."""
    is_range = isinstance(loop.iter, ast.Call) and ast.unparse(loop.iter.func) == "range"
    if not is_range or not isinstance(loop.target, ast.Name):
        return False
    indexes = [node.slice for node in within(loop.body) if isinstance(node, ast.Subscript)]
    return has(loop.body, (ast.Break, ast.Return), *LOOPS) and not uses(indexes, (loop.target.id,))


def _with_codes(statements: list[ast.stmt], returns: list[ast.stmt], *, is_nested: bool) -> list[ast.stmt]:
    """The statements, with each way out of the turn as the return of its code."""
    result = []
    for node in statements:
        if isinstance(node, ast.Return):
            returns.append(node)
            node = parsed(f"return {BROKE + len(returns)}", node)
        elif isinstance(node, ast.Break | ast.Continue) and not is_nested:
            node = parsed(f"return {BROKE if isinstance(node, ast.Break) else GOES_ON}", node)
        elif isinstance(node, ast.AnnAssign) and node.value is not None:
            node = ast.copy_location(ast.Assign([node.target], node.value), node)
        elif isinstance(node, ast.If | ast.For | ast.While):
            node.body = _with_codes(node.body, returns, is_nested=is_nested or isinstance(node, LOOPS))
            node.orelse = _with_codes(node.orelse, returns, is_nested=is_nested)
        result.append(node)
    return result
