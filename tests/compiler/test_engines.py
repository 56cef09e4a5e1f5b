"""Whole fits whose likelihood gives a matrix routine only the triangle that it reads."""

import numpy as np
import pytest

import batcore as bat

ROUTINES = {
    "eigvalsh": lambda lower: np.linalg.eigvalsh(lower)[1] - 2,
    "eigh": lambda lower: np.linalg.eigh(lower.T, "U").eigenvalues[1] - 2,
    "cholesky": lambda lower: np.sqrt(2) * np.linalg.cholesky(lower)[1, 0],
}


def coupled(routine):
    """Each routine returns the coupling, so its posterior is N(0.8, 0.1)."""

    def log_likelihood(coupling):
        return -0.5 * ((ROUTINES[routine](np.array([[2, 0], [coupling, 2]])) - 0.8) / 0.1) ** 2

    return bat.Model(log_likelihood, {"coupling": (0, 1.6)}, compile=True)


@pytest.mark.parametrize("routine", ROUTINES)
def test_mode_and_error(routine):
    mode = bat.find_mode(coupled(routine), seed=1)
    assert (mode.values["coupling"], mode.errors["coupling"]) == pytest.approx((0.8, 0.1), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["metropolis", "emcee", "numpyro", "pymc"])
@pytest.mark.parametrize("routine", ROUTINES)
def test_posterior(routine, backend):
    if backend != "metropolis":
        pytest.importorskip(backend)
    found = bat.sample(coupled(routine), backend=backend, seed=1)["coupling"]
    assert found.ess > 400
    assert abs(found.mean - 0.8) < 4 * 0.1 / np.sqrt(found.ess)
    assert found.std == pytest.approx(0.1, rel=4 / np.sqrt(found.ess))
