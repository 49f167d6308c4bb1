"""Fresh result tables for a net: those of rundcopp or runopp, with statuses, prices and rents added."""

import copy

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import BR_STATUS, F_BUS, PF, PT, QF, QT, SHIFT, T_BUS
from pandapower.pypower.idx_bus import VA, VM
from pandapower.results import get_relevant_elements, init_results
from pandapower.results_branch import (
    _get_branch_flows,
    _get_impedance_results,
    _get_line_results,
    _get_switch_results,
    _get_trafo3w_results,
    _get_trafo_results,
)

from pp_switching.adapters.pandapower.ac.branches import charging_rows, pi_models, stub_ends, trafo_loading
from pp_switching.adapters.pandapower.ac.ports import port_groups
from pp_switching.adapters.pandapower.charging import read_charging, ward_states
from pp_switching.adapters.pandapower.injections import GENERATOR_TABLES, Injections
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    SWITCH_TYPES,
    UNIT_TABLES,
    Net,
    flags,
    numbers,
)
from pp_switching.adapters.pandapower.network import SWITCHABLE_TABLES, Network
from pp_switching.adapters.pandapower.switchgear import (
    EndNodes,
    busbar_columns,
    busbar_table,
    end_buses,
    end_nodes,
)
from pp_switching.adapters.pandapower.taps import tap_columns
from pp_switching.core.grid import WINDINGS, AcState, Complexes, Flags, Floats, Ints, Solution
from pp_switching.result import FORMAT_VERSION, REDISPATCH, SUMMARY_FIGURES, Result

Columns = dict[str, np.ndarray]


class AcResults:
    """As in runpp, the charging that wards hold is reported with them, and not with their trafos."""

    def __init__(self, net: Net, network: Network, solution: Solution, nodes: EndNodes) -> None:
        assert solution.ac is not None
        self._net, self._network, self._nodes = net, network, nodes
        self._state: AcState = solution.ac
        self._charging = charging = read_charging(net)
        self._ward_row = charging_rows(network.case, charging)
        self._ward_node = nodes["ward"]["bus"][charging.ward]
        conducts = np.isin(self._ward_row, network.branch_row[solution.closed[0]])
        drawn = numbers(net, "ward", "qz_mvar")[charging.ward] * self._state.voltage[0, self._ward_node] ** 2
        self._ward_mvar = np.where(conducts, drawn, 0.0)

    def drawn(self, units: Injections, port_node: Ints) -> tuple[Ints, Ints, Floats]:
        """The bus, the node and the Mvar of all that counts in a bus's own power."""
        counts = units.table[units.port_unit] != "dcline"
        ward_bus = self._net.bus.index.get_indexer(ward_states(self._net)[0][self._charging.ward])
        return (
            np.r_[units.port_bus[counts], ward_bus],
            np.r_[port_node[counts], np.maximum(self._ward_node, 0)],
            np.r_[0.0 - self._state.reactive[0, counts], self._ward_mvar],
        )

    def fill_flows(self, branch: Floats) -> None:
        """`branch` is a copy of `Case.branch`."""
        power = np.zeros((2, len(branch)), dtype=complex)
        power[:, self._network.branch_row] = self._state.power[:, 0]
        row, side = stub_ends(self._network)
        power[side, row] = self._state.stub_power[0]
        np.subtract.at(power, (self._charging.side, self._ward_row), 1j * self._ward_mvar)
        branch[:, [PF, PT]], branch[:, [QF, QT]] = power.real.T + 0.0, power.imag.T + 0.0

    def loose_gain(self, row: Ints, side: Ints) -> Complexes:
        """The voltage at these loose ends over that at their other ends, without the phase shift."""
        models = pi_models(self._net, self._network.case)
        return models.rise[side, row] * models.ratio[row] ** np.where(side == 0, 1, -1)

    def unit_columns(self, units: Injections) -> dict[str, dict[str, Floats]]:
        net, state = self._net, self._state
        tables = (*UNIT_TABLES, "asymmetric_load", "asymmetric_sgen")
        added: dict[str, dict[str, Floats]] = {t: {"q_mvar": np.zeros(len(net[t]))} for t in tables}
        added["dcline"] = {f"q_{end}_mvar": np.zeros(len(net.dcline)) for end in ("from", "to")}
        for group in port_groups(net, units):
            sign = 1.0 if group.table in GENERATOR_TABLES else -1.0
            added[group.table][f"q{group.end}_mvar"][group.rows] = sign * state.reactive[0, group.ports] + 0.0
        added["ward"]["q_mvar"][self._charging.ward] = self._ward_mvar
        for table in ("shunt", "ward", "xward"):
            added[table]["vm_pu"] = np.append(state.voltage[0], 0.0)[self._nodes[table]["bus"]]
        return added


