"""A formula typed on the command line, as a NumPy function. It is parsed, and never given to `eval`.

Python's own parser would not do: it refuses the name `lambda`, and binds `^` more weakly than `+`.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from batcore.cli.functions import CONSTANTS, FUNCTIONS
from batcore.errors import ModelError, suggest
from batcore.io import limits
from batcore.model.arguments import Arguments

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+\-−]?[0-9]+)?)"
    r"|(?P<name>[^\W\d²³][^\W²³]*)"
    r"|(?P<sign>\*\*|\S)"
)
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*"}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_SUPERSCRIPTS = {"²": 2, "³": 3}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Call(NamedTuple):
    function: Callable[..., Any]
    operands: int


# A number, a name to look up, or a call on the values before it.
_Step = float | str | _Call


@dataclass(frozen=True, repr=False)
class Formula:
    """A function ``f(x, **parameters)``. Its steps are in postfix order, so a long sum needs no recursion."""

    text: str
    steps: tuple[_Step, ...]

    @property
    def _arguments(self) -> Arguments:
        names = (step for step in self.steps if isinstance(step, str) and step != "x")
        return Arguments(tuple(dict.fromkeys(names)))

    def __call__(self, x: Any, /, **parameters: Any) -> Any:
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, _Call):
                stack[-step.operands :] = [step.function(*stack[-step.operands :])]
            elif isinstance(step, str):
                # An integer parameter would overflow in a power, and refuse a negative one.
                stack.append(x if step == "x" else 1.0 * parameters[step])
            else:
                stack.append(step)
        return stack[0] if "x" in self.steps else np.add(stack[0], np.multiply(0.0, x))

    def __repr__(self) -> str:
        return self.text


def parse_formula(text: str) -> Formula:
    """Return the function that a formula in x stands for. Every other name in it is a parameter."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(
            f"The formula has {len(text):,} characters, but the limit is {limits.FORMULA_CHARACTERS:,}. "
            "Write the model in Python, and use `batcore run`."
        )
    return Formula(" ".join(text.split()), _Parser(text).parse())


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ] + [_Token("end", "", len(text))]
        self.index = self.depth = 0
        self.steps: list[_Step] = []

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def parse(self) -> tuple[_Step, ...]:
        self.sum()
        if self.next.kind != "end":
            self.unexpected("an operator")
        return tuple(self.steps)

    def take(self, *signs: str) -> str | None:
        if self.next.kind != "sign" or self.next.text not in signs:
            return None
        self.index += 1
        return self.tokens[self.index - 1].text

    def sum(self) -> None:
        self.product()
        while sign := self.take("+", "-"):
            self.product()
            self.steps.append(_Call(_OPERATORS[sign], 2))

    def product(self) -> None:
        self.signed()
        while sign := self.take("*", "/"):
            self.signed()
            self.steps.append(_Call(_OPERATORS[sign], 2))

    def signed(self) -> None:
        # Every kind of nesting passes through here.
        if self.depth > limits.FORMULA_NESTING:
            self.fail(self.next, f"it is nested more than {limits.FORMULA_NESTING} deep, which is the limit.")
        self.depth += 1
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.steps.append(_Call(np.negative, 1))
        else:
            self.power()
        self.depth -= 1

    def power(self) -> None:
        self.atom()
        if superscript := self.take(*_SUPERSCRIPTS):
            self.steps += [_SUPERSCRIPTS[superscript], _Call(np.power, 2)]
        elif self.take("^"):
            self.signed()
            exponent = self.steps[-1]
            # A whole exponent compiles to multiplications, which are faster than a logarithm.
            if isinstance(exponent, float) and exponent.is_integer() and exponent < 100:
                self.steps[-1] = int(exponent)
            self.steps.append(_Call(np.power, 2))

    def atom(self) -> None:
        token = self.next
        if self.take("("):
            self.sum()
            self.close()
            return
        if token.kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        self.index += 1
        if token.kind == "number":
            value = float(token.text.replace("−", "-"))
            if not math.isfinite(value):
                self.fail(token, "this number is too large.")
            self.steps.append(value)
        elif self.take("("):
            self.call(token)
        else:
            self.steps.append(CONSTANTS.get(token.text, token.text))

    def call(self, name: _Token) -> None:
        if name.text not in FUNCTIONS:
            self.fail(
                name,
                f"there is no function {name.text!r}. A product needs '*'. {suggest(name.text, FUNCTIONS)}",
            )
        function, arguments = FUNCTIONS[name.text]
        given = 1
        self.sum()
        while self.take(","):
            given += 1
            self.sum()
        self.close()
        if given != len(arguments):
            usage = f"{name.text}({', '.join(arguments)})"
            self.fail(name, f"{usage} was given {given} argument{'s' * (given > 1)}.")
        self.steps.append(_Call(function, given))

    def close(self) -> None:
        if not self.take(")"):
            self.unexpected("')'")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the formula ends" if token.kind == "end" else f"found {token.text!r}"
        hint = ""
        if token.kind in ("number", "name") or token.text == "(":
            hint = " A product needs '*'."
        elif token.text == ".":
            hint = " Functions go without a prefix: exp(x), not np.exp(x)."
        elif token.text == "=":
            hint = " Give only the right-hand side."
        elif token.text == ",":
            hint = " Numbers take a decimal point."
        self.fail(token, f"expected {wanted}, but {found}.{hint}")

    def fail(self, token: _Token, reason: str) -> NoReturn:
        start, end = max(0, token.position - 40), token.position + 20
        excerpt = "..." * (start > 0) + self.text[start:end] + "..." * (end < len(self.text))
        raise ModelError(f"In the formula {excerpt!r}, at character {token.position + 1}: {reason}")
