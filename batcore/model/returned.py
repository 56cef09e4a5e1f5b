"""What a user's function returns, without the wrappers that would hide a NaN or a unit."""

from typing import Any

import numpy as np

from batcore.errors import ModelError
from batcore.model.units import in_unit


def plain_values(name: str, values: Any) -> Any:
    """Return pure numbers, with NaN for those that are masked. A compiler's proxies pass unchanged."""
    if type(values) is np.ndarray or isinstance(values, float):
        return values
    if isinstance(values, list | tuple):
        return np.stack([plain_values(name, item) for item in values])
    if hasattr(type(values), "iloc") or hasattr(type(values), "isel"):
        return values.to_numpy()  # The sums of pandas and xarray would skip NaN.
    mask = np.ma.getmask(values) if isinstance(values, np.ndarray) else np.ma.nomask
    values = in_unit(name, values, "", ModelError)
    return values if mask is np.ma.nomask else np.where(mask, np.nan, np.asarray(values))