def result_tables(
    net: Net, network: Network, units: Injections, injection: Floats, solution: Solution, result: Result
) -> dict[str, pd.DataFrame]:
    """Every table by its name on the net, which is left untouched. `injection` is by port, in MW."""
    blank = copy.copy(net)
    init_results(blank, "opf")
    tables = {f"res_{table}": blank[f"res_{table}"] for table in get_relevant_elements("opf")}
    nodes, switch_closed = end_nodes(net, solution, result), _switch_states(net, result)
    ac = None if solution.ac is None else AcResults(net, network, solution, nodes)
    _fill_branch_flows(tables, network, solution, nodes, switch_closed, ac)
    port_node = solution.grid.bus_node[units.port_bus] if solution.port_node is None else solution.port_node
    # To pandapower a dcline is a branch, so it is no part of a bus's own power.
    active = np.where(units.table[units.port_unit] == "dcline", 0.0, 0.0 - injection)
    drawn = {"p_mw": (units.port_bus, port_node, active)}
    if ac is not None:
        drawn["q_mvar"] = ac.drawn(units, port_node)
    added = {"bus": _bus_columns(network, solution, drawn)} | _branch_columns(net, network, solution, result)
    added |= {
        table: _unit_columns(net, table, units, injection, result, solution, nodes) for table in UNIT_TABLES
    }
    added |= {table: {"p_mw": np.zeros(len(net[table]))} for table in ("asymmetric_load", "asymmetric_sgen")}
    added["switch"]["closed"] = switch_closed
    for table, columns in ac.unit_columns(units).items() if ac is not None else ():
        added[table] |= columns
    for table, columns in _tap_positions(net, result).items():
        added[table] |= columns
    # These are there even with no split, so that each step of a time series has the same columns.
    if may_split := result.options is not None and result.options.splittable is not None:
        for table, numbered in busbar_columns(nodes, solution.grid, result).items():
            added[table] = added.get(table, {}) | numbered
    if may_split or "res_busbar" in net:
        count = solution.grid.node_count
        by_node = {name: np.bincount(node, power, count) + 0.0 for name, (_, node, power) in drawn.items()}
        tables["res_busbar"] = busbar_table(solution, result, by_node)
    for table, columns in added.items():
        frame = tables[f"res_{table}"]
        standard = dict(zip(frame.columns, frame.to_numpy(dtype=float).T, strict=True))
        tables[f"res_{table}"] = pd.DataFrame(standard | columns, index=net[table].index.copy())
    return tables | {"res_switching": _summary(result)}


def _summary(result: Result) -> pd.DataFrame:
    row: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "status": result.status,
        "objective": str(result.objective),
    }
    row |= {name: float(getattr(result, name)) for name in SUMMARY_FIGURES}
    row |= {"opened": len(result.opened), "closed": len(result.closed), "splits": len(result.splits)}
    row["taps_moved"] = sum(before != after for _, before, after in result.tap_settings)
    return pd.DataFrame([row | result.settlement.to_dict() | {"power_flow": str(result.power_flow)}])


def _switch_states(net: Net, result: Result) -> Flags:
    """As `apply` would leave them."""
    closed, switch = flags(net, "switch", "closed"), net.switch
    for table, label in [*result.closed, *(one for split in result.splits for one in split.closed)]:
        if table == "switch":
            closed[switch.index.get_loc(label)] = True
        else:
            closed |= ((switch["et"] == SWITCH_TYPES.get(table)) & (switch["element"] == label)).to_numpy()
    return closed & ~switch.index.isin([label for split in result.splits for _, label in split.opened])


def _tap_positions(net: Net, result: Result) -> dict[str, Columns]:
    added: dict[str, Columns] = {}
    taps = result.taps
    for (table, label), column in tap_columns(net, taps).items():
        positions = added.setdefault(table, {}).setdefault(column, numbers(net, table, column))
        positions[net[table].index.get_loc(label)] = taps[table, label]
    return added


def _voltages(solution: Solution, nodes: Ints) -> Columns:
    return {
        "vm_pu": np.where(nodes >= 0, 1.0 if solution.ac is None else solution.ac.voltage[0, nodes], np.nan),
        "va_degree": np.where(nodes >= 0, np.rad2deg(solution.angle[0, nodes]), np.nan),
    }


