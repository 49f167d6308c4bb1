"""The MW of an island's several slacks in AC, which follow from their angles and voltages."""

from dataclasses import replace

import numpy as np
import pandapower

from pp_switching.adapters.pandapower.charging import follow_trafos
from pp_switching.adapters.pandapower.inputs import Net, copy_network, refusing_faults
from pp_switching.core.grid import Grid, element_id
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError
from pp_switching.network.graph import Graph
from pp_switching.runtime.quiet import quietly


def with_slacks_of_runpp(net: Net, grid: Grid, schedule: Schedule) -> Schedule:
    """Where an island has slacks at several nodes, all get the set-points that runpp finds."""
    node = schedule.port_node[schedule.first_port[schedule.slacks]]
    island = Graph(grid.node_count, grid.from_node, grid.to_node).islands(grid.closed)[node]
    if len(np.unique(node)) == len(np.unique(island)):
        return schedule
    net, slacks = copy_network(net), [schedule.elements[unit] for unit in schedule.slacks]
    remedy = "Correct the net until pandapower.runpp(net) runs, or keep one slack in each island."
    with quietly(), refusing_faults("run an AC power flow on the net", remedy):
        follow_trafos(net)
        try:
            pandapower.runpp(net, numba=False)
        except pandapower.LoadflowNotConverged:
            raise InputError(
                f"An island has several slacks, among them {element_id(slacks[-1])}, and the AC power flow "
                f"that would share the power between them does not converge. {remedy}"
            ) from None
    set_point = schedule.set_point.copy()
    set_point[0, schedule.slacks] = [net[f"res_{table}"].at[label, "p_mw"] for table, label in slacks]
    return replace(schedule, set_point=set_point, angle_holders=0)
