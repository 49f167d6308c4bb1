"""The decisions that only PyPSA has, as variables of `Result.data`.

With them `apply` and `carry_over` work from a result alone, on any copy of the network.
"""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.network import CAPACITY, DISPATCHED, listing
from pp_switching.core.grid import Floats, Ints
from pp_switching.errors import InputError
from pp_switching.result import Result, snapshot_position

ENERGY = {"StorageUnit": "state_of_charge", "Store": "e"}


def unit_decisions(axes: Axes, values: Floats, elements: pd.MultiIndex) -> dict[str, tuple[Any, ...]]:
    """`elements` are the result's (component, name) pairs; `values` are by variable label."""
    set_point, commitment, energy, capacity = np.full((4, axes.size, len(elements)), np.nan)
    for component in DISPATCHED:
        unit = np.flatnonzero(elements.get_level_values(0) == component)
        if not len(unit):
            continue
        column = axes.names(component).get_indexer(elements.get_level_values(1)[unit])

        def solved(attribute: str, component: str = component, column: Ints = column) -> Floats:
            return values[axes.variable(axes.net.model, component, attribute)[:, column]]

        power = solved("p_dispatch") - solved("p_store") if component == "StorageUnit" else solved("p")
        set_point[:, unit] = np.nan_to_num(power)
        commitment[:, unit] = solved("status")
        capacity[:, unit] = solved(CAPACITY[component])
        if component in ENERGY:
            energy[:, unit] = solved(ENERGY[component])
    dims = ("snapshot", "unit")
    return {
        "set_point": (dims, set_point + 0.0),
        "commitment": (dims, commitment + 0.0),
        "energy": (dims, energy + 0.0, {"units": "MWh"}),
        "capacity": ("unit", capacity[0] + 0.0),
    }


class Decisions:
    """A result, lined up with a network's tables."""

    def __init__(self, net: Network, result: Result) -> None:
        self.data = result.data
        if "set_point" not in self.data:
            raise InputError("The result is not from a PyPSA network. Pass the network that was solved.")
        self.index = index = self.data.indexes["snapshot"]
        has_scenarios = "scenario" in index.names
        snapshots = index.droplevel("scenario").unique() if has_scenarios else index
        same_levels = snapshots.nlevels == net.snapshots.nlevels
        positions = net.snapshots.get_indexer(snapshots) if same_levels else np.full(len(snapshots), -1)
        if (positions < 0).any():
            raise foreign(f"it has {listing('snapshot', snapshots[positions < 0])}, and the network has not")
        if list(index.unique("scenario") if has_scenarios else []) != list(net.scenarios):
            raise foreign("its scenarios are not the network's")
        self.axes = Axes(net, net.snapshots[positions])

    def row(self, snapshot: Any) -> int:
        """The position of one of the result's snapshots."""
        return snapshot_position(self.index, snapshot)

    def positions(self, component: str, dim: str) -> Ints:
        """(n,) where each of the component's elements is along "unit" or "branch", or -1."""
        positions = np.flatnonzero(self.data[f"{dim}_table"].to_numpy() == component)
        labels = pd.Index(self.data[f"{dim}_label"].to_numpy()[positions])
        names = self.axes.names(component)
        if not labels.isin(names).all():
            raise foreign(f"the network has no {listing(component, labels[~labels.isin(names)])}")
        return np.append(positions, -1)[labels.get_indexer(names)]

    def values(self, component: str, variable: str) -> Floats:
        """(S, n) or (n,), NaN for the elements that the result lacks."""
        array = self.data[variable]
        values = array.to_numpy().astype(float)
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
        return padded[..., self.positions(component, str(array.dims[-1]))]

    def or_zero(self, component: str, variable: str) -> Floats:
        """As `values`, for what is 0 for an inactive element: it carries, earns and pays nothing."""
        is_there = self.positions(component, str(self.data[variable].dims[-1])) >= 0
        return np.where(is_there, self.values(component, variable), 0.0)


def foreign(reason: str) -> InputError:
    return InputError(
        f"The result does not belong to this network: {reason}. Pass the network that was solved, or a copy."
    )
