"""A document as one HTML page, with its pictures inside it."""

import base64
import io
import warnings
from dataclasses import dataclass
from importlib import resources
from typing import TYPE_CHECKING

from batcore.errors import BatError
from batcore.report.document import Asymmetric, Document, Picture
from batcore.results.display import Heading, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 150
_PIXELS_PER_INCH = 96
# In characters: the longest cell that stays on one line, and the width of a phone.
_LONGEST_LINE, _PHONE = 26, 44


@dataclass(frozen=True)
class _Image:
    """A picture as base64 with its size on the page, or the reason why it could not be drawn."""

    png: str = ""
    width: int = 0
    height: int = 0
    failure: str = ""
    shows_caption: bool = False


def as_page(document: Document) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["table"] = lambda block: isinstance(block, Table)
    environment.tests["heading"] = lambda block: isinstance(block, Heading)
    environment.tests["asymmetric"] = lambda cell: isinstance(cell, Asymmetric)
    environment.tests["prose"] = _is_prose
    environment.tests["too_wide"] = _is_too_wide
    source = resources.files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(source).render(document=document, render=_render)


def _is_prose(cell: str) -> bool:
    """Whether a cell may be broken into lines, which a figure with its error must not."""
    words = cell.split()
    is_phrase = len(words) > 1 and cell[0].isalpha() and words[1].isalpha()
    return (is_phrase or len(cell) > _LONGEST_LINE) and not isinstance(cell, Asymmetric)


def _is_too_wide(table: Table) -> bool:
    """Whether a phone should show each row as a card. A matrix keeps its shape, and scrolls."""

    def width(cell: str) -> int:
        if isinstance(cell, Asymmetric):
            return len(cell.rpartition(" ")[0])
        return min(len(cell), 10) if _is_prose(cell) else len(cell)

    is_matrix = list(table.header[1:]) == [row[0] for row in table.rows]
    columns = zip(table.header, *table.rows, strict=True)
    return not is_matrix and sum(max(map(width, column)) + 2 for column in columns) > _PHONE


def _render(picture: Picture) -> _Image:
    from matplotlib.figure import Figure

    # A figure made without pyplot opens no window, and is freed with its last reference.
    fig = Figure(figsize=picture.size, layout=picture.layout)
    png = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still in the caption.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        try:
            picture.draw(fig)
        except BatError as error:
            return _Image(failure=str(error))
        fig.savefig(png, format="png", dpi=_DOTS_PER_INCH, facecolor="white", metadata={"Software": None})
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in picture.size)
    encoded = base64.b64encode(png.getvalue()).decode()
    return _Image(encoded, width, height, shows_caption=_is_a_label(picture.caption, fig))


def _is_a_label(text: str, fig: "Figure") -> bool:
    """Whether an axis shows this text whole, in letters that the font has."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    labels = [label.replace(r"\$", "$") for ax in fig.axes for label in (ax.get_xlabel(), ax.get_ylabel())]
    is_shown = any("".join(label.split()) == "".join(text.split()) for label in labels)
    return is_shown and all(font.get_char_index(ord(letter)) for letter in text)
