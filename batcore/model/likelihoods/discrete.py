"""The log-likelihoods of many simulated sets of counts, without ever holding the counts.

The shortcut is our own. The counts of one bin in n data sets are independent and alike, so how often each value
occurs among them is multinomial, and their order is a random permutation. Drawing those two is exact.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from batcore.stats.types import Array

# Below this many data sets, a loop over the bins costs more than it saves.
_FEW = 500


def draw_log_masses(
    rng: np.random.Generator,
    size: int,
    draw: Callable[..., Any],
    log_mass: Callable[..., Array],
    arguments: tuple[Array, ...],
    means: Array,
    most: Any,
) -> Array:
    """Return `log_mass(draw(*arguments), *arguments)`, summed over the bins, for `size` data sets.

    Each count has one of `means`, a variance no greater, and is at most `most`.
    """
    if size < _FEW and size * means.size < 2**20:
        return np.sum(log_mass(draw(*arguments, size=(size, means.size)), *arguments), axis=1)
    # The probability beyond this reach is below 1e-18.
    reach = 9 * np.sqrt(means) + 20
    lowest, highest = np.floor(np.maximum(means - reach, 0)), np.minimum(means + reach, most)
    sums = np.zeros(size)
    for low, high, *of_bin in zip(lowest, highest, *arguments, strict=True):
        if high - low > size / 4:
            sums += log_mass(draw(*of_bin, size=size), *of_bin)
            continue
        # Drawing how often each count occurs, and shuffling, is several times faster than drawing each.
        table = log_mass(np.arange(low, int(high) + 1), *of_bin)
        table = np.sort(table[np.isfinite(table)])
        masses = np.exp(table)
        values = np.repeat(table, rng.multinomial(size, masses / masses.sum()))
        rng.shuffle(values)
        sums += values
    return sums
