"""`batcore ensembles`: an ensemble test of a model from a file."""

from pathlib import Path
from typing import Any

import click

import batcore as bat
from batcore.cli import options
from batcore.cli.console import Command, Outcome
from batcore.errors import InputError


@click.command(cls=Command)
@options.model_file
@options.model
@click.option("--truth", multiple=True, metavar="NAME=VALUE", help="A true value. The others are drawn.")
@click.option(
    "--nuisances",
    type=click.Path(path_type=Path),
    metavar="RESULT",
    help="Draw the others from this saved result, not from their priors.",
)
@options.priors
@click.option("--ensembles", type=options.COUNT, help="The number of simulated data sets.  [default: 1000]")
@click.option("--backend", default="auto", show_default=True, metavar="NAME", help="The sampler.")
@options.backend_options
@options.seed
@options.run_length
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    help="Keep the finished ensembles there. The same command then resumes.",
)
@options.parallel
@options.out("the report")
@options.as_json
def ensembles(
    file: Path,
    model_name: str | None,
    truth: tuple[str, ...],
    nuisances: Path | None,
    priors: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
    **settings: Any,
) -> Outcome:
    """Fit many simulated data sets, and print the expected limits, the coverage and the pulls.

    \b
    Example:
      batcore run workspace.json --out fit
      batcore ensembles workspace.json --truth mu=0 --nuisances fit/result.nc --out expected

    FILE is as for `run`. The exit code is 3 if any ensemble has not converged.
    """
    from batcore.cli.analysis import parallel, prepare_folder, write_report
    from batcore.cli.model_file import load_model, with_priors

    values = {name: _number(name, text) for name, text in options.assignments("--truth", truth).items()}
    model = with_priors(load_model(file, model_name), priors)
    result = None if nuisances is None else bat.load(nuisances)
    prepare_folder(out)
    with parallel(workers, scheduler) as hardware:
        test = bat.ensemble_test(model, values, nuisances=result, **hardware, **options.given(**settings))
    if out:
        write_report(test, out)
    return Outcome(test, as_json, trusted=not test.unconverged)


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--truth takes a number for {name!r}, but got {text!r}.") from None
