"""Where a net's elements attach to its buses, and its switches between buses."""

import numpy as np

from pp_switching.adapters.pandapower.case import Case
from pp_switching.adapters.pandapower.charging import is_charging
from pp_switching.adapters.pandapower.checks import BRANCH_BUSES, UNIT_TABLES
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.adapters.pandapower.network import Network, branch_elements
from pp_switching.adapters.pandapower.tables import Net, bus_positions, flags, labels, numbers, refuse
from pp_switching.core.equipment import Switchgear
from pp_switching.core.grid import Element, Ints

UNIT_BUSES = dict.fromkeys((*UNIT_TABLES, "asymmetric_load", "asymmetric_sgen", "svc", "ssc"), ("bus",)) | {
    "dcline": ("from_bus", "to_bus")
}
BUS_COLUMNS = BRANCH_BUSES | UNIT_BUSES
"""Where each table but that of switches names its buses."""


def read_switchgear(net: Net, network: Network, units: Injections) -> Switchgear:
    case, switch = network.case, network.case.stand_in.switch
    end_bus, between_buses = end_buses(case), (switch["et"] == "b").to_numpy()
    impedance = numbers(net, "switch", "z_ohm")
    fault = "z_ohm is missing or not finite, and a split may close it. Set it to 0 for an ideal switch."
    refuse(net, "switch", between_buses & ~np.isfinite(impedance), fault)
    ideal = between_buses & (impedance <= 0) & ~case.switch_is_branch
    switch_bus = switch[["bus", "element"]].to_numpy(dtype=int)[ideal].T
    live = flags(net, "bus", "in_service")[switch_bus].all(axis=0)
    rows = np.flatnonzero(ideal)[live]
    return Switchgear(
        bus_table="bus",
        end_bus=end_bus[:, network.branch_row],
        port_bus=units.port_bus,
        others=[*_other_ends(net, network, end_bus), *_other_units(net, units)],
        switches=[("switch", label) for label in np.array(labels(net, "switch"), dtype=int)[rows].tolist()],
        switch_bus=switch_bus[:, live],
        switch_closed=flags(net, "switch", "closed")[rows],
        is_breaker=switch.get("type", switch["et"]).isin(["CB"]).to_numpy(dtype=bool)[rows],
    )


def end_buses(case: Case) -> Ints:
    """(2, R) the position of the bus at the from and to end of each branch row; -1 at a star point."""
    end_bus = np.full((2, len(case.branch)), -1)
    for table, rows in case.rows.items():
        frame = case.stand_in[table][case.switch_is_branch] if table == "switch" else case.stand_in[table]
        buses = frame[list(BRANCH_BUSES.get(table, ("bus", "element")))].to_numpy(dtype=int).T
        if table == "trafo3w":  # hv -> star, star -> mv, star -> lv
            star = np.full_like(buses[0], -1)
            buses = np.array([np.r_[buses[0], star, star], np.r_[star, buses[1], buses[2]]])
        end_bus[:, rows] = buses
    return end_bus


def _other_ends(net: Net, network: Network, end_bus: Ints) -> list[tuple[Element, int]]:
    """The connected ends of branches that are in service and carry nothing."""
    idle = network.case.in_service.copy()
    idle[network.branch_row] = False
    elements = branch_elements(net, network.case)
    return [
        ((elements[row][0].partition("_")[0], elements[row][1]), int(end_bus[side, row]))
        for row, side in np.argwhere(idle[:, None] & ~network.loose_end & (end_bus.T >= 0)).tolist()
    ]


def _other_units(net: Net, units: Injections) -> list[tuple[Element, int]]:
    others: list[tuple[Element, int]] = []
    for table, columns in UNIT_BUSES.items():
        if table in net and len(net[table]):
            idle = flags(net, table, "in_service")
            idle[units.position[units.table == table]] = False
            if table == "ward":
                idle &= ~is_charging(net)
            for column in columns:
                buses = bus_positions(net, table, column, idle)[idle].tolist()
                others += zip(
                    ((table, label) for label in net[table].index[idle].tolist()), buses, strict=True
                )
    return others
