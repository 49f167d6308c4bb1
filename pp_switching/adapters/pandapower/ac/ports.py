"""The reactive power of a net's units, their admittances to earth, and the voltages that they hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.costs import cost_rows
from pp_switching.adapters.pandapower.injections import (
    GENERATOR_TABLES,
    Injections,
    column_limits,
    is_controllable,
    is_slack,
    shunt_power,
)
from pp_switching.adapters.pandapower.inputs import UNIT_TABLES, Net, finite, flags, listing, numbers, refuse
from pp_switching.core.grid import Complexes, Flags, Floats, Grid, Ints, element_id
from pp_switching.errors import InputError

VOLTAGE_HOLDERS = ("ext_grid", "gen", "dcline")
_COST_COLUMNS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
_CURVE_COLUMNS = ["p_mw", "q_min_mvar", "q_max_mvar"]
_FAR_MW = 1e6
_GIVEN_UP = 0.1  # of a curve's widest range, where it is not convex


@dataclass(frozen=True, eq=False)
class PortGroup:
    """The ports of one table; for dclines, those of one end."""

    table: str
    end: str  # as it appears in the names of columns: "", "_from" or "_to"
    ports: Ints
    rows: Ints  # their units' positions in the table
    used: Flags  # by row of the table


def port_groups(net: Net, units: Injections) -> Iterator[PortGroup]:
    is_first = np.arange(len(units.port_unit)) < len(units.elements)
    for table in UNIT_TABLES:
        for end in ("_from", "_to") if table == "dcline" else ("",):
            ports = np.flatnonzero((units.table[units.port_unit] == table) & (is_first != (end == "_to")))
            if len(ports):
                rows = units.position[units.port_unit[ports]]
                yield PortGroup(table, end, ports, rows, np.isin(np.arange(len(net[table])), rows))


def is_pinned(net: Net, table: str, limited: bool) -> Flags:
    """By row: whether the unit keeps its voltage set-point. Unless `limited`, all do, as in a power flow."""
    if table not in VOLTAGE_HOLDERS or not limited:
        return np.full(len(net[table]), table in VOLTAGE_HOLDERS)
    return ~(flags(net, table, "controllable", False) if table == "ext_grid" else is_controllable(net, table))


def follows_curve(net: Net, group: PortGroup) -> Flags:
    """By row: its Mvar can change, within a capability curve."""
    is_free = (group.table == "gen") | ((group.table == "sgen") & is_controllable(net, group.table))
    return group.used & is_free & flags(net, group.table, "reactive_capability_curve", False)


def reactive_ranges(net: Net, units: Injections, limited: bool) -> tuple[Floats, list[str]]:
    """(2, P) Mvar into the grid, and what was assumed."""
    allowed = np.zeros((2, len(units.port_unit)))
    unlimited: dict[str, Flags] = {}
    for group in port_groups(net, units):
        table = group.table
        is_free = group.used & (is_controllable(net, table) & limited | (table in VOLTAGE_HOLDERS))
        if not limited and table in VOLTAGE_HOLDERS:
            is_free &= np.isnan(numbers(net, table, "target_q_mvar", np.nan))
        limits = np.tile([[-np.inf], [np.inf]], len(is_free))
        if limited and (is_free.any() or table == "sgen"):
            limits = reactive_limits(net, group, is_free | (group.used & (table == "sgen")))
            has_rows = follows_curve(net, group) | (flags(net, table, "svc", False) & (table == "gen"))
            lacks_limit = is_free & ~has_rows & np.isinf(limits).any(axis=0)
            unlimited[table] = unlimited.get(table, False) | lacks_limit
            limits[:, has_rows] = [[-np.inf], [np.inf]]  # `AcNetwork.capability` holds them
        if (is_fixed := group.used & ~is_free).any():
            limits = np.where(is_free, limits, _fixed_reactive(net, table, is_fixed, limits))
        injects = table in (*GENERATOR_TABLES, "dcline")
        allowed[:, group.ports] = (limits if injects else 0.0 - limits[::-1])[:, group.rows]
    named = [listing(table, net[table].index[rows]) for table, rows in unlimited.items() if rows.any()]
    sentence = (
        f"A limit on reactive power is missing for {'; '.join(named)}, so none is assumed. "
        "Set min_q_mvar and max_q_mvar."
    )
    return allowed, [sentence] if named else []


def reactive_limits(net: Net, group: PortGroup, used: Flags) -> Floats:
    name = f"q{group.end}_mvar"
    lower, upper = column_limits(net, group.table, name)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    fault = f"min_{name} is above max_{name}, so no reactive power is allowed. Correct them."
    refuse(net, group.table, used & empty, fault)
    return np.array([lower, upper])


def _fixed_reactive(net: Net, table: str, used: Flags, limits: Floats) -> Floats:
    """By row, in the table's own sign."""

    def column(name: str) -> Floats:
        return finite(net, table, name, used)

    if table == "shunt":
        return np.zeros(len(used))
    if table in VOLTAGE_HOLDERS:
        return column("target_q_mvar")
    if table == "ward":
        return column("qs_mvar")
    if table == "motor":
        factor = column("cos_phi")
        refuse(net, table, (factor <= 0) | (factor > 1), "cos_phi is not above 0 and at most 1. Correct it.")
        power = column("pn_mech_mw") * column("loading_percent") / column("efficiency_percent")
        return np.abs(power * column("scaling")) * np.tan(np.arccos(factor))
    # runopp holds a fixed sgen within its limits, as it does with its active power.
    return (np.clip(column("q_mvar"), *limits) if table == "sgen" else column("q_mvar")) * column("scaling")


