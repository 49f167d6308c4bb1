"""The voltages and reactive powers with which runpp gives the state of an AC result."""

import numpy as np

from pp_switching.adapters.pandapower.ac.ports import (
    VOLTAGE_HOLDERS,
    is_pinned,
    port_groups,
    reactive_ranges,
    regulated_nodes,
    target_voltages,
)
from pp_switching.adapters.pandapower.injections import GENERATOR_TABLES, Injections, column_limits
from pp_switching.adapters.pandapower.inputs import Net, numbers, put
from pp_switching.core.grid import Floats, element_id

_SAME_MVAR, _SAME_PU = 1e-3, 1e-5


def set_settled_voltages(net: Net, units: Injections, bus_voltage: Floats) -> None:
    """runpp has other rules for reactive limits. A voltage that a unit gave up stays its target."""
    for group in port_groups(net, units):
        table, name, rows = group.table, f"vm{group.end}_pu", group.rows
        if table not in VOLTAGE_HOLDERS:
            continue
        solved, target = bus_voltage[units.port_bus[group.ports]], target_voltages(net, group)[rows]
        if (np.abs(solved - numbers(net, table, name)[rows]) > 1e-9).any():
            for column, values in ((f"target_{name}", target), (f"applied_{name}", solved), (name, solved)):
                net[table][column] = numbers(net, table, column, np.nan)
                put(net, table, column, rows, values)


def set_reactive(net: Net, units: Injections, reactive: Floats, bus_voltage: Floats) -> list[str]:
    """`reactive` is by unit, in Mvar into the grid without that of its admittance."""
    voltage = bus_voltage[units.port_bus]
    lower, upper = reactive_ranges(net, units, True)[0][:, : len(reactive)]
    changed = (reactive < lower - _SAME_MVAR) | (reactive > upper + _SAME_MVAR)
    for group in port_groups(net, units):
        table, unit = group.table, units.port_unit[group.ports]
        if table in VOLTAGE_HOLDERS:
            name, pinned = f"vm{group.end}_pu", is_pinned(net, table, True)[group.rows]
            solved = voltage[group.ports]
            changed[unit] |= pinned & (np.abs(numbers(net, table, name)[group.rows] - solved) > _SAME_PU)
            put(net, table, name, group.rows[~pinned], solved[~pinned])
            if "target_q_mvar" in net[table]:
                fixed = ~np.isnan(numbers(net, table, "target_q_mvar")[group.rows])
                put(net, table, "target_q_mvar", group.rows[fixed], reactive[unit[fixed]])
            if table == "gen" and "target_vm_pu" in net.gen:
                far = regulated_nodes(net, np.arange(len(net.bus)), group.used)[0]
                put(net, table, "target_vm_pu", far >= 0, bus_voltage[far[far >= 0]])
        elif (free := units.controllable[unit]).any():
            sign = 1.0 if table in GENERATOR_TABLES else -1.0
            put(net, table, "q_mvar", group.rows[free], sign * reactive[unit[free]] + 0.0)
    # runopp holds a fixed sgen within its limits and runpp does not.
    rows = units.position[(units.table == "sgen") & ~units.controllable]
    within = np.clip(numbers(net, "sgen", "q_mvar"), *column_limits(net, "sgen", "q_mvar"))
    put(net, "sgen", "q_mvar", rows, within[rows])
    return [
        f"The reactive power, its limits or the voltage of {element_id(units.elements[unit])} have changed "
        "since the result was computed, so a power flow may differ from it. Run run_ots or evaluate again."
        for unit in np.flatnonzero(changed)[:1]
    ]
