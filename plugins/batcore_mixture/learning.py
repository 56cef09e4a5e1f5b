"""Learning the proposal, in short stages, so that a run can be saved and resumed between any two.

Independent fits each temper their own particles, and are pooled with a component on every peak that a search finds.
While the newest fit has found mass that all the others missed, another is made. The pooled mixture is then refitted
to its own weighted draws until it stops improving, as in Cappé et al., "Adaptive importance sampling in general
mixture classes" (2008). The schedule is our own. It can bias nothing, since the mixture is frozen before any draw
counts, and the thresholds here are practical choices that decide only how good a proposal it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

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
from batcore_mixture.moves import FIRST_STEP, GRADIENT_DIM, Particles, evaluate, local_move, uses_gradient
from batcore_mixture.ridges import RidgeProposal, Ridges, learn_ridges
from batcore_mixture.tempering import Tempering, fit_distinct

FEWEST_FITS, MOST_FITS = 2, 5
MOST_TEMPERATURES = 400
MOST_ROUNDS = {False: 16, True: 6}  # By whether the likelihood is costly.
# A proposal has missed a point whose weight is this many times the mean: a chain would stick there about as long.
MISSED_WEIGHT = 300.0
# Another fit is made if the earlier ones missed this share of the mass, shown by at least so many points.
MISSED_SHARE, MISSED_POINTS = 0.02, 8
# The mixture is too thin if this share of the explorers' steps lie at points that it has missed.
STRAYED_SHARE = 0.01
# Below the first efficiency of its weights, a mixture is no sampler by itself. Below the second it covers too little
# to compare fits by, and one that is still below the third after some rounds is given up.
POOR_EFFICIENCY, COMPARABLE_EFFICIENCY, HOPELESS_EFFICIENCY = 0.08, 0.02, 0.01
PATIENT_ROUNDS = 5
# A round has gained nothing unless it raises the efficiency by this factor.
LEAST_GAIN = 1.1
# Chains start from a round's draws only if this many of them count, as `WeightSums` asks of an integral.
FEWEST_FOR_STARTS = 100
# Above this many parameters tempering is slow and finds few modes, so it is skipped if the peaks fit well.
TEMPERED_DIM = 20
# Above this many, a ridge's polynomials would need too many terms.
MOST_RIDGE_DIM = 16
# A posterior is as good as Gaussian if its log density is that of one to within this rms.
GAUSSIAN_MISFIT = 0.3
# A ridge spares the refitting if it has this efficiency.
RIDGE_EFFICIENCY = 0.25
# For each particle: about the most that following a ridge takes.
CALLS_FOR_A_RIDGE = 150

NO_MIXTURE = StudentMixture(np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0)))
NO_PARTICLES = Particles(np.empty((0, 0)), np.empty(0))

Stage = Literal["search", "begin", "temper", "pool", "refine", "straighten", "done"]


class Round(TypedDict):
    efficiency: float
    is_thin: bool


@dataclass
class Learnt:
    """What is known so far. Once the stage is "done", `mixture` is final."""

    stage: Stage = "search"
    mixture: StudentMixture = NO_MIXTURE
    fits_badly: bool = False
    problems: list[str] = field(default_factory=list)
    cloud: Particles = NO_PARTICLES  # The best points so far, from which the chains will start.
    step: float = FIRST_STEP  # Of local moves.
    peaks: StudentMixture = NO_MIXTURE
    tempering: Tempering | None = None  # The fit that is under way, and its count of temperatures.
    temperatures: int = 0
    fits: list[StudentMixture] = field(default_factory=list)  # The finished fits, and their particles.
    fitted: list[Particles] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    memory: dict[str, Array] = field(default_factory=dict)  # That of `improve_mixture`.
    ridges: Ridges | None = None

    def proposal(self, target: Target) -> Any:
        """What the main run draws from: the mixture, or something with its `draw` and `log_density`."""
        return RidgeProposal(target, self.ridges, self.mixture) if self.ridges else self.mixture


@dataclass
class Learner:
    """Each stage updates `learnt`, and returns the name of the next."""

    target: Target
    rng: np.random.Generator
    learnt: Learnt
    particles: int
    components: int
    start: Array | None
    tempers: bool = True

    def step(self) -> None:
        self.learnt.stage = STAGES[self.learnt.stage](self)

    def find_peaks(self) -> Stage:
        peaks = self.target.find_peaks(self.rng, also_from=self.start)
        heavy = [peak for peak in peaks if not peak.is_negligible_beside(peaks[0])]
        self.learnt.peaks = mixture_around(self.target, heavy)
        self.learnt.cloud = evaluate(self.target, self.learnt.peaks.centers)
        is_spared = not self.tempers and len(heavy) == 1
        if self.target.dim > TEMPERED_DIM or is_spared:
            mixture = with_prior(self.learnt.peaks)
            z, log_weights, sums = self._draw(mixture, self.particles)
            if sums.efficiency > POOR_EFFICIENCY:
                self._keep_cloud(z, log_weights, mixture)
                self.learnt.mixture = mixture
                fits = sums.efficiency > self._good_efficiency and not proposal_is_thin(log_weights)
                if is_spared and fits and self._is_gaussian(self._as_particles(z, log_weights, mixture)):
                    return "done"
                # Refits to few draws stop short of a curved tail, unawares. A ridge's polynomials extrapolate into it.
                has_room = self.target.evaluations_left > CALLS_FOR_A_RIDGE * self.particles
                is_tried = is_spared and has_room and 1 < self.target.dim <= MOST_RIDGE_DIM
                return "straighten" if is_tried else "refine"
        return "begin"

    def begin_fit(self) -> Stage:
        """Each fit beyond the fewest has twice the particles of the one before."""
        count = self.particles * 2 ** max(len(self.learnt.fits) + 1 - FEWEST_FITS, 0)
        self.learnt.tempering, self.learnt.temperatures = Tempering.begin(self.target, self.rng, count), 0
        return "temper"

    def temper(self) -> Stage:
        learnt, run = self.learnt, self.learnt.tempering
        assert run is not None
        mixture = run.advance(self.target, self.rng, self.components)
        learnt.temperatures += 1
        learnt.cloud = run.particles[:: max(len(run.particles.z) // 64, 1)]
        if run.power < 1:
            if learnt.temperatures < MOST_TEMPERATURES:
                return "temper"
            learnt.problems = [f"Tempering did not reach the posterior in {MOST_TEMPERATURES} steps."]
        learnt.fits.append(mixture)
        learnt.fitted.append(run.particles)
        learnt.tempering, learnt.step = None, run.step
        return "pool" if len(learnt.fits) >= FEWEST_FITS else "begin"

    def pool_fits(self) -> Stage:
        learnt = self.learnt
        *earlier, newest = learnt.fits
        known = StudentMixture.join([*earlier, learnt.peaks], [1] * len(earlier) + [0.5])
        learnt.mixture = pooled = with_prior(StudentMixture.join([known, newest], [len(earlier) + 0.5, 1]))
        z, log_weights, sums = self._draw(pooled)
        # Fits that together cover little, as in a funnel, always differ: each just gets further in.
        if sums.efficiency > COMPARABLE_EFFICIENCY:
            relative = log_weights - sums.integral().log_evidence
            is_new = relative + pooled.log_density(z) - known.log_density(z) > np.log(MISSED_WEIGHT)
            clipped = np.minimum(relative[is_new], np.log(MISSED_SHARE * len(z) / MISSED_POINTS))
            if np.exp(clipped).sum() / len(z) > MISSED_SHARE:
                if len(learnt.fits) < MOST_FITS:
                    return "begin"
                learnt.problems = [
                    f"Each of {MOST_FITS} independent fits found modes that the others had missed."
                ]
        learnt.cloud, learnt.fits, learnt.fitted = Particles.join(learnt.fitted), [], []
        return self._improve(z, log_weights, sums)

    def refine(self) -> Stage:
        return self._improve(*self._draw(self.learnt.mixture))

    def straighten(self) -> Stage:
        """A mixture that fits badly may lie along thin curved ridges. Its own draws show if they hold all the mass."""
        learnt = self.learnt
        learnt.ridges = learn_ridges(self.target, self.rng, learnt.peaks, 3 * min(self.particles, 2000))
        if learnt.ridges:
            z, log_weights, sums = self._draw(proposal := learnt.proposal(self.target))
            cloud = learnt.cloud
            is_missed = cloud.log_density() - proposal.log_density(
                cloud.z
            ) > sums.integral().log_evidence + np.log(MISSED_WEIGHT)
            # Before any round, refitting is still to be had.
            is_good = sums.efficiency > RIDGE_EFFICIENCY and not proposal_is_thin(log_weights)
            is_enough = sums.efficiency > POOR_EFFICIENCY if learnt.rounds else is_good
            if is_enough and is_missed.mean() < STRAYED_SHARE:
                self._keep_cloud(z, log_weights, proposal)
                learnt.fits_badly = False
            else:
                learnt.ridges = None
        return "done" if learnt.ridges or learnt.rounds else "refine"

    def _draw(self, mixture: StudentMixture, size: int | None = None) -> tuple[Array, Array, WeightSums]:
        size = size or max(self.target.affordable(20, 6) * self.particles, 3 * self.target.dim**2)
        (z, log_weights), sums = weighted_draws(self.target, self.rng, mixture, size), WeightSums()
        sums.add(log_weights)
        return z, log_weights, sums

    def _improve(self, z: Array, log_weights: Array, sums: WeightSums) -> Stage:
        """Judge the mixture by its own weighted draws, and refit it to them unless it is final."""
        learnt, mixture = self.learnt, self.learnt.mixture
        is_thin, explored = proposal_is_thin(log_weights), None
        needs_explorers = is_thin and (self.target.dim > GRADIENT_DIM or len(learnt.rounds) > 2)
        if sums.total and (self._always_explores or needs_explorers):
            explored, log_ratios = self._explore(mixture, z, log_weights)
            is_missed = log_ratios > sums.integral().log_evidence + np.log(MISSED_WEIGHT)
            is_thin |= bool(is_missed.mean() > STRAYED_SHARE)
        learnt.rounds.append({"efficiency": sums.efficiency, "is_thin": is_thin})
        if sums.efficiency * len(z) > FEWEST_FOR_STARTS:
            self._keep_cloud(z, log_weights, mixture)
        if self._is_finished():
            learnt.fits_badly, learnt.memory = is_thin or sums.efficiency < POOR_EFFICIENCY, {}
            return "straighten" if learnt.fits_badly and self.target.dim <= MOST_RIDGE_DIM else "done"
        mixture = improve_mixture(self.rng, mixture, z, log_weights, self.components * 3 // 2, learnt.memory)
        learnt.mixture = StudentMixture.join([mixture, explored], [4, 1]) if explored else mixture
        return "refine"

    def _is_gaussian(self, drawn: Particles) -> bool:
        """Few weights cannot show a curved tail. The heights can: on a Gaussian they follow the squared distance."""
        peak, dim = self.learnt.peaks, self.target.dim
        squares = np.square(np.linalg.solve(peak.roots[0], (drawn.z - peak.centers[0]).T)).sum(axis=0)
        is_near = squares < dim + 3 * np.sqrt(2 * dim)
        squares, heights = squares[is_near], drawn.log_density()[is_near]
        if not np.isfinite(heights).all():
            return False
        return bool(np.std(heights - np.polyval(np.polyfit(squares, heights, 1), squares)) < GAUSSIAN_MISFIT)

    @property
    def _always_explores(self) -> bool:
        """In few dimensions the mixture's tails reach everywhere, and in very many it has too few components."""
        return not self.target.is_costly and GRADIENT_DIM < self.target.dim <= TEMPERED_DIM

    @property
    def _good_efficiency(self) -> float:
        """On a Gaussian, a Student-t proposal can do no better than about 3 / sqrt(dim)."""
        return min(0.45, 1.8 / self.target.dim**0.5)

    def _is_finished(self) -> bool:
        rounds = self.learnt.rounds
        *earlier, latest = efficiencies = [done["efficiency"] for done in rounds]
        is_hopeless = not latest or (len(rounds) > PATIENT_ROUNDS and max(efficiencies) < HOPELESS_EFFICIENCY)
        if is_hopeless or len(rounds) >= MOST_ROUNDS[self.target.is_costly]:
            return True
        if any(done["is_thin"] for done in rounds[-2 if self._always_explores else -1 :]):
            return False
        good = self._good_efficiency
        if latest > good and (self.target.dim > TEMPERED_DIM or (earlier and earlier[-1] > good)):
            return True
        return len(earlier) > 1 and latest < LEAST_GAIN * max(earlier[-2:])

    def _explore(self, mixture: StudentMixture, z: Array, log_weights: Array) -> tuple[StudentMixture, Array]:
        """Walk on from the heaviest and the outermost draws. Return a fit to where that led, and its log weights.

        Weights alone never show what the mixture does not reach, such as a funnel's neck: nothing is drawn there.
        """
        count = max(self.particles // 10, 1)
        heaviest = np.argsort(-log_weights)[: max(count // 4, 8)]
        heaviest = heaviest[log_weights[heaviest] > -np.inf]
        drawn = np.unique(self._resample(log_weights, len(z)))
        order, each = drawn[np.argsort(z[drawn], axis=0)], max(count // (4 * self.target.dim), 1)
        outermost = np.concatenate([order[:each], order[-each:]]).ravel()
        rows = np.concatenate([np.resize(heaviest, count), np.resize(outermost, count)])
        explorers, visited = self._as_particles(z[rows], log_weights[rows], mixture), []
        for _ in range(8 if uses_gradient(self.target) else 8 + 2 * self.target.dim):
            explorers, self.learnt.step = local_move(
                self.target, self.rng, explorers, mixture, self.learnt.step
            )
            visited.append(explorers)
        every = Particles.join(visited[::-1][:: max(len(visited) // 8, 1)])
        log_ratios = every.log_density() - mixture.log_density(every.z)
        # The 40 % of the points that the mixture covers worst count in full, and the others less.
        weights = np.exp(np.minimum(log_ratios - np.quantile(log_ratios, 0.6), 0))
        fit = fit_distinct(self.rng, every, weights, 1.0, self.components // 2 or 1, steps=8)
        return fit.flattened(0.5), log_ratios

    def _resample(self, log_weights: Array, count: int) -> Array:
        return resample(np.exp(log_weights - log_weights.max()), count, self.rng.random())

    def _keep_cloud(self, z: Array, log_weights: Array, mixture: StudentMixture) -> None:
        rows = self._resample(log_weights, self.particles)
        self.learnt.cloud = self._as_particles(z[rows], log_weights[rows], mixture)

    def _as_particles(self, z: Array, log_weights: Array, mixture: StudentMixture) -> Particles:
        return Particles(z, log_weights + mixture.log_density(z) - self.target.standard_normal.log_prior(z))


# Checkpoints store these names, so they must stay. The methods may be renamed.
STAGES: dict[Stage, Callable[[Learner], Stage]] = {
    "search": Learner.find_peaks,
    "begin": Learner.begin_fit,
    "temper": Learner.temper,
    "pool": Learner.pool_fits,
    "refine": Learner.refine,
    "straighten": Learner.straighten,
}