def port_admittances(net: Net, units: Injections, base_kv: Floats) -> Complexes:
    """(P,)"""
    admittance = np.zeros(len(units.port_unit), dtype=complex)
    for group in port_groups(net, units):
        if group.table == "shunt":
            active, reactive = (shunt_power(net, group.used, base_kv, name) for name in ("p_mw", "q_mvar"))
        elif group.table == "ward":
            active, reactive = (finite(net, "ward", name, group.used) for name in ("pz_mw", "qz_mvar"))
        else:
            continue
        admittance[group.ports] = (active - 1j * reactive)[group.rows]
    return admittance


def reactive_costs(net: Net, units: Injections, allowed: Floats) -> Floats:
    """(3, P) from the row that holds a unit's cost. That of a dcline is for its from end, as in runopp."""
    for_reactive = (net.pwl_cost["power_type"] == "q").to_numpy()
    for unit in cost_rows(net, "pwl_cost", units, for_reactive)[0]:
        raise InputError(
            f"{element_id(units.elements[unit])} has a piecewise-linear cost of reactive power, which "
            'power_flow="ac" cannot model. Give it as cq1_eur_per_mvar and cq2_eur_per_mvar2, or drop it.'
        )
    costs = np.zeros((3, len(units.port_unit)))
    for table, relevant in (("poly_cost", np.ones(len(net.poly_cost), bool)), ("pwl_cost", ~for_reactive)):
        row_of = cost_rows(net, table, units, relevant)[0]
        costed, rows = list(row_of), list(row_of.values())
        used = np.isin(np.arange(len(net[table])), rows)
        for term, name in enumerate(_COST_COLUMNS):
            if name in net[table]:
                # The columns are ours in pwl_cost, so a row that pandapower adds there has gaps.
                given = used & (table == "poly_cost" or ~np.isnan(numbers(net, table, name)))
                costs[term, costed] = (finite(net, table, name, given) * given)[rows]
    # pandapower negates the whole polynomial of a consumer and evaluates it at the injection.
    consumes = np.isin(units.table[units.port_unit], ("load", "storage"))
    costs = np.where(consumes, 0.0 - costs, costs)
    pinned = allowed[0] == allowed[1]
    costs[0, pinned] += costs[2, pinned] * allowed[0, pinned] ** 2
    costs[2, pinned] = 0.0
    for unit in np.flatnonzero(costs[2] < 0).tolist():
        rule = "negative. Make it 0 or more"
        if consumes[unit]:
            rule = f"positive, and pandapower negates it for a {units.table[unit]}. Make it 0 or less"
        raise InputError(
            f'{element_id(units.elements[unit])} has a concave cost, which power_flow="ac" cannot model: '
            f"cq2_eur_per_mvar2 is {rule}."
        )
    return costs


def read_controls(net: Net, grid: Grid, units: Injections, fixed_dispatch: bool) -> dict[str, Any]:
    """Those fields of `AcNetwork` that say where units hold voltages, at what target and within which limits.

    Beside pandapower's own columns, it reads those in which `read_network` keeps what an operator's file
    adds.
    """
    count = len(units.port_unit)
    holds, is_compensator = np.zeros((2, count), dtype=bool)
    voltage, regulated, limits = np.full(count, np.nan), np.full(count, -1), np.full((2, count), np.nan)
    regulated_bus = regulated.copy()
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
            regulated_bus[ports] = regulated_nodes(net, np.arange(len(net.bus)), group.used)[0][rows]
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
        "regulated_bus": regulated_bus,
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
