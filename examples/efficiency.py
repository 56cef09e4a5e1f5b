"""A trigger's efficiency against energy, and the energy at which it reaches 90 % of its plateau."""

import numpy as np

import batcore as bat


def turn_on(energy, plateau, threshold, width):
    return plateau / (1 + np.exp((threshold - energy) / width))


energy = np.arange(10.0, 62.0, 2.0)
total = np.round(400 * np.exp(-energy / 25)).astype(int)
passed = np.random.default_rng(1).binomial(total, turn_on(energy, plateau=0.95, threshold=28, width=3))

fit = bat.EfficiencyFit(turn_on, energy, passed, total)
model = bat.Model(fit, {"plateau": (0, 1), "threshold": (10, 60), "width": (0.5, 10)}, name="trigger")
result = bat.sample(model, "auto", seed=1)
result = result.derive(at_90=lambda threshold, width: threshold + width * np.log(9))

print(result.summary(), bat.p_value(model, mode=result, seed=1), sep="\n\n")
print("", result.band([20, 30, 40], 0.68), sep="\n")
