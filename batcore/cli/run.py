"""`batcore run` and `batcore cross-validate`: the commands that take a model from a file."""

from pathlib import Path
from typing import Any

import click

import batcore as bat
from batcore.cli import options
from batcore.cli.console import Command, Outcome


@click.command(cls=Command)
@options.model_file
@options.model
@options.priors
@options.sampling
def run(file: Path, model_name: str | None, priors: tuple[str, ...], **flags: Any) -> Outcome:
    """Sample the model of a Python file or a HistFactory workspace, and print the summary.

    \b
    Example:
      batcore run model.py --backend auto --seed 1 --out results
      batcore run workspace.json --prior mu=0:5

    A Python FILE is run as a script, without its `if __name__ == "__main__":` part. It assigns a bat.Model, or a dict
    or list of them, at its top level. Of a workspace, --model picks the measurement, and the backend is auto
    unless --backend or --option is given.
    """
    from batcore.cli.analysis import analyse
    from batcore.cli.model_file import has_reader, load_model, with_priors

    source = click.get_current_context().get_parameter_source("backend")
    if has_reader(file) and source == click.core.ParameterSource.DEFAULT and not flags["options"]:
        flags["backend"] = "auto"  # A real workspace has too many parameters for Metropolis.
    model = with_priors(load_model(file, model_name), priors)
    return analyse(model, {"model_file": str(file)}, with_p_value=False, **flags)


@click.command(cls=Command)
@options.model_file
@options.model
@click.option(
    "--backend",
    "backends",
    multiple=True,
    default=("metropolis", "mixture"),
    show_default=True,
    metavar="NAME",
    help="A sampler. Give two or more.",
)
@options.options_by_backend
@options.seed
@options.run_length
@options.parallel
@options.out("the report and each engine's result")
@options.as_json
def cross_validate(
    file: Path,
    model_name: str | None,
    backends: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
    **settings: Any,
) -> Outcome:
    """Run a model on several engines, and say whether they agree.

    \b
    Example:
      batcore cross-validate model.py --backend metropolis --backend numpyro

    The exit code is 3 unless the verdict is "agree".
    """
    from batcore.cli.analysis import parallel, prepare_folder, write_report
    from batcore.cli.model_file import load_model
    from batcore.io.names import safe_names

    model = load_model(file, model_name)
    prepare_folder(out)
    with parallel(workers, scheduler) as hardware:
        answer = bat.cross_validate(model, list(backends), **hardware, **options.given(**settings))
    if out:
        for label, stem in safe_names(answer.results).items():
            answer.results[label].save(out / f"{stem}.nc")
        write_report(answer, out)
    return Outcome(answer, as_json, trusted=answer.verdict == "agree")
