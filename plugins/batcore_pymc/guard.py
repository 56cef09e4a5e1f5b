"""Importing this fails, with the reason, if PyMC's internals do not work as `stepper` assumes."""

import numpy as np
import pymc

from batcore.plugin import Model, Target, Whitened


def _rehearse() -> None:
    """One step method serves all chains, so its `sampling_state` must hold all that it remembers."""
    from batcore_pymc.stepper import METHODS, Stepper

    target = Target(Model(lambda x: -(x**2), {"x": (-2, 2)}, gradient=lambda x: {"x": -2 * x}, compile=False))
    for method in METHODS:
        stepper = Stepper(Whitened(target, np.zeros((1, 1)), np.ones((1, 1, 1))), method, {})
        begun = stepper.begin(np.zeros(1))
        first, again = (stepper.advance(np.random.default_rng(0), begun, 0, 6, False)[1] for _ in range(2))
        if not np.array_equal(first["position"], again["position"]):
            raise RuntimeError(f"the sampling_state of {method.__name__} does not fix its next steps")


try:
    _rehearse()
except Exception as error:
    raise ImportError(f"PyMC {pymc.__version__} does not work as 5.28 and 6.5 do: {error}") from error
