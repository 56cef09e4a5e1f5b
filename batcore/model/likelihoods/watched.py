"""Data that follow the user's arrays, as they would in a likelihood written by hand."""

from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any, Generic, TypeVar

import numpy as np

from batcore.model.likelihoods.foreign_histograms import is_histogram

Prepared = TypeVar("Prepared")


class Watched(Generic[Prepared]):
    """`prepare(*sources)`, made again, with all its checks and constants, once a source has changed."""

    def __init__(self, prepare: Callable[..., Prepared], *sources: Any) -> None:
        self._prepare = prepare
        self._sources = sources
        prepared = prepare(*sources)
        self._state = (_contents(sources), prepared)

    def get(self) -> Prepared:
        contents = _contents(self._sources)
        if contents != self._state[0]:
            self._state = (contents, self._prepare(*self._sources))
        return self._state[1]

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker is sent the data once, without their copies and the constants made from them.
        return type(self), (self._prepare, *self._sources)


def _contents(source: Any) -> Any:
    """Return a snapshot that compares equal for as long as `source` is unchanged."""
    if source is None or type(source) in (int, float, bool):
        return source
    if type(source) is np.ndarray:
        return source.shape, source.tobytes()
    if isinstance(source, np.ndarray):
        return source.shape, np.asarray(source).tobytes(), np.ma.is_masked(source)
    if isinstance(source, list | tuple):
        if source and isinstance(source[0], Number):
            return tuple(source)
        return [_contents(item) for item in source]
    if isinstance(source, Mapping):
        return [(key, _contents(item)) for key, item in source.items()]
    if is_histogram(source):
        return _contents(source.values()), _contents(source.variances())
    if hasattr(type(source), "magnitude"):
        return _contents(source.magnitude), str(source.units)
    if hasattr(source, "iloc"):
        return _contents(source.to_numpy())
    return source if isinstance(source, Number) else None
