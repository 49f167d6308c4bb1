"""What injects or draws power in a net: within which limits, and from which set-points.

A unit's power `p` has the sign of its own table: generation for ext_grid, gen and sgen, consumption for
the rest, and ``p_from_mw`` for a dcline.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.charging import is_charging
from pp_switching.adapters.pandapower.inputs import (
    UNIT_TABLES,
    Net,
    bus_positions,
    finite,
    flags,
    names,
    numbers,
    refuse,
)
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints
from pp_switching.core.schedule import Schedule

GENERATOR_TABLES = ("ext_grid", "gen", "sgen")
_UNLIMITED_MW = 1e9  # pandapower's own stand-in for a missing limit
_SAME_MW = 1e-6
_Part = tuple[list[Element], list[str], tuple[np.ndarray, ...]]  # of one table: elements, names and arrays


@dataclass(frozen=True, eq=False)
class Injections:
    """The U units that are in service and connected to a slack, table by table, and their P ports.

    A port injects ``gain * p + offset``. The units' own ports come first, then dclines' to ends.
    """

    elements: list[Element]  # (U,)
    names: list[str]  # (U,)
    table: np.ndarray  # (U,)
    position: Ints  # (U,) in its table
    lower: Floats  # (U,) MW
    upper: Floats  # (U,) MW
    controllable: Flags  # (U,)
    port_unit: Ints  # (P,)
    port_bus: Ints  # (P,) positions in net.bus
    gain: Floats  # (P,)
    offset: Floats  # (P,) MW

    @cached_property
    def in_model(self) -> Flags:
        """The units with a variable and a cost. As in rundcopp, a fixed gen is one, a fixed sgen not."""
        return self.controllable | (self.table == "gen")


def read_injections(
    net: Net,
    bus_is_live: Flags,
    base_kv: Floats,
    limited: bool = True,
    ac: bool = False,
    earlier: tuple[Net, Injections] | None = None,
) -> Injections:
    """Unless `limited`, the units' limits are not read, as a power flow does not read them.

    A shunt that draws no active power is a unit only in `ac`. An `earlier` net, with the same network and
    read in the same way, gives the units of the tables that it shares.
    """
    parts = [
        _units_in(earlier[1], table)
        if earlier is not None and net[table] is earlier[0][table]
        else _read_table(net if limited else _without_limits(net, table), table, bus_is_live, base_kv, ac)
        for table in UNIT_TABLES
        if len(net[table])
    ]
    elements = [element for part in parts for element in part[0]]
    unit_names = [name for part in parts for name in part[1]]
    arrays = zip(*(part[2] for part in parts), strict=True)
    tables, position, bus, lower, upper, controllable = map(np.concatenate, arrays)
    links = np.flatnonzero(tables == "dcline")
    forward, kept, loss = (values[position[links]] for values in dcline_terms(net))
    return Injections(
        elements=elements,
        names=unit_names,
        table=tables,
        position=position,
        lower=lower,
        upper=upper,
        controllable=controllable,
        port_unit=np.r_[np.arange(len(tables)), links],
        port_bus=np.r_[bus, bus_positions(net, "dcline", "to_bus")[position[links]]],
        gain=np.r_[np.where(np.isin(tables, GENERATOR_TABLES), 1.0, -1.0), np.where(forward, kept, 1 / kept)],
        offset=np.r_[np.zeros(len(tables)), np.where(forward, -loss, -loss / kept)],
    )


def _without_limits(net: Net, table: str) -> Net:
    net = copy.copy(net)
    dict.update(net, {table: net[table].drop(columns=["min_p_mw", "max_p_mw"], errors="ignore")})
    return net


def _read_table(net: Net, table: str, bus_is_live: Flags, base_kv: Floats, ac: bool) -> _Part:
    bus = bus_positions(net, table, "from_bus" if table == "dcline" else "bus")
    used = flags(net, table, "in_service") & bus_is_live[bus]
    if table == "dcline":
        used &= bus_is_live[bus_positions(net, table, "to_bus")]
    if table == "ward":
        used &= ~is_charging(net)
    controllable = is_controllable(net, table)
    lower, upper = _range(net, table, used, controllable, base_kv)
    if table == "shunt" and not ac:
        used &= lower != 0
    rows, given = np.flatnonzero(used), names(net, table)
    labels = net[table].index[rows].tolist()
    return (
        [(table, int(label)) for label in labels],
        [given[row] or f"{table} {label}" for row, label in zip(rows, labels, strict=True)],
        (np.full(len(rows), table), rows, bus[rows], lower[rows], upper[rows], controllable[rows]),
    )


def _units_in(units: Injections, table: str) -> _Part:
    in_table = np.flatnonzero(units.table == table)
    arrays = units.table, units.position, units.port_bus, units.lower, units.upper, units.controllable
    return (
        [units.elements[unit] for unit in in_table],
        [units.names[unit] for unit in in_table],
        tuple(array[in_table] for array in arrays),
    )


def dcline_terms(net: Net) -> tuple[Flags, Floats, Floats]:
    """Whether each dcline runs from -> to, and the terms of ``received = kept * sent - loss``."""
    used = flags(net, "dcline", "in_service")
    kept = 1 - finite(net, "dcline", "loss_percent", used) / 100
    refuse(net, "dcline", kept <= 0, "loss_percent is 100 or more, so no power would arrive. Lower it.")
    return finite(net, "dcline", "p_mw", used) > 0, kept, finite(net, "dcline", "loss_mw", used)


def power_limits(net: Net, table: str) -> tuple[Floats, Floats]:
    return column_limits(net, table, "p_mw")


def column_limits(net: Net, table: str, column: str) -> tuple[Floats, Floats]:
    lower, upper = numbers(net, table, f"min_{column}", -np.inf), numbers(net, table, f"max_{column}", np.inf)
    return np.where(lower <= -_UNLIMITED_MW, -np.inf, lower), np.where(upper >= _UNLIMITED_MW, np.inf, upper)


def is_controllable(net: Net, table: str) -> Flags:
    if table in ("sgen", "load", "storage"):
        return flags(net, table, "controllable", False)
    if table == "gen" and "controllable" in net.gen:
        return flags(net, table, "controllable", True) & ~is_fixed_by_none(net)
    return np.full(len(net[table]), table in ("ext_grid", "gen", "dcline"))


def is_slack(net: Net, units: Injections) -> Flags:
    """(U,)"""
    slack_gens = np.flatnonzero(flags(net, "gen", "slack", False))
    return (units.table == "ext_grid") | ((units.table == "gen") & np.isin(units.position, slack_gens))


def is_fixed_by_none(net: Net) -> Flags:
    """By gen. In its column ``controllable``, pandapower reads NaN as True and None as False."""
    given = net.gen["controllable"].tolist() if "controllable" in net.gen else [True] * len(net.gen)
    return np.array([value is None for value in given], dtype=bool)


def _range(net: Net, table: str, used: Flags, controllable: Flags, base_kv: Floats) -> tuple[Floats, Floats]:
    if table == "dcline":
        return _dcline_range(net, used)
    lower, upper = power_limits(net, table)
    limited = used & (controllable | (table == "sgen"))
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    refuse(net, table, limited & empty, "min_p_mw is above max_p_mw, so no power is allowed. Correct them.")
    if not (is_fixed := used & ~controllable).any():
        return np.where(used, lower, 0.0), np.where(used, upper, 0.0)
    fixed = shunt_power(net, is_fixed, base_kv) if table == "shunt" else _fixed_power(net, table, is_fixed)
    return np.where(controllable, lower, fixed), np.where(controllable, upper, fixed)


def _dcline_range(net: Net, used: Flags) -> tuple[Floats, Floats]:
    forward, kept, loss = dcline_terms(net)
    most_sent = power_limits(net, "dcline")[1]
    least_sent = np.maximum(loss / kept, 0.0)
    refuse(net, "dcline", used & (least_sent > most_sent), "max_p_mw does not cover loss_mw. Raise max_p_mw.")
    return (
        np.where(forward, least_sent, loss - kept * most_sent),
        np.where(forward, most_sent, loss - kept * least_sent),
    )


def _fixed_power(net: Net, table: str, used: Flags) -> Floats:
    def column(name: str) -> Floats:
        return finite(net, table, name, used)

    if table in ("ward", "xward"):
        return column("ps_mw") + column("pz_mw")
    if table == "motor":
        efficiency = column("efficiency_percent")
        refuse(net, table, efficiency <= 0, "efficiency_percent is 0 or negative. Give it a value above 0.")
        return column("pn_mech_mw") * column("loading_percent") / efficiency * column("scaling")
    if table == "sgen":
        return np.clip(column("p_mw"), *power_limits(net, table)) * column("scaling")
    return column("p_mw") * column("scaling")


def shunt_power(net: Net, used: Flags, base_kv: Floats, column: str = "p_mw") -> Floats:
    """By shunt, what it draws at 1 per unit."""
    tabulated = used & flags(net, "shunt", "step_dependency_table", False)
    step = finite(net, "shunt", "step", used)
    power = finite(net, "shunt", column, used & ~tabulated) * step
    if tabulated.any():
        steps = net.get(
            "shunt_characteristic_table", pd.DataFrame(columns=["id_characteristic", "step", column])
        )
        known = dict(
            zip(zip(steps["id_characteristic"], steps["step"], strict=True), steps[column], strict=True)
        )
        curve = numbers(net, "shunt", "id_characteristic_table", np.nan)
        power[tabulated] = [
            known.get(key, np.nan) for key in zip(curve[tabulated], step[tabulated], strict=True)
        ]
        refuse(net, "shunt", np.isnan(power), "its step is not in net.shunt_characteristic_table. Add it.")
    bus = bus_positions(net, "shunt", "bus")
    rated = numbers(net, "shunt", "vn_kv", np.nan)
    rated = np.where(np.isnan(rated), numbers(net, "bus", "vn_kv")[bus], rated)
    refuse(net, "shunt", used & (rated <= 0), "vn_kv is 0 or negative. Set it to the rated voltage.")
    return power * np.divide(base_kv[bus], rated, out=np.ones(len(rated)), where=rated > 0) ** 2


def _carriers(net: Net, units: Injections) -> list[str]:
    """From a column `carrier`, or else `type`, in which pandapower's default is a way of connection."""
    carriers = units.table.astype(object)
    for table in (*GENERATOR_TABLES, "storage"):
        here = np.flatnonzero(units.table == table)
        for column in (name for name in ("type", "carrier") if name in net[table]):
            for unit, text in zip(here, net[table][column].to_numpy()[units.position[here]], strict=True):
                if isinstance(text, str) and text not in ("", "wye", "delta"):
                    carriers[unit] = text
    return carriers.tolist()


