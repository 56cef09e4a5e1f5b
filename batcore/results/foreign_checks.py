"""What our own runs cannot have, and another program's can: a burn-in, uneven chains, and a single ensemble.

R-hat is taken of ranks, so it hardly notices a short burn-in, though a few far draws spoil a mean. The check for one
is our own: a chain must not begin far below every log-posterior of the second halves. The walkers of an ensemble
depend on each other, so its precision is that of their mean at each step (Goodman and Weare 2010, Commun. Appl. Math.
Comput. Sci. 5, 65). That they agree proves nothing, but that they disagree does.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from batcore.io.chains import Chain
from batcore.model.layout import Layout
from batcore.results.findings import Finding, note, problem
from batcore.stats.diagnostics import FEWEST_DRAWS, JUDGED_DRAWS, WORST_R_HAT, mean_ess, r_hat
from batcore.stats.types import Array
from batcore.stats.weights import resample

# Far below means DEPTHS times as far below the median as the second halves' low draws are, and MARGIN more. A smooth
# log-posterior falls off about as an exponential there, so chance takes a draw that far less than once in a million.
DEPTHS, MARGIN = 4, 3.0
# The share of the second halves that may be lower still, so that a few stranded draws do not set the standard.
LOWEST_SHARE = 0.02
# The advice is twice what the slowest chain took to arrive, rounded up to a multiple of this.
ADVICE_STEP = 0.05


def check(
    chains: Sequence[Chain], sampled: Sequence[str], burn: float, known: Iterable[Finding]
) -> list[Finding]:
    """Return what the chains show as they were written, beyond the `known` findings of the joined draws."""
    key = next((key for key in ("log_posterior", "lp") if key in chains[0].statistics), None)
    found = burn_in([c.statistics[key].reshape(-1, c.walkers) for c in chains], burn) if key else []
    if not any(finding.code == "r_hat" and finding.is_problem for finding in known):
        found += _uneven(chains, sampled)
    if ensembles := [chain for chain in chains if chain.walkers > 1]:
        found += [finding for chain in ensembles for finding in _of_ensemble(chain, sampled)]
        text = "The walkers of an ensemble depend on each other, so they count as one chain. The ESS allows for it."
        found.append(note("imported", text + " Only independent runs can confirm it." * (len(chains) == 1)))
    return found


def burn_in(heights: Sequence[Array], burn: float) -> list[Finding]:
    """Judge the log-posteriors of each chain, of shape (steps, walkers), from which `burn` was dropped already."""
    heights = [np.nan_to_num(height, nan=-1e300, neginf=-1e300, posinf=1e300) for height in heights]
    later = np.concatenate([height[len(height) // 2 :].ravel() for height in heights])
    low, usual = np.quantile(later, [LOWEST_SHARE, 0.5])
    floor = usual - DEPTHS * (usual - low) - MARGIN
    for height in heights:
        # A depth that a chain comes back to, as in a light second mode, is part of the posterior.
        first, second = np.split(height, [len(height) // 2])
        floor = min(floor, second[:, (first >= usual).any(axis=0)].min(initial=np.inf) - MARGIN)
    late = np.concatenate([_arrivals(height, floor, usual) for height in heights])
    if not late.size:
        return []
    depth = usual - min(height[0].min() for height in heights)
    start = "outside the posterior" if depth > 1e200 else f"{depth:,.0f} below the usual log-posterior"
    advised = ADVICE_STEP * math.ceil((burn + (1 - burn) * 2 * late.max()) / ADVICE_STEP)
    advice = (
        f"Drop it with burn={advised:.2g} (--burn {advised:.2g})."
        if advised < 0.95
        else f"{np.sum(late > 0.4)} of the chains or walkers arrive late or never, so a longer run is needed."
    )
    return [problem("burn_in", f"The chains still hold their burn-in: one begins {start}. {advice}")]


def ensemble_sizes(chains: Sequence[Chain], names: Sequence[str]) -> dict[str, float]:
    """By label, the ESS that follows from the walkers' mean at each step. Empty if there are no walkers."""
    if all(chain.walkers == 1 for chain in chains):
        return {}
    sizes: dict[str, float] = {}
    for chain in chains:
        for label, column in _columns(chain, names).items():
            means = column.reshape(-1, chain.walkers).mean(axis=1)
            with np.errstate(all="ignore"):
                size = mean_ess(means[None]) * column.var() / means.var()
            sizes[label] = sizes.get(label, 0.0) + float(np.fmin(size, column.size))
    return sizes


def _arrivals(height: Array, floor: float, usual: float) -> Array:
    """For each walker that begins below the floor, the share of its steps before it is as high as usual."""
    is_up = height[:, height[0] < floor] >= usual
    return np.where(is_up.any(axis=0), is_up.argmax(axis=0) / len(height), 1.0)


def _uneven(chains: Sequence[Chain], sampled: Sequence[str]) -> list[Finding]:
    """Filling up a short chain with the draws of a long one would hide that the two disagree."""
    totals = [chain.weights.sum() for chain in chains]
    if max(totals) == min(totals):
        return []
    evenly = [
        _columns(chain.rows(resample(chain.weights, JUDGED_DRAWS // 4 + 1, 0.5)), sampled) for chain in chains
    ]
    columns = {label: np.array([each[label] for each in evenly]) for label in evenly[0]}
    return _disagreement(columns, "The chains disagree, before the shorter are filled up")


def _of_ensemble(chain: Chain, sampled: Sequence[str]) -> list[Finding]:
    walks = {label: column.reshape(-1, chain.walkers).T for label, column in _columns(chain, sampled).items()}
    steps = len(chain.weights) // chain.walkers
    if steps < FEWEST_DRAWS:
        return [problem("too_short", f"With {steps} steps of each walker, convergence cannot be judged.")]
    if still := int(np.all([np.ptp(walk, axis=1) == 0 for walk in walks.values()], axis=0).sum()):
        return [problem("stuck", f"{still} of the {chain.walkers} walkers never moved.")]
    return _disagreement(walks, "The walkers, or their first and second halves, disagree")


def _disagreement(columns: dict[str, Array], what: str) -> list[Finding]:
    high = {label: value for label, chains in columns.items() if (value := r_hat(chains)) > WORST_R_HAT}
    if not high:
        return []
    worst = max(high, key=high.__getitem__)
    return [problem("r_hat", f"{what}: R-hat is {high[worst]:.3f} for {worst}, above {WORST_R_HAT}.", *high)]


def _columns(chain: Chain, names: Sequence[str]) -> dict[str, Array]:
    layout = Layout({name: chain.values[name].shape[1:] for name in names})
    return dict(zip(layout.labels, layout.join(chain.values, chain.weights.shape).T, strict=True))
