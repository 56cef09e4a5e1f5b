"""pandas DataFrames: products, and columns that depend on the parameters."""

from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.foreign import Foreign
from batcore_jax.proxy import Column
from batcore_jax.rules import rule
from batcore_jax.rules.creation import asarray
from batcore_jax.trace import current, refuse
from batcore_jax.values import broadcasting, common_index, is_traced, plain


class Frame(Foreign):
    """A copy of a DataFrame. Once it has traced columns, its columns are all that can be used."""

    __slots__ = ("_frame", "_traced")

    def __init__(self, frame: Any) -> None:
        object.__setattr__(self, "_frame", frame)
        object.__setattr__(self, "_traced", {})

    @property
    def _real(self) -> Any:
        if self._traced:
            refuse("it uses the whole of a DataFrame that has a column which depends on the parameters")
        return self._frame

    def __setitem__(self, name: Any, value: Any) -> None:
        if not isinstance(name, str) or current().journal is not None:
            refuse("it changes a DataFrame other than by setting one column")
        if is_traced(value):
            rows = Column(np.zeros(len(self)), self._frame.index)
            self._traced[name] = broadcasting([rows, value], lambda _, x: record.broadcast(x, rows.shape))
        else:
            self._traced.pop(name, None)
            self._frame[name] = plain(value)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        return self._traced[key].copy() if key in self._traced else current().mirror.of_new(self._frame[key])

    def __getattr__(self, name: str) -> Any:
        is_column = name in self._traced or name in self._frame.columns
        return self[name] if is_column and not hasattr(type(self._frame), name) else super().__getattr__(name)

    def __len__(self) -> int:
        return len(self._frame)


@rule("pandas", "DataFrame.dot")
def frame_product(frame: Any, other: Any) -> Column:
    if isinstance(other, Column) or asarray(other).ndim != 1:
        refuse("it multiplies a DataFrame by more than a plain vector; take its .to_numpy() first")
    return Column((frame.to_numpy(float) @ asarray(other)).read(), frame.index)


@rule("pandas", "Series.dot")
def series_product(series: Any, other: Any) -> Any:
    common_index([series, other])
    return series.to_numpy() @ asarray(other)
