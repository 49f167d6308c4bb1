"""Whether two descriptions of a network or a problem hold the very same values."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd


def same(first: Any, second: Any, *but: str) -> bool:
    """Exactly, through dataclasses and containers, with NaN equal to NaN. `but` names fields to pass over.

    Objects that cannot be compared count as different.
    """
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        names = (field.name for field in fields(first) if field.name not in but)
        return all(same(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, np.ndarray | float | np.floating):
        return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind in "fc")
    if isinstance(first, pd.Index | pd.Series | pd.DataFrame):
        return bool(first.equals(second))
    if isinstance(first, dict):
        return same(list(first.items()), list(second.items()))
    try:
        if first == second:
            return True
    except ValueError:  # a container of arrays
        pass
    return isinstance(first, list | tuple) and len(first) == len(second) and all(map(same, first, second))