def _bus_columns(
    network: Network, solution: Solution, drawn: dict[str, tuple[Ints, Ints, Floats]]
) -> Columns:
    """`drawn` has, by column, the bus, the node and the power of each port."""
    nodes, ac = solution.grid.bus_node, solution.ac
    columns = _voltages(solution, nodes)
    for name, (bus, node, power) in drawn.items():
        total = np.bincount(bus, power * (node == nodes[bus]), minlength=len(nodes)) + 0.0
        columns[name] = np.where(network.case.stand_in.bus["in_service"], total, np.nan)
    return columns | {
        "lam_p": np.where(nodes >= 0, solution.lmp[0, nodes], np.nan),
        "lam_q": np.where(nodes >= 0, 0.0 if ac is None else ac.reactive_lmp[0, nodes], np.nan),
    }


def _fill_branch_flows(
    tables: dict[str, pd.DataFrame],
    network: Network,
    solution: Solution,
    nodes: EndNodes,
    switch_closed: Flags,
    ac: AcResults | None,
) -> None:
    """Let pandapower derive currents and loadings from the flows and angles."""
    stand_in = copy.copy(network.case.stand_in)
    dict.update(stand_in, tables, switch=stand_in.switch.assign(closed=switch_closed))
    if ac is not None:
        stand_in["_options"] = stand_in["_options"] | {"ac": True, "trafo_loading": trafo_loading(stand_in)}
    ppc = _solved_case(network, solution, nodes, ac)
    with np.errstate(all="ignore"):
        current, power = _get_branch_flows(ppc)
        _get_line_results(stand_in, ppc, current)
        _get_trafo_results(stand_in, ppc, power, current)
        _get_trafo3w_results(stand_in, ppc, power, current)
        _get_impedance_results(stand_in, ppc, current)
        _get_switch_results(stand_in, ppc, current)


def _row_nodes(network: Network, nodes: EndNodes) -> Ints:
    """(R, 2) the node at each end of a branch row, after switching."""
    case = network.case
    row_nodes = network.row_node[case.branch[:, [F_BUS, T_BUS]].astype(int)]
    at_bus = end_buses(case) >= 0
    for table in BRANCH_BUSES.keys() & case.rows:
        first, *others = (nodes[table][column] for column in BRANCH_BUSES[table])
        for side, side_nodes in enumerate((first, np.concatenate(others))):
            row_nodes[case.rows[table], side][at_bus[side, case.rows[table]]] = side_nodes
    return row_nodes


def _solved_case(
    network: Network, solution: Solution, nodes: EndNodes, ac: AcResults | None
) -> dict[str, Floats]:
    bus, branch = network.case.bus.copy(), network.case.branch.copy()
    bus[:, VM], bus[:, VA] = _voltages(solution, network.row_node).values()
    if ac is None:
        flow = np.where(solution.closed[0], solution.flow[0], 0.0)
        branch[network.branch_row, PF], branch[network.branch_row, PT] = flow, 0.0 - flow
    else:
        ac.fill_flows(branch)
    branch[network.branch_row, SHIFT] += np.rad2deg(solution.grid.shift - network.grid.shift)[0]

    # An end that a split has moved gets a bus of its own, with the angle of its busbar.
    ends, row_nodes = branch[:, [F_BUS, T_BUS]].astype(int), _row_nodes(network, nodes)
    row, side = np.nonzero(row_nodes != network.row_node[ends])
    busbar = bus[ends[row, side]]
    busbar[:, VM], busbar[:, VA] = _voltages(solution, row_nodes[row, side]).values()
    branch[row, np.where(side == 0, F_BUS, T_BUS)] = len(bus) + np.arange(len(row))
    bus = np.vstack([bus, busbar])

    # A loose end gets a bus of its own, which follows the other end while that is energised.
    loose_end = network.loose_end.copy()
    loose_end[network.branch_row[solution.closed[0]]] = False
    row, side = np.nonzero(loose_end)
    ends = branch[:, [F_BUS, T_BUS]].astype(int)
    loose_bus, other_bus = bus[ends[row, side]], bus[ends[row, 1 - side]]
    energised = np.where((branch[row, BR_STATUS] > 0) & ~loose_end[row, 1 - side], 1.0, np.nan)
    loose_bus[:, VM] = energised * other_bus[:, VM]
    loose_bus[:, VA] = energised * (other_bus[:, VA] + np.where(side == 0, 1, -1) * branch[row, SHIFT])
    if ac is not None:
        gain = ac.loose_gain(row, side)
        loose_bus[:, VM] *= np.abs(gain)
        loose_bus[:, VA] += np.angle(gain, deg=True)
    branch[row, np.where(side == 0, F_BUS, T_BUS)] = len(bus) + np.arange(len(row))
    return {"bus": np.vstack([bus, loose_bus]), "branch": branch}


