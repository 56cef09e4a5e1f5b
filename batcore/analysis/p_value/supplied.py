"""The scores of data sets that were simulated elsewhere: arrays, likelihoods, tables or files."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from batcore.errors import DataError, InputError, ModelError
from batcore.io.columns import Columns
from batcore.io.tables import read_table
from batcore.model.likelihoods import Sum, UnbinnedFit
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.checks import finite_array
from batcore.model.likelihoods.fit import DataSet
from batcore.model.likelihoods.statistic import Statistic
from batcore.stats.types import Array

Table = dict[str, Array]
_LABEL = "ensemble"


def supplied_scores(statistic: Statistic, ensembles: Any, parameters: Parameters) -> Array:
    """Return the score of each data set."""
    if _is_table(ensembles):
        ensembles = _split_table(_as_table(ensembles), _only_data_set(statistic))
    if not isinstance(ensembles, Iterable) or callable(ensembles):
        raise InputError(
            f"ensembles must be a whole number, or data sets as arrays, likelihoods or tables, but is "
            f"{ensembles!r:.80}."
        )
    if isinstance(ensembles, np.ndarray) and ensembles.dtype != object and statistic.data_points:
        scores = _score_rows(statistic, finite_array("ensembles", ensembles), parameters)
    else:
        scores = np.array(
            [_score(statistic, index, item, parameters) for index, item in enumerate(ensembles)]
        )
    if not scores.size:
        raise InputError("ensembles holds no data set.")
    return scores


def _score_rows(statistic: Statistic, ensembles: Array, parameters: Parameters) -> Array:
    """Score an array with one data set in each row. A sum's terms lie side by side."""
    rows = ensembles.reshape(len(ensembles), -1)
    if rows.shape[1] != statistic.data_points:
        raise DataError(
            f"ensembles has shape {ensembles.shape}, but needs one row of {statistic.data_points} values for "
            "each data set."
        )
    parts = np.split(rows, np.cumsum([data.values.size for data in statistic.data_sets])[:-1], axis=1)
    scores = [data.scores(part, parameters) for data, part in zip(statistic.data_sets, parts, strict=True)]
    return np.sum(scores, axis=0) + statistic.plain_part(parameters)


def _score(statistic: Statistic, index: int, item: Any, parameters: Parameters) -> float:
    try:
        return statistic.of(item if callable(item) else _as_likelihood(statistic, item), parameters)
    except DataError as error:
        raise DataError(f"In ensembles[{index}]: {error}") from None


def _as_likelihood(statistic: Statistic, item: Any) -> Sum:
    data_sets = statistic.data_sets if len(statistic.data_sets) > 1 else [_only_data_set(statistic)]
    parts = [item] if len(data_sets) == 1 else item
    if not isinstance(parts, list | tuple) or len(parts) != len(data_sets):
        raise DataError(
            f"The likelihood has {len(data_sets)} data sets, so each ensemble must be a tuple of as many."
        )
    measured = [
        _measured(_as_table(p), data) if _is_table(p) else p for data, p in zip(data_sets, parts, strict=True)
    ]
    return Sum(*(data.with_values(values) for data, values in zip(data_sets, measured, strict=True)))


def _only_data_set(statistic: Statistic) -> DataSet:
    if not statistic.data_sets:
        raise ModelError(
            "A plain function holds its data out of sight, so each ensemble must be a likelihood: the same "
            "function on other data."
        )
    if len(statistic.data_sets) > 1:
        raise InputError("One table cannot hold the ensembles of a sum. Give a tuple of data sets for each.")
    return statistic.data_sets[0]


def _is_table(item: Any) -> bool:
    return isinstance(item, str | os.PathLike | Columns | Mapping) or hasattr(item, "columns")


def _as_table(item: Any) -> Table:
    source = read_table(item) if isinstance(item, str | os.PathLike) else item
    pairs = source.to_dict().items() if isinstance(source, Columns) else source.items()
    table = {str(name).lower(): np.asanyarray(values) for name, values in pairs}
    if len({column.shape for column in table.values()}) != 1:
        raise DataError("A table of ensembles must have columns, all of the same length.")
    return table


def _split_table(table: Table, data: DataSet) -> Any:
    """Return the data sets of one table: stacked as data files are, or one in each column, or in each row."""
    if _LABEL in table:
        labels = table.pop(_LABEL)
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.unique(labels[order], return_index=True)[1][1:])
        return [{name: column[rows] for name, column in table.items()} for rows in groups]
    if isinstance(data.fit, UnbinnedFit):
        raise DataError(f"A table of events needs a column {_LABEL!r}, which says where each event belongs.")
    size = data.values.size
    rows = len(next(iter(table.values())))
    if rows % size == 0 and (data.name in table or (rows > size and _starts_with_x(table, data))):
        return _measured(table, data).reshape(-1, size)
    has_x = rows == size and _starts_with_x(table, data)
    values = np.array([finite_array(name, column) for name, column in table.items()])
    if has_x and len(table) <= 3:
        raise DataError(
            "This table looks like one data file. Give a list of such files, or stack them in one."
        )
    if rows == size and (has_x or len(table) != size):
        return values[has_x:]
    if len(table) == size and (rows != size or size == 1):
        return values.T
    raise DataError(
        f"The table has {rows} rows and {len(table)} columns, which does not show where its data sets of "
        f"{size} values are. Stack them under the heading {data.name!r}, or give the rows of an array."
    )


def _measured(table: Table, data: DataSet) -> Array:
    """Return a data file's measured values: the column of that name, the only one, or the one after x."""
    columns = list(table.values())
    if "x" in table and hasattr(data.fit, "x") and not _starts_with_x({"x": table["x"]}, data):
        raise DataError("The column x differs from the x of the model's data.")
    if data.name in table:
        return finite_array(data.name, table[data.name], allow_empty=True)
    if len(columns) == 1 or _starts_with_x(table, data):
        return finite_array(data.name, columns[min(1, len(columns) - 1)], allow_empty=True)
    raise DataError(f"Name the column of simulated values {data.name!r}. The table has {', '.join(table)}.")


def _starts_with_x(table: Table, data: DataSet) -> bool:
    """Return whether the first column repeats the fit's positions, to the digits that files usually keep."""
    first = next(iter(table.values()))
    edges = getattr(data.fit, "edges", None)
    x = getattr(data.fit, "x", None) if edges is None else (edges[1:] + edges[:-1]) / 2
    if x is None or x.ndim != 1 or first.dtype.kind not in "iuf" or first.size % x.size:
        return False
    return bool(np.allclose(first.reshape(-1, x.size), x, rtol=1e-5, atol=1e-4 * np.ptp(x)))
