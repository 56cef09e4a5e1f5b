"""The `batcore` command. Its modules import NumPy and the core only once a command runs, so help is quick."""

import click

from batcore.cli.backends import backends, check_backend
from batcore.cli.console import Commands
from batcore.cli.ensembles import ensembles
from batcore.cli.fit import fit
from batcore.cli.run import run
from batcore.cli.saved import compare, cross_validate, report
from batcore.version import __version__

__all__ = ["main"]


@click.group(
    cls=Commands,
    commands=[fit, run, ensembles, cross_validate, compare, report, backends, check_backend],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="batcore")
def main() -> None:
    """Bayesian fits, limits and model comparison.

    \b
    Example:
      batcore fit data.csv --function "A + B*x" --prior A=0:5 --prior B=0:1.2 --out results

    Results go to standard output, and progress and warnings to standard error. The exit code is 0 for
    success, 2 for bad input, and 3 for a run that did not converge, engines that do not agree or a failed
    check. `batcore COMMAND --help` tells more.
    """
