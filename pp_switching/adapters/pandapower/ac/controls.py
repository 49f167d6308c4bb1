"""How a net's units hold voltages in a power flow: where, at what target, and within which limits.

Beside pandapower's own columns, it reads those in which `read_network` keeps what an operator's file adds.
"""

from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.ac.ports import (
    VOLTAGE_HOLDERS,
    PortGroup,
    follows_curve,
    port_groups,
    reactive_limits,
)
from pp_switching.adapters.pandapower.injections import Injections, is_slack
from pp_switching.adapters.pandapower.inputs import Net, flags, numbers, refuse
from pp_switching.core.grid import Flags, Floats, Grid, Ints

_CURVE_COLUMNS = ["p_mw", "q_min_mvar", "q_max_mvar"]
_FAR_MW = 1e6
_GIVEN_UP = 0.1  # of a curve's widest range, where it is not convex


def read_controls(net: Net, grid: Grid, units: Injections, fixed_dispatch: bool) -> dict[str, Any]:
    """Those fields of `AcNetwork`."""
    count = len(units.port_unit)
    holds, is_compensator = np.zeros((2, count), dtype=bool)
    voltage, regulated, limits = np.full(count, np.nan), np.full(count, -1), np.full((2, count), np.nan)
    curve_ports, curves, rows_of_opf = [], [], []
    for group in port_groups(net, units):
        table, ports, rows = group.table, group.ports, group.rows
        if table in VOLTAGE_HOLDERS:
            holds[ports] = np.isnan(numbers(net, table, "target_q_mvar", np.nan))[rows]
            limits[:, ports] = reactive_limits(net, group, group.used)[:, rows]
            voltage[ports] = target_voltages(net, group)[rows]
        if table == "gen":
            regulated[ports], is_supplied = (
                part[rows] for part in regulated_nodes(net, grid.bus_node, group.used)
            )
            holds[ports] &= is_supplied
            is_compensator[ports] = flags(net, table, "svc", False)[rows]
        has_curve = follows_curve(net, group)
        for port, row, curve in zip(
            ports[has_curve[rows]], np.flatnonzero(has_curve), _curves(net, table, has_curve), strict=True
        ):
            curve_ports.append(port)
            curves.append(curve)
            if not fixed_dispatch:
                sides = _within_curve(
                    curve, units.lower[port], units.upper[port], net[table]["p_mw"].iloc[row]
                )
                rows_of_opf += [(port, a, b, 0.0, d) for a, b, d in sides]
    # The tangent 2 v - 1 stands in for v**2, which it never exceeds.
    for port in np.flatnonzero(is_compensator & (not fixed_dispatch)):
        sides = [(sign, sign * mvar) for sign, mvar in zip((-1, 1), limits[:, port], strict=True)]
        rows_of_opf += [(port, 0.0, sign, -2 * most, -most) for sign, most in sides if np.isfinite(most)]
    # runpp lets a slack pass its limits. In an operator's file, the slack is a plant like any other.
    unlimited = is_slack(net, units) & ((units.table != "gen") | ("origin_format" not in net))
    limits[:, unlimited[units.port_unit]] = np.nan
    points = max((curve.shape[1] for curve in curves), default=1)
    padded = [np.pad(curve, ((0, 0), (0, points - curve.shape[1])), "edge") for curve in curves]
    return {
        "holds_voltage": holds,
        "set_voltage": np.where(holds & fixed_dispatch, voltage, np.nan)[None],
        "regulated_node": regulated,
        "reactive_limits": limits[:, None],
        "is_compensator": is_compensator,
        "curve_ports": np.array(curve_ports, dtype=int),
        "curves": np.reshape(padded, (-1, 3, points)).transpose(1, 0, 2),
        "capability": np.reshape(rows_of_opf, (-1, 5)).T,
    }


def target_voltages(net: Net, group: PortGroup) -> Floats:
    """By row. Where `apply` has put another voltage in vm_pu, the target counts until vm_pu is changed."""
    table, name = group.table, f"vm{group.end}_pu"
    voltage, target = numbers(net, table, name), numbers(net, table, f"target_{name}", np.nan)
    refuse(net, table, target <= 0, f"target_{name} is 0 or negative. Set it to the voltage to hold.")
    counts = np.abs(voltage - numbers(net, table, f"applied_{name}", np.nan)) < 1e-9
    counts |= pd.notna(np.asarray(net[table].get("regulated_bus_name")))
    return np.where(counts & ~np.isnan(target), target, voltage)


def regulated_nodes(net: Net, bus_node: Ints, used: Flags) -> tuple[Ints, Flags]:
    """By gen: -1 for its own, and whether that node is supplied."""
    names = net.gen.get("regulated_bus_name", pd.Series(None, net.gen.index, object))
    is_remote = used & names.notna().to_numpy()
    if not is_remote.any():
        return np.full(len(used), -1), used
    nodes = pd.Series(bus_node, net.bus["name"].to_numpy())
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


def _within_curve(curve: Floats, lower: float, upper: float, set_point: float) -> list[tuple[float, ...]]:
    """Rows (a, b, d) of ``a MW + b Mvar <= d``: the lines of the curve's segments between these MW.

    They give a convex curve exactly. Of any other they cut off some, so segments are added outwards from the
    set-point only while that is little, and the unit stays within those.
    """
    lower, upper = max(lower, -_FAR_MW), min(upper, _FAR_MW)
    mw = np.r_[lower, np.unique(curve[0, (lower < curve[0]) & (curve[0] < upper)]), upper]
    mvar = np.array([-np.interp(mw, curve[0], curve[1]), np.interp(mw, curve[0], curve[2])])
    slope = np.diff(mvar) / np.maximum(np.diff(mw), 1e-9)
    level = mvar[:, :-1] - slope * mw[:-1]
    cut = (mvar[:, None] - level[..., None] - slope[..., None] * mw).max(axis=0)  # by segment and point
    allowed = _GIVEN_UP * mvar.sum(axis=0).max()
    first = last = int(np.clip(np.searchsorted(mw, set_point) - 1, 0, len(mw) - 2))
    while last < len(mw) - 2 and cut[first : last + 2, first : last + 3].max() <= allowed:
        last += 1
    while first > 0 and cut[first - 1 : last + 1, first - 1 : last + 2].max() <= allowed:
        first -= 1
    rows = [
        (-slope[side, at], 2 * side - 1, level[side, at]) for side in (0, 1) for at in range(first, last + 1)
    ]
    return rows + [(-1, 0, -mw[first])] * (first > 0) + [(1, 0, mw[last + 1])] * (last < len(mw) - 2)
