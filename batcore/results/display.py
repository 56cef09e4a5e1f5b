"""How answers are shown: each describes itself once, as blocks that become text or HTML."""

import html
import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batcore.terminal import encodable


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Table:
    """Rows of text. The first `labels` columns are set to the left, and the others to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    labels: int = 1


Block = Heading | Table | str


class Answer:
    """What a verb returns: it prints as a table, shows as one in a notebook, and has `to_dict`."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Return the answer as plain values that `json.dumps` takes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(map(_for_output, self._blocks()))

    def __str__(self) -> str:
        # An answer that is also a str would otherwise print as it was when it was made.
        return repr(self)

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def blocks_of(answer: Answer) -> list[Block]:
    """The parts of an answer, for one that contains it, such as a report."""
    return answer._blocks()  # noqa: SLF001 - private, so that blocks are no promise to users


def as_text(blocks: Iterable[Block]) -> str:
    text = ""
    follows_line = False
    for block in blocks:
        is_line = not isinstance(block, Table)
        if text:
            text += "\n" if is_line and follows_line and not isinstance(block, Heading) else "\n\n"
        if isinstance(block, Table):
            text += _table_text(block)
        else:
            text += _printable(block.text if isinstance(block, Heading) else block)
        follows_line = is_line
    return text


def as_html(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_table_html(block))
        elif isinstance(block, Heading):
            parts.append(f"<h4>{html.escape(block.text)}</h4>")
        else:
            parts.append(f"<p>{html.escape(block)}</p>")
    # The two classes keep MathJax from reading a name such as "$x_1" as a formula.
    return '<div class="batcore tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def plain(value: Any) -> Any:
    """Return a value made of JSON's types. NaN and the infinities, which JSON lacks, become None."""
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype == np.float64 and np.isfinite(value).all()
        return value.tolist() if is_plain else plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    return getattr(value, "__name__", type(value).__name__)


def _for_output(block: Block) -> Block:
    """Spell out what standard output cannot take, before the columns' widths are measured."""
    if isinstance(block, Table):
        header, *rows = ([encodable(cell) for cell in row] for row in (block.header, *block.rows))
        return replace(block, header=header, rows=rows, title=encodable(block.title))
    return Heading(encodable(block.text)) if isinstance(block, Heading) else encodable(block)


def _printable(text: str) -> str:
    """Spell out control characters, which would break a table or drive the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _table_text(table: Table) -> str:
    rows = [[_printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = [
        "  ".join(
            cell.ljust(width) if index < table.labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    return "\n".join([_printable(table.title), *lines] if table.title else lines)


def _table_html(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ["left" if index < table.labels else "right" for index in range(len(cells))]
        inner = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    caption = f"<caption>{html.escape(table.title)}</caption>" if table.title else ""
    body = "\n".join(row(cells, "td") for cells in table.rows)
    return f"<table>{caption}<thead>{row(table.header, 'th')}</thead>\n<tbody>{body}</tbody></table>"
