"""A model's evidence."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from batcore.results.display import Answer, Block, Heading, plain
from batcore.stats.frozen import freeze
from batcore.stats.rounding import format_with_error


@dataclass(frozen=True, repr=False, eq=False)
class Evidence(Answer):
    """The probability of the data under a model, Z, as its natural logarithm.

    Attributes
    ----------
    log_evidence, error
        ln Z and its Monte Carlo error.
    problems
        Why the value cannot be trusted, if it cannot.
    approximate
        True where the method, such as `laplace`, has a bias to which `error` is only a rough guide.
    name
        The model's name.
    info
        The backend, seed, options, evaluations and seconds.

    Examples
    --------
    >>> model = bat.Model(lambda x: -0.5 * x**2 - 0.5 * np.log(2 * np.pi), {"x": (-10, 10)})
    >>> print(f"{bat.evidence(model, seed=1).log_evidence:.1f}")
    -3.0
    """

    log_evidence: float
    error: float
    problems: tuple[str, ...] = ()
    approximate: bool = False
    name: str | None = None
    info: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "problems", tuple(self.problems))
        object.__setattr__(self, "info", freeze(self.info))

    @property
    def converged(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        """Return the evidence as plain values."""
        names = ("name", "log_evidence", "error", "converged", "problems", "approximate", "info")
        return plain({name: getattr(self, name) for name in names})

    def _blocks(self) -> list[Block]:
        value = format_with_error(self.log_evidence, self.error) if self.error else f"{self.log_evidence:.8g}"
        method = f" ({self.info['backend']})" if "backend" in self.info else ""
        lines = [f"ln Z = {value}{method}"]
        if self.approximate:
            lines.append("This ln Z is an approximation: its error is only a rough guide.")
        if "missing_constant" in self.info:
            lines.append(
                "Its cost may drop a constant, so compare it only with a ln Z that lacks the same one."
            )
        if self.problems:
            lines += [
                "This ln Z has NOT CONVERGED: do not quote it.",
                *(f"Problem: {p}" for p in self.problems),
            ]
        return [Heading(f"Evidence of {self.name}" if self.name else "Evidence"), *lines]
