"""For verbs that make many runs, and give one warning for them all."""

import contextlib
import warnings
from collections.abc import Iterator

from batcore.errors import ConvergenceWarning


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back each run's warning that it has not converged. Its `problems` still say so.

    The filters are shared by threads, so a verb enters this round its pool as well as in each task.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
