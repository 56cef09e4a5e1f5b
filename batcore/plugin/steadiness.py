"""Refusing a function that remembers its calls, as one does that changes its data in place.

The test is our own. The function is called several times at one point. Monte Carlo noise goes up and down at
random, and is allowed. Values that move smoothly, or take turns, come from a state that each call changes.
"""

import numpy as np

from batcore.errors import LikelihoodError
from batcore.model.black_box import BlackBox
from batcore.stats.types import Array

# Noise changes direction at most twice in 16 values about once in a million times.
REPEATS, MOST_TURNS = 16, 2
# A solver that starts from its last answer settles by less than this, which moves no interval.
HARMLESS_CHANGE, HARMLESS_SHARE = 0.01, 1e-6
# A sum whose order depends on threads varies by less than this share.
ROUNDING = 1e-12
# The points at which a finite value is looked for, and those visited before returning to it.
TRIED_POINTS, OTHER_POINTS = 8, 2


def require_steady(box: BlackBox, points: Array) -> bool:
    """Raise if the function's value depends on its earlier calls. Return whether it was finite anywhere."""

    def at(point: Array) -> float:
        # A state may run away to NaN or infinity, which must still compare as a number.
        return float(np.nan_to_num(np.clip(box.values(point[None], "all")[0], -1e300, 1e300), nan=-1e300))

    for point in points[:TRIED_POINTS]:
        if abs(first := at(point)) < 1e300:
            break
    else:
        return False
    values = [first, at(point)]
    if not np.isclose(first, values[1], rtol=ROUNDING, atol=0):
        values += [at(point) for _ in range(REPEATS - 2)]
        if _has_pattern(np.array(values)):
            raise _unsteady(box, point, values[:4])
    # The first call is let off, since it may sort or centre the data once and for all.
    if len(set(values[1:])) == 1:
        box.values(points[-OTHER_POINTS:], "all")
        if _differ(values[-1], again := at(point)) and again == at(point):
            raise _unsteady(box, point, [values[-1], again])
    return True


def _has_pattern(values: Array) -> bool:
    steps = np.trim_zeros(np.diff(values), "b")
    if steps.size < 2 or not steps.all():
        return False
    turns = np.count_nonzero(np.diff(np.sign(steps)))
    if steps.size < values.size - 1:
        # The values have come to rest, as when the data were scaled down to nothing.
        return turns == 0 and _differ(values[0], values[-1])
    keeps_moving = abs(steps[-1]) > abs(steps[1]) / 2
    takes_turns = np.allclose(values[2:], values[:-2], rtol=ROUNDING, atol=0)
    return bool(turns <= MOST_TURNS and (keeps_moving or _differ(values[0], values[-1]))) or (
        takes_turns and _differ(values[0], values[1])
    )


def _differ(one: float, other: float) -> bool:
    return not np.isclose(one, other, rtol=HARMLESS_SHARE, atol=HARMLESS_CHANGE)


def _unsteady(box: BlackBox, point: Array, values: list[float]) -> LikelihoodError:
    return LikelihoodError(
        f"The {box.role} changes from call to call: at {box.layout.describe(point)} it gave "
        f"{', then '.join(f'{value:.10g}' for value in values)}. It probably changes an array in place, as "
        "`data -= prediction` does. Write `data - prediction`, and load the data again: they have been changed."
    )
