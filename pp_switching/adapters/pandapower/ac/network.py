"""A net as an `AcNetwork`, with the admittances that runpp uses."""

import numpy as np

from pp_switching.adapters.pandapower.ac import branches as ac_branches
from pp_switching.adapters.pandapower.ac import ports as ac_ports
from pp_switching.adapters.pandapower.ac.controls import read_controls
from pp_switching.adapters.pandapower.ac.voltages import bus_voltages, port_voltages, voltage_limits
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.adapters.pandapower.inputs import Net
from pp_switching.adapters.pandapower.network import Network
from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Floats
from pp_switching.core.objective import Objective
from pp_switching.core.schedule import Schedule


def read_ac_network(
    net: Net, network: Network, units: Injections, schedule: Schedule, objective: Objective
) -> AcNetwork:
    """`units` must have been read for AC."""
    grid, case, rows = network.grid, network.case, network.branch_row
    models = ac_branches.pi_models(net, case)
    ac_branches.check_branches(net, network, models)
    ratio, wards = models.ratio[rows], ac_branches.ward_admittance(net, network)[:, rows]
    wards[0] *= ratio**2  # the pi model lies behind the tap, and the ward before it
    stub_row, stub_side = ac_branches.stub_ends(network)

    limited = not objective.fixed_dispatch
    reactive_range, of_reactive = ac_ports.reactive_ranges(net, units, limited)
    port_voltage = port_voltages(net, grid, units, limited)
    voltage_range, of_voltage = (
        bus_voltages(net, grid, units.port_bus, port_voltage)
        if limited
        else (np.tile([[0.0], [np.inf]], len(grid.buses)), [])
    )
    reactive_cost: Floats = np.zeros((3, len(units.port_unit)))
    if objective.settles_market:
        reactive_cost = ac_ports.reactive_costs(net, units, reactive_range)
    return AcNetwork(
        impedance=models.impedance[:, rows],
        charging=models.charging[:, rows] + wards,
        ratio=ratio,
        open_admittance=np.where(ac_branches.fed_ends(network), models.one_ended, 0.0)[:, rows],
        limits_current=ac_branches.limits_current(net, case)[rows],
        current_scale=ac_branches.current_scale(net, case)[:, rows],
        voltage_range=voltage_range[:, None],
        voltage_limits=voltage_limits(net, "bus")[:, None],
        port_voltage=port_voltage[:, None],
        **read_controls(net, grid, units, objective.fixed_dispatch),
        reactive_range=reactive_range[:, None],
        reactive_cost=reactive_cost,
        port_admittance=ac_ports.port_admittances(net, units, case.base_kv)[None],
        schedule=schedule,
        stubs=ac_branches.stub_elements(net, network, stub_row),
        stub_node=network.row_node[ac_branches.end_rows(case)[stub_side, stub_row]],
        stub_admittance=models.one_ended[stub_side, stub_row],
        assumed=of_voltage + of_reactive,
    )
