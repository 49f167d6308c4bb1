"""Where a net's elements attach: to which buses and switches, and after a split to which busbars."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.case import Case
from pp_switching.adapters.pandapower.charging import is_charging, read_charging
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    Net,
    bus_positions,
    flags,
    numbers,
)
from pp_switching.adapters.pandapower.network import Network, branch_elements
from pp_switching.adapters.pandapower.switches import BUS_COLUMNS, UNIT_BUSES, read_switches
from pp_switching.core.equipment import Split, Switchgear
from pp_switching.core.grid import Element, Floats, Grid, Ints, Solution
from pp_switching.result import Result

EndNodes = dict[str, dict[str, Ints]]
"""By table and column of buses, the node that each row is at after switching, or -1."""


def read_switchgear(net: Net, network: Network, units: Injections) -> Switchgear:
    end_bus = end_buses(network.case)
    return Switchgear(
        bus_table="bus",
        end_bus=end_bus[:, network.branch_row],
        port_bus=units.port_bus,
        others=[*_other_ends(net, network, end_bus), *_other_units(net, units)],
        switches=read_switches(net),
        closings=network.closings,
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


def end_nodes(net: Net, solution: Solution, result: Result) -> EndNodes:
    bus_node = np.append(solution.grid.bus_node, -1)
    nodes = {
        table: {column: bus_node[net.bus.index.get_indexer(net[table].get(column, []))] for column in columns}
        for table, columns in BUS_COLUMNS.items()
        if table in net
    }
    for node, split in enumerate(result.splits, solution.grid.node_count - len(result.splits)):
        for table, label in () if split.opened else split.moved:
            for column, end_nodes in nodes.get(table, {}).items():
                if net[table].at[label, column] == split.bus:
                    end_nodes[net[table].index.get_loc(label)] = node
    charging, trafo_ends = read_charging(net), np.array([nodes["trafo"]["hv_bus"], nodes["trafo"]["lv_bus"]])
    nodes["ward"]["bus"][charging.ward] = trafo_ends[charging.side, charging.trafo]
    return nodes


def busbar_columns(nodes: EndNodes, grid: Grid, result: Result) -> dict[str, dict[str, Ints]]:
    """By table: 1 or 2 in a station that is split, else 0. The column is `from_busbar` for `from_bus`."""
    number = np.zeros(grid.node_count + 1, dtype=int)
    number[_busbar_nodes(result)] = [1, 2]
    return {
        table: {f"{column}bar": number[end_nodes] for column, end_nodes in columns.items()}
        for table, columns in (nodes | {"bus": {"bus": grid.bus_node}}).items()
    }


def busbar_table(solution: Solution, result: Result, drawn: Mapping[str, Floats]) -> pd.DataFrame:
    """`drawn` has, by node, ``p_mw`` and in AC ``q_mvar``."""
    nodes = _busbar_nodes(result).ravel()
    ac = solution.ac
    return pd.DataFrame(
        {
            "bus": np.repeat(np.array([split.bus for split in result.splits], dtype=np.int64), 2),
            "busbar": np.tile(np.array([1, 2], dtype=np.int64), len(result.splits)),
            "va_degree": np.rad2deg(solution.angle[0, nodes]),
            "lam_p": solution.lmp[0, nodes],
        }
        | {name: power[nodes] for name, power in drawn.items()}
        | ({} if ac is None else {"vm_pu": ac.voltage[0, nodes], "lam_q": ac.reactive_lmp[0, nodes]})
    )


def _busbar_nodes(result: Result) -> Ints:
    """(splits, 2)"""
    if not result.splits:
        return np.zeros((0, 2), dtype=int)
    return np.column_stack([result.data[f"busbar_{name}"].to_numpy() for name in ("origin", "node")])


def stored_splits(net: Net, grid: Grid) -> list[Split]:
    """Those in the net's result tables. `moved` includes what is out of service."""
    if not len(net.get("res_busbar", ())):
        return []
    moved: dict[int, list[Element]] = {}
    for table, columns in BUS_COLUMNS.items():
        for column in columns if f"res_{table}" in net else ():
            second = net[f"res_{table}"].index[numbers(net, f"res_{table}", f"{column}bar", 0.0) == 2]
            for label in second.intersection(net[table].index).tolist():
                node = grid.bus_node[grid.buses.get_indexer([net[table].at[label, column]])[0]]
                moved.setdefault(node, []).append((table, label))
    buses = [bus for bus in net.res_busbar["bus"].unique().tolist() if bus in grid.buses]
    return [Split(bus, moved.get(grid.bus_node[grid.buses.get_loc(bus)], [])) for bus in buses]