def read_schedule(net: Net, grid: Grid, units: Injections, power: Ints, with_set_points: bool) -> Schedule:
    """`power` holds the labels of the units' variables."""

    def column(table: str, values: np.ndarray) -> np.ndarray:
        """(U,) with 0 for the units of other tables."""
        return np.where(
            units.table == table, np.append(values, 0)[np.where(units.table == table, units.position, -1)], 0
        )

    count, has_variable = len(units.elements), power >= 0
    runs_back = column("dcline", ~dcline_terms(net)[0]) > 0
    up = np.where(np.isin(units.table, (*GENERATOR_TABLES, "dcline")) & ~runs_back, 1.0, -1.0)
    slack = is_slack(net, units)
    weight = np.zeros(count)
    for table in ("ext_grid", "gen", "sgen", "storage", "xward"):
        given = numbers(net, table, "slack_weight", 0.0)
        refuse(
            net, table, ~np.isfinite(given) | (given < 0), "slack_weight is negative or infinite. Correct it."
        )
        weight += column(table, given)
    set_point: Floats = np.zeros(count)
    for table in ("gen", "sgen", "load", "storage", "dcline") if with_set_points else ():
        used = np.isin(
            np.arange(len(net[table])), units.position[(units.table == table) & has_variable & ~slack]
        )
        set_point += column(table, _set_points(net, table, used) * used)
    least, most, given = np.zeros((3, count))
    for table in GENERATOR_TABLES:
        lower, upper = power_limits(net, table)
        least, most = least + column(table, lower), most + column(table, upper)
        given = given + column(table, numbers(net, table, "p_mw", 0.0) * numbers(net, table, "scaling", 1.0))
    by_slack = np.where(units.table == "gen", given, np.clip(0.0, least, most))
    set_point = np.where(slack & with_set_points, by_slack, set_point)
    is_generator = np.isin(units.table, GENERATOR_TABLES) & has_variable
    capacity = np.maximum(np.where(np.isfinite(most), most, given), 0.0) * is_generator
    is_operators = "origin_format" in net
    power_range = np.where(is_generator, [least, most], [[-np.inf], [np.inf]])
    never_shares = np.zeros(count, dtype=bool)
    for table in ("gen", "sgen", "storage") if is_operators else ():
        here = units.table == table
        never_shares[here] = numbers(net, table, "participates", 1.0)[units.position[here]] == 0
        for side, (end, narrow) in enumerate((("min", np.fmax), ("max", np.fmin))):
            limit = numbers(net, table, f"{end}_target_p_mw", np.nan)[units.position[here]]
            power_range[side, here] = narrow(power_range[side, here], limit)
    if is_operators and not weight[units.table != "ext_grid"].any():
        weight = capacity
    fixed = units.offset + units.gain * np.where(has_variable, 0.0, units.lower)[units.port_unit]
    return Schedule(
        elements=units.elements,
        variables=np.array([np.where(up > 0, power, -1), np.where(up > 0, -1, power)])[:, None],
        set_point=(up * set_point)[None],
        price=_prices(net, units)[:, None],
        dispatchable=np.flatnonzero(units.controllable),
        slacks=np.flatnonzero(slack),
        angle_holders=int(slack.sum()),
        slack_weight=weight,
        distributed=is_operators,
        partners=_converter_pairs(net, units),
        never_sharing=tuple(np.flatnonzero(never_shares).tolist()),
        power_range=power_range[:, None],
        capacity=capacity,
        carriers=_carriers(net, units),
        is_curtailable=np.zeros(count, dtype=bool),
        is_load=~np.isin(units.table, (*GENERATOR_TABLES, "storage", "dcline", "shunt")),
        port_unit=units.port_unit,
        port_node=grid.bus_node[units.port_bus],
        gain=(units.gain * (up * has_variable)[units.port_unit])[None],
        fixed=fixed[None],
    )


