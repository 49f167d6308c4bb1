"""What an AC result adds to a summary, snapshot by snapshot."""

import numpy as np
import xarray as xr

from pp_switching.core.grid import Floats
from pp_switching.result import Result


def voltage_range(data: xr.Dataset) -> tuple[Floats, Floats]:
    """(S,) the least and the most, per unit, over the supplied buses and the new busbars."""
    voltage = np.hstack([data[name].to_numpy() for name in ("voltage", "busbar_voltage") if name in data])
    return np.fmin.reduce(voltage, axis=1), np.fmax.reduce(voltage, axis=1)


def ac_figures(result: Result, hours: float) -> dict[str, Floats]:
    """Each (S,). The losses are weighted, and multiplied by `hours`."""
    data = result.data
    losses = data["loss"].to_numpy().sum(axis=1) + data["stub_loss"].to_numpy()
    figures = {"losses": hours * data["weight"].to_numpy() * losses}
    figures["min_voltage"], figures["max_voltage"] = voltage_range(data)
    if result.outages is not None:
        outages, snapshots = result.checked_outages, data.indexes["snapshot"]
        for check in ("checked", "diverged"):
            steps = snapshots.get_indexer(outages["snapshot"][outages["check"] == check])
            figures[f"outages_{check}"] = np.bincount(steps, minlength=len(snapshots)).astype(float)
    return figures
