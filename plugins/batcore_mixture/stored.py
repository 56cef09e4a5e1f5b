"""Between the sampler's dataclasses and the plain dicts that a checkpoint holds.

The fields' names are the stored keys, so they must stay. A new field needs a default, for older checkpoints.
"""

from dataclasses import fields, is_dataclass
from typing import Any, get_args


def to_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    return [to_plain(item) for item in value] if isinstance(value, list) else value


def from_plain(kind: Any, stored: Any) -> Any:
    """Rebuild a value of the type `kind`. Of a union, it is the dataclass that has all the stored keys."""
    if isinstance(stored, list):
        return [from_plain(get_args(kind)[0], item) for item in stored]
    for option in filter(is_dataclass, get_args(kind) or [kind]):
        types = {field.name: field.type for field in fields(option)}
        if stored is not None and stored.keys() <= types.keys():
            return option(**{name: from_plain(types[name], item) for name, item in stored.items()})  # type: ignore[operator]
    return stored
