"""The uncertainty of a fitted curve."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.errors import InputError
from batcore.model.arguments import arguments_of
from batcore.model.likelihoods.base import Likelihood, terms_of
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.propagation import at_each_draw
from batcore.model.units import in_unit
from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.interval import Interval, interval_text
from batcore.results.record import Record, model_of, shape_of
from batcore.stats.density import estimate_density
from batcore.stats.diagnostics import bulk_ess
from batcore.stats.frozen import freeze
from batcore.stats.probability import check_probability
from batcore.stats.rounding import format_percent, format_value
from batcore.stats.types import Array

MOST_DRAWS = 50_000
VALUES_AT_ONCE = 5_000_000
PRINTED_ROWS = 25


@dataclass(frozen=True, repr=False, eq=False)
class Band(Answer):
    """The region that holds a curve, at each `x`, with the given `probability`.

    Attributes
    ----------
    kind
        "central" or "smallest".
    intervals
        For each x, the region's pieces. A central band has one.
    lower, upper
        The outer edges of the region.
    median
        The curve's median at each x.

    Examples
    --------
    >>> result = bat.Result.from_draws({"a": np.random.default_rng(1).normal(2, 0.1, (4, 5000))})
    >>> result.band([1, 2], function=lambda x, a: a * x).upper.round(1)
    array([2.1, 4.2])
    """

    x: Array
    probability: float
    kind: str
    intervals: tuple[tuple[Interval, ...], ...]
    median: Array

    def __post_init__(self) -> None:
        for name in ("x", "median"):
            object.__setattr__(self, name, freeze(getattr(self, name)))

    @property
    def lower(self) -> Array:
        """The lowest end at each x."""
        return np.array([pieces[0].lower for pieces in self.intervals])

    @property
    def upper(self) -> Array:
        """The highest end at each x."""
        return np.array([pieces[-1].upper for pieces in self.intervals])

    def to_dict(self) -> dict[str, Any]:
        """Return the band as plain values."""
        names = ("x", "probability", "kind", "lower", "upper", "median", "intervals")
        return plain({name: getattr(self, name) for name in names})

    def _blocks(self) -> list[Block]:
        rows = []
        step = math.ceil(len(self.x) / PRINTED_ROWS)
        for x, median, pieces in list(zip(self.x, self.median, self.intervals, strict=True))[::step]:
            width = min(piece.upper - piece.lower for piece in pieces) / 2
            rows.append(
                [
                    f"{x:.8g}",
                    format_value(median, width),
                    " and ".join(interval_text(p, width) for p in pieces),
                ]
            )
        shown = f", at {len(rows)} of {len(self.x)} positions" if step > 1 else ""
        title = f"The {self.kind} {format_percent(self.probability)} band{shown}"
        return [Heading(title), Table(["x", "median", "region"], rows, labels=3)]


def make_band(
    result: Record,
    x: Any,
    probability: float,
    kind: str,
    function: Callable[..., Any] | None,
    term: int | None,
) -> Band:
    probability = check_probability(probability)
    if kind not in ("central", "smallest"):
        raise InputError(f"kind must be 'central' or 'smallest', but is {kind!r}.")
    if function is None:
        likelihood = _own_likelihood(result, term)
        function, x = likelihood.curve, _in_unit_of_data(x, likelihood)
    x = np.atleast_1d(np.asarray(x, dtype=float))
    if x.ndim != 1 or not x.size or not np.isfinite(x).all():
        raise InputError("A band needs x as a number or a one-dimensional array of finite numbers.")
    intervals, medians = [], []
    for position, chains in zip(x, _curves(result, x, function), strict=True):
        if not np.isfinite(chains).all():
            raise InputError(f"The curve is NaN or infinite at x = {position:g} for some draws.")
        low, median, high = np.quantile(chains, [(1 - probability) / 2, 0.5, (1 + probability) / 2]).tolist()
        pieces = [(low, high, probability)]
        if kind == "smallest" and low < high:
            ess = np.nan_to_num(bulk_ess(chains), nan=chains.size)
            pieces = estimate_density(chains, -np.inf, np.inf, ess).smallest_intervals(probability)
        intervals.append(tuple(Interval(*piece) for piece in pieces))
        medians.append(median)
    return Band(x, probability, kind, tuple(intervals), np.array(medians))


def _own_likelihood(result: Record, term: int | None) -> Likelihood:
    likelihood = model_of(result, "A band").likelihood
    terms = terms_of(likelihood)
    if term is not None:
        if term not in range(-len(terms), len(terms)):
            raise InputError(f"term must be 0 to {len(terms) - 1}, the position in the sum, but is {term!r}.")
        likelihood = terms[term]
    if not isinstance(likelihood, Likelihood):
        raise InputError("This likelihood is a plain function, so its curve is not known. Pass function=f.")
    return likelihood


def _in_unit_of_data(x: Any, likelihood: Likelihood) -> Any:
    units = [data.units[0] for data in Statistic(likelihood).data_sets if data.units[0] is not None]
    return in_unit("x", x, units[0], InputError) if units else x


def _curves(result: Record, x: Array, curve: Callable[..., Any]) -> Iterator[Array]:
    """The curve's values at each x in turn, as chains. Only a slab of positions is held at once."""
    chains, length = shape_of(result)
    step = math.ceil(chains * length / MOST_DRAWS)
    draws = {name: v[:, ::step].reshape(-1, *v.shape[2:]) for name, v in result.draws.items()}
    size = len(next(iter(draws.values())))

    def values(positions: Array, part: slice, rows: slice) -> Array:
        def at_positions(**parameters: Any) -> Array:
            found = np.asarray(curve(positions, **parameters))
            return np.broadcast_to(found, np.broadcast_shapes(found.shape, positions.shape))[..., part]

        chosen = {name: value[rows] for name, value in draws.items()}
        return at_each_draw(at_positions, chosen, result.fixed, arguments_of(curve, skip=1))

    width, everything = max(VALUES_AT_ONCE // size, 1), slice(None)
    for start in range(0, len(x), width):
        slab = slice(start, start + width)
        if len(x) <= width or _same(lambda: values(x[slab], everything, slice(3)), values(x, slab, slice(3))):  # noqa: B023
            found = values(x[slab], everything, everything)
        else:
            # The curve at one position depends on the others, as a normalised one does.
            rows = max(VALUES_AT_ONCE // len(x), 1)
            found = np.concatenate([values(x, slab, slice(row, row + rows)) for row in range(0, size, rows)])
        yield from (column.reshape(chains, -1) for column in found.T)


def _same(attempt: Callable[[], Array], expected: Array) -> bool:
    try:
        return np.allclose(attempt(), expected, rtol=1e-12, atol=0, equal_nan=True)
    except (ValueError, IndexError):
        return False
