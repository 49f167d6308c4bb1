"""How a net's units hold voltages in a power flow: where, at what target, and within which limits.

Beside pandapower's own columns, it reads those in which `read_network` keeps what an operator's file adds.
"""

from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.ac.ports import VOLTAGE_HOLDERS, port_groups, reactive_limits
from pp_switching.adapters.pandapower.injections import Injections, is_slack
from pp_switching.adapters.pandapower.inputs import Net, flags, numbers, refuse
from pp_switching.core.grid import Flags, Floats, Grid, Ints

_CURVE_COLUMNS = ["p_mw", "q_min_mvar", "q_max_mvar"]


def read_controls(net: Net, grid: Grid, units: Injections, local_voltage: Floats) -> dict[str, Any]:
    """Those fields of `AcNetwork`. `local_voltage` is by port, and NaN where it is optimised."""
    count = len(units.port_unit)
    holds, is_compensator = np.zeros((2, count), dtype=bool)
    voltage, regulated = local_voltage.copy(), np.full(count, -1)
    limits, links = np.tile([[-np.inf], [np.inf]], count), np.full(count, None)
    curve_ports, curves = [np.zeros(0, dtype=int)], []
    for group in port_groups(net, units):
        table, ports, rows = group.table, group.ports, group.rows
        if "hvdc_link" in net[table]:
            links[ports] = net[table]["hvdc_link"].to_numpy()[rows]
        if table in VOLTAGE_HOLDERS:
            holds[ports] = np.isnan(numbers(net, table, "target_q_mvar", np.nan))[rows]
            limits[:, ports] = reactive_limits(net, group, group.used)[:, rows]
        if table == "gen":
            target = numbers(net, table, "target_vm_pu", np.nan)
            refuse(net, table, target <= 0, "target_vm_pu is 0 or negative. Set it to the voltage to hold.")
            voltage[ports] = np.where(np.isnan(target[rows] + voltage[ports]), voltage[ports], target[rows])
            regulated[ports], is_supplied = (part[rows] for part in _regulated_nodes(net, grid, group.used))
            holds[ports] &= is_supplied
            is_compensator[ports] = flags(net, table, "svc", False)[rows]
        if table in ("gen", "sgen"):
            has_curve = group.used & flags(net, table, "reactive_capability_curve", False)
            has_curve &= (table == "gen") | flags(net, table, "controllable", False)
            curve_ports.append(ports[has_curve[rows]])
            curves += _curves(net, table, has_curve)
    # runpp lets a slack pass its limits. In an operator's file, the slack is a plant like any other.
    unlimited = (
        is_slack(net, units)[units.port_unit]
        & ((units.table != "gen") | ("origin_format" not in net))[units.port_unit]
    )
    limits[:, unlimited] = np.nan
    points = max((curve.shape[1] for curve in curves), default=1)
    padded = [np.pad(curve, ((0, 0), (0, points - curve.shape[1])), "edge") for curve in curves]
    shared = np.where(np.bincount(units.port_unit)[units.port_unit] > 1, count + units.port_unit, -1)
    return {
        "holds_voltage": holds,
        "set_voltage": np.where(holds, voltage, np.nan)[None],
        "regulated_node": regulated,
        "reactive_limits": limits[:, None],
        "is_compensator": is_compensator,
        "curve_ports": np.concatenate(curve_ports),
        "curves": np.reshape(padded, (-1, 3, points)).transpose(1, 0, 2),
        "link": np.maximum(pd.factorize(links)[0], shared),
    }


def _regulated_nodes(net: Net, grid: Grid, used: Flags) -> tuple[Ints, Flags]:
    """By gen: -1 for its own, and whether that node is supplied."""
    names = net.gen.get("regulated_bus_name", pd.Series(None, net.gen.index, object))
    is_remote = used & names.notna().to_numpy()
    if not is_remote.any():
        return np.full(len(used), -1), used
    nodes = pd.Series(grid.bus_node, net.bus["name"].to_numpy())
    node = names.map(nodes[~nodes.index.duplicated()]).to_numpy(float)
    fault = "no bus has the name in regulated_bus_name. Correct it, or empty it and target_vm_pu."
    refuse(net, "gen", is_remote & np.isnan(node), fault)
    return np.where(is_remote, node, -1).astype(int), ~is_remote | (node >= 0)


def _curves(net: Net, table: str, used: Flags) -> list[Floats]:
    """(3, points) for each used row."""
    if not used.any():
        return []
    name = "q_capability_curve_table"
    points = net.get(name, pd.DataFrame(columns=["id_q_capability_curve", *_CURVE_COLUMNS])).sort_values(
        "p_mw"
    )
    values, rows = points[_CURVE_COLUMNS].to_numpy(float).T, points.groupby("id_q_capability_curve").indices
    ids = numbers(net, table, "id_q_capability_characteristic", np.nan)
    curves = [values[:, rows.get(number, [])] for number in ids[used]]
    faulty = used.copy()
    faulty[used] = [not (c.size and np.isfinite(c).all() and (c[1] <= c[2]).all()) for c in curves]
    fault = (
        f"its curve in net.{name} is missing, has a gap, or has q_min_mvar above q_max_mvar. Correct it, or "
        "set reactive_capability_curve to False."
    )
    refuse(net, table, faulty, fault)
    return curves
