"""From the columns of a table to the ready likelihood of each kind of fit."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batcore.cli.formula import Formula
from batcore.errors import DataError, InputError
from batcore.io.columns import Table, join_edges
from batcore.model.likelihoods import CountFit, EfficiencyFit, GraphFit, HistogramFit
from batcore.model.likelihoods.foreign_histograms import are_weighted
from batcore.stats.types import Array

# The columns that each kind needs, in the order in which a table without names has them.
_ROLES = {
    "graph": ("x", "y", "sigma"),
    "counts": ("x", "y"),
    "histogram": ("x", "y"),
    "efficiency": ("x", "y", "total"),
}
ASYMMETRIC = ("sigma_below", "sigma_above")
_BINS_BY_EDGES = ("lower", "upper", "y")
# The kinds that take errors only to learn the counts' weights, and the columns that a TH1 is read as.
_COUNTED = ("counts", "histogram")
_TH1_COLUMNS = ("lower", "upper", "counts", "sigma")
# The square root of a plain count, written with two digits, has a square that is off by up to this share.
_SIGMA_ROUNDING = 0.05
_ERRORS = ("sigma", "σ", "sigma_y", "error", "errors", "err", "yerr", "y_err", "ey", "dy", "uncertainty")
_USUAL_NAMES = {
    "x": ("x",),
    "y": ("y", "counts", "count", "passed"),
    "sigma": _ERRORS,
    "sigma_x": ("sigma_x",),
    "total": ("total", "trials"),
    "lower": ("lower", "low", "xlow", "x_low"),
    "upper": ("upper", "high", "xhigh", "x_high"),
}
# Names such as "err_low", "error -" and "upper error [pb]".
_SIDED_NAME = r"(({error})[_ ]?({side})|({side})[_ ]({error}))\s*([\[(/].*)?"
_SIDED = {
    role: re.compile(_SIDED_NAME.format(error="|".join(_ERRORS), side=side), re.IGNORECASE)
    for role, side in zip(
        ASYMMETRIC, ("below|l|lo|low|lower|down|minus|[-−]", r"above|h|hi|high|up|upper|plus|\+"), strict=True
    )
}
_ANY_ERROR = re.compile(r"err|sigma|σ|uncert|(?<![a-z])(stat|syst?)(?![a-z])|^ey", re.IGNORECASE)
_ERROR_IN_X = re.compile(r"[ed]x|x_?err(or)?|err(or)?_?x", re.IGNORECASE)
# Centres that were rounded when they were written make steps that differ by up to this share.
_CENTRE_ROUNDING = 0.02
_FITS: dict[str, Callable[..., Any]] = {
    "graph": GraphFit,
    "counts": CountFit,
    "histogram": HistogramFit,
    "efficiency": EfficiencyFit,
}


def choose_columns(table: Table, kind: str, flags: Mapping[str, str]) -> dict[str, int | float]:
    """Return the position of each role's column, or a float where one error holds for all points."""
    roles = _roles(table, kind, flags)
    if stray := [role for role in flags if role not in roles]:
        raise InputError(f"{_flag(stray[0])} does not apply here: --kind {kind} takes {_flags(roles)}.")
    chosen = {role: _named_by_flag(table, role, text) for role, text in flags.items()}
    for role in roles:
        usual = _usually_named(table, role)
        if role not in chosen and len(usual) == 1 and usual[0] not in _positions(chosen):
            chosen[role] = usual[0]

    open_roles = [role for role in roles if role not in chosen]
    numeric = [position for position, column in enumerate(table.columns) if not column.is_text]
    left = [position for position in numeric if position not in _positions(chosen)]
    others = [_ERROR_IN_X, *(pattern for role, pattern in _SIDED.items() if role not in roles)]
    misleading = any(pattern.fullmatch(table.names[position]) for position in left for pattern in others)
    chosen |= dict(zip(open_roles, left, strict=False))
    chosen = {role: chosen[role] for role in roles if role in chosen}
    # Roles that no name or flag settles take the remaining columns in order. That is only safe if no column is
    # left over, the named ones stand in the usual order, and none looks like an error of another kind.
    order = _positions({role: at for role, at in chosen.items() if role not in flags})
    if open_roles and (len(left) != len(open_roles) or order != sorted(order) or misleading):
        raise _undecided(table, kind, open_roles, too_few=len(left) < len(open_roles))
    if len(set(_positions(chosen))) < len(_positions(chosen)):
        raise InputError(
            f"One column is chosen twice: {describe_columns(table, chosen)}. Columns count from 1."
        )
    return chosen


