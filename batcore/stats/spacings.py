"""Draws in bins of fixed rank, whose widths measure the density at any scale, and the noise in them.

A bin that holds n of N draws in a width w has the density n / (N w). Its noise is that of a count, made larger for
repeated and correlated draws. That is measured by batch means: from the scatter between consecutive parts of the run.
"""

import math
from dataclasses import dataclass

import numpy as np

from batcore.stats.types import Array

_MOST_BINS = 128
_BATCHES = 32
# A variance measured from 32 batches is itself uncertain by a quarter, so two such errors are added.
_BATCH_SAFETY = 1.5
# A lower ESS is taken as this. Such a run has failed anyway, and its true noise would flatten the whole picture.
_LEAST_ESS = 50


@dataclass(frozen=True)
class Bins:
    """A stretch of the sorted draws, cut at `ranks`. Equal draws always share a bin.

    The noise of a bin is the variance of the logarithm of its count. It is `least_noise` if the draws
    are independent but for their repeats, and `noise` by their effective number. Each row of `swings`
    holds one batch's relative deviations of the counts, so `swings.T @ swings` is their covariance.
    """

    ranks: Array
    edges: Array
    counts: Array
    widths: Array
    least_noise: Array
    noise: Array
    swings: Array


class SortedDraws:
    """The draws in rising order, with what their original order says about their noise."""

    def __init__(self, values: Array, ess: float) -> None:
        self.values = np.sort(values)
        self.size = values.size
        self.ess = min(max(ess, _LEAST_ESS), self.size) if math.isfinite(ess) else self.size
        self.correlation_time = self.size / self.ess
        self._batches = _sorted_batches(values, self.correlation_time)

        probes = np.linspace(0, self.size - 1, min(self.size, 512)).astype(int)
        first, last = self.run_of(probes)
        # Repeats from a sampler are noise, and show in the ESS. Any beyond that are real.
        self._repeat_share = min(1.0, self.correlation_time / np.mean(last - first))
        self.repeats = max(1.0, self._repeat_share * float(np.mean(last - first)))
        inner = last[last < self.size]
        gaps = self.values[inner] - self.values[inner - 1]
        # The usual distance between values: for whole or rounded numbers, that of their lattice.
        self.step = float(np.sort(gaps)[gaps.size // 4] if gaps.size else 1e-9 * (abs(values[0]) or 1))
        # An atom is a single value with a probability of its own, as a clipped quantity has at its limit.
        is_atom = last - first > max(2 / math.sqrt(self.ess), 0.01) * self.size
        self.atoms = np.unique(first[is_atom])

    def run_of(self, ranks: Array) -> tuple[Array, Array]:
        """Return where the run of equal draws at each rank starts and stops."""
        found = self.values[ranks]
        return self.values.searchsorted(found, "left"), self.values.searchsorted(found, "right")

    def around(self, rank: float) -> tuple[float, float]:
        """Return the draws just below and just above a cut at `rank`."""
        return float(self.values[int(rank) - 1]), float(self.values[int(rank)])

    def bins(self, start: int, stop: int) -> Bins:
        """Bin the draws from rank `start` to `stop`, more finely towards both ends."""
        size = stop - start
        least = math.ceil(max(4 * math.sqrt(self.correlation_time), 3 * self.repeats))
        number = min(_MOST_BINS, max(size // (2 * least), 1))
        inner = np.rint(size * np.sin(np.linspace(0, np.pi / 2, number + 1)) ** 2).astype(int)
        inner = np.concatenate([inner[:1], inner[1:][np.diff(inner) >= least]])
        inner = start + inner[(inner >= least) & (inner <= size - least)]
        first, last = self.run_of(inner)
        ranks = np.unique(np.concatenate([[start, stop], first, last[np.isin(first, self.atoms)]]))
        counts = np.diff(ranks)

        lowest, highest = self.values[ranks[:-1]], self.values[ranks[1:] - 1]
        margins = np.concatenate([[self.step], lowest[1:] - highest[:-1], [self.step]]) / 2
        for side in (0, -1):
            if highest[side] > lowest[side]:  # At a pole the draws lie far closer than a step.
                margins[side] = min(margins[side], (highest[side] - lowest[side]) / counts[side])
        widths = np.maximum(highest - lowest + margins[:-1] + margins[1:], 1e-300)
        edges = np.append(lowest - margins[:-1], highest[-1] + margins[-1])

        first, last = self.run_of(ranks[:-1, None] + counts[:, None] * np.arange(1, 16, 2) // 16)
        repeats = np.maximum(self._repeat_share * np.mean(last - first, axis=1), self.repeats)
        least_noise = repeats / counts
        noise = np.maximum(repeats, self.correlation_time) / counts
        return Bins(ranks, edges, counts, widths, least_noise, noise, self._swings(lowest, highest[-1]))

    def variance(self, swings: Array, least: Array, expected: Array) -> Array:
        """Return the variance of a contrast between bins, given its summed squared `swings`.

        One ESS cannot describe every contrast. A chain that seldom crosses between two modes knows
        the shape of each far better than their shares, and one that lingers in a tail knows it worse.
        """
        if not len(self._batches):
            return expected
        return np.clip(_BATCH_SAFETY * swings, least, min(self.correlation_time, 4) * expected)

    def _swings(self, lowest: Array, highest: float) -> Array:
        if not len(self._batches):
            return np.empty((0, lowest.size))
        cuts = np.append(lowest, np.nextafter(highest, np.inf))
        counts = np.diff([batch.searchsorted(cuts) for batch in self._batches])
        return (counts - counts.mean(axis=0)) / np.maximum(counts.sum(axis=0), 1)


def _sorted_batches(values: Array, correlation_time: float) -> Array:
    """Cut correlated draws into consecutive batches. Nearly independent ones need none."""
    thinned = values[:: math.ceil(correlation_time / 16)]
    length = thinned.size // _BATCHES
    if correlation_time < 1.5 or length < 4:
        return np.empty((0, 0))
    return np.sort(thinned[: length * _BATCHES].reshape(_BATCHES, length), axis=1)
