"""What each library function means for proxies.

A rule has the signature of the function that it replaces, less the options that it cannot honour, so a call
that uses one of those fails and the function runs as a black box.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Rule = TypeVar("Rule", bound=Callable[..., Any])

RULES: dict[tuple[str, str], tuple[Callable[..., Any], bool]] = {}
"""By module and name: the rule, and whether it also serves calls that no parameter enters."""


def rule(module: str, *names: str, always: bool = False) -> Callable[[Rule], Rule]:
    """Register a rule for functions, or for methods written "Class.method", whose object it gets first.

    With `always` it also serves calls that no parameter enters: those that make views or change arrays.
    """

    def register(function: Rule) -> Rule:
        RULES.update({(module, name): (function, always) for name in names})
        return function

    return register