def describe_columns(table: Table, chosen: Mapping[str, int | float]) -> str:
    return ", ".join(
        f"{role} = {at:g}" if isinstance(at, float) else f"{role} = {table.names[at]!r}"
        for role, at in chosen.items()
    )


def make_likelihood(
    formula: Formula, table: Table, kind: str, chosen: Mapping[str, int | float]
) -> tuple[Any, str]:
    """Return the likelihood, and a checksum that tells whether two fits were made to the same data."""
    data: dict[str, Any] = {role: at if isinstance(at, float) else table[at] for role, at in chosen.items()}
    checksum = hashlib.sha256((data["y"] + 0.0).astype("<f8").tobytes()).hexdigest()[:16]
    keywords = {role: data.pop(role) for role in ("sigma_x", *ASYMMETRIC) if role in data}
    if "sigma_below" in keywords and np.all(keywords["sigma_below"] < 0):
        keywords["sigma_below"] = -keywords["sigma_below"]  # As HEPData writes them.
    if kind in _COUNTED and "sigma" in data:
        variances = np.broadcast_to(data.pop("sigma") ** 2, data["y"].shape)
        if are_weighted(data["y"], variances, _SIGMA_ROUNDING):
            keywords["variances"] = variances
    arrays = [_edges(data, table.source), data["y"]] if kind == "histogram" else list(data.values())
    try:
        return _FITS[kind](formula, *arrays, **keywords), checksum
    except DataError as error:
        raise _located(error, table, chosen) from None


def unused_errors(table: Table, kind: str, chosen: Mapping[str, int | float]) -> list[str]:
    """Return a note on errors that the table has and the fit leaves out."""
    if kind == "graph":
        spare = [name for at, name in enumerate(table.names) if at not in _positions(chosen)]
        in_x = [name for name in spare if _ERROR_IN_X.fullmatch(name) or name.startswith("sigma_x")]
        in_y = [name for name in spare if _ANY_ERROR.search(name) and name not in in_x]
        advice = (
            "That is right if they are the widths of bins. If x is uncertain, give symmetric errors with --sigma "
            "and --sigma-x.",
            "The fit takes one total error for each point, or --sigma-below and --sigma-above.",
        )
        return [
            f"The errors {where}in {' and '.join(map(repr, names))} are not used. {what}"
            for where, names, what in zip(("on x ", ""), (in_x, in_y), advice, strict=True)
            if names and not (where and "sigma_x" in chosen)
        ]
    if kind not in _COUNTED or "sigma" in chosen:
        return []
    return [
        f"The errors in {column.name!r} are not used, and are not those of plain counts. If the counts are "
        f"weighted, give --sigma {at + 1}."
        for at in sorted(set(_usually_named(table, "sigma")))
        if not (column := table.columns[at]).fault
        and are_weighted(table[int(chosen["y"])], table[at] ** 2, _SIGMA_ROUNDING)
    ]


def _roles(table: Table, kind: str, flags: Mapping[str, str]) -> tuple[str, ...]:
    if kind == "graph" and _is_asymmetric(table, flags):
        return ("x", "y", *ASYMMETRIC)
    if kind == "graph" and ("sigma_x" in flags or "sigma_x" in table):
        return (*_ROLES[kind], "sigma_x")
    is_histogram = all(name in table for name in _TH1_COLUMNS) and (
        "y" not in flags or _named_by_flag(table, "y", flags["y"]) == table.position("counts")
    )
    errors = ("sigma",) if kind in _COUNTED and ("sigma" in flags or is_histogram) else ()
    if kind == "histogram" and "x" not in flags:
        named = [
            role in flags or any(name in table for name in _USUAL_NAMES[role]) for role in ("lower", "upper")
        ]
        if all(named) or {"lower", "upper"} & set(flags) or _begins_with_edges(table):
            return (*_BINS_BY_EDGES, *errors)
    return (*_ROLES[kind], *errors)