def _branch_columns(net: Net, network: Network, solution: Solution, result: Result) -> dict[str, Columns]:
    case = network.case

    def by_row(values: Floats | Flags, elsewhere: float | Flags) -> np.ndarray:
        spread = np.full(len(case.branch), elsewhere)
        spread[network.branch_row] = values
        return spread

    closed, was_closed = solution.closed[0], network.grid.closed
    in_service = case.in_service
    for table in case.rows.keys() & SWITCHABLE_TABLES:  # a row with no circuit is in service all the same
        in_service[case.rows[table]] = flags(net, table, "in_service")
    columns = {
        "in_service": by_row(closed | (in_service[network.branch_row] & ~was_closed), in_service),
        "opened": by_row(was_closed & ~closed, False),
        "congestion_rent": by_row(result.data["congestion_rent"].to_numpy()[0], 0.0),
        "flowgate_price": by_row(result.data["flowgate_price"].to_numpy()[0], 0.0),
        "admittance_price": by_row(result.data["admittance_price"].to_numpy()[0], np.nan),
    }
    if priced := "overload" in result.data:
        columns["overload_mw"] = by_row(result.data["overload"].to_numpy()[0], 0.0)
    rows = {table: case.rows.get(table, slice(0)) for table in (*BRANCH_BUSES, "switch")}
    added = {table: {name: columns[name][rows[table]] for name in columns} for table in SWITCHABLE_TABLES}

    windings = {name: values[rows["trafo3w"]].reshape(len(WINDINGS), -1) for name, values in columns.items()}
    added["trafo3w"] = {
        "in_service": flags(net, "trafo3w", "in_service"),
        "congestion_rent": windings["congestion_rent"].sum(axis=0),
    }
    if priced:
        added["trafo3w"]["overload_mw"] = windings["overload_mw"].sum(axis=0)
    for name in ("flowgate_price", "admittance_price"):
        added["trafo3w"] |= {f"{name}_{side[-2:]}": windings[name][at] for at, side in enumerate(WINDINGS)}

    rent = np.zeros(len(net.switch))
    rent[case.switch_is_branch] = columns["congestion_rent"][rows["switch"]]
    return added | {"switch": {"congestion_rent": rent}}


def _unit_columns(
    net: Net,
    table: str,
    units: Injections,
    injection: Floats,
    result: Result,
    solution: Solution,
    nodes: EndNodes,
) -> Columns:
    is_here = units.table == table
    count = len(is_here)

    def by_row(values: Floats) -> Floats:
        spread = np.zeros(len(net[table]))
        spread[units.position[is_here]] = values
        return spread + 0.0  # turns -0.0 into 0.0

    def at_bus(name: str, column: str = "bus") -> Floats:
        return _voltages(solution, nodes[table][column])[name]

    injected = by_row(injection[:count][is_here])
    columns = {"p_mw": injected if table in GENERATOR_TABLES else 0.0 - injected}
    if table == "dcline":
        far = by_row(injection[count:])
        columns = {"p_from_mw": 0.0 - injected, "p_to_mw": 0.0 - far, "pl_mw": 0.0 - injected - far}
        for end in ("from", "to"):
            for name, unit in (("vm", "pu"), ("va", "degree")):
                at_end = at_bus(f"{name}_{unit}", f"{end}_bus")
                columns[f"{name}_{end}_{unit}"] = by_row(at_end[units.position[is_here]])
    elif table == "gen":
        columns |= {name: by_row(at_bus(name)[units.position[is_here]]) for name in ("va_degree", "vm_pu")}
    elif table == "motor":
        with np.errstate(invalid="ignore"):
            columns["q_mvar"] = np.abs(injected) * np.tan(np.arccos(numbers(net, table, "cos_phi", np.nan)))
    elif table == "xward":
        energised = np.where(flags(net, table, "in_service"), 1.0, np.nan)
        columns["va_internal_degree"] = energised * at_bus("va_degree")
        columns["vm_internal_pu"] = energised * at_bus("vm_pu")

    for name in REDISPATCH if REDISPATCH[0] in result.data else ():
        columns[f"{name}_mw"] = by_row(result.data[name].to_numpy()[0, is_here])
    money = ["revenue", "cost", "rent"]
    if table not in (*GENERATOR_TABLES, "storage", "dcline"):
        money = ["payment", "cost"] if table == "load" else ["payment"]
    return columns | {name: by_row(result.data[name].to_numpy()[0, is_here]) for name in money}
