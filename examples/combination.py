"""Six experiments measure one lifetime, and disagree by more than their errors.

Each may have a bias that it does not know of. So each gets a lifetime of its own, `seen[i]`, which is drawn from a
Gaussian about the true one. The width of that Gaussian is a parameter too, and the disagreement measures it.
"""

import numpy as np

import batcore as bat

# The first experiment records each decay.
rng = np.random.default_rng(1)
times = rng.exponential(2.2, 300)
first = bat.UnbinnedFit(lambda t, seen: np.exp(-t / seen[0]), times[times < 8], limits=(0, 8))


# The second counts them in bins, above some noise.
def decays_and_noise(t, seen, decays, noise):
    return decays / seen[1] * np.exp(-t / seen[1]) + noise


edges = np.linspace(0, 15, 31)
counts, _ = np.histogram(np.append(rng.exponential(2.2, 600), rng.uniform(0, 15, 150)), edges)
second = bat.HistogramFit(decays_and_noise, edges, counts)

# Of four more, only the published values and errors are known.
values, errors = np.array([2.05, 2.41, 2.18, 2.33]), np.array([0.04, 0.06, 0.03, 0.08])
published = bat.GraphFit(lambda x, seen: seen[2:], np.arange(4), values, errors)

priors = {
    "lifetime": (1, 4),
    "spread": bat.Normal(0, 0.3, lower=0),
    "seen": bat.Normal("lifetime", "spread", size=6),
    "decays": (0, 2000),
    "noise": (0, 50),
}
result = bat.sample(bat.Model(first + second + published, priors, name="combination"), "auto", seed=1)
print(result)

weights = errors**-2
print(
    f"Weighted mean of the published values: {np.average(values, weights=weights):.2f} ± {weights.sum() ** -0.5:.2f}"
)
print(f"All six, with their spread:            {result['lifetime'].mean:.2f} ± {result['lifetime'].std:.2f}")
