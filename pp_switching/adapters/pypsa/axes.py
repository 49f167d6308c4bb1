"""Between PyPSA's labelled tables and plain (S, n) arrays.

With C scenarios and T snapshots there are S = C * T rows, one scenario after the other. The n columns
are a component's names.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model
from numpy.typing import NDArray
from pypsa import Network

from pp_switching.adapters.pypsa.network import listing
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.errors import InputError


def select_snapshots(net: Network, chosen: Any) -> pd.Index:
    """The network's own labels for the option `snapshots`."""
    if chosen is None:
        return net.snapshots
    if isinstance(chosen, slice):
        raise InputError("The option snapshots takes labels, not a slice. Pass n.snapshots[start:stop].")
    is_one_pair = isinstance(chosen, tuple) and net.has_periods and not isinstance(chosen[0], tuple)
    labels = list(chosen) if pd.api.types.is_list_like(chosen) and not is_one_pair else [chosen]
    if not labels:
        raise InputError("The option snapshots is empty. Name at least one snapshot, or leave it out.")
    try:
        positions = net.snapshots.get_indexer(labels)
    except (TypeError, ValueError, AssertionError):
        positions = np.full(len(labels), -1)
    if (positions < 0).any():
        unknown = [label for label, position in zip(labels, positions, strict=True) if position < 0]
        raise InputError(f"The network has no {listing('snapshot', unknown)}. Choose from n.snapshots.")
    if len(set(positions)) < len(positions):
        raise InputError("The option snapshots names a snapshot twice. Name each once.")
    snapshots = net.snapshots[positions]
    snapshots.name = "snapshot"  # a MultiIndex loses it
    return snapshots


