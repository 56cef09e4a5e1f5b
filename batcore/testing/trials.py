"""How each kind of backend is run on a problem, and judged."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from batcore.analysis.evidence import evidence
from batcore.analysis.sample import sample
from batcore.errors import BackendError, BatError, CompileError
from batcore.model.model import parameters_of
from batcore.plugin.contract import Optimum
from batcore.plugin.registry import Backend
from batcore.plugin.screening import prepare
from batcore.plugin.target import Target
from batcore.results.evidence import Evidence
from batcore.results.record import shape_of
from batcore.results.result import Result
from batcore.run.calling import blaming, sentences
from batcore.run.seeds import stream
from batcore.stats.types import Array
from batcore.testing.problems import Problem
from batcore.testing.report import Outcome

# Over all its comparisons, a correct sampler then fails about once in 2,000 seeds.
ALLOWED_ERRORS = 4.5
# With the fewest, a width that is 20 % off is six errors away.
FEWEST_ESS, WANTED_ESS = 400, 1500
LONGEST_RUN = 200_000
# In ln Z: the floor under every error, the largest useful error, and an approximation's allowance.
LEAST_ERROR, LARGEST_ERROR, APPROXIMATE_WITHIN = 1e-4, 0.25, 0.25
# In standard deviations.
START_DISTANCE, MODE_WITHIN, WIDTH_WITHIN = 3.0, 0.05, 0.1

Line = tuple[str, Outcome, str]


def judged(quantity: str, passed: Any, fault: str) -> Line:
    return (quantity, "passed", "") if passed else (quantity, "failed", fault)


def compared(quantity: str, found: float, exact: float, unit: float, allowed: float, unit_name: str) -> Line:
    distance = (found - exact) / unit if unit > 0 else math.inf
    digits = max(4, 3 + math.ceil(math.log10(abs(exact) / unit))) if exact and 0 < unit < math.inf else 4
    detail = f"{found:.{digits}g}, where {exact:.{digits}g} is exact. That is {distance:+.3g} {unit_name}"
    return (
        quantity,
        "passed" if abs(distance) <= allowed else "failed",
        f"{detail}, and {allowed:g} are allowed.",
    )


@dataclass(frozen=True)
class Trial:
    backend: Backend
    options: Mapping[str, Any]

    def takes(self, problem: Problem) -> bool:
        return True

    def run(self, problem: Problem, seed: int) -> tuple[Array, list[Line]]:
        """Return numbers that the same seed must repeat, and the comparisons."""
        raise NotImplementedError

    def of_error(self, error: BatError) -> Line:
        return "the run", "failed", str(error)


class SamplerTrial(Trial):
    def run(self, problem: Problem, seed: int) -> tuple[Array, list[Line]]:
        result = self._sample(problem, seed)
        points = (
            parameters_of(problem.model)
            .layout.join(result.draws, shape_of(result))
            .reshape(-1, parameters_of(problem.model).layout.dim)
        )
        lines = [
            judged("convergence", result.converged, " ".join(result.problems)),
            judged(
                "effective draws",
                _ess(result) >= FEWEST_ESS,
                f"{_ess(result):.0f}, and {FEWEST_ESS} are needed.",
            ),
        ]
        if declined := _declined(problem, lines):
            return points, declined
        lines.append(_log_posterior_line(problem, points, np.asarray(result.log_posterior).ravel()))
        result = result.derive(**problem.derived) if problem.derived else result
        for name, exact in problem.exact.items():
            found = result[name]
            lines += [
                compared(
                    f"mean of {name}", found.mean, exact.mean, found.mean_error, ALLOWED_ERRORS, "errors"
                ),
                compared(f"width of {name}", found.std, exact.std, found.std_error, ALLOWED_ERRORS, "errors"),
            ]
        return points, lines + (_evidence_lines(problem, result.evidence) if result.evidence else [])

    def of_error(self, error: BatError) -> Line:
        # A sampler may take compiled models only.
        return "the run", "declined" if isinstance(error, CompileError) else "failed", str(error)

    def _sample(self, problem: Problem, seed: int) -> Result:
        def run(**length: Any) -> Result:
            return sample(
                problem.model, self.backend.name, seed=seed, progress=False, options=self.options, **length
            )

        if "draws" not in self.backend.keywords or "draws" in self.options:
            return run()
        if inspect.isgeneratorfunction(self.backend.function):
            default = self.backend.keywords["draws"]
            return run(ess=WANTED_ESS, draws=default and max(min(10 * default, LONGEST_RUN), default))
        result = run()
        return result if _ess(result) >= 2 * FEWEST_ESS else run(draws=5 * shape_of(result)[1])


class IntegratorTrial(Trial):
    def run(self, problem: Problem, seed: int) -> tuple[Array, list[Line]]:
        drawn = sample(problem.model, seed=seed, progress=False) if self.backend.needs_draws else None
        found = evidence(problem.model, self.backend.name, result=drawn, seed=seed, options=self.options)
        return np.array([found.log_evidence, found.error]), _evidence_lines(problem, found)

    def of_error(self, error: BatError) -> Line:
        # The core wraps a crash in a BackendError, with the crash as its cause.
        return "the run", "failed" if error.__cause__ else "declined", str(error)


class OptimizerTrial(Trial):
    """Calls the optimiser itself: the many starts of `find_mode` would hide a bad one."""

    def takes(self, problem: Problem) -> bool:
        # A local maximum says nothing of whole numbers: each has its own.
        return not problem.is_discrete

    def run(self, problem: Problem, seed: int) -> tuple[Array, list[Line]]:
        posterior = prepare(problem.model, learnt={}, for_mode=True)
        target, names = Target(posterior), posterior.parameters.layout.labels
        _, stds, modes = np.array([problem.exact[name] for name in names]).T
        top = posterior.coordinates.from_user(modes[None])[0]
        units = posterior.local_scales(top) if problem.is_mapped else stds
        signs = np.where(np.arange(target.dim) % 2 == (target.dim - 1) % 2, 1, -1)
        room = np.where(signs > 0, target.upper - top, top - target.lower)
        start = top + signs * np.minimum(START_DISTANCE * units, 0.9 * room)
        with blaming(self.backend):
            optimum = self.backend.function(target, stream(seed), start=start, **self.options)
        if not isinstance(optimum, Optimum) or np.shape(optimum.point) != (target.dim,):
            raise BackendError(f"{self.backend} must give an Optimum with a point of shape ({target.dim},).")
        lines = [judged("convergence", not optimum.problems, " ".join(sentences(optimum.problems)))]
        point = posterior.coordinates.to_user(np.asarray(optimum.point, dtype=float))
        if declined := _declined(problem, lines):
            return point, declined
        for name, found, mode, std in zip(names, point, modes, stds, strict=True):
            lines.append(compared(f"mode of {name}", found, mode, std, MODE_WITHIN, "standard deviations"))
        if problem.is_gaussian and optimum.covariance is not None:
            widths = np.sqrt(np.abs(np.diag(optimum.covariance)))
            for name, found, std in zip(names, widths, stds, strict=True):
                lines.append(
                    compared(f"error of {name}", found, std, std, WIDTH_WITHIN, "standard deviations")
                )
        return point, lines


class CompilerTrial(Trial):
    def takes(self, problem: Problem) -> bool:
        # It is tried on the likelihood alone, whatever the priors are.
        return not problem.is_mapped

    def run(self, problem: Problem, seed: int) -> tuple[Array, list[Line]]:
        model = problem.model
        box = parameters_of(model).box(model.likelihood)
        means, stds, _ = np.array([problem.exact[name] for name in parameters_of(model).layout.labels]).T
        points = means + stds * stream(seed).uniform(-1, 1, (20, len(means)))
        with blaming(self.backend):
            compiled = self.backend.function(box.function, box.shapes, box.fixed)
            values, (_, gradients) = compiled.values(points), compiled.gradients(points)
        step = 1e-3 * stds
        slopes = (box.values(points + step) - box.values(points - step)) / 2e-3
        gaps = np.abs(values - box.values(points)).max(), np.abs(gradients @ stds - slopes).max()
        return values, [
            judged("values", gaps[0] < 1e-6, f"they are off by up to {gaps[0]:.3g}."),
            judged("gradients", gaps[1] < 1e-3, f"they are off by up to {gaps[1]:.3g} a standard deviation."),
        ]


TRIALS = {
    "sampler": SamplerTrial,
    "optimizer": OptimizerTrial,
    "integrator": IntegratorTrial,
    "compiler": CompilerTrial,
}


def _declined(problem: Problem, lines: list[Line]) -> list[Line]:
    """A backend that does not converge on an optional problem has given no answer, and so no wrong one."""
    return [
        (what, "declined", why) for what, outcome, why in lines if problem.is_mapped and outcome == "failed"
    ]


def _ess(result: Result) -> float:
    return min(float(np.nan_to_num(result[name].ess)) for name in result.names)


def _log_posterior_line(problem: Problem, points: Array, given: Array) -> Line:
    model, rows = problem.model, np.linspace(0, len(points) - 1, 50).astype(int)
    with np.errstate(invalid="ignore"):
        exact = parameters_of(model).log_posterior(model.log_prior, model.likelihood, points[rows], "math")
        gap = np.abs(exact - given[rows]).max()
    return judged(
        "log_posterior", gap < 1e-5, f"it differs from the target's at the draws by up to {gap:.3g}."
    )


def _evidence_lines(problem: Problem, found: Evidence) -> list[Line]:
    if not found.converged:
        return [("ln Z", "declined", " ".join(found.problems))]
    if found.error > LARGEST_ERROR:
        return [("ln Z", "declined", f"its error, {found.error:.2g}, is too large for a comparison.")]
    if found.approximate:
        lines = [compared("ln Z", found.log_evidence, problem.log_evidence, 1, APPROXIMATE_WITHIN, "units")]
        return _declined(problem, lines) or lines
    error = math.hypot(found.error, LEAST_ERROR)
    return [compared("ln Z", found.log_evidence, problem.log_evidence, error, ALLOWED_ERRORS, "errors")]
