"""Changes to a network that are made all together or not at all.

PyPSA's power flow reads ``p_set``, and its optimiser fixes a unit wherever ``p_set`` is a number. So the
values that `apply` writes are recorded in a second table, and a run frees those that are still the same.
"""

from collections.abc import MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.network import DISPATCHED
from pp_switching.core.grid import Flags, Floats

_ABSENT = object()
RECORD = "p_set_applied"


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


def with_rows(
    net: Network, old: pd.DataFrame | None, new: pd.DataFrame, fill: float = float("nan")
) -> pd.DataFrame:
    """A time series over all snapshots: `new` where it has a row, else `old`, else `fill`."""
    if old is None or old.empty:
        values = new.reindex(net.snapshots, fill_value=fill).to_numpy(float)
    else:
        values = old.reindex(index=net.snapshots, columns=new.columns, fill_value=fill).to_numpy(
            float, copy=True
        )
        values[net.snapshots.get_indexer(new.index)] = new.to_numpy(float)
    return pd.DataFrame(values, index=net.snapshots, columns=new.columns, copy=True)


def stage_set_points(changes: Changes, axes: Axes, component: str, power: Floats) -> None:
    """Write an (S, n) array, except where it is NaN."""
    is_new = ~np.isnan(power)
    if not is_new.any():
        return
    old, record = axes.series(component, "p_set"), axes.table(component, RECORD)
    is_free = np.isnan(old) | _is_same(old, record)
    stage_series(changes, axes, component, "p_set", power)
    record = axes.frame(component, np.where(is_new & is_free, power, record))
    changes.table(component, RECORD, with_rows(axes.net, axes.net.c[component].dynamic.get(RECORD), record))


def stage_series(changes: Changes, axes: Axes, component: str, attribute: str, values: Floats) -> None:
    """Write an (S, n) input, except where it is NaN. Other snapshots keep their values, static or not."""
    net = axes.net
    everywhere = Axes(net, net.snapshots)
    old = everywhere.frame(component, everywhere.series(component, attribute))
    new = axes.frame(component, np.where(np.isnan(values), axes.series(component, attribute), values))
    is_series = axes.frame(component, values).notna().any().to_numpy()
    is_series = is_series | old.columns.isin(net.c[component].dynamic[attribute].columns)
    changes.table(component, attribute, with_rows(net, old, new).loc[:, is_series])


def release_set_points(net: Network) -> None:
    """Clear the set-points that `apply` wrote and nobody has changed since."""
    for component in DISPATCHED:
        dynamic = net.c[component].dynamic
        record: pd.DataFrame | None = dynamic.get(RECORD)
        if record is None or record.empty or dynamic["p_set"].empty:
            continue
        table = dynamic["p_set"]
        is_applied = _is_same(table.to_numpy(float), record.reindex_like(table).to_numpy(float))
        dynamic["p_set"] = table.mask(is_applied)


def _is_same(first: Floats, second: Floats) -> Flags:
    """Within the rounding of a text file."""
    return np.isclose(first, second, rtol=1e-12, atol=1e-12)
