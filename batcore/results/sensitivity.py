"""How far the results move under other priors."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from batcore.results.display import Answer, Block, Table, plain
from batcore.stats.frozen import FrozenDict
from batcore.stats.rounding import format_value

# A shift of this many posterior standard deviations changes the digits that a paper would print.
NOTABLE = 0.25


@dataclass(frozen=True)
class Shift:
    """One reported number under the model's prior and under another. `error` is that of the difference."""

    name: str
    quantity: str
    before: float
    after: float
    error: float
    std: float

    @property
    def size(self) -> float:
        """The shift in units of the original posterior's standard deviation."""
        return (self.after - self.before) / self.std if self.std else 0.0

    @property
    def is_notable(self) -> bool:
        """Whether the shift is above a quarter of a standard deviation, and above three times its error."""
        return abs(self.size) > NOTABLE and abs(self.after - self.before) > 3 * self.error


@dataclass(frozen=True)
class Variation:
    """What one change of the priors does. `log_evidence_shift` is NaN where there is no evidence."""

    method: str
    shifts: tuple[Shift, ...]
    log_evidence_shift: float
    log_evidence_error: float


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Answer):
    """The shifts of medians, intervals, limits and ln Z under other priors.

    Attributes
    ----------
    variations : dict
        For each change of the priors, by its description: `.method`, which is "reweighted" or "sampled";
        `.log_evidence_shift` and `.log_evidence_error`; and `.shifts`, each with `.name`, `.quantity`,
        `.before`, `.after`, `.error`, and `.size` in posterior standard deviations. On a circle, `.after`
        is reached from `.before` the short way, even if that passes the seam.
    at_bound : dict
        For each parameter whose posterior presses on an end of its prior's range: "lower", "upper" or "both".
    problems : tuple of str
        Why some of the shifts cannot be trusted.

    Examples
    --------
    >>> model = bat.Model(lambda s: -s, {"s": (0, 50)})
    >>> study = bat.sensitivity(model, bat.sample(model, seed=1), priors={"s": bat.Exponential(1, upper=50)})
    >>> [(s.quantity, round(s.before), round(s.after, 1)) for s in study.shifts if "limit" in s.quantity]
    [('95 % upper limit', 3, 1.5)]
    """

    variations: Mapping[str, Variation]
    at_bound: Mapping[str, str]
    problems: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("variations", "at_bound"):
            object.__setattr__(self, name, FrozenDict(getattr(self, name)))

    @property
    def shifts(self) -> tuple[Shift, ...]:
        """The shifts of all variations, the largest first."""
        every = [shift for variation in self.variations.values() for shift in variation.shifts]
        return tuple(sorted(every, key=lambda shift: -abs(shift.size)))

    def to_dict(self) -> dict[str, Any]:
        """Return every shift of every variation as plain values."""
        variations = {label: asdict(variation) for label, variation in self.variations.items()}
        return plain({"variations": variations, "at_bound": self.at_bound, "problems": self.problems})

    def _blocks(self) -> list[Block]:
        rows = []
        for label, variation in self.variations.items():
            change = variation.log_evidence_shift
            lead = [label, variation.method, "-" if math.isnan(change) else f"{round(change, 2) + 0.0:+.2f}"]
            for shift in self._shown(variation):
                values = (format_value(value, shift.std, 3) for value in (shift.before, shift.after))
                size = f"{round(shift.size, 2) + 0.0:+.2f}{' *' if shift.is_notable else '  '}"
                rows.append([*lead, f"{shift.name}: {shift.quantity}", *values, size])
                lead = ["", "", ""]
        header = ["Prior", "Method", "Δ ln Z", "Quantity", "Before", "After", "Shift/std"]
        blocks: list[Block] = [Table(header, rows, "Sensitivity to the priors", labels=4)]
        if len(self.variations) > 1:
            blocks.append(
                "Each parameter that moves notably is shown by its largest shift; to_dict() has all."
            )
        if any(shift.is_notable for shift in self.shifts):
            blocks.append(f"* More than {NOTABLE} standard deviations, and beyond Monte Carlo error.")
        for name, side in self.at_bound.items():
            ends = "both bounds" if side == "both" else f"the {side} bound"
            blocks.append(
                f"The posterior of {name} presses on {ends} of its prior. Unless that is a physical limit, "
                "try a wider range through priors=."
            )
        return blocks + [f"Problem: {problem}" for problem in self.problems]

    def _shown(self, variation: Variation) -> list[Shift]:
        if len(self.variations) == 1:
            return list(variation.shifts)
        by_size = sorted(variation.shifts, key=lambda shift: abs(shift.size))
        largest = {shift.name: shift for shift in by_size if shift.is_notable}
        return sorted(largest.values(), key=lambda shift: -abs(shift.size)) or by_size[-1:]
