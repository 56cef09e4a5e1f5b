"""The model behind tests/data/version2*. Running this file writes them: never do so once format 2 is released."""

import json

import numpy as np
from scipy import stats

import batcore as bat
from reference import PROJECT

DATA = PROJECT / "tests" / "data"
RUN = {"backend": "metropolis", "chains": 2, "thin": 20, "seed": 1, "search_modes": False}
DRAWS = 4000


def log_likelihood(theta, phi, n, f):
    return -50 * np.sum((theta - [1, 2]) ** 2) + 20 * np.cos(phi) - n + 3 * np.log(f)


def model(slope=0.5):
    priors = {
        "mu": bat.StudentT(4, 0, 2),
        "theta": bat.Normal(lambda mu: mu + slope * np.arange(2), 1),
        "phi": bat.Periodic(0, 2 * np.pi),
        "n": stats.poisson(5),
        ("f", "g"): bat.Dirichlet([1, 1]),
    }
    return bat.Model(log_likelihood, priors, name="version 2")


if __name__ == "__main__":
    (checkpoint := DATA / "version2-metropolis.checkpoint").unlink(missing_ok=True)
    result = bat.sample(model(), draws=DRAWS, checkpoint=checkpoint, **RUN)
    checkpoint.with_suffix(".checkpoint.lock").unlink(missing_ok=True)
    for suffix in ("nc", "root"):
        result.save(DATA / f"version2.{suffix}")
    figures = {label: [result[label].mean, result[label].std] for label in result}
    (DATA / "version2.json").write_text(json.dumps(figures) + "\n")
