"""Questions about a syntax tree, and the pieces from which it is rewritten."""

import ast
from collections.abc import Iterator
from typing import Any

REGION = "__region__"
SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
LOOPS = (ast.For, ast.While)
IRREVERSIBLE = (ast.Global, ast.Nonlocal, ast.Delete)
# These would mean something else inside a nested function.
TIED_TO_FRAME = (ast.Yield, ast.YieldFrom, ast.Await, ast.Try, ast.Match, ast.NamedExpr, ast.ClassDef)
FRAME_FUNCTIONS = ("super", "locals", "vars", "eval", "exec")


def within(nodes: list[Any], *stops: type) -> Iterator[ast.AST]:
    """The nodes and their descendants, not entering nested scopes or the given kinds."""
    for node in nodes:
        yield node
        if not isinstance(node, SCOPES + stops):
            yield from within(list(ast.iter_child_nodes(node)), *stops)


def has(nodes: list[Any], kinds: tuple[type, ...], *stops: type) -> bool:
    return any(isinstance(node, kinds) for node in within(nodes, *stops))


def uses(nodes: list[Any], names: tuple[str, ...]) -> bool:
    return any(isinstance(node, ast.Name) and node.id in names for node in within(nodes))


def assigned_in(nodes: list[Any]) -> set[str]:
    found = set()
    for node in within(nodes, *COMPREHENSIONS):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.add(node.id)
        elif isinstance(node, ast.FunctionDef):
            found.add(node.name)
        elif isinstance(node, ast.alias):
            found.add(node.asname or node.name.partition(".")[0])
    return found - {REGION}


def parsed(text: str, place: ast.AST) -> Any:
    statement = ast.parse(text).body[0]
    for node in ast.walk(statement):
        ast.copy_location(node, place)
    return statement


def region(body: list[ast.stmt], shared: set[str], place: ast.AST) -> ast.stmt:
    made = parsed(f"def {REGION}(): pass", place)
    declaration = [parsed(f"nonlocal {', '.join(sorted(shared))}", place)] if shared else []
    made.body = declaration + body
    return made
