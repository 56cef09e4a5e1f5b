"""GERDA's search for neutrinoless double-beta decay (Phys. Rev. Lett. 125, 252502): the limit, and the expected one.

python double_beta.py [FOLDER] reads the four JSON files of legend-exp/ZeroNuFit.jl, or simulates a like experiment.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import batcore as bat

Q_VALUE, WINDOW = 2039.06, 240.0  # keV
DECAYS = np.log(2) * 6.022e23 / 0.07592  # in a kg yr, at a rate (an inverse half-life) of 1 a year
COLUMNS = ["group", "exposure", "eff_tot", "eff_tot_sigma", "bias", "bias_sigma", "width", "width_sigma"]


def read(folder):
    """Return the partitions (one detector for a stretch of time) as a table, and each event's energy and partition."""
    partitions, events = [], []
    for phase in ("pI", "pII"):
        groups = json.loads(Path(folder, f"partitions_gerda_{phase}.json").read_text())["partitions"]
        partitions += [part | {"group": group} for group, parts in groups.items() for part in parts]
        events += json.loads(Path(folder, f"events_gerda_{phase}.json").read_text())["events"]
    names = [*COLUMNS, "experiment", "detector", "start_ts", "end_ts"]
    table = np.rec.fromarrays([[part[name] for part in partitions] for name in names], names=names)

    def partition_of(event):
        same = (table["experiment"] == event["experiment"]) & (table["detector"] == event["detector"])
        during = (table["start_ts"] <= event["timestamp"]) & (event["timestamp"] <= table["end_ts"])
        return np.flatnonzero(same & during).item()

    return table, np.array([event["energy"] for event in events]), np.array([*map(partition_of, events)])


def search(table, energy=None, partition=None):
    """Return the model. Without events, it draws some from a background like GERDA's."""
    groups, group = np.unique(table["group"], return_inverse=True)

    def expected(rate, alpha, index):
        efficiency = np.maximum(table["eff_tot"] + alpha * table["eff_tot_sigma"], 0)
        return DECAYS * rate * efficiency * table["exposure"], index[group] * WINDOW * table["exposure"]

    def likelihood(energy, partition):
        # The errors of the bias and the width are integrated out: the one exactly, the other at three points.
        own = table[partition]
        widths = own["width"] + np.outer([-(3**0.5), 0, 3**0.5], own["width_sigma"])
        peaks = stats.norm.pdf(energy, Q_VALUE - own["bias"], np.hypot(widths, own["bias_sigma"]))
        peak = np.average(peaks, axis=0, weights=[1, 4, 1])

        def log_likelihood(rate, alpha, index):
            signal, background = expected(rate, alpha, index)
            densities = signal[partition] * peak + background[partition] / WINDOW
            return np.sum(np.log(densities)) - np.sum(signal + background)

        return log_likelihood

    def simulate(rng, rate, alpha, index):
        counts = rng.poisson(expected(rate, alpha, index))
        decays, others = (np.repeat(np.arange(len(table)), n) for n in counts)
        bias, width = (rng.normal(table[key], table[f"{key}_sigma"])[decays] for key in ("bias", "width"))
        flat = Q_VALUE + WINDOW * rng.uniform(-0.5, 0.5, others.size)
        return likelihood(np.r_[rng.normal(Q_VALUE - bias, width), flat], np.r_[decays, others])

    typical = np.random.default_rng(1), 0, 0, np.geomspace(5e-4, 1e-2, groups.size)
    priors = {"rate": (0, 1e-24), "alpha": bat.Normal(0, 1), "index": bat.Uniform(0, 0.1, size=groups.size)}
    data = simulate(*typical) if energy is None else likelihood(energy, partition)
    return bat.Model(data, priors, simulate=simulate, name="Double-beta decay")


LIKE_GERDA = [("new", 104, 0.62, 0.03, 0, 0.2, 1.2, 0.05), ("old", 23, 0.58, 0.03, 0, 0.2, 1.9, 0.1)]
model = search(np.rec.fromrecords(LIKE_GERDA, names=COLUMNS))

if __name__ == "__main__":
    model = search(*read(sys.argv[1])) if sys.argv[1:] else model
    result = bat.sample(model, "auto", seed=1)
    limit = result["rate"].upper_limit(0.9)
    test = bat.ensemble_test(model, {"rate": 0}, nuisances=result, seed=1)
    print(result.impacts("rate"), test, sep="\n\n")
    expected = test.expected_limit("rate", 0.9).median
    print(f"\nHalf-life above {1 / limit:.3g} years (90 %); without a signal, expect {1 / expected:.3g}")
    bat.plot.expected_limit(test, "rate", 0.9, observed=limit).figure.savefig("expected_limit.png")
    bat.plot.impacts(result, "rate").savefig("impacts.png")
