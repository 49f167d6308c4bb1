"""Changes to a network that are made all together or not at all."""

from collections.abc import MutableMapping
from typing import Any

import pandas as pd
from pypsa import Network

_ABSENT = object()


class Changes:
    """Collects new tables, columns and attributes. Nothing reaches the network before `commit`."""

    def __init__(self, net: Network) -> None:
        self.net = net
        self._steps: list[tuple[MutableMapping[str, Any], str, Any]] = []

    def table(self, component: str, attribute: str, table: pd.DataFrame) -> None:
        self._steps.append((self.net.c[component].dynamic, attribute, table))

    def column(self, component: str, attribute: str, column: pd.Series) -> None:
        self._steps.append((self.net.c[component].static, attribute, column))

    def static(self, component: str, table: pd.DataFrame) -> None:
        """A whole table, for other rows. It holds none of the columns that `column` has staged."""
        self._steps.append((vars(self.net.c[component]), "static", table))

    def attribute(self, name: str, value: Any) -> None:
        self._steps.append((vars(self.net), name, value))

    def meta(self, key: str, value: Any) -> None:
        # A new dict, as some copies of a network share the old one.
        self.attribute("_meta", {**self.net.meta, key: value})

    def commit(self) -> None:
        undo = []
        try:
            for holder, key, value in self._steps:
                undo.append((holder, key, holder.get(key, _ABSENT)))
                holder[key] = value
        except BaseException:
            for holder, key, old in reversed(undo):
                if old is not _ABSENT:
                    holder[key] = old
                elif key in holder:
                    del holder[key]
            raise


def with_rows(net: Network, old: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
    """A time series over all snapshots: `new` where it has a row, else `old`, else NaN."""
    if old is None or old.empty:
        values = new.reindex(net.snapshots).to_numpy(float)
    else:
        values = old.reindex(index=net.snapshots, columns=new.columns).to_numpy(float, copy=True)
        values[net.snapshots.get_indexer(new.index)] = new.to_numpy(float)
    return pd.DataFrame(values, index=net.snapshots, columns=new.columns, copy=True)
