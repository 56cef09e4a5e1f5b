"""What reaches the terminal: the answer on standard output, all else on standard error, and the exit code."""

import io
import json
import os
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from batcore.errors import BatError
from batcore.terminal import encodable

BAD_INPUT = 2
NOT_TRUSTED = 3
INTERRUPTED = 130

# The library's messages name its keywords, which the command spells as flags.
_AS_FLAGS = {
    r"on_nan=[\"']reject[\"']": r"\g<0> (for `batcore fit`: --on-nan reject)",
    r"variances= is given": "--sigma gives the column of their errors",
    r"`header=True`": "`--header`",
    r"`header=False`": "`--no-header`",
    r"`(delimiter|decimal|encoding|skip)=": r"`--\1 ",
    r"`(delimiter|decimal|encoding|skip)`": r"`--\1`",
    r"\b(backend|chains|draws|thin|ess)=[\"']?([\w.-]*\w)[\"']?": r"--\1 \2",
}


@dataclass(frozen=True)
class Outcome:
    """What a command returns: the answer to print, and whether it can be trusted."""

    answer: Any
    as_json: bool
    trusted: bool = True

    def text(self) -> str:
        if self.as_json:
            return json.dumps(self.answer.to_dict(), indent=2)
        p_value = getattr(self.answer, "p_value", None)
        return str(self.answer) if p_value is None else f"{self.answer}\n\n{p_value}"


class Commands(click.Group):
    """Runs a command, prints its outcome, and turns bad input into one message."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")  # A terminal may lack "σ" or "±".
        try:
            outcome = super().invoke(ctx)
        except BatError as error:
            tell(f"Error: {_in_flags(str(error))}{_users_line(error)}")
            ctx.exit(BAD_INPUT)
        except MemoryError:
            tell("Error: This needs more memory than the machine has. Ask for fewer draws, or give --thin.")
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:
            tell("Interrupted.")
            ctx.exit(INTERRUPTED)
        click.echo(outcome.text())
        ctx.exit(0 if outcome.trusted else NOT_TRUSTED)


class Command(click.Command):
    """A command during which nothing can write to standard output, and each warning is one line."""

    def get_short_help_str(self, limit: int = 45) -> str:
        return super().get_short_help_str(sys.maxsize)  # The list of commands wraps, where it would cut.

    def invoke(self, ctx: click.Context) -> Any:
        with _output_to_stderr(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {_in_flags(str(message))}")
            return super().invoke(ctx)


def tell(text: str) -> None:
    click.echo(encodable(text, sys.stderr), err=True)


def _in_flags(message: str) -> str:
    for keyword, flag in _AS_FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


def _users_line(error: BaseException) -> str:
    """Point at the line of the user's model file that raised, in place of a traceback."""
    libraries = (
        str(Path(__file__).parents[1]) + os.sep,
        *map(sysconfig.get_path, ("stdlib", "purelib")),
        "<",
    )
    users = [
        frame
        for frame in traceback.extract_tb((error.__cause__ or error).__traceback__)
        if not frame.filename.startswith(libraries) and Path(frame.filename).parent.parent.name != "plugins"
    ]
    if not users:
        return ""
    return f"\n  at {users[-1].filename}, line {users[-1].lineno}: {users[-1].line}"


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    with ExitStack() as stack:
        # Compiled code and worker processes write to the descriptor itself, which a captured stream lacks.
        with suppress(OSError, ValueError):
            out, err = sys.stdout.fileno(), sys.stderr.fileno()
            saved = os.dup(out)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, out)
            os.dup2(err, out)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield
