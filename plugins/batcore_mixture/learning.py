"""Learning the proposal, in short steps, so that a run can be saved and resumed between any two.

Independent fits each temper their own particles. With a component on every peak that a search finds, they are
pooled, and compared: while the newest fit has found mass that all the others missed, another is made. The pooled
mixture is then refitted to its own weighted draws until it stops improving.
"""

from dataclasses import dataclass

import numpy as np

from batcore.plugin import (
    Array,
    StudentMixture,
    Target,
    WeightSums,
    improve_mixture,
    mixture_around,
    proposal_is_thin,
    resample,
    weighted_draws,
    with_prior,
)
from batcore_mixture import tempering
from batcore_mixture.moves import GRADIENT_DIM, Particles, evaluate, local_move, uses_gradient
from batcore_mixture.tempering import State

FEWEST_FITS, MOST_FITS = 2, 5
MOST_TEMPERATURES = 400
MOST_ROUNDS = {True: 16, False: 6}  # By whether the likelihood is compiled.
# The mixture is too thin if this share of the explorers' steps lie where it has missed the posterior.
STRAYED_SHARE = 0.01
# A fit has missed the points whose weights under it are this many times the mean.
MISSED_WEIGHT = 300.0
MISSED_SHARE = 0.02
# Below this efficiency of the weights, the mixture is no sampler by itself.
POOR_EFFICIENCY = 0.08
# Above this many parameters tempering is slow and finds few modes, so it is skipped if the peaks fit well.
TEMPERED_DIM = 20


@dataclass
class Learner:
    """`state["stage"]` names the method to call next, and is "done" once `state["mixture"]` is final."""

    target: Target
    rng: np.random.Generator
    state: State
    particles: int
    components: int
    start: Array | None

    def step(self) -> None:
        getattr(self, "_" + self.state.setdefault("stage", "search"))()

    @property
    def _round_size(self) -> int:
        return max(self.target.affordable(20, 6) * self.particles, 3 * self.target.dim**2)

    def _search(self) -> None:
        peaks = self.target.find_peaks(self.rng, also_from=self.start)
        around = mixture_around(
            self.target, [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - 15]
        )
        self.state |= {
            "peaks": vars_of(around),
            "fits": [],
            "fitted": [],
            "rounds": [],
            "problems": [],
            "step": 0.5,
        }
        self.state["cloud"] = vars(evaluate(self.target, around.centers))
        if self.target.dim > TEMPERED_DIM:
            z, log_weights = weighted_draws(self.target, self.rng, with_prior(around), self.particles)
            if _sums(log_weights).efficiency > POOR_EFFICIENCY:
                self._keep_cloud(z, log_weights, with_prior(around))
                self.state |= {"stage": "refine", "mixture": vars_of(with_prior(around))}
                return
        self.state["stage"] = "begin"

    def _begin(self) -> None:
        count = self.particles * 2 ** max(len(self.state["fits"]) + 1 - FEWEST_FITS, 0)
        self.state |= {
            "stage": "temper",
            "tempering": tempering.begin(self.target, self.rng, count),
            "temperatures": 0,
        }

    def _temper(self) -> None:
        run = self.state["tempering"]
        mixture = tempering.advance(self.target, self.rng, run, self.components)
        self.state["temperatures"] += 1
        self.state["cloud"] = vars(Particles(**run["particles"])[:: max(len(run["particles"]["z"]) // 64, 1)])
        if run["power"] == 1 or self.state["temperatures"] == MOST_TEMPERATURES:
            if run["power"] < 1:
                self.state["problems"] = [
                    f"Tempering did not reach the posterior in {MOST_TEMPERATURES} steps."
                ]
            self.state["fits"].append(vars_of(mixture))
            self.state["fitted"].append(self.state.pop("tempering")["particles"])
            self.state |= {
                "stage": "pool" if len(self.state["fits"]) >= FEWEST_FITS else "begin",
                "step": run["step"],
            }

    def _pool(self) -> None:
        *earlier, newest = (StudentMixture(**fit) for fit in self.state["fits"])
        known = StudentMixture.join(
            [*earlier, StudentMixture(**self.state["peaks"])], [1] * len(earlier) + [0.5]
        )
        pooled = with_prior(StudentMixture.join([known, newest], [len(earlier) + 0.5, 1]))
        z, log_weights = weighted_draws(self.target, self.rng, pooled, self._round_size)
        sums = _sums(log_weights)
        # Fits can be compared only where together they cover the posterior. In a funnel each just gets further in.
        if sums.efficiency > POOR_EFFICIENCY / 4:
            relative = log_weights - sums.integral().log_evidence
            is_new = relative + pooled.log_density(z) - known.log_density(z) > np.log(MISSED_WEIGHT)
            # Clipped, so that one stray point is not taken for a mode.
            if (
                np.exp(np.minimum(relative[is_new], np.log(MISSED_SHARE * len(z) / 8))).sum() / len(z)
                > MISSED_SHARE
            ):
                if len(self.state["fits"]) < MOST_FITS:
                    self.state["stage"] = "begin"
                    return
                self.state["problems"] = [
                    f"Each of {MOST_FITS} independent fits found modes that the others had missed."
                ]
        cloud = _joined(self.state.pop("fitted"))
        self.state |= {"stage": "refine", "cloud": vars(cloud), "fits": []}
        self._improve(pooled, z, log_weights)

    def _refine(self) -> None:
        mixture = StudentMixture(**self.state["mixture"])
        self._improve(mixture, *weighted_draws(self.target, self.rng, mixture, self._round_size))

    def _improve(self, mixture: StudentMixture, z: Array, log_weights: Array) -> None:
        sums, rounds, dim = _sums(log_weights), self.state["rounds"], self.target.dim
        log_evidence = sums.integral().log_evidence
        is_thin, explored = proposal_is_thin(log_weights), None
        if sums.total and (self._always_explores or (is_thin and (dim > GRADIENT_DIM or len(rounds) > 2))):
            explored, log_ratios = self._explore(mixture, z, log_weights)
            is_thin |= bool(np.mean(log_ratios > log_evidence + np.log(MISSED_WEIGHT)) > STRAYED_SHARE)
        rounds.append({"efficiency": sums.efficiency, "is_thin": is_thin})
        if sums.efficiency * len(z) > 100:
            self._keep_cloud(z, log_weights, mixture)
        if self._is_finished():
            fits_badly = is_thin or sums.efficiency < POOR_EFFICIENCY
            self.state |= {"stage": "done", "fits_badly": fits_badly, "memory": {}}
        else:
            memory = self.state.setdefault("memory", {})
            mixture = improve_mixture(self.rng, mixture, z, log_weights, self.components * 3 // 2, memory)
            mixture = StudentMixture.join([mixture, explored], [4, 1]) if explored else mixture
        self.state["mixture"] = vars_of(mixture)

    @property
    def _always_explores(self) -> bool:
        """In few dimensions the mixture's tails reach everywhere, and in very many it has too few components."""
        return self.target.is_compiled and GRADIENT_DIM < self.target.dim <= TEMPERED_DIM

    def _is_finished(self) -> bool:
        rounds = self.state["rounds"]
        *earlier, latest = efficiencies = [done["efficiency"] for done in rounds]
        is_hopeless = not latest or (len(rounds) > 5 and max(efficiencies) < POOR_EFFICIENCY / 8)
        if is_hopeless or len(rounds) == MOST_ROUNDS[self.target.is_compiled]:
            return True
        if any(done["is_thin"] for done in rounds[-2 if self._always_explores else -1 :]):
            return False
        # On a Gaussian, a Student-t proposal can do no better than about 3 / sqrt(dim).
        good = min(0.45, 1.8 / np.sqrt(self.target.dim))
        if self.target.dim > TEMPERED_DIM and latest > good:
            return True
        return (bool(earlier) and min(efficiencies[-2:]) > good) or (
            len(earlier) > 1 and latest < 1.1 * max(earlier[-2:])
        )

    def _explore(self, mixture: StudentMixture, z: Array, log_weights: Array) -> tuple[StudentMixture, Array]:
        """Walk on from the heaviest and the outermost draws. Return a fit to where that led, and its log weights.

        Weights alone never show what the mixture does not reach, such as a funnel's neck: nothing is drawn there.
        """
        count = max(self.particles // 10, 1)
        heaviest = np.argsort(-log_weights)[: max(count // 4, 8)]
        drawn = np.unique(resample(np.exp(log_weights - log_weights.max()), len(z), self.rng.random()))
        order, each = drawn[np.argsort(z[drawn], axis=0)], max(count // (4 * self.target.dim), 1)
        groups = (
            heaviest[log_weights[heaviest] > -np.inf],
            np.concatenate([order[:each], order[-each:]]).ravel(),
        )
        rows = np.concatenate([np.resize(group, count) for group in groups])
        explorers, visited = self._as_particles(z[rows], log_weights[rows], mixture), []
        for _ in range(8 if uses_gradient(self.target) else 8 + 2 * self.target.dim):
            explorers, self.state["step"] = local_move(
                self.target, self.rng, explorers, mixture, self.state["step"]
            )
            visited.append(vars(explorers))
        every = _joined(visited[::-1][:: max(len(visited) // 8, 1)])
        log_ratios = every.log_density() - mixture.log_density(every.z)
        weights = np.exp(np.minimum(log_ratios - np.quantile(log_ratios, 0.6), 0))
        fit = tempering.fit_distinct(self.rng, every, weights, 1.0, self.components // 2 or 1, steps=8)
        return fit.flattened(0.5), log_ratios

    def _keep_cloud(self, z: Array, log_weights: Array, mixture: StudentMixture) -> None:
        rows = resample(np.exp(log_weights - log_weights.max()), self.particles, self.rng.random())
        self.state["cloud"] = vars(self._as_particles(z[rows], log_weights[rows], mixture))

    def _as_particles(self, z: Array, log_weights: Array, mixture: StudentMixture) -> Particles:
        return Particles(z, log_weights + mixture.log_density(z) - self.target.standard_normal.log_prior(z))


def vars_of(mixture: StudentMixture) -> State:
    return {"shares": mixture.shares, "centers": mixture.centers, "roots": mixture.roots}


def _joined(parts: list[State]) -> Particles:
    return Particles(*(np.concatenate([part[name] for part in parts]) for name in ("z", "log_likelihood")))


def _sums(log_weights: Array) -> WeightSums:
    sums = WeightSums()
    sums.add(log_weights)
    return sums
