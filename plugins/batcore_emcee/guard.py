"""Importing this fails, with the reason, if emcee does not work as `ensembles` assumes."""

from typing import Any

import emcee
import numpy as np


def _rehearse() -> None:
    """Our batched copy of `RedBlueMove.propose` must do what emcee's does, and a seed must fix emcee's choices."""
    from batcore_emcee.ensembles import Ensembles

    class Probe(emcee.moves.RedBlueMove):
        """Leaves nothing to chance: by its factors, every other proposal is accepted."""

        def setup(self, coords: Any) -> None:
            self.shift = coords.sum()

        def get_proposal(self, sample: Any, complement: Any, random: Any) -> Any:
            return sample + self.shift + complement[0].sum(), np.resize([1e9, -1e9], len(sample))

    def flat(positions: Any) -> Any:
        return np.zeros(positions.shape[:-1])

    def path(*moves: Any) -> Any:
        ensembles = Ensembles(flat, start.shape, [(move, 1.0) for move in moves])
        return ensembles.advance(np.random.default_rng(0), start, flat(start), 3, 1)[0][0]

    start = np.arange(8.0).reshape(1, 8, 1)
    direct = emcee.EnsembleSampler(8, 1, flat, moves=Probe(randomize_split=False), vectorize=True)
    direct.run_mcmc(start[0], 3)
    if not np.array_equal(path(Probe(randomize_split=False)), direct.get_chain()):
        raise RuntimeError("RedBlueMove.propose has changed")
    if not np.array_equal(path(emcee.moves.StretchMove()), path(emcee.moves.StretchMove())):
        raise RuntimeError("a seed no longer fixes the draws")


try:
    _rehearse()
except Exception as error:
    raise ImportError(f"emcee {emcee.__version__} does not work as 3.1 does: {error}") from error