def with_storage_held(net: Net, units: Injections, schedule: Schedule) -> Schedule:
    held = (units.table == "storage") & units.controllable
    power = -schedule.set_point[0]  # storage counts what it draws
    beyond = held & ((power < units.lower - _SAME_MW) | (power > units.upper + _SAME_MW))
    fault = (
        "p_mw times scaling is outside min_p_mw and max_p_mw, so hold_storage cannot keep it. Correct them, "
        "or set controllable to False."
    )
    refuse(net, "storage", np.isin(np.arange(len(net.storage)), units.position[beyond]), fault)
    return replace(schedule, dispatchable=np.flatnonzero(units.controllable & ~held))


def _converter_pairs(net: Net, units: Injections) -> tuple[tuple[int, int], ...]:
    ends: dict[str, list[int]] = {}
    for table in (table for table in UNIT_TABLES if "hvdc_link" in net[table]):
        for unit in np.flatnonzero(units.table == table).tolist():
            if isinstance(link := net[table]["hvdc_link"].iloc[units.position[unit]], str):
                ends.setdefault(link, []).append(unit)
    return tuple((pair[0], pair[1]) for pair in ends.values() if len(pair) == 2)


def _set_points(net: Net, table: str, used: np.ndarray) -> Floats:
    power = finite(net, table, "p_mw", used)
    if table != "dcline":
        return power * finite(net, table, "scaling", used)
    forward, kept, loss = dcline_terms(net)
    return np.where(forward, power, loss + kept * power)


def _prices(net: Net, units: Injections) -> Floats:
    """(2, U)"""
    row_of = {
        element: row
        for row, element in enumerate(zip(net.poly_cost["et"], net.poly_cost["element"], strict=True))
    }
    rows = [row_of.get(element, -1) for element in units.elements]
    columns = (numbers(net, "poly_cost", f"redispatch_{way}_eur_per_mw", np.nan) for way in ("up", "down"))
    return np.array([np.append(prices, np.nan)[rows] for prices in columns])
