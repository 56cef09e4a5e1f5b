"""Facts about the user's code: which line is running, and what it does with exceptions."""

import dis
import inspect
import linecache
import traceback
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType


class Namespace(dict):
    """The globals of a copied function. They mark a frame as the user's."""


def running_frames() -> Iterator[tuple[FrameType, int]]:
    """The user's frames and their lines, innermost first."""
    return (
        entry
        for entry in traceback.walk_stack(inspect.currentframe())
        if isinstance(entry[0].f_globals, Namespace)
    )


def raising_frames(error: BaseException) -> list[tuple[FrameType, int]]:
    """The user's frames that an exception passed through, innermost first."""
    entries = list(traceback.walk_tb(error.__traceback__))[::-1]
    return [entry for entry in entries if isinstance(entry[0].f_globals, Namespace)]


def describe_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost line that the user wrote, as opposed to one of an installed package."""
    candidates = list(frames)
    if not candidates:
        return ""
    frame, number = min(candidates, key=lambda entry: _is_installed(entry[0]))
    return format_line(frame.f_code.co_filename, number)


def format_line(filename: str, number: int) -> str:
    text = linecache.getline(filename, number).strip()
    return f"{filename}, line {number}" + (f": {text}" if text else "")


def _is_installed(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package == "batcore" or "site-packages" in frame.f_code.co_filename


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """The code itself and that of every function defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@lru_cache(maxsize=1024)
def catches(code: CodeType) -> bool:
    """Whether the code has an `except` clause, or suppresses exceptions."""
    if not code.co_exceptiontable:
        return False
    steps = [instruction.opname for instruction in dis.get_instructions(code)]
    bare_except = ("PUSH_EXC_INFO", "POP_TOP") in pairwise(steps)
    return bare_except or "CHECK_EXC_MATCH" in steps or "suppress" in code.co_names


def raised_on_purpose(error: BaseException) -> bool:
    """Whether the exception comes from a `raise` or an `assert` of the user's."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or not isinstance(last.tb_frame.f_globals, Namespace):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
