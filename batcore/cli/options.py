"""The flags that several commands share."""

import ast
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from batcore.errors import InputError

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def assignments(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Split the values of a repeated flag of the form NAME=VALUE."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, but got {text!r}.")
        if name in pairs:
            raise InputError(f"{flag} is given twice for {name!r}. Keep one.")
        pairs[name] = value
    return pairs


def _backend_options(
    context: click.Context, parameter: click.Parameter, texts: Iterable[str]
) -> dict[str, Any]:
    return {name: _literal(text) for name, text in assignments("--option", texts).items()}


def _options_by_backend(
    context: click.Context, parameter: click.Parameter, texts: Iterable[str]
) -> dict[str, dict[str, Any]]:
    by_backend: dict[str, dict[str, Any]] = {}
    for name, value in _backend_options(context, parameter, texts).items():
        backend, _, key = name.rpartition(".")
        if not backend:
            raise InputError(
                f"Say which backend the option {key!r} is for, as in --option metropolis.{key}=…"
            )
        by_backend.setdefault(backend, {})[key] = value
    return by_backend


def _literal(text: str) -> Any:
    """Read a number, a truth value or a list. Anything else stays text."""
    words = {"true": True, "false": False, "none": None}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return text


class _Count(click.ParamType):
    """A positive whole number, which may be written as 1e5."""

    name = "n"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = click.FLOAT.convert(value, param, ctx)
        if not (number >= 1 and number.is_integer()):
            self.fail(f"{value!r} is not a whole number of 1 or more.", param, ctx)
        return int(number)


COUNT = _Count()

as_json = click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON, and nothing else.")
seed = click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="The same seed gives the same numbers."
)
model = click.option("--model", "model_name", metavar="NAME", help="Which of the file's models to use.")
model_file = click.argument("file", type=click.Path(path_type=Path))
priors = click.option(
    "--prior", "priors", multiple=True, metavar="NAME=PRIOR", help="Replaces one, written as for `fit`."
)
backend_options = click.option(
    "--option",
    "options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_backend_options,
    help="An option of the backend. May be repeated.",
)
options_by_backend = click.option(
    "--option",
    "options",
    multiple=True,
    metavar="BACKEND.KEY=VALUE",
    callback=_options_by_backend,
    help="An option of one backend. May be repeated.",
)
run_length = together(
    click.option("--chains", type=COUNT, help="The number of chains."),
    click.option("--draws", type=COUNT, help="The number of draws in each chain."),
)
parallel = together(
    click.option("--workers", type=COUNT, help="Use this many local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster whose scheduler is there."),
)


def out(what: str) -> Decorator:
    return click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="FOLDER",
        help=f"Write {what} there.",
    )


sampling = together(
    click.option(
        "--backend",
        default="metropolis",
        show_default=True,
        metavar="NAME",
        help="The sampler. auto picks one.",
    ),
    backend_options,
    seed,
    run_length,
    click.option("--thin", type=COUNT, help="Keep every nth draw."),
    click.option("--ess", type=COUNT, help="Run until each parameter has this many effective draws."),
    click.option(
        "--max-time",
        type=click.FloatRange(min=0, min_open=True),
        metavar="SECONDS",
        help="Stop sampling after this long, with the draws so far.",
    ),
    click.option(
        "--checkpoint",
        type=click.Path(path_type=Path),
        help="Keep the run's state there. The same command then resumes it.",
    ),
    parallel,
    out("the report and result.nc, with the evidence and the p-value,"),
    as_json,
)


def given(**settings: Any) -> dict[str, Any]:
    """Leave out the flags that were not given, so that the verb's own defaults hold."""
    return {name: value for name, value in settings.items() if value is not None}
