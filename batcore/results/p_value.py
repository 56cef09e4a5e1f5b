"""How well a model represents the data."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from batcore.results.display import Answer, Block, Table, plain
from batcore.stats.frozen import read_only
from batcore.stats.rounding import format_with_error
from batcore.stats.types import Array


@dataclass(frozen=True, repr=False, eq=False)
class PValue(Answer):
    """The probability that the model gives data at least as unlikely as those observed.

    ``PValue(**p.to_dict())`` rebuilds one.

    Attributes
    ----------
    value : float
        The p-value, or its 95 % upper limit if `is_upper_limit`. Ties count towards it.
    error : float
        The Monte Carlo error: 0 where the value is exact or a limit.
    is_upper_limit : bool
        Whether no ensemble was as unlikely as the data.
    dof_corrected : float or None
        The p-value allowing for the fitted parameters, as a χ² test does: approximate unless the errors
        are Gaussian. None where the degrees of freedom are unknown, or none is left.
    statistic : str
        The name of what was compared. Its low values speak against the model.
    observed : float
        The statistic of the data: ln f^D in the paper. For the predictive form it is 0, as each ensemble
        is measured from the data at its own parameters.
    edges, density : array
        The distribution of the statistic under the model, ln f* in the paper, as a histogram.
    ensembles : int
        The number of simulated data sets: 0 where the value is exact.
    predictive : bool
        Whether the parameters were drawn from the posterior, rather than held at its mode.
    chi2 : float or None
        χ² at the mode, where all errors are Gaussian.
    dof : int or None
        The number of data points less the number of fitted parameters.
    problems : tuple of str
        Why the value cannot be trusted, as when the test has no power.
    notes : tuple of str
        What else bears on its meaning.

    Examples
    --------
    >>> fit = bat.GraphFit(lambda x, a: a, [0, 1, 2, 3], [0.0, 2.0, 1.0, 3.0], sigma=1)
    >>> p = bat.p_value(bat.Model(fit, {"a": (0, 5)}), seed=1)
    >>> print(f"{p.value:.3f} {p.dof_corrected:.3f} {p.dof}")
    0.287 0.172 3
    """

    value: float
    error: float = 0.0
    is_upper_limit: bool = False
    dof_corrected: float | None = None
    statistic: str = "log-likelihood"
    observed: float = math.nan
    edges: Array = field(default_factory=lambda: np.empty(0))
    density: Array = field(default_factory=lambda: np.empty(0))
    ensembles: int = 0
    predictive: bool = False
    chi2: float | None = None
    dof: int | None = None
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("edges", "density"):
            object.__setattr__(self, name, read_only(np.asarray(getattr(self, name), dtype=float)))
        for name in ("problems", "notes"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        # JSON has no NaN, so to_dict gives None for it.
        object.__setattr__(self, "observed", math.nan if self.observed is None else float(self.observed))

    def __float__(self) -> float:
        return float(self.value)

    def to_dict(self) -> dict[str, Any]:
        """Return every attribute as plain values."""
        return plain({item.name: getattr(self, item.name) for item in fields(self)})

    def _blocks(self) -> list[Block]:
        is_95 = self.is_upper_limit and self.ensembles
        rows = [["p-value", p_value_text(self) + (" (95 % limit)" if is_95 else "")]]
        if self.dof_corrected is not None:
            sign = "< " if self.is_upper_limit else "≈ " if self.chi2 is None else ""
            digits = 2 if sign else 3
            rows.append(
                [f"corrected for {self.dof} degrees of freedom", f"{sign}{self.dof_corrected:.{digits}g}"]
            )
        if self.chi2 is not None:
            rows.append(["χ²", f"{self.chi2:.2f}"])
        rows += [
            ["statistic", self.statistic],
            ["parameters", "drawn from the posterior" if self.predictive else "at the mode"],
            ["ensembles", f"{self.ensembles:,}" if self.ensembles else "none: exact"],
        ]
        return [
            Table(["Goodness of fit", ""], rows, labels=2),
            *(f"Problem: {problem}" for problem in self.problems),
            *(f"Note: {note}" for note in self.notes),
        ]


def p_value_text(p: PValue) -> str:
    """The value with its error or its "<", for a table's cell."""
    if p.is_upper_limit:
        return f"< {p.value:.2g}"
    return format_with_error(p.value, p.error) if p.error else f"{p.value:.3g}"
