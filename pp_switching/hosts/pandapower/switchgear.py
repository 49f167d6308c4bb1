"""Where a net's elements attach to its buses, and its switches between buses."""

import numpy as np

from pp_switching.core.equipment import Switchgear
from pp_switching.hosts.pandapower.checks import BRANCH_BUSES
from pp_switching.hosts.pandapower.injections import Injections
from pp_switching.hosts.pandapower.network import Network
from pp_switching.hosts.pandapower.tables import Net, flags, labels, numbers


def read_switchgear(net: Net, network: Network, units: Injections) -> Switchgear:
    case, switch = network.case, network.case.stand_in.switch
    end_bus = np.full((2, len(case.branch)), -1)
    for table, rows in case.rows.items():
        frame = switch[case.switch_is_branch] if table == "switch" else case.stand_in[table]
        buses = frame[list(BRANCH_BUSES.get(table, ("bus", "element")))].to_numpy(dtype=int).T
        if table == "trafo3w":  # hv -> star, star -> mv, star -> lv
            star = np.full_like(buses[0], -1)
            buses = np.array([np.r_[buses[0], star, star], np.r_[star, buses[1], buses[2]]])
        end_bus[:, rows] = buses
    ideal = (switch["et"] == "b").to_numpy() & (numbers(net, "switch", "z_ohm", 0.0) <= 0)
    switch_bus = switch[["bus", "element"]].to_numpy(dtype=int)[ideal].T
    live = flags(net, "bus", "in_service")[switch_bus].all(axis=0)
    rows = np.flatnonzero(ideal)[live]
    return Switchgear(
        bus_table="bus",
        end_bus=end_bus[:, network.branch_row],
        port_bus=units.port_bus,
        others=[],
        switches=[("switch", label) for label in np.array(labels(net, "switch"), dtype=int)[rows].tolist()],
        switch_bus=switch_bus[:, live],
        switch_closed=flags(net, "switch", "closed")[rows],
        is_breaker=(switch["type"] == "CB").to_numpy(dtype=bool)[rows],
    )
