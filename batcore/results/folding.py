"""Which quantities of a large result are shown one by one, and the one row that stands for each group of the others."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from batcore.errors import InputError
from batcore.results.display import Block, Table
from batcore.results.marginal import Marginal
from batcore.results.record import Record, layout_of
from batcore.stats.rounding import format_value

MOST_IN_FULL = 50  # About a screen of each table.
# A shorter vector is not folded. Scalars are, only if there are this many, since nothing else tells them apart.
SHORTEST_FOLDED, MOST_SCALARS = 4, 100
OTHERS = "(the others)"


class Folding(NamedTuple):
    """The labels to show in full, and those of each folded group by its name."""

    in_full: list[str]
    groups: dict[str, Sequence[str]]


def folding_of(record: Record) -> Folding:
    """The longest vectors are folded, until the rest can be read."""
    layout = layout_of(record)
    labels = {name: layout.labels[at] for name, at in layout.slices.items()}
    left, folded = layout.dim, set()
    for name in sorted(labels, key=lambda name: -len(labels[name])):
        if left > MOST_IN_FULL and len(labels[name]) >= SHORTEST_FOLDED:
            left -= len(labels[name])
            folded.add(name)
    in_full = [label for name in labels if name not in folded for label in labels[name]]
    groups: dict[str, Sequence[str]] = {name: labels[name] for name in labels if name in folded}
    if left > MOST_SCALARS:
        return Folding(in_full[:MOST_IN_FULL], groups | {OTHERS: in_full[MOST_IN_FULL:]})
    return Folding(in_full, groups)


def featured(record: Record) -> list[str]:
    """The labels that deserve a picture each: those shown in full, then the first few of each folded group."""
    in_full, groups = folding_of(record)
    return in_full + [label for labels in groups.values() for label in labels[: SHORTEST_FOLDED - 1]]


def labels_named(record: Record, names: str | Iterable[str]) -> list[str]:
    """The labels that were asked for. A vector's name stands for its elements."""
    if not isinstance(names, Iterable):
        raise InputError(f"names must be a name or a list of names, but is {names!r}.")
    layout, chosen = layout_of(record), list[str]()
    for name in [names] if isinstance(names, str) else names:
        if not isinstance(name, str):
            raise InputError(f"names must hold names, such as 'mu' or 'theta[2]', but holds {name!r:.60}.")
        chosen += layout.labels[layout.slices[name]] if name in layout.slices else [record[name].name]
    if not chosen:
        raise InputError("names is empty. Give at least one name, or leave it out.")
    return chosen


def folded_blocks(record: Record, groups: Mapping[str, Sequence[str]]) -> list[Block]:
    if not groups:
        return []
    header = ["folded", "elements", "means", "rms", "lowest ESS", "highest R-hat"]
    rows = [_row(name, [record[label] for label in labels]) for name, labels in groups.items()]
    name, labels = next(iter(groups.items()))
    return [
        Table(header, rows),
        f"summary(names=[{labels[0] if name == OTHERS else name!r}]) shows what is folded in full, with its "
        "intervals, limits and modes."
        + " A ? marks an unreliable mean and rms."
        * any("?" in row[2] for row in rows),
    ]


def _row(name: str, marginals: list[Marginal]) -> list[str]:
    def span(figure: str) -> str:
        ends = (pick(marginals, key=lambda m: getattr(m, figure)) for pick in (min, max))
        return " to ".join(format_value(getattr(m, figure), m.std) for m in ends) + mark

    mark = "" if all(marginal.moments_reliable for marginal in marginals) else " ?"
    # A constant has neither figure.
    moving = [m for m in marginals if math.isfinite(m.ess) and not math.isnan(m.r_hat)]
    row = [name, f"{len(marginals):,}", span("mean"), span("std")]
    if not moving:
        return [*row, "-", "-"]
    slowest, worst = min(moving, key=lambda m: m.ess), max(moving, key=lambda m: m.r_hat)
    return [*row, f"{slowest.ess:,.0f} ({slowest.name})", f"{format_value(worst.r_hat, 0.01)} ({worst.name})"]
