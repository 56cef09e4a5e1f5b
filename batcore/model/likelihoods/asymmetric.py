"""Measurements whose errors differ below and above.

Each is a Gaussian whose variance changes linearly with the true value, so that ln L falls by ½ at both ends of the
error bar: the "linear variance" of Barlow, physics/0406120.

That variance reaches 0 some way past the shorter bar, where Barlow's form rules all values out. Here the pull goes on
along its tangent from the end of that bar, so that one outlier cannot veto a curve.
"""

from typing import Any

import numpy as np

from batcore.stats.types import Array

# Pieces of the range of pulls, in each of which the offset is smooth. Beyond 9 lies a probability of 1e-19.
_PIECES = (-9.0, -1.0, 0.0, 1.0, 9.0)
_RULE = np.polynomial.legendre.leggauss(24)


class AsymmetricErrors:
    """An offset is the true value less the measured one. Inside, both it and its pull rise along the longer bar."""

    def __init__(self, below: Array, above: Array):
        self.below, self.above = below, above
        self._side = np.where(above >= below, 1.0, -1.0)
        # All lengths are in units of the shorter bar.
        self._unit = np.minimum(below, above)
        self._long = np.maximum(below, above) / self._unit
        self._tangent = (self._long + 1) / 2

    @property
    def log_norm(self) -> float:
        """What makes exp(−pull² / 2) a density of the measured values."""
        nodes, weights = _RULE
        halves = np.diff(_PIECES)[:, None] / 2
        pulls = np.array(_PIECES[:-1])[:, None] + halves * (nodes + 1)
        weights = halves * weights * np.exp(-0.5 * pulls**2)
        areas = sum(
            w * _offsets(pull, self._long)[1] for pull, w in zip(pulls.flat, weights.flat, strict=True)
        )
        return -float(np.sum(np.log(areas * self._unit)))

    def pulls(self, residuals: Any) -> Any:
        """Return the signed root of −2 Δ ln L, for measured less expected values."""
        offsets = residuals * (-self._side / self._unit)
        near = np.maximum(offsets, -1.0)
        pulls = near / np.sqrt(self._long + (self._long - 1) * near) + (offsets - near) * self._tangent
        return -self._side * pulls

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return rows of residuals, with the density that the likelihood gives them."""
        long = np.broadcast_to(self._long, (size, *self._long.shape))
        drawn, left = np.empty(long.shape), np.arange(long.size)
        while left.size:
            bars = long.flat[left]
            # The offset's slope is below level + rise × |pull|. That times a Gaussian is a Gaussian plus a Rayleigh.
            level, rise = np.sqrt(bars), 2 * (bars - 1)
            is_gaussian = rng.random(left.size) * (level + rise * np.sqrt(2 / np.pi)) < level
            pulls = rng.standard_normal(left.size)
            pulls = np.where(is_gaussian, pulls, np.sign(pulls) * rng.rayleigh(1, left.size))
            drawn.flat[left], slopes = _offsets(pulls, bars)
            left = left[rng.random(left.size) * (level + rise * np.abs(pulls)) > slopes]
        return -self._side * self._unit * drawn


def _offsets(pulls: Any, long: Array) -> tuple[Array, Array]:
    """Return the offsets that have these pulls, and their derivatives."""
    near = np.maximum(pulls, -1.0)
    skew = (long - 1) / 2 * near
    root = np.sqrt(long + skew**2)
    return near * (skew + root) + (pulls - near) * 2 / (long + 1), (skew + root) ** 2 / root
