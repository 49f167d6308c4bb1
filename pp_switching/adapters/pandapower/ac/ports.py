"""The reactive power of a net's units, their admittances to earth, and the voltages that they hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_switching.adapters.pandapower.costs import cost_rows
from pp_switching.adapters.pandapower.injections import (
    GENERATOR_TABLES,
    Injections,
    column_limits,
    is_controllable,
    shunt_power,
)
from pp_switching.adapters.pandapower.inputs import UNIT_TABLES, Net, finite, flags, listing, numbers, refuse
from pp_switching.core.grid import Complexes, Flags, Floats, Ints, element_id
from pp_switching.errors import InputError

VOLTAGE_HOLDERS = ("ext_grid", "gen", "dcline")
_COST_COLUMNS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")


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