class Axes:
    """The chosen snapshots of one network, in every scenario."""

    def __init__(self, net: Network, snapshots: pd.Index) -> None:
        self.net = net
        self.snapshots = snapshots
        self.scenario_count = max(len(net.scenarios), 1)
        self.size = self.scenario_count * len(snapshots)

    @property
    def index(self) -> pd.Index:
        """(S,) labels of the rows."""
        if not self.net.has_scenarios:
            return self.snapshots
        levels = self.snapshots[np.tile(np.arange(len(self.snapshots)), self.scenario_count)]
        names = ["period", "timestep"] if self.net.has_periods else ["timestep"]
        return pd.MultiIndex.from_arrays(
            [self.net.scenarios.repeat(len(self.snapshots))]
            + [levels.get_level_values(level) for level in range(levels.nlevels)],
            names=["scenario", *names],
        )

    def names(self, component: str) -> pd.Index:
        index = self.net.c[component].static.index
        return index.unique("name") if index.nlevels > 1 else index

    def keys(self, component: str) -> pd.Index:
        """(C * n,) the labels under which PyPSA keeps the component."""
        names = self.names(component)
        if not self.net.has_scenarios:
            return names
        return pd.MultiIndex.from_product([self.net.scenarios, names], names=["scenario", "name"])

    def by_scenario(self, component: str, attribute: str) -> NDArray[Any]:
        """(C, n) a static column."""
        column = self.net.c[component].static[attribute]
        if self.net.has_scenarios and len(column):
            column = column.reindex(self.keys(component))
        return column.to_numpy().reshape(self.scenario_count, len(self.names(component)))

    def static(self, component: str, attribute: str) -> NDArray[Any]:
        """(n,) a static column that all scenarios must share."""
        values = self.by_scenario(component, attribute)
        differs = ((values != values[0]) & ~(pd.isna(values) & pd.isna(values[0]))).any(axis=0)
        if differs.any():
            raise InputError(
                f"{listing(component, self.names(component)[differs])}: {attribute} differs between "
                "scenarios, which cannot be modelled. Give it one value, or solve each scenario on its own."
            )
        return values[0]

    def series(self, component: str, attribute: str) -> Floats:
        """(S, n) an input that is static, a time series, or some of each."""
        static = self.by_scenario(component, attribute).astype(float).ravel()
        wide = np.tile(static, (len(self.snapshots), 1))
        table = self.net.c[component].dynamic.get(attribute)
        if table is not None and not table.empty:
            columns = self.keys(component).get_indexer(table.columns)
            wide[:, columns[columns >= 0]] = table.reindex(self.snapshots).to_numpy(float)[:, columns >= 0]
        return self._stacked(wide)

    def table(self, component: str, attribute: str) -> Floats:
        """(S, n) a time series alone, NaN where it has no entry."""
        table = self.net.c[component].dynamic.get(attribute)
        if table is None or table.empty:
            return np.full((self.size, len(self.names(component))), np.nan)
        return self._stacked(
            table.reindex(index=self.snapshots, columns=self.keys(component)).to_numpy(float)
        )

    def active(self, component: str) -> Flags:
        """(S, n) in service and, with investment periods, built and not retired."""
        active = np.tile(self.static(component, "active").astype(bool), (self.size, 1))
        if self.net.has_periods and "build_year" in self.net.c[component].static:
            period = np.tile(self.snapshots.get_level_values(0), self.scenario_count)[:, None]
            built = self.series(component, "build_year")
            active &= (built <= period) & (period < built + self.series(component, "lifetime"))
        return active

    def frame(self, component: str, values: NDArray[Any]) -> pd.DataFrame:
        """An (S, n) array as one of PyPSA's time series."""
        by_scenario = values.reshape(self.scenario_count, len(self.snapshots), -1)
        wide = by_scenario.transpose(1, 0, 2).reshape(len(self.snapshots), -1)
        return pd.DataFrame(wide + 0.0, index=self.snapshots, columns=self.keys(component))

    def column(self, component: str, values: NDArray[Any]) -> pd.Series:
        """An (n,) or (C, n) array as a static column."""
        full = np.broadcast_to(values, (self.scenario_count, len(self.names(component))))
        column = pd.Series(full.ravel(), index=self.keys(component), copy=True)
        return column.reindex(self.net.c[component].static.index)

    def labels(self, block: xr.DataArray, names: pd.Index) -> Ints:
        """(S, len(names)) linopy's labels of a block of variables or rows, -1 where it has none."""
        positions = []
        wanted = {"scenario": self.net.scenarios, "snapshot": self.snapshots, "name": names}
        counts = (self.scenario_count, len(self.snapshots), len(names))
        for (dim, labels), count in zip(wanted.items(), counts, strict=True):
            if dim in block.dims:
                positions.append(block.indexes[dim].to_flat_index().get_indexer(labels.to_flat_index()))
            else:
                positions.append(np.zeros(count, dtype=int))
        dense = block.transpose(*wanted, missing_dims="ignore").to_numpy()
        dense = dense.reshape([block.sizes.get(dim, 1) for dim in wanted])
        padded = np.pad(dense.astype(np.int64), (0, 1), constant_values=-1)  # position -1 finds label -1
        return padded[np.ix_(*positions)].reshape(self.size, len(names))

    def variable(self, model: Model, component: str, attribute: str) -> Ints:
        """(S, n) labels of the variable ``<component>-<attribute>``."""
        name, names = f"{component}-{attribute}", self.names(component)
        if name not in model.variables:
            return np.full((self.size, len(names)), -1)
        return self.labels(model.variables[name].labels, names)

    def rows(self, model: Model, blocks: Sequence[str], names: pd.Index) -> Ints:
        """(S, len(names)) labels of rows spread over several blocks; a later block wins."""
        merged = np.full((self.size, len(names)), -1)
        for block in blocks:
            labels = self.labels(model.constraints[block].labels, names)
            merged = np.where(labels >= 0, labels, merged)
        return merged

    def _stacked(self, wide: NDArray[Any]) -> NDArray[Any]:
        count = wide.shape[1] // self.scenario_count
        by_scenario = wide.reshape(len(self.snapshots), self.scenario_count, count)
        return by_scenario.transpose(1, 0, 2).reshape(self.size, count)


def is_per_element(block: xr.DataArray) -> bool:
    """Whether a block holds at most one entry for each name, snapshot and scenario."""
    return "name" in block.dims and set(block.dims) <= {"scenario", "snapshot", "name"}
