"""`batcore fit`: a formula fitted to a table, with no Python."""

from typing import Any

import click

from batcore.cli import options
from batcore.cli.console import Command, Outcome, tell

_COLUMNS = {
    "x": "The column of x, or of the bins' centres.",
    "y": "The column of values, counts or passed trials.",
    "sigma": "The column of errors, or one error for all points, written with a point: 4.0. Counts need it "
    "only if they are weighted.",
    "sigma_below": "graph: in place of --sigma, the length of each error bar below y.",
    "sigma_above": "graph: its length above y.",
    "sigma_x": "graph: the same for errors in x.",
    "total": "efficiency: the column of trials.",
    "lower": "histogram: the column of the bins' lower edges.",
    "upper": "histogram: the column of their upper edges.",
}
_columns = options.together(
    *(
        click.option(f"--{role.replace('_', '-')}", metavar="COLUMN", help=text)
        for role, text in _COLUMNS.items()
    )
)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_dialect = options.together(
    click.option(
        "--delimiter", metavar="CHAR", help="What divides the cells: a character, 'tab' or 'space'."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1251."),
    click.option("--header/--no-header", default=None, help="Whether the first line names the columns."),
    click.option("--skip", type=click.IntRange(min=0), default=0, metavar="N", help="Pass over N lines."),
)


@click.command(cls=Command)
@click.argument("data")
@click.option("--function", required=True, metavar="FORMULA", help="The curve, as a formula in x.")
@click.option("--prior", "priors", multiple=True, metavar="NAME=PRIOR", help="One for each parameter.")
@click.option(
    "--kind",
    type=click.Choice(["graph", "counts", "histogram", "efficiency"]),
    help="Gaussian errors (the default); Poisson counts with mean f(x); the same with the integral of f over "
    "each bin (the default for a table of bins, such as a TH1); or passed trials out of a total.",
)
@click.option("--name", metavar="TEXT", help="What reports call the model. The default is the formula.")
@click.option(
    "--on-nan",
    type=click.Choice(["raise", "reject"]),
    default="raise",
    help="Whether parameters at which the formula is NaN are an error (the default) or are excluded.",
)
@_columns
@_dialect
@options.sampling
def fit(
    data: str, function: str, priors: tuple[str, ...], kind: str | None, name: str | None, **flags: Any
) -> Outcome:
    """Fit a formula to a table, and print the summary and the p-value.

    \b
    Examples:
      batcore fit data.csv --function "A + B*x + C*x^2" --prior A=0:5 --prior B=0:1.2 --prior C=-0.1:0.1
      batcore fit data.root:mass --function "b + n*gauss(x, mu, 2.5)" \\
          --prior b=0:50 --prior n=0:1000 --prior "mu=normal(91,2)" --out results

    DATA is a text, CSV or xlsx file, or FILE.root:NAME. A COLUMN is a name, or a number counted from 1.

    A FORMULA has + - * / ^, pi, and the functions abs, sqrt, exp, log, ln, log10, log2, sin, cos, tan, asin,
    acos, atan, sinh, cosh, tanh, erf, erfc, sigmoid, step, atan2, pow, min and max; and gauss(x, mu, sigma)
    and lorentz(x, mu, width), both of unit area.

    A PRIOR is a range LOWER:UPPER, a number that fixes the parameter, or one of uniform(lower,upper),
    loguniform(lower,upper), normal(mean,std), splitnormal(mode,below,above), lognormal(mu,sigma),
    cauchy(center,scale), studentt(degrees,center,scale), exponential(scale), gamma(shape,scale), beta(a,b)
    and flat(). Those with open ends take lower= and upper=. An angle or a phase takes periodic(lower,upper),
    and a whole number integer(lower,upper).

    An argument may name another parameter, which need not be in the formula: --prior m2=5:m1, or
    --prior "a=normal(0,tau)" --prior tau=0:2. The ends of flat, periodic and integer must be numbers.
    """
    from batcore.cli.analysis import analyse
    from batcore.cli.data import ASYMMETRIC, choose_columns, describe_columns, make_likelihood, unused_errors
    from batcore.cli.formula import parse_formula
    from batcore.cli.priors import parse_priors
    from batcore.io.grid import Dialect
    from batcore.io.tables import open_table
    from batcore.model.arguments import arguments_of
    from batcore.model.model import Model

    formula = parse_formula(function)
    parsed_priors = parse_priors(priors, arguments_of(formula).required)

    delimiter = flags.pop("delimiter")
    dialect = {key: flags.pop(key) for key in ("decimal", "encoding", "header", "skip")}
    table = open_table(
        data, Dialect(_DELIMITER_NAMES.get(delimiter, delimiter), several_columns=True, **dialect)
    )
    column_flags = options.given(**{role: flags.pop(role) for role in _COLUMNS})
    has_bins = all(column in table for column in ("lower", "upper", "counts")) and not {
        "sigma",
        *ASYMMETRIC,
    } & set(column_flags)
    kind = kind or ("histogram" if has_bins else "graph")
    chosen = choose_columns(table, kind, column_flags)
    likelihood, checksum = make_likelihood(formula, table, kind, chosen)

    source = f"{table.title} as {kind}, with {describe_columns(table, chosen)}"
    notes = [*table.notes, *unused_errors(table, kind, chosen)]
    tell("\n".join([f"Read {source}.", *(f"Note: {note}" for note in notes)]))
    model = Model(likelihood, parsed_priors, name=name or formula.text, on_nan=flags.pop("on_nan"))
    origin = {"formula": formula.text, "data": source, "data_checksum": checksum}
    return analyse(model, origin, with_p_value=True, **flags)
