"""What the readers of other programs' chains return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from batcore.errors import FileError
from batcore.io import limits

# The name of the parameters where a file has only their positions.
UNNAMED = "theta"


@dataclass
class Chain:
    """The rows of one file. Each array has them on its first axis; an ensemble's walkers alternate there.

    `statistics` are the sampler's own columns. Of those, "log_posterior" is the posterior's density in the
    parameters, and "lp" one that may include a Jacobian.
    """

    source: str
    values: dict[str, NDArray[Any]]
    weights: NDArray[Any]
    statistics: dict[str, NDArray[Any]]
    walkers: int = 1

    def rows(self, picked: Any) -> "Chain":
        values, statistics = (
            {name: array[picked] for name, array in arrays.items()}
            for arrays in (self.values, self.statistics)
        )
        return Chain(self.source, values, self.weights[picked], statistics, self.walkers)


@dataclass
class Run:
    """The chains of one posterior.

    `derived` names the values that were computed from the sampled ones. `is_ordered` is false where the rows
    are no steps of a Markov chain, as with nested sampling.
    """

    program: str
    name: str | None = None
    chains: list[Chain] = field(default_factory=list)
    derived: set[str] = field(default_factory=set)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_ordered: bool = True
    has_names: bool = True

    def add(self, chain: Chain) -> None:
        """Take one more chain, if it is of the same quantities and no copy of another."""
        if not len(chain.weights):
            self.notes.append(f"{chain.source} holds no draws yet, and is left out.")
            return
        for other in self.chains:
            if differing := _columns(chain) ^ _columns(other):
                raise FileError(
                    f"{other.source} and {chain.source} are not chains of one model: they differ in "
                    f"{min(differing)[0]!r}."
                )
            shared = min(len(chain.weights), len(other.weights))
            if shared > 1 and all(
                np.array_equal(values[:shared], other.values[name][:shared], equal_nan=True)
                for name, values in chain.values.items()
            ):
                raise FileError(
                    f"{other.source} and {chain.source} hold the same draws, which would count twice. Give a "
                    "list of the files without one of them."
                )
        self.chains.append(chain)
        size = sum(values.nbytes for each in self.chains for values in each.values.values())
        limits.check_fits_in_memory(f"The run of {chain.source}", size)


def _columns(chain: Chain) -> set[tuple[str, tuple[int, ...]]]:
    return {(name, array.shape[1:]) for name, array in (chain.values | chain.statistics).items()}
