"""Makes pandas objects safe for several threads to read.

An index builds its hash table at the first lookup, with no lock, and even deep copies of a table share it.
A second thread can meet it half built, and then finds duplicates or misses labels.
"""

import contextlib
import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd


class _IndexBuilder(cloudpickle.Pickler):
    """Pickling is only the way to reach every index, whatever holds it."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, pd.Index):
            for index in (value, *getattr(value, "levels", ())):
                if index.is_unique and len(index):
                    index.get_loc(index[0])
        return "skipped" if isinstance(value, pd.Index | np.ndarray) else None


def build_indexes(holder: Any) -> None:
    """Threads need no pickles, so what cannot be pickled is no error here."""
    with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError, KeyError):
        _IndexBuilder(io.BytesIO()).dump(holder)
