"""Figures as formulas that both Matplotlib and LaTeX can set. None holds any text of the user's."""

from collections.abc import Sequence
from decimal import Decimal

from batcore.results.interval import Interval, Values, interval_text
from batcore.results.marginal import LIMIT_PROBABILITY, Marginal, estimates_of, line_of
from batcore.stats.rounding import format_value


def number(value: float, width: float) -> str:
    [text], factor = _with_common_factor([value], width)
    return text + factor


def estimate(marginal: Marginal, probability: float) -> str:
    """Return the median with the distances to the ends of the central interval."""
    lower, upper = line_of(marginal).central_interval(probability)
    median = marginal.median
    if marginal.probabilities:
        return f"{median}" + f"^{{+{upper - median}}}_{{-{median - lower}}}" * (lower < upper)
    (centre, above, below), factor = _with_common_factor(
        [median, upper - median, median - lower], estimates_of(marginal).width
    )
    text = rf"{centre} \pm {above}" if above == below else f"{centre}^{{+{above}}}_{{-{below}}}"
    return f"({text}){factor}" if factor else text


def limit(marginal: Marginal) -> tuple[str, float]:
    """Return "<" or ">", and the limit, for a marginal whose mode is at a bound."""
    if marginal.bound_reached == "lower":
        return "<", marginal.upper_limit(LIMIT_PROBABILITY)
    return ">", marginal.lower_limit(LIMIT_PROBABILITY)


def region(pieces: Sequence[Interval], width: float) -> str:
    if isinstance(pieces[0], Values):
        sets = (interval_text(piece, width)[1:-1].replace("...", r"\ldots") for piece in pieces)
        return rf"\{{{', '.join(sets)}\}}"
    ends, factor = _with_common_factor([end for piece in pieces for end in piece], width)
    text = r" \cup ".join(f"[{lower}, {upper}]" for lower, upper in zip(ends[::2], ends[1::2], strict=True))
    return f"({text}){factor}" if factor and len(pieces) > 1 else text + factor


def _with_common_factor(values: Sequence[float], width: float) -> tuple[list[str], str]:
    """Round the values, and take out a power of ten if the largest needs one."""
    exponent = int(format_value(max(*map(abs, values), width), width).partition("e")[2] or 0)
    unit = 10.0**exponent
    # Decimal spells out an error that is so far below its value as to have an exponent of its own.
    texts = [f"{Decimal(format_value(value / unit, width / unit)):f}" for value in values]
    return texts, rf" \times 10^{{{exponent}}}" if exponent else ""
