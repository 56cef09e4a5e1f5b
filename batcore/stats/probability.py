"""The check on the probability of an interval, a limit or a region."""

import numbers
from typing import Any

from batcore.errors import InputError


def check_probability(probability: Any) -> float:
    if not (isinstance(probability, numbers.Real) and 0 < float(probability) < 1):
        raise InputError(f"A probability must lie between 0 and 1, such as 0.68, but is {probability!r}.")
    return float(probability)