def _is_asymmetric(table: Table, flags: Mapping[str, str]) -> bool:
    if given := [role for role in ASYMMETRIC if role in flags]:
        if clash := [role for role in ("sigma", "sigma_x") if role in flags]:
            raise InputError(f"{_flag(given[0])} cannot be combined with {_flag(clash[0])}.")
        return True
    has_sigma = "sigma" in flags or any(name in table for name in _ERRORS)
    return not has_sigma and all(_usually_named(table, role) for role in ASYMMETRIC)


def _usually_named(table: Table, role: str) -> list[int]:
    if role in _SIDED:
        return [at for at, name in enumerate(table.names) if _SIDED[role].fullmatch(name)]
    return [table.position(name) for name in _USUAL_NAMES[role] if name in table]


def _begins_with_edges(table: Table) -> bool:
    return (
        len(table) == 3
        and not any(c.fault for c in table.columns)
        and np.allclose(table[0][1:], table[1][:-1], atol=0)
    )


def _named_by_flag(table: Table, role: str, text: str) -> int | float:
    if text in table:
        return table.position(text)
    # Beside x and y alone, "--sigma 4" can only be the error itself.
    if re.fullmatch("[0-9]{1,9}", text) and not (role.startswith("sigma") and len(table) == 2):
        if not 1 <= int(text) <= len(table):
            constant = f" For an error of {text} on every point, write {text}.0." * role.startswith("sigma")
            columns = f"{table.source} has columns 1 to {len(table)}, counted from 1."
            raise InputError(f"{_flag(role)} {text}: {columns}{constant}")
        return int(text) - 1
    if role.startswith("sigma") and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    return table.position(text)


def _undecided(table: Table, kind: str, roles: list[str], too_few: bool) -> Exception:
    faults = [column.fault for column in table.columns if column.fault]
    if too_few and faults:
        return faults[0]
    listing = ", ".join(f"{position + 1} ({name!r})" for position, name in enumerate(table.names[:20]))
    advice = f"Give {_flags(roles)}, by name or by number."
    if too_few:
        advice = f"--kind {kind} needs {', '.join(_ROLES[kind])}."
        if set(roles) & set(ASYMMETRIC):
            advice = f"Asymmetric errors need {_flags(['x', 'y', *ASYMMETRIC])}."
        elif kind == "graph":
            advice += (
                " Give one error for all points, as in --sigma 0.5, or --kind counts for Poisson counts."
            )
    elif "sigma" in roles and kind == "graph":
        advice += " Asymmetric errors take --sigma-below and --sigma-above."
    cause = "has too few columns" if too_few else "does not show which column is which"
    return DataError(f"{table.source} {cause}. It has {listing}. {advice}")


def _edges(data: Mapping[str, Array], source: str) -> Array:
    if "x" not in data:
        return join_edges(data["lower"], data["upper"], source)
    centres = data["x"]
    steps = np.diff(centres)
    if not steps.size or steps.min() <= 0 or np.ptp(steps) > _CENTRE_ROUNDING * steps.mean():
        raise DataError(
            f"{source}: x does not rise in equal steps, so the bins' edges do not follow from their centres. "
            "Give the columns of the edges with --lower and --upper."
        )
    return np.linspace(centres[0] - steps.mean() / 2, centres[-1] + steps.mean() / 2, centres.size + 1)


def _located(error: DataError, table: Table, chosen: Mapping[str, int | float]) -> DataError:
    """Add the file's line and column to a likelihood's complaint about, say, "sigma[3]"."""
    found = re.match(r"(\w+)\[(\d+)\]", str(error))
    at = (
        chosen.get({"counts": "y", "passed": "y", "variances": "sigma"}.get(found[1], found[1]))
        if found
        else None
    )
    if not found or not isinstance(at, int):
        return DataError(f"{table.source}: {error}")
    return DataError(f"{table.place(int(found[2]), at)}: {found[1]}{str(error)[found.end() :]}")


def _positions(chosen: Mapping[str, int | float]) -> list[int]:
    return [at for at in chosen.values() if isinstance(at, int)]


def _flag(role: str) -> str:
    return "--" + role.replace("_", "-")


def _flags(roles: tuple[str, ...] | list[str]) -> str:
    return ", ".join(map(_flag, roles))
