"""Importing this fails, with the reason, if dynesty's internals do not work as `run` and `slices` assume."""

import math

import dynesty
import numpy as np

from batcore.plugin import Model, Target

# A sound run is this many errors off about once in two million.
MOST_ERRORS = 5


def _rehearse() -> None:
    """Make a small run on a known integral, which touches each of the internals that we use."""
    from batcore_dynesty.run import Run
    from batcore_dynesty.settings import read_settings

    target = Target(Model(lambda x: -x, {"x": (0, 30)}, compile=False))
    run = Run(target, np.random.default_rng(0), read_settings(1, {"nlive": 40, "slices": 1, "dlogz": 0.5}))
    run.advance()
    live, outcome = run.live(), run.finish()
    for points, values in (live, (outcome.points, outcome.log_posterior)):
        if not np.allclose(values, target.log_posterior(points)):
            raise RuntimeError("its points and their likelihoods do not match")
    if not abs(outcome.integral.log_evidence + math.log(30)) < MOST_ERRORS * outcome.integral.error:
        raise RuntimeError("it gives a wrong evidence")


try:
    _rehearse()
except Exception as error:
    raise ImportError(f"dynesty {dynesty.__version__} does not work as 3.2 does: {error}") from error
