"""Histograms of hist, boost-histogram and uproot, through the PlottableHistogram protocol that they share."""

from typing import Any

import numpy as np

from batcore.errors import DataError
from batcore.stats.types import Array

# A stored variance may have been rounded to float32.
_ROUNDING = 1e-6
# Plain counts in k bins are all multiples of some number g with a chance of about g ** (1 - k).
_ODDS_AGAINST_CHANCE = 100


def is_histogram(thing: Any) -> bool:
    return all(hasattr(type(thing), name) for name in ("values", "variances"))


def edges_of(thing: Any) -> Array | None:
    """Return the edges of a histogram with one axis, and None for anything else."""
    if not is_histogram(thing) or len(thing.axes) != 1:
        return None
    edges = thing.axes[0].edges
    return np.array(edges() if callable(edges) else edges, dtype=float)


def variances_of(name: str, thing: Any) -> Array | None:
    """Return each bin's sum of squared weights; None for plain counts, and for what is no histogram."""
    if not is_histogram(thing):
        return None
    if thing.kind != "COUNT":
        raise DataError(f"{name} is a profile, which holds means and not counts. Fit those with GraphFit.")
    values, variances = np.asarray(thing.values(), dtype=float), thing.variances()
    if variances is None:
        _refuse_common_weight(name, values[values > 0])
        return None
    return np.asarray(variances, dtype=float) if are_weighted(values, variances, _ROUNDING) else None


def are_weighted(counts: Array, variances: Array, rounding: float) -> bool:
    """Tell whether stored variances are other than those of plain counts, to this relative precision."""
    # ROOT leaves the variances at 0 where the contents were set by hand. People give empty bins an error of 1.
    if not np.any(variances):
        return False
    is_plain = (counts == np.round(counts)) & np.isclose(variances, counts, rtol=rounding, atol=0)
    return not np.all(is_plain | (counts == 0))


def _refuse_common_weight(name: str, filled: Array) -> None:
    """boost-histogram forgets the variances after a weighted fill, but also after adding two plain histograms."""
    if filled.size < 2 or not np.all(np.isfinite(filled) & (filled == np.round(filled))):
        return
    divisor = np.gcd.reduce(filled.astype(np.int64))
    if (filled.size - 1) * np.log(divisor) > np.log(_ODDS_AGAINST_CHANCE):
        raise DataError(
            f"{name} was weighted or scaled, as every bin is a multiple of {divisor}, but has not kept its "
            "variances. Fill it with the Weight() storage, or give variances=."
        )
