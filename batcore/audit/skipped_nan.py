"""Sums that pass over a NaN which a parameter caused, and so drop a data point where they should reject.

The check is our own. The user's function is run at some draws under Python's profiling hook, which sees each call
of a sum that skips missing values, and counts them. Data that were missing all along give the same count at every
point. A count that is higher at a draw than elsewhere was raised by the parameters.
"""

import sys
from collections import Counter
from types import FrameType
from typing import Any

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.model.black_box import BlackBox, numerical_scope
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, problem
from batcore.stats.types import Array

# The draws that are watched: evenly spaced ones, and the two extremes of some parameters, since a NaN begins at
# some value of a parameter. Prior draws then show how many values are missing in any case.
TYPICAL_DRAWS, EXTREME_PARAMETERS, PRIOR_DRAWS = 16, 12, 16
# A function that calls no such sum at this many draws is not watched further.
FIRST_DRAWS = 2

_LIBRARIES = ("numpy", "pandas", "xarray")
_SKIP_IN_ANY_ARRAY = {"nansum", "nanmean", "nanprod", "nancumsum"}
# The others skip only in a masked array, or in an object of pandas or xarray.
_SKIPPING = _SKIP_IN_ANY_ARRAY | {"sum", "mean", "prod", "dot", "dropna", "compressed"}
# A sum's file and line, how many came before it on that line, and its number of terms.
_Site = tuple[str, int, int, int]


def check(finished: FinishedRun) -> list[Finding]:
    points = finished.draws.points.reshape(-1, finished.posterior.dim)
    some = points[:, :EXTREME_PARAMETERS]
    extremes = points[np.union1d(some.argmin(axis=0), some.argmax(axis=0))]
    draws = np.concatenate([finished.typical_points(TYPICAL_DRAWS), extremes])
    return skipped_findings(finished.posterior, draws)


def skipped_findings(posterior: Posterior, points: Array) -> list[Finding]:
    # Python has one such hook, and a profiler's could not be put back.
    if sys.getprofile() is not None:
        return []
    elsewhere = posterior.screened.points[:PRIOR_DRAWS]
    return [found for term in posterior.terms for found in _findings(term.box, points, elsewhere)]


def _findings(box: BlackBox, points: Array, elsewhere: Array) -> list[Finding]:
    watches = [_Watch(box, point) for point in points[:FIRST_DRAWS]]
    if not any(watch.missing for watch in watches):
        return []
    watches += [_Watch(box, point) for point in points[FIRST_DRAWS:]]
    if not any(any(watch.missing.values()) for watch in watches):
        return []
    every = watches + [_Watch(box, point) for point in elsewhere]
    # Masks that the user moves with the parameters, as at a change point, are meant.
    moves_masks = len({watch.masked_on_purpose for watch in every}) > 1
    for point, watch in zip(points, watches, strict=True):
        for site, count in watch.missing.items():
            extra = count - min(other.missing.get(site, count) for other in every)
            if extra and not watch.is_zero_log_zero and not (moves_masks and site in watch.masked_sites):
                text = (
                    f"The {box.role} skips NaN in a sum at line {site[1]} of {site[0]}: at "
                    f"{box.layout.describe(point)} the parameters make {extra} of its {site[3]} terms NaN or "
                    "masked. Leaving them out favours that region, where the model is undefined."
                )
                return [problem("skipped_nan", text)]
    return []


class _Watch:
    """One call of the function, and how many values were missing in each sum that skips them."""

    def __init__(self, box: BlackBox, point: Array) -> None:
        self.missing: dict[_Site, int] = {}
        self.masked_sites: set[_Site] = set()
        self.masked_on_purpose: tuple[int, ...] = ()
        self._faults: set[str] = set()
        self._visits: Counter[tuple[str, int]] = Counter()
        with numerical_scope(), np.errstate(call=self, divide="log", invalid="log"):
            sys.setprofile(self._see)
            try:
                box.call(point, "all")
            finally:
                sys.setprofile(None)

    @property
    def is_zero_log_zero(self) -> bool:
        """0 · log 0 is NaN to NumPy and 0 to a statistician, so skipping it is right."""
        faults = " ".join(self._faults)
        others = [fault for fault in self._faults if "invalid" in fault and "multiply" not in fault]
        return "divide by zero encountered in log" in faults and not others

    def write(self, message: str) -> None:
        """NumPy reports each floating-point fault here."""
        self._faults.add(message)

    def _see(self, frame: FrameType, event: str, returned: Any) -> None:
        code = frame.f_code
        if event == "call" and code.co_name in _SKIPPING and code.co_argcount and _is_library(frame):
            self._count(frame, frame.f_locals[code.co_varnames[0]])
        elif event == "return" and np.ma.isMaskedArray(returned) and _is_users_mask(frame):
            # What masked_invalid hides is NaN, and so does not count here.
            hidden = returned.data[np.ma.getmaskarray(returned)]
            self.masked_on_purpose += (int(np.count_nonzero(np.abs(hidden) < np.inf)),)

    def _count(self, frame: FrameType, values: Any) -> None:
        if hasattr(type(values), "ngroups"):
            values = values.obj  # The column or frame of a pandas groupby.
        if np.ma.isMaskedArray(values):
            missing = np.ma.getmaskarray(values)
        elif hasattr(type(values), "isnull"):
            missing = np.asarray(values.isnull())
        elif frame.f_code.co_name in _SKIP_IN_ANY_ARRAY:
            missing = np.asarray(values) != np.asarray(values)
        else:
            return
        while frame.f_back and _is_library(frame):
            frame = frame.f_back
        line = frame.f_code.co_filename, frame.f_lineno
        site = (*line, self._visits[line], missing.size)
        self._visits[line] += 1
        self.missing[site] = int(np.count_nonzero(missing))
        if np.ma.isMaskedArray(values):
            self.masked_sites.add(site)


def _is_users_mask(frame: FrameType) -> bool:
    """Tell whether the user's code has called masked_where, one of its like, or a masked array's constructor."""
    is_masking = frame.f_code.co_name.startswith("masked_") or frame.f_code.co_name in ("array", "__new__")
    return is_masking and _is_library(frame) and frame.f_back is not None and not _is_library(frame.f_back)


def _is_library(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES
