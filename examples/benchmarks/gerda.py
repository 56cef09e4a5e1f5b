"""GERDA's final search for neutrinoless double-beta decay (Phys. Rev. Lett. 125, 252502), with 41 parameters.

The likelihood is extended and unbinned: 74 events in 412 partitions, each of one detector and one stretch of time.
Direct integration puts the half-life above 1.34e26 years (90 %). The files are those of legend-exp/ZeroNuFit.jl.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from scipy import stats

import batcore as bat

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "reference" / "gerda"
HALF_LIFE = 1.34e26  # years
Q_VALUE, WINDOW = 2039.06, 240.0  # keV
DECAYS = np.log(2) * 6.022e23 / 0.07592  # in a kg yr, at an inverse half-life of 1 a year


def read(folder):
    """Return the partitions as columns, and each event's energy and partition."""
    partitions, events = [], []
    for phase in ("pI", "pII"):
        groups = json.loads((folder / f"partitions_gerda_{phase}.json").read_text())["partitions"]
        partitions += [part | {"group": group} for group, parts in groups.items() for part in parts]
        events += json.loads((folder / f"events_gerda_{phase}.json").read_text())["events"]
    table = {key: np.array([part[key] for part in partitions]) for key in partitions[0]}

    def partition_of(event):
        same = (table["experiment"] == event["experiment"]) & (table["detector"] == event["detector"])
        during = (table["start_ts"] <= event["timestamp"]) & (event["timestamp"] <= table["end_ts"])
        return np.flatnonzero(same & during).item()

    return table, np.array([event["energy"] for event in events]), [partition_of(event) for event in events]


def model(folder=FOLDER):
    table, energy, partition = read(Path(folder))
    groups, group = np.unique(table["group"], return_inverse=True)
    # The bias and the width matter only in partitions that have events.
    filled, slot = np.unique(partition, return_inverse=True)

    def log_likelihood(rate, alpha, index, bias, width):
        signal = DECAYS * rate * (table["eff_tot"] + alpha * table["eff_tot_sigma"]) * table["exposure"]
        background = index[group] * WINDOW * table["exposure"]
        peak = stats.norm.pdf(energy, Q_VALUE - bias[slot], width[slot])
        density = signal[partition] * peak + background[partition] / WINDOW
        return np.sum(np.log(density)) - np.sum(signal + background)

    priors = {
        "rate": (0, 1e-24),
        "alpha": bat.Normal(0, 1),
        "index": bat.Uniform(0, 0.1, size=len(groups)),
        "bias": bat.Normal(table["bias"][filled], table["bias_sigma"][filled]),
        "width": bat.Normal(table["width"][filled], table["width_sigma"][filled], lower=0),
    }
    return bat.Model(log_likelihood, priors, name="GERDA")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=FOLDER, help="holds GERDA's four JSON files")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if not arguments.folder.is_dir():
        parser.exit(message=f"Skipped, because {arguments.folder} is absent.\n")
    start = time.perf_counter()
    result = bat.sample(model(arguments.folder), arguments.backend, seed=arguments.seed)
    print(result)
    limit = 1 / result["rate"].upper_limit(0.9)
    print(f"Half-life above {limit:.3g} years, for {HALF_LIFE:.3g}, in {time.perf_counter() - start:.0f} s")
