"""What a report holds, whichever answer it is about."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from batcore.results.display import Block, Table, plain


class Asymmetric(str):
    """A cell such as "1.2 +0.3 −0.2", whose two errors the page sets one above the other."""


@dataclass(frozen=True)
class Picture:
    """`draw(fig)` fills an empty figure of `size` inches. A wide one gets a row of the page to itself.

    The page leaves out a caption that one of the picture's axes has as its label.
    """

    caption: str
    draw: Callable[[Any], object]
    size: tuple[float, float]
    layout: Literal["constrained"] | None = "constrained"
    is_wide: bool = False


@dataclass(frozen=True)
class Gallery:
    title: str
    remark: str
    pictures: Sequence[Picture]


@dataclass(frozen=True)
class Document:
    """The parts of the page in their order, then the `records` of the CSV file and the `latex` table."""

    title: str
    verdict: str
    standing: Literal["good", "doubtful", "bad"]
    reasons: Sequence[str]
    results: Sequence[Block]
    galleries: Sequence[Gallery]
    settings: Sequence[Block]
    records: Sequence[Mapping[str, Any]]
    latex: str = field(repr=False)


def settings_table(title: str, info: Mapping[str, Any]) -> list[Block]:
    """Return a table of what a run recorded about itself, with one row for each option and version."""
    rows = []
    for name, value in sorted(
        plain(info).items(), key=lambda item: item[0] not in ("backend", "seed", "options")
    ):
        if isinstance(value, dict) and 0 < len(value) <= 30 and name in ("options", "versions"):
            rows += [[f"{name.removesuffix('s')} {key}", _short(item)] for key, item in value.items()]
        else:
            digits = 3 if name in ("seconds", "acceptance") else 8
            rows.append([name, f"{value:.{digits}g}" if isinstance(value, float) else _short(value)])
    return [Table(["setting", "value"], rows, title, labels=2)] if rows else []


def _short(value: Any) -> str:
    text = str(value)
    return text if len(text) <= 300 else f"{text[:300]} … (in full in summary.json)"
