"""Figures and names read from a result, which series, studies, reports and commands all show."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Floats
from pp_switching.core.limits import group_id
from pp_switching.market.settlement import total
from pp_switching.result import Result

_AT_LIMIT, _AT_AC_LIMIT = 1 - 1e-6, 1 - 1e-4  # Ipopt stops just inside
NOISE = 1e-7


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


def mean(data: xr.Dataset, name: str) -> Floats:
    return total(data, name) / data["weight"].to_numpy().sum()


def distinct_names(data: xr.Dataset) -> pd.Series:
    """By branch, a name that no other has: parallel lines often share one, as do a line and a transformer."""
    names = pd.Series(data["branch_name"].to_numpy(), data["branch"].to_numpy())
    full = [with_label(name, branch) for branch, name in names.items()]
    return names.mask(names.duplicated(keep=False) | names.str.isdigit(), pd.Series(full, names.index))


def contingency_id(contingency: Any) -> str:
    """Of an element, or of several that are lost together. Empty for normal operation."""
    if not isinstance(contingency, tuple):
        return ""
    return group_id([contingency] if isinstance(contingency[0], str) else contingency)


def bus_name(data: xr.Dataset, bus: Any) -> str:
    return str(data["bus_name"].sel(bus=bus).item())


def loading(data: xr.Dataset) -> Floats:
    """(S, K) flow as a fraction of the limit; 0 where unrated or dead. In AC it is the worse end's MVA."""
    flow = np.abs(data["loading" if "loading" in data else "flow"].to_numpy())
    limit = data["limit"].to_numpy()
    return np.divide(flow, limit, out=np.zeros_like(flow), where=limit > 0)


def ac_state(result: Result) -> dict[str, float]:
    """The weighted losses, and the range of the voltages over all snapshots."""
    least, most = voltage_range(result.data)
    return {"losses": result.settlement["losses"], "min_voltage": least.min(), "max_voltage": most.max()}


def is_congested(data: xr.Dataset) -> np.ndarray:
    """(K,) at its limit in some snapshot: before or after an outage, or at the capacity that was built."""
    priced = data["flowgate_price"].to_numpy() > NOISE * typical_size(data["lmp"].to_numpy())
    full = _AT_AC_LIMIT if "loading" in data else _AT_LIMIT
    return np.asarray(((loading(data) >= full) | priced).any(axis=0))


def typical_size(values: Floats) -> float:
    sizes = np.abs(values[np.isfinite(values)])
    return float(sizes.mean()) if len(sizes) else 0.0


def moved_units(result: Result) -> pd.DataFrame:
    """The units that ``objective="redispatch"`` moves `up` or `down`, and the `cost` of that."""
    data = result.data
    if "redispatch_up" not in data:
        return pd.DataFrame(columns=["unit", "name", "up", "down", "cost"])
    table = pd.DataFrame(
        {"unit": data["unit"].to_numpy(), "name": data["unit_name"].to_numpy()}
        | {way: total(data, f"redispatch_{way}") for way in ("up", "down")}
        | {"cost": total(data, "cost")}
    )
    return table[table["up"] + table["down"] > 0].reset_index(drop=True)


def is_switched_at_all(result: Result) -> bool:
    return bool(
        result.opened or result.closed or result.splits or result.moved_taps or result.curative_actions
    )


def busbar_prices(result: Result) -> Floats:
    """(Splits, 2) the mean LMP of the first busbar and of the new one."""
    if not result.splits:
        return np.zeros((0, 2))
    data = result.data
    # Switches may have moved the very bus that names the station.
    stays = (data["node"].to_numpy() == data["busbar_origin"].to_numpy()[:, None]).argmax(axis=1)
    return np.column_stack([mean(data, "lmp")[stays], mean(data, "busbar_lmp")])


def network_rent(data: xr.Dataset) -> Floats:
    """(K,) what each branch collects, once its losses and, in AC, its reactive power are bought."""
    rent = total(data, "congestion_rent") + total(data, "loss_rent")
    return rent + total(data, "reactive_rent") if "voltage" in data else rent


def unit_names(data: xr.Dataset) -> list[str]:
    """A unit with no name of its own is known by its bus."""
    bus_name = dict(zip(data["bus"].to_numpy(), data["bus_name"].to_numpy(), strict=True))
    units = zip(*(data[column].to_numpy() for column in ("unit", "unit_name", "unit_bus")), strict=True)
    return [f"{unit} at bus {bus_name[bus]}" if name == unit else name for unit, name, bus in units]


def with_label(name: object, label: object) -> str:
    """``North 1 [line 7]``, or the label alone where it says the name."""
    return str(label) if f" {label}".endswith(f" {name}") else f"{name} [{label}]"
