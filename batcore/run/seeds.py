"""One seed, and an independent random stream from it for each purpose."""

import secrets
from typing import Any

import numpy as np

from batcore.plugin.options import whole_number

# The purposes. Stored runs resume from these streams, so the numbers must stay.
STARTS, PRIOR_MASS, RESAMPLING_AND_CHECKS, SIMULATION, REPEATS, PRIOR_DRAWS, CALIBRATION = range(1, 8)
CHOICE, EVIDENCE, ENSEMBLES = 8, 9, 10


def resolve_seed(seed: Any) -> int:
    """Return the seed as a number that can be recorded, choosing one if there is none."""
    if seed is None:
        return secrets.randbits(31)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    return whole_number("seed", seed, least=0)


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """Return the random stream for one purpose, which no other use of the seed disturbs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def seed_of_run(seed: int, index: int) -> int:
    return int(stream(seed, REPEATS, index).integers(2**63))
