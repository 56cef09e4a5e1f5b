"""Quantities of astropy, pint and unyt, as plain numbers in a known unit.

NumPy drops a unit without a word, so 300 cm beside 2 m would be read as 300. Values that belong together, such as
the ends of a range, are converted to the first unit among them. None of the libraries is imported.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from batcore.errors import InputError


def unit_of(value: Any) -> Any:
    """Return the unit of a quantity, or the first one in a list, or else None."""
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {float, int}:
            return None
        return next((unit for item in value if (unit := unit_of(item)) is not None), None)
    if not hasattr(type(value), "to"):
        return None
    return getattr(value, "unit" if hasattr(type(value), "unit") else "units", None)


def factor(unit: Any, target: Any) -> float | None:
    """Return how many of `target` make one `unit`; None if they differ in kind, or in their zero as °C and K do.

    The target "" is a pure number.
    """
    if type(unit) is type(target) and str(unit) == str(target):
        return 1.0
    try:
        zero, one = (float(_bare((number * unit).to(target))) for number in (0.0, 1.0))
    except Exception:  # Each library has errors of its own, with no common base.
        return None
    return one if zero == 0 else None


def in_unit(name: str, value: Any, target: Any, error: type[InputError]) -> Any:
    """Return the value as plain numbers in the unit `target`. Those that have no unit are taken to be in it."""
    unit = unit_of(value)
    if unit is None:
        return value
    if isinstance(value, list | tuple):
        return [in_unit(name, item, target, error) for item in value]
    if (scale := factor(unit, target)) is None:
        wanted = f"converted to {target}" if str(target) else "taken as a pure number"
        raise error(f"{name} has the unit {str(unit) or 'of a pure number'}, so it cannot be {wanted}.")
    return _bare(value) if scale == 1 else _bare(value) * scale


def in_one_unit(values: Mapping[str, Any], error: type[InputError]) -> tuple[list[Any], Any]:
    """Return the values as plain numbers in the first unit among them, and that unit."""
    unit = unit_of(list(values.values()))
    return [in_unit(name, value, unit, error) for name, value in values.items()], unit


def curve_units(x: Any, y: Any) -> list[Any]:
    """Return the units that a curve's parameters commonly have: those of a position, rate, height, slope or area."""
    units = [unit for unit in (x, y) if unit is not None]
    # Magnitudes cannot be multiplied, nor can the units of two libraries.
    with suppress(TypeError, ValueError):
        units += [] if x is None else [x**-1] if y is None else [x**-1, y / x, y * x]
    return units


def _bare(quantity: Any) -> Any:
    return quantity.magnitude if hasattr(quantity, "magnitude") else quantity.value
