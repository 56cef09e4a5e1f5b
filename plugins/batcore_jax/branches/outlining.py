"""Rewrites the source of a function so that each stretch with an `if` in it is a function of its own.

`merging` can then run that stretch alone once for each outcome and carry on with a single merged state.
Without this, an `if` in a loop over n data points makes 2**n paths.
"""

import ast
import dis
import linecache
from functools import lru_cache
from types import CodeType
from typing import Any

from batcore_jax.branches.rolling import Roller
from batcore_jax.branches.syntax import (
    FRAME_FUNCTIONS,
    IRREVERSIBLE,
    LOOPS,
    REGION,
    TIED_TO_FRAME,
    assigned_in,
    has,
    parsed,
    region,
    uses,
)
from batcore_jax.source import nested_code
from batcore_jax.trace import refuse

MUTATORS = frozenset({
    "append", "extend", "insert", "pop", "remove", "clear", "update", "setdefault", "add", "sort", "reverse",
    "popitem", "discard", "appendleft", "popleft",
})  # fmt: skip


def outlined(code: CodeType, rolls_loops: bool) -> CodeType:
    """The rewritten code, or the same if its source is lost or has changed since it was loaded."""
    for original, rewritten in _rewritten_file(
        code.co_filename, "".join(linecache.getlines(code.co_filename)), rolls_loops
    ):
        same_place = (original.co_name, original.co_firstlineno) == (code.co_name, code.co_firstlineno)
        if same_place and rewritten.co_freevars == code.co_freevars and _outline(original) == _outline(code):
            return rewritten
    steps = {step for step, _ in _outline(code)}
    if steps & {"STORE_GLOBAL", "STORE_SUBSCR"} or MUTATORS.intersection(code.co_names):
        refuse(f"the source of {code.co_name} is needed to merge its branches, and cannot be found")
    return code


def _outline(code: CodeType) -> list[tuple[str, Any]]:
    """What the code does, less the details that depend on what was compiled with it."""
    return [
        (step.opname.replace("METHOD", "ATTR"), None if step.opcode in dis.hasjrel else repr(step.argval))
        for part in nested_code(code)
        for step in dis.get_instructions(part)
        if step.opname not in ("PUSH_NULL", "EXTENDED_ARG", "KW_NAMES")
        and not isinstance(step.argval, CodeType)
    ]


@lru_cache(maxsize=32)
def _rewritten_file(filename: str, text: str, rolls_loops: bool) -> list[tuple[CodeType, CodeType]]:
    try:
        before = list(nested_code(compile(text, filename, "exec", dont_inherit=True)))
        tree = _Reporter().visit(_Unfilter().visit(ast.parse(text)))
        tree = ast.fix_missing_locations(_Outliner().visit(Roller().visit(tree) if rolls_loops else tree))
        after = nested_code(compile(tree, filename, "exec", dont_inherit=True))
        users = [
            code for code in after if REGION not in (code.co_name, *code.co_varnames[: code.co_argcount])
        ]
        return list(zip(before, users, strict=True))
    except (SyntaxError, ValueError):
        return []


def _helper(name: str, place: ast.AST, *arguments: ast.expr) -> ast.Call:
    return ast.copy_location(ast.Call(ast.Name(f"__{name}__", ast.Load()), list(arguments), []), place)


class _Unfilter(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        """A sum over some items is a sum over all, with zero for the others."""
        items = node.args[0] if ast.unparse(node.func) in ("sum", "np.sum") and len(node.args) == 1 else None
        if isinstance(items, ast.GeneratorExp | ast.ListComp) and not node.keywords:
            while tests := items.generators[-1].ifs:
                items.elt = ast.copy_location(ast.IfExp(tests.pop(), items.elt, ast.Constant(0)), items)
        return self.generic_visit(node)


class _Reporter(ast.NodeTransformer):
    """Makes the code report each container that it makes or changes, so that the change can be undone."""

    def generic_visit(self, node: Any) -> Any:
        node = super().generic_visit(node)
        stored = isinstance(getattr(node, "ctx", None), ast.Store)
        if isinstance(node, ast.Subscript | ast.Attribute) and (
            stored or getattr(node, "attr", "") in MUTATORS
        ):
            node.value = _helper("changes", node, node.value)
        elif isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
            node.value = _helper("changes", node, ast.Name(node.target.id, ast.Load()), node.value)
        elif isinstance(node, ast.List | ast.Dict | ast.ListComp | ast.DictComp) and not stored:
            return _helper("makes", node, node)
        elif isinstance(node, ast.FunctionDef) and (
            has(node.body, IRREVERSIBLE) or uses(node.body, ("next",))
        ):
            node.body.insert(0, parsed("__irreversible__()", node))
        return node


class _Outliner(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return self.visit_IfExp(node)

    def visit_IfExp(self, node: ast.IfExp | ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        if has([node], TIED_TO_FRAME) or uses([node], FRAME_FUNCTIONS):
            return node
        thunk = parsed(f"lambda {REGION}=None: 0", node).value
        thunk.body = node
        return _helper("function", node, thunk)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.FunctionDef:
        self.generic_visit(node)
        body = node.body
        if has(body, TIED_TO_FRAME + IRREVERSIBLE) or uses(body, FRAME_FUNCTIONS):
            return node
        if not has(body, (ast.If, ast.Assert)) or node.name in ("__init__", REGION):
            return node
        arguments = {item.arg for item in ast.walk(node.args) if isinstance(item, ast.arg)}
        assigned = assigned_in(body)
        declarations = [parsed(f"{name}: 0", node) for name in sorted(assigned - arguments)]
        whole = region(declarations + _block(body, in_loop=False), assigned & arguments, node)
        node.body = [whole, parsed(f"return __function__({REGION})", node)]
        return node


def _block(statements: list[ast.stmt], *, in_loop: bool, in_region: bool = False) -> list[ast.stmt]:
    """The statements, outlined. `in_region` says that the innermost loop's body is a region."""
    result: list[ast.stmt] = []
    for node in statements:
        assigned = assigned_in([node])
        if isinstance(node, ast.Return) and in_loop:
            node = ast.copy_location(ast.Expr(_helper("leave", node, node.value or ast.Constant(None))), node)
        elif isinstance(node, ast.Continue) and in_region:
            node = ast.copy_location(ast.Return(None), node)
        elif isinstance(node, ast.AnnAssign) and node.value is not None:
            node = ast.copy_location(ast.Assign([node.target], node.value), node)
        elif isinstance(node, LOOPS):
            branches = has(node.body, (ast.If, ast.Assert)) and not has(node.body, (ast.Break,), *LOOPS)
            shared = assigned_in(node.body)
            node.body = _block(node.body, in_loop=True, in_region=branches)
            node.orelse = _block(node.orelse, in_loop=in_loop, in_region=in_region)
            if branches:
                node.body = [region(node.body, shared, node), parsed(f"__block__({REGION})", node)]
        elif isinstance(node, ast.If | ast.With):
            jumps = has([node], (ast.Return, ast.Break, ast.Continue))
            node.body = _block(node.body, in_loop=in_loop, in_region=in_region)
            if isinstance(node, ast.If):
                node.orelse = _block(node.orelse, in_loop=in_loop, in_region=in_region)
                if not jumps:
                    result.append(region([node], assigned, node))
                    node = parsed(f"__block__({REGION})", node)
        result.append(node)
    return result
