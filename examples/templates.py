"""A template fit with a systematic shift: an uncertain energy scale moves the background's shape."""

import numpy as np

import batcore as bat

edges = np.linspace(0, 10, 21)
centres = (edges[1:] + edges[:-1]) / 2


def falling(scale):
    shape = np.exp(-centres / scale)
    return shape / shape.sum()


templates = {"signal": np.exp(-0.5 * ((centres - 6) / 0.8) ** 2), "background": falling(4.0)}
shifts = {"energy_scale": {"background": (falling(3.6), falling(4.4))}}

empty = bat.TemplateFit(templates, np.zeros(centres.size), shifts=shifts, edges=edges)
fit = empty.simulate(np.random.default_rng(1), signal=120, background=2000, energy_scale=0.5)

model = bat.Model(fit, {"signal": (0, 500), "background": (1000, 3000), "energy_scale": bat.Normal(0, 1)})
result = bat.sample(model, "auto", seed=1)
print(result.summary(), bat.p_value(model, mode=result, seed=1), sep="\n\n")

without_shift = bat.sample(model.replace(priors={"energy_scale": 0}), "auto", seed=1)
print(
    f"\nThe shift widens the signal from ± {without_shift['signal'].std:.0f} to ± {result['signal'].std:.0f}."
)
