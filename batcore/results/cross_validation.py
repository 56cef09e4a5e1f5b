"""The comparison of several engines' answers to one model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from batcore.results.display import Answer, Block, Heading, Table, plain
from batcore.results.result import Result
from batcore.stats.frozen import freeze
from batcore.stats.rounding import format_value, format_with_error

PRINTED_FIGURES = 48


@dataclass(frozen=True)
class Figure:
    """One number as each engine gave it, with its Monte Carlo error."""

    parameter: str
    statistic: str
    values: Mapping[str, float]
    errors: Mapping[str, float]

    def difference(self, a: str, b: str) -> float:
        """In standard errors; zero if either engine has no such figure."""
        if a not in self.values or b not in self.values or self.values[a] == self.values[b]:
            return 0.0
        with np.errstate(divide="ignore"):
            return float(
                np.nan_to_num((self.values[a] - self.values[b]) / np.hypot(self.errors[a], self.errors[b]))
            )


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Answer):
    """Whether engines agree on a posterior, within their Monte Carlo errors.

    Attributes
    ----------
    verdict
        "disagree" if converged engines differ, or one contradicts the model's function. "agree" if at least two
        converged, they match, and a shift of a quarter of a standard deviation would have shown.
        Otherwise "inconclusive".
    outliers
        The engines that differ from a majority that agrees. It takes three converged engines to tell.
    unconverged
        The engines that ran but did not converge. They are shown, and have no say.
    failures
        The error of each engine that crashed, by label.
    results
        The `Result` of each engine that ran, by label.
    threshold
        The difference, in standard errors, that counts as disagreement, given the number of comparisons.
    detectable_shift
        The smallest shift of a mean, in posterior standard deviations, that would show in 95 % of runs,
        whichever the engine and the parameter.
    contradictions
        A sentence for each engine whose draws do not follow the model's own function.
    independent
        The engines that started without the shared search for peaks; None for results that existed already.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> runs = {label: bat.Result.from_draws({"x": rng.normal(mean, 1, (4, 2000))})
    ...         for label, mean in [("a", 0), ("b", 0), ("c", 0.2)]}
    >>> check = bat.cross_validate(runs)
    >>> check.verdict, check.outliers
    ('disagree', ('c',))
    """

    verdict: Literal["agree", "disagree", "inconclusive"]
    outliers: tuple[str, ...]
    unconverged: tuple[str, ...]
    failures: Mapping[str, str]
    results: Mapping[str, Result]
    threshold: float
    detectable_shift: float
    _figures: tuple[Figure, ...]
    contradictions: tuple[str, ...] = ()
    independent: tuple[str, ...] | None = None
    _confirmed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("failures", "results"):
            object.__setattr__(self, name, freeze(getattr(self, name)))

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict, each engine's speed, and every figure that was compared, as plain values."""
        names = "verdict outliers unconverged failures threshold detectable_shift contradictions independent"
        results = {
            label: {"converged": r.converged, "problems": r.problems, "ess": _worst_ess(r), "info": r.info}
            for label, r in self.results.items()
        }
        figures = [asdict(figure) | {"difference": self._largest(figure)[0]} for figure in self._figures]
        return plain(
            {name: getattr(self, name) for name in names.split()} | {"results": results, "figures": figures}
        )

    def _largest(self, figure: Figure) -> tuple[float, str, str]:
        """The largest difference between converged engines, and between which."""
        labels = [label for label in self.results if label not in self.unconverged]
        pairs = [
            (abs(figure.difference(a, b)), a, b)
            for index, a in enumerate(labels)
            for b in labels[index + 1 :]
        ]
        return max(pairs, default=(np.nan, "", ""))

    def _blocks(self) -> list[Block]:
        name = next((result.name for result in self.results.values() if result.name), None)
        blocks: list[Block] = [
            Heading(f"Cross-validation{f' of {name}' if name else ''}: {self.verdict}"),
            *self.contradictions,
            *self._reasons(),
            *self._independence(),
        ]
        blocks += [
            f"{label} has not converged. {self.results[label].problems[0]}" for label in self.unconverged
        ]
        blocks += [f"{label} failed. {error}" for label, error in self.failures.items()]
        return [*blocks, self._engine_table(), self._figure_table()] if self.results else blocks

    def _reasons(self) -> list[str]:
        if len(self.results) - len(self.unconverged) < 2:
            return ["Fewer than two engines converged, so there is nothing to compare."]
        worst = max(self._figures, key=lambda figure: self._largest(figure)[0])
        size, a, b = self._largest(worst)
        lines = [
            f"The largest difference is {size:.1f} standard errors, between {a} and {b} in {worst.parameter} "
            f"({worst.statistic}); above {self.threshold:.1f} they disagree.",
            f"The smallest shift that would show is {self.detectable_shift:.2g} standard deviations.",
        ]
        if self.verdict == "inconclusive":
            lines.append(
                "That is too coarse to call it agreement, which needs 0.25. Run the engines for longer."
            )
        return lines + [f"Outlier: {label}." for label in self.outliers]

    def _independence(self) -> list[str]:
        lines = []
        if self._confirmed:
            lines.append(f"Checked against the model's own function: {', '.join(self._confirmed)}.")
        if self.independent is not None and self.results:
            if labels := [label for label in self.independent if label not in self.unconverged]:
                lines.append(f"Started without the shared search for peaks: {', '.join(labels)}.")
            else:
                lines.append(
                    "No engine converged without the shared search for peaks, so all may miss the same mode."
                )
        return lines

    def _engine_table(self) -> Table:
        rows = []
        for label, result in self.results.items():
            ess, seconds = _worst_ess(result), result.info.get("seconds")
            speed = [f"{seconds:.1f}", f"{ess / seconds:,.0f}"] if seconds else ["-", "-"]
            rows.append([label, "yes" if result.converged else "NO", f"{ess:,.0f}", *speed])
        return Table(["engine", "converged", "ESS", "seconds", "ESS a second"], rows, labels=2)

    def _figure_table(self) -> Table:
        shown, title = list(self._figures), ""
        if len(shown) > PRINTED_FIGURES:
            title = f"The {PRINTED_FIGURES // 2} largest differences of {len(shown)}"
            shown = sorted(shown, key=lambda figure: -self._largest(figure)[0])[: PRINTED_FIGURES // 2]
        rows = []
        for figure in shown:
            cells = [
                format_with_error(figure.values[k], figure.errors[k]) if k in figure.values else "-"
                for k in self.results
            ]
            size = self._largest(figure)[0]
            rows.append(
                [
                    figure.parameter,
                    figure.statistic,
                    *cells,
                    "! " * (size > self.threshold) + format_value(size, 1),
                ]
            )
        return Table(["parameter", "figure", *self.results, "difference / error"], rows, title, labels=2)


def _worst_ess(result: Result) -> float:
    sizes = [result[label].ess for label in result.names]
    return min((size for size in sizes if np.isfinite(size)), default=0.0)
